"""What is still to be done with one move, and the recipes to try for it.

Nothing tells the audit which draws lead down which branch, so it searches. It first tries the
lowest and the highest draws, since rare events lie there, whether the model has them or not. Then
it tries what has worked for moves with like probabilities. Then it takes turns among chance, the
middle between two recipes with different outcomes, and a known recipe with one draw changed.
"""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Iterator
from typing import Protocol

from smpmc_gym.export.conformance.tape import (
    FAIR,
    WORD_BYTES,
    WORD_MASK,
    Recipe,
    recipe_for,
    words_of,
)
from smpmc_gym.export.conformance.track import EpisodeTrack
from smpmc_gym.export.conformance.view import ModelMove

_LOW_WORDS = (16, 2**17)
"""As a double they are 2e-13, which is no sliver of rounding. The first is the least integer."""
_HIGH_WORDS = tuple(WORD_MASK - word for word in _LOW_WORDS)
_LOW, _HIGH = recipe_for(_LOW_WORDS), recipe_for(_HIGH_WORDS)
_MOST_EDGES = 6
"""So many doubles of one call are tried at their ends, the first two together."""
_MOST_BISECTED, _CHANGES_PER_TURN = 64, 3
_RARE = 0.1
"""A branch with less than this share of an even chance is not left to chance alone."""


class Errand(Protocol):
    """A reason to take a move."""

    move: ModelMove
    tries: int

    def is_open(self) -> bool:
        """Whether the move is to be taken again."""

    def recipe(self) -> Recipe:
        """Return the next recipe to try."""

    def note(self, drawn: Recipe, branch: int | None) -> None:
        """Learn what the try has drawn and, if that is known, where it has led."""


class Sampling:
    """Leaves a move to chance some number of times."""

    def __init__(self, move: ModelMove, samples: int) -> None:
        self.move, self.tries, self._left = move, 0, samples

    def is_open(self) -> bool:
        return self._left > 0

    def recipe(self) -> Recipe:
        return FAIR

    def note(self, drawn: Recipe, branch: int | None) -> None:
        self._left -= 1
        self.tries = 0


class Covering:
    """Seeks each branch of a move whose number, plus `offset`, is not in `done`.

    A move that is not in `probed` is also tried with its extreme draws.
    """

    def __init__(
        self,
        move: ModelMove,
        track: EpisodeTrack,
        chance: random.Random,
        done: set[int],
        offset: int,
        probed: set[int] | None,
    ) -> None:
        self.move, self.tries = move, 0
        self._track, self._chance, self._done, self._offset = track, chance, done, offset
        self._missing = list(move.branches)
        self._probed = None if probed is None or move.choice in probed else probed
        self._edges = [] if self._probed is None else [_LOW * 2]
        self._found: dict[int, tuple[Recipe, Recipe]] = {}
        """For each branch, the first and the latest recipe that led down it."""
        self._last: int | None = None
        self._search: Iterator[Recipe] | None = None
        self._like: list[Recipe] | None = None

    def is_open(self) -> bool:
        missing = self._missing
        while missing and missing[-1] + self._offset in self._done:
            missing.pop()
        return bool(missing or self._edges)

    def recipe(self) -> Recipe:
        if self._edges:
            return self._edges.pop()
        if self._last is None and self.tries % 2:  # Only chance counts for a hidden branch.
            return FAIR
        self._search = self._search or self._recipes()
        return next(self._search)

    def note(self, drawn: Recipe, branch: int | None) -> None:
        if self._probed is not None:
            self._probed.add(self.move.choice)
            self._probed, self._edges = None, self._other_edges(drawn)
        self._last = branch
        if branch is None or not drawn:
            return
        if branch not in self._found:
            self.tries = 0
            if self._like is not None:
                self._remember(drawn, self._like)
        self._found[branch] = self._found.get(branch, (drawn,))[0], drawn

    def _other_edges(self, drawn: Recipe) -> list[Recipe]:
        later = range(2 * len(_LOW), min(len(drawn), _MOST_EDGES * len(_LOW)), len(_LOW))
        edges = [self._chance.randbytes(start) + end for start in later for end in (_LOW, _HIGH)]
        return [*edges, _HIGH * 2] if drawn else []

    def _remember(self, drawn: Recipe, like: list[Recipe]) -> None:
        if drawn in like:
            like.remove(drawn)
        like[:] = [drawn, *like[: min(2 * len(self.move.branches), _MOST_BISECTED)]]

    def _recipes(self) -> Iterator[Recipe]:
        ledger, chances = self._track.ledger, self._track.view.probability
        for branch in self._missing[::-1]:
            if branch + self._offset not in self._done and branch in ledger.recipes:
                yield ledger.recipes[branch]
        law = tuple(sorted(math.frexp(chances[branch])[1] for branch in self.move.branches))
        self._like = ledger.recipes_by_law.setdefault(law, [])
        yield from list(self._like)
        bisected, n_bisected = set[tuple[int, int]](), 1
        while True:
            yield FAIR
            if n_bisected < (n_found := len(self._found)) and len(law) <= _MOST_BISECTED:
                yield from self._bisections(bisected)
                n_bisected = n_found
            if self._found and chances[self._missing[-1]] * len(self.move.branches) < _RARE:
                yield from (self._changed() for _ in range(_CHANGES_PER_TURN))

    def _bisections(self, done: set[tuple[int, int]]) -> Iterator[Recipe]:
        """Close in on each new border between two outcomes, at which a third may lie."""
        firsts = sorted((words_of(first), branch) for branch, (first, _) in self._found.items())
        for (low, below), (high, above) in itertools.pairwise(firsts):
            if (below, above) not in done:
                done.add((below, above))
                yield from self._bisection(low, below, high, above)

    def _bisection(
        self, low: list[int], below: int, high: list[int], above: int
    ) -> Iterator[Recipe]:
        place = next((i for i, (a, b) in enumerate(zip(low, high, strict=False)) if a != b), None)
        rarest = min(self._track.view.probability[branch] for branch in self._missing)
        while place is not None and high[place] - low[place] > max(rarest * WORD_MASK / 2, 1):
            middle = [*low[:place], (low[place] + high[place]) // 2, *low[place + 1 :]]
            yield recipe_for(middle)
            if self._last not in (below, above):
                return
            low, high = (middle, high) if self._last == below else (low, middle)

    def _changed(self) -> Recipe:
        """Return a known recipe, often that of the rarest branch, with one draw changed."""
        chance, branches = self._chance, list(self._found)
        rarest = min(branches, key=self._track.view.probability.__getitem__)
        recipe = self._found[chance.choice([rarest, chance.choice(branches)])][1]
        start = chance.randrange(0, len(recipe), chance.choice([WORD_BYTES, len(_LOW)]))
        small = max(chance.getrandbits(32) >> chance.randrange(28), _LOW_WORDS[0])
        new = chance.choice([_LOW, _HIGH, recipe_for([small]), recipe_for([WORD_MASK - small])])
        return (recipe[:start] + new + recipe[start + len(new) :])[: len(recipe)]
