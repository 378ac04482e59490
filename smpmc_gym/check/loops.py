"""Settle the runs that never end by graph analysis, before any numerical solving.

Policy iteration needs a scheduler that ends with probability 1. Two fixed points give one. A *trap*
is a largest set of choices that lead only to states which keep one of them. An *attractor* is the
set of states that can get to a goal. Taking them in turn leaves the states that get there for sure.
A state may also `STOP` in a trap that pays nothing, and a trap with a gain makes the value
infinite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from smpmc_gym.check.graph import Graph, Indices
from smpmc_gym.check.jit import helper, inner, kernel
from smpmc_gym.model.mdp import NONE, Bools, Ints

STOP = -2
"""A scheduler's decision to stay for ever among choices that pay nothing."""


class _Backward(NamedTuple):
    owner: Indices  # [choices]
    start: Indices  # [states + 1], into choice
    choice: Indices  # [branches]: the choices that lead to each state
    queue: Indices  # [states]: scratch
    remaining: Indices  # [states]: scratch


@helper
def _backward(graph: Graph) -> _Backward:
    n = len(graph.choice_start) - 1
    owner, choice = np.empty(len(graph.leak), np.uint32), np.empty(len(graph.target), np.uint32)
    start = np.zeros(n + 2, np.uint32)
    for branch in range(len(graph.target)):
        start[graph.target[branch] + 2] += 1
    for s in range(n):
        start[s + 2] += start[s + 1]
    for s in range(n):
        for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
            owner[c] = s
            for branch in range(graph.branch_start[c], graph.branch_start[c + 1]):
                slot = graph.target[branch] + 1
                choice[start[slot]] = c
                start[slot] += 1
    return _Backward(owner, start, choice, np.empty(n, np.uint32), np.empty(n, np.uint32))


@inner
def _trap(graph: Graph, back: _Backward, allowed: Bools) -> bool:
    """Drop choices until each leads only to states that keep one. Return whether any is left."""
    n, done, found = len(back.queue), 0, 0
    for s in range(n):
        count = 0
        for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
            count += allowed[c]
        back.remaining[s] = count
        if count == 0:
            back.queue[found] = s
            found += 1
    while done < found < n:
        state = back.queue[done]
        done += 1
        for i in range(back.start[state], back.start[state + 1]):
            choice = back.choice[i]
            if allowed[choice]:
                allowed[choice] = False
                owner = back.owner[choice]
                back.remaining[owner] -= 1
                if back.remaining[owner] == 0:
                    back.queue[found] = owner
                    found += 1
    return found < n


@inner
def _attract(back: _Backward, allowed: Bools, goal: Bools, scheduler: Ints) -> bool:
    """Give each state that lacks one a choice that may lead to a goal, or to a state that has one.

    Returns whether all states have one.
    """
    n, done, found = len(back.queue), 0, 0
    for c in range(len(goal)):
        if goal[c] and allowed[c] and scheduler[back.owner[c]] == NONE:
            scheduler[back.owner[c]] = c
    for s in range(n):
        if scheduler[s] != NONE:
            back.queue[found] = s
            found += 1
    while done < found < n:
        state = back.queue[done]
        done += 1
        for i in range(back.start[state], back.start[state + 1]):
            choice = back.choice[i]
            owner = back.owner[choice]
            if allowed[choice] and scheduler[owner] == NONE:
                scheduler[owner] = choice
                back.queue[found] = owner
                found += 1
    return found == n


@helper
def _reach_surely(
    graph: Graph, back: _Backward, allowed: Bools, goal: Bools, stay: Ints, scheduler: Ints
) -> None:
    """Keep the choices from which a goal choice, or a state to stay in, is reached for sure.

    Afterwards the scheduler does that, with its old choices where it can, and is NONE elsewhere.
    """
    old = np.empty(len(allowed), np.bool_)
    for c in range(len(allowed)):
        old[c] = scheduler[back.owner[c]] == c
    dropped = True
    while dropped:
        _trap(graph, back, allowed)
        for c in range(len(allowed)):
            old[c] &= allowed[c]
        for s in range(len(scheduler)):
            scheduler[s] = NONE
        if _attract(back, old, goal, scheduler):
            return
        for s in range(len(scheduler)):
            if scheduler[s] == NONE and stay[s] != NONE:
                scheduler[s] = STOP
        if _attract(back, old, goal, scheduler) or _attract(back, allowed, goal, scheduler):
            return
        dropped = False
        for c in range(len(allowed)):
            if allowed[c] and scheduler[back.owner[c]] == NONE:
                allowed[c], dropped = False, True


@kernel
def settle_loops(graph: Graph, endless: float, allowed: Bools, stay: Ints, scheduler: Ints) -> bool:
    """Reduce the problem to one over schedulers that end for sure, or return True for infinity.

    `endless` is what a run that never ends is worth: infinity, minus infinity, or 0 for its sum.
    After True, the scheduler heads for infinity. After False, it ends for sure or takes STOP, and
    is NONE where the value is minus infinity; `allowed` has lost the choices that risk such
    states; and `stay` has a choice wherever a run can go on for ever without any reward.
    """
    back = _backward(graph)
    m = len(allowed)
    loops, goal = np.empty(m, np.bool_), np.empty(m, np.bool_)
    may_gain = False
    for c in range(m):
        allowed[c] &= graph.reward[c] > -np.inf
        loops[c] = allowed[c] and graph.leak[c] == 0
        goal[c] = endless > 0 or graph.reward[c] > 0
        may_gain |= (loops[c] and goal[c]) or graph.reward[c] == np.inf
    if may_gain and endless >= 0:
        heading = scheduler.copy()
        _reach_surely(graph, back, loops, goal, stay, heading)
        for c in range(m):
            goal[c] = graph.reward[c] == np.inf
        _attract(back, allowed, goal, heading)
        if heading[0] != NONE:
            for s in range(len(scheduler)):
                scheduler[s] = heading[s]
            return True
    for c in range(m):
        loops[c] = allowed[c] and graph.leak[c] == 0 and graph.reward[c] == 0
        goal[c] = graph.leak[c] > 0
    if endless == 0 and _trap(graph, back, loops):
        for c in range(m):
            owner = back.owner[c]
            if loops[c] and (stay[owner] == NONE or scheduler[owner] == c):
                stay[owner] = c
    _reach_surely(graph, back, allowed, goal, stay, scheduler)
    return False


@kernel
def take_any(choice_start: Indices, allowed: Bools, scheduler: Ints) -> bool:
    """Complete a scheduler if no state lacks a choice. That is enough where all schedulers end."""
    for s in range(len(scheduler)):
        for c in range(choice_start[s], choice_start[s + 1]):
            if scheduler[s] == NONE and allowed[c]:
                scheduler[s] = c
        if scheduler[s] == NONE:
            return False
    return True
