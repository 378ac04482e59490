"""Put a proof that there is no policy into words, with its cause and what can be had instead."""

from __future__ import annotations

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym.check.normal_form import sign
from smpmc_gym.errors import Infeasible
from smpmc_gym.loop import Fit, Searched
from smpmc_gym.model.problem import Problem
from smpmc_gym.model.tree import HOLE, count_tests, depth_of
from smpmc_gym.policy.text import counted
from smpmc_gym.sources.family import FamilySource
from smpmc_gym.sources.models import MASKS
from smpmc_gym.sources.problem import Posed
from smpmc_gym.synthesis.clash import narrowed, nearest


def refusal(source: FamilySource, searched: Searched[Posed]) -> Infeasible:
    """Return the error for a search that has refuted the request."""
    posed = searched.relaxation
    words = _proof(posed, searched.answer.outcome.contradiction, source.call)
    if posed.fit is Fit.BOUND:
        words += f" This is shown on {source.PROVED_ON}, no policy does better."
    return Infeasible(words)


def _proof(posed: Posed, contradiction: tuple[str, ...], call: Call) -> str:
    problem = posed.problem
    nodes, depth = 2 * count_tests(problem.template) + 1, depth_of(problem.template)
    if nodes > (problem.max_nodes or nodes) or (
        problem.max_depth is not None and depth > problem.max_depth
    ):
        return (
            f"There is no {_kind(problem)}: it has {counted(nodes, 'node')} and depth {depth} "
            f"with a leaf for each ?, and sizes count the whole tree."
        )
    if len(contradiction) > 1:
        return f"These constraints contradict each other: {'; '.join(contradiction)}."
    if contradiction:
        return f"No policy can meet the constraint {contradiction[0]}: it contradicts itself."
    call = call.to_explain(budget.LEAST_SECONDS_FOR_CAUSE)
    if problem.conditions and len(_demands(problem)) > 1:
        problem = narrowed(problem, call.within(budget.FIRST_OF_TWO))
    demands = " and ".join(_demands(problem, posed.request.over))
    return f"It is proved that no {_kind(problem)} {demands}.{_attainable(problem, call)}"


def _kind(problem: Problem) -> str:
    limits = [] if problem.max_nodes is None else [f"at most {counted(problem.max_nodes, 'node')}"]
    limits += [] if problem.max_depth is None else [f"depth at most {problem.max_depth}"]
    if problem.rows is not None and problem.rows.memory > 1:
        limits.append(f"{problem.rows.memory} memory states")
    kind = ("tree" if problem.tree else "table") + " with " * bool(limits) + " and ".join(limits)
    return kind if problem.template == HOLE else f"{kind} that fits the template"


def _demands(problem: Problem, over: str = "worst") -> list[str]:
    demands = ["meets the constraints"] if problem.constraints else []
    for name in dict.fromkeys(condition.name for condition in problem.conditions):
        demands.append(f"keeps to {name}" if name == MASKS else f"meets {name}")
    if problem.threshold is not None:
        side = "is worth at least" if problem.mdp.measure.maximize else "costs at most"
        side = "has a regret of at most" if over == "regret" else side
        where = "on average" if problem.mean else "in every variant"
        demands.append(f"{side} {problem.threshold:.9g} {where}")
    return demands


def _attainable(problem: Problem, call: Call) -> str:
    """Say how near a policy comes to the threshold, or else to the last side condition."""
    limits = [condition for condition in problem.conditions if condition.name != MASKS]
    if problem.threshold is None and not limits:
        return ""
    target = problem if problem.threshold is not None else limits[-1]
    if (best := nearest(problem, target, call)) is None:
        return ""
    others = " beside the other demands" * (len(_demands(problem)) > 1)
    what = others if target is problem else f" for the last{others}" * bool(others)
    if best.optimal:
        return f" The best that can be had{what} is {best.value:.6g}."
    is_news = sign(target.mdp) * (best.bound - (target.threshold or 0)) < 0
    bound = f", and none is better than {best.bound:.6g}" if is_news else ""
    return f" The best that was found{what} is {best.value:.6g}{bound}."
