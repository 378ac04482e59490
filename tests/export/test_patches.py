"""All that export patches is put back, however it ends, and `builtins` is never touched."""

import functools
import os
import random
import subprocess
import sys
import types

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline
from smpmc_gym.export.replay.bytecode import with_lenient_builtins
from smpmc_gym.export.replay.exceptions import names_a_draw, names_a_stand_in, suspected_devices
from smpmc_gym.export.replay.patches import Patches, patching, with_globals_replaced
from smpmc_gym.export.replay.script import Device
from tests.export.batch.forcing import forced
from tests.export.solving import exported_value

SIDE = 8


@functools.cache
def toll(zone):
    return np.array([1.0, 1.0 + zone % 2])


class Town(gym.Env):
    """Going south always costs 1, so the far side is reached for `SIDE - 1`."""

    observation_space = gym.spaces.MultiDiscrete([SIDE, SIDE])
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.y = 0
        return np.array([0, 0]), {}

    def step(self, east):
        cost = float(self.cost(east))
        self.x, self.y = self.x + east, self.y + 1 - east
        return np.array([self.x, self.y]), -cost, max(self.x, self.y) == SIDE - 1, False, {}

    def cost(self, east):
        return toll((self.x + self.y) // 2)[east]


WATCH_BUILTINS = """
import builtins, signal, sys
before = dict(vars(builtins))
import smpmc_gym as sg
from tests.export import test_patches
from tests.export.batch.forcing import forced
from tests.export.solving import exported_value

def compare():
    if vars(builtins) != before:
        sys.exit(f"changed: {vars(builtins).keys() ^ before.keys()}")

def fail():
    raise OSError

def town(happening):
    class Watched(test_patches.Town):
        def cost(self, east):
            happening()
            return 1
    return Watched

compare()
names = set(vars(test_patches))
looks = []
sys.setprofile(lambda frame, *_: frame.f_code.co_name == "cost" and looks.append(compare()))
with forced() as batchers:
    assert exported_value(test_patches.Town) == 1 - test_patches.SIDE
sys.setprofile(None)
compare()
assert sum(batcher.n_batched for batcher in batchers) > 0
assert looks
for happening in (fail, lambda: signal.raise_signal(signal.SIGINT)):
    try:
        sg.synthesize(town(happening))
    except (sg.ExportError, sg.Undecided, KeyboardInterrupt):
        compare()
    else:
        sys.exit("the call was not cut short")
assert set(vars(test_patches)) == names
"""


def test_importing_and_using_the_package_leaves_builtins_alone(request):
    root = request.config.rootpath
    ended = subprocess.run([sys.executable, "-c", WATCH_BUILTINS], cwd=root, capture_output=True)
    assert ended.returncode == 0, ended.stderr.decode()


def test_a_cache_keeps_no_array_of_a_batch():
    toll.cache_clear()
    with forced():
        assert exported_value(Town) == 1 - SIDE
    assert {type(toll(zone)) for zone in range(SIDE)} == {np.ndarray}


def patched_places():
    functions = [Town.step, Town.cost, toll.__wrapped__]
    of_libraries = [random.random, random.Random, np.random.rand, os.urandom, gym.spaces.Box.sample]
    return [function.__code__ for function in functions] + of_libraries


@pytest.mark.parametrize(
    ("raised", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, sg.ExportError)]
)
def test_an_export_that_fails_leaves_no_patch(raised, seen):
    class Failing(Town):
        def cost(self, east):
            if self.x == 4:
                raise raised
            return 1

    before = patched_places()
    with forced(), pytest.raises(seen):
        exported_value(Failing)
    assert all(now is then for now, then in zip(patched_places(), before, strict=True))


def test_the_context_takes_out_what_its_owner_has_left_in():
    place = types.SimpleNamespace(value="own")
    with patching(Deadline()):
        Patches().set(place, "value", "first")
        with patching(Deadline()):
            Patches().set(place, "value", "inner")
        assert place.value == "first"
        Patches().set(place, "value", "second")
    assert place.value == "own"


@pytest.mark.parametrize("mishap", [KeyboardInterrupt, OSError])
def test_a_mishap_in_taking_out_leaves_no_other_patch(mishap):
    place, mishaps = types.SimpleNamespace(value="own"), [mishap]

    def write(value):
        if value == "own" and mishaps:
            raise mishaps.pop()

    with pytest.raises(mishap), patching(Deadline()):
        patches = Patches()
        patches.set(place, "value", "patched")
        patches.add("own", "patched", write)
    assert place.value == "own"


@pytest.mark.parametrize("size", [0, 300])
def test_a_global_is_replaced_however_many_names_and_constants_there_are(size):
    scope = {f"name{i}": i for i in range(size)}
    lines = [f"    total += name{i} * {i}.0" for i in range(size)]
    tail = "    return total, [abs(x) for x in xs], abs(-1) if xs else min(2, 3), abs is min"
    exec("\n".join(["def f(xs):", "    total = 0", *lines, tail]), scope)
    code = with_globals_replaced(
        scope["f"].__code__, lambda use: str if use.name == "abs" and use.is_called else None
    )
    patched, total = types.FunctionType(code, scope), sum(i * i for i in range(size))
    assert patched([-5]) == (total, ["-5"], "-1", False)
    assert patched([]) == (total, [], 2, False)


def test_patched_code_has_the_same_helpers_in_a_worker():
    code = with_lenient_builtins(Town.step.__code__, {})
    assert code != Town.step.__code__
    assert cloudpickle.loads(cloudpickle.dumps(code)).co_consts == code.co_consts


def test_the_cause_of_an_error_is_told_from_the_users_own_words():
    locked = np.zeros(1)
    locked.flags.writeable = False
    with pytest.raises(ValueError, match="read") as raised:
        locked[0] = 1
    assert suspected_devices(raised.value) == [Device.READ_ONLY_ARRAY]
    assert names_a_draw(TypeError("must be real number, not Draw"))
    users_own = IndexError("the DrawPile of HiddenTreasure is empty")
    assert not suspected_devices(users_own)
    assert not names_a_stand_in(users_own)
