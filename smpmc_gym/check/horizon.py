"""Values within a limited number of steps, by sweeps from the last step to the first."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smpmc_gym.check.graph import Fuel, Graph
from smpmc_gym.check.jit import LIMIT, SPENT, inner, kernel, signed
from smpmc_gym.model.mdp import NONE, Bools, Floats, Ints

_TIE = 1e-12


class Clock(NamedTuple):
    """What choices pay by the number of steps taken before them."""

    row: Ints  # [origins]: a row of `reward`, or NONE; empty if no choice has one
    reward: Floats  # [rows, longest horizon]


@inner
def _worth(graph: Graph, clock: Clock, choice: int, step: int, later: Floats, base: int) -> float:
    total = graph.reward[choice]
    if len(clock.row) and clock.row[graph.origin[choice]] != NONE:
        total += clock.reward[clock.row[graph.origin[choice]], step]
    for branch in range(graph.branch_start[choice], graph.branch_start[choice + 1]):
        total += graph.probability[branch] * later[base + graph.target[branch]]
    return total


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

    `layers` is a ring of value vectors by steps left. The scheduler gets the choices of the first
    step; among equals, those that were best with the fewest steps left, so it does not dawdle.
    """
    n = len(scheduler)
    depth = len(layers) // n
    for s in range(n):
        layers[s], scheduler[s] = unfinished, NONE
    left, changed, now = 0, True, 0
    while left < horizon and changed and fuel[SPENT] < fuel[LIMIT]:
        left, changed = left + 1, len(clock.row) > 0
        later, now = now, left % depth * n
        for s in range(1, n):
            best, leader, held = -np.inf, NONE, -np.inf
            for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
                if allowed[c]:
                    worth = _worth(graph, clock, c, horizon - left, layers, later)
                    if worth > best:
                        best, leader = worth, signed(c)
                    if c == scheduler[s]:
                        held = worth
            if best > held and not best - held < _TIE * abs(best):
                scheduler[s] = leader
            changed |= best != layers[later + s]
            layers[now + s] = best
        fuel[SPENT] += len(graph.target) + 2 * len(allowed) + 2 * n
    best = -np.inf
    for c in range(graph.choice_start[1]):
        worth = _worth(graph, clock, c, 0, layers, now)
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
    """Return the flow and the regret of each choice, over the steps that `layers` still holds."""
    n, m = len(scheduler), len(allowed)
    depth = len(layers) // n
    flow, regret, worth = np.zeros(m, np.float64), np.zeros(m, np.float64), np.empty(m, np.float64)
    mass, arriving = np.zeros(n, np.float64), np.zeros(n, np.float64)
    mass[0], alive, step = 1.0, 1.0, -1
    while step < horizon and step < depth - 1 and alive > 1e-9:
        left = horizon - step - 1
        later, alive = (left if left < settled else settled) % depth * n, 0.0
        for s in range(n):
            if mass[s] == 0:
                continue
            best, pick = -np.inf, scheduler[s]
            for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
                worth[c] = _worth(graph, clock, c, step, layers, later)
                if allowed[c] and worth[c] > best:
                    best, pick = worth[c], signed(c)
            if scheduler[s] != NONE and worth[scheduler[s]] >= best - _TIE * abs(best):
                pick = scheduler[s]
            if pick != NONE:
                for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
                    gap = 0.0 if worth[c] == best else best - worth[c]
                    regret[c] += mass[s] * (gap if abs(gap) < worst else worst)
                flow[pick] += mass[s]
                for branch in range(graph.branch_start[pick], graph.branch_start[pick + 1]):
                    arriving[graph.target[branch]] += mass[s] * graph.probability[branch]
                alive += mass[s]
            mass[s] = 0
        mass, arriving, step = arriving, mass, step + 1
    return flow, regret
