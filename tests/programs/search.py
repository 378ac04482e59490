"""Write the program of a seed, and shrink one that fails."""

import random

from tests.programs.grids import grid_program
from tests.programs.programs import corridor_program

_GRIDS = 25
"""One program in so many is a MiniGrid."""


class Picker:
    """Picks the `given` options, and after them random ones, or with no seed the first."""

    def __init__(self, given=(), seed=None):
        self.taken, self._given = [], given
        self._chance = None if seed is None else random.Random(seed)

    def __call__(self, options):
        if len(self.taken) < len(self._given):
            place = self._given[len(self.taken)] % len(options)
        else:
            place = self._chance.randrange(len(options)) if self._chance else 0
        self.taken.append(place)
        return options[place]

    def some(self, options, most):
        """Pick up to `most` different options."""
        left = list(options)
        return [
            left.pop(self(range(len(left)))) for _ in range(self(range(min(most, len(left)) + 1)))
        ]


def _written(pick):
    return pick([corridor_program] * (_GRIDS - 1) + [grid_program])(pick)


def source_of(seed):
    """Return the program of a seed."""
    return _written(Picker(seed=seed))


def shrunk(seed, fails, tries=200):
    """Return a short program that `fails`, by making each pick of a seed's the simplest in turn."""
    pick = Picker(seed=seed)
    source, picks, place = _written(pick), pick.taken, 0
    while place < len(picks) and tries:
        pick = Picker([*picks[:place], 0, *picks[place + 1 :]])
        if picks[place] and len(other := _written(pick)) <= len(source):
            tries -= 1
            source, picks = (other, pick.taken) if fails(other) else (source, picks)
        place += 1
    return source
