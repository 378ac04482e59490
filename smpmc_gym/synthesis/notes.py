"""Tell the user what they should know of an answer, and mend one that a hopeless variant spoils."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.check import variant_value
from smpmc_gym.errors import ExportError
from smpmc_gym.evaluation.controller import AgentController, Unverifiable
from smpmc_gym.evaluation.product import product
from smpmc_gym.model.admitted import Assignment
from smpmc_gym.model.mdp import END, START, ColoredMDP
from smpmc_gym.model.objectives import Cost, Reach, Step
from smpmc_gym.model.problem import Condition, Problem, Start
from smpmc_gym.policy import Policy
from smpmc_gym.policy.text import number_words
from smpmc_gym.solve.anytime import Answer
from smpmc_gym.solve.worst_case import worst_case
from smpmc_gym.synthesis.causes import Diagnosis, TimedExport
from smpmc_gym.synthesis.request import Request
from smpmc_gym.synthesis.success import Prospects, among

Solver = Callable[[Problem, Deadline], Answer]

_MOST_OTHERS = 64
_MENDED = (
    "Among the policies with that worst case, this one was chosen for its mean in the other "
    "variants, and not for its size."
)


@dataclass(frozen=True)
class Explained:
    """An answer, with notes on it. `warns` says that they are too important to be missed."""

    answer: Answer
    notes: tuple[str, ...] = ()
    warns: bool = False


def explained(diagnosis: Diagnosis, answer: Answer, solve: Solver) -> Explained:
    """Return the answer with its cause, if it is poor and that can be found in time."""
    cause, mended = None, None
    with suppress(OutOfTime):
        cause = diagnosis.cause() if diagnosis.problem.threshold is None else None
        if cause is not None and cause.has_hopeless_variant and not diagnosis.problem.mean:
            mended = _mended(diagnosis, solve)
    if cause is None:
        return Explained(answer)
    notes = cause.notes if mended is None else (*cause.notes, _MENDED)
    return Explained(mended or answer, notes, cause.is_surprise)


def _mended(diagnosis: Diagnosis, solve: Solver) -> Answer | None:
    """Find the best mean over the variants with hope, then certify that policy in all variants."""
    problem, first, deadline = diagnosis.problem, diagnosis.solution, diagnosis.deadline
    if not (others := _hopeful(diagnosis.prospects)):
        return None
    as_good = Condition("as good", problem.mdp, first.value)
    hopeful = replace(problem, mdp=among(problem.mdp, others), mean=True, start=None)
    conditions = (replace(c, mdp=among(c.mdp, others)) for c in (*problem.conditions, as_good))
    try:
        time = deadline.within(0.7 * deadline.remaining)
        better = solve(replace(hopeful, conditions=tuple(conditions)), time).outcome.solution
    except ValueError:  # This family has no mean.
        return None
    if better is None or np.array_equal(better.policy, first.policy):
        return None
    size = None if better.tree is None else better.tree.n_nodes
    same = replace(problem, threshold=first.value, max_nodes=size, prefers_quick=False)
    answer = solve(replace(same, start=Start(better.policy, better.tree)), deadline)
    if (found := answer.outcome.solution) is None or (found.policy != better.policy).any():
        return None
    if found.value == first.value:
        found = replace(found, bound=first.bound, optimal=first.optimal)
    return replace(answer, outcome=replace(answer.outcome, solution=replace(found, minimal=False)))


def _hopeful(prospects: Prospects) -> set[Assignment]:
    """Return the variants in which success can be had: all of a few, or else a sample."""
    space, rng = prospects.space, np.random.default_rng(0)
    everything = space.everything()
    if space.n_variants(everything) <= _MOST_OTHERS:
        boxes = list(map(space.variant, space.assignments(everything)))
    else:
        boxes = [space.random_variant(everything, rng) for _ in range(_MOST_OTHERS)]
    return {space.assignment(box) for box in boxes if not prospects.is_hopeless(box)}


def failure_notes(
    request: Request, policy: Policy, mdp: ColoredMDP, export: TimedExport, deadline: Deadline
) -> tuple[str, ...]:
    """Say so if a cost is low because the policy mostly fails, where it could succeed."""
    cost, pays = request.objective, mdp.reward[mdp.branch_start[mdp.choice_start[START + 1]] :] > 0
    if not isinstance(cost, Cost) or request.side_conditions or not pays.any():
        return ()
    if END not in mdp.target or (cost.until is None and not pays.all()):
        return ()
    goal = Reach(cost.until or _is_rewarded, horizon=cost.horizon)
    with suppress(OutOfTime, ExportError, Unverifiable):
        model = export(goal, deadline)
        chain = product(model.mdp, AgentController(policy, model, policy.memory + 1))
        chance, variant = worst_case(chain, deadline)
        if chance < (possible := variant_value(model.mdp, variant)) / 2:
            what = "earns a reward" if cost.until is None else "gets to `until`"
            return (
                f"This cost is low because episodes end in failure: in its worst variant the "
                f"policy {what} with probability {number_words(chance)}, where "
                f"{number_words(possible)} is possible. Add a side condition, such as "
                f"AtLeast(Reach(goal), p), or charge for failure.",
            )
    return ()


def _is_rewarded(step: Step) -> bool:
    return step.reward > 0
