"""Search until the deadline, and have a certified answer ready when it comes."""

from __future__ import annotations

import time
from contextlib import closing, suppress
from dataclasses import dataclass, field

import numpy as np

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._progress import Progress
from smpmc_gym._workers import Workers
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.model.problem import Outcome, Problem, Solution, Verdict
from smpmc_gym.solve.certify import Assignment, certify
from smpmc_gym.solve.search import Search

_OVERTIME = 1.2
"""Seconds past the deadline, or Ctrl-C, in which the last policy may still be certified."""
_FIRST_CHECKPOINT = 1.0
_SEARCH_PER_CHECKPOINT = 12


@dataclass(frozen=True)
class Answer:
    """An outcome, with Storm's value in each variant that it checked."""

    outcome: Outcome
    values: dict[Assignment, float] = field(default_factory=dict)
    certify_seconds: float = 0.0


def answer_in_time(
    problem: Problem,
    deadline: Deadline,
    *,
    seed: int,
    full: bool,
    workers: Workers,
    progress: Progress,
) -> Answer:
    """Return a certified policy, a proof that there is none, or `Verdict.UNKNOWN`."""
    load_kernels(deadline)
    progress.next_stage()
    with deadline.ended_by_ctrl_c(), closing(Search(problem, seed)) as search:
        return _Anytime(problem, search, full, workers, progress).run(deadline)


class _Anytime:
    """Certifies now and then, to learn how long that takes and to have a policy to fall back on."""

    def __init__(
        self, problem: Problem, search: Search, full: bool, workers: Workers, progress: Progress
    ) -> None:
        self._problem, self._search, self._full = problem, search, full
        self._workers, self._progress = workers, progress
        self._certified = Answer(Outcome(Verdict.UNKNOWN))
        self._cost = self._certify_seconds = 0.0
        self._due = time.monotonic() + _FIRST_CHECKPOINT

    def run(self, deadline: Deadline) -> Answer:
        self._search.run(self._workers, deadline, lambda: self._between_turns(deadline))
        with suppress(OutOfTime):
            self._checkpoint(self._workers, deadline.overtime(_OVERTIME))
        return Answer(self._certified.outcome, self._certified.values, self._certify_seconds)

    def _between_turns(self, deadline: Deadline) -> None:
        self._progress.show(self._search.status)
        if deadline.remaining < 1.5 * self._cost - _OVERTIME / 2:
            raise OutOfTime
        if time.monotonic() >= self._due and self._search.has_policy:
            self._checkpoint(Workers(), deadline.overtime(_OVERTIME))
            self._due = time.monotonic() + max(0.5, _SEARCH_PER_CHECKPOINT * self._cost)

    def _checkpoint(self, workers: Workers, deadline: Deadline) -> None:
        started = time.monotonic()
        outcome = self._search.outcome(deadline)
        new, old = outcome.solution, self._certified.outcome.solution
        if new is None or (old is not None and _is_same(new, old)):
            self._certified = Answer(outcome, self._certified.values)
            return
        storm_started = time.monotonic()
        try:
            values = certify(
                self._problem, new, full=self._full, workers=workers, deadline=deadline
            )
        finally:
            self._certify_seconds += time.monotonic() - storm_started
        self._certified, self._cost = Answer(outcome, values), time.monotonic() - started


def _is_same(new: Solution, old: Solution) -> bool:
    """Return whether the old one's certification covers the new one, whose flags may differ."""
    if (new.tree is None) != (old.tree is None) or len(new.witnesses) != len(old.witnesses):
        return False
    same_tree = new.tree is None or old.tree is None or new.tree.nested() == old.tree.nested()
    return same_tree and np.array_equal(new.policy, old.policy)
