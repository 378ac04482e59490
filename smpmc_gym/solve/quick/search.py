"""A search that does not buy a smaller tree with many more steps.

Where nothing puts a price on time, the smallest tree may get to its goal only by accident. So the
search for it is watched. If its tree *dawdles*, by taking about twice the steps of the quickest
table that is as good, a second search takes over. That one has the value to reach as a threshold,
and a limit on the steps as one more side condition.

The limit only steers the second search: each of its trees is timed like those of the first. It also
proves nothing, since the user never asked for it. All claims rest on the first search.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from smpmc_gym._call import Effort
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.check.meter import SECOND
from smpmc_gym.check.normal_form import sign
from smpmc_gym.model.equality import margin
from smpmc_gym.model.problem import Outcome, Problem, Solution, Start, Verdict
from smpmc_gym.solve.quick.steps import Stopwatch, Timed
from smpmc_gym.solve.search import Search, Status

_MOST_SLOWER = 1.9
"""Under 2, since the quickest table that is found may not be the quickest that there is."""
_STEERED_SLOWER = 1.85
_ROUNDING = 0.05
"""The share of the margin of equality by which a value may miss the cutoff."""
_WORK_FOR_PROOFS = 500_000_000
"""The first search always gets so much, in which it settles a small problem."""
_WORK_PER_TIMING = 8
"""How many times the work of timing a tree the search does before the next is timed."""
_SHARE_FOR_VALUE = 0.5
"""Of the time and the effort: how long the first search may go on for a better table."""


def search_for(
    problem: Problem, seed: int, deadline: Deadline, effort: Effort
) -> Search | PacedSearch:
    """Return the search that a problem calls for."""
    search = Search(problem, seed, deadline=deadline, effort=effort)
    is_open = problem.tree and not problem.has_size and problem.threshold is None
    is_timeless = problem.mdp.has_free_steps and not problem.mdp.has_horizon
    if problem.prefers_quick and is_open and is_timeless and not problem.has_one_tree:
        stopwatch = Stopwatch(problem, seed, deadline)
        if stopwatch.has_successes:
            return PacedSearch(problem, search, stopwatch, seed, effort)
    return search


class PacedSearch:
    """Acts as a `Search`, whose answer is the smallest tree that does not dawdle."""

    def __init__(
        self, problem: Problem, first: Search, stopwatch: Stopwatch, seed: int, effort: Effort
    ) -> None:
        self._problem, self._stopwatch, self._seed, self._effort = problem, stopwatch, seed, effort
        self._first = self._current = first
        self._claimed: Solution | None = None
        """The latest answer of the first search."""
        self._brisk: Solution | None = None
        """The smallest answer that was seen not to dawdle."""
        self._quickest: tuple[float, Timed] | None = None
        """With the threshold that it was found for."""
        self._timed: Timed | None = None
        self._due = _WORK_FOR_PROOFS

    def run(self, workers: Workers, deadline: Deadline, on_turn: Callable[[], None]) -> None:
        """Search until the question is settled, or until the deadline or the end of the effort."""
        patience = deadline.within(_SHARE_FOR_VALUE * deadline.remaining)
        least_effort = (1 - _SHARE_FOR_VALUE) * self._effort.remaining

        def watch() -> None:
            on_turn()
            is_late = not patience.remaining or self._effort.remaining < least_effort
            if is_late and self._claimed is None:
                self._due = 0
            slow = self._dawdler(deadline)
            if slow is not None and self._current is self._first and (slow.optimal or is_late):
                raise OutOfTime

        self._first.run(workers, deadline, watch)
        with suppress(OutOfTime):
            deadline.check()
            if (slow := self._leader(deadline)) is not None and self._dawdles(slow, deadline):
                self._current, self._due = self._second(slow, deadline), 0
                self._current.run(workers, deadline, watch)

    def outcome(self, deadline: Deadline, bound_by: Deadline | None = None) -> Outcome:
        """Return the best so far, which dawdles only if there was no time to find another."""
        if (latest := self._leader(deadline, bound_by) or self._claimed) is None:
            return self._first.outcome(deadline, bound_by)
        with suppress(OutOfTime):
            self._dawdles(latest, bound_by if self._brisk and bound_by else deadline)
        return Outcome(Verdict.SAT, self._with_claims(self._good_and_brisk() or latest))

    def close(self) -> None:
        """Free the solvers and caches."""
        for search in {self._first, self._current}:
            search.close()

    @property
    def work(self) -> int:
        """The work that this process has done so far, in the units of `Meter`."""
        searches = {self._first, self._current}
        return self._stopwatch.meter.spent + sum(search.work for search in searches)

    @property
    def has_policy(self) -> bool:
        return self._first.has_policy

    def status(self) -> Status:
        """Return how the search stands, for a line of progress."""
        return self._current.status()._replace(bound=self._first.status().bound)

    @property
    def _cutoff(self) -> float:
        """What a tree must gain to be as good as the first search's is claimed to be."""
        assert self._claimed is not None
        bound = sign(self._problem.mdp) * self._claimed.bound
        return self._first.within_tolerance(bound if self._claimed.optimal else None)

    @property
    def _threshold(self) -> float:
        """The cutoff as a threshold, which has a margin of its own."""
        return sign(self._problem.mdp) * (self._cutoff + margin(self._cutoff))

    def _leader(self, deadline: Deadline, bound_by: Deadline | None = None) -> Solution | None:
        """Return the answer of the search that is running, without the condition on the steps."""
        solution = self._current.outcome(deadline, bound_by).solution
        if self._current is self._first:
            self._claimed = solution
        elif solution is not None:
            solution = replace(solution, conditions=solution.conditions[:-1])
        return solution

    def _dawdler(self, deadline: Deadline) -> Solution | None:
        """Now and then, time the leading tree. Return it if it dawdles."""
        if (before := self.work) < self._due or self._current.status().nodes is None:
            return None
        solution = self._leader(deadline, Deadline(0))
        dawdles = solution is not None and self._dawdles(solution, deadline)
        self._due = self.work + min(SECOND, _WORK_PER_TIMING * (self.work - before))
        return solution if dawdles else None

    def _dawdles(self, solution: Solution, deadline: Deadline) -> bool:
        """Time a solution, and keep it if it does not dawdle."""
        self._stopwatch.meter.deadline = deadline
        if self._timed is None or self._timed.policy is not solution.policy:
            self._timed = self._stopwatch.timed(solution.policy)
        if (rival := self._rival(self._timed)) and self._timed.steps > _MOST_SLOWER * rival.steps:
            return True
        if (old := self._good_and_brisk()) is None or _nodes(solution) <= _nodes(old):
            self._brisk = solution
        return False

    def _rival(self, slow: Timed) -> Timed | None:
        """Return the quickest table that is as good, unless a bound shows that it cannot matter."""
        threshold, tolerance = self._threshold, self._problem.tolerance
        if not self._quickest or not math.isclose(
            self._quickest[0], threshold, rel_tol=tolerance / 10
        ):
            if math.isinf(threshold) or not self._stopwatch.may_be_beaten(
                slow, _MOST_SLOWER, tolerance
            ):
                return None
            self._quickest = threshold, self._stopwatch.quickest(slow.policy, threshold)
        return self._quickest[1] if self._quickest[1].steps else None

    def _second(self, slow: Solution, deadline: Deadline) -> Search:
        """Return the search under a limit on the steps, which the quickest table keeps."""
        problem, threshold = self._problem, self._threshold
        assert self._quickest is not None
        if self._quickest[0] != threshold:
            self._quickest = threshold, self._stopwatch.quickest(slow.policy, threshold)
        start, brisk = Start(self._quickest[1].policy), self._good_and_brisk()
        limit = self._stopwatch.limit(start.box, _STEERED_SLOWER)
        if brisk is not None and self._stopwatch.keeps(brisk.policy, limit):
            start = Start(brisk.policy, brisk.tree)
        conditions = *problem.conditions, limit
        problem = replace(problem, threshold=threshold, conditions=conditions, start=start)
        return Search(problem, self._seed, deadline=deadline, effort=self._effort)

    def _good_and_brisk(self) -> Solution | None:
        """The cutoff may have risen since a tree was kept."""
        brisk = self._brisk
        if brisk is None or brisk is self._claimed:
            return brisk
        least = self._cutoff - _ROUNDING * margin(self._cutoff)
        return brisk if sign(self._problem.mdp) * brisk.value >= least else None

    def _with_claims(self, solution: Solution) -> Solution:
        """Carry the first search's claims over to a tree that meets its cutoff."""
        claimed = self._claimed
        assert claimed is not None
        is_bound = sign(self._problem.mdp) * (solution.value - claimed.bound) > 0
        return replace(
            solution,
            bound=solution.value if is_bound else claimed.bound,
            optimal=claimed.optimal,
            minimal=claimed.minimal and _nodes(solution) <= _nodes(claimed),
        )


def _nodes(solution: Solution) -> float:
    return math.inf if solution.tree is None else solution.tree.n_nodes
