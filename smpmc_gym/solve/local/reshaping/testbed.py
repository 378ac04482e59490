"""The witnesses as one flat graph, in which a tree's leaf picks each state's choice directly."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smpmc_gym.check import graph, horizon, normal_form
from smpmc_gym.check.graph import Indices
from smpmc_gym.check.solving import Solving
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.mdp import NONE, Floats, Ints, gather, offsets, owners
from smpmc_gym.solve.tree_space import TreeSpace
from smpmc_gym.solve.witnesses import Witness

_HARDLY_DISCOUNTED = 1 - 1e-5
_PROGRESS_DISCOUNT = 0.96
_NO_CLOCK = horizon.Clock(np.zeros(0, np.int32), np.zeros((0, 0)))


class Testbed(NamedTuple):
    """Each witness is a block of states, the first of which is its start."""

    block_start: Indices  # [blocks + 1]
    horizon: Ints  # [blocks]
    row: Ints  # [states]: NONE where there is nothing to decide
    ceiling: Floats  # [states]: about the best value, and hardly ever less
    progress: Floats  # [states]: the same, but lower the further off the rewards are
    choice: Ints  # [states, leaves]
    branch_start: Indices  # [choices + 1]
    target: Indices  # [branches]
    probability: Floats  # [branches]
    reward: Floats  # [choices]: as in the first step
    regret: Floats  # [choices]: by how much it falls short of its state's ceiling
    clock_row: Ints  # [choices]: a row of `clock_change`, or NONE
    clock_change: Floats  # [clock rows, steps]: what is paid beyond the reward of the first step


def block_of(witness: Witness, trees: TreeSpace) -> Testbed:
    """Return the testbed of one witness."""
    model = witness.numeric
    plain = normal_form.smoothed(model, 1.0)
    part, clock = plain.graph, model.frame.clock
    steps = int(model.frame.horizon[part.origin[0]])
    ceiling = _ceiling(model, plain, steps)
    n_choices = len(part.reward)
    later = part.probability * ceiling[part.target]
    worth = part.reward + np.bincount(owners(part.branch_start.view(np.int32)), later, n_choices)
    model.frame.meter.charge(500_000 + 40 * model.size)
    return Testbed(
        block_start=np.array([0, len(ceiling)], np.uint32),
        horizon=np.array([steps], np.int32),
        row=_rows(model, trees),
        ceiling=ceiling,
        progress=np.minimum(ceiling, _best_values(model, _PROGRESS_DISCOUNT)),
        choice=_choices(model, trees, witness),
        branch_start=part.branch_start,
        target=part.target,
        probability=part.probability,
        reward=part.reward,
        regret=ceiling[owners(part.choice_start.view(np.int32))] - worth,
        clock_row=clock.row[part.origin] if len(clock.row) else np.full(n_choices, NONE, np.int32),
        clock_change=clock.reward - clock.reward[:, :1],
    )


def joined(blocks: Sequence[Testbed]) -> Testbed:
    """Return one testbed with all the blocks."""
    states = offsets(np.array([len(block.row) for block in blocks]))
    choices = offsets(np.array([len(block.reward) for block in blocks]))
    clocks = offsets(np.array([len(block.clock_change) for block in blocks]))
    steps = max(block.clock_change.shape[1] for block in blocks)
    moved = [
        block._replace(
            choice=block.choice + choices[b],
            branch_start=np.diff(block.branch_start),
            target=block.target + np.uint32(states[b]),
            clock_row=np.where(block.clock_row == NONE, NONE, block.clock_row + clocks[b]),
            clock_change=np.pad(
                block.clock_change, ((0, 0), (0, steps - block.clock_change.shape[1]))
            ),
        )
        for b, block in enumerate(blocks)
    ]
    whole = Testbed(*map(np.concatenate, zip(*moved, strict=True)))
    return whole._replace(
        block_start=states.astype(np.uint32),
        branch_start=offsets(whole.branch_start).astype(np.uint32),
    )


def _ceiling(model: SubMDP, plain: SubMDP, steps: int) -> Floats:
    if steps == NONE:
        return _best_values(model, _HARDLY_DISCOUNTED)
    part, n = plain.graph, len(plain.graph.choice_start) - 1
    layers, allowed = np.zeros(2 * n), np.ones(len(part.reward), np.bool_)
    task = part, _NO_CLOCK, allowed, steps, 0.0, layers, np.full(n, NONE, np.int32)
    value, settled = model.frame.meter.run(horizon.sweep, *task, size=model.size)
    ceiling = layers.reshape(2, n)[settled % 2]
    ceiling[0] = value
    return np.maximum(ceiling, 0.0)  # With no step left, nothing more is lost.


def _best_values(model: SubMDP, discount: float) -> Floats:
    guide = normal_form.smoothed(model, discount)
    n, allowed = len(guide.graph.choice_start) - 1, np.ones(len(guide.graph.reward), np.bool_)
    fresh = np.full(n, NONE, np.int32), np.zeros(n)
    values = Solving(guide.frame, guide.graph, allowed, *fresh, NONE).values
    return np.where(values > -math.inf, values, 0.0)


def _rows(model: SubMDP, trees: TreeSpace) -> Ints:
    colors, part = model.frame.colors, model.graph
    start, entries = gather(colors.color_start.view(np.int32), part.origin)
    named = trees.row_of[colors.literal_parameter[colors.color_literal[entries]]]
    state = owners(part.choice_start.view(np.int32))[owners(start)]
    row = np.full(len(part.choice_start) - 1, NONE, np.int32)
    row[state[named != NONE]] = named[named != NONE]
    return row


def _choices(model: SubMDP, trees: TreeSpace, witness: Witness) -> Ints:
    """Where a leaf does not fit, any choice stands in: such a tree is charged for its misfit."""
    part = model.graph
    state = owners(part.choice_start.view(np.int32))
    choice = np.repeat(part.choice_start[:-1, None], len(trees.leaves), axis=1).astype(np.int32)
    for number, leaf in enumerate(trees.leaves):
        box = trees.policy(leaf) & witness.variant
        taken = np.flatnonzero(graph.enabled(part.origin, model.frame.colors, box))
        choice[state[taken], number] = taken
        model.frame.meter.charge(20_000 + 5 * (len(state) + len(box)))
    return choice
