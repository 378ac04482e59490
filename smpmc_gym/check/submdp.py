"""The sub-MDP that a box leaves, and the bound that it puts on every assignment in the box.

An assignment leaves one choice in each state, and each of those is in the sub-MDP. So it is one of
the sub-MDP's schedulers, and is worth no more than the best. That one may pick other options in
each state, which is why the bound can be loose, and why splitting the box tightens it.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from smpmc_gym.check import graph
from smpmc_gym.check.graph import Graph, Indices
from smpmc_gym.check.meter import CALL
from smpmc_gym.check.solving import EXACT, ROUGH, Advice, Frame, Solving, size_of
from smpmc_gym.model.mdp import NONE, Bools, Floats, Ints, gather
from smpmc_gym.model.problem import Box

_NO_BOX = np.zeros(0, np.bool_)
_FINE = 1e-7


class _WarmStart(NamedTuple):
    """By state: what the latest selections came to. The next one starts from there."""

    scheduler: Ints
    values: Floats


class SubMDP:
    """A part of a colored MDP. Higher values are better, whatever the objective's direction."""

    def __init__(
        self,
        frame: Frame,
        part: Graph,
        scheduler: Ints,
        source: tuple[_WarmStart, Indices, Indices] | None = None,
    ) -> None:
        self.frame, self.graph, self.size = frame, part, size_of(part)
        self._scheduler, self._source = scheduler, source
        self._warm_start: _WarmStart | None = None
        self._solving: Solving | None = None

    def restrict(self, box: Box, may_start: Bools | None = None) -> SubMDP:
        """Return what the choices whose colour holds somewhere in the box can reach."""
        frame = self.frame
        if self._warm_start is None:
            self._warm_start = _WarmStart(self._scheduler.copy(), np.zeros(len(self._scheduler)))
        starts = frame.any_start if may_start is None else may_start
        fields, states, choices, kept = graph.select(
            self.graph, frame.colors, box, starts, self._warm_start.scheduler
        )
        part = SubMDP(frame, Graph(*fields), kept, (self._warm_start, states, choices))
        frame.meter.charge(CALL + 4 * part.size + self.size // 2 + len(box) // 4)
        return part

    def negated(self) -> SubMDP:
        """Return the same MDP for an opponent, whose best value is minus our worst."""
        clock = self.frame.clock._replace(reward=-self.frame.clock.reward)
        frame = replace(self.frame, clock=clock, endless=0.0 - self.frame.endless)
        return SubMDP(frame, self.graph._replace(reward=-self.graph.reward), self._scheduler.copy())

    def contracted(self) -> SubMDP:
        """Return a compact copy with the same values, and fewer states that have one choice."""
        part, everything = self, np.ones(self.frame.colors.option_start[-1], np.bool_)
        for backwards in (True, False, True) if self.frame.horizons == (NONE,) else ():
            if 8 * np.count_nonzero(np.diff(part.graph.choice_start) == 1) < len(part._scheduler):
                break
            self.frame.meter.charge(2 * CALL + 8 * part.size)
            shorter = Graph(*graph.contract(part.graph, backwards))
            part = SubMDP(self.frame, shorter, part._scheduler).restrict(everything)
        tight = copy.deepcopy(part.graph)  # `select` leaves room to spare.
        return SubMDP(self.frame, tight, part._scheduler.copy())

    def bound(self) -> float:
        """Return the best value of a scheduler that sees the state and the clock.

        No assignment that this part was selected for does better. For a chain, it is the value.
        """
        return self.estimate(EXACT)

    def reaches(self, cutoff: float, *, hastily: bool = False) -> bool:
        """Return whether the bound is at least the cutoff, as precisely as that takes.

        `hastily` stops at the first scheduler that shows it, which makes later questions dearer.
        """
        solving = self._solved(cutoff if hastily else math.inf)
        while not solving.is_exact and solving.value - solving.error < cutoff:
            is_short = solving.value + solving.error < cutoff
            if is_short and (self._is_chain() or solving.lies_below(cutoff)):
                return False
            self._sharpen(solving)
        return solving.value >= cutoff

    def estimate(self, precision: float = ROUGH) -> float:
        """Return the value of a good scheduler, roughly. It is the bound if `is_exact`."""
        solving = self._solved()
        while solving.precision > precision:
            self._sharpen(solving, precision)
        return solving.value

    def estimate_within(self, error: float) -> float:
        """Like `estimate`, but to about the given absolute error."""
        solving = self._solved()
        if solving.error > error:
            precision = 0.5 * min(ROUGH, solving.precision) * error / solving.error
            return self.estimate(max(_FINE, precision))
        return self.estimate()

    @property
    def is_exact(self) -> bool:
        """Whether `estimate` has come to the bound itself."""
        return self._solved().is_exact

    def advise(self, box: Box) -> Advice:
        """Return what the best scheduler says of the options in the box that selected this part."""
        self.estimate()
        return self._solved().advise(box, _NO_BOX)

    def deviations(self, box: Box, domain: Box, spread: float = 0.0) -> Advice:
        """Return what the best scheduler within a box would lose by taking any one option.

        `spread` is the flow that starts, beside that of the first state, over all others.
        """
        allowed, n = graph.enabled(self.graph.origin, self.frame.colors, box), len(self._scheduler)
        steps = int(self.frame.horizon[self.graph.origin[0]])
        fresh = np.full(n, NONE, np.int32), np.zeros(n)
        return Solving(self.frame, self.graph, allowed, *fresh, steps).advise(domain, box, spread)

    def parameters(self) -> Ints:
        """Return the parameters that the colours of this part name."""
        colors = self.frame.colors
        _, entries = gather(colors.color_start.view(np.int32), self.graph.origin)
        self.frame.meter.charge(4 * CALL + 20 * len(entries))
        return np.flatnonzero(np.bincount(colors.literal_parameter[colors.color_literal[entries]]))

    def _is_chain(self) -> bool:
        starts = self.graph.choice_start
        return len(self.graph.leak) < len(starts) and bool(np.diff(starts).max() == 1)

    def _solved(self, enough: float = math.inf) -> Solving:
        if self._solving is None:
            self._solving = self._solve(enough)
        return self._solving

    def _solve(self, enough: float) -> Solving:
        frame, steps = self.frame, self.frame.horizons
        if len(steps) > 1:
            starts = self.graph.origin[: self.graph.choice_start[1]]
            steps = tuple(np.unique(frame.horizon[starts]).tolist()) or (NONE,)
        if len(steps) > 1:
            everything = np.ones(frame.colors.option_start[-1], np.bool_)
            parts = (self.restrict(everything, frame.horizon == h) for h in steps)
            return max(parts, key=SubMDP.bound)._solved()
        allowed, source = np.empty(len(self.graph.leak), np.bool_), self._source
        allowed.fill(True)
        guess = (
            np.zeros(len(self._scheduler)) if source is None else source[0].values.take(source[1])
        )
        solving = Solving(frame, self.graph, allowed, self._scheduler, guess, steps[0], enough)
        self._save_warm_start(solving)
        return solving

    def _sharpen(self, solving: Solving, wanted: float = EXACT) -> None:
        solving.sharpen(wanted)
        self._save_warm_start(solving)

    def _save_warm_start(self, solving: Solving) -> None:
        if self._source is not None and solving.precision <= ROUGH:
            warm_start, states, choices = self._source
            graph.remember(*warm_start, states, choices, self._scheduler, solving.values)
