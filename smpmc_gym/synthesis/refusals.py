"""Say why `synthesize` has no policy to return: there is none, or time ran out."""

from __future__ import annotations

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.errors import Infeasible, Undecided
from smpmc_gym.model.problem import Outcome, Problem, Verdict
from smpmc_gym.policy.text import counted
from smpmc_gym.solve.clash import narrowed
from smpmc_gym.synthesis.models import MASKS


def refusal(
    problem: Problem, outcome: Outcome, workers: Workers, deadline: Deadline, seconds: float
) -> Infeasible | Undecided:
    """Return the error for an outcome with no solution. Finding the cause may take `seconds`."""
    if outcome.verdict is Verdict.UNKNOWN:
        return undecided(deadline, "with no certified policy, and no proof that none exists")
    if len(names := outcome.contradiction) > 1:
        return Infeasible(f"These constraints contradict each other: {'; '.join(names)}.")
    if names:
        return Infeasible(f"No policy can meet the constraint {names[0]}: it contradicts itself.")
    if problem.conditions and len(_demands(problem)) > 1:
        problem = narrowed(problem, workers, deadline.within(seconds))
    return Infeasible(f"It is proved that no {_kind(problem)} {' and '.join(_demands(problem))}.")


def undecided(deadline: Deadline, when: str) -> Undecided:
    """Return the error for a deadline that came too soon."""
    if deadline.interrupted:
        return Undecided(f"Ctrl-C came {when}.")
    return Undecided(f"Time ran out {when}. Raise time_limit, or ask for less.")


def _kind(problem: Problem) -> str:
    limits = [] if problem.max_nodes is None else [f"at most {counted(problem.max_nodes, 'node')}"]
    limits += [] if problem.max_depth is None else [f"depth at most {problem.max_depth}"]
    if problem.rows is not None and problem.rows.memory > 1:
        limits.append(f"{problem.rows.memory} memory states")
    return (
        ("tree" if problem.tree else "table") + (" with " if limits else "") + " and ".join(limits)
    )


def _demands(problem: Problem) -> list[str]:
    demands = ["meets the constraints"] if problem.constraints else []
    for name in dict.fromkeys(condition.name for condition in problem.conditions):
        demands.append(f"keeps to {name}" if name == MASKS else f"meets {name}")
    if problem.threshold is not None:
        side = "is worth at least" if problem.mdp.measure.maximize else "costs at most"
        where = "on average" if problem.mean else "in every variant"
        demands.append(f"{side} {problem.threshold:.9g} {where}")
    return demands
