"""A decision tree as parallel arrays."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Longs: TypeAlias = NDArray[np.int64]

LEAF = -1
"""The `feature` of a node that tests nothing."""


class Leaf(NamedTuple):
    """What a tree decides: an action, counted from 0, and the next memory state."""

    action: int
    next_memory: int = 0


class Split(NamedTuple):
    """A test that goes left where the feature is at most the threshold."""

    feature: int
    threshold: int
    left: Leaf | Split
    right: Leaf | Split


Node: TypeAlias = Leaf | Split
"""A tree in the nested form, which is easier to build and to edit."""

HOLE = Leaf(-1)
"""In a template, which is a tree with such leaves: any subtree may stand here."""


@dataclass(frozen=True, eq=False)
class Tree:
    """Node 0 is the root, children come after their parent, and `<=` goes left.

    A tree reads the features of an observation and then, as one more feature, the memory state.
    """

    feature: Longs  # [nodes]: a column, or LEAF
    threshold: Longs  # [nodes]: 0 at a leaf
    left: Longs  # [nodes]: -1 at a leaf
    right: Longs  # [nodes]: -1 at a leaf
    action: Longs  # [nodes]: counted from 0; -1 at a test
    next_memory: Longs  # [nodes]: -1 at a test

    @classmethod
    def of(cls, root: Node) -> Tree:
        """Flatten a nested tree."""
        nodes: list[list[int]] = []
        waiting: list[tuple[Node, list[int], int]] = [(root, [0], 0)]
        while waiting:
            node, parent, column = waiting.pop()
            parent[column] = len(nodes)
            if isinstance(node, Leaf):
                nodes.append([LEAF, 0, -1, -1, *node])
            else:
                nodes.append([node.feature, node.threshold, -1, -1, -1, -1])
                waiting += [(node.right, nodes[-1], 3), (node.left, nodes[-1], 2)]
        return cls(*np.array(nodes, np.int64).T.copy())

    @property
    def n_nodes(self) -> int:
        return len(self.feature)

    @property
    def depth(self) -> int:
        """The most tests on the way to a leaf."""
        depths = np.zeros(self.n_nodes, np.int64)
        for node in np.flatnonzero(self.feature != LEAF):
            depths[[self.left[node], self.right[node]]] = depths[node] + 1
        return int(depths.max())

    def nested(self) -> Node:
        """The inverse of `of`."""
        nodes: dict[int, Node] = {}
        for i in reversed(range(self.n_nodes)):
            if self.feature[i] == LEAF:
                nodes[i] = Leaf(int(self.action[i]), int(self.next_memory[i]))
            else:
                children = nodes[self.left[i]], nodes[self.right[i]]
                nodes[i] = Split(int(self.feature[i]), int(self.threshold[i]), *children)
        return nodes[0]

    def leaves(self, rows: NDArray[np.integer]) -> Longs:
        """Return the leaf that each row of features ends in."""
        at = np.zeros(len(rows), np.int64)
        while len(moving := np.flatnonzero(self.feature[at] != LEAF)):
            node = at[moving]
            goes_left = rows[moving, self.feature[node]] <= self.threshold[node]
            at[moving] = np.where(goes_left, self.left[node], self.right[node])
        return at


def count_tests(node: Node) -> int:
    """Return how many nodes of a nested tree are tests."""
    if isinstance(node, Leaf):
        return 0
    return 1 + count_tests(node.left) + count_tests(node.right)


def filled(template: Node, subtrees: Iterator[Node]) -> Node:
    """Return a template with the next of `subtrees` in each of its holes, from left to right."""
    if isinstance(template, Leaf):
        return next(subtrees) if template == HOLE else template
    left = filled(template.left, subtrees)
    return template._replace(left=left, right=filled(template.right, subtrees))


def has_holes(template: Node) -> bool:
    """Return whether a template leaves anything open."""
    return any(leaf == HOLE for leaf, _ in leaves_of(template))


def leaves_of(node: Node, depth: int = 0) -> Iterator[tuple[Leaf, int]]:
    """Yield the leaves of a nested tree from left to right, each with the tests above it."""
    if isinstance(node, Leaf):
        yield node, depth
    else:
        yield from leaves_of(node.left, depth + 1)
        yield from leaves_of(node.right, depth + 1)


def depth_of(node: Node) -> int:
    """Return the most tests on the way to a leaf of a nested tree."""
    if isinstance(node, Leaf):
        return 0
    return 1 + max(depth_of(node.left), depth_of(node.right))
