"""SMT(LRA) against closed forms. `tests/differential` holds it against brute force."""

from dataclasses import replace

import numpy as np
import pytest

from smpmc_gym._deadline import Deadline
from smpmc_gym.model.mdp import END, Measure, Parameter
from smpmc_gym.model.problem import Problem
from smpmc_gym.solve.exact.lra import solve_lra
from tests.builder import Builder
from tests.models import with_policy


def one_state(*actions, measure=None, horizon=None):
    """Return the problem of one state, numbered 1, given the branches of each action."""
    builder = Builder([])
    builder.add_state()
    builder.add_choice([(1, 1.0, 0.0)], horizon=horizon)
    builder.add_state(observation=0)
    for action, branches in enumerate(actions):
        builder.add_choice(branches, action=action)
    features = np.zeros((1, 1), np.int64)
    return Problem(*with_policy(builder.build(measure), features, "ab"[: len(actions)]))


def verdict(problem, threshold, **changes):
    return solve_lra(replace(problem, threshold=threshold, **changes), Deadline(20))[0]


IDLE, PAY, GAIN = [(1, 1.0, 0.0)], [(1, 1.0, -1.0)], [(1, 1.0, 1.0)]
RETRY = [(1, 0.75, 2.0), (END, 0.25, 2.0)]


@pytest.mark.parametrize(
    ("problem", "best"),
    [
        (one_state(IDLE, RETRY), 8),
        (one_state(PAY, [(END, 1.0, -5.0)]), -5),
        (one_state(IDLE, [(END, 1.0, -5.0)]), 0),
        (one_state(GAIN, IDLE, measure=Measure(discount=0.9)), 10),
        (one_state(GAIN, IDLE, horizon=7), 7),
        (one_state(IDLE, [(1, 1 - 1e-6, 1.0), (END, 1e-6, 1.0)]), 1e6),
    ],
)
def test_the_best_value_is_met_and_no_more(problem, best):
    assert verdict(problem, best) == "sat"
    assert verdict(problem, best, strict=True) == "unsat"
    assert verdict(problem, best + 1e-5 * max(abs(best), 1)) == "unsat"


def test_a_run_that_must_end_is_worth_infinity_if_it_does_not():
    least = one_state(IDLE, RETRY, measure=Measure(maximize=False, must_end=True))
    assert (verdict(least, 8), verdict(least, 7.9)) == ("sat", "unsat")
    assert verdict(one_state(PAY, RETRY, measure=Measure(must_end=True)), 1e9) == "sat"
    assert verdict(one_state(RETRY, measure=Measure(must_end=True)), 9) == "unsat"


def test_probability_one_allows_no_margin():
    nearly = [(END, 1 - 1e-9, 1.0), (END, 1e-9, 0.0)]
    problem = one_state(IDLE, nearly, measure=Measure(is_probability=True))
    assert (verdict(problem, 1), verdict(problem, 1 - 1e-12)) == ("unsat", "sat")


def test_a_reward_can_depend_on_the_clock():
    problem = one_state(IDLE, horizon=3)
    by_clock = {"clock_row": np.array([-1, 0]), "clock_reward": np.array([[1.0, 10.0, 100.0]])}
    problem = replace(problem, mdp=replace(problem.mdp, **by_clock))
    assert (verdict(problem, 111), verdict(problem, 111.1)) == ("sat", "unsat")


def test_the_policy_of_a_family_of_chains_holds_in_the_worst_variant():
    builder = Builder([Parameter("x", ("0", "1"), controllable=True), Parameter("y", ("0", "1"))])
    builder.add_state()
    builder.add_choice([(1, 1.0, 0.0)])
    builder.add_state()
    for (x, y), reward in np.ndenumerate([[9, 1], [3, 2]]):
        builder.add_choice([(END, 1.0, reward)], {0: [x], 1: [y]})
    problem = Problem(builder.build(), threshold=2)
    assert solve_lra(problem, Deadline())[1].tolist() == [False, True, True, True]
    assert verdict(problem, 2.1) == "unsat"


def test_running_out_of_time_is_not_unsat():
    problem = replace(one_state(GAIN, IDLE, horizon=10**6), threshold=1e9)
    assert solve_lra(problem, Deadline(0.05)) == ("unknown", None)
