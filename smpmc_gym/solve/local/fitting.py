"""Fit a tree to a cost for each row and leaf: exactly on a small grid, greedily above it.

From the root down, each node takes the test that best separates the rows by their cheap leaves.
Once a node's rows lie on a small grid, dynamic programming finds its best subtree, by

    best(block) = min(its cheapest leaf, min over cuts of price + best(left) + best(right)).

At last, the greedy tests that are not worth their price are pruned, from the deepest up.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smpmc_gym.check.meter import Meter
from smpmc_gym.model.mdp import Floats
from smpmc_gym.model.tree import Leaf, Longs, Node, Split

_MOST_BOXES = 300_000
_GREEDY_DEPTH = 60
"""From here on, tests halve the rows, so that no tree is too deep to walk by recursion."""


class _Tests(NamedTuple):
    """By node: the best test so far, and what is known of the grid that its rows lie on."""

    score: Floats
    feature: Longs
    threshold: Longs
    cells: Floats
    boxes: Floats


class _Level(NamedTuple):
    """The nodes at one depth: each as it would be without a test, and the tests of some."""

    closed: list[tuple[Node, float]]
    split: list[tuple[int, int, int]]
    """A node with its feature and threshold. The next level has two nodes for each, in order."""


class Fitter:
    """Minimizes the rows' costs plus `price` for each test. A cost may be infinite.

    It takes all nodes of one depth at once, so that a large tree needs few calls of NumPy.
    """

    def __init__(self, leaves: Sequence[Leaf], price: float, grid: int, meter: Meter) -> None:
        self._leaves, self._price, self._grid, self._meter = leaves, price, grid, meter

    def fit(self, features: Longs, cost: Floats) -> Node:
        """Return a tree for the rows, given [rows, features] and [rows, leaves]."""
        matters = cost.max(axis=1, initial=0.0) > 0
        if not matters.any():
            return self._leaves[0]
        finite = np.where(np.isinf(cost), 0.0, cost)
        prohibitive = 2 * (finite.max(axis=1).sum() + self._price * len(cost))
        features, cost = features[matters], np.minimum(cost[matters], prohibitive)
        return self._pruned(list(self._levels(features, cost - cost.min(axis=1, keepdims=True))))

    def _levels(self, features: Longs, regret: Floats) -> Iterator[_Level]:
        columns = [np.unique(column, return_inverse=True) for column in features.T]
        votes = np.maximum(np.minimum(regret.max(axis=1, keepdims=True), self._price) - regret, 0)
        rows, node = np.arange(len(regret)), np.zeros(len(regret), np.int64)
        for depth in itertools.count():
            first = _firsts(node)
            totals = np.add.reduceat(regret[rows], first)
            least, leaves = totals.min(axis=1), totals.argmin(axis=1).tolist()
            closed: list[tuple[Node, float]]
            closed = list(zip([self._leaves[leaf] for leaf in leaves], least.tolist(), strict=True))
            tests = _Tests(*(np.full(len(first), x) for x in (np.inf, 0, 0, 1.0, 1.0)))
            rows, node = rows[kept := (least > self._price)[node]], node[kept]
            if len(rows):
                weights = None if depth > _GREEDY_DEPTH else _sharpened(votes[rows], node)
                for feature, (values, ranks) in enumerate(columns):
                    key = node * len(values) + ranks[rows]
                    self._try_feature(tests, feature, values, key, weights)
            is_split = tests.score < np.inf
            is_small = (tests.cells <= self._grid) & (tests.boxes < _MOST_BOXES)
            for small in np.flatnonzero(is_split & is_small):
                here = rows[node == small]
                closed[small], is_split[small] = self._exact(features[here], regret[here]), False
            split = np.column_stack([np.arange(len(first)), tests.feature, tests.threshold])
            yield _Level(closed, split[is_split].tolist())
            rows, node = rows[kept := is_split[node]], node[kept]
            if not len(rows):
                return
            goes_right = features[rows, tests.feature[node]] > tests.threshold[node]
            node = 2 * (np.cumsum(is_split) - 1)[node] + goes_right
            rows, node = rows[order := np.argsort(node, kind="stable")], node[order]

    def _try_feature(
        self, tests: _Tests, feature: int, values: Longs, key: Longs, votes: Floats | None
    ) -> None:
        """Score thresholds by the entropy of the votes, or without any by how evenly they split.

        `key` has each row's node and rank, as the digits of one number.
        """
        self._meter.charge(100_000 + 150 * len(key))
        order = np.argsort(key)
        groups = _firsts(key[order])
        node, rank = np.divmod(key[order[groups]], len(values))
        first = _firsts(node)
        sides = np.diff(first, append=len(node))
        weights = np.ones((len(key), 1)) if votes is None else votes.take(order, axis=0)
        sums = np.cumsum(grouped := np.add.reduceat(weights, groups), axis=0)
        left = sums - np.repeat(sums[first] - grouped[first], sides, axis=0)
        right = np.repeat(sums[first + sides - 1], sides, axis=0) - sums
        score = np.abs(left - right)[:, 0] if votes is None else _entropy(left) + _entropy(right)
        score[first + sides - 1] = np.inf
        lowest = np.flatnonzero(score == np.repeat(np.minimum.reduceat(score, first), sides))
        best = lowest[_firsts(node[lowest])]
        best = best[score[best] < tests.score[node[best]] - 1e-9]
        tests.score[node[best]], tests.feature[node[best]] = score[best], feature
        tests.threshold[node[best]] = values[rank[best]]
        for count, factor in ((tests.cells, sides), (tests.boxes, sides * (sides + 1) / 2)):
            count[node[first]] = np.minimum(count[node[first]] * factor, 1e30)

    def _pruned(self, levels: list[_Level]) -> Node:
        """Keep the tests that are worth their price, from the deepest up."""
        below: list[tuple[Node, float]] = []
        for closed, split in reversed(levels):
            for (node, *test), left, right in zip(split, below[::2], below[1::2], strict=True):
                if (total := left[1] + right[1] + self._price) < closed[node][1]:
                    closed[node] = Split(test[0], test[1], left[0], right[0]), total
            below = closed
        return below[0][0]

    def _exact(self, features: Longs, cost: Floats) -> tuple[Node, float]:
        """Solve all boxes of the grid, those of one extent at once, from the smallest."""
        columns = [np.unique(column, return_inverse=True) for column in features.T]
        varied = [f for f, (values, _) in enumerate(columns) if len(values) > 1]
        sides = [len(columns[f][0]) for f in varied]
        cells = np.zeros((*sides, cost.shape[1]))
        np.add.at(cells, tuple(columns[f][1] for f in varied), cost)
        sums: dict[tuple[int, ...], Floats] = {}
        best: dict[tuple[int, ...], Floats] = {}
        for extent in itertools.product(*(range(1, side + 1) for side in sides)):
            cuts = _cuts(extent)
            sums[extent] = _joined(sums, extent, *cuts[0]) if cuts else cells
            splits = (_joined(best, extent, *cut) + self._price for cut in cuts)
            best[extent] = np.minimum.reduce([sums[extent].min(axis=-1), *splits])
            self._meter.charge((len(cuts) + 4) * (4000 + 2 * best[extent].size))

        def build(corner: tuple[int, ...], extent: tuple[int, ...]) -> Node:
            totals = sums[extent][corner]
            if totals.min() <= best[extent][corner]:
                return self._leaves[int(totals.argmin())]
            axis, cut = min(_cuts(extent), key=lambda c: _joined(best, extent, *c)[corner])
            left = build(corner, _put(extent, axis, cut))
            right = build(
                _put(corner, axis, corner[axis] + cut), _put(extent, axis, extent[axis] - cut)
            )
            threshold = columns[varied[axis]][0][corner[axis] + cut - 1]
            return Split(varied[axis], int(threshold), left, right)

        origin = (0,) * len(sides)
        return build(origin, tuple(sides)), float(best[tuple(sides)][origin])


def _cuts(extent: tuple[int, ...]) -> list[tuple[int, int]]:
    return [(axis, cut) for axis, length in enumerate(extent) for cut in range(1, length)]


def _joined(
    table: dict[tuple[int, ...], Floats], extent: tuple[int, ...], axis: int, cut: int
) -> Floats:
    """Return, for each box of this extent, the sum of the entries of its two sides of a cut."""
    rest, before = extent[axis] - cut, (slice(None),) * axis
    left, right = table[_put(extent, axis, cut)], table[_put(extent, axis, rest)]
    return left[(*before, slice(-rest))] + right[(*before, slice(cut, None))]


def _put(entries: tuple[int, ...], axis: int, entry: int) -> tuple[int, ...]:
    return (*entries[:axis], entry, *entries[axis + 1 :])


def _firsts(ascending: Longs) -> Longs:
    """Return where each run of equal entries begins."""
    return np.flatnonzero(np.append(True, ascending[1:] != ascending[:-1]))


def _sharpened(votes: Floats, node: Longs) -> Floats:
    """Shift each row's votes toward those of its good leaves that are popular in its node."""
    first = _firsts(node)
    sums = np.add.reduceat(votes, first)
    total = np.maximum(sums.sum(axis=1, keepdims=True), 1e-300)
    counts = np.diff(first, append=len(node))
    popular = votes * np.repeat((sums / total) ** 2, counts, axis=0)
    ones = np.ones(votes.shape[1])
    weight = functools.reduce(np.maximum, votes.T) / np.repeat(total, counts)
    return popular * (weight / np.maximum(popular @ ones, 1e-300))[:, None]


def _entropy(votes: Floats) -> Floats:
    """Return each line's entropy, times its sum."""
    votes, ones = np.maximum(votes, 1e-300), np.ones(votes.shape[1])
    total = votes @ ones
    return total * np.log(total) - (votes * np.log(votes)) @ ones
