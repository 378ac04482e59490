"""Break ties: among policies that are as good and as small, find one whose episodes end sooner.

That is a second problem, with the number of steps as its objective and the first objective as a
side condition. It gets a small share of the work, and proves nothing.
"""

from __future__ import annotations

import math
from contextlib import closing, suppress
from dataclasses import replace

from smpmc_gym._budget import LAST_BOUND
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.check.normal_form import sign
from smpmc_gym.model.equality import RELATIVE
from smpmc_gym.model.problem import Condition, Problem, Solution, Start
from smpmc_gym.solve.quick.steps import counting_steps
from smpmc_gym.solve.search import Search

_PASSES_TO_BEGIN = 500
"""About what it takes to verify the policy that the search starts from."""
_TIE = 1e-10
"""The share of its value that a quicker policy may lose, to rounding."""


def quicker(problem: Problem, slow: Solution, seed: int, work: int, deadline: Deadline) -> Solution:
    """Return the quickest equal of a solution that so much work finds. Its flags still hold."""
    # Where a policy gains nothing in its worst variant, to fail sooner in all of them is no gain.
    if math.isinf(slow.value) or (slow.value == 0 and problem.mdp.measure.maximize):
        return slow
    if work < _PASSES_TO_BEGIN * len(problem.mdp.target):
        return slow
    race, quick = _race(problem, slow), None
    with suppress(OutOfTime), closing(Search(race, seed, deadline=deadline)) as search:

        def stop_when_spent() -> None:
            if search.work > work:
                raise OutOfTime

        search.run(Workers(), deadline, stop_when_spent)
        if (leader := search.leading_policy) is not None and (leader != slow.policy).any():
            quick = search.outcome(LAST_BOUND.of(deadline), Deadline(0)).solution
    if quick is None or math.isinf(quick.value):
        return slow
    (value, variant), *conditions = quick.conditions
    if sign(problem.mdp) * (slow.value - value) > 2 * _TIE * abs(slow.value):
        return slow
    is_bound = slow.bound == slow.value or sign(problem.mdp) * (value - slow.bound) > 0
    return replace(
        quick,
        value=value,
        worst_variant=variant,
        bound=value if is_bound else slow.bound,
        optimal=slow.optimal,
        minimal=slow.minimal,
        conditions=tuple(conditions),
    )


def _race(problem: Problem, slow: Solution) -> Problem:
    mdp = problem.mdp
    if mdp.measure.is_probability and problem.threshold == slow.value in (0, 1):
        threshold = slow.value
    else:  # A threshold has the whole margin of equality, of which the solution may have used most.
        threshold = slow.value + sign(mdp) * (RELATIVE - _TIE) * abs(slow.value)
    return replace(
        problem,
        mdp=counting_steps(mdp),
        threshold=None,
        max_nodes=None if slow.tree is None else slow.tree.n_nodes,
        conditions=(Condition("as good", mdp, threshold, mean=problem.mean), *problem.conditions),
        start=Start(slow.policy, slow.tree),
    )
