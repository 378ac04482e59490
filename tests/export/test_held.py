"""A `Model` that the user holds: its arrays, its Storm model, and its use in place of a family."""

from unittest import mock

import numpy as np
import pytest
import stormpy

import smpmc_gym as sg
from smpmc_gym.export.variant import GroupExport
from tests.lakes import three_rates

HOLE = sg.Reach(lambda step: step.terminated and step.reward == 0)
NO_LIMIT = 4000


def best_by_iteration(arrays):
    n_states, n_actions = len(arrays.start), arrays.action.max() + 1
    choice, values = arrays.state * n_actions + arrays.action, np.zeros(n_states)
    is_offered = np.bincount(choice, minlength=n_states * n_actions) > 0
    for _ in range(arrays.horizon or NO_LIMIT):
        later = arrays.discount * np.append(values, 0)[arrays.target]
        sums = np.bincount(choice, arrays.probability * (arrays.reward + later), len(is_offered))
        values = np.where(is_offered, sums, -np.inf).reshape(n_states, n_actions).max(axis=1)
    return arrays.start @ values


def best_by_storm(mdp, horizon):
    formula = stormpy.parse_properties(f"Rmax=? [C<={(horizon or NO_LIMIT) + 1}]")[0]
    return stormpy.model_checking(mdp, formula).get_value(mdp.initial_states[0])


@pytest.mark.parametrize(
    ("name", "arguments", "objective", "value"),
    [
        ("FrozenLake-v1", {}, sg.Return(horizon=None), 0.823529),
        ("FrozenLake-v1", {}, sg.Return(), 0.744190),
        ("FrozenLake-v1", {}, sg.Return(0.99, horizon=None), 0.542026),
        ("FrozenLake8x8-v1", {}, sg.Return(horizon=None), 1.0),
        ("FrozenLake8x8-v1", {}, sg.Return(), 0.913220),
        ("CliffWalking-v1", {"is_slippery": True}, sg.Return(), -64.709176),
        ("Taxi-v4", {}, sg.Return(), 7.93),
        ("Taxi-v4", {"mask_actions": True}, sg.Return(), 7.93),
        ("Taxi-v4", {"is_rainy": True}, sg.Return(), 3.954575),
        ("Taxi-v4", {"fickle_passenger": True}, sg.Return(), 8.38),
        ("Blackjack-v1", {}, sg.Return(horizon=30), -0.043113),
        ("minigrid:MiniGrid-Empty-5x5-v0", {}, sg.Return(), 0.955),
    ],
)
def test_numpy_and_storm_find_the_known_best_values(name, arguments, objective, value):
    model = sg.build_model(sg.EnvFamily(name, **arguments), objective, time_limit=None)
    arrays = model.arrays(0)
    assert len(arrays.observations) == len(arrays.start) and arrays.start.sum() == pytest.approx(1)
    assert best_by_iteration(arrays) == pytest.approx(value, abs=1e-6)
    assert best_by_storm(model.to_storm(0), arrays.horizon) == pytest.approx(value, abs=1e-6)


@pytest.fixture(scope="module")
def model():
    return sg.build_model(three_rates(), sg.Return(), HOLE)


@pytest.fixture
def no_export():
    with mock.patch.object(GroupExport, "__init__", side_effect=AssertionError("It exports.")):
        yield


def test_the_arrays_are_the_lakes_own_table(model):
    variant = model.family[1]
    arrays, table = model.arrays(variant), variant.make().unwrapped.P
    cells, ours, theirs = np.append(arrays.observations, -1), {}, {}
    for state, action, target, chance, paid in zip(
        arrays.state, arrays.action, arrays.target, arrays.probability, arrays.reward, strict=True
    ):
        key = cells[state], action, cells[target], paid
        ours[key] = ours.get(key, 0) + chance
    for cell in arrays.observations:
        for action, outcomes in table[cell].items():
            for chance, target, paid, ends in outcomes:
                key = cell, action, -1 if ends else target, paid
                theirs[key] = theirs.get(key, 0) + chance
    assert ours == pytest.approx(theirs) and arrays.horizon == 100
    assert model.arrays(1, HOLE).reward.sum() > arrays.reward.sum()


def test_a_range_has_the_arrays_of_each_point():
    ranged = sg.build_model(sg.EnvFamily("FrozenLake-v1", vary={"success_rate": sg.Range(0.5, 1)}))
    listed = sg.build_model(sg.EnvFamily("FrozenLake-v1", success_rate=0.625))
    assert best_by_iteration(ranged.arrays(1)) == pytest.approx(best_by_iteration(listed.arrays(0)))


def test_three_sizes_of_one_model_export_nothing(model, no_export):
    values = [sg.synthesize(model, max_nodes=size).certificate.value for size in (1, 3, 5)]
    assert values == pytest.approx([0.040282184, 0.110816846, 0.165321202])


def test_all_other_calls_take_a_model_too(model, no_export, tmp_path):
    policy = sg.synthesize(model, max_nodes=3, constraints=[sg.AtMost(HOLE, 0.95)])
    checked = sg.verify(policy, model)
    assert (checked.value, checked.holds) == (pytest.approx(policy.certificate.value), True)
    report = sg.compare(model, max_nodes=3, steps=200, runs=1, held_out=0.34)
    assert len(report["tree"].score.values) == 2 and len(report["oracle"].held_out.values) == 1
    assert sg.evaluate(policy, model, episodes=2).n_variants == 3
    assert (sg.export_sketch(model, tmp_path) / "sketch.templ").exists()


def test_a_comparison_exports_each_variant_once():
    options = {"methods": ["tree", "table", "mean-tree", "nominal", "oracle"], "sizes": [1]}
    with mock.patch.object(
        GroupExport, "__init__", autospec=True, side_effect=GroupExport.__init__
    ) as export:
        sg.compare(three_rates(), max_nodes=1, constraints=[sg.AtMost(HOLE, 1)], **options)
    assert export.call_count == 3


def test_what_the_model_was_not_built_for_is_named(model):
    with pytest.raises(ValueError, match=r"not for Return\(discount=0.9\)"):
        sg.synthesize(model, sg.Return(discount=0.9))
    with pytest.raises(ValueError, match=r"not for Cost\(len\)"):
        sg.verify(lambda _: 0, model, constraints=[sg.AtMost(sg.Cost(len), 1)])
    with pytest.raises(ValueError, match=r"not for Return\(horizon=3\)"):
        model.arrays(0, sg.Return(horizon=3))
    with pytest.raises(ValueError, match="features"):
        sg.synthesize(model, features="relative")
    with pytest.raises(ValueError, match="another family"):
        model.arrays(three_rates()[0])
    with pytest.raises(IndexError, match="no variant 3"):
        model.arrays(3)


def test_a_model_that_does_not_fit_the_time_is_undecided():
    with pytest.raises(sg.Undecided, match="Raise time_limit"):
        sg.build_model("Taxi-v4", time_limit=1e-4)
