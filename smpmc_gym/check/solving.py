"""Find the best scheduler of one graph, with the kernel and the precision that it needs.

With a horizon, that is backward induction (`horizon`). Without one, graph analysis (`loops`) first
settles the runs that never end, and policy iteration (`iteration`) does the rest. It starts at a
rough precision, since most bounds are far from their cutoff, and is sharpened on demand.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smpmc_gym.check import advice, horizon, iteration, loops
from smpmc_gym.check.graph import Colors, Graph
from smpmc_gym.check.horizon import Clock
from smpmc_gym.check.meter import CALL, Meter
from smpmc_gym.model.mdp import NONE, Bools, Floats, Ints
from smpmc_gym.model.problem import Box

ROUGH, EXACT = 1e-3, 1e-13
"""Precisions of iterative solves. The second is what rounding allows."""

_MOST_LAYER_ENTRIES = 2_000_000


@dataclass(frozen=True, eq=False)
class Frame:
    """What all sub-MDPs of one model share: everything about its normal form but the graph."""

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

    @cached_property
    def any_start(self) -> Bools:
        """The mask that lets a selection take each choice of the start."""
        return np.ones(len(self.horizon), np.bool_)


class Advice(NamedTuple):
    """By option: what picking it loses, and the best scheduler's flow for and against it."""

    loss: Floats
    used: Floats
    missed: Floats


class Solving:
    """The best value of a graph, as far as it has been worked out.

    Until `is_exact`, `value` is within `error` of that of some scheduler, and bounds nothing.
    """

    def __init__(
        self,
        frame: Frame,
        graph: Graph,
        allowed: Bools,
        scheduler: Ints,
        guess: Floats,
        steps: int,
        enough: float = math.inf,
    ) -> None:
        self.values, self.error, self.precision = guess, 0.0, EXACT
        self._frame, self._graph, self._size = frame, graph, size_of(graph)
        self._allowed, self._scheduler, self._steps = allowed, scheduler, steps
        self._stay = np.empty(len(scheduler), np.int32)
        self._stay.fill(NONE)
        frame.meter.spent += CALL + 4 * self._size
        if steps != NONE:
            self._sweep()
        elif not self._is_decided_by_graph():
            self._iterate(ROUGH, enough)

    @property
    def is_exact(self) -> bool:
        return self.precision <= EXACT

    def sharpen(self, wanted: float = EXACT) -> None:
        """Solve again with a higher precision, on the way to the one that is wanted."""
        self._iterate(min(ROUGH, max(wanted, self.precision / 200)))

    def lies_below(self, cutoff: float) -> bool:
        """Return True only if the best value is below the cutoff. It costs less than that value."""
        if not (math.isfinite(self.value) and math.isfinite(cutoff)):
            return False
        task = self._graph, self._allowed, self._stay, self._scheduler, self.values
        return self._frame.meter.run(iteration.lies_below, *task, cutoff, size=self._size)

    def advise(self, domain: Box, box: Box, spread: float = 0.0) -> Advice:
        """Return advice on the options in `domain`, with other parameters kept within `box`."""
        frame, graph, scheduler = self._frame, self._graph, self._scheduler
        worst = 100 * (frame.scale + (abs(self.value) if math.isfinite(self.value) else 0))
        if self._steps == NONE:
            if not frame.always_ends:
                scheduler = np.where(scheduler == loops.STOP, self._stay, scheduler)
            flow, regret = advice.follow(graph, scheduler, self.values, spread, worst)
            work = 12 * self._size
        else:
            past = self._steps, self._settled, self._layers, scheduler
            flow, regret = horizon.follow_sweeps(graph, frame.clock, self._allowed, *past, worst)
            work = (2 + min(self._settled, 1000)) * self._size
        frame.meter.charge(CALL + work + 4 * len(domain))
        return Advice(*advice.by_option(graph, frame.colors, domain, box, flow, regret))

    def _is_decided_by_graph(self) -> bool:
        frame, graph, scheduler = self._frame, self._graph, self._scheduler
        if not (frame.always_ends and loops.take_any(graph.choice_start, self._allowed, scheduler)):
            frame.meter.charge(6 * self._size)
            if loops.settle_loops(graph, frame.endless, self._allowed, self._stay, scheduler):
                self.value, self.values = math.inf, np.zeros(len(scheduler))
                return True
        if frame.only_infinities:
            self.values = np.where(scheduler == NONE, -math.inf, 0.0)
            self.value = float(self.values[0])
        return frame.only_infinities

    def _iterate(self, precision: float, enough: float = math.inf) -> None:
        task = self._graph, self._allowed, self._stay, self._scheduler, self.values
        terms = precision, enough, self._frame.always_ends
        self.error = self._frame.meter.run(iteration.optimize, *task, *terms, size=self._size)
        self.value, self.precision = float(self.values[0]), precision if self.error else EXACT
        if self.error and self.value - self.error >= enough:  # It may have stopped early.
            self.precision = math.inf

    def _sweep(self) -> None:
        frame, n = self._frame, len(self._scheduler)
        self._layers = np.empty(n * min(self._steps + 1, max(2, _MOST_LAYER_ENTRIES // n)))
        task = self._graph, frame.clock, self._allowed, self._steps, frame.endless
        self.value, self._settled = frame.meter.run(
            horizon.sweep, *task, self._layers, self._scheduler, size=self._size
        )


def size_of(graph: Graph) -> int:
    """Return about how many numbers one pass over a graph reads."""
    return len(graph.target) + 2 * len(graph.leak) + 2 * len(graph.choice_start)
