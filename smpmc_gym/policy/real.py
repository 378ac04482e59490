"""Trees over real numbers.

A `Tree` compares whole numbers. A real feature becomes one by its rank among the thresholds that
the tree has for it, since `value <= levels[k]` just where `rank <= k`. So acting, files and
pictures need no second kind of tree. This module converts to and from trees on raw values, which
are those of `Interface.reader`.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from smpmc_gym.model.tree import Leaf, Node, Split, Tree
from smpmc_gym.policy.features import DIFFERENCE_DECIMALS, Feature
from smpmc_gym.policy.interface import Interface


def on_values(root: Node, interface: Interface) -> tuple[Tree, Interface]:
    """Return a tree and an interface that decide as `root` does on `interface.reader()`'s values.

    The thresholds of `root` are finite raw values. The feature after the last is the memory state.
    """
    interface = interface.over_reals()
    exact = _with_thresholds(root, lambda at, value: _floor(value, _dtype(interface, at)))
    thresholds = defaultdict(set)
    for test in _tests(exact):
        thresholds[test.feature].add(test.threshold)
    columns = tuple(
        replace(column, levels=tuple(sorted(thresholds[at]))) if column.real else column
        for at, column in enumerate(interface.columns)
    )

    def rank(at: int, value: float) -> float:
        return (columns[at].levels or ()).index(value) if _dtype(interface, at) else value

    return Tree.of(_with_thresholds(exact, rank)), replace(interface, columns=columns)


def to_values(tree: Tree, own: Interface, interface: Interface) -> Node:
    """Restate a tree on its `own` interface as one on the raw values of another, with its features.

    The inverse of `on_values`. It also takes a tree that was found on a model.
    """

    def value(at: int, rank: Any) -> float:
        if at == len(own.columns) or (levels := own.columns[at].levels) is None:
            return rank
        if not 0 <= rank < len(levels):
            return math.copysign(np.finfo(np.float32).max, rank)
        return _raw_level(own.columns[at], levels[rank], interface.columns[at])

    return _with_thresholds(tree.nested(), value)


def short_threshold(interface: Interface, feature: int, value: float, digits: int = 3) -> float:
    """Return a threshold near a raw value, which prints with so many significant digits at most.

    In a float32, 0.1 is 0.10000000149. That is the threshold which prints as 0.1.
    """
    if (dtype := _dtype(interface.over_reals(), feature)) is None:
        return math.floor(value)
    most = float(np.finfo(dtype).max)
    return float(np.dtype(dtype).type(min(max(float(f"{value:.{digits}g}"), -most), most))) + 0.0


def _dtype(interface: Interface, feature: int) -> str | None:
    return interface.columns[feature].real if feature < len(interface.columns) else None


def _floor(value: float, dtype: str | None) -> float:
    """Return the largest number of a dtype, or whole number, that is at most the value."""
    if not math.isfinite(value):
        raise ValueError(f"A threshold must be a finite number, not {value}.")
    if dtype is None:
        return math.floor(value)
    most = float(np.finfo(dtype).max)
    near = np.dtype(dtype).type(min(max(value, -most), most))
    return (
        float(near if float(near) <= float(value) else np.nextafter(near, -np.inf, dtype=dtype))
        + 0.0
    )


def _raw_level(own: Feature, level: Any, column: Feature) -> float:
    if isinstance(level, str):
        return bisect_right(column.levels or (), level) - 1
    is_rounded = own.minus is not None and own.real is None
    return (
        round(level + 10**-DIFFERENCE_DECIMALS / 2, DIFFERENCE_DECIMALS + 1)
        if is_rounded
        else level
    )


def _tests(node: Node) -> Iterator[Split]:
    if isinstance(node, Split):
        yield node
        yield from _tests(node.left)
        yield from _tests(node.right)


def _with_thresholds(node: Node, changed: Callable[[int, float], Any]) -> Node:
    if isinstance(node, Leaf):
        return node
    left, right = (_with_thresholds(child, changed) for child in (node.left, node.right))
    return Split(node.feature, changed(node.feature, node.threshold), left, right)
