"""A tree as one array that lists its nodes in preorder, so that each subtree is a slice of it."""

from __future__ import annotations

import numpy as np

from smpmc_gym.check.graph import Fuel, Indices
from smpmc_gym.check.jit import SPENT, inner, routine, signed
from smpmc_gym.model.mdp import NONE, Bools, Ints
from smpmc_gym.model.problem import Box
from smpmc_gym.model.tree import Leaf, Node, Split
from smpmc_gym.solve.tree_space import TreeSpace

FEATURE, VALUE, SIZE, LOW, HIGH, DEPTH = range(COLUMNS := 6)
"""VALUE is a threshold's rank, or the number of a leaf, whose FEATURE is NONE. SIZE counts the
nodes of the subtree. The rows that come to a node are those from LOW to HIGH in some list."""


class Coding:
    """Turns trees into flat ones over the ranks of the useful features, and back."""

    def __init__(self, trees: TreeSpace) -> None:
        self._trees = trees
        self._features = [f for f, values in enumerate(trees.thresholds) if values]
        ranks = [
            np.searchsorted(trees.thresholds[f], trees.rows.features[:, f]) for f in self._features
        ]
        self.ranks: Indices = np.column_stack(ranks).astype(np.uint32, order="C")
        """[rows, useful features]"""
        self._tests: dict[tuple[int, int], tuple[int, int, bool]] = {}

    def fits(self, box: Box) -> Bools:
        """Return for each row and leaf whether the box has what the leaf picks there."""
        trees = self._trees
        columns = np.array([trees.columns(leaf) for leaf in trees.leaves])
        return np.ascontiguousarray(np.append(box, False)[trees.options][:, columns].all(axis=2))

    def flat(self, tree: Node) -> Ints:
        """Return a flat tree that acts like the given one. Only its first three columns are set."""
        return np.pad(np.array(self._lines(self._trees.pruned(tree)), np.int32), ((0, 0), (0, 3)))

    def nested(self, flat: Ints) -> Node:
        """The inverse of `flat`."""
        nodes: list[Node] = []
        for column, value in flat[flat[0, SIZE] - 1 :: -1, :SIZE].tolist():
            if column == NONE:
                nodes.append(self._trees.leaves[value])
            else:
                feature = self._features[column]
                threshold = self._trees.thresholds[feature][value]
                nodes.append(Split(feature, threshold, nodes.pop(), nodes.pop()))
        return nodes[0]

    def _lines(self, node: Node) -> list[tuple[int, int, int]]:
        if isinstance(node, Leaf):
            return [(NONE, self._trees.leaves.index(node), 1)]
        if (test := (node.feature, node.threshold)) not in self._tests:
            self._tests[test] = self._like(*test)
        column, rank, is_reversed = self._tests[test]
        left, right = self._lines(node.left), self._lines(node.right)
        below = right + left if is_reversed else left + right
        return [(column, rank, 1 + len(below)), *below]

    def _like(self, feature: int, threshold: int) -> tuple[int, int, bool]:
        """A feature that is not useful orders the rows as a useful one does, or in reverse."""
        to_left = self._trees.rows.features[:, feature] <= threshold
        columns = sorted(range(len(self._features)), key=lambda c: self._features[c] != feature)
        for column in columns:
            for side in (to_left, ~to_left):
                rank = int(self.ranks[side, column].max())
                if np.array_equal(self.ranks[:, column] <= rank, side):
                    return column, rank, side is not to_left
        raise AssertionError("a pruned tree has only tests that split the rows")


@inner
def leaf_of(tree: Ints, ranks: Indices, row: int) -> int:
    """Return the leaf that a row comes to."""
    node = 0
    while tree[node, FEATURE] != NONE:
        goes_left = ranks[row, tree[node, FEATURE]] <= tree[node, VALUE]
        node += 1 if goes_left else 1 + tree[node + 1, SIZE]
    return signed(tree[node, VALUE])


@routine
def copy_subtree(source: Ints, tree: Ints, at: int) -> int:
    """Copy a subtree into a tree, and return where it ends there."""
    for node in range(source[0, SIZE]):
        for column in range(COLUMNS):
            tree[at + node, column] = source[node, column]
    return at + signed(source[0, SIZE])


@routine
def replace_subtree(tree: Ints, node: int, new: Ints, fuel: Fuel) -> None:
    """Put a subtree in the place of a node's."""
    end, last = node + tree[node, SIZE], tree[0, SIZE] - 1
    added, above = new[0, SIZE] - tree[node, SIZE], 0
    for i in range(last + 1 - end if added else 0):
        moved = last - i if added > 0 else end + i
        for column in range(COLUMNS):
            tree[moved + added, column] = tree[moved, column]
        fuel[SPENT] += 4
    while above < node:
        right = above + 1 + tree[above + 1, SIZE]
        tree[above, SIZE] += added
        above = right if right <= node else above + 1
    copy_subtree(new, tree, node)


@inner
def _partition(ranks: Indices, rows: Indices, low: int, high: int, feature: int, rank: int) -> int:
    """Move the rows that go left to the front, and return where the others begin."""
    middle = low
    for i in range(low, high):
        row = rows[i]
        rows[i], rows[middle] = rows[middle], row
        middle += ranks[row, feature] <= rank
    return middle


@routine
def tidy(source: Ints, ranks: Indices, rows: Indices, tree: Ints, stack: Ints, fuel: Fuel) -> int:
    """Copy a subtree without the tests that decide nothing for its rows, and return its depth.

    Before: its root has its LOW, HIGH and DEPTH. After: each node of the copy has.
    """
    waiting, n, deepest = 1, 0, 0
    stack[0, VALUE] = 0
    for column in range(LOW, COLUMNS):
        stack[0, column] = source[0, column]
    while waiting > 0:
        waiting -= 1
        node, low = signed(stack[waiting, VALUE]), signed(stack[waiting, LOW])
        high, depth = signed(stack[waiting, HIGH]), signed(stack[waiting, DEPTH])
        while source[node, FEATURE] != NONE:
            feature, rank = source[node, FEATURE], source[node, VALUE]
            middle = _partition(ranks, rows, low, high, feature, rank)
            right = node + 1 + source[node + 1, SIZE]
            fuel[SPENT] += 40 + 4 * (high - low)
            if low < middle < high:
                _set(tree, n, feature, rank, low, high, depth)
                _set(stack, waiting, feature, right, middle, high, depth + 1)
                n, waiting, high, depth = n + 1, waiting + 1, middle, depth + 1
            node = node + 1 if middle > low else right
        while n > 1 and _ends_with_left_leaf(tree, n, source[node, VALUE]):
            n, low, depth = n - 2, signed(tree[n - 2, LOW]), depth - 1
        _set(tree, n, NONE, source[node, VALUE], low, high, depth)
        n, deepest = n + 1, max(deepest, depth)
    for node in range(n - 1, -1, -1):
        if tree[node, FEATURE] != NONE:
            tree[node, SIZE] += tree[node + 1, SIZE] + tree[node + 1 + tree[node + 1, SIZE], SIZE]
    return deepest


@inner
def _ends_with_left_leaf(tree: Ints, n: int, leaf: int) -> bool:
    is_left = tree[n - 1, FEATURE] == NONE and tree[n - 2, FEATURE] != NONE
    return bool(is_left and tree[n - 1, VALUE] == leaf)


@routine
def _set(tree: Ints, node: int, feature: int, value: int, low: int, high: int, depth: int) -> None:
    tree[node, FEATURE], tree[node, VALUE], tree[node, SIZE] = feature, value, 1
    tree[node, LOW], tree[node, HIGH], tree[node, DEPTH] = low, high, depth
