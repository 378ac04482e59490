"""Kernels that anneal a flat tree: draft an edit, estimate it, follow it, and keep it or not.

The energy is the number of tests, plus each block's weight times what its value lacks of its aim.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.check.graph import Fuel, Indices
from smpmc_gym.check.jit import SPENT, inner, kernel, routine, signed
from smpmc_gym.model.mdp import NONE, Bools, Floats, Ints
from smpmc_gym.solve.local.reshaping.edits import Editor, draft_edit, uniform
from smpmc_gym.solve.local.reshaping.flat import (
    DEPTH,
    FEATURE,
    HIGH,
    LOW,
    SIZE,
    VALUE,
    copy_subtree,
    leaf_of,
    replace_subtree,
    tidy,
)
from smpmc_gym.solve.local.reshaping.testbed import (
    Flow,
    Runs,
    Testbed,
    empty_flow,
    empty_runs,
    follow,
    sweep_values,
    worth,
)

_MISFIT = 8.0
"""The energy of a row that cannot take its leaf."""
_PRECISION = 0.02
"""In tests: how closely a block's value is worked out."""
_INERTIA = 0.1
"""The share of its value that a state of a block which passes is feared to lose by any change."""
_BITS = 62
_ALL = -1


class Goal(NamedTuple):
    """What an epoch is after. A *hit* is a tree within the size that meets all needs."""

    need: Floats  # [blocks]
    aim: Floats  # [blocks]: no less than the need
    weight: Floats  # [blocks]
    rises: Bools  # [blocks]: whether a hit raises the need. If none does, it lowers the size.
    max_tests: int
    max_depth: int
    heat: float
    hope: float
    """The share of its progress that a run is credited with if it never ends."""
    by_own_values: bool
    """Whether the tree's own values tell what a leaf costs. Otherwise, progress does."""
    on_trust: float
    """The share of the work that goes to edits whose estimate speaks against them."""


class Survey(NamedTuple):
    """How the editor's tree fares on the testbed."""

    runs: Runs
    values: Floats  # [states]: roughly the tree's
    blocks: NDArray[np.int64]  # [rows]: a bit for each block that reaches it; 0 if it is not listed
    fits: Bools  # [rows, leaves]
    picky: Indices  # the rows that some leaf does not fit, which are always listed
    order: Indices  # [blocks]: those that have often spoken against an edit come first
    hit: Ints  # [nodes, columns]: the best of this epoch; of SIZE 0 if there is none
    hit_values: Floats  # [blocks]
    trial: Runs
    flow: Flow


def new_survey(bed: Testbed, editor: Editor, fits: Bools) -> Survey:
    """Return a survey that lists no row yet."""
    return Survey(
        runs=empty_runs(bed),
        values=bed.ceiling.copy(),
        blocks=np.zeros(len(fits), np.int64),
        fits=fits,
        picky=np.flatnonzero(~fits.all(axis=1)).astype(np.uint32),
        order=np.arange(len(bed.horizon), dtype=np.uint32),
        hit=np.zeros_like(editor.tree),
        hit_values=np.zeros(len(bed.horizon)),
        trial=empty_runs(bed),
        flow=empty_flow(bed),
    )


@kernel
def walk(
    bed: Testbed, editor: Editor, survey: Survey, goal: Goal, n_edits: int, work: int, fuel: Fuel
) -> None:
    """Try so many edits, within so much work, and follow each one before it is kept."""
    tree, trial, discount = editor.tree, editor.pieces[2], survey.runs.discount
    survey.hit[0, SIZE], trusted, swept, blocks = 0, 0, -work, signed(_ALL)
    if not _passes(bed, editor.ranks, tree, survey, goal, blocks, math.inf, fuel):
        return
    sweep_work = 40 * len(bed.row) + 16 * len(bed.target) // editor.cost.shape[1]
    for tried in range(n_edits + 1):
        if blocks != 0:
            if goal.by_own_values and fuel[SPENT] > swept + 4 * sweep_work:
                sweep_values(bed, editor.ranks, tree, discount, survey.values, survey.flow)
                fuel[SPENT] += sweep_work
                swept = fuel[SPENT]
            _advise(bed, editor, survey, goal, fuel)
            _note_hit(editor, survey, goal)
        if tried == n_edits or fuel[SPENT] >= work or tree[0, HIGH] == 0:
            return
        node, blocks = draft_edit(editor, goal.max_depth, fuel), 0
        if node == NONE:
            continue
        allowance = _allowance(editor, node, goal.heat)
        is_doubted = _added_cost(editor) > allowance
        if is_doubted and trusted > goal.on_trust * fuel[SPENT]:
            continue
        changed, misfits = _changes(editor, survey)
        if changed == 0:
            if allowance >= _MISFIT * misfits:
                _keep(editor, node, fuel)
                _note_hit(editor, survey, goal)
            continue
        before, allowance = fuel[SPENT], allowance - _MISFIT * misfits
        copy_subtree(tree, trial, 0)
        replace_subtree(trial, node, editor.draft, fuel)
        if _passes(bed, editor.ranks, trial, survey, goal, changed, allowance, fuel):
            blocks = changed
            copy_subtree(trial, tree, 0)
        trusted += fuel[SPENT] - before if is_doubted else 0


@kernel
def refit(editor: Editor, heat: float, max_depth: int, work: int, fuel: Fuel) -> None:
    """Anneal on the editor's costs alone, for so much work. Before: the root has its rows."""
    _sort_rows(editor, editor.tree[0, HIGH], fuel)
    while fuel[SPENT] < work and editor.tree[0, HIGH] > 0:
        node = draft_edit(editor, max_depth, fuel)
        if node != NONE and _added_cost(editor) <= _allowance(editor, node, heat):
            _keep(editor, node, fuel)


@routine
def _allowance(editor: Editor, node: int, heat: float) -> float:
    """Return what the draft may lose, by Metropolis's rule and by the tests that it saves."""
    saved = (editor.tree[node, SIZE] - editor.draft[0, SIZE]) // 2
    return saved - heat * math.log(uniform(editor.seed))  # type: ignore[no-any-return]


@routine
def _added_cost(editor: Editor) -> float:
    draft, added = editor.draft, 0.0
    for node in range(draft[0, SIZE]):
        if draft[node, FEATURE] == NONE:
            for row in editor.draft_rows[draft[node, LOW] : draft[node, HIGH]]:
                added += editor.cost[row, draft[node, VALUE]] - editor.cost[row, editor.leaf[row]]
    return added


@inner
def _changes(editor: Editor, survey: Survey) -> tuple[int, int]:
    """Return a bit for each block in which the draft acts otherwise, and the misfits it adds."""
    draft, blocks, misfits = editor.draft, 0, 0
    for node in range(draft[0, SIZE]):
        if draft[node, FEATURE] == NONE:
            for row in editor.draft_rows[draft[node, LOW] : draft[node, HIGH]]:
                old, new = editor.leaf[row], draft[node, VALUE]
                blocks |= survey.blocks[row] if old != new else 0
                misfits += signed(survey.fits[row, old]) - signed(survey.fits[row, new])
    return blocks & ~(1 << _BITS), misfits


@routine
def _keep(editor: Editor, node: int, fuel: Fuel) -> None:
    draft = editor.draft
    for i in range(draft[0, LOW], draft[0, HIGH]):
        editor.rows[i] = editor.draft_rows[i]
    replace_subtree(editor.tree, node, draft, fuel)
    for at in range(draft[0, SIZE]):
        if draft[at, FEATURE] == NONE:
            for row in editor.rows[draft[at, LOW] : draft[at, HIGH]]:
                editor.leaf[row] = draft[at, VALUE]


@routine
def _sort_rows(editor: Editor, n_rows: int, fuel: Fuel) -> None:
    """Tidy the whole tree for a new list of rows."""
    tree = editor.tree
    tree[0, LOW], tree[0, HIGH], tree[0, DEPTH] = 0, n_rows, 0
    for i in range(n_rows):
        editor.draft_rows[i] = editor.rows[i]
    tidy(tree, editor.ranks, editor.draft_rows, editor.draft, editor.pieces[1], fuel)
    _keep(editor, 0, fuel)


@routine
def _loss(goal: Goal, runs: Runs, block: int) -> float:
    lack = goal.aim[block] - runs.value[block]
    credit = min(goal.hope * runs.hope[block], 0.8 * lack)
    return goal.weight[block] * max(0.0, lack - credit)  # type: ignore[no-any-return]


@routine
def _passes(
    bed: Testbed,
    ranks: Indices,
    tree: Ints,
    survey: Survey,
    goal: Goal,
    blocks: int,
    allowance: float,
    fuel: Fuel,
) -> bool:
    """Follow a tree in some blocks. If they lose no more than allowed, keep its runs."""
    order, old, new = survey.order, survey.runs, survey.trial
    for block in range(len(order)):
        allowance += _loss(goal, old, block) if blocks >> block % _BITS & 1 else 0.0
    for i in range(len(order)):
        block = signed(order[i])
        if blocks >> block % _BITS & 1:
            unit = 1 / goal.weight[block]
            floor, precision = goal.aim[block] - allowance * unit, _PRECISION * unit
            is_whole = follow(bed, ranks, tree, block, floor, precision, new, survey.flow, fuel)
            allowance -= _loss(goal, new, block)
            if not is_whole or allowance < 0:
                order[i], order[i // 2] = order[i // 2], block
                return False
    for block in range(len(order)):
        if blocks >> block % _BITS & 1:
            old.value[block], old.hope[block] = new.value[block], new.hope[block]
            old.discount[block], old.end[block] = new.discount[block], new.end[block]
            for i in range(bed.block_start[block], new.end[block]):
                old.reached[i], old.visits[i] = new.reached[i], new.visits[i]
    return True


@routine
def _advise(bed: Testbed, editor: Editor, survey: Survey, goal: Goal, fuel: Fuel) -> None:
    """List the rows that matter, and work out to first order what each leaf would cost them."""
    for row in editor.rows[: editor.tree[0, HIGH]]:
        survey.blocks[row] = 0
    n_rows, runs, is_own = 0, survey.runs, goal.by_own_values
    values = survey.values if is_own else bed.progress
    for picky in survey.picky:
        n_rows = _list_row(editor, survey, picky, n_rows)
    for block in range(len(bed.horizon)):
        discount = runs.discount[block] if is_own else 1.0
        is_wary = not is_own and runs.value[block] >= goal.need[block]
        for i in range(bed.block_start[block], runs.end[block]):
            state = runs.reached[i]
            row = bed.row[state]
            if row == NONE:
                continue
            if survey.blocks[row] == 0:
                n_rows = _list_row(editor, survey, row, n_rows)
            survey.blocks[row] |= 1 << block % _BITS
            own = bed.choice[state, editor.leaf[row]]
            held, weight = worth(bed, own, values, discount), goal.weight[block] * runs.visits[i]
            for leaf in range(editor.cost.shape[1]):
                if bed.choice[state, leaf] != own:
                    gap = held - worth(bed, bed.choice[state, leaf], values, discount)
                    gap = max(gap, 0.0) + _INERTIA * abs(held) if is_wary else gap
                    editor.cost[row, leaf] += weight * gap
            branches = signed(bed.branch_start[own + 1] - bed.branch_start[own])
            fuel[SPENT] += 40 + editor.cost.shape[1] * (8 + 2 * branches)
    _sort_rows(editor, n_rows, fuel)


@routine
def _list_row(editor: Editor, survey: Survey, row: int, n_rows: int) -> int:
    survey.blocks[row], editor.rows[n_rows] = 1 << _BITS, row
    editor.leaf[row] = leaf_of(editor.tree, editor.ranks, row)
    for leaf in range(editor.cost.shape[1]):
        editor.cost[row, leaf] = 0.0 if survey.fits[row, leaf] else _MISFIT
    return n_rows + 1


@routine
def _note_hit(editor: Editor, survey: Survey, goal: Goal) -> None:
    """Keep the tree if it is a hit, and is worth more than the one before, or else is smaller."""
    size, value, hit_size = editor.tree[0, SIZE], survey.runs.value, survey.hit[0, SIZE]
    if size // 2 > goal.max_tests:
        return
    new, old = math.inf, math.inf
    for block in range(len(value)):
        if value[block] < goal.need[block]:
            return
        if goal.rises[block]:
            new, old = min(new, value[block]), min(old, survey.hit_values[block])
    if hit_size > 0 and (new < old or (new == old and size >= hit_size)):
        return
    for row in survey.picky:
        if not survey.fits[row, editor.leaf[row]]:
            return
    copy_subtree(editor.tree, survey.hit, 0)
    for block in range(len(value)):
        survey.hit_values[block] = value[block]
