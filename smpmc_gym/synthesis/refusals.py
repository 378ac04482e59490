"""Say why `synthesize` has no policy to return: there is none, or time ran out."""

from __future__ import annotations

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.check.normal_form import sign
from smpmc_gym.errors import Infeasible, Undecided
from smpmc_gym.model.problem import Outcome, Problem, Verdict
from smpmc_gym.policy.text import counted
from smpmc_gym.solve.clash import narrowed, nearest
from smpmc_gym.synthesis.models import MASKS


def refusal(
    problem: Problem, outcome: Outcome, workers: Workers, deadline: Deadline, seconds: float
) -> Infeasible | Undecided:
    """Return the error for an outcome with no solution. Finding the cause may take `seconds`."""
    if outcome.verdict is Verdict.UNKNOWN:
        when = (
            f"in the search, on a model of {problem.mdp.n_states - 1:,} states, with no certified "
            f"policy and no proof that none exists"
        )
        return undecided(deadline, when, "Raise time_limit, or ask for less")
    if len(names := outcome.contradiction) > 1:
        return Infeasible(f"These constraints contradict each other: {'; '.join(names)}.")
    if names:
        return Infeasible(f"No policy can meet the constraint {names[0]}: it contradicts itself.")
    deadline = deadline.within(seconds)
    if problem.conditions and len(_demands(problem)) > 1:
        problem = narrowed(problem, workers, deadline.within(0.7 * deadline.remaining))
    proof = f"It is proved that no {_kind(problem)} {' and '.join(_demands(problem))}."
    return Infeasible(proof + _attainable(problem, workers, deadline))


def undecided(deadline: Deadline, when: str, advice: str) -> Undecided:
    """Return the error for a deadline that came too soon."""
    if deadline.interrupted:
        return Undecided(f"Ctrl-C came {when}.")
    return Undecided(f"Time ran out {when}. {advice}.")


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


def _attainable(problem: Problem, workers: Workers, deadline: Deadline) -> str:
    """Say how near a policy comes to the threshold, or else to the last side condition."""
    limits = [condition for condition in problem.conditions if condition.name != MASKS]
    if problem.threshold is None and not limits:
        return ""
    target = problem if problem.threshold is not None else limits[-1]
    if (best := nearest(problem, target, workers, deadline)) is None:
        return ""
    others = " beside the other demands" * (len(_demands(problem)) > 1)
    what = others if target is problem else f" for the last{others}" * bool(others)
    if best.optimal:
        return f" The best that can be had{what} is {best.value:.6g}."
    is_news = sign(target.mdp) * (best.bound - (target.threshold or 0)) < 0
    bound = f", and none is better than {best.bound:.6g}" if is_news else ""
    return f" The best that was found{what} is {best.value:.6g}{bound}."
