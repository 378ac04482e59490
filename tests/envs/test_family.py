import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.envs.family import as_family
from tests.export.solving import exported_value
from tests.export.toys import Toy

RATES = {"success_rate": [0.5, 0.75], "map_name": ["4x4", "8x8"]}


def test_variants_are_the_filtered_product():
    family = sg.EnvFamily(
        "FrozenLake-v1",
        vary=RATES,
        where=lambda p: p["success_rate"] > 0.6 or p["map_name"] == "8x8",
    )
    listed = [tuple(variant.params.values()) for variant in family]
    assert listed == [(0.5, "8x8"), (0.75, "4x4"), (0.75, "8x8")]
    assert [family[i] for i in range(-len(family), 0)] == list(family)
    assert family[0].make().observation_space.n == 64


def test_a_list_takes_environments_ids_and_variants():
    variant = sg.EnvFamily("FrozenLake-v1", vary=RATES)[1]
    family = as_family([gym.make("FrozenLake-v1"), "CliffWalking", variant])
    assert [member.make().observation_space.n for member in family] == [16, 48, 64]


def test_a_variant_cannot_change_the_arguments_of_another():
    def make(cells):
        cells.append(0)
        return Toy(None, cells=cells)

    variant = sg.EnvFamily(make, cells=[])[0]
    assert variant.make().cells == variant.make().cells == [0]


class Cave(Toy):
    def __init__(self):
        super().__init__(None, observations=1000)

    def reset(self, *, seed=None, options=None):
        self.rng = np.random.default_rng(seed)
        self.gold = int(self.rng.integers(1000))
        return self.gold, {}

    def step(self, action):
        return self.gold, self.gold * self.rng.integers(2), True, False, {}


def test_a_seed_fixes_the_layout_and_leaves_the_chance_in_step():
    family, gold = sg.EnvFamily(Cave, seeds=[7]), Cave().reset(seed=7)[0]
    env = family[0].make()
    plays = [(env.reset(seed=seed)[0], env.step(0)[1]) for seed in [*range(20), *range(20)]]
    assert set(plays) == {(gold, 0), (gold, gold)}
    assert plays[:20] == plays[20:]
    assert exported_value(family) == gold / 2


@pytest.mark.parametrize(
    "env, arguments, error, words",
    [
        ("FrozenLak-v1", {}, ValueError, "FrozenLake-v1"),
        ("FrozenLake-v1", {"vary": {"succes_rate": [1]}}, ValueError, "mean 'success_rate'"),
        ("FrozenLake-v1", {"slippery": True}, ValueError, "mean 'is_slippery'"),
        ("FrozenLake-v1", {"vary": {"success_rate": []}}, ValueError, "empty"),
        ("FrozenLake-v1", {"vary": {"map_name": "4x4"}}, TypeError, "list of options"),
        ("FrozenLake-v1", {"vary": [0.5]}, TypeError, "vary must map"),
        ("FrozenLake-v1", {"vary": RATES, "map_name": "4x4"}, ValueError, "varied and fixed"),
        ("FrozenLake-v1", {"vary": RATES, "where": lambda _: False}, ValueError, "empty"),
        ("FrozenLake-v1", {"vary": RATES, "where": lambda p: p["x"]}, ValueError, "asked for 'x'"),
        ("FrozenLake-v1", {"seeds": 3}, TypeError, r"range\(3\)"),
        ("FrozenLake-v1", {"seeds": [-1]}, ValueError, "at least 0"),
        ("FrozenLake-v1", {"ignore": [1]}, TypeError, "attribute names"),
        ("FrozenLake-v1", {"max_states": 0}, ValueError, "max_states"),
        (Toy(None), {"vary": RATES}, ValueError, "already made"),
        ([], {}, ValueError, "empty"),
        (3, {}, TypeError, "Gymnasium id"),
    ],
)
def test_wrong_arguments_name_the_fix(env, arguments, error, words):
    with pytest.raises(error, match=words):
        sg.EnvFamily(env, **arguments)


def test_a_class_gets_a_time_limit_as_an_id_does():
    def make(pay):
        return Toy(lambda env, _: (0, pay, False))

    family = sg.EnvFamily(make, vary={"max_episode_steps": [3, 5]}, pay=2)
    assert sorted(sg.verify(lambda _: 0, family).values.values()) == [6, 10]
    with pytest.raises(ValueError, match="max_episode_steps"):
        sg.EnvFamily(make, max_episode_steps=0, pay=2)[0].make()
