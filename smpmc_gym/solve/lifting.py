"""Bound a family of chains over ranges: lift a box of points, and split it until the gap closes.

Values are in the normal form, where higher is better, but for those of the result.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.check import normal_form
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.check.meter import Meter
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.equality import margin
from smpmc_gym.model.parametric import ParametricMDP, Piece, Spans
from smpmc_gym.model.polynomials import Variable
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.worst_case import Verifier, Worst

_GAP = 1e-3
_SHARE_OF_GAP = 0.5
"""The rest is for the distance between the worst point and the points that a search has seen."""
_NARROWEST = 2.0**-34
_MOST_LOPSIDED = 64
_MOST_SPLITS = 50_000


def gap(value: float) -> float:
    """Return how far a proved bound may lie from the value at the worst point that was found."""
    return _GAP * max(1.0, abs(value)) if math.isfinite(value) else 0.0


class Floor(NamedTuple):
    """What is proved over all points, and the worst that was found. In the objective's units."""

    value: float
    """No point of any variant is worse."""
    worst_point: dict[int, float]
    worst_options: tuple[int, ...]
    """The option of each parameter there, which for a range is its piece."""


class _Part(NamedTuple):
    """A box of points, within one piece of each range."""

    floor: float
    order: int
    spans: Spans
    variants: Box
    pieces: dict[int, Piece]


def floor_of(chains: ParametricMDP, deadline: Deadline, limit: float | None = None) -> Floor:
    """Return a bound for all points, and go on until it shows whether all meet the `limit`.

    At the deadline, the bound so far comes back. Raises `OutOfTime` if there is none yet.
    """
    load_kernels(deadline)
    sign = normal_form.sign(chains.skeleton)
    search = _Search(chains, deadline)
    with suppress(OutOfTime):
        search.refine(-math.inf if limit is None else sign * limit - margin(limit))
    options = search.space.assignment(search.worst.variant)
    return Floor(sign * search.floor + 0.0, search.point, options)


class _Search:
    """Invariant: the parts cover all points, and no point of a part is below its floor."""

    def __init__(self, chains: ParametricMDP, deadline: Deadline) -> None:
        self.space = Space(chains.skeleton)
        self.worst = Worst(math.inf, self.space.everything())
        self.point: dict[int, float] = {}
        self._chains, self._meter = chains, Meter(deadline)
        self._order = itertools.count(0, -1)  # The newest of equals first, to give up soon.
        cells = list(self._cells())
        for cell in cells:
            for point in [*_corners(cell), _center(cell.spans)]:
                self._test(point, cell.variants)
        self._parts = sorted(self._bounded(cell, cell.spans) for cell in cells)

    @property
    def floor(self) -> float:
        return min(self._parts[0].floor, self.worst.value)

    def refine(self, cutoff: float) -> None:
        """Split the lowest part until it is near the worst point, and on its side of the cutoff."""
        for _ in range(_MOST_SPLITS):
            worst, lowest = self.worst.value, self._parts[0]
            wanted = worst - _SHARE_OF_GAP * gap(worst)
            if self.floor >= (max(wanted, cutoff) if worst >= cutoff else wanted):
                return
            self._meter.deadline.check()
            if not (halves := self._halves(lowest)):
                return
            heapq.heapreplace(self._parts, halves[0])
            heapq.heappush(self._parts, halves[1])
            if lowest.floor < self.worst.value:
                self._test(_center(min(halves).spans), lowest.variants)

    def _cells(self) -> Iterator[_Part]:
        """Yield a part for each way to take one piece of each range."""
        ranges, space = self._chains.pieces, self.space
        for picked in itertools.product(*map(enumerate, ranges.values())):
            variants, pieces = space.everything(), {}
            for parameter, (option, piece) in zip(ranges, picked, strict=True):
                variants[space.options(parameter)] = False
                variants[space.start[parameter] + option] = True
                pieces[parameter] = piece
            spans = {parameter: self._span(piece) for parameter, piece in pieces.items()}
            yield _Part(-math.inf, 0, spans, variants, pieces)

    def _span(self, piece: Piece) -> tuple[float, float]:
        if not isinstance(piece, Variable):
            return piece, piece
        if piece in self._chains.variables:
            return piece.low, piece.high
        return ((piece.low + piece.high) / 2,) * 2  # It makes no difference to these chains.

    def _halves(self, part: _Part) -> list[_Part]:
        """Split the range that raises the floors most, of those that are not far the narrowest."""
        widths = {
            parameter: (high - low) / (piece.high - piece.low)
            for parameter, (low, high) in part.spans.items()
            if isinstance(piece := part.pieces[parameter], Variable)
            and low < (low + high) / 2 < high
        }
        least = max(_NARROWEST, max(widths.values(), default=0) / _MOST_LOPSIDED)
        wide = sorted((p for p in widths if widths[p] >= least), key=lambda p: -widths[p])
        splits = [[self._bounded(part, spans) for spans in _split(part.spans, p)] for p in wide]
        return max(splits, key=lambda halves: sum(half.floor for half in halves), default=[])

    def _bounded(self, part: _Part, spans: Spans) -> _Part:
        floor = max(part.floor, self._least(spans, part.variants).value)
        return part._replace(floor=floor, order=next(self._order), spans=spans)

    def _test(self, point: dict[int, float], variants: Box) -> None:
        found = self._least({parameter: (at, at) for parameter, at in point.items()}, variants)
        if found.value < self.worst.value:
            self.worst, self.point = found, point
        elif not self.point:  # Its value is infinite, and so far that of all others.
            first = self.space.variant(next(self.space.assignments(variants)))
            self.worst, self.point = Worst(found.value, first), point

    def _least(self, spans: Spans, variants: Box) -> Worst:
        """Return the lowest value in the lifted model, or the worst so far if that is lower."""
        form = normal_form.values(self._chains.lifted(spans), self._meter)
        verifier = Verifier(self.space, form, variants, self.worst)
        verifier.run([variants])
        return verifier.worst


def _corners(cell: _Part) -> Iterator[dict[int, float]]:
    """Yield the corners that belong to a cell."""
    sides = [
        [end for end in dict.fromkeys(span) if end not in getattr(cell.pieces[p], "open_ends", ())]
        for p, span in cell.spans.items()
    ]
    return (dict(zip(cell.spans, ends, strict=True)) for ends in itertools.product(*sides))


def _center(spans: Spans) -> dict[int, float]:
    return {parameter: (low + high) / 2 for parameter, (low, high) in spans.items()}


def _split(spans: Spans, parameter: int) -> list[Spans]:
    low, high = spans[parameter]
    middle = (low + high) / 2
    return [{**spans, parameter: half} for half in ((low, middle), (middle, high))]
