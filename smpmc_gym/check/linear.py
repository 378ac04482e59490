"""Solve the linear equations of a strongly connected part of a Markov chain.

They are x = b + P x, where b is what a step pays plus the value of leaving the part. Gaussian
elimination is exact, but fills the matrix of a large part. Sound value iteration (Quatmann and
Katoen, 2018) needs no room and bounds its own error, but is slow where a run stays long. The two
take turns with growing budgets, and the first to finish gives the answer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smpmc_gym.check.graph import Fuel, Graph, Indices
from smpmc_gym.check.jit import LIMIT, SPENT, helper, inner
from smpmc_gym.model.mdp import Floats, Ints

_MOST_FILL = 60_000_000


class _System(NamedTuple):
    """x = constant + matrix @ x, with no diagonal. Each row and its `leak` sum to 1."""

    start: Indices
    column: Indices
    entry: Floats
    constant: Floats
    leak: Floats


@helper
def solve_part(
    graph: Graph,
    scheduler: Ints,
    members: Indices,
    position: Ints,
    value: Floats,
    precision: float,
    fuel: Fuel,
) -> float:
    """Set the members' values from those of the states that they lead to.

    Returns a bound on the error beside rounding, 0 after a direct solve, or -1 if a run never
    leaves the part. `position` is -1 for all states, before and after.
    """
    m, size = len(members), 0
    for i in range(m):
        position[members[i]] = i
        choice = scheduler[members[i]]
        size += graph.branch_start[choice + 1] - graph.branch_start[choice]
    start, column = np.zeros(m + 1, np.uint32), np.empty(size, np.uint32)
    entry, constant = np.empty(size, np.float64), np.empty(m, np.float64)
    system = _System(start, column, entry, constant, np.empty(m, np.float64))
    leaks, pays = _fill(system, graph, scheduler, members, position, value)
    x, error = np.zeros(m, np.float64), 0.0
    if leaks and pays:
        for i in range(m):
            x[i] = value[members[i]]
        # Elimination suffers from fill and iteration from slow loops, so they race.
        change, left = np.zeros(m, np.float64), np.zeros(m, np.float64)
        budget = 24 * size + 4000
        while not _eliminate(system, x, budget, fuel) and fuel[SPENT] < fuel[LIMIT]:
            error = _iterate(system, x, change, left, precision, 8 * budget, fuel)
            if error >= 0:
                break
            budget, error = 4 * budget, 0.0
    for i in range(m):
        position[members[i]], value[members[i]] = -1, x[i]
    return error if leaks else -1.0


@inner
def _fill(
    system: _System, graph: Graph, scheduler: Ints, members: Indices, position: Ints, value: Floats
) -> tuple[bool, bool]:
    size, leaks, pays = 0, False, False
    for i in range(len(members)):
        choice = scheduler[members[i]]
        constant, leak, inside = graph.reward[choice], graph.leak[choice], 0.0
        for branch in range(graph.branch_start[choice], graph.branch_start[choice + 1]):
            target, probability = graph.target[branch], graph.probability[branch]
            if position[target] < 0:
                constant += probability * value[target]
                leak += probability
            elif position[target] != i:
                system.column[size], system.entry[size] = position[target], probability
                inside += probability
                size += 1
        scale = 1 / (leak + inside)
        for k in range(system.start[i], size):
            system.entry[k] *= scale
        system.start[i + 1], system.constant[i] = size, constant * scale
        system.leak[i] = leak * scale
        leaks |= leak > 0
        pays |= constant != 0
    return leaks, pays


@helper
def _eliminate(system: _System, x: Floats, budget: int, fuel: Fuel) -> bool:
    """Solve by Gaussian elimination, or return False if that takes more than `budget` steps.

    A pivot is the sum of what leaves a state, never 1 less what stays (the method of Grassmann,
    Taksar and Heyman). With no subtraction, a slow loop costs no digits.
    """
    m, work, size = len(x), 0, 0
    room = m * m // 2
    room = (room if room < budget else budget if budget < _MOST_FILL else _MOST_FILL) + m
    start, column = np.zeros(m + 1, np.uint32), np.empty(room, np.uint32)
    entry, row = np.empty(room, np.float64), np.zeros(m, np.float64)
    constants, leaks = np.empty(m, np.float64), np.empty(m, np.float64)
    seen = np.zeros(m, np.uint32)
    for i in range(m):
        if work > budget or size + m > room or fuel[SPENT] > fuel[LIMIT]:
            fuel[SPENT] += work
            return False
        constant, leak, lowest = system.constant[i], system.leak[i], i
        for k in range(system.start[i], system.start[i + 1]):
            j = system.column[k]
            row[j] += system.entry[k]
            if j < lowest:
                lowest = j
            elif j > i and seen[j] != i + 1:
                seen[j], column[size] = i + 1, j
                size += 1
        for earlier in range(lowest, i):
            weight = row[earlier]
            if weight == 0:
                continue
            row[earlier] = 0
            constant += weight * constants[earlier]
            leak += weight * leaks[earlier]
            work += 2 + start[earlier + 1] - start[earlier]
            for k in range(start[earlier], start[earlier + 1]):
                j = column[k]
                row[j] += weight * entry[k]
                if seen[j] != i + 1 and j > i:
                    seen[j], column[size] = i + 1, j
                    size += 1
        work += (i - lowest) // 2
        pivot, row[i] = leak, 0
        for k in range(start[i], size):
            pivot += row[column[k]]
        for k in range(start[i], size):
            entry[k], row[column[k]] = row[column[k]] / pivot, 0
        start[i + 1], constants[i], leaks[i] = size, constant / pivot, leak / pivot
        if 0 < leaks[i] < 1e-250:  # The only way out must not underflow.
            leaks[i] *= 1e50
            constants[i] *= 1e50 if abs(constants[i]) < 1e-200 else 1.0
    for i in range(m - 1, -1, -1):
        total = constants[i]
        for k in range(start[i], start[i + 1]):
            total += entry[k] * x[column[k]]
        x[i] = total
    fuel[SPENT] += work + 8 * size
    return True


@inner
def _iterate(
    system: _System,
    x: Floats,
    change: Floats,
    left: Floats,
    precision: float,
    budget: int,
    fuel: Fuel,
) -> float:
    """Correct `x` by sound value iteration. Return its error, or -1 if `budget` ends first.

    Invariant: the true correction of state i is `change[i]`, plus `1 - left[i]` times a mean of
    true corrections. So all of them lie between the least and the most of `change / left`.
    """
    m = len(x)
    cost = 2 * system.start[m] + 4 * m
    for _ in range(budget // cost + 1):
        low, high, stays, scale = np.inf, -np.inf, 0.0, 0.0
        for i in range(m):
            total, gone = system.constant[i] - system.leak[i] * x[i], system.leak[i]
            for k in range(system.start[i], system.start[i + 1]):
                j = system.column[k]
                total += system.entry[k] * (x[j] - x[i] + change[j])
                gone += system.entry[k] * left[j]
            change[i], left[i] = total, gone
            ratio = total / gone if gone > 0 else np.inf
            low, high = (ratio if ratio < low else low), (ratio if ratio > high else high)
            stays = 1 - gone if 1 - gone > stays else stays
            scale = abs(x[i] + total) if abs(x[i] + total) > scale else scale
        fuel[SPENT] += cost
        error = stays * (high - low) / 2
        if error <= precision * scale:
            for i in range(m):
                x[i] += change[i] + (1 - left[i]) * (low + high) / 2
            return error + 1e-300
        if fuel[SPENT] > fuel[LIMIT]:
            break
    return -1.0
