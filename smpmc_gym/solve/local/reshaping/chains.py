"""Kernels that value a flat tree on the chain that it reaches, and nowhere else."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from smpmc_gym.check.graph import Fuel, Indices
from smpmc_gym.check.jit import LIMIT, SPENT, inner, routine, signed
from smpmc_gym.model.mdp import NONE, Floats, Ints
from smpmc_gym.solve.local.reshaping.flat import leaf_of
from smpmc_gym.solve.local.reshaping.testbed import Testbed

_LEAST_MASS = 1e-7
_WINDOW = 4
"""After each so many steps, the rest of a run is extrapolated."""
_LONGEST_RUN = 2000
_SWEEPS = 5
_LEAST_HURRY = 5e-4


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
    """Fill in a block's runs, or return False as soon as its value is seen to be under the floor,
    or the fuel is gone.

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
