"""Find the best total reward within a limited number of steps, by backward induction.

With k steps left, a state is worth

    v[k](s) = max over the choices c of s of  reward(c) + sum over t of P(c, t) v[k - 1](t),

where the reward may depend on the time. If none does, the sweeps stop once one changes no value.
The best scheduler sees the clock, so its value bounds that of any policy, which does not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smpmc_gym.check.graph import Fuel, Graph, Indices
from smpmc_gym.check.jit import LIMIT, SPENT, inner, kernel, signed
from smpmc_gym.model.mdp import NONE, Bools, Floats, Ints

_TIE = 1e-12
_WIDTH = 3
_ONE, _TWO = np.uint64(1), np.uint64(2)
_LOOKS = 8


class Clock(NamedTuple):
    """What choices pay by the number of steps taken before them."""

    row: Ints  # [origins]: a row of `reward`, or NONE; empty if no choice has one
    reward: Floats  # [rows, longest horizon]


NO_CLOCK = Clock(np.zeros(0, np.int32), np.zeros((0, 0)))


@inner
def _worth(
    graph: Graph, clock: Clock, choice: np.uint32, step: int, later: Floats, skip: int
) -> float:
    """Return what a choice is worth without its first `skip` branches."""
    total = graph.reward[choice]
    if len(clock.row) and clock.row[graph.origin[choice]] != NONE:
        total += clock.reward[clock.row[graph.origin[choice]], step]
    first, last = graph.branch_start[choice] + skip, graph.branch_start[choice + 1]
    for branch in range(np.uint64(first), np.uint64(last)):
        total += graph.probability[branch] * later[graph.target[branch]]
    return total


class _Packed(NamedTuple):
    """The allowed choices, each with just `_WIDTH` branches, so that a sweep has no inner loop.

    Missing branches lead to state 0, which is worth 0. Further ones are added to the constant.
    """

    start: Indices  # [states + 1]
    choice: Indices  # [allowed choices]
    target: Indices  # [allowed choices * _WIDTH]
    probability: Floats  # [allowed choices * _WIDTH]
    constant: Floats  # [allowed choices]
    varying: Indices  # [allowed choices]: first those whose constant changes from step to step


@inner
def _pack(graph: Graph, clock: Clock, allowed: Bools, packed: _Packed) -> int:
    """Return how many choices vary."""
    k, n_varying = 0, 0
    for s in range(1, len(packed.start) - 1):
        for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
            if not allowed[c]:
                continue
            first, count = graph.branch_start[c], graph.branch_start[c + 1] - graph.branch_start[c]
            packed.choice[k], packed.constant[k] = c, graph.reward[c]
            for i in range(_WIDTH):
                if i < count:
                    packed.target[_WIDTH * k + i] = graph.target[first + i]
                    packed.probability[_WIDTH * k + i] = graph.probability[first + i]
            if count > _WIDTH or (len(clock.row) and clock.row[graph.origin[c]] != NONE):
                packed.varying[n_varying] = k
                n_varying += 1
            k += 1
        packed.start[s + 1] = k
    return n_varying


@inner
def _step_back(packed: _Packed, later: Floats, now: Floats, leaders: Indices) -> bool:
    """Work out the values with one more step left, and return whether any has changed."""
    start, _, target, probability, constant, _ = packed
    changed = False
    for s in range(_ONE, np.uint64(len(now))):
        best, leader = -np.inf, np.uint64(0)
        for k in range(np.uint64(start[s]), np.uint64(start[s + _ONE])):
            i = k * np.uint64(_WIDTH)
            worth = constant[k] + probability[i] * later[target[i]]
            worth += probability[i + _ONE] * later[target[i + _ONE]]
            worth += probability[i + _TWO] * later[target[i + _TWO]]
            leader = np.uint64(k) if worth > best else leader
            best = worth if worth > best else best
        now[s] = best
        if best != later[s]:
            changed = True
            if not abs(best - later[s]) < _TIE * abs(best):
                leaders[s] = leader
    return changed


@kernel
def sweep(
    graph: Graph,
    clock: Clock,
    allowed: Bools,
    horizon: int,
    unfinished: float,
    layers: Floats,
    scheduler: Ints,
    fuel: Fuel,
) -> tuple[float, int]:
    """Return the best value, and the number of steps left from which values no longer change.

    `layers` is a ring of value vectors by steps left. The scheduler gets the choices that were
    best when a state's value last changed, so it does not dawdle.
    """
    n, m = len(scheduler), len(allowed)
    depth, leaders = len(layers) // n, np.zeros(n, np.uint32)
    branches = np.zeros(_WIDTH * m, np.uint32), np.zeros(_WIDTH * m, np.float64)
    start, choice = np.zeros(n + 1, np.uint32), np.zeros(m, np.uint32)
    packed = _Packed(start, choice, *branches, np.zeros(m, np.float64), np.zeros(m, np.uint32))
    n_varying = _pack(graph, clock, allowed, packed)
    for s in range(n):
        layers[s], leaders[s] = unfinished, start[s]
    left, changed, now = 0, True, layers[:n]
    while left < horizon and changed and fuel[SPENT] < fuel[LIMIT]:
        left += 1
        later, now = now, layers[left % depth * n : left % depth * n + n]
        later[0] = 0
        for i in range(n_varying):
            k = packed.varying[i]
            packed.constant[k] = _worth(graph, clock, choice[k], horizon - left, later, _WIDTH)
        changed = _step_back(packed, later, now, leaders) or len(clock.row) > 0
        fuel[SPENT] += len(graph.target) // 2 + m + n
    for s in range(n):
        has_leader = start[s] <= leaders[s] < start[s + 1]
        scheduler[s] = signed(choice[leaders[s]]) if has_leader else NONE
    best = -np.inf
    for c in range(graph.choice_start[1]):
        worth = _worth(graph, clock, np.uint32(c), 0, now, 0)
        if allowed[c] and worth > best:
            best, scheduler[0] = worth, c
    return best, left


@kernel
def follow_sweeps(
    graph: Graph,
    clock: Clock,
    allowed: Bools,
    horizon: int,
    settled: int,
    layers: Floats,
    scheduler: Ints,
    worst: float,
) -> tuple[Floats, Floats]:
    """Return the flow and the regret of each choice, over the steps that `layers` still holds.

    Far from the horizon values change slowly, so there a state keeps its choice for some steps.
    """
    n, m = len(scheduler), len(allowed)
    depth = len(layers) // n
    flow, regret, worth = np.zeros(m, np.float64), np.zeros(m, np.float64), np.empty(m, np.float64)
    mass, arriving = np.zeros(n, np.float64), np.zeros(n, np.float64)
    unseen = np.zeros(n, np.float64)  # The mass since a state's choices were last looked at.
    picks, due = np.empty(n, np.int32), np.zeros(n, np.uint32)
    mass[0], alive, step = 1.0, 1.0, -1
    while step < horizon and step < depth - 1 and alive > 1e-9:
        left = horizon - step - 1
        base, alive = (left if left < settled else settled) % depth * n, 0.0
        later = layers[base : base + n]
        for s in range(n):
            here = mass[s]
            if here == 0:
                continue
            mass[s] = 0
            unseen[s] += here
            if due[s] <= step + 1:
                due[s] = step + 2 + (0 if len(clock.row) else left // _LOOKS)
                best, pick = -np.inf, signed(scheduler[s])
                for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
                    worth[c] = _worth(graph, clock, np.uint32(c), step, later, 0)
                    if allowed[c] and worth[c] > best:
                        best, pick = worth[c], signed(c)
                if scheduler[s] != NONE and worth[scheduler[s]] >= best - _TIE * abs(best):
                    pick = signed(scheduler[s])
                for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
                    gap = 0.0 if worth[c] == best or pick == NONE else best - worth[c]
                    regret[c] += unseen[s] * (gap if abs(gap) < worst else worst)
                picks[s], unseen[s] = pick, 0
            pick = signed(picks[s])
            if pick != NONE:
                flow[pick] += here
                for branch in range(graph.branch_start[pick], graph.branch_start[pick + 1]):
                    arriving[graph.target[branch]] += here * graph.probability[branch]
                alive += here
        mass, arriving, step = arriving, mass, step + 1
    return flow, regret
