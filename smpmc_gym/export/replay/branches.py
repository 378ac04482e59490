"""Run a function in every way that its forks allow, and sum up the chance of each outcome.

The forks make a tree, which is walked depth first with one run for each leaf, and then folded from
its leaves. A draw mixes its children by their chances, a test of a parameter sets them side by
side as cases, and the two sides of a guess must agree. A run that comes back to an earlier fork is
cut there, and the ways out of that loop share its chance: the sum of a geometric series.
"""

from __future__ import annotations

import functools
import math
import random
import statistics
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeAlias

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.export.replay.chances import Chance, at_most, by_coefficient, normalized
from smpmc_gym.export.replay.control_flow import LoopKind
from smpmc_gym.export.replay.loops import Counts, Cut, LoopWatcher, Snapshot
from smpmc_gym.export.replay.script import (
    NEGLIGIBLE,
    AttributeMatters,
    Fork,
    Kind,
    Masks,
    Refusal,
    Route,
    Script,
    Stop,
    diverged,
    halt,
    refuse,
    too_many_branches,
)

_LONGEST_RUN = 10_000
_LOOK_FOR_LOOPS_FROM, _ENDLESS_AFTER = 6, 40
_RUNS_BEFORE_ESTIMATE, _SAMPLED_RUNS = 1_000, 31

_Decide: TypeAlias = Callable[[Script, Fork], int]


class Case(NamedTuple):
    """The chance of each outcome, under the options that `masks` leaves."""

    masks: Masks
    outcomes: dict[Any, float]


class _NewLoop(Stop):
    """A loop draws, and the runs so far were not watched for it."""


class BranchExplorer:
    """Finds the tree of a call's forks, depth first, with one run for each leaf."""

    def __init__(self, snapshot: Snapshot, most_branches: int, deadline: Deadline) -> None:
        self.deadline = deadline
        self.runs = 0
        self.last_script: Script | None = None
        self._most_branches = most_branches
        self._watcher = LoopWatcher(snapshot)

    def cases(self, function: Callable[[], Hashable], masks: Masks) -> list[Case]:
        """Return cases that partition the options in `masks`."""
        watcher = self._watcher
        watcher.unrolled.clear()
        while True:
            watcher.counts.clear()
            try:
                cases = _sum_up(*self._tree(function, masks), masks)
            except _NewLoop:
                continue
            if not watcher.counts or self._loops_hold(function, masks):
                return cases

    def sample(self, function: Callable[[], Any], masks: Masks, chance: random.Random) -> Any:
        """Run `function` once, with forks decided at random."""

        def decide(script: Script, fork: Fork) -> int:
            self._poll(script)
            weights = list(map(at_most, fork.labels)) if fork.kind is Kind.CHANCE else None
            return chance.choices(range(len(fork.labels)), weights)[0]

        return self.run(function, [], masks, decide)

    def run(self, function: Callable[[], Any], route: Route, masks: Masks, decide: _Decide) -> Any:
        """Run `function` once along `route`, which `decide` extends."""
        self.runs += 1
        if not self.runs % 16:
            self.deadline.check()
        script = self.last_script = Script(route, masks, decide, self._most_branches)
        try:
            result = script.run(function)
        except Refusal:
            if script.guessed:  # The real values may never take this way.
                raise AttributeMatters(script.guessed[-1]) from None
            raise
        if script.position < len(route):
            raise diverged()
        return result

    def _leaf(self, function: Callable[[], Any], route: Route, masks: Masks, decide: Any) -> Any:
        """Return an outcome, or the cut that ended the run."""
        if self._watcher.loops:
            function = functools.partial(self._watcher.run, function)
        try:
            return self.run(function, route, masks, decide)
        except Cut as cut:
            return Cut(cut.to)  # It holds no frames.

    def _tree(self, function: Callable[[], Hashable], masks: Masks) -> tuple[Any, list[Fork]]:
        """Return the root, and all forks with parents first."""
        route: Route = []
        forks: list[Fork] = []
        for runs in range(self._most_branches):
            if runs == _RUNS_BEFORE_ESTIMATE:
                self._refuse_if_hopeless(function, masks)
            known = len(route)
            node = self._leaf(function, route, masks, self._extend)
            if len(route) > known:
                forks += [fork for fork, _ in route[known:]]
            while route:
                fork, option = route.pop()
                fork.children.append(node)
                if option + 1 < len(fork.labels):
                    route.append((fork, option + 1))
                    break
                node = fork
            else:
                return node, forks
        raise too_many_branches(self._most_branches)

    def _refuse_if_hopeless(self, function: Callable[[], Hashable], masks: Masks) -> None:
        """Refuse a tree that a sample of routes shows to be far too large.

        The product of the widths along a random route has the number of leaves as its mean.
        """
        chance, estimates = random.Random(0), []
        counts, self._watcher.counts = self._watcher.counts, {}

        def decide(script: Script, fork: Fork) -> int:
            self._extend(script, fork)
            return chance.randrange(len(fork.labels))

        for _ in range(_SAMPLED_RUNS):
            route: Route = []
            self._leaf(function, route, masks, decide)
            estimates.append(math.prod(len(fork.labels) for fork, _ in route))
        self._watcher.counts = counts
        if statistics.median_low(estimates) > 4 * self._most_branches:
            raise too_many_branches(self._most_branches)

    def _poll(self, script: Script) -> None:
        if script.position > _LONGEST_RUN:
            refuse(_NO_WAY_OUT)
        if script.position % 64 == 63 and self.deadline.remaining <= 0:
            halt(OutOfTime())

    def _extend(self, script: Script, fork: Fork) -> int:
        """Take the first option of a new fork, or end a run that has come into a loop."""
        if script.route:
            parent, option = script.route[-1]
            is_chance = parent.kind is Kind.CHANCE
            fork.mass = parent.mass * (at_most(parent.labels[option]) if is_chance else 1)
        if self._watcher.loops:
            self._watcher.mark(fork)
        if script.position >= _LOOK_FOR_LOOPS_FROM:
            self._poll(script)
            if self._watcher.learn():
                halt(_NewLoop())
            is_tail = script.position >= _ENDLESS_AFTER and fork.mass < NEGLIGIBLE
            if is_tail and self._watcher.is_in_a_loop():
                halt(Cut(None))
        return 0

    def _loops_hold(self, function: Callable[[], Hashable], masks: Masks) -> bool:
        """Return whether all cuts are proved. Loops with others are unrolled from now on."""
        closed = [counts for counts in self._watcher.counts.values() if counts.rounds]
        for counts in closed:
            has_iterator = counts.loop.kind is LoopKind.FOR
            if not counts.counters_have_room() or (
                has_iterator and not self._iterator_lasts(function, masks, counts)
            ):
                self._watcher.unrolled.add(counts.loop)
                return False
        if any(counts.likely_rounds() == math.inf for counts in closed):
            refuse(_NO_WAY_OUT)
        return True

    def _iterator_lasts(self, function: Callable[[], Any], masks: Masks, counts: Counts) -> bool:
        """Go round for all the likely rounds. The run must then be back where it was."""
        fork, (before, way_round) = next(iter(counts.rounds.items()))
        if (rounds := counts.likely_rounds()) * len(way_round) > _LONGEST_RUN:
            return False
        route = before + way_round * int(rounds)
        try:
            leaf = self._leaf(function, route, masks, lambda *_: halt(diverged()))
        except OutOfTime:
            raise
        except (Stop, Exception):  # Such as the error of a loop that gives up.
            return False
        return type(leaf) is Cut and leaf.to is fork


_NO_WAY_OUT = f"drew over {_LONGEST_RUN:,} times in one call. Is there a loop with no way out?"


def _sum_up(root: Any, forks: list[Fork], masks: Masks) -> list[Case]:
    """Fold the tree from its leaves. A run that is back at a fork has that fork as its outcome."""
    done: dict[Fork, list[Case]] = {}

    def cases_of(node: Any) -> list[Case]:
        if type(node) is Fork:
            return done.pop(node)
        if type(node) is Cut:
            return [Case(masks, {} if node.to is None else {node.to: 1.0})]
        return [Case(masks, {node: 1.0})]

    for fork in reversed(forks):
        if fork.kind is Kind.CHANCE and _INNER.isdisjoint(map(type, fork.children)):
            done[fork] = [Case(masks, _tally(fork))]
        else:
            cases = _FOLDS[fork.kind](fork, [cases_of(child) for child in fork.children])
            done[fork] = [_leave_loop(fork, case) for case in cases] if fork.heads else cases
        fork.children = []
    if any(type(fork.labels[0]) is Chance for fork in forks):
        return [Case(*case) for case in by_coefficient(cases_of(root))]
    return cases_of(root)


def _tally(fork: Fork) -> dict[Any, float]:
    """Sum up the usual fork: a draw whose options all end the run."""
    outcomes: dict[Any, float] = {}
    for outcome, probability in zip(fork.children, fork.labels, strict=True):
        outcomes[outcome] = outcomes.get(outcome, 0.0) + probability
    return outcomes


def _mix(fork: Fork, children: list[list[Case]]) -> list[Case]:
    """Fold a draw: weigh each child's outcomes by its chance."""
    mixed = [Case({}, {})]
    for probability, cases in zip(fork.labels, children, strict=True):
        refined = []
        for masks, first, second in _overlaps(mixed, cases):
            outcomes = first if len(cases) == 1 else dict(first)
            for outcome, chance in second.items():
                outcomes[outcome] = outcomes.get(outcome, 0.0) + probability * chance
            refined.append(Case(masks, outcomes))
        mixed = refined
    return mixed


def _leave_loop(fork: Fork, case: Case) -> Case:
    """Share the chance of coming back to a fork among the ways out."""
    if (staying := case.outcomes.pop(fork, None)) is None:
        return case
    fork.staying = max(fork.staying, at_most(staying) if any(case.outcomes.values()) else 1.0)
    return Case(case.masks, normalized(case.outcomes))


def _join(fork: Fork, children: list[list[Case]]) -> list[Case]:
    """Fold a test of a parameter: each child's cases hold under its options."""
    return [
        Case(case.masks | {fork.subject: case.masks.get(fork.subject, mask) & mask}, case.outcomes)
        for mask, cases in zip(fork.labels, children, strict=True)
        for case in cases
    ]


def _agree(fork: Fork, children: list[list[Case]]) -> list[Case]:
    """Fold a guess, whose answer must make no difference."""
    if any(first != second for _, first, second in _overlaps(*children)):
        raise AttributeMatters(fork.subject)
    return children[0]


def _overlaps(firsts: list[Case], seconds: list[Case]) -> Iterator[tuple[Masks, Any, Any]]:
    """Yield the options that two cases have in common, if any, and the outcomes of both."""
    for first in firsts:
        for second in seconds:
            masks = first.masks | second.masks
            if first.masks:
                masks.update((p, mask & masks[p]) for p, mask in first.masks.items())
            if all(masks.values()):
                yield masks, first.outcomes, second.outcomes


_FOLDS = {Kind.CHANCE: _mix, Kind.PARAMETER: _join, Kind.GUESS: _agree}
_INNER = frozenset({Fork, Cut})
