"""The sub-MDP that a box leaves, and the bound that it puts on every assignment in the box."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smpmc_gym.check import advice, contraction, graph, horizon, iteration, loops
from smpmc_gym.check.graph import Colors, Graph, Indices
from smpmc_gym.check.horizon import Clock
from smpmc_gym.check.meter import Meter
from smpmc_gym.model.mdp import NONE, Bools, Floats, Ints
from smpmc_gym.model.problem import Box

_MOST_LAYER_ENTRIES = 2_000_000
_CALL = 15_000
"""The work of getting from Python into a few kernels and back."""
_NO_BOX = np.zeros(0, np.bool_)


@dataclass(frozen=True, eq=False)
class Frame:
    """What all sub-MDPs of one model share."""

    colors: Colors
    clock: Clock
    horizon: Ints  # [choices of the start]
    horizons: tuple[int, ...]  # the different ones
    endless: float
    """What a run that never ends is worth: infinity, minus infinity, or 0 for its sum."""
    always_ends: bool
    """Every scheduler ends for sure and all rewards are finite, so loops need no look."""
    only_infinities: bool
    """All finite rewards are 0, so the graph decides."""
    scale: float
    """The size of a reward that matters."""
    meter: Meter


class Advice(NamedTuple):
    """By option: what picking it loses, and the best scheduler's flow for and against it."""

    loss: Floats
    used: Floats
    missed: Floats


class SubMDP:
    """A part of a colored MDP. Higher values are better, whatever the objective's direction."""

    def __init__(
        self,
        frame: Frame,
        part: Graph,
        scheduler: Ints,
        source: tuple[Ints, Indices, Indices] | None = None,
    ) -> None:
        self.frame, self.graph = frame, part
        self.size = len(part.target) + 2 * len(part.leak) + 2 * len(scheduler)
        self._scheduler = scheduler
        self._hint: Ints | None = None
        self._source = source
        self._solved: _Solved | None = None

    def restrict(self, box: Box, may_start: Bools | None = None) -> SubMDP:
        """Return what the box leaves. Its solving starts from the last scheduler found here."""
        frame = self.frame
        if self._hint is None:
            self._hint = self._scheduler.copy()
        starts = frame.horizon >= NONE if may_start is None else may_start
        fields, states, choices, kept = graph.select(
            self.graph, frame.colors, box, starts, self._hint
        )
        part = SubMDP(frame, Graph(*fields), kept, (self._hint, states, choices))
        frame.meter.charge(_CALL + 4 * part.size + self.size // 8 + len(box) // 4)
        return part

    def negated(self) -> SubMDP:
        """Return the same MDP for an opponent, whose best value is minus our worst."""
        clock = self.frame.clock._replace(reward=-self.frame.clock.reward)
        frame = replace(self.frame, clock=clock, endless=0.0 - self.frame.endless)
        part = self.graph._replace(reward=-self.graph.reward)
        return SubMDP(frame, part, self._scheduler.copy())

    def compact(self) -> SubMDP:
        """Return a copy that keeps no more memory than its own size needs."""
        part = Graph(*(field.copy() for field in self.graph))
        return SubMDP(self.frame, part, self._scheduler.copy())

    def contracted(self) -> SubMDP:
        """Return a compact copy with the same values, and fewer states that have one choice."""
        part, everything = self, np.ones(self.frame.colors.option_start[-1], np.bool_)
        for backwards in (True, False, True) if self.frame.horizons == (NONE,) else ():
            if 8 * np.count_nonzero(np.diff(part.graph.choice_start) == 1) < len(part._scheduler):
                break
            self.frame.meter.charge(2 * _CALL + 8 * part.size)
            shorter = Graph(*contraction.contract(part.graph, backwards))
            part = SubMDP(self.frame, shorter, part._scheduler).restrict(everything)
        return part.compact()

    def bound(self) -> float:
        """Return the best value of a scheduler that sees the state and the clock.

        No assignment that this part was selected for does better. For a chain, it is the value.
        """
        return self._solution().value

    def advise(self, box: Box) -> Advice:
        """Return what the best scheduler says of the options in the box that selected this part."""
        return self._solution().advise(box, _NO_BOX)

    def deviations(self, box: Box, domain: Box, spread: float = 0.0) -> Advice:
        """Return what the best scheduler within a box would lose by taking any one option.

        `spread` is the flow that starts, beside that of the first state, over all others.
        """
        allowed = graph.enabled(self.graph.origin, self.frame.colors, box)
        steps = int(self.frame.horizon[self.graph.origin[0]])
        solved = _Solved(self, allowed, np.full_like(self._scheduler, NONE), steps)
        return solved.advise(domain, box, spread)

    def parameters(self) -> Ints:
        """Return the parameters that the colours of this part name."""
        colors = self.frame.colors
        is_here = np.zeros(len(colors.color_start) - 1, np.bool_)
        is_here[self.graph.origin] = True
        literals = colors.color_literal[np.repeat(is_here, np.diff(colors.color_start))]
        self.frame.meter.charge(4 * _CALL + 8 * len(colors.color_literal))
        return np.unique(colors.literal_parameter[literals]).astype(np.int32)

    def _solution(self) -> _Solved:
        if self._solved is None:
            self._solved = self._solve()
        return self._solved

    def _solve(self) -> _Solved:
        frame, steps = self.frame, self.frame.horizons
        if len(steps) > 1:
            starts = self.graph.origin[: self.graph.choice_start[1]]
            steps = tuple(np.unique(frame.horizon[starts]).tolist()) or (NONE,)
        if len(steps) > 1:
            everything = np.ones(frame.colors.option_start[-1], np.bool_)
            parts = (self.restrict(everything, frame.horizon == h)._solution() for h in steps)
            return max(parts, key=lambda solved: solved.value)
        solved = _Solved(self, np.ones(len(self.graph.leak), np.bool_), self._scheduler, steps[0])
        if self._source is not None:
            graph.remember(*self._source, self._scheduler)
            self._source = None
        return solved


class _Solved:
    """The best scheduler among the allowed choices, and its values."""

    def __init__(self, part: SubMDP, allowed: Bools, scheduler: Ints, steps: int) -> None:
        self._frame, self._graph, self._size = part.frame, part.graph, part.size
        self._allowed, self._scheduler, self._steps = allowed, scheduler, steps
        self._frame.meter.charge(_CALL + 4 * part.size)
        if steps == NONE:
            self._values = self._iterate()
            self.value = float(self._values[0])
        else:
            self._sweep()

    def advise(self, domain: Box, box: Box, spread: float = 0.0) -> Advice:
        frame, worst = self._frame, self._worst_regret()
        if self._steps == NONE:
            flow, regret = advice.follow(self._graph, self._scheduler, self._values, spread, worst)
            work = 12 * self._size
        else:
            past = self._steps, self._settled, self._values, self._scheduler
            flow, regret = horizon.follow_sweeps(
                self._graph, frame.clock, self._allowed, *past, worst
            )
            work = (2 + min(self._settled, 1000)) * self._size
        frame.meter.charge(_CALL + work + 4 * len(domain))
        return Advice(*advice.by_option(self._graph, frame.colors, domain, box, flow, regret))

    def _worst_regret(self) -> float:
        return 100 * (self._frame.scale + (abs(self.value) if math.isfinite(self.value) else 0))

    def _iterate(self) -> Floats:
        frame, part, scheduler = self._frame, self._graph, self._scheduler
        stay = np.full(len(scheduler), NONE, np.int32)
        if not (frame.always_ends and loops.take_any(part.choice_start, self._allowed, scheduler)):
            frame.meter.charge(10 * self._size)
            if loops.settle_loops(part, frame.endless, self._allowed, stay, scheduler):
                values = np.zeros(len(scheduler))
                values[0] = math.inf
                return values
        if frame.only_infinities:
            values = np.where(scheduler == NONE, -math.inf, 0.0)
        else:
            values = frame.meter.run(iteration.optimize, part, self._allowed, stay, scheduler)
        if not frame.always_ends:
            np.copyto(scheduler, stay, where=scheduler == loops.STOP)
        return values

    def _sweep(self) -> None:
        frame, n = self._frame, len(self._scheduler)
        self._values = np.empty(n * min(self._steps + 1, max(2, _MOST_LAYER_ENTRIES // n)))
        self.value, self._settled = frame.meter.run(
            horizon.sweep,
            *(self._graph, frame.clock, self._allowed, self._steps, frame.endless),
            *(self._values, self._scheduler),
        )
