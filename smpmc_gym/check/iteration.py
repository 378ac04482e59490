"""Find the best total reward of a graph with no horizon, by policy iteration.

The best values solve Bellman's equation

    v(s) = max over the choices c of s of  reward(c) + sum over t of P(c, t) v(t).

A strongly connected component depends only on those that it leads to, so the components are solved
in that order. In each, the scheduler's linear equations are solved (`linear`), and every state
switches to a choice that does better on those values, until none does. A switch must gain more than
rounding and the error of the solve could explain, or the iteration might never end.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smpmc_gym.check.graph import Fuel, Graph, Indices
from smpmc_gym.check.jit import LIMIT, SPENT, helper, inner, kernel, signed
from smpmc_gym.check.linear import solve_part
from smpmc_gym.check.loops import STOP
from smpmc_gym.model.mdp import NONE, Bools, Floats, Ints

_ROUNDING = 1e-14
"""A choice replaces another if it is better by this share of the terms that make up its value."""
_MOST_ROUNDING = 1e-10
_UPWARDS = 1e-12
_SWEEPS = 8
_MOST_SWEEPS_FROM_ABOVE = 48
_DONE = 2**31


class _Search(NamedTuple):
    """Scratch space, by state, of the search for components. Edges are ranges of branches."""

    first: Indices
    last: Indices
    low: Indices  # 0: not seen; from _DONE: the component; else Tarjan's low link
    number: Indices
    path: Indices
    waiting: Indices


@helper
def _components(target: Indices, search: _Search, states: Indices) -> tuple[Indices, Indices]:
    """Group states so that each group leads only to itself, to earlier ones, or to other states.

    Returns offsets and members, which keep their order within a group. Other states must be done.
    """
    first, last, low, number, path, waiting = search
    for state in states:
        low[state] = 0
    start = np.zeros(len(states) + 2, np.uint32)
    seen, groups, n_waiting = 0, 0, 0
    for root in states:
        depth = -1 if low[root] else 0
        path[0] = root
        while depth >= 0:
            state = path[depth]
            if low[state] == 0:
                seen += 1
                low[state], number[state], waiting[n_waiting] = seen, seen, state
                n_waiting += 1
            edge, least = first[state], low[state]
            while edge < last[state] and low[target[edge]] != 0:
                least = low[target[edge]] if low[target[edge]] < least else least
                edge += 1
            first[state], low[state] = edge, least
            if edge < last[state]:
                depth += 1
                path[depth] = target[edge]
                continue
            depth -= 1
            if least == number[state]:
                start[groups + 2] = start[groups + 1]
                while low[state] < _DONE:
                    n_waiting -= 1
                    low[waiting[n_waiting]] = _DONE + groups
                    start[groups + 2] += 1
                groups += 1
    members = np.empty(len(states), np.uint32)
    for state in states:
        slot = low[state] - _DONE + 1
        members[start[slot]] = state
        start[slot] += 1
    return start[: groups + 1], members


@inner
def _worth(graph: Graph, state: int, choice: int, value: Floats) -> tuple[float, float]:
    """Return the value of repeating a choice until it leaves the state, and its terms' size."""
    total, leaves = graph.reward[choice], graph.leak[choice]
    size = abs(total)
    for branch in range(graph.branch_start[choice], graph.branch_start[choice + 1]):
        target = graph.target[branch]
        if target != state:
            term = graph.probability[branch] * value[target]
            total, size = total + term, size + abs(term)
            leaves += graph.probability[branch]
    return (total / leaves, size / leaves) if leaves > 0 else (-np.inf, 0.0)


@inner
def _improve(
    graph: Graph,
    allowed: Bools,
    stay: Ints,
    scheduler: Ints,
    value: Floats,
    state: int,
    rounding: float,
    error: float,
) -> bool:
    """Give a state its best choice and the value of that. Return whether the choice is new."""
    old = scheduler[state]
    if old == NONE:
        return False
    best, size = (0.0, 0.0) if old == STOP else _worth(graph, state, signed(old), value)
    if stay[state] != NONE and best < -error:
        best, size, scheduler[state] = 0.0, 0.0, STOP
    for choice in range(graph.choice_start[state], graph.choice_start[state + 1]):
        if allowed[choice] and choice != old:
            worth, terms = _worth(graph, state, signed(choice), value)
            if worth > best + rounding * (size + terms) + error:
                best, size, scheduler[state] = worth, terms, choice
    value[state] = best
    return scheduler[state] != old


@helper
def _evaluate(
    graph: Graph,
    scheduler: Ints,
    states: Indices,
    search: _Search,
    position: Ints,
    value: Floats,
    precision: float,
    fuel: Fuel,
) -> float:
    """Set the scheduler's values. Return their error beside rounding, or -1 if it may not end."""
    for state in states:
        choice = scheduler[state]
        search.first[state] = graph.branch_start[choice] if choice >= 0 else 0
        search.last[state] = graph.branch_start[choice + 1] if choice >= 0 else 0
        fuel[SPENT] += 20 + 6 * (search.last[state] - search.first[state])
    start, members = _components(graph.target, search, states)
    total = 0.0
    for k in range(len(start) - 1):
        state = members[start[k]]
        if start[k + 1] - start[k] > 1:
            part = members[start[k] : start[k + 1]]
            error = solve_part(graph, scheduler, part, position, value, precision, fuel)
            if error < 0:
                return error
            total += error
        elif scheduler[state] >= 0:
            value[state] = _worth(graph, state, signed(scheduler[state]), value)[0]
        elif scheduler[state] == STOP:
            value[state] = 0.0
    return total


@kernel
def optimize(
    graph: Graph,
    allowed: Bools,
    stay: Ints,
    scheduler: Ints,
    value: Floats,
    precision: float,
    enough: float,
    always_ends: bool,
    fuel: Fuel,
) -> float:
    """Find the best scheduler among those that end, and its values, from a guess of both.

    Large components are solved to a relative `precision`. Returns how far the values may then be
    from the scheduler's. They are the best values only if that is 0, or as small as rounding.
    It may stop early at a scheduler that is worth `enough` for sure. The error is then above 0,
    and the values are not the best.

    Before: the scheduler ends for sure, as `settle_loops` leaves it. The first state gets infinity
    if some loop gains on average, so that going round it once more is always better.
    """
    n = len(scheduler)
    position, total = np.empty(n, np.int32), 0.0
    first, last, states = np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n, np.uint32)
    low, number, path = np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n, np.uint32)
    search, before = _Search(first, last, low, number, path, states.copy()), scheduler.copy()
    for s in range(n):
        guess = value[s] if abs(value[s]) < np.inf else 0.0
        value[s], position[s] = (-np.inf if scheduler[s] == NONE else guess), -1
        first[s] = graph.branch_start[graph.choice_start[s]]
        last[s] = graph.branch_start[graph.choice_start[s + 1]]
        states[n - 1 - s] = s  # Far states first: this order keeps fill low and sweeps fast.
    start, members = _components(graph.target, search, states)
    for k in range(len(start) - 1):
        rounding, error, rounds = _ROUNDING, 0.0, 0
        if start[k + 1] - start[k] == 1:
            _improve(graph, allowed, stay, scheduler, value, members[start[k]], rounding, error)
            continue
        part, sweeps = members[start[k] : start[k + 1]], 1
        if always_ends:  # Then it is safe to start from what the guessed values suggest.
            for s in part:
                _improve(graph, allowed, stay, scheduler, value, s, rounding, error)
        while sweeps > 0:
            error = 2 * _evaluate(graph, scheduler, part, search, position, value, precision, fuel)
            rounds += 1
            if error >= 0 and fuel[SPENT] >= fuel[LIMIT]:
                return 0.0
            if error < 0 and (rounding > _MOST_ROUNDING or rounds == 1):
                value[0] = np.inf
                return 0.0
            if error < 0 or rounds % 32 == 0:  # Rounding may have passed for a gain.
                rounding *= 8
            if error < 0:
                for state in part:
                    scheduler[state] = before[state]
                continue
            if k == len(start) - 3 and enough < np.inf:  # Only the first state is still to come.
                _improve(graph, allowed, stay, scheduler, value, members[-1], rounding, 0.0)
                doubt = total + error + 1e-300
                if value[0] - doubt >= enough:
                    return doubt
            for state in part:
                before[state] = scheduler[state]
            sweeps, changed = -1, True
            while changed and sweeps < _SWEEPS:
                sweeps, changed = sweeps + 1, False
                for s in part:
                    changed |= _improve(graph, allowed, stay, scheduler, value, s, rounding, error)
                    own = graph.choice_start[s], graph.choice_start[s + 1]
                    fuel[SPENT] += 4 + 2 * (graph.branch_start[own[1]] - graph.branch_start[own[0]])
        total += error
    return total


@kernel
def lies_below(
    graph: Graph,
    allowed: Bools,
    stay: Ints,
    scheduler: Ints,
    value: Floats,
    cutoff: float,
    fuel: Fuel,
) -> bool:
    """Try to prove that no scheduler that ends is worth the cutoff, from rough values below it.

    Values that no choice improves on are upper bounds. This raises the given ones, and sweeps
    until none of them grows (optimistic value iteration). Each sum is rounded upwards.
    """
    n = len(value)
    upper = np.empty(n, np.float64)
    for s in range(n):
        upper[s] = value[s] + (cutoff - value[0])
    for _ in range(_MOST_SWEEPS_FROM_ABOVE):
        has_grown = False
        for s in range(n - 1, -1, -1):
            if scheduler[s] == NONE:
                continue
            best = -np.inf if stay[s] == NONE else 0.0
            for choice in range(graph.choice_start[s], graph.choice_start[s + 1]):
                if allowed[choice]:
                    worth, terms = _worth(graph, s, signed(choice), upper)
                    worth += _UPWARDS * terms
                    best = worth if worth > best else best
            has_grown |= best > upper[s]
            upper[s] = best
        fuel[SPENT] += 2 * len(graph.target) + 2 * len(allowed) + 2 * n
        if not has_grown or fuel[SPENT] >= fuel[LIMIT]:
            return not has_grown and upper[0] < cutoff
    return False
