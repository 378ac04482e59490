"""The witnesses as one flat graph, and kernels that value a tree on the chain that it reaches.

A tree's leaf picks each state's choice directly, with no colours to look up. Each state has a
*ceiling*, about its best value, and each choice a regret against that. A tree's value is the
start's ceiling less the expected sum of its regrets. That only falls as the runs go on, so a bad
edit is seen after a few steps. The values are estimates, and every hit is verified afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smpmc_gym.check import graph, horizon, normal_form
from smpmc_gym.check.graph import Fuel, Indices
from smpmc_gym.check.jit import LIMIT, SPENT, inner, routine, signed
from smpmc_gym.check.solving import Solving
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.mdp import NONE, Floats, Ints, gather, offsets, owners
from smpmc_gym.solve.local.reshaping.flat import leaf_of
from smpmc_gym.solve.tree_space import TreeSpace
from smpmc_gym.solve.witnesses import Witness

_HARDLY_DISCOUNTED = 1 - 1e-5
_PROGRESS_DISCOUNT = 0.96
_LEAST_MASS = 1e-7
_WINDOW = 4
"""After each so many steps, the rest of a run is extrapolated."""
_LONGEST_RUN = 2000
_SWEEPS = 5
_LEAST_HURRY = 5e-4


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
    task = part, horizon.NO_CLOCK, allowed, steps, 0.0, layers, np.full(n, NONE, np.int32)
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


class Runs(NamedTuple):
    """What a tree does in each block. A block's reached states are listed from its start."""

    value: Floats  # [blocks]
    hope: Floats  # [blocks]: the progress of the runs that never end
    discount: Floats  # [blocks]: one that puts about the same price on a delay as the horizon does
    end: Indices  # [blocks]: of its part of `reached`
    reached: Indices  # [states]
    visits: Floats  # [states]: in the order of `reached`


class Flow(NamedTuple):
    """Scratch space for `follow`, which leaves `place` and `mass` at 0."""

    place: Indices  # [states]: 1 more than where `reached` lists it
    picked: Indices  # [states]
    mass: Floats  # [2, states]: of this step and the next
    front: Indices  # [2, states]: the states that have mass


def empty_runs(bed: Testbed) -> Runs:
    """Return room for the runs of one tree."""
    blocks, n = len(bed.horizon), len(bed.row)
    (value, hope, discount), end = np.zeros((3, blocks)), np.zeros(blocks, np.uint32)
    return Runs(value, hope, discount, end, np.zeros(n, np.uint32), np.zeros(n))


def empty_flow(bed: Testbed) -> Flow:
    """Return scratch space for a testbed."""
    n = len(bed.row)
    place, picked = np.zeros((2, n), np.uint32)
    return Flow(place, picked, np.zeros((2, n)), np.zeros((2, n), np.uint32))


@inner
def worth(bed: Testbed, choice: int, values: Floats, discount: float) -> float:
    """Return the value of a choice, given those of the states."""
    later = 0.0
    for branch in range(bed.branch_start[choice], bed.branch_start[choice + 1]):
        later += bed.probability[branch] * values[bed.target[branch]]
    return bed.reward[choice] + discount * later


@routine
def follow(
    bed: Testbed,
    ranks: Indices,
    tree: Ints,
    block: int,
    floor: float,
    precision: float,
    runs: Runs,
    flow: Flow,
    fuel: Fuel,
) -> bool:
    """Fill in a block's runs. Return False once its value is under the floor, or the fuel is gone.

    Mass moves on from the start, and each regret that it meets comes off the start's ceiling.
    Without a horizon the time does not matter, and so mass may move several steps in a round.
    """
    place, picked, mass, front = flow
    first, is_timed = signed(bed.block_start[block]), bed.horizon[block] != NONE
    last_step = bed.horizon[block] if is_timed else _LONGEST_RUN
    bound, end, n_front, step, work = bed.ceiling[first], first, 1, -1, 60
    front[1, 0], mass[1 if is_timed else 0, first] = first, 1.0
    value, hope, old_bound, old_mass, old_end = bound, 0.0, bound, 1.0, end
    earned, late, old_step = 0.0, 0.0, 0
    while n_front > 0 and bound >= floor:
        if fuel[SPENT] + work >= fuel[LIMIT]:
            floor = math.inf
            break
        now, n_next = step & 1, 0
        here, there = (now, 1 - now) if is_timed else (0, 0)
        for i in range(n_front):
            state = front[now, i]
            moving, mass[here, state] = mass[here, state], 0.0
            if moving < _LEAST_MASS:
                continue
            if place[state] == 0:
                leaf = 0 if bed.row[state] == NONE else leaf_of(tree, ranks, bed.row[state])
                picked[state], place[state] = bed.choice[state, leaf], end + 1
                runs.reached[end], runs.visits[end] = state, 0.0
                end, work = end + 1, work + 40
            choice = picked[state]
            runs.visits[place[state] - 1] += moving
            bound -= moving * bed.regret[choice]
            if bed.clock_row[choice] != NONE and is_timed:
                bound += moving * bed.clock_change[bed.clock_row[choice], max(step, 0)]
            for branch in range(bed.branch_start[choice], bed.branch_start[choice + 1]):
                target = bed.target[branch]
                front[1 - now, n_next] = target
                n_next += mass[there, target] == 0
                mass[there, target] += moving * bed.probability[branch] + 1e-300
            work += 12 + 4 * (bed.branch_start[choice + 1] - bed.branch_start[choice])
        n_front, step = n_next, step + 1
        if step % _WINDOW == 0 or step == last_step or n_front == 0:
            left, unearned, progress = 1e-300, 0.0, 0.0
            for i in range(n_front):
                state = front[1 - now, i]
                left += mass[there, state]
                unearned += mass[there, state] * bed.ceiling[state]
                progress += mass[there, state] * bed.progress[state]
            rate, windows = min(left / old_mass, 1 - 1e-9), (last_step - step) / _WINDOW
            stuck = rate**windows if end == old_end or step == last_step else 1.0
            to_lose = (old_bound - bound) * rate * (1 - stuck) / (1 - rate) + stuck * unearned
            is_steady = end == old_end and abs(bound - to_lose - value) <= precision
            value, hope = bound - to_lose, stuck * max(progress, 0.0)
            late = (bound - unearned - earned) * rate**windows / max(1, step - old_step)
            old_bound, old_mass, old_end, old_step = bound, left, end, step
            earned = bound - unearned
            if is_steady or step == last_step:
                break
    for i in range(n_front):
        mass[0, front[step & 1, i]] = mass[1, front[step & 1, i]] = 0.0
    for i in range(first, end):
        place[runs.reached[i]] = 0
    runs.value[block], runs.hope[block], runs.end[block] = value, hope, end
    runs.discount[block] = 1 - min(0.05, _LEAST_HURRY + abs(late) / (abs(value) + 1e-300))
    fuel[SPENT] += work
    return bound >= floor


@routine
def sweep_values(
    bed: Testbed,
    ranks: Indices,
    tree: Ints,
    discount: Floats,
    values: Floats,
    flow: Flow,
) -> None:
    """Bring the values of all states closer to those under the tree."""
    for state in range(len(values)):
        leaf = 0 if bed.row[state] == NONE else leaf_of(tree, ranks, bed.row[state])
        flow.picked[state] = bed.choice[state, leaf]
    for block in range(len(discount)):
        first, end = signed(bed.block_start[block]), signed(bed.block_start[block + 1])
        for _ in range(_SWEEPS):
            for state in range(end - 1, first, -1):
                values[state] = worth(bed, flow.picked[state], values, discount[block])
