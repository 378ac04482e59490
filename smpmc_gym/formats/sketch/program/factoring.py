"""Take a command with holes in several branches as two steps: first the chance, then the holes.

`0.5:(x'=a) + 0.5:(x'=b)` has a choice for each pair of options. With a state in between that notes
which change is still to be made, it has one for each option. That keeps the value of a chain,
unless its steps are counted.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from operator import or_

from smpmc_gym.formats.sketch.colors import Cases
from smpmc_gym.formats.sketch.terms import Numbering, Term

_MOST_COMBINATIONS = 64
"""Up to here, one step is no larger than two, and gives tighter bounds."""
WIDTH = 32

Change = int | str
"""What is added to the state, or why that cannot be done."""


class PendingChange:
    """A field of the state in which a module notes a change that it has yet to make, or 0."""

    def __init__(self, shift: int) -> None:
        self.is_allowed = False
        self.mask = ((1 << WIDTH) - 1) << shift
        self._shift = shift
        self._changes: Numbering[Cases[Change]] = Numbering()

    def is_worthwhile(self, changes: Sequence[Term]) -> Term:
        """Return a test of whether the branches of a command have too many combinations."""

        def test(state: int) -> bool:
            return self.is_allowed and _multiply([change.cases(state) for change in changes])

        return Term(test, reduce(or_, (change.reads for change in changes)), type="bool")

    def noted(self, change: Term) -> Term:
        """Return the change of the state that only notes this one."""

        def note(state: int) -> Change:
            if len(cases := change.cases(state)) == 1:
                return cases[0][1]
            return (self._changes[cases] + 1) << self._shift

        return Term(note, change.reads)

    def made(self, state: int) -> Cases[Change]:
        """Return the change that a state has noted, which also clears the note."""
        note = state & self.mask
        cases = self._changes.items_in_order[(note >> self._shift) - 1]
        return tuple((color, c if isinstance(c, str) else c - note) for color, c in cases)


def _multiply(branches: list[Cases[Change]]) -> bool:
    holes = {(hole, every) for cases in branches for color, _ in cases for hole, _, every in color}
    assignments = math.prod(every.bit_length() for _, every in holes)
    combinations = min(assignments, math.prod(map(len, branches)))
    return combinations > max(_MOST_COMBINATIONS, 2 * sum(map(len, branches)))
