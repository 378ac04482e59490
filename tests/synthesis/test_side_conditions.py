"""`AtLeast`, `AtMost` and the mean, against values found by enumerating all trees."""

from statistics import fmean

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym import _budget
from tests.lakes import three_maps, three_rates

RATES, MAPS = three_rates(), three_maps()
GOAL, STEPS = sg.Return(), sg.Cost(lambda step: 1)


def falls(step):
    return step.terminated and step.reward == 0


HOLE = sg.Reach(falls)
KNOWN = [
    (RATES, GOAL, "mean", [], {5: 0.352325593, 7: 0.546197915}),
    (RATES, GOAL, "mean", [sg.AtLeast(GOAL, 0.15)], {5: 0.276512040, 7: 0.546197915}),
    # A tree of 7 nodes takes 11.4 steps, and misses 0.1 by just 1.3e-8.
    (RATES, STEPS, "worst", [sg.AtLeast(GOAL, 0.1)], {5: 25.481296965, 7: 25.481296965}),
    (RATES, STEPS, "worst", [sg.AtLeast(GOAL, 0.15)], {5: 78.147810282, 7: 30.926989960}),
    (RATES, STEPS, "worst", [sg.AtLeast(GOAL, 0.3)], {7: 76.206177621}),
    (RATES, GOAL, "worst", [sg.AtMost(HOLE, 0.5)], {5: 0, 7: 0.457263068}),
    (MAPS, GOAL, "mean", [], {5: 0.512343673, 7: 0.557464270}),
]


@pytest.mark.parametrize(
    ("family", "objective", "over", "limits", "nodes", "value"),
    [(*question, *answer) for *question, answers in KNOWN for answer in answers.items()],
)
def test_the_best_tree_is_found_and_proved(family, objective, over, limits, nodes, value):
    arguments = {"over": over, "constraints": limits, "max_nodes": nodes, "time_limit": 120}
    proved = sg.synthesize(family, objective, **arguments).certificate
    assert proved.value == pytest.approx(value, abs=1e-9)
    assert (proved.optimal, proved.over, len(proved.constraints)) == (True, over, len(limits))


def test_the_certificate_has_the_value_of_each_condition_in_order():
    soon = sg.Return(discount=0.9, horizon=30)
    limits = [sg.AtMost(HOLE, 0.8, over="mean"), sg.Forbid("UP"), sg.AtLeast(soon, 0.005)]
    policy = sg.synthesize(RATES, STEPS, constraints=limits, max_nodes=5)
    holes = fmean(sg.verify(policy, RATES, HOLE).values.values())
    expected = holes, sg.verify(policy, RATES, soon).value
    assert policy.certificate.constraints == pytest.approx(expected)
    assert holes <= 0.8
    assert policy.certificate.conditions[0] == 'AtMost(Reach(falls), 0.8, over="mean")'


def test_a_limit_that_only_a_tie_meets_is_not_infeasible():
    limit = sg.AtLeast(GOAL, 0.165321202 * (1 + 5e-7))
    proved = sg.synthesize(RATES, STEPS, constraints=[limit], max_nodes=5).certificate
    assert proved.constraints == pytest.approx([0.165321202])


def test_infeasible_names_the_conditions_that_clash_and_no_others(monkeypatch):
    monkeypatch.setattr(_budget, "LEAST_SECONDS_FOR_CAUSE", 60)
    limits = [sg.AtMost(HOLE, 1), sg.AtLeast(GOAL, 0.15), sg.Forbid("UP"), sg.AtMost(STEPS, 20)]
    with pytest.raises(sg.Infeasible) as error:
        sg.synthesize(RATES, constraints=limits[:2] + limits[3:], threshold=0.01, max_nodes=5)
    assert str(error.value).startswith(
        "It is proved that no tree with at most 5 nodes meets AtLeast(Return(), 0.15) and meets "
        "AtMost(Cost(<lambda>), 20). The best that can be had for the last beside the other "
        "demands is 78.1478."
    )
    with pytest.raises(
        sg.Infeasible, match=r"5 nodes meets AtLeast\(Return\(\), 0.3\)\. .* 0.16532"
    ):
        sg.synthesize(RATES, STEPS, constraints=[limits[2], sg.AtLeast(GOAL, 0.3)], max_nodes=5)


def test_the_fastest_route_within_a_risk_is_proved():
    rows = ["............"] * 4 + ["S..........G", ".HHHHHHHHHH."]
    cliff = sg.gridworld_family(rows, slip=0.1, max_episode_steps=100)
    steps = sg.Cost(lambda step: 1, until=lambda step: step.reward > 0)
    policy = sg.synthesize(cliff, steps, constraints=[sg.AtMost(HOLE, 0.01)], tree=False)
    assert policy.certificate.optimal and 15.2 < policy.certificate.value <= 15.26
    assert sg.verify(policy, cliff, HOLE).value <= 0.01


class Pier(gym.Env):
    """Walk to 1.5, where the objective ends. Further on, only going back is safe."""

    observation_space, action_space = gym.spaces.Box(0, 3, (1,)), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 1.0
        return np.array([self.x], np.float32), {}

    def step(self, action):
        self.x = {1.0: [1.0, 1.5], 1.5: [0.5, 0.5], 0.5: [0.5, 2.5]}[self.x][action]
        return np.array([self.x], np.float32), 0.0, self.x == 2.5, False, {}


@pytest.mark.parametrize("tree", [True, False])
@pytest.mark.parametrize("features", [None, lambda x: {"halves": int(2 * x[0])}])
def test_a_condition_binds_at_observations_that_the_objective_never_sees(tree, features):
    arrives, drowns = sg.Reach(lambda s: s.observation[0] == 1.5), sg.Reach(lambda s: s.terminated)
    policy = sg.synthesize(
        Pier, arrives, constraints=[sg.AtMost(drowns, 0)], tree=tree, features=features
    )
    assert [policy(np.array([x], np.float32)) for x in (1.0, 0.5)] == [1, 0]
    assert (policy.certificate.value, policy.certificate.constraints) == (1, (0,))


def test_a_family_as_one_environment_stands_for_its_mean():
    proved = sg.synthesize(sg.FamilyEnv(RATES), max_nodes=5).certificate
    assert proved.value == pytest.approx(0.352325593) == fmean(proved.values.values())
    assert proved.values[proved.worst_variant] == min(proved.values.values())
    with pytest.raises(TypeError, match='over="mean"'):
        sg.synthesize(gym.wrappers.TimeLimit(sg.FamilyEnv(RATES), 5))


class Switches(gym.Env):
    """Pays the number of switches that are on, one step for each."""

    observation_space, action_space = gym.spaces.Discrete(20), gym.spaces.Discrete(2)

    def __init__(self, **switches):
        self.switches, self.count = sg.Parameters(switches), len(switches)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return 0, {}

    def step(self, action):
        pay = 1.0 if self.switches[f"s{self.at}"] else 0.0
        self.at += 1
        return self.at, pay * action, self.at == self.count, False, {}


def switches(count):
    return sg.EnvFamily(Switches, vary={f"s{i}": [False, True] for i in range(count)})


def test_the_mean_of_a_family_that_export_never_lists_is_found_or_refused_by_name():
    proved = sg.synthesize(switches(8), over="mean", max_nodes=1).certificate
    assert proved.value == pytest.approx(4) and len(proved.values) < 100
    with pytest.raises(ValueError, match=r'over="mean".* 262,144 are too many'):
        sg.synthesize(switches(18), over="mean")


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (lambda: {"over": "best"}, ValueError, '"worst" or "mean"'),
        (lambda: {"constraints": [HOLE]}, TypeError, r"AtLeast\(Reach\(falls\), value\)"),
        (lambda: {"constraints": [sg.AtMost(falls, 0.1)]}, TypeError, "AtMost takes Return"),
        (lambda: {"constraints": [sg.AtMost(HOLE, 5)]}, ValueError, "between 0 and 1"),
        (lambda: {"constraints": [sg.AtLeast(GOAL, 0, over="all")]}, ValueError, "over must be"),
        (
            lambda: {"constraints": [sg.AtLeast(sg.Cost(lambda step: 1, horizon=None), 5)]},
            ValueError,
            "a horizon or a discount",
        ),
        (
            lambda: {
                "over": "mean",
                "constraints": [sg.Formula(lambda p: p.variant("success_rate") > 0.4)],
            },
            ValueError,
            "no Formula may name parameters",
        ),
    ],
)
def test_a_wrong_argument_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        sg.synthesize(RATES, max_nodes=1, **arguments())
