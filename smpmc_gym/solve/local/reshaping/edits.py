"""Kernels that propose a new subtree, guided by what each leaf would cost each row."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.check.graph import Fuel, Indices
from smpmc_gym.check.jit import SPENT, inner, routine, signed
from smpmc_gym.model.mdp import NONE, Floats, Ints
from smpmc_gym.solve.local.reshaping.flat import (
    COLUMNS,
    DEPTH,
    FEATURE,
    HIGH,
    LOW,
    SIZE,
    VALUE,
    copy_subtree,
    leaf_of,
    tidy,
)

Seed: TypeAlias = NDArray[np.uint64]

_NOISE = 0.1
"""In tests: by so much a worse test may be preferred, which also breaks ties."""
_MOST_PEELED = 16
_USUAL_ROWS = 40


class Editor(NamedTuple):
    """A flat tree with the rows that matter to it, and the latest edit that was drafted for it."""

    tree: Ints  # [nodes, columns]
    rows: Indices  # [rows]: the tree's LOW and HIGH point into this list
    leaf: Ints  # [rows]: what the tree picks, for those in the list
    cost: Floats  # [rows, leaves]: in tests
    ranks: Indices  # [rows, features]
    draft: Ints  # [nodes, columns]: a subtree to take the place of one of the tree
    draft_rows: Indices  # [rows]: like `rows`, where the draft points to
    seed: Seed  # [1]: the state of the random numbers
    gap: Floats  # [rows]: scratch space, like the rest
    sums: Floats  # [ranks]: all 0 between calls
    pieces: Ints  # [3, nodes, columns]


def new_editor(ranks: Indices, n_leaves: int, most_nodes: int) -> Editor:
    """Return an editor with room for trees of so many nodes."""
    tree, draft = np.zeros((2, 3 * most_nodes + 2 * _MOST_PEELED, COLUMNS), np.int32)
    rows, draft_rows = np.zeros((2, len(ranks)), np.uint32)
    return Editor(
        tree=tree,
        rows=rows,
        leaf=np.zeros(len(ranks), np.int32),
        cost=np.zeros((len(ranks), n_leaves)),
        ranks=ranks,
        draft=draft,
        draft_rows=draft_rows,
        seed=np.zeros(1, np.uint64),
        gap=np.zeros(len(ranks)),
        sums=np.zeros(len(ranks)),
        pieces=np.zeros((3, *tree.shape), np.int32),
    )


@routine
def uniform(seed: Seed) -> float:
    """Return a random number between 0 and 1, from a linear congruential generator."""
    seed[0] = seed[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (signed(seed[0] >> np.uint64(12)) + 0.5) / 2.0**52


@routine
def _below(seed: Seed, count: int) -> int:
    return int(uniform(seed) * count)


@routine
def draft_edit(editor: Editor, max_depth: int, fuel: Fuel) -> int:
    """Draft a subtree for a random node, and return that node, or NONE if nothing came of it."""
    tree, draft, rows = editor.tree, editor.draft, editor.draft_rows
    node = _below(editor.seed, tree[0, SIZE])
    # An edit with many rows is dear and seldom kept, so such nodes have fewer turns.
    while (tree[node, HIGH] - tree[node, LOW]) * uniform(editor.seed) ** 2 > _USUAL_ROWS:
        node = _below(editor.seed, tree[0, SIZE])
    low, high = tree[node, LOW], tree[node, HIGH]
    for i in range(low, high):
        rows[i] = editor.rows[i]
    fuel[SPENT] += 600 + 6 * (high - low)
    piece = editor.pieces[0]
    if tree[node, FEATURE] == NONE or uniform(editor.seed) < 0.25:
        is_drafted = _graft(editor, tree[node:], rows[low:high], piece, fuel)
    else:
        is_drafted = _rearrange(editor, tree[node:], rows[low:high], piece, fuel)
    if not is_drafted:
        return NONE
    piece[0, LOW], piece[0, HIGH], piece[0, DEPTH] = low, high, tree[node, DEPTH]
    depth = tidy(piece, editor.ranks, rows, draft, editor.pieces[1], fuel)
    size = tree[0, SIZE] + draft[0, SIZE] - tree[node, SIZE]
    return node if depth <= max_depth and 3 * size < len(tree) - _MOST_PEELED else NONE


@routine
def _graft(editor: Editor, old: Ints, rows: Indices, piece: Ints, fuel: Fuel) -> bool:
    """Give some of a subtree's rows, or all, to a new leaf or to a copy of another subtree."""
    seed, new = editor.seed, editor.pieces[1]
    row, leaf = _promising(editor, rows, fuel)
    new[0, FEATURE], new[0, VALUE], new[0, SIZE] = NONE, leaf, 1
    if uniform(seed) < 0.2:
        copy_subtree(editor.tree[_below(seed, editor.tree[0, SIZE]) :], new, 0)
    if uniform(seed) < 0.2:
        return copy_subtree(new, piece, 0) > 0
    pivot = row if uniform(seed) < 0.6 else NONE
    while _join(editor, new, old, rows, pivot, piece, fuel):
        if old[0, SIZE] > 3 or piece[0, SIZE] > _MOST_PEELED or uniform(seed) > 0.4:
            return True
        copy_subtree(piece, new, 0)  # One more test gives some of the rows back.
    return False


@routine
def _rearrange(editor: Editor, old: Ints, rows: Indices, piece: Ints, fuel: Fuel) -> bool:
    """Drop, replace or shift a subtree's first test, or lift another test above it."""
    seed, kind = editor.seed, uniform(editor.seed)
    left, right = old[1:], old[1 + old[1, SIZE] :]
    if kind < 0.2:
        copy_subtree(left if _below(seed, old[0, SIZE] - 1) < left[0, SIZE] else right, piece, 0)
    elif kind < 0.55:
        row = _promising(editor, rows, fuel)[0]
        if editor.ranks[row, old[0, FEATURE]] <= old[0, VALUE]:
            left, right = right, left
        return _join(editor, left, right, rows, row if uniform(seed) < 0.5 else NONE, piece, fuel)
    elif kind < 0.63:
        copy_subtree(old, piece, 0)
        piece[0, VALUE] += 2 * _below(seed, 2) - 1
    else:
        lifted = _below(seed, old[0, SIZE])
        while old[lifted, FEATURE] == NONE:
            lifted = _below(seed, old[0, SIZE])
        branch = left if uniform(seed) < 0.5 else right
        one = branch if kind < 0.72 else old
        other = branch if 0.72 <= kind < 0.81 else old
        _put_under(old[lifted, FEATURE], old[lifted, VALUE], one, other, piece)
    return True


@routine
def _put_under(feature: int, rank: int, left: Ints, right: Ints, piece: Ints) -> None:
    piece[0, FEATURE], piece[0, VALUE] = feature, rank
    piece[0, SIZE] = copy_subtree(right, piece, copy_subtree(left, piece, 1))


@routine
def _promising(editor: Editor, rows: Indices, fuel: Fuel) -> tuple[int, int]:
    """Return a row and another leaf for it: the best of a random number of random ones."""
    cost, seed = editor.cost, editor.seed
    least, best = np.inf, (signed(rows[0]), 0)
    for _ in range(int(min(200, len(rows) * cost.shape[1]) ** uniform(seed))):
        row, leaf = signed(rows[_below(seed, len(rows))]), _below(seed, cost.shape[1])
        added = cost[row, leaf] - cost[row, editor.leaf[row]]
        if added < least and leaf != editor.leaf[row]:
            least, best = added, (row, leaf)
        fuel[SPENT] += 16
    return best


@routine
def _join(
    editor: Editor, one: Ints, other: Ints, rows: Indices, pivot: int, piece: Ints, fuel: Fuel
) -> bool:
    """Put two trees under a test that suits them, and that sends any pivot to the first."""
    ranks, cost = editor.ranks, editor.cost
    for i in range(len(rows)):
        row = rows[i]
        editor.gap[i] = cost[row, leaf_of(one, ranks, row)] - cost[row, leaf_of(other, ranks, row)]
    fuel[SPENT] += 30 * len(rows)
    feature, rank, is_left = _best_test(editor, rows, pivot, fuel)
    _put_under(feature, rank, one if is_left else other, other if is_left else one, piece)
    return feature != NONE


@inner
def _best_test(editor: Editor, rows: Indices, pivot: int, fuel: Fuel) -> tuple[int, int, bool]:
    """Return a test, and its side that has any pivot, such that the sum of `gap` there is low.

    It looks at a random number of features. The feature is NONE if none of them splits the rows.
    """
    ranks, sums, n_features = editor.ranks, editor.sums, editor.ranks.shape[1]
    least, best = np.inf, (signed(NONE), 0, False)
    feature = _below(editor.seed, n_features)
    for _ in range(1 + int(n_features * uniform(editor.seed) ** 2)):
        feature = (feature + 1) % n_features
        lowest, highest, total, left = len(sums), 0, 0.0, 0.0
        for i in range(len(rows)):
            rank = signed(ranks[rows[i], feature])
            sums[rank] += editor.gap[i]
            lowest, highest, total = min(lowest, rank), max(highest, rank), total + editor.gap[i]
        for rank in range(lowest, highest):
            left, sums[rank] = left + sums[rank], 0.0
            is_left = left < total - left if pivot == NONE else ranks[pivot, feature] <= rank
            score = (left if is_left else total - left) + _NOISE * uniform(editor.seed)
            if score < least:
                least, best = score, (feature, rank, is_left)
        sums[highest] = 0.0
        fuel[SPENT] += 20 + 4 * len(rows) + 8 * (highest - lowest)
    return best
