"""Tell the user what they should know of an answer, and mend one that a hopeless variant spoils."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.check import variant_value
from smpmc_gym.errors import ExportError
from smpmc_gym.evaluation.chains import Asking
from smpmc_gym.evaluation.controller import Unverifiable
from smpmc_gym.export import FamilyModel
from smpmc_gym.export.held import goal_of
from smpmc_gym.loop import Checked
from smpmc_gym.model.admitted import Assignment
from smpmc_gym.model.mdp import END
from smpmc_gym.model.objectives import Cost, Objective
from smpmc_gym.model.problem import Condition, Start
from smpmc_gym.policy import Policy
from smpmc_gym.policy.text import number_words
from smpmc_gym.solve.anytime import Answer, answer_in_time
from smpmc_gym.solve.quick.steps import MOST_STEPS, Stopwatch
from smpmc_gym.solve.worst_case import worst_case
from smpmc_gym.sources.family import FamilyEvidence, FamilySource
from smpmc_gym.sources.problem import Posed
from smpmc_gym.synthesis.causes import Cause, Diagnosis
from smpmc_gym.synthesis.success import Prospects, among

_MOST_OTHERS = 64
_MOST_SLOWER = 5
_MENDED = (
    "Among the policies with that worst case, this one was chosen for its mean in the other "
    "variants, and not for its size."
)


@dataclass(frozen=True)
class Explained:
    """An answer, with notes on it. `warns` says that they are too important to be missed."""

    checked: Checked[Posed, FamilyEvidence]
    notes: tuple[str, ...] = ()
    warns: bool = False


def explained(source: FamilySource, best: Checked[Posed, FamilyEvidence]) -> Explained:
    """Return the answer with its cause, if it is poor and that can be found in time."""
    diagnosis, cause, mended = _diagnosis(source, best), None, None
    with suppress(OutOfTime):
        cause = _cause(diagnosis, best.evidence) or _dawdling(best, diagnosis.call)
        if cause is not None and cause.has_hopeless_variant and not diagnosis.problem.mean:
            mended = _mended(source, best, diagnosis)
    if cause is None:
        return Explained(best)
    notes = cause.notes if mended is None else (*cause.notes, _MENDED)
    return Explained(mended or best, notes, cause.is_surprise)


def _diagnosis(source: FamilySource, best: Checked[Posed, FamilyEvidence]) -> Diagnosis:
    call, posed, solution = source.call, best.searched.relaxation, best.searched.solution
    assert solution is not None
    call = replace(call, deadline=budget.NOTES.of(call.deadline))
    call, problem = call.to_explain(budget.LEAST_SECONDS_FOR_NOTES), posed.problem

    def export(objective: Objective, until: Deadline) -> FamilyModel:
        held = source.request.held
        return source.model_of(objective, until) if held is None else held._listed(objective)

    if posed.request.over == "regret":  # As with the mean, it is poor only if it is so everywhere.
        problem = replace(problem, mdp=posed.plain, mean=True)
        solution = replace(solution, value=fmean(best.evidence.measured[0].values.values()))
    return Diagnosis(posed.request, posed.models, problem, solution, export, call)


def _cause(diagnosis: Diagnosis, evidence: FamilyEvidence) -> Cause | None:
    cause = diagnosis.cause() if diagnosis.problem.threshold is None else None
    return cause if cause and cause.notes else _cheap_failure(diagnosis, evidence.policy)


def _mended(
    source: FamilySource, best: Checked[Posed, FamilyEvidence], diagnosis: Diagnosis
) -> Checked[Posed, FamilyEvidence] | None:
    """Return a policy that is as good in the worst case, and better in the variants with hope."""
    answer = _best_among_hopeful(diagnosis, diagnosis.call)
    evidence = None if answer is None else source.check(replace(best.searched, answer=answer))
    if evidence is None or not evidence.is_valid:
        return None
    return replace(best, evidence=evidence, is_as_searched=False)


def _best_among_hopeful(diagnosis: Diagnosis, call: Call) -> Answer | None:
    """Find the best mean over the variants with hope, then certify that policy in all variants."""
    problem, first = diagnosis.problem, diagnosis.solution
    if not (others := _hopeful(diagnosis.prospects)):
        return None
    as_good = Condition("as good", problem.mdp, first.value)
    conditions = tuple(replace(c, mdp=among(c.mdp, others)) for c in (*problem.conditions, as_good))
    mdp = among(problem.mdp, others)
    hopeful = replace(problem, mdp=mdp, mean=True, start=None, conditions=conditions)
    try:
        better = answer_in_time(hopeful, call, budget.FIRST_OF_TWO).outcome.solution
    except ValueError:  # This family has no mean.
        return None
    if better is None or np.array_equal(better.policy, first.policy):
        return None
    size = None if better.tree is None else better.tree.n_nodes
    same = replace(problem, threshold=first.value, max_nodes=size, prefers_quick=False)
    same = replace(same, start=Start(better.policy, better.tree))
    answer = answer_in_time(same, call, budget.ALL_THAT_IS_LEFT)
    found = answer.outcome.solution
    return None if found is None or (found.policy != better.policy).any() else answer


def _hopeful(prospects: Prospects) -> set[Assignment]:
    """Return the variants in which success can be had: all of a few, or else a sample."""
    space, rng = prospects.space, np.random.default_rng(0)
    everything = space.everything()
    if space.n_variants(everything) <= _MOST_OTHERS:
        boxes = list(map(space.variant, space.assignments(everything)))
    else:
        boxes = [space.random_variant(everything, rng) for _ in range(_MOST_OTHERS)]
    return {space.assignment(box) for box in boxes if not prospects.is_hopeless(box)}


def _dawdling(best: Checked[Posed, FamilyEvidence], call: Call) -> Cause | None:
    """Say so if a table that is as good succeeds many times sooner."""
    posed, solution = best.searched.relaxation, best.searched.solution
    if solution is None or math.isinf(solution.value):
        return None
    stopwatch = Stopwatch(posed.problem, call.seed, call.deadline)
    if not stopwatch.has_successes:
        return None
    if not stopwatch.may_be_beaten(slow := stopwatch.timed(solution.policy), _MOST_SLOWER):
        return None
    quick = stopwatch.quickest(solution.policy, solution.value)
    if not slow.steps > _MOST_SLOWER * quick.steps > 0:
        return None
    steps = f"{slow.steps:,.0f}" if slow.steps < MOST_STEPS else f"over {MOST_STEPS:,}"
    note = (
        f"This policy is slow: its episodes that succeed take {steps} steps on average, where a "
        f"policy that is as good takes {quick.steps:,.0f}. Put a price on time with a discount or "
        f"a shorter horizon, or add AtMost(Cost(lambda step: 1), {2 * quick.steps:.0f})."
    )
    return Cause((note,))


def _cheap_failure(diagnosis: Diagnosis, policy: Policy) -> Cause | None:
    """Say so if a cost is low because the policy mostly fails, where it could succeed."""
    request, mdp, deadline = diagnosis.request, diagnosis.problem.mdp, diagnosis.deadline
    cost, pays = request.objective, mdp.reward[mdp.first_step :] > 0
    if not isinstance(cost, Cost) or request.side_conditions or not pays.any():
        return None
    if END not in mdp.target or (cost.until is None and not pays.all()):
        return None
    with suppress(ExportError, Unverifiable):
        model = diagnosis.export(goal_of(cost), deadline)
        chance, variant = worst_case(Asking(policy).product(model, deadline).mdp, deadline)
        if chance < (possible := variant_value(model.mdp, variant)) / 2:
            what = "earns a reward" if cost.until is None else "gets to `until`"
            note = (
                f"This cost is low because episodes end in failure: in its worst variant the "
                f"policy {what} with probability {number_words(chance)}, where "
                f"{number_words(possible)} is possible. Add a side condition, such as "
                f"AtLeast(Reach(goal), p), or charge for failure."
            )
            return Cause((note,))
    return None
