"""Uses of a value that Python shows to no stand-in, where random play never gets."""

import contextlib
import enum
import json
import math
import sys
import time
import warnings
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.export import family_model
from smpmc_gym.export.replay import bytecode
from tests.export.solving import best_value, exported_value
from tests.export.toys import Toy, lottery, toy

FAR = 19


class Cell(enum.Enum):
    FULL = 1
    EMPTY = 2


def remote(first, pay):
    """`pay(env)` runs on each of the last three steps, if all actions were 1."""

    def move(env, action):
        env.at = min(env.at + 1, FAR) if action else 0
        return env.at, float(pay(env)) if env.at == FAR else 0, False

    def start(env):
        env.kept = env.other = first()

    return toy(move, start=start, limit=FAR + 2, observations=FAR + 1)


def fill(test):
    def pay(env):
        cell = env.kept[0]
        env.kept[0] = 7
        return test(cell)

    return pay


def first_visit(env):
    is_new = env.kept.get(0) is None
    env.kept[0] = 1
    return is_new


def emptied_later(env):
    is_empty = env.kept[0][0] is None
    env.kept[0][0] = 1 if is_empty else None
    return is_empty


def matched(env):
    match env.kept:
        case {0: 1}:
            env.kept[0] = 2
            return 1
    return 0


def same_list(env):
    first, second = env.kept, env.other
    env.other = [1]
    return first is second


def then(value, test):
    def pay(env):
        found, env.kept = test(env.kept), value
        return found

    return pay


def raises(function, kind):
    def test(value):
        try:
            function(value)
        except kind:
            return 1
        return 0

    return test


def suppressed(value):
    with contextlib.suppress(TypeError):
        return "".join([value]) == "a"
    return False


PAYS_ONCE = {
    "None in a list": (lambda: [None], fill(lambda cell: cell is None)),
    "True in a list": (lambda: [True], fill(lambda cell: cell is True)),
    "an enum in a list": (lambda: [Cell.FULL], fill(lambda cell: cell is Cell.FULL)),
    "None by default": (lambda: defaultdict(lambda: None), fill(lambda cell: cell is None)),
    "None in a tuple": (lambda: (None,), then((1,), lambda pair: pair[0] is None)),
    "None from get": (dict, first_visit),
    "None stored later": (lambda: [[1]], emptied_later),
    "a mapping pattern": (lambda: {0: 1}, matched),
    "two names": (lambda: [1], same_list),
    "hasattr": (lambda: [1], then(3, lambda value: hasattr(value, "__len__"))),
    "caught in int": (lambda: "a", then("1", raises(lambda value: int(value), ValueError))),
    "caught in len": (lambda: 3, then([1], raises(lambda value: len(value), TypeError))),
    "caught in +": (lambda: "a", then(1, raises(lambda value: value + 1, TypeError))),
    "caught in **": (lambda: 1e200, then(1.0, raises(lambda value: value**2, OverflowError))),
    "suppressed in join": (lambda: "a", then("b", suppressed)),
}


@pytest.mark.parametrize("name", PAYS_ONCE)
def test_an_unseen_use_keeps_the_attribute(name):
    make = remote(*PAYS_ONCE[name])
    env = make()
    env.reset()
    assert sum(env.step(1)[1] for _ in range(FAR + 2)) == 1
    assert exported_value(make) == 1


def as_json(value):
    try:
        return json.dumps(value)
    except TypeError:
        return "?"


def test_a_caught_error_of_the_clock():
    def move(env, _):
        env.t += 1
        return 0, float(as_json(env.t) == "700"), False

    tracer = sys.gettrace()
    assert exported_value(toy(move, limit=710, actions=1)) == 1
    assert sys.gettrace() is tracer


def test_a_caught_error_of_a_parameter():
    def make(**given):
        def move(env, _):
            return 0, float(as_json(env.given["prize"]) == "3"), True

        return Toy(move, given=sg.Parameters(given))

    model = family_model(sg.EnvFamily(make, vary={"prize": [2, 3]}))
    assert [best_value(model.mdp, (option,)) for option in range(2)] == [0, 1]


def test_a_caught_error_of_a_draw_is_refused():
    def pay(env):
        try:
            return float(np.isnan([env.np_random.random()])[0])
        except TypeError:
            return 0.0

    with pytest.raises(sg.ExportError, match=r"TypeError.*isnan"):
        exported_value(lottery(pay))


def test_the_type_of_a_draw_is_float():
    def pay(env):
        draw = env.np_random.random()
        return float(type(draw) is float and draw < 1e-4)

    assert exported_value(lottery(pay)) == pytest.approx(1e-4)


def test_logs_stay_out_beside_flags_and_an_error_that_is_the_environments_own():
    def start(env):
        env.log, env.seen, env.visits = [], np.zeros(10, bool), defaultdict(lambda: 0)

    def move(env, action):
        with contextlib.suppress(TypeError):
            action = action[0]
        env.at = int(env.np_random.integers(10))
        env.log.append((env.at, None, False))
        env.seen[env.at] = True
        env.visits[env.at] += 1
        env.coverage, env.recent = env.seen.sum(), env.log[-3:]
        return env.at, action, False

    mdp = family_model(sg.EnvFamily(toy(move, start=start, limit=30))).mdp
    assert (best_value(mdp), mdp.n_states) == (pytest.approx(30), 11)


@pytest.mark.parametrize(
    "draw, mean",
    [
        (lambda rng: np.round(rng.uniform(0, 3)), 1.5),
        (lambda rng: np.round(rng.uniform(0, 0.3), 1), 0.15),
        (lambda rng: rng.uniform(0, 2, 2).round().astype(int).sum(), 2),
        (lambda rng: np.sign(rng.uniform(-1, 3)), 0.5),
        (lambda rng: rng.standard_exponential() > 1, math.exp(-1)),
        (lambda rng: rng.negative_binomial(3, 0.4), 4.5),
        (lambda rng: rng.permuted([[0, 1], [2, 5]])[0, 0], 2),
        (lambda rng: rng.permuted([[0, 1], [2, 5]], axis=1)[0, 0], 0.5),
    ],
)
def test_more_ways_to_draw(draw, mean):
    assert exported_value(lottery(lambda env: float(draw(env.np_random)))) == pytest.approx(mean)


@pytest.mark.parametrize(
    "pay, cause",
    [
        (lambda env: len(f"{env.np_random.random():.2f}"), "into text"),
        (lambda env: np.random.default_rng(env.np_random.integers(2**32)).random(), "seeds"),
    ],
)
def test_a_refusal_names_the_cause(pay, cause):
    with pytest.raises(sg.ExportError, match=cause):
        exported_value(lottery(pay))


def test_bytecode_that_is_not_recognised_is_refused(monkeypatch):
    assert bytecode.reads_this_python()
    monkeypatch.setattr(bytecode.frames, "has_handler", lambda _: False)
    monkeypatch.setattr(bytecode, "reads_this_python", bytecode.reads_this_python.__wrapped__)
    with pytest.raises(sg.ExportError, match="bytecode"):
        exported_value(lottery(lambda env: 1))


def plain_function():
    pass


def holding(make):
    """Pay for the first of two laps, by a flag that is kept in `make(env)`."""

    def start(env):
        make(env).spec = 0

    def move(env, action):
        env.at = (env.at + 1) % (FAR + 1) if action else 0
        is_first = env.at == FAR and not make(env).spec
        make(env).spec |= is_first
        return env.at, float(is_first), False

    return toy(move, start=start, limit=45, observations=FAR + 1, helper=SimpleNamespace())


@pytest.mark.parametrize(
    "holder",
    [
        lambda env: plain_function,
        lambda env: Cell.FULL,
        lambda env: env.action_space,
        lambda env: env.helper,
    ],
    ids=["function", "enum", "space", "helper"],
)
def test_state_in_an_unusual_place(holder):
    assert exported_value(holding(holder)) == 1


def in_a_thread(env):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(env.np_random.integers, 2).result()


@pytest.mark.parametrize(
    "pay", [in_a_thread, lambda env: env.np_random.bit_generator.random_raw() % 2]
)
def test_a_draw_that_goes_round_the_script_is_refused(pay):
    with pytest.raises(sg.ExportError, match="bits of its generator, or in a thread"):
        exported_value(remote(lambda: 0, pay))


def test_a_generator_that_is_seeded_with_the_time_is_refused():
    with pytest.raises(sg.ExportError, match="with the time"):
        exported_value(lottery(lambda env: np.random.default_rng(int(time.time())).integers(2)))


def test_a_curriculum_gives_a_warning_and_a_mere_count_of_episodes_none():
    def start(env):
        env.episodes += 1

    with pytest.warns(UserWarning, match="`episodes`.*first episode"):
        make = lottery(lambda env: float(env.episodes < 1_000), start=start, episodes=0)
        assert exported_value(make) == 1
    with warnings.catch_warnings(action="error"):
        assert exported_value(lottery(lambda env: 1, start=start, episodes=0)) == 1


def test_an_object_whose_copy_fails_is_refused_by_name():
    torch = pytest.importorskip("torch")

    class Walk(gym.Env):
        observation_space = action_space = gym.spaces.Discrete(3)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.place = torch.zeros(1, dtype=torch.long)
            return 0, {}

        def step(self, action):
            self.place += 1
            return int(self.place), 0.0, int(self.place) == 2, False, {}

    with pytest.raises(sg.ExportError, match=r"keeps in `place.*plain Python or NumPy"):
        sg.check_export(Walk)
