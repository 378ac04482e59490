"""Run a function for many rows, in every way that its tests and its draws allow.

A row is one state with one outcome of each draw so far. Rows run together as a part. Where they
disagree on a test, the part is split and each piece runs again from the start. At a new draw, each
row becomes one for each outcome. Rows that cannot be run so are left to plain replay.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple, NoReturn

import numpy as np

from smpmc_gym._deadline import OutOfTime
from smpmc_gym.export.batch.columns.rows import (
    Array,
    Indices,
    RowsDisagree,
    Run,
    groups,
    leave,
    running,
)
from smpmc_gym.export.batch.columns.values import BatchNumber
from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.chances import Chance
from smpmc_gym.export.replay.control_flow import LoopKind, loops_around
from smpmc_gym.export.replay.script import CLOCK, Kind, Masks, Restart, Script, Stop, halt
from smpmc_gym.model.polynomials import Term

MOST_ROWS = 2**16
"""Longer columns would leave the processor's cache."""
MOST_FORKS = 40


class Outcomes(NamedTuple):
    """What a draw can give. Those of a row are `sizes[row]` entries from `first[row]` on."""

    values: list[Any] | BatchNumber  # [entries]
    chances: Array  # [entries]
    first: Indices  # [rows]
    sizes: Indices  # [rows]


class Drawn(NamedTuple):
    """What a draw has given in each row."""

    values: list[Any] | BatchNumber  # [entries]
    which: Indices  # [rows]


class Guess(NamedTuple):
    """A test of untracked attributes. It is run both ways, which must give the same."""

    test: object
    answer: bool
    rows: Indices
    """The place that each row had at the test."""


class When(Enum):
    """The times for which a run holds. A clock may tell only the last step from the others."""

    ALWAYS = auto()
    EARLY = auto()
    LAST = auto()

    def of(self, times: int) -> int:
        """Return those of the times, as a mask."""
        last = 1 << times.bit_length() - 1
        return {When.ALWAYS: times, When.EARLY: times - last, When.LAST: last}[self]

    @staticmethod
    def both() -> tuple[When, When]:
        return When.EARLY, When.LAST


@dataclass(frozen=True)
class Part:
    """Some rows that have come the same way so far."""

    origin: Indices  # [rows]: the state that each began in
    chance: Array  # [rows]
    options: tuple[tuple[int, int], ...] = ()
    """The option taken at each fork, and how many it had."""
    drawn: dict[int, Drawn] = field(default_factory=dict)
    """The draws that are columns, by the number of calls of generators before them."""
    guesses: tuple[Guess, ...] = ()
    when: When = When.ALWAYS
    shares: tuple[Chance, ...] = ()
    """The chances of its forks that are polynomials. They are not in `chance`."""

    def take(self, rows: Indices) -> Part:
        drawn = {at: Drawn(values, which[rows]) for at, (values, which) in self.drawn.items()}
        guesses = tuple(guess._replace(rows=guess.rows[rows]) for guess in self.guesses)
        origin, chance = self.origin[rows], self.chance[rows]
        return Part(origin, chance, self.options, drawn, guesses, self.when, self.shares)

    @functools.cached_property
    def factor(self) -> Term:
        """The product of `shares`."""
        below = Chance(1.0)
        for share in reversed(self.shares):
            below = share * below
        return below.whole()


class _Widened(Stop):
    """The run has come to a new draw, and starts again with a row for each outcome."""


class BatchScript(Script):
    """Follows the forks and draws of a part, and goes the first way at each new fork."""

    def __init__(
        self, part: Part, masks: Masks, most_branches: int, tables: dict[Any, Any]
    ) -> None:
        super().__init__([], masks, lambda *_: 0, most_branches)
        self.tables = tables
        """The outcomes of the draws that have been listed."""
        self.part = part
        self.others: list[Part] = []
        """The ways that it has not gone."""
        self._calls = 0
        self._sites: set[Hashable] = set()
        self.on_draw = self._leave_loops

    def next_drawn(self) -> Drawn | None:
        """Count a call of a generator, and return its outcomes if the rows have them already."""
        self._calls += 1
        if (drawn := self.part.drawn.get(self._calls)) is not None:
            self._leave_loops(None)
        return drawn

    def widen(self, outcomes: Outcomes) -> NoReturn:
        """Go on with one row for each outcome of the draw that the run has come to."""
        self._leave_loops(None)
        part, ends = self.part, np.cumsum(outcomes.sizes)
        if ends[-1] > MOST_ROWS and len(ends) > 1:
            halt(RowsDisagree((ends - outcomes.sizes) // (MOST_ROWS // 2)))
        rows = np.repeat(np.arange(len(ends)), outcomes.sizes)
        which = (outcomes.first + outcomes.sizes - ends)[rows] + np.arange(len(rows))
        wide = part.take(rows)
        drawn = wide.drawn | {self._calls: Drawn(outcomes.values, which)}
        self.part = replace(wide, chance=wide.chance * outcomes.chances[which], drawn=drawn)
        halt(_Widened())

    def _decide(self, kind: Kind, labels: Sequence[Any], subject: Any = None) -> int:
        if self.stop is not None:
            raise self.stop
        if self.position == len(self.part.options):
            self.part, *others = self._fork(kind, labels, subject)
            self.others += reversed(others)
        option, count = self.part.options[self.position]
        if count != len(labels):
            leave("a run did not repeat itself")
        self.position += 1
        return option

    def _fork(self, kind: Kind, labels: Sequence[Any], subject: Any) -> list[Part]:
        part, count = self.part, len(labels)
        parts = [replace(part, options=(*part.options, (i, count))) for i in range(count)]
        if kind is Kind.GUESS:
            test, rows = object(), np.arange(len(part.origin))
            guesses = [(*part.guesses, Guess(test, answer, rows)) for answer in labels]
            return [replace(p, guesses=g) for p, g in zip(parts, guesses, strict=True)]
        if kind is Kind.PARAMETER and subject == CLOCK and part.when is When.ALWAYS:
            halves = {when.of(self.masks[CLOCK]): when for when in When.both()}
            if halves.keys() == set(labels):
                return [replace(p, when=halves[x]) for p, x in zip(parts, labels, strict=True)]
        if type(labels[0]) is Chance:
            return [replace(p, shares=(*p.shares, x)) for p, x in zip(parts, labels, strict=True)]
        if kind is not Kind.CHANCE or not all(isinstance(p, float) for p in labels):
            leave("what happens depends on a parameter or on the time")
        return [replace(p, chance=p.chance * x) for p, x in zip(parts, labels, strict=True)]

    def _leave_loops(self, generator: object) -> None:
        """Leave a loop that draws until a draw fits to plain replay, which can sum it up."""
        site = tuple([(frame.f_code, frame.f_lasti) for frame in frames.callers()])
        is_loop = site in self._sites and any(
            loop.kind is LoopKind.WHILE for place in site for loop in loops_around(*place)
        )
        if is_loop or len(self.part.options) + len(self.part.drawn) > MOST_FORKS:
            leave("a loop draws")
        self._sites.add(site)


class FinishedRun(NamedTuple):
    """Rows that have run to the end together."""

    part: Part
    path: Hashable
    result: Any


class Driver:
    """Runs parts until all are leaves, and counts the work."""

    def __init__(self, most_branches: int) -> None:
        self.runs = 0
        self.calls = 0
        self.reasons: dict[str, int] = {}
        """Why rows were left to plain replay, and how often."""
        self._most_branches = most_branches
        self._tables: dict[Any, Any] = {}

    def leaves(
        self,
        function: Callable[[], Any],
        masks: Masks,
        is_left: Array,
        poll: Callable[[int], None],
    ) -> Iterator[FinishedRun]:
        """Call `function` for the states, and set `is_left` for those that cannot be run.

        `poll` is told before each run how many parts are waiting, and may raise.
        """
        origin = np.flatnonzero(~is_left)
        waiting, branches = [Part(origin, np.ones(len(origin)))], np.ones(len(is_left), np.int64)
        while waiting:
            poll(len(waiting))
            part = waiting.pop()
            if (gone := is_left[part.origin]).any():
                part = part.take(np.flatnonzero(~gone))
            if not len(part.origin):
                continue
            script = BatchScript(part, masks, self._most_branches, self._tables)
            again: list[Part] = []
            try:
                yield self._run(function, script)
            except RowsDisagree as split:
                again = [script.part.take(rows) for rows in reversed(groups(split.labels))]
            except _Widened:
                again = [script.part]
            except (Restart, OutOfTime):
                raise
            except (Stop, Exception) as reason:
                is_left[part.origin] = True
                words = f"{type(reason).__name__}: {reason}"[:200]
                self.reasons[words] = self.reasons.get(words, 0) + 1
            waiting += script.others + again
            if script.part is not part:
                counts = np.bincount(part.origin, minlength=len(branches))
                branches += np.bincount(script.part.origin, minlength=len(branches))
                branches += (len(script.others) - 1) * counts
                is_left |= branches > self._most_branches

    def _run(self, function: Callable[[], Any], script: BatchScript) -> FinishedRun:
        run = running.run = Run(script.part.origin)
        try:
            with np.errstate(divide="raise", over="raise", invalid="raise"):
                result = script.run(function)
            for check in run.checks:
                check()
        finally:
            running.run = None
            self.runs += 1
            self.calls += run.calls
            for array in run.locked:
                array.flags.writeable = True
        return FinishedRun(script.part, (script.part.options, *run.path), result)
