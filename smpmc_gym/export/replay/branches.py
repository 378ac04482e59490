"""Run a function in every way that its forks allow, and sum up what comes of it.

A loop that draws until a draw fits has no last run. A run is therefore cut where it comes back to
an earlier draw with all its variables as they were, and the chance of that is spread over the ways
out. Python hides a loop's iterator and half-evaluated expressions, so each such cut is also tested.
"""

from __future__ import annotations

import itertools
import math
import random
import statistics
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.script import (
    AttributeMatters,
    Diverged,
    Fork,
    Kind,
    Masks,
    Refusal,
    Script,
    Stop,
    TooManyBranches,
    halt,
    refuse,
)

NEGLIGIBLE = 1e-17
"""The tail of an endless draw that is left out: too small to change a sum of probabilities."""

_LONGEST_RUN = 10_000
_ENDLESS_AFTER = 40
_TESTED_EXITS = 24
_RUNS_BEFORE_ESTIMATE, _SAMPLED_RUNS = 1_000, 31

Route: TypeAlias = list[tuple[Fork, int]]


class Case(NamedTuple):
    """The chance of each outcome, under the options that `masks` leaves."""

    masks: Masks
    outcomes: dict[Any, float]


@dataclass(frozen=True, eq=False)
class _Cut(Stop):
    """The run is back at the fork `to`, or with None has become negligible."""

    to: Fork | None


class _NoLoop(Stop):
    """A cut did not pass its test."""


class BranchExplorer:
    """`snapshot(values)` identifies the environment's state together with some local values."""

    def __init__(
        self, snapshot: Callable[[list[Any]], Hashable], most_branches: int, deadline: Deadline
    ) -> None:
        self._snapshot = snapshot
        self._most_branches = most_branches
        self._deadline = deadline
        self._repeated_sites: set[Hashable] = set()
        self._level = frames.Strictness.LOOSE
        self.last_script: Script | None = None

    def cases(self, function: Callable[[], Hashable], masks: Masks) -> list[Case]:
        """Return cases that partition the options in `masks`."""
        for self._level in frames.Strictness:
            try:
                root, forks = self._tree(function, masks)
                self._test_loops(function, masks, root)
            except _NoLoop:
                continue
            return _sum_up(root, forks, masks)
        raise AssertionError("With no cuts, no test can fail.")

    def sample(self, function: Callable[[], Any], masks: Masks, chance: random.Random) -> Any:
        """Run `function` once, with forks decided at random."""

        def decide(script: Script, fork: Fork) -> int:
            self._poll(script)
            weights = fork.labels if fork.kind is Kind.CHANCE else None
            return chance.choices(range(len(fork.labels)), weights)[0]

        return self._run(function, [], masks, decide)

    def _run(self, function: Callable[[], Any], route: Route, masks: Masks, extend: Any) -> Any:
        self._deadline.check()
        script = self.last_script = Script(route, masks, extend, self._most_branches)
        try:
            result = script.run(function)
        except Refusal:
            if script.guessed:  # The real values may never take this way.
                raise AttributeMatters(script.guessed[-1]) from None
            raise
        if script.position < len(route):
            raise Diverged
        return result

    def _tree(self, function: Callable[[], Hashable], masks: Masks) -> tuple[Any, list[Fork]]:
        """Return the root, and all forks with parents first. A leaf is an outcome or a cut."""
        route: Route = []
        forks: list[Fork] = []
        self._loops: dict[Fork, tuple[Route, list[Route]]] = {}
        for runs in range(self._most_branches):
            if runs == _RUNS_BEFORE_ESTIMATE and not self._loops:
                self._refuse_if_hopeless(function, masks)
            known = len(route)
            try:
                node = self._run(function, route, masks, self._extend)
            except _Cut as cut:
                node = self._note(cut, route)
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
        raise TooManyBranches(self._most_branches)

    def _refuse_if_hopeless(self, function: Callable[[], Hashable], masks: Masks) -> None:
        """If most runs are less likely than one in n, there are over n / 2 of them."""
        chance, likelihoods = random.Random(0), []
        for _ in range(_SAMPLED_RUNS):
            self.sample(function, masks, chance)
            likelihoods.append(_probability(self.last_script.route if self.last_script else []))
        if statistics.median(likelihoods) * 3 * self._most_branches < 1:
            raise TooManyBranches(self._most_branches)

    def _note(self, cut: _Cut, route: Route) -> _Cut:
        if cut.to is not None:
            at = next(i for i, (fork, _) in enumerate(route) if fork is cut.to)
            self._loops.setdefault(cut.to, (route[:at], []))[1].append(route[at:])
        return _Cut(cut.to)

    def _poll(self, script: Script) -> None:
        if script.position > _LONGEST_RUN:
            refuse(
                f"drew over {_LONGEST_RUN:,} times in one call. Is there a loop with no way out?"
            )
        if script.position % 64 == 63 and self._deadline.remaining <= 0:
            halt(OutOfTime())

    def _extend(self, script: Script, fork: Fork) -> int:
        self._poll(script)
        if script.route:
            parent, option = script.route[-1]
            fork.mass = parent.mass * (parent.labels[option] if parent.kind is Kind.CHANCE else 1)
        if script.fresh_draw and fork.kind is Kind.CHANCE:
            fork.site = frames.site()
            earlier = [other for other, _ in script.route if other.site == fork.site]
            if earlier or fork.site in self._repeated_sites:
                self._cut_if_repeated(script, fork, earlier)
        return 0

    def _cut_if_repeated(self, script: Script, fork: Fork, earlier: list[Fork]) -> None:
        self._repeated_sites.add(fork.site)
        if len(earlier) >= _ENDLESS_AFTER and fork.mass < NEGLIGIBLE and frames.in_while_loop():
            halt(_Cut(None))
        if self._level is frames.Strictness.NEVER:
            return
        variables = self._snapshot(frames.variables(self._level))
        fork.marks = (hash(variables), variables, fork.labels, dict(script.masks))  # type: ignore[assignment]
        for other in earlier:
            if other.marks == fork.marks:
                halt(_Cut(other))

    def _test_loops(self, function: Callable[[], Hashable], masks: Masks, root: Any) -> None:
        """Going round a loop, once or until it is all but impossible, must change no outcome."""
        for fork, (before, rounds) in self._loops.items():
            exits = list(itertools.islice(_exits(fork), _TESTED_EXITS))
            staying = sum(map(_probability, rounds))
            if not exits or staying > 1 - 1e-9:
                for_ever = itertools.islice(itertools.cycle(rounds[0]), _LONGEST_RUN + 1)
                self._expect(function, [*before, *for_ever], masks, object())
            most = min(_LONGEST_RUN, math.ceil(math.log(NEGLIGIBLE) / math.log(staying)))
            lengths = [most, most, *range(1, 9)] + [1] * (len(exits) - 10)
            endless = itertools.cycle(rounds)
            for length, (way_out, outcome) in zip(lengths, itertools.cycle(exits)):
                detour = itertools.chain.from_iterable(itertools.islice(endless, length))
                self._expect(function, [*before, *detour, *way_out], masks, outcome)

    def _overrun(self, script: Script, fork: Fork) -> int:
        self._poll(script)
        halt(Diverged())

    def _expect(self, function: Any, route: Route, masks: Masks, outcome: Hashable) -> None:
        try:
            found = self._run(function, route, masks, self._overrun)
        except OutOfTime:
            raise
        except (Diverged, Exception):  # Such as the error of a loop that gives up.
            raise _NoLoop from None
        if hash(found) != hash(outcome) or found != outcome:
            raise _NoLoop


def _exits(start: Fork) -> Iterator[tuple[Route, Hashable]]:
    """Yield the ways from a fork to an outcome, one for each of its options before any second."""
    ways = [_ways(child, [(start, option)]) for option, child in enumerate(start.children)]
    return (way for row in itertools.zip_longest(*ways) for way in row if way is not None)


def _ways(start: Any, before: Route) -> Iterator[tuple[Route, Hashable]]:
    waiting = [(start, before)]
    while waiting:
        node, route = waiting.pop()
        if type(node) is Fork:
            waiting += [(child, [*route, (node, i)]) for i, child in enumerate(node.children)]
        elif type(node) is not _Cut:
            yield route, node


def _probability(route: Route) -> float:
    return math.prod(fork.labels[option] for fork, option in route if fork.kind is Kind.CHANCE)


def _sum_up(root: Any, forks: list[Fork], masks: Masks) -> list[Case]:
    """Fold the tree from its leaves. A run that is back at a fork has that fork as its outcome."""
    done: dict[Fork, list[Case]] = {}

    def cases_of(node: Any) -> list[Case]:
        if type(node) is Fork:
            return done.pop(node)
        if type(node) is _Cut:
            return [Case(masks, {} if node.to is None else {node.to: 1.0})]
        return [Case(masks, {node: 1.0})]

    for fork in reversed(forks):
        done[fork] = _FOLDS[fork.kind](fork, [cases_of(child) for child in fork.children])
        fork.children = []
    return cases_of(root)


def _mix(fork: Fork, children: list[list[Case]]) -> list[Case]:
    mixed = [Case({}, {})]
    for probability, cases in zip(fork.labels, children, strict=True):
        refined = []
        for masks, first, second in _overlaps(mixed, cases):
            outcomes = first if len(cases) == 1 else dict(first)
            for outcome, chance in second.items():
                outcomes[outcome] = outcomes.get(outcome, 0.0) + probability * chance
            refined.append(Case(masks, outcomes))
        mixed = refined
    return [_leave_loop(fork, case) if fork in case.outcomes else case for case in mixed]


def _leave_loop(fork: Fork, case: Case) -> Case:
    del case.outcomes[fork]
    leaving = math.fsum(case.outcomes.values())
    return Case(case.masks, {outcome: p / leaving for outcome, p in case.outcomes.items()})


def _join(fork: Fork, children: list[list[Case]]) -> list[Case]:
    return [
        Case(case.masks | {fork.subject: case.masks.get(fork.subject, mask) & mask}, case.outcomes)
        for mask, cases in zip(fork.labels, children, strict=True)
        for case in cases
    ]


def _agree(fork: Fork, children: list[list[Case]]) -> list[Case]:
    if any(first != second for _, first, second in _overlaps(*children)):
        raise AttributeMatters(fork.subject)
    return children[0]


def _overlaps(firsts: list[Case], seconds: list[Case]) -> Iterator[tuple[Masks, Any, Any]]:
    for first in firsts:
        for second in seconds:
            masks = first.masks | second.masks
            if first.masks:
                masks.update((p, mask & masks[p]) for p, mask in first.masks.items())
            if all(masks.values()):
                yield masks, first.outcomes, second.outcomes


_FOLDS = {Kind.CHANCE: _mix, Kind.PARAMETER: _join, Kind.GUESS: _agree}
