"""How constraints are named and refused. `tests/differential` holds their values to brute force."""

import gymnasium as gym
import numpy as np
import pytest
import z3

import smpmc_gym as sg

LEFT, DOWN, RIGHT, UP = range(4)
LAKE = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.5, 1.0]})


def table(*constraints, **arguments):
    return sg.synthesize(LAKE, constraints=constraints, tree=False, **arguments)


def test_a_forbidden_action_is_not_taken_even_where_episodes_end():
    policy = sg.synthesize(
        LAKE, constraints=[sg.Forbid("LEFT", lambda f: f["row"] >= 1)], max_nodes=5
    )
    assert LEFT not in [policy(cell) for cell in range(4, 16)]


def test_a_table_falls_back_on_an_action_that_nothing_forbids():
    lake = sg.EnvFamily("FrozenLake-v1", desc=["SGF"])
    policy = sg.synthesize(lake, constraints=sg.Forbid(LEFT, lambda f: f["col"] == 0), tree=False)
    with pytest.warns(UserWarning):
        assert policy(2) == DOWN


def test_observations_are_named_by_themselves_or_by_features():
    policy = table(sg.SameAction({"row": 0}), sg.DifferentAction(0, {"row": 2, "col": 1}))
    assert len({policy(cell) for cell in range(4)}) == 1
    assert policy(0) != policy(9)


def test_a_budget_may_map_actions_to_costs():
    policy = table(sg.Budget(2, {"DOWN": 1, UP: 1}))
    assert sum(policy(cell) in (DOWN, UP) for cell in range(16)) <= 2


def test_a_formula_may_have_variables_of_its_own():
    shared = z3.Int("shared")
    policy = table(sg.Formula(lambda p: [p.action(0) == shared, p.action(4) == shared + 1]))
    assert policy(4) == policy(0) + 1


def test_a_formula_over_the_family_narrows_what_the_policy_answers_for():
    proved = table(sg.Formula(lambda p: p.variant("success_rate") > 0.5)).certificate
    assert (proved.value, list(proved.values)) == (1, [{"success_rate": 1.0}])
    assert table(sg.Formula(lambda p: p.variant_is("success_rate", 0.5))).certificate.value < 1


def test_a_contradiction_names_its_constraints_and_no_others():
    first = sg.Formula(lambda p: p.takes(0, "UP"), name="go up first")
    with pytest.raises(sg.Infeasible, match="contradict") as error:
        table(
            sg.Forbid(RIGHT), sg.SameAction(0, 1), first, sg.Forbid("UP", lambda f: f["col"] == 1)
        )
    assert all(name in str(error.value) for name in ("SameAction(0, 1)", "go up first", "'UP'"))
    assert "Forbid(2)" not in str(error.value)


def test_forbidding_every_action_is_a_contradiction():
    with pytest.raises(sg.Infeasible, match=r"contradict each other: Forbid\(0\)"):
        table(*map(sg.Forbid, range(4)))


def test_constraints_that_no_small_tree_meets_are_infeasible():
    with pytest.raises(sg.Infeasible, match="no tree with at most 1 node meets the constraints"):
        sg.synthesize(LAKE, constraints=[sg.DifferentAction(0, 1)], max_nodes=1)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: sg.Forbid("NORTH"), ValueError, "The actions: LEFT"),
        (lambda: sg.Forbid(0, where={"row": 0}), TypeError, "where must be a function"),
        (lambda: sg.Forbid(0, lambda f: f["x"]), ValueError, r"features are \['row', 'col'\]"),
        (lambda: sg.SameAction(0, 99), ValueError, "99, which is no observation"),
        (lambda: sg.SameAction({"x": 0}), ValueError, "the feature 'x'"),
        (lambda: sg.DifferentAction([0, 1]), ValueError, "two or more"),
        (lambda: sg.Budget("3", {}), TypeError, "limit must be a number"),
        (lambda: sg.Budget(3, lambda f, a: None), TypeError, "cost must be a number"),
        (lambda: sg.Formula(lambda p: p.action(0)), TypeError, "must return a Z3 formula"),
        (lambda: sg.Formula(lambda p: p.action({"row": 0}) == 1), ValueError, "names 4"),
        (lambda: sg.Formula(lambda p: p.action(0, 1) == 1), ValueError, "no memory state 1"),
        (lambda: sg.Formula(lambda p: p.variant("slip") > 0), ValueError, "no parameter 'slip'"),
        (lambda: sg.Formula(lambda p: p.variant("success_rate") > z3.Real("x")), ValueError, "own"),
    ],
)
def test_a_wrong_constraint_is_named(make, error, words):
    with pytest.raises(error, match=words):
        table(make())


class Strides(gym.Env):
    """Walks to 8 by twos or threes. Only a mix of the two would show 5, 7 or, at the end, 10."""

    observation_space, action_space = gym.spaces.Discrete(11), gym.spaces.Discrete(2)
    feature_names = ("x",)

    def __init__(self, stride, lazy):
        self.params = (sg.Parameters if lazy else dict)({"stride": stride})

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0
        return 0, {}

    def step(self, action):
        self.x += 2 if self.params["stride"] == 2 else 3
        return self.x, float(action), self.x >= 8, False, {}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("horizon", "occurring"), [(None, {0, 2, 3, 4, 6, 8, 9}), (2, {0, 2, 3, 4, 6})]
)
def test_constraints_range_over_the_observations_that_some_variant_shows(lazy, horizon, occurring):
    family, asked = sg.EnvFamily(Strides, vary={"stride": [2, 3]}, lazy=lazy), set()

    def is_phantom(features):
        asked.add(features["x"])
        return features["x"] not in occurring

    def solve(*rules):
        return sg.synthesize(family, sg.Return(horizon=horizon), constraints=rules, max_nodes=1)

    assert solve(sg.Budget(len(occurring), {1: 1}), sg.Forbid(1, is_phantom))(0) == 1
    assert asked == occurring
    assert solve(sg.Budget(len(occurring) - 1, {1: 1}))(0) == 0
    for rule in (sg.DifferentAction(0, 5), sg.Formula(lambda p: p.action({"x": 5}) == 0)):
        with pytest.raises(ValueError, match="no observation that can occur"):
            solve(rule)


class Tenths(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(3)
    feature_names = ("x",)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tenths = 1
        return np.array([0.1], np.float32), {}

    def step(self, action):
        self.tenths = min(self.tenths + int(action), 5)
        return np.array([self.tenths / 10], np.float32), -1.0, self.tenths == 5, False, {}


@pytest.mark.parametrize(
    "rule",
    [
        sg.Forbid(2, where=lambda features: features["x"] == 0.3),
        sg.Budget(0, lambda features, action: features["x"] == 0.3 and action == 2),
        sg.Formula(lambda p: p.action({"x": 0.3}) != 2),
    ],
)
def test_a_float_feature_is_given_as_it_prints(rule):
    assert sg.synthesize(Tenths, constraints=[rule], tree=False).certificate.value == -3
