"""After a proof that no policy exists, find the demands to blame and what can be had."""

from __future__ import annotations

import math
from contextlib import closing, suppress
from dataclasses import replace

from smpmc_gym._budget import LAST_BOUND, ONE_OF_SEVERAL
from smpmc_gym._call import Call
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.check.normal_form import sign
from smpmc_gym.model.problem import Condition, Problem, Solution, Verdict
from smpmc_gym.solve.search import Search


def narrowed(problem: Problem, call: Call) -> Problem:
    """Drop each demand without which there is still no policy, as far as the time allows.

    Before and after: it is proved that the problem has no solution.
    """
    for condition in problem.conditions:
        others = tuple(other for other in problem.conditions if other is not condition)
        if _is_infeasible(looser := replace(problem, conditions=others), call):
            problem = looser
    if problem.threshold is not None:
        looser = replace(problem, threshold=None)
        problem = looser if _is_infeasible(looser, call) else problem
    if problem.constraints:
        looser = replace(problem, constraints=())
        problem = looser if _is_infeasible(looser, call) else problem
    return problem


def nearest(problem: Problem, target: Problem | Condition, call: Call) -> Solution | None:
    """Return the best policy for one demand of a problem that meets the others, if one is found."""
    others = tuple(condition for condition in problem.conditions if condition is not target)
    best = replace(problem, mdp=target.mdp, mean=target.mean, threshold=None, conditions=others)
    with (
        suppress(OutOfTime),
        closing(Search(_loosened(best), deadline=call.deadline, effort=call.effort)) as search,
    ):
        search.run(call.workers, call.deadline, lambda: None)
        return search.outcome(LAST_BOUND.of(call.deadline)).solution
    return None


def _loosened(problem: Problem) -> Problem:
    """Return a problem that asks for no small tree, and stays sound without some conditions."""
    # Masked choices are made to look bad, which is sound only beside the condition on them.
    unmasked = tuple(replace(c, mdp=replace(c.mdp, masked=None)) for c in problem.conditions)
    mdp = replace(problem.mdp, masked=None)
    return replace(problem, mdp=mdp, conditions=unmasked, tree=problem.has_size, start=None)


def _is_infeasible(problem: Problem, call: Call) -> bool:
    """Ask for any policy that meets the demands, however poor or large it may otherwise be."""
    if not problem.conditions and not problem.constraints and problem.threshold is None:
        return False
    if problem.threshold is None:
        problem = replace(problem, threshold=-sign(problem.mdp) * math.inf, strict=False)
    problem = _loosened(problem)
    call = call.within(ONE_OF_SEVERAL)
    with (
        suppress(OutOfTime),
        closing(Search(problem, deadline=call.deadline, effort=call.effort)) as search,
    ):
        search.run(call.workers, call.deadline, lambda: None)
        return not search.has_policy and search.outcome(call.deadline).verdict is Verdict.UNSAT
    return False
