"""What the searches share: the best policies, witnesses, conflicts and the cutoffs to meet."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smpmc_gym.model.equality import margin
from smpmc_gym.model.mdp import Ints
from smpmc_gym.model.problem import Box
from smpmc_gym.model.tree import Node, count_tests, depth_of

ANY_SIZE = sys.maxsize

# An answer's distance from the optimum is the sum of these shares of the margin of equality and of
# the share that verification takes, which stays under 1.
_IMPROVEMENT = 0.1
_EQUALITY = 0.88


class Found(NamedTuple):
    """A policy that is verified in every variant and condition. Higher values are better."""

    policy: Box
    tree: Node | None
    value: float
    worst_variant: Box
    collected: float = 0.0
    """The expected sum of the sizes of its rewards there, which sets the margin near zero."""

    @property
    def tests(self) -> int:
        """The size of the tree. A table counts as larger than any."""
        return ANY_SIZE if self.tree is None else count_tests(self.tree)


class Conflict(NamedTuple):
    """A set of options, of which a policy must pick one to be of use.

    No policy that picks none of the `escapes` is worth more than `bound`.
    """

    escapes: Ints
    bound: float
    is_absolute: bool = False
    """Whether such a policy fails a side condition, and so is of no use at any cutoff."""

    def rules_out(self, cutoff: float) -> bool:
        """Return whether a policy needs one of the escapes to meet the cutoff."""
        return self.is_absolute or self.bound < cutoff


@dataclass(frozen=True)
class Question:
    """What a search is asked for: a table or a tree, how good, and how small.

    A policy meets a cutoff if its value is at least that. Ties are already worked in.
    """

    tree: bool
    floor: float | None = None
    """The cutoff to meet. None asks for the best value."""
    tolerance: float | None = None
    """If given, a tree need only come this close to the best table."""
    shrink: bool = False
    max_tests: int = ANY_SIZE
    max_depth: int = ANY_SIZE


@dataclass
class Knowledge:
    """All that the searches have found, as plain data that can be sent to a worker.

    Tables and trees are both sought for every question: a tree is a table, a table can be turned
    into a tree, and what no table reaches no tree does. Cutoffs only ever rise.
    """

    question: Question
    best: Found | None = None
    trees: list[Found] = field(default_factory=list)
    """By size. Each is better than those before it."""
    fewest_tests: int = 0
    """No tree with fewer tests meets the tree cutoff."""
    witnesses: dict[tuple[int, bytes], Box] = field(default_factory=dict)
    """Variants, each under the number of the criterion that a candidate failed there."""
    conflicts: dict[bytes, Conflict] = field(default_factory=dict)
    prices: dict[int, float] = field(default_factory=dict)
    """By the number of a side condition: what heuristics take a unit of its value to be worth."""

    @property
    def wants_table(self) -> bool:
        """Whether a better table would still be of use."""
        if self.best is None:
            return True
        return self.question.floor is None and self.best.value < math.inf

    @property
    def table_cutoff(self) -> float:
        """The value that a table must reach to be of use."""
        floor = self.question.floor
        return self._above(self.best) if floor is None else floor

    @property
    def tree_cutoff(self) -> float:
        """The value that a tree must reach to be of use."""
        if self.question.floor is not None or not self.question.tree:
            return self.table_cutoff
        if self.question.tolerance is None:
            return self._above(self.trees[-1] if self.trees else None)
        return -math.inf if self.best is None else self.within_tolerance(self.best.value)

    @property
    def max_tests(self) -> int:
        """The most tests that a tree may have to be of use; negative if none is."""
        question = self.question
        if not question.tree:
            return question.max_tests if self.wants_table else -1
        if (tree := self.smallest(self.tree_cutoff)) is None:
            return question.max_tests
        return tree.tests - 1 if question.shrink else -1

    def smallest(self, cutoff: float) -> Found | None:
        """Return the smallest known tree that meets a cutoff."""
        return next((tree for tree in self.trees if tree.value >= cutoff), None)

    def within_tolerance(self, best: float) -> float:
        """Return the cutoff of the values that come close enough to `best`."""
        if math.isinf(best):
            return best
        collected = self.best.collected if self.best else 0.0
        return self.equal_to(best - (self.question.tolerance or 0.0) * abs(best), collected)

    def equal_to(self, value: float, collected: float) -> float:
        """Return the cutoff that this value and its equals meet."""
        return value - _EQUALITY * margin(value, collected)

    def record(self, found: Found) -> None:
        """Keep a verified policy, unless one that is as good and as small is known."""
        self.add_witness(found.worst_variant)
        if self.best is None or found.value > self.best.value:
            self.best = found
        if found.tree is None or found.tests > self.question.max_tests:
            return
        if depth_of(found.tree) > self.question.max_depth:
            return
        ranked = sorted([*self.trees, found], key=lambda tree: (tree.tests, -tree.value))
        self.trees = []
        for tree in ranked:
            if not self.trees or tree.value > self.trees[-1].value:
                self.trees.append(tree)

    def add_witness(self, variant: Box, criterion: int = 0) -> None:
        """Keep a variant that a candidate failed a criterion in, unless it is known."""
        self.witnesses.setdefault((criterion, key_of(variant)), variant)

    def add_conflict(self, conflict: Conflict) -> None:
        """Keep a conflict, with the lowest bound that is known for its options."""
        key = conflict.escapes.tobytes()
        known = self.conflicts.get(key)
        if known is None or conflict.is_absolute or conflict.bound < known.bound:
            self.conflicts[key] = conflict

    def learn_from(self, other: Knowledge) -> None:
        """Take in what a worker has found."""
        self.witnesses |= other.witnesses
        self.prices |= other.prices
        for found in [*other.trees, *([other.best] if other.best else [])]:
            self.record(found)
        for conflict in other.conflicts.values():
            self.add_conflict(conflict)

    def _above(self, found: Found | None) -> float:
        if found is None:
            return -math.inf
        step = _IMPROVEMENT * margin(found.value, found.collected)
        return math.nextafter(found.value + step, math.inf)


def key_of(box: Box) -> bytes:
    """Return a box in a hashable form."""
    return np.packbits(box).tobytes()
