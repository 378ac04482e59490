"""Random small changes to a tree, guided by the feature values that it met in its episodes."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from smpmc_gym.model.mdp import Floats, Ints
from smpmc_gym.model.tree import Leaf, Node, Split, count_tests, depth_of
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.real import short_threshold

Path = tuple[bool, ...]
"""The way from the root to a node: True goes left."""

_MOST_STUMPS = 300
_MOST_ROWS = 2_000


@dataclass(frozen=True)
class Shapes:
    """The trees that a search may visit."""

    interface: Interface
    memory: int = 1
    most_tests: int = 127
    most_depth: float = math.inf
    frame: Node = Leaf(0)  # noqa: RUF009
    """A tree of that kind. Every other one differs from it only at and below the `holes`."""
    holes: tuple[Path, ...] = ((),)

    def allows(self, root: Node) -> bool:
        """Return whether a tree is small enough."""
        return count_tests(root) <= self.most_tests and depth_of(root) <= self.most_depth

    def fits(self, root: Node) -> bool:
        """Return whether a tree has the frame, outside the holes."""

        def agree(ours: Node, theirs: Node, path: Path) -> bool:
            if path in self.holes or isinstance(ours, Leaf) or isinstance(theirs, Leaf):
                return path in self.holes or ours == theirs
            sides = zip(
                (ours.left, ours.right), (theirs.left, theirs.right), (True, False), strict=True
            )
            return ours[:2] == theirs[:2] and all(
                agree(a, b, (*path, left)) for a, b, left in sides
            )

        return agree(self.frame, root, ())

    def is_open(self, path: Path) -> bool:
        """Return whether the subtree at a path may be changed."""
        return any(path[: len(hole)] == hole for hole in self.holes)

    def tidied(self, root: Node) -> Node:
        """Return a tree that decides alike, with no test in a hole that makes no difference."""
        return self._tidied(root, (), {})

    def _tidied(self, node: Node, path: Path, known: dict[int, tuple[float, float]]) -> Node:
        if isinstance(node, Leaf):
            return node
        feature, threshold, is_open = node.feature, node.threshold, self.is_open(path)
        above, at_most = known.get(feature, (-math.inf, math.inf))
        if is_open and not above < threshold < at_most:
            return self._tidied(node.left if at_most <= threshold else node.right, path, known)
        spans = (above, min(threshold, at_most)), (max(threshold, above), at_most)
        left = self._tidied(node.left, (*path, True), known | {feature: spans[0]})
        right = self._tidied(node.right, (*path, False), known | {feature: spans[1]})
        return left if is_open and left == right else Split(feature, threshold, left, right)


def decisions(root: Node, rows: Floats, memory: int) -> Ints:
    """Return for each row of features a number that stands for the tree's decision there."""
    decided = np.empty(len(rows), np.int64)
    waiting = [(root, np.arange(len(rows)))]
    while waiting:
        node, places = waiting.pop()
        if isinstance(node, Leaf):
            decided[places] = node.action * memory + node.next_memory
        elif len(places):
            goes_left = rows[places, node.feature] <= node.threshold
            waiting += [(node.left, places[goes_left]), (node.right, places[~goes_left])]
    return decided


def subtree(root: Node, path: Path) -> Node:
    """Return the subtree at a path."""
    for goes_left in path:
        assert isinstance(root, Split)
        root = root.left if goes_left else root.right
    return root


def replaced(root: Node, path: Path, new: Node) -> Node:
    """Return the tree with another subtree at a path."""
    if not path:
        return new
    assert isinstance(root, Split)
    if path[0]:
        return root._replace(left=replaced(root.left, path[1:], new))
    return root._replace(right=replaced(root.right, path[1:], new))


class TreeEditor:
    """Proposes neighbours of one tree. Thresholds are 0, or quantiles of what reaches a node."""

    def __init__(self, root: Node, rows: Floats, shapes: Shapes, chance: random.Random) -> None:
        self._root, self._shapes, self._chance = root, shapes, chance
        self._rows = rows[:: len(rows) // _MOST_ROWS + 1]
        self._sorted: dict[tuple[Path, int], Floats] = {}

    def neighbour(self) -> Node:
        """Return a tree that one edit makes. It may be the same tree, or too large."""
        edits = (self._moved, self._retested, self._relabelled, self._split, self._cornered)
        weights = 6, 1.5, 1.5, 5, 2, 1.5, 4 * (self._shapes.memory > 1)
        edit = self._chance.choices((*edits, self._pruned, self._reminded), weights)[0]
        root = self._shapes.tidied(edit())
        if not self._shapes.allows(root):
            root = TreeEditor(root, self._rows, self._shapes, self._chance)._pruned()
        return root

    def stumps(self) -> Iterator[Node]:
        """Yield trees with one test in a hole, at 0 or at the median, in a random order."""
        n_actions, roots = len(self._shapes.interface.actions), set()
        for _ in range(min(_MOST_STUMPS, 6 * len(self._features) * n_actions * (n_actions - 1))):
            path = self._chance.choice(self._shapes.holes)
            feature = self._chance.choice(self._features)
            values = self._values((), feature)
            spans_zero = self._is_real(feature) and self._chance.random() < 0.9
            threshold = self._short(feature, 0 if spans_zero else self._quantile(values))
            left = self._leaf()
            root = replaced(self._root, path, Split(feature, threshold, left, self._leaf(left)))
            if root not in roots:
                roots.add(root)
                yield root

    def pruned_at_random(self) -> Node:
        """Return the tree with one test replaced by one of its sides."""
        return self._shapes.tidied(self._pruned())

    def _moved(self) -> Node:
        path, node = self._test()
        if isinstance(node, Leaf):
            return self._split()
        values = self._values(path, node.feature)
        rank = np.searchsorted(values, node.threshold, "right") / len(values)
        rank += self._chance.gauss(0, self._chance.choice((0.01, 0.03, 0.1, 0.3)))
        threshold = self._short(node.feature, values[int(np.clip(rank, 0, 0.999) * len(values))])
        if threshold == node.threshold and not self._is_real(node.feature):
            threshold += self._chance.choice((-1, 1))
        return replaced(self._root, path, node._replace(threshold=threshold))

    def _retested(self) -> Node:
        path, node = self._test()
        if isinstance(node, Leaf):
            return self._split()
        sides = self._chance.sample((node.left, node.right), 2)
        return replaced(self._root, path, Split(*self._new_test(path), *sides))

    def _relabelled(self) -> Node:
        path, node = self._pick(Leaf)
        return replaced(self._root, path, self._leaf(node))

    def _split(self) -> Node:
        """Make an exception to a subtree, most often to a leaf."""
        path, node = self._pick(Leaf if self._chance.random() < 0.7 else None)
        return replaced(self._root, path, self._exception(path, node, self._leaf(node)))

    def _cornered(self) -> Node:
        """Make an exception to a leaf where two tests hold."""
        path, node = self._pick(Leaf)
        inner = self._exception(path, node, self._leaf(node))
        return replaced(self._root, path, self._exception(path, node, inner))

    def _reminded(self) -> Node:
        """Note something in the last memory state, and act on that. Neither is of use alone."""
        path, leaf = self._pick(Leaf)
        if not isinstance(leaf, Leaf):
            return self._root
        last, hole = self._shapes.memory - 1, self._chance.choice(self._shapes.holes)
        noting = self._exception(path, leaf, leaf._replace(next_memory=last))
        root = replaced(self._root, path, noting)
        recalling = Split(self._rows.shape[1] - 1, last - 1, subtree(root, hole), self._leaf())
        return replaced(root, hole, recalling)

    def _pruned(self) -> Node:
        path, node = self._test()
        sides = (node,) if isinstance(node, Leaf) else (node.left, node.right)
        return replaced(self._root, path, self._chance.choice(sides))

    def _exception(self, path: Path, usual: Node, other: Node) -> Split:
        """The exception more often takes the side that fewer rows go to."""
        feature, threshold = self._new_test(path)
        share_left = float(np.mean(self._values(path, feature) <= threshold))
        if self._chance.random() < share_left:
            return Split(feature, threshold, usual, other)
        return Split(feature, threshold, other, usual)

    def _new_test(self, path: Path) -> tuple[int, int]:
        for _ in range(8):
            values = self._values(path, feature := self._chance.choice(self._features))
            if values[0] < values[-1]:
                break
        is_zero = values[0] < 0 < values[-1] and self._chance.random() < 0.15
        return feature, self._short(feature, 0 if is_zero else self._quantile(values))

    def _quantile(self, values: Floats) -> float:
        """Return one of the values, but for the highest, which would send all rows left."""
        lower = values[: max(1, np.searchsorted(values, values[-1]))]
        return float(lower[self._chance.randrange(len(lower))])

    def _leaf(self, other_than: Node | None = None) -> Leaf:
        shapes, draw = self._shapes, self._chance.randrange
        for _ in range(8):
            leaf = Leaf(draw(len(shapes.interface.actions)), draw(shapes.memory))
            if leaf != other_than:
                break
        return leaf

    def _test(self) -> tuple[Path, Node]:
        return self._pick(Split)

    def _pick(self, kind: type | None) -> tuple[Path, Node]:
        """Return a node that may be changed, of a kind if there is one. Busy ones are likelier."""
        paths = [p for p, (node, _) in self._nodes.items() if kind in (None, type(node))]
        paths = paths or list(self._nodes)
        weights = [0.01 + math.sqrt(len(self._nodes[path][1])) for path in paths]
        path = self._chance.choices(paths, weights)[0]
        return path, self._nodes[path][0]

    def _values(self, path: Path, feature: int) -> Floats:
        """Return a feature's values at a node in order. Where none came there, return all."""
        if (path, feature) not in self._sorted:
            places = self._nodes[path][1] if path in self._nodes else np.zeros(0, int)
            column = self._rows[places, feature] if len(places) else self._rows[:, feature]
            self._sorted[path, feature] = np.sort(column)
        return self._sorted[path, feature]

    def _short(self, feature: int, value: float) -> int:
        # A `Split` on raw values holds a float where the engine's holds a rank.
        return cast(int, short_threshold(self._shapes.interface, feature, value))

    def _is_real(self, feature: int) -> bool:
        return bool((self._rows[:, feature] % 1).any())

    @cached_property
    def _features(self) -> Sequence[int]:
        """Those that took several values, and the memory state if there is a memory."""
        varies = np.ptp(self._rows, axis=0) > 0
        varies[-1] = self._shapes.memory > 1
        return np.flatnonzero(varies).tolist() or range(len(varies) - 1)

    @cached_property
    def _nodes(self) -> dict[Path, tuple[Node, Ints]]:
        """Each node that may be changed, with the rows that reach it."""
        found: dict[Path, tuple[Node, Ints]] = {}
        waiting: list[tuple[Path, Node, Ints]] = [((), self._root, np.arange(len(self._rows)))]
        while waiting:
            path, node, places = waiting.pop()
            if self._shapes.is_open(path):
                found[path] = node, places
            if isinstance(node, Split):
                goes_left = self._rows[places, node.feature] <= node.threshold
                waiting.append(((*path, True), node.left, places[goes_left]))
                waiting.append(((*path, False), node.right, places[~goes_left]))
        return found
