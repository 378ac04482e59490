"""Search until the deadline, and have a certified answer ready when it comes."""

from __future__ import annotations

import math
import sys
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from smpmc_gym import _budget as budget
from smpmc_gym._budget import Allowance
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.model.admitted import Assignment
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.problem import Outcome, Problem, Solution, Verdict
from smpmc_gym.model.unfolding import MANY_BRANCHES
from smpmc_gym.solve.certify import certify
from smpmc_gym.solve.quick.search import search_for
from smpmc_gym.solve.quick.ties import quicker

_LEAST_WORK_FOR_TIES = 150_000_000


@dataclass(frozen=True)
class Answer:
    """An outcome, with Storm's value in each variant that it checked."""

    outcome: Outcome
    values: dict[Assignment, float] = field(default_factory=dict)
    certify_seconds: float = 0.0
    is_outdated: bool = False
    """Whether the search went on to another policy, which could not be certified in time."""


def answer_in_time(problem: Problem, call: Call, allowance: Allowance | None = None) -> Answer:
    """Return a certified policy, a proof that there is none, or `Verdict.UNKNOWN`.

    With no allowance it takes the rest of the call, but for the time of real play.
    """
    load_kernels(call.deadline, with_horizon=problem.has_horizon)
    call.progress.next_stage()
    stage = call if allowance is None else call.within(allowance)
    limit = call.elapsed + stage.deadline.remaining
    reserve = budget.SHARE_FOR_PLAY * limit if allowance is None and limit < math.inf else 0.0
    with call.deadline.ended_by_ctrl_c(), suppress(OutOfTime):
        anytime = _Anytime(problem, stage, reserve)
        with closing(anytime.search):
            return anytime.run(call.workers)
    return Answer(Outcome(Verdict.UNKNOWN))


class _Anytime:
    """Certifies now and then, to learn how long that takes and to have a policy to fall back on.

    Once there is a policy, `reserve` seconds before the deadline are left to the caller. A check of
    every variant comes last, so that the policy is not lost if the time is too short for it.
    """

    def __init__(self, problem: Problem, call: Call, reserve: float) -> None:
        deadline, seed = call.deadline, call.seed
        self._problem, self._seed, self._full = problem, seed, call.certifies_all
        self._deadline, self._progress, self._reserve = deadline, call.progress, reserve
        started = time.monotonic()
        set_up = partial(search_for, problem, seed, deadline, call.effort)
        self.search = (
            deadline.watch(set_up) if len(problem.mdp.target) > MANY_BRANCHES else set_up()
        )
        self._setup_seconds = time.monotonic() - started
        self._breaks_ties = problem.prefers_quick and problem.mdp.has_free_steps
        self._certified = Answer(Outcome(Verdict.UNKNOWN))
        self._cost = self._certify_seconds = 0.0
        """The seconds of the slowest checkpoint, and those of Storm in all."""
        self._due = math.inf if call.repeats else time.monotonic() + budget.FIRST_CHECKPOINT
        """Of the next checkpoint. One leaves its traces in the caches, and so in counted work."""
        self._before_certifying = deadline.overtime(0.0)
        self._before_ties = self._before_certifying.overtime(0.0)

    def run(self, workers: Workers) -> Answer:
        self.search.run(workers, self._before_ties, self._between_turns)
        self._progress.next_stage()
        self._progress.show(self.search.status)
        try:
            outcome = self.search.outcome(self._overtime(), budget.LAST_BOUND.of(self._before_ties))
            self._certify(self._with_ties_broken(outcome), workers)
        except OutOfTime:
            self._certified = replace(self._certified, is_outdated=True)
        if self._full:
            self._certify_in_full(workers)
        return replace(self._certified, certify_seconds=self._certify_seconds)

    def _between_turns(self) -> None:
        self._progress.show(self.search.status)
        if time.monotonic() >= self._due and self.search.has_policy:
            if self._before_ties.remaining > 2 * self._cost:
                self._checkpoint()
            self._due = time.monotonic() + max(0.5, budget.SEARCH_PER_CHECKPOINT * self._cost)
        self._before_ties.check()

    def _checkpoint(self) -> None:
        """Certify the best so far, and end the search early enough to do that again."""
        started, is_first = time.monotonic(), not self._cost
        outcome = self.search.outcome(self._overtime(), budget.LAST_BOUND.of(Deadline(0)))
        self._certify(outcome, Workers())
        self._cost = max(self._cost, time.monotonic() - started)
        if is_first and self._full:
            self._reserve += self._seconds_for_all()
        self._before_certifying.keep_ahead(
            1.5 * self._cost + self._reserve - budget.PLANNED_OVERTIME
        )
        spare = budget.SHARE_FOR_TIES * self._deadline.remaining
        if is_first and self._breaks_ties and self._affords_ties(spare) and spare < math.inf:
            self._before_ties.keep_ahead(spare)

    def _seconds_for_all(self) -> float:
        """Return the time to keep for a check of every variant, going by that of the first few."""
        space = Space(self._problem.mdp)
        count = min(space.n_variants(space.everything()), sys.maxsize)
        needed = 1.5 * count * self._certify_seconds / max(1, len(self._certified.values))
        return min(needed, budget.SHARE_FOR_FULL_CHECK * self._deadline.remaining)

    def _with_ties_broken(self, outcome: Outcome) -> Outcome:
        deadline, slow = self._before_certifying, outcome.solution
        if slow is None or not (self._breaks_ties and self._affords_ties(deadline.remaining)):
            return outcome
        work = max(_LEAST_WORK_FOR_TIES, self.search.work // 10)
        return replace(outcome, solution=quicker(self._problem, slow, self._seed, work, deadline))

    def _affords_ties(self, seconds: float) -> bool:
        return seconds > 4 * self._setup_seconds

    def _overtime(self) -> Deadline:
        return budget.LAST_CHECK.of(self._deadline)

    def _certify(self, outcome: Outcome, workers: Workers) -> None:
        new, old = outcome.solution, self._certified.outcome.solution
        if new is None or (old is not None and _is_same(new, old)):
            self._certified = Answer(outcome, self._certified.values)
        else:
            self._certified = Answer(outcome, self._by_storm(new, workers, self._overtime()))

    def _certify_in_full(self, workers: Workers) -> None:
        answer, deadline = self._certified, self._deadline.overtime(budget.PLANNED_OVERTIME)
        if (solution := answer.outcome.solution) is not None:
            with suppress(OutOfTime):
                values = answer.values | self._by_storm(solution, workers, deadline, full=True)
                self._certified = replace(answer, values=dict(sorted(values.items())))

    def _by_storm(
        self, solution: Solution, workers: Workers, deadline: Deadline, full: bool = False
    ) -> dict[Assignment, float]:
        started = time.monotonic()
        try:
            return certify(self._problem, solution, full=full, workers=workers, deadline=deadline)
        finally:
            self._certify_seconds += time.monotonic() - started


def _is_same(new: Solution, old: Solution) -> bool:
    """Return whether the old one's certification covers the new one, whose flags may differ."""
    if (new.tree is None) != (old.tree is None) or len(new.witnesses) != len(old.witnesses):
        return False
    same_tree = new.tree is None or old.tree is None or new.tree.nested() == old.tree.nested()
    return same_tree and np.array_equal(new.policy, old.policy)
