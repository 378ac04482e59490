"""What export reads once, shares among variants, or is told to ignore must not change an answer."""

import csv
import functools
import io
import re
import types

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from tests.export.solving import exported_value
from tests.export.toys import Toy, toy


def road(env, go):
    env.at += go
    return env.at, float(env.at == 6), env.at == 6


class Budget(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        self.set_wrapper_attr("_max_episode_steps", options["steps"])
        return super().reset(seed=seed, options=options)


@pytest.mark.parametrize(("made_with", "steps", "value"), [(4, [6, 8], 1), (9, [5, 8], 0.5)])
def test_a_time_limit_that_reset_sets(made_with, steps, value):
    family = sg.EnvFamily(lambda: Budget(toy(road, made_with)()), vary_options={"steps": steps})
    assert sg.synthesize(family, over="mean", tree=False).certificate.value == value


def test_a_time_limit_that_a_step_extends():
    class Extended(gym.Wrapper):
        def reset(self, **arguments):
            self.env._max_episode_steps = 4
            return super().reset(**arguments)

        def step(self, action):
            self.env._max_episode_steps += self.unwrapped.at == 2 and action
            self.env._max_episode_steps += self.unwrapped.at == 3 and action
            return super().step(action)

    assert exported_value(lambda: Extended(toy(road, 4)())) == 1


def arms(change):
    return toy(lambda _, arm: (0, float(arm), True), start=change)


@pytest.mark.parametrize(
    "change",
    [
        lambda env: setattr(env, "action_space", gym.spaces.Discrete(3)),
        lambda env: setattr(env.action_space, "n", np.int64(3)),
    ],
)
def test_an_action_that_reset_adds_is_refused(change):
    with pytest.raises(sg.ExportError, match=r"changes its action space to Discrete\(3\)"):
        exported_value(arms(change))


def test_an_action_space_that_reset_makes_anew():
    assert exported_value(arms(lambda e: setattr(e, "action_space", gym.spaces.Discrete(2)))) == 1


class Yard(Toy):
    def __init__(self):
        super().__init__(Yard.go)

    def reset(self, *, seed=None, options=None):
        self.gate = options["gate"]
        self.toll.cache_clear()
        return super().reset(seed=seed)

    @functools.cache  # noqa: B019
    def toll(self, at):
        return self.gate if at == 8 else 0

    def go(self, action):
        self.at += 1
        return self.at, float(self.toll(self.at)), self.at == 9


def test_a_cache_that_reset_clears_in_variants_that_share_a_graph():
    family = sg.EnvFamily(Yard, vary_options={"gate": [1, 5]})
    assert sg.synthesize(family, over="mean", tree=False).certificate.value == 3


class Configured(Toy):
    def __init__(self, **config):
        super().__init__(road)


class Forwarding(Toy):
    def __init__(self, **config):
        gym.Env.__init__(self, **config)
        super().__init__(road)


class Counting(Toy):
    """It ends one step later than a `TimeLimit` would."""

    def __init__(self, **config):
        super().__init__(road, most=config["max_episode_steps"])

    def step(self, action):
        self.t += 1
        return *road(self, action), self.t > self.most, {}


@pytest.mark.parametrize(
    ("env", "value"),
    [(Configured, 0), (lambda **config: Configured(**config), 0), (Forwarding, 0), (Counting, 1)],
)
def test_a_time_limit_for_a_constructor_that_takes_any_argument(env, value):
    assert exported_value(sg.EnvFamily(env, max_episode_steps=5)) == value


def test_a_time_limit_that_is_passed_on_is_not_added_again():
    family = sg.EnvFamily(lambda **config: gym.make("FrozenLake-v1", **config), max_episode_steps=5)
    assert str(family[0].make()).count("TimeLimit") == 1


def test_a_time_limit_that_is_taken_and_never_used_is_a_warning():
    family = sg.EnvFamily(lambda max_episode_steps: Toy(road), max_episode_steps=3)
    with pytest.warns(UserWarning, match="takes max_episode_steps=3 itself"):
        assert exported_value(family) == 1


class Gate(Toy):
    def __init__(self, shuts):
        super().__init__(None, shuts=shuts)

    def step(self, go):
        self.t += 1
        self.at += go and not (self.shuts and self.t > 2)
        return self.at, 12.0 - self.t if self.at == 3 else 0.0, self.at == 3, self.t >= 6, {}


@pytest.mark.parametrize(("over", "value"), [("worst", 0), ("mean", 4.5)])
def test_variants_that_keep_the_time_in_different_ways(over, value):
    family = sg.EnvFamily(Gate, vary={"shuts": [False, True]})
    assert sg.synthesize(family, over=over, tree=False).certificate.value == value
    model = sg.build_model(family)
    assert [model.arrays(variant).horizon for variant in (0, 1)] == [6, None]


def test_an_instance_with_a_large_table():
    env = Toy(lambda env, arm: (0, env.table[arm], True), table=np.arange(10_000.0))
    assert exported_value(env) == 1


def test_the_advice_to_ignore_a_log_works():
    def move(env, arm):
        env.log.writerow({"arm": arm})
        return 0, float(arm), True

    def make():
        return Toy(move, log=csv.DictWriter(io.StringIO(), ["arm"]))

    with pytest.raises(sg.ExportError) as refusal:
        exported_value(make)
    ignore = re.findall(r'ignore=\["(.*?)"\]', str(refusal.value))
    assert exported_value(sg.EnvFamily(make, ignore=ignore)) == 1
    assert exported_value(sg.EnvFamily(make, ignore=["log"])) == 1


MADE_WITH = []


class Recorded(Toy):
    def __init__(self, pay):
        super().__init__(lambda env, _: (0, env.given["pay"] + 0.0, True))
        self.given = sg.Parameters({"pay": pay})
        MADE_WITH.append(pay)


def test_a_constructor_leaves_no_stand_in_in_a_module():
    sg.check_export(sg.EnvFamily(Recorded, vary={"pay": [1, 2]}), steps=10)
    assert set(map(type, MADE_WITH)) == {int}


def test_generators_in_a_list_stay_chance_under_a_fixed_seed():
    class Coins(Toy):
        def reset(self, *, seed=None, options=None):
            self.coins = [np.random.default_rng(seed)]
            return super().reset(seed=seed)

    env = sg.EnvFamily(lambda: Coins(lambda e, _: (0, e.coins[0].random(), True)), seeds=[0])[
        0
    ].make()
    assert len({env.reset(seed=seed) and env.step(0)[1] for seed in range(5)}) == 5


def test_an_instance_in_a_module_that_its_code_only_seems_to_name():
    settings = types.ModuleType("settings_of_a_test")

    class Scaled(gym.Wrapper):
        def step(self, action):
            seen, reward, *rest = self.env.step(action)
            return seen, reward * settings.scale, *rest

    settings.scale, settings.env = 2, Scaled(toy(road, 6)())
    assert exported_value(settings.env) == 2
