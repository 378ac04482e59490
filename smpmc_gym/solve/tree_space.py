"""Apply decision trees to a problem's rows, with sets of rows held as the bits of an integer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import NONE, Bools, Ints
from smpmc_gym.model.problem import Box, Rows
from smpmc_gym.model.tree import HOLE, Leaf, Node, Split, count_tests, filled, leaves_of

MANY_TESTS = 2_000
"""With more to choose from, the sets of rows that they send left take too much memory."""


class TemplateHole(NamedTuple):
    """A place in the template that a search fills. With no template, the root is the one hole."""

    rows: int
    depth: int


class TreeSpace:
    """The tests and leaves that trees can be built from, and the policy that a tree is."""

    def __init__(self, rows: Rows, space: Space, box: Box, template: Node = HOLE) -> None:
        self.rows, self.everything = rows, (1 << len(rows)) - 1
        self.thresholds = _useful_thresholds(rows)
        """For each feature, the constants that it is worth comparing with."""
        self.tests = [(f, t) for f, values in enumerate(self.thresholds) for t in values]
        self.options = np.hstack([rows.action_option, rows.memory_option])
        """[rows, actions + memory states]"""
        self.available = np.append(box, False)[self.options]
        self._may_take = [bits_of(column) for column in self.available.T]
        self._left: dict[tuple[int, int], int] = {}
        self._template = ~space.of_policy
        row, column = np.nonzero(self.options != NONE)
        self._option, self._bit = self.options[row, column], column * len(rows) + row
        self.row_of = np.full(len(space.controllable), NONE)
        """[parameters]"""
        self.row_of[space.parameter[self._option]] = row
        self.leaves = [Leaf(a, m) for a in range(rows.n_actions) for m in range(rows.memory)]
        self.template, self.fewest_tests = template, count_tests(template)
        ends = zip(self.served(template), leaves_of(template), strict=True)
        self._holes = [
            TemplateHole(here, depth) for (leaf, here), (_, depth) in ends if leaf == HOLE
        ]
        self.holes = [hole for hole in self._holes if hole.rows]
        """Those that some row comes to."""
        splits = sum(hole.rows.bit_count() - 1 for hole in self.holes) if self.tests else 0
        self.most_tests = self.fewest_tests + splits
        """A larger tree has a leaf that serves no row."""

    def filled(self, subtree: Callable[[TemplateHole], Node]) -> Node:
        """Return the template with a subtree in each of `holes`, and a leaf in any other hole."""
        spare = max(self.leaves, key=lambda leaf: self.may_take(leaf).bit_count())
        return filled(self.template, (subtree(h) if h.rows else spare for h in self._holes))

    def conformed(self, tree: Node) -> Node:
        """Return the template, with each hole filled by as much of a tree as its rows need."""
        return self.filled(lambda hole: self.pruned(tree, hole.rows))

    def goes_left(self, feature: int, threshold: int) -> int:
        """Return the rows that a test sends left."""
        if (test := (feature, threshold)) not in self._left:
            if len(self._left) > MANY_TESTS:
                self._left.clear()
            self._left[test] = bits_of(self.rows.features[:, feature] <= threshold)
        return self._left[test]

    def may_take(self, leaf: Leaf) -> int:
        """Return the rows at which a leaf's decision is available."""
        rows = self._may_take[leaf.action]
        return rows & self._may_take[self.columns(leaf)[-1]]

    def columns(self, leaf: Leaf) -> tuple[int, ...]:
        """Return the columns of `options` that a leaf picks."""
        if self.rows.memory == 1:
            return (leaf.action,)
        return leaf.action, self.rows.n_actions + leaf.next_memory

    def served(self, node: Node, rows: int | None = None) -> Iterator[tuple[Leaf, int]]:
        """Yield each leaf with the rows that come to it."""
        waiting = [(node, self.everything if rows is None else rows)]
        while waiting:
            node, here = waiting.pop()
            if isinstance(node, Leaf):
                yield node, here
            else:
                left = here & self.goes_left(node.feature, node.threshold)
                waiting += [(node.right, here ^ left), (node.left, left)]

    def misfits(self, tree: Node) -> list[int]:
        """Return, for each leaf that has any, the rows that cannot take it."""
        return [bad for leaf, rows in self.served(tree) if (bad := rows & ~self.may_take(leaf))]

    def picks(self, tree: Node, rows: int | None = None) -> int:
        """Return the bits of all options that a tree picks: equal for trees that act alike."""
        picks = 0
        for leaf, here in self.served(tree, rows):
            for column in self.columns(leaf):
                picks |= here << column * len(self.rows)
        return picks

    def anything(self, rows: int) -> int:
        """Return the bits of all options of some rows."""
        return sum(rows << column * len(self.rows) for column in range(self.options.shape[1]))

    def digest(self, picks: int) -> bytes:
        """Return a short key for a set of picks."""
        return blake2b(picks.to_bytes(self.options.size // 8 + 1), digest_size=16).digest()

    def box(self, picks: int) -> Box:
        """Return the box that keeps the picked options, and all variants."""
        box = self._template.copy()
        box[self._option] = mask_of(picks, self.options.size)[self._bit]
        return box

    def policy(self, tree: Node) -> Box:
        """Return the table that a tree is. The tree must have no misfits."""
        return self.box(self.picks(tree))

    def pruned(self, node: Node, rows: int | None = None) -> Node:
        """Return a tree that acts the same, without tests that decide nothing."""
        if isinstance(node, Leaf):
            return node
        here = self.everything if rows is None else rows
        to_left = here & self.goes_left(node.feature, node.threshold)
        if to_left in (0, here):
            return self.pruned(node.left if to_left else node.right, here)
        left, right = self.pruned(node.left, to_left), self.pruned(node.right, here ^ to_left)
        return left if left == right else Split(node.feature, node.threshold, left, right)

    def members(self, rows: int) -> Ints:
        """Return the numbers of the rows in a set."""
        return np.flatnonzero(mask_of(rows, len(self.rows)))


def bits_of(mask: Bools) -> int:
    """Return a mask as the bits of an integer."""
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def mask_of(bits: int, length: int) -> Bools:
    """The inverse of `bits_of`."""
    packed = np.frombuffer(bits.to_bytes((length + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=length, bitorder="little").view(np.bool_)


def _useful_thresholds(rows: Rows) -> list[list[int]]:
    """Leave out features that order the rows as an earlier one does, or in reverse."""
    seen, thresholds = set(), []
    for column in rows.features.T:
        values, ranks = np.unique(column, return_inverse=True)
        thresholds.append([] if ranks.tobytes() in seen else values[:-1].tolist())
        seen |= {ranks.tobytes(), (len(values) - 1 - ranks).tobytes()}
    return thresholds
