"""The flat form of a model that kernels work on, and two ways to make one smaller.

`select` keeps what a box leaves: the choices whose colour holds somewhere in it, and the states
that these reach. `contract` routes branches past the states that have one choice, which changes no
value as long as there is no horizon.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.check.jit import inner, kernel, signed
from smpmc_gym.model.mdp import NONE, Bools, Floats, Ints

Indices: TypeAlias = NDArray[np.uint32]
"""Unsigned, which spares each look-up a test for a negative index."""
Fuel: TypeAlias = NDArray[np.int64]
GraphFields: TypeAlias = tuple[Indices, Indices, Indices, Floats, Floats, Floats, Indices]


class Graph(NamedTuple):
    """An MDP whose total reward is maximized. State 0 is the start, and is no branch's target."""

    choice_start: Indices  # [states + 1]
    branch_start: Indices  # [choices + 1]
    target: Indices  # [branches]
    probability: Floats  # [branches]: times the discount
    reward: Floats  # [choices]: expected; may be infinite
    leak: Floats  # [choices]: the probability that the branches leave out, with which a run ends
    origin: Indices  # [choices]: the choice of the colored MDP that each stands for


class Colors(NamedTuple):
    """The colours of a colored MDP, by the `origin` of a choice."""

    color_start: Indices
    color_literal: Indices
    literal_start: Indices
    literal_option: Indices
    literal_parameter: Indices
    option_start: Indices


@inner
def meets(colors: Colors, literal: int, box: Bools) -> bool:
    """Return whether the box keeps some option of a literal."""
    for i in range(colors.literal_start[literal], colors.literal_start[literal + 1]):
        if box[colors.literal_option[i]]:
            return True
    return False


@inner
def _is_enabled(colors: Colors, origin: int, box: Bools, known: NDArray[np.uint32]) -> bool:
    """`known` caches the literals: 0 until one is looked at, 1 if the box meets it, else 2."""
    for i in range(colors.color_start[origin], colors.color_start[origin + 1]):
        literal = colors.color_literal[i]
        if known[literal] == 0:
            known[literal] = 1 if meets(colors, literal, box) else 2
        if known[literal] == 2:
            return False
    return True


@kernel
def enabled(origin: Indices, colors: Colors, box: Bools) -> Bools:
    """Return which choices have a colour that holds somewhere in the box."""
    known = np.zeros(len(colors.literal_parameter), np.uint32)
    result = np.empty(len(origin), np.bool_)
    for choice in range(len(origin)):
        result[choice] = _is_enabled(colors, origin[choice], box, known)
    return result


@kernel
def select(
    graph: Graph, colors: Colors, box: Bools, may_start: Bools, scheduler: Ints
) -> tuple[GraphFields, Indices, Indices, Ints]:
    """Copy what enabled choices can reach, with states in breadth-first order.

    Returns the fields of the new graph; the old number of each state and of each choice; and what
    is left of the scheduler.
    """
    n_states, n_choices = len(graph.choice_start) - 1, len(graph.origin)
    known = np.zeros(len(colors.literal_parameter), np.uint32)
    number, states = np.zeros(n_states, np.uint32), np.zeros(n_states, np.uint32)
    choice_start, kept = np.empty(n_states + 1, np.uint32), np.empty(n_states, np.int32)
    branch_start, choices = np.empty(n_choices + 1, np.uint32), np.empty(n_choices, np.uint32)
    reward, leak = np.empty(n_choices, np.float64), np.empty(n_choices, np.float64)
    origin = np.empty(n_choices, np.uint32)
    target = np.empty(len(graph.target), np.uint32)
    probability = np.empty(len(graph.target), np.float64)
    s, found, c, b = 0, 1, 0, 0
    while s < found:
        state = states[s]
        choice_start[s], kept[s] = c, NONE
        for choice in range(graph.choice_start[state], graph.choice_start[state + 1]):
            source = graph.origin[choice]
            if not _is_enabled(colors, source, box, known) or (s == 0 and not may_start[source]):
                continue
            if scheduler[state] == choice:
                kept[s] = c
            branch_start[c], choices[c], origin[c] = b, choice, source
            reward[c], leak[c] = graph.reward[choice], graph.leak[choice]
            c += 1
            for branch in range(graph.branch_start[choice], graph.branch_start[choice + 1]):
                successor = graph.target[branch]
                if number[successor] == 0:
                    number[successor], states[found] = found, successor
                    found += 1
                target[b], probability[b] = number[successor], graph.probability[branch]
                b += 1
        s += 1
    choice_start[s], branch_start[c] = c, b
    starts = choice_start[: s + 1], branch_start[: c + 1]
    fields = (*starts, target[:b], probability[:b], reward[:c], leak[:c], origin[:c])
    return fields, states[:s], choices[:c], kept[:s]


@kernel
def remember(
    scheduler: Ints, values: Floats, states: Indices, choices: Indices, picked: Ints, worth: Floats
) -> None:
    """Copy the scheduler and the values of a selection back, for the next one to start from."""
    for s in range(len(states)):
        values[states[s]] = worth[s]
        if picked[s] >= 0:
            scheduler[states[s]] = choices[picked[s]]


@kernel
def contract(graph: Graph, backwards: bool) -> GraphFields:
    """Return the fields of a graph with the same states and choices, of which fewer are reachable.

    States are rewritten in turn. A branch to one that is done takes over its branches, where that
    does not make the graph grow.
    """
    n, m, size = len(graph.choice_start) - 1, len(graph.leak), len(graph.target)
    room = 2 * size + 2
    target, probability = np.empty(room, np.uint32), np.empty(room, np.float64)
    first, last = np.zeros(m, np.uint32), np.zeros(m, np.uint32)
    reward, leak = np.empty(m, np.float64), np.empty(m, np.float64)
    least = np.empty(m, np.float64)
    arrivals, place = np.zeros(n, np.uint32), np.zeros(n, np.uint32)
    for branch in range(size):
        arrivals[graph.target[branch]] += 1
    end, spare = 1, size  # Entry 0 stays empty, so that a `place` of 0 is in no choice.
    for i in range(n):
        s = n - 1 - i if backwards else i
        for c in range(graph.choice_start[s], graph.choice_start[s + 1]):
            first[c], reward[c], leak[c] = end, graph.reward[c], graph.leak[c]
            least[c] = leak[c] if leak[c] > 0 else 1.0
            for branch in range(graph.branch_start[c], graph.branch_start[c + 1]):
                t, weight = graph.target[branch], graph.probability[branch]
                via = graph.choice_start[t]
                skips = s > 0 and graph.choice_start[t + 1] == via + 1 and last[via] > 0
                count = signed(last[via]) - signed(first[via]) if skips else 1
                grows = (count - 1) * (arrivals[t] - 1) > 2 or count - 1 > spare
                if skips and not grows and weight * least[via] > 1e-100:  # Nothing underflows.
                    reward[c] += weight * reward[via]
                    leak[c] += weight * leak[via]
                    spare -= count - 1
                    weakest = weight * least[via]
                else:
                    skips, count, weakest = False, 1, weight
                least[c] = weakest if weakest < least[c] else least[c]
                for k in range(count):
                    to = target[first[via] + k] if skips else t
                    if place[to] < first[c]:
                        place[to], target[end], probability[end] = end, to, 0.0
                        end += 1
                    probability[place[to]] += weight * (probability[first[via] + k] if skips else 1)
            last[c] = end
    start = np.zeros(m + 1, np.uint32)
    targets, probabilities = np.empty(end - 1, np.uint32), np.empty(end - 1, np.float64)
    for c in range(m):
        at = start[c]
        for k in range(first[c], last[c]):
            targets[at], probabilities[at] = target[k], probability[k]
            at += 1
        start[c + 1] = at
    return graph.choice_start, start, targets, probabilities, reward, leak, graph.origin
