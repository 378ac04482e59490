"""Find which values of a category go each way at each test, so that a tree can say what it does.

A tree cuts a category in the order of its numbers, as in `ahead <= empty`. Of the values on each
side of that cut, few ever come to the node, and those are what a reader needs: `ahead is wall`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from smpmc_gym.model.tree import LEAF, Longs, Tree
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Key


class Sides(NamedTuple):
    """The names of the values that come to a test, by the branch that they take."""

    left: tuple[str, ...]
    right: tuple[str, ...]


def sides_of(
    tree: Tree, interface: Interface, memory: int, keys: Iterable[Key]
) -> dict[int, Sides]:
    """Return the sides of each test of a category, by node, for the observations with these keys.

    Each observation is taken in every memory state. A test that none of them comes to is left out.
    """
    columns = interface.columns
    tested = [at for at in np.unique(tree.feature).tolist() if 0 <= at < len(columns)]
    named = {at for at in tested if columns[at].categories}
    if not named:
        return {}
    subjects = {interface.feature_names.index(s) for at in named if (s := columns[at].subject)}
    rows, found = _distinct_rows(columns, sorted({*tested, *subjects}), memory, keys), {}
    for node, left, right in _splits(tree, rows):
        if (feature := int(tree.feature[node])) in named:
            found[node] = Sides(*(_names(interface, feature, side) for side in (left, right)))
    return found


def _distinct_rows(
    columns: Sequence[Feature], used: list[int], memory: int, keys: Iterable[Key]
) -> Longs:
    """Return the rows that a tree can tell apart. Features that are not used are left at 0."""
    entries = {part.entry for at in used for part in (columns[at], columns[at].minus) if part}
    read = itemgetter(*entries)
    distinct = {read(key): key for key in keys}.values()
    rows = np.zeros((len(distinct), len(columns) + 1), np.int64)
    for at in used:
        rows[:, at] = list(map(columns[at].read, distinct))
    rows = np.repeat(rows, memory, axis=0)
    rows[:, -1] = np.arange(len(rows)) % memory
    return rows


def _splits(tree: Tree, rows: Longs) -> Iterator[tuple[int, Longs, Longs]]:
    """Yield each test that some row comes to, with the rows that go left and right."""
    waiting = [(0, rows)]
    while waiting:
        node, here = waiting.pop()
        if tree.feature[node] != LEAF and len(here):
            goes_left = here[:, tree.feature[node]] <= tree.threshold[node]
            left, right = here[goes_left], here[~goes_left]
            yield node, left, right
            waiting += [(int(tree.left[node]), left), (int(tree.right[node]), right)]


def _names(interface: Interface, feature: int, rows: Longs) -> tuple[str, ...]:
    ordered = rows[np.argsort(rows[:, feature], kind="stable")].tolist()
    return tuple(dict.fromkeys(interface.words_in_row(feature, row) for row in ordered))
