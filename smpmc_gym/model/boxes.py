"""Count, split and list boxes: sets of assignments, held as masks over all options."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from smpmc_gym.model.mdp import Bools, ColoredMDP, Ints, owners
from smpmc_gym.model.problem import Box


class Space:
    """All assignments of a model's parameters."""

    def __init__(self, mdp: ColoredMDP) -> None:
        self.start = mdp.option_start
        self.parameter = owners(self.start)  # [options]
        self.controllable = mdp.controllable  # [parameters]
        self.of_policy = self.controllable[self.parameter]  # [options]
        self.uncontrollable: list[int] = np.flatnonzero(~self.controllable).tolist()
        self.first_of_variant = self.start[self.uncontrollable]
        self._admitted, self._of_variant = mdp.admitted, np.flatnonzero(~self.of_policy)
        self._axis = np.searchsorted(self.uncontrollable, self.parameter[self._of_variant])

    def everything(self) -> Box:
        """Return the box that keeps every option."""
        return np.ones(len(self.parameter), np.bool_)

    def options(self, parameter: int) -> slice:
        """Return where a parameter's options lie in a box."""
        return slice(self.start[parameter], self.start[parameter + 1])

    def kept(self, box: Box, parameter: int) -> Ints:
        """Return the options of a parameter that the box keeps."""
        return box[self.options(parameter)].nonzero()[0] + self.start[parameter]

    def counts(self, box: Box) -> Ints:
        """Return how many options of each parameter the box keeps."""
        return np.bincount(self.parameter[box], minlength=len(self.controllable))

    def split(self, box: Box, options: Ints) -> tuple[Box, Box]:
        """Return the part in which a parameter takes one of the given options, and the rest."""
        inside, outside = box.copy(), box.copy()
        inside[self.options(self.parameter[options[0]])] = False
        inside[options], outside[options] = True, False
        return inside, outside

    def variant(self, assignment: Sequence[int]) -> Box:
        """Return the box of a variant, given by one option of each uncontrollable parameter."""
        box = self.of_policy.copy()
        box[self.first_of_variant + np.array(assignment, np.int64)] = True
        return box

    def assignment(self, variant: Box) -> tuple[int, ...]:
        """The inverse of `variant`."""
        picked = np.flatnonzero(variant & ~self.of_policy)
        return tuple((picked - self.first_of_variant).tolist())

    def is_variant(self, box: Box) -> bool:
        """Return whether the one combination of uncontrollable options in the box is admitted."""
        return self._admitted is None or self.n_variants(box) > 0

    def assignments(self, box: Box) -> Iterator[tuple[int, ...]]:
        """Yield the variants in the box."""
        if self._admitted is None:
            return itertools.product(*(side.tolist() for side in self.sides(box)))
        return self._admitted.members(box[self._of_variant])

    def n_variants(self, box: Box) -> int:
        """Count the admitted combinations of uncontrollable options in the box."""
        kept = box[self._of_variant]
        if self._admitted is not None:
            return self._admitted.count(kept)
        counts = np.bincount(self._axis[kept], minlength=len(self.uncontrollable))
        return math.prod(counts.tolist())

    def narrowed(self, box: Box) -> Box:
        """Return the box without options that none of its variants has. It must have a variant."""
        if self._admitted is None:
            return box
        narrow = box.copy()
        narrow[self._of_variant] = self._admitted.narrowed(box[self._of_variant])
        return narrow

    def random_variant(self, box: Box, rng: np.random.Generator) -> Box:
        """Return any variant in the box, which must have one."""
        if self._admitted is None:
            return self.variant([side[rng.integers(len(side))] for side in self.sides(box)])
        index = self.n_variants(box) * int(rng.integers(2**62)) >> 62  # The count may be huge.
        return self.variant(self._admitted.member(index, box[self._of_variant]))

    def sides(self, box: Box) -> list[Ints]:
        """Return the options that the box keeps of each uncontrollable parameter, from 0."""
        return [np.flatnonzero(box[self.options(p)]) for p in self.uncontrollable]


def enabled_choices(mdp: ColoredMDP, box: Box) -> Bools:
    """Return which choices have a colour that holds somewhere in the box. It needs no kernel."""
    holds = _count_true(box[mdp.literal_option], mdp.literal_start) > 0
    return _count_true(~holds[mdp.color_literal], mdp.color_start) == 0


def _count_true(flags: Bools, start: Ints) -> Ints:
    return np.diff(np.concatenate([[0], np.cumsum(flags, dtype=np.int32)])[start])
