"""Fit a tree to a cost for each row and leaf: exactly on a small grid, greedily above it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from smpmc_gym.check.meter import Meter
from smpmc_gym.model.mdp import Floats
from smpmc_gym.model.tree import Leaf, Longs, Node, Split

_GREEDY_DEPTH = 60
"""From here on, tests halve the rows, so that no tree is too deep to walk by recursion."""


class Fitter:
    """Minimizes the rows' costs plus `price` for each test. A cost may be infinite."""

    def __init__(self, leaves: Sequence[Leaf], price: float, grid: int, meter: Meter) -> None:
        self._leaves, self._price, self._grid, self._meter = leaves, price, grid, meter

    def fit(self, features: Longs, cost: Floats) -> Node:
        matters = cost.max(axis=1, initial=0.0) > 0
        finite = np.where(np.isinf(cost), 0.0, cost)
        prohibitive = 2 * (finite.max(axis=1, initial=0.0).sum() + self._price * len(cost))
        return self._fit(features[matters], np.minimum(cost[matters], prohibitive), 0)[0]

    def _fit(self, features: Longs, cost: Floats, depth: int) -> tuple[Node, float]:
        self._meter.charge(30_000 + 20 * cost.size)
        totals = cost.sum(axis=0)
        leaf, least = self._leaves[int(totals.argmin())], float(totals.min())
        if least - cost.min(axis=1).sum() <= self._price:
            return leaf, least
        columns = [np.unique(column, return_inverse=True) for column in features.T]
        self._meter.charge(len(columns) * (40_000 + 60 * len(cost)))
        varied = [f for f, (values, _) in enumerate(columns) if len(values) > 1]
        if not varied:
            return leaf, least
        sides = [len(columns[f][0]) for f in varied]
        if math.prod(sides) <= self._grid and math.prod(n * (n + 1) // 2 for n in sides) < 3e5:
            return self._exact(varied, columns, cost)
        feature, threshold = self._best_test(varied, columns, cost, depth > _GREEDY_DEPTH)
        to_left = features[:, feature] <= threshold
        left, on_left = self._fit(features[to_left], cost[to_left], depth + 1)
        right, on_right = self._fit(features[~to_left], cost[~to_left], depth + 1)
        if least <= (total := on_left + on_right + self._price):
            return leaf, least
        return Split(feature, threshold, left, right), total

    def _best_test(
        self, varied: list[int], columns: list[tuple[Longs, Longs]], cost: Floats, halve: bool
    ) -> tuple[int, int]:
        """Choose by the entropy of the rows' votes, where a row votes for all its good leaves."""
        regret = cost - cost.min(axis=1, keepdims=True)
        votes = np.maximum(np.minimum(regret.max(axis=1, keepdims=True), self._price) - regret, 0)
        popular = votes * (votes.sum(axis=0) / max(votes.sum(), 1e-300)) ** 2
        votes = votes.max(axis=1, keepdims=True) * popular
        votes /= np.maximum(popular.sum(axis=1, keepdims=True), 1e-300)
        best = math.inf, 0, 0
        for feature in varied:
            values, ranks = columns[feature]
            if halve:
                score = np.abs(np.cumsum(np.bincount(ranks))[:-1] - len(ranks) / 2)
            else:
                below = np.cumsum([np.bincount(ranks, column) for column in votes.T], axis=1)
                score = _entropy(below[:, :-1]) + _entropy(below[:, -1:] - below[:, :-1])
            best = min(best, (float(score.min()), feature, int(values[score.argmin()])))
            self._meter.charge(60_000 + 5 * cost.size)
        return best[1:]

    def _exact(
        self, varied: list[int], columns: list[tuple[Longs, Longs]], cost: Floats
    ) -> tuple[Node, float]:
        """Solve all boxes of the grid, those of one extent at once, from the smallest."""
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


def _entropy(votes: Floats) -> Floats:
    shares = np.maximum(votes, 1e-300) / np.maximum(votes.sum(axis=0), 1e-300)
    return -(votes * np.log(shares)).sum(axis=0)
