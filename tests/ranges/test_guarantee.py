"""What is proved over a range, against closed forms, enumeration and fine grids."""

import math

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from tests.differential import ranges as differential
from tests.ranges.toys import bets, lakes, two_alike

GAP = 1e-3


@pytest.mark.parametrize(
    ("ends", "nodes", "best"),
    [
        ((1 / 3, 0.9), 5, 0.147025467),
        ((1 / 3, 0.9), 7, 0.166554030),
        ((0.2, 0.95), 5, 0.059354181),
        ((0.2, 0.95), 7, 0.080440519),
    ],
)
def test_the_best_tree_of_the_lake_holds_on_a_grid(ends, nodes, best):
    policy = sg.synthesize(lakes(sg.Range(*ends)), max_nodes=nodes)
    proved = policy.certificate
    assert best - GAP <= proved.value <= best and proved.optimal
    assert sg.verify(policy, lakes(np.linspace(*ends, 1000).tolist())).value >= proved.value
    assert {ends[0], ends[1]} <= {variant["success_rate"] for variant in proved.values}


def test_the_tree_that_is_best_at_both_ends_is_worse_inside():
    policy = sg.synthesize(lakes([0.2, 0.95]), max_nodes=7)
    whole = sg.verify(policy, lakes(sg.Range(0.2, 0.95)))
    assert policy.certificate.value == pytest.approx(0.084970, abs=1e-6)
    assert 0.061787 - GAP <= whole.value <= 0.061787


def test_the_worst_point_lies_strictly_inside():
    proved = sg.synthesize(bets(two_alike, p=sg.Range(0, 1))).certificate
    assert 2 / 3 - GAP <= proved.value <= 2 / 3
    assert proved.worst_variant["p"] == pytest.approx(1 / 3, abs=0.02)


def test_a_dip_between_the_five_points_changes_the_answer():
    """At the points the bet is worth 0.6875 or more."""
    family = bets(two_alike, sure=0.68, p=sg.Range(0, 1))
    assert sg.synthesize(family)(0) == 1
    with pytest.raises(sg.Infeasible, match="some points of the range"):
        sg.synthesize(family, threshold=0.685)


def test_two_ranges_have_their_worst_point_inside_both():
    def both(rng, p, q):
        return two_alike(rng, p, None) + two_alike(rng, 1 - q, None)

    report = sg.verify(lambda _: 0, bets(both, p=sg.Range(0.1, 0.9), q=sg.Range(0, 1)))
    assert 4 / 3 * (1 - GAP) <= report.value <= 4 / 3
    assert report.worst_variant.params == pytest.approx({"p": 1 / 3, "q": 2 / 3}, abs=0.03)
    assert set(report.curves) == {"p", "q"}


class Retry(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(1)

    def __init__(self, p):
        self.p = p

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, 0.0, bool(self.np_random.random() < self.p), False, {}


@pytest.mark.parametrize(("low", "steps"), [(0.01, 100), (0, math.inf)])
def test_a_cost_with_no_horizon(low, steps):
    family = sg.EnvFamily(Retry, vary={"p": sg.Range(low, 1)})
    assert sg.verify(lambda _: 0, family, sg.Cost(lambda step: 1)).value == pytest.approx(steps)


class Race(Retry):
    """Two states take turns to end the episode, with the chance `p`. Only the first pays."""

    def reset(self, *, seed=None, options=None):
        self.is_first = False
        return super().reset(seed=seed)

    def step(self, action):
        self.is_first, ends = not self.is_first, bool(self.np_random.random() < self.p)
        return 0, float(ends and self.is_first), ends, False, {}


def test_a_bound_that_stays_loose_is_sound_and_says_why():
    """The return is 1 / (2 - p), but at p = 0 no episode ends."""
    limit = [sg.AtMost(sg.Return(), 0.7)]
    with pytest.raises(sg.Undecided, match="move that end in"):
        sg.synthesize(sg.EnvFamily(Race, vary={"p": sg.Range(0, 0.5)}), constraints=limit)
    policy = sg.synthesize(sg.EnvFamily(Race, vary={"p": sg.Range(0.01, 0.5)}), constraints=limit)
    assert 2 / 3 <= policy.certificate.constraints[0] <= 2 / 3 + GAP


class Detour(gym.Env):
    """After a coin, action 0 pays 1. Action 1 pays that on tails, and on heads a bet with a dip."""

    observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(2)

    def __init__(self, p):
        self.p = p

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.coin = int(self.np_random.integers(2))
        return self.coin, {}

    def step(self, action):
        if self.coin:
            pay = 0.66 if action else two_alike(self.np_random, self.p, None)
        else:
            pay = 1.0 if action else 0.0
        return self.coin, pay, True, False, {}


def test_the_smallest_tree_is_held_to_the_best_table_of_the_whole_range():
    """The leaf has 0.83. The best table has 0.8333 in the dip, and 0.84375 at the five points."""
    policy = sg.synthesize(sg.EnvFamily(Detour, vary={"p": sg.Range(0, 1)}), tolerance=0.014)
    assert policy.n_nodes == 1 and policy.certificate.minimal


@pytest.mark.parametrize("world", [sg.obstacles_family, sg.refuel_family, sg.rocks_family])
def test_the_worlds_take_a_range_for_slip(world):
    def family(slips):
        return world(4, regions=[[(2, 2), (3, 2)]], vary={"slip": slips}, max_episode_steps=12)

    def agent(seen):
        return 2 + int(sum(seen)) % 2

    on_grid = sg.verify(agent, family([0.0, 0.1, 0.2, 0.3, 0.4])).value
    assert on_grid - GAP <= sg.verify(agent, family(sg.Range(0, 0.4))).value <= on_grid


def test_random_cases_agree_with_a_fine_grid():
    assert [fault for seed in range(10) for fault in differential.run_case(seed)[0]] == []


def test_bounding_at_the_corners_alone_is_caught():
    assert differential.first_catch(range(29, 200)) is not None
