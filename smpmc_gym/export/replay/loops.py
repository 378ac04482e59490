"""Close a loop that draws until a draw fits, on a proof that its rounds repeat.

Such a loop has no last run. So a run is cut where it comes back to the head of the loop with the
state and all live variables as they were, and the chance of that is spread over the ways out.

A count of tries, in a variable or in the iterator of a `for`, is never as it was. It is left out of
the comparison only if it can first matter after so many rounds that their chance is negligible.
"""

from __future__ import annotations

import inspect
import math
import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from types import CodeType, FrameType
from typing import Any, TypeAlias

from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.control_flow import Loop, LoopKind, loops_around, retry_at
from smpmc_gym.export.replay.script import NEGLIGIBLE, Fork, Route, Stop, current, halt

Snapshot: TypeAlias = Callable[[list[Any]], Hashable]
"""Identifies the environment's state together with some local values."""


@dataclass(frozen=True, eq=False)
class Cut(Stop):
    """The run is back at the fork `to`, or with None has become negligible."""

    to: Fork | None


@dataclass(eq=False)
class Counts:
    """What all runs have shown of the counts in one pass through a loop."""

    loop: Loop
    slack: dict[tuple[str, bool], float] = field(default_factory=dict)
    """For a counter and whether it rises: how much further on no comparison would differ."""
    pace: dict[tuple[str, bool], int] = field(default_factory=dict)
    """The most that it moves in a round."""
    rounds: dict[Fork, tuple[Route, Route]] = field(default_factory=dict)
    """For each fork that runs come back to: the way there, and one way round."""

    def likely_rounds(self) -> float:
        """Return a number of rounds that only a negligible share of the runs exceeds."""
        if any(fork.staying >= 1 for fork in self.rounds):
            return math.inf
        chances = (max(fork.staying, NEGLIGIBLE) for fork in self.rounds)
        return math.prod(math.ceil(math.log(NEGLIGIBLE, chance)) for chance in chances)

    def counters_have_room(self) -> bool:
        """Whether no counter reaches a bound within the likely rounds."""
        most = self.likely_rounds()
        return all(self.slack.get(way, math.inf) > most * pace for way, pace in self.pace.items())


class LoopWatcher:
    """Learns which loops draw, and traces the runs of one call to cut them there."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.loops: dict[CodeType, set[Loop]] = {}
        self.unrolled: set[Loop] = set()
        """Those whose counts are compared like any variable, in this call."""
        self.counts: dict[Hashable, Counts] = {}
        """One for each pass through a loop."""
        self._snapshot = snapshot
        self._passes = 0
        self._retrying: dict[FrameType, Counts] = {}
        self._heads: dict[Counts, tuple[Hashable, dict[str, int]]] = {}
        """The heads that the run has come to since its last fork."""

    def learn(self) -> bool:
        """Watch the loops that the run is in from now on. Return whether any is new."""
        running = self._running_loops()
        is_new = any(loop not in self.loops.get(code, ()) for code, loop in running)
        for code, loop in running:
            self.loops.setdefault(code, set()).add(loop)
        return is_new

    def is_in_a_loop(self) -> bool:
        """Whether the run is in a loop that may go on for long."""
        in_generator = any(f.f_code.co_flags & inspect.CO_GENERATOR for f in frames.callers())
        return in_generator or bool(self._running_loops())

    def run(self, function: Callable[[], Any]) -> Any:
        """Call `function`, and raise `Cut` where it repeats itself."""
        self._passes, self._retrying, self._heads = 0, {}, {}
        return frames.traced(function, self._enter)

    def mark(self, fork: Fork) -> None:
        """Tell a new fork which heads lead to it."""
        fork.heads, self._heads = self._heads, {}

    def _running_loops(self) -> list[tuple[CodeType, Loop]]:
        found, inner = [], None
        for frame in frames.callers():
            code = frame.f_code
            found += [(code, loop) for loop in loops_around(code, frame.f_lasti)]
            if code is inner and (retry := retry_at(code, frame.f_lasti)) is not None:
                found.append((code, retry))
            inner = code
        return found

    def _enter(self, frame: FrameType, event: str, details: Any) -> frames.Tracer | None:
        if (loops := self.loops.get(frame.f_code)) is None:
            return None
        ordered = sorted(loops, key=lambda loop: loop.start)
        if ordered[0].kind is LoopKind.RECURSION:
            self._retry(frame, ordered[0])
        passes: dict[Loop, Counts] = {}

        def on_line(frame: FrameType, event: str, details: Any) -> frames.Tracer:
            for loop in ordered if event == "line" else ():
                if frame.f_lasti < loop.start:  # An iterator around it may move on.
                    passes.pop(loop, None)
                elif frame.f_lasti == loop.head:
                    passes[loop] = passes.get(loop) or self._new_pass(loop)
                    self._at_head(frame, passes[loop])
            return on_line

        return on_line

    def _retry(self, frame: FrameType, loop: Loop) -> None:
        caller = frame.f_back
        is_retry = caller in self._retrying and retry_at(frame.f_code, caller.f_lasti) == loop
        self._retrying[frame] = self._retrying[caller] if is_retry else self._new_pass(loop)  # type: ignore[index]
        self._at_head(frame, self._retrying[frame])

    def _new_pass(self, loop: Loop) -> Counts:
        script = current()
        self._passes += 1
        # Runs that have decided alike so far are in the same pass.
        last = script.route[script.position - 1] if script.position else None
        return self.counts.setdefault((last, self._passes), Counts(loop))

    def _at_head(self, frame: FrameType, counts: Counts) -> None:
        loop, script, variables = counts.loop, current(), frame.f_locals
        is_unrolled = loop in self.unrolled
        if loop.kind is LoopKind.FOR and (is_unrolled or loop.reads_items):
            return
        for name in () if is_unrolled else loop.counters:
            if type(value := variables.get(name)) is int:
                variables[name] = _Counter(name, value, [counts])  # A tracer may assign locals.
            elif type(value) is _Counter and counts not in value.passes:
                variables[name] = _Counter(name, value.value, [*value.passes, counts])
        if script.position == len(script.route):
            values = {name: variables[name] for name in loop.live if name in variables}
            self._cut_if_repeated(counts, values)

    def _cut_if_repeated(self, counts: Counts, values: dict[str, Any]) -> None:
        script = current()
        counters = {n: v.value for n, v in values.items() if _is_counter_of(v, counts)}
        others = [(n, v.value if type(v) is _Counter else v) for n, v in values.items()]
        snapshot = self._snapshot([pair for pair in others if pair[0] not in counters])
        place = hash(snapshot), snapshot, dict(script.masks), list(counters)
        for at, (fork, _) in enumerate(script.route):
            if fork.heads and counts in fork.heads and fork.heads[counts][0] == place:
                for name, before in fork.heads[counts][1].items():
                    if moved := counters[name] - before:
                        way = name, moved > 0
                        counts.pace[way] = max(counts.pace.get(way, 0), abs(moved))
                counts.rounds.setdefault(fork, (script.route[:at], script.route[at:]))
                halt(Cut(fork))
        self._heads[counts] = place, counters  # type: ignore[assignment]


def _is_counter_of(value: object, counts: Counts) -> bool:
    return type(value) is _Counter and counts in value.passes


@dataclass(eq=False)
class _Counter:
    """Takes the place of a count of tries, and notes how far it is from each bound."""

    name: str
    value: int
    passes: list[Counts]
    __array_ufunc__ = None

    def __add__(self, step: int) -> _Counter:
        return _Counter(self.name, self.value + step, self.passes)

    def __sub__(self, step: int) -> _Counter:
        return self + -step

    def _compare(self, compare: Callable[[Any, Any], Any], bound: Any) -> Any:
        is_number = type(bound) in (int, float) or type(bound).__name__ in ("int64", "float64")
        room = float(bound) - self.value if is_number else 0.0
        # The rounds of two loops that share a counter add up, so neither may rely on the room.
        share = abs(room) if len(self.passes) == 1 or math.isinf(room) else 0.0
        for counts in self.passes:
            for way in [(self.name, room > 0)] if room else [(self.name, True), (self.name, False)]:
                counts.slack[way] = min(counts.slack.get(way, math.inf), share)
        return compare(self.value, bound)

    def __lt__(self, bound: Any) -> Any:
        return self._compare(operator.lt, bound)

    def __le__(self, bound: Any) -> Any:
        return self._compare(operator.le, bound)

    def __gt__(self, bound: Any) -> Any:
        return self._compare(operator.gt, bound)

    def __ge__(self, bound: Any) -> Any:
        return self._compare(operator.ge, bound)
