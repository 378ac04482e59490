"""`verify` on side conditions and risks, against closed forms."""

import math

import gymnasium as gym
import pytest

import smpmc_gym as sg
from tests.sources.test_pairs import FALL, Ledge

STEPS = sg.Cost(lambda step: 1)


def runs(_):
    return 1


def ledges(slip):
    return sg.EnvFamily(Ledge, vary={"slip": slip})


@pytest.mark.parametrize("slip", [[0.1, 0.2, 0.6], sg.Range(0.1, 0.6)], ids=str)
def test_a_risk_is_reported_with_both_its_ends(slip):
    result = sg.verify(runs, ledges(slip), FALL)
    assert (result.value, result.lowest, result.highest) == pytest.approx((0.1, 0.1, 0.6), abs=1e-3)
    assert "between 0.1 " in str(result) and "and 0.6 " in str(result)
    assert "Worst value" not in str(result)


def test_each_condition_is_measured_in_its_own_worst_variant():
    limits = [sg.AtMost(FALL, 0.6), sg.AtMost(STEPS, 1.9), sg.AtLeast(FALL, 0.3, over="mean")]
    result = sg.verify(runs, ledges([0.1, 0.2, 0.6]), constraints=limits)
    assert result.constraints == pytest.approx((0.6, 1.9, 0.3)) and result.holds is True
    assert (result.value, result.highest) == pytest.approx((-1.9, -1.4))
    failed = sg.verify(runs, ledges([0.1, 0.2, 0.61]), constraints=limits)
    assert failed.holds is False and "0.6) FAILS, with 0.61" in str(failed)


def test_a_certainty_is_not_met_by_rounding():
    family, arrives = ledges([1e-9]), sg.Reach(lambda step: step.observation == 4)
    assert not sg.verify(runs, family, constraints=[sg.AtLeast(arrives, 1)]).holds
    assert not sg.verify(runs, family, constraints=[sg.AtMost(FALL, 0)]).holds
    assert sg.verify(lambda _: 0, family, constraints=[sg.AtLeast(arrives, 1)]).holds


def test_a_policys_own_conditions_are_checked_again(tmp_path):
    policy = sg.synthesize(ledges(sg.Range(0.01, 0.1)), constraints=[sg.AtMost(FALL, 0.1)])
    worse = ledges(sg.Range(0.01, 0.9))
    result = sg.verify(policy, worse)
    assert result.holds is False and result.constraints == pytest.approx((0.9,), abs=1e-3)
    assert sg.verify(policy, worse, constraints=[]).holds is True
    policy.save(tmp_path / "policy.json")
    unchecked = sg.verify(sg.load(tmp_path / "policy.json"), worse)
    assert unchecked.holds is None and math.isnan(unchecked.constraints[0])
    assert "constraints=" in str(unchecked) and unchecked.to_data()["constraints"] == [None]


def test_a_file_keeps_the_conditions_that_need_no_function(tmp_path):
    plain = sg.AtLeast(sg.Return(), -100)
    sg.synthesize(ledges([0.1]), constraints=[sg.AtMost(FALL, 0.1), plain]).save(tmp_path / "p")
    result = sg.verify(sg.load(tmp_path / "p"), ledges([0.1]))
    assert (result.met, result.holds) == ((None, True), None)
    assert result.constraints[1] == pytest.approx(result.value)


def test_own_conditions_that_do_not_fit_another_family_leave_a_note():
    class Silent(Ledge):
        def step(self, action):
            return *super().step(action)[:4], {}

    policy = sg.synthesize(ledges([0.1]), constraints=[sg.AtMost(FALL, 0.1)])
    result = sg.verify(policy, sg.EnvFamily(Silent, slip=0.1))
    assert (result.value, result.holds) == (pytest.approx(policy.certificate.value), None)


def test_the_other_end_of_an_endless_cost_is_found():
    family = sg.EnvFamily(
        lambda desc: gym.make("FrozenLake-v1", desc=desc, is_slippery=False),
        vary={"desc": [["SG"], ["SFG"], ["GS"]]},
    )
    result = sg.verify(lambda _: 2, family, sg.Cost(lambda step: 1, horizon=None), max_variants=1)
    assert (result.value, result.highest, result.lowest) == (math.inf, math.inf, 1)


def test_a_constraint_on_decisions_is_refused_by_name():
    with pytest.raises(ValueError, match=r"verify .* Forbid\(1\)"):
        sg.verify(runs, ledges([0.1]), constraints=[sg.Forbid(1)])


def test_time_that_runs_out_is_undecided():
    with pytest.raises(sg.Undecided, match="before the agent was verified"):
        sg.verify(runs, ledges([0.1]), time_limit=1e-6)
