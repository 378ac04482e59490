"""Which combinations of options are variants of a family, where not all of them are.

Questions take `kept`: a mask over the options of these parameters, numbered through them in turn.
Without it they are about the whole set. Members come in order, the last parameter changing fastest.
"""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

Assignment = tuple[int, ...]
"""One option of each parameter, counted from 0."""
Mask = NDArray[np.bool_]

_DEEPEST_TRAIL = 64


class Admitted(ABC):
    """A set of assignments. `shape` has the number of options of each parameter."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)
        self.first = np.cumsum([0, *shape], dtype=np.int64)[:-1]
        self._parameter = np.repeat(np.arange(len(shape)), shape)
        self._everything = np.ones(sum(shape), np.bool_)

    def __contains__(self, assignment: Sequence[int]) -> bool:
        return self.count(self.keeping(assignment)) > 0

    def keeping(self, partial: Sequence[int | None]) -> Mask:
        """Return the mask that keeps one option of each parameter, or all where there is None."""
        options = np.array([-1 if at is None else at for at in partial], np.int64)
        kept = (options < 0)[self._parameter]
        kept[(self.first + options)[options >= 0]] = True
        return kept

    @abstractmethod
    def count(self, kept: Mask | None = None) -> int:
        """Return how many members there are."""

    @abstractmethod
    def members(self, kept: Mask | None = None) -> Iterator[Assignment]:
        """Yield the members."""

    @abstractmethod
    def member(self, index: int, kept: Mask | None = None) -> Assignment:
        """Return the member at a place in `members`, without going through those before it."""

    @abstractmethod
    def narrowed(self, kept: Mask) -> Mask:
        """Return the options that some member has. There must be a member."""

    @abstractmethod
    def projected(self, parameters: Sequence[int]) -> Admitted:
        """Return the combinations of options that members have for just these parameters."""


class Listed(Admitted):
    """A set that is given member by member, in order."""

    def __init__(self, shape: Sequence[int], members: Iterable[Sequence[int]]) -> None:
        super().__init__(shape)
        smallest = np.min_scalar_type(max(shape, default=1))
        # A last column of zeros counts the rows, also where there is no parameter.
        entries = itertools.chain.from_iterable((*member, 0) for member in members)
        self._rows = np.fromiter(entries, smallest).reshape(-1, len(shape) + 1)[:, :-1]
        whole = self._everything, np.arange(len(self._rows))
        self._trail: tuple[tuple[Mask, NDArray[np.int64]], ...] = (whole,)
        """Ever smaller masks that were asked about, with their rows. Searches go depth first."""

    def count(self, kept: Mask | None = None) -> int:
        return len(self._places(kept))

    def members(self, kept: Mask | None = None) -> Iterator[Assignment]:
        return (tuple(self._rows[place].tolist()) for place in self._places(kept))

    def member(self, index: int, kept: Mask | None = None) -> Assignment:
        return tuple(self._rows[self._places(kept)[index]].tolist())

    def narrowed(self, kept: Mask) -> Mask:
        rows, narrow = self._rows[self._places(kept)], np.zeros_like(kept)
        for first, column in zip(self.first, rows.T, strict=True):
            narrow[first + column] = True
        return narrow

    def projected(self, parameters: Sequence[int]) -> Admitted:
        rows = np.unique(self._rows[:, list(parameters)], axis=0).tolist() if parameters else [()]
        return Listed([self.shape[parameter] for parameter in parameters], rows)

    def _places(self, kept: Mask | None) -> NDArray[np.int64]:
        trail = self._trail
        if kept is None:
            return trail[0][1]
        while (kept > trail[-1][0]).any():
            trail = trail[:-1]
        wider, places = trail[-1]
        for parameter in (cut := np.unique(self._parameter[wider > kept]).tolist()):
            places = places[kept[self.first[parameter] + self._rows[places, parameter]]]
        self._trail = (*trail[:_DEEPEST_TRAIL], (kept.copy(), places)) if cut else trail
        return places


class FewOf(Admitted):
    """The assignments in which at most `most` of some two-option parameters take option 1."""

    def __init__(self, shape: Sequence[int], counted: Iterable[int], most: int) -> None:
        super().__init__(shape)
        self._is_counted, self._most = np.isin(np.arange(len(shape)), list(counted)), most
        self._off = self.first[self._is_counted]

    def count(self, kept: Mask | None = None) -> int:
        kept = self._everything if kept is None else kept
        sizes = np.bincount(self._parameter[kept], minlength=len(self.shape))
        if not sizes.all():
            return 0
        n_open, spare = int((sizes[self._is_counted] == 2).sum()), self._spare(kept)
        return _subsets(n_open, spare) * math.prod(sizes[~self._is_counted].tolist())

    def members(self, kept: Mask | None = None) -> Iterator[Assignment]:
        kept = self._everything if kept is None else kept
        if not self.count(kept):
            return
        sides = [np.flatnonzero(side).tolist() for side in np.split(kept, self.first)[1:]]
        costs = [int(c and len(side) > 1) for c, side in zip(self._is_counted, sides, strict=True)]
        member, places, spare = [side[0] for side in sides], [0] * len(sides), self._spare(kept)
        while True:  # Count like an odometer whose counted wheels turn only while some are spare.
            yield tuple(member)
            at = len(sides) - 1
            while at >= 0 and (places[at] + 1 == len(sides[at]) or costs[at] > spare):
                spare, places[at], member[at] = spare + costs[at] * places[at], 0, sides[at][0]
                at -= 1
            if at < 0:
                return
            spare, places[at] = spare - costs[at], places[at] + 1
            member[at] = sides[at][places[at]]

    def member(self, index: int, kept: Mask | None = None) -> Assignment:
        kept = self._everything if kept is None else kept
        sizes = np.bincount(self._parameter[kept], minlength=len(self.shape))
        n_open, spare = int((sizes[self._is_counted] == 2).sum()), self._spare(kept)
        free, places = math.prod(sizes[~self._is_counted].tolist()), []
        for size, is_counted in zip(sizes.tolist(), self._is_counted.tolist(), strict=True):
            if is_counted and size == 2:
                n_open -= 1
                if place := int(index >= (with_first := free * _subsets(n_open, spare))):
                    index, spare = index - with_first, spare - 1
            else:
                free //= size
                place, index = divmod(index, free * _subsets(n_open, spare))
            places.append(place)
        chosen = np.flatnonzero(kept)[np.cumsum(sizes) - sizes + np.array(places, np.int64)]
        return tuple((chosen - self.first).tolist())

    def narrowed(self, kept: Mask) -> Mask:
        narrow = kept.copy()
        if self._spare(kept) == 0:
            narrow[self._off[kept[self._off]] + 1] = False
        return narrow

    def projected(self, parameters: Sequence[int]) -> Admitted:
        counted = np.flatnonzero(self._is_counted[list(parameters)]).tolist()
        return FewOf([self.shape[parameter] for parameter in parameters], counted, self._most)

    def _spare(self, kept: Mask) -> int:
        return self._most - int(np.count_nonzero(~kept[self._off]))


@functools.lru_cache(maxsize=2**14)
def _subsets(n: int, most: int) -> int:
    """Return in how many ways at most so many of `n` things can be taken."""
    return sum(math.comb(n, taken) for taken in range(most + 1))
