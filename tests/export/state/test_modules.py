"""Variables of the user's modules are state by whatever way the environment reaches them."""

import importlib
import sys

import pytest

import smpmc_gym as sg
from smpmc_gym.export.state.locations import shared_state_kept
from tests.export.batch import forcing
from tests.export.solving import exported_value

CORRIDOR = """
import sys
import gymnasium as gym
from shelves import store as named

count, log = 0, []


class Corridor(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(20), gym.spaces.Discrete(2)

    def __init__(self):
        {keep}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        {find}
        self.at, holder.count = 0, 0
        holder.log.clear()
        return 0, {{}}

    def step(self, action):
        {find}
        self.at = min(self.at + 1, 19) if action else 0
        if self.at == 19:
            holder.count += 1
            holder.log.append(1)
        pay = holder.count + len(holder.log) if self.at == 19 else 0
        return self.at, pay, False, False, {{}}
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "shelves").mkdir()
    (folder / "__init__.py").write_text("")
    (folder / "store.py").write_text("count, log = 0, []")
    monkeypatch.syspath_prepend(tmp_path)

    def module_of(source):
        (folder / "world.py").write_text(source)
        return importlib.import_module("shelves.world")

    yield module_of
    for name in [name for name in sys.modules if name.startswith("shelves")]:
        del sys.modules[name]


@pytest.mark.parametrize(
    ("keep", "find"),
    [
        ("pass", "holder = named"),
        ("self.shelf = named", "holder = self.shelf"),
        ("self.shelf = [sys.modules[__name__]]", "holder = self.shelf[0]"),
        ("self.find = lambda: named", "holder = self.find()"),
        ("pass", "holder = sys.modules[__name__]"),
        ("pass", "import shelves.store as holder"),
        ("pass", "from shelves import store as holder"),
        ("pass", "from . import store as holder"),
        ("pass", "from . import world as holder"),
    ],
)
def test_a_variable_that_changes_far_from_the_start(package, keep, find):
    world = package(CORRIDOR.format(keep=keep, find=find))
    assert exported_value(sg.EnvFamily(world.Corridor, max_episode_steps=21)) == 2 + 4 + 6


def test_a_variable_that_only_shares_an_attribute_s_name_is_left_alone(package):
    world = package(CORRIDOR.format(keep="pass", find="holder = named") + "def at(): pass")
    with forcing.watched() as batchers:
        assert exported_value(sg.EnvFamily(world.Corridor, max_episode_steps=21)) == 12
    assert world.at not in batchers[-1]._runner.finder.own_code


@pytest.mark.parametrize(
    ("keep", "find"),
    [
        ("self.shelf = named", "holder = self.shelf"),
        ("self.find = lambda: named", "holder = self.find()"),
        ("pass", "import shelves.store as holder"),
    ],
)
def test_real_play_puts_a_module_back_however_it_is_reached(package, keep, find):
    world = package(CORRIDOR.format(keep=keep, find=find))
    world.named.count, world.named.log = 7, [7]
    env = world.Corridor()
    with shared_state_kept(env, world.Corridor):
        env.reset()
        assert (world.named.count, world.named.log) == (0, [])
    assert (world.named.count, world.named.log) == (7, [7])
