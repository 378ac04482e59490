"""How constraints are named and refused. `tests/differential` holds their values to brute force."""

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
