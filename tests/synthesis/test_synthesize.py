"""The main job, against known values, enumeration and rollouts."""

import math

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from tests.lakes import random_maps, tables_of_trees, three_maps, three_rates, worst_values

RATES, MAPS = three_rates(), three_maps()
BEST = {
    "rates": (RATES, [0.040282184, 0.110816846, 0.165321202, 0.457263068, 0.457263068]),
    "maps": (MAPS, [0.002216322, 0.132642715, 0.136878743, 0.136980661, 0.251985821]),
}


@pytest.mark.parametrize("name", BEST)
@pytest.mark.parametrize("tests", range(5))
def test_the_best_robust_tree_of_each_size(name, tests):
    family, values = BEST[name]
    policy = sg.synthesize(family, max_nodes=2 * tests + 1, time_limit=120)
    proved = policy.certificate
    assert proved.value == pytest.approx(values[tests], abs=1e-9) == proved.bound
    assert policy.n_nodes == 2 * values.index(values[tests]) + 1
    assert proved.optimal and proved.minimal
    assert len(proved.values) == 3
    assert proved.values[proved.worst_variant] == pytest.approx(proved.value)


@pytest.mark.parametrize("seed", range(6))
def test_random_lake_families_against_all_trees(seed):
    rng = np.random.default_rng(seed)
    vary = {"desc": random_maps(rng, 2, 3), "success_rate": rng.uniform(0.3, 1, 2).tolist()}
    family = sg.EnvFamily("FrozenLake-v1", vary=vary)
    by_size = np.maximum.accumulate(
        [worst_values(family, tables_of_trees(3, k)).max() for k in range(3)]
    )
    fewest = 2 * int(np.argmax(by_size >= by_size[-1] * (1 - 1e-6) - 1e-9)) + 1
    best = sg.synthesize(family, max_nodes=5)
    assert best.certificate.value == pytest.approx(by_size[-1], abs=1e-9)
    assert worst_values(family, [[best(cell) for cell in range(9)]]) == pytest.approx(by_size[-1])
    assert sg.synthesize(family, threshold=by_size[-1]).n_nodes == fewest
    assert best.certificate.minimal == (best.n_nodes == fewest)
    assert best.n_nodes == fewest or "sets the worst case" in best.notes[0]


def test_a_threshold_just_above_the_optimum_is_infeasible_and_one_just_below_is_met():
    best = BEST["rates"][1][3]
    assert sg.synthesize(RATES, max_nodes=7, threshold=best * (1 - 1e-4)).certificate.value > 0.457
    with pytest.raises(
        sg.Infeasible, match=r"no tree with at most 7 nodes is worth at least 0\.457"
    ):
        sg.synthesize(RATES, max_nodes=7, threshold=best * (1 + 1e-4))


@pytest.mark.parametrize(("depth", "value"), [(1, 0.1103983), (2, 0.3651665), (3, 0.5201248)])
def test_the_best_tree_of_each_depth(depth, value):
    objective = sg.Return(discount=0.99, horizon=None)
    policy = sg.synthesize("FrozenLake-v1", objective, max_depth=depth, time_limit=120)
    assert (policy.depth, policy.certificate.optimal) == (depth, True)
    assert policy.certificate.value == pytest.approx(value, abs=1e-6)


def test_the_cliff_needs_five_nodes():
    policy = sg.synthesize("CliffWalking-v1")
    assert (policy.certificate.value, policy.n_nodes) == (-13, 5)
    assert policy.certificate.optimal and policy.certificate.minimal


def test_taxi_gets_a_tree_that_acts_the_same_after_saving(tmp_path):
    policy = sg.synthesize("Taxi-v4", time_limit=12)
    assert policy.certificate.value >= 0.99 * 7.93
    assert (policy.certificate.bound, policy.certificate.minimal) == (pytest.approx(7.93), False)
    policy.save(tmp_path / "taxi.json")
    loaded = sg.load(tmp_path / "taxi.json")
    assert [loaded(state) for state in range(500)] == [policy(state) for state in range(500)]
    assert loaded.certificate == policy.certificate


def test_a_size_with_room_to_spare_reaches_the_best_table():
    proved = sg.synthesize("Taxi-v4", max_nodes=1001, time_limit=5).certificate
    assert (proved.value, proved.optimal) == (pytest.approx(7.93), True)


def test_the_default_comes_within_the_tolerance_of_the_best_table():
    table, tree = sg.synthesize(RATES, tree=False), sg.synthesize(RATES, tolerance=0.12)
    assert table.certificate.optimal and table.n_nodes is None
    assert 0.88 * table.certificate.value <= tree.certificate.value < table.certificate.value
    assert (tree.n_nodes, tree.certificate.optimal, tree.certificate.minimal) == (7, True, True)


def test_rollouts_agree_with_the_certificate():
    policy = sg.synthesize(RATES, max_nodes=7)
    report = sg.evaluate(policy, RATES, episodes=1500, seed=0)
    assert abs(report.worst.mean - policy.certificate.value) < 4 * 0.5 / math.sqrt(1500)


def test_the_same_seed_gives_the_same_policy():
    first, second = (sg.synthesize(three_maps(), threshold=0.2, max_nodes=15, seed=3) for _ in "ab")
    assert str(first) == str(second)


def test_storm_checks_a_sample_of_a_large_family_unless_asked_for_all():
    vary = {"success_rate": np.linspace(0.4, 0.9, 104).tolist()}
    family = sg.EnvFamily("FrozenLake-v1", vary=vary, desc=["SH", "FG"])
    some, every = (sg.synthesize(family, max_nodes=1, certify=c) for c in ("auto", "full"))
    assert len(some.certificate.values) < len(every.certificate.values) == 104
    assert min(every.certificate.values.values()) == pytest.approx(some.certificate.value)


def test_a_policy_that_pays_for_ever_is_worth_minus_infinity():
    assert sg.synthesize("CliffWalking-v1", max_nodes=1).certificate.value == -math.inf


def test_an_endless_gain_asks_for_a_horizon_or_a_discount():
    lake = gym.make("FrozenLake-v1", is_slippery=False, reward_schedule=(1, 0, 1))
    with pytest.raises(ValueError, match="a horizon or a discount"):
        sg.synthesize(lake, sg.Return(horizon=None))
    with pytest.raises(ValueError, match="a horizon or a discount"):
        sg.verify(lambda _: 0, lake, sg.Return(horizon=None))
    assert sg.synthesize(lake, sg.Return(horizon=7)).certificate.value == 7


def test_progress_gives_the_size_the_value_and_the_bound(capsys):
    lines = []
    sg.synthesize("FrozenLake8x8-v1", time_limit=3, progress=lines.append)
    assert all(word in lines[-1] for word in ("trying", "best value", "bound"))
    sg.synthesize(RATES, max_nodes=3)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"max_nodes": 0}, ValueError, "max_nodes must be at least 1"),
        ({"max_nodes": 2.5}, TypeError, "max_nodes must be a whole number"),
        ({"max_depth": -1}, ValueError, "max_depth"),
        ({"threshold": math.nan}, ValueError, "threshold must be a finite number"),
        ({"threshold": 2, "objective": sg.Reach(bool)}, ValueError, "between 0 and 1"),
        ({"tree": False, "max_nodes": 3}, ValueError, "Leave them out"),
        ({"tree": "no"}, TypeError, "tree must be True or False"),
        ({"memory": 0}, ValueError, "memory must be at least 1"),
        ({"memory": 10**4}, ValueError, "fewer memory states"),
        ({"tolerance": -0.1}, ValueError, "tolerance must be between 0 and 1"),
        ({"time_limit": 0}, ValueError, "time_limit must be a positive"),
        ({"seed": None}, TypeError, "seed"),
        ({"workers": 0}, ValueError, "workers"),
        ({"executor": 4}, TypeError, "pass workers=N"),
        ({"certify": False}, ValueError, '"auto" or "full"'),
        ({"progress": "yes"}, TypeError, "progress must be"),
        ({"features": ["row"]}, TypeError, "features must be a function"),
        ({"objective": sg.Return}, TypeError, r"Return\(\)"),
        ({"constraints": ["LEFT"]}, TypeError, "constraints must list Forbid"),
    ],
)
def test_a_wrong_argument_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        sg.synthesize(RATES, **arguments)
