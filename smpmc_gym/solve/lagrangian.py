"""Bound the objective and a side condition together, where each alone says little.

For a policy that meets the condition, and any price of at least 0, the objective is at most itself
plus the price of what the condition has to spare. Where the two models take the same steps, that
sum is the value of one model, so its bound holds for all such policies.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.equality import margin
from smpmc_gym.model.mdp import NONE, Floats, Ints, gather, offsets, owners
from smpmc_gym.model.problem import Box

_LARGEST = 500_000
"""Finding the price takes some twenty bounds, which a larger model cannot afford."""
_MOST_WORK = 300_000_000
_RANGE = math.log(1e4)
_SECTIONS = 22
_GOLDEN = (math.sqrt(5) - 1) / 2


def lagrangian(objective: SubMDP, condition: SubMDP, floor: float, of_policy: Box) -> SubMDP | None:
    """Return the priced sum with the lowest bound, if there is one below the objective's own."""
    if objective.size > _LARGEST or not _are_alike(objective, condition):
        return None
    if (match := _counterparts(objective, condition, of_policy)) is None:
        return None
    spare, plain = condition.graph.reward[match], objective.estimate()
    spare[0] -= floor - 1e-12 * abs(floor)  # The start pays for the floor, less a little rounding.
    if not np.isfinite([plain, condition.estimate(), floor]).all():
        return None
    middle = math.log((abs(plain) or objective.frame.scale) / (abs(floor) or condition.frame.scale))
    low, high = middle - _RANGE, middle + _RANGE
    inner = low + _GOLDEN * (high - low)
    best = _priced(objective, spare, inner)
    until = objective.frame.meter.spent + _MOST_WORK
    for _ in range(_SECTIONS):  # The bound is convex in the price.
        if objective.frame.meter.spent > until:
            break
        other = low + high - inner
        if (trial := _priced(objective, spare, other)).estimate() < best.estimate():
            best, inner, other = trial, other, inner
        low, high = (other, high) if other < inner else (low, other)
    return best if best.estimate() < plain - margin(plain) else None


def _priced(objective: SubMDP, spare: Floats, log_price: float) -> SubMDP:
    graph = objective.graph._replace(reward=objective.graph.reward + math.exp(log_price) * spare)
    frame = replace(objective.frame, only_infinities=False)
    return SubMDP(frame, graph, np.full(len(graph.choice_start) - 1, NONE, np.int32))


def _are_alike(first: SubMDP, second: SubMDP) -> bool:
    """Return whether both sum finite rewards, with no clock, for the same number of steps."""
    parts = first, second
    if any(
        p.frame.endless or len(p.frame.clock.row) or p.graph.choice_start[1] != 1 for p in parts
    ):
        return False
    horizons = {int(part.frame.horizon[part.graph.origin[0]]) for part in parts}
    return len(horizons) == 1 and all(np.isfinite(part.graph.reward).all() for part in parts)


def _counterparts(first: SubMDP, second: SubMDP, of_policy: Box) -> Ints | None:
    """Return for each choice of one model that of the other, if the two are one graph.

    A choice is known by the policy's options in its colour, which must tell all choices apart.
    """
    keys = [_keys(part, of_policy) for part in (first, second)]
    numbers = {key: choice for choice, key in enumerate(keys[1])}
    if not len(numbers) == len(keys[1]) == len(keys[0]) or numbers.keys() != set(keys[0]):
        return None
    match = np.array([numbers[key] for key in keys[0]])
    states = [owners(part.graph.choice_start.view(np.int32)) for part in (first, second)]
    matched = states[1][match[first.graph.choice_start[:-1]]]
    n = len(second.graph.choice_start) - 1
    if match[0] or len(matched) != n or (matched[states[0]] != states[1][match]).any():
        return None
    cells, chances = _transitions(first, match, matched)
    other_cells, other_chances = _transitions(second, np.arange(len(match)), np.arange(n))
    ours = np.append(chances, first.graph.leak)
    theirs = np.append(other_chances, second.graph.leak[match])
    is_same = np.array_equal(cells, other_cells) and np.allclose(ours, theirs, rtol=1e-14, atol=0)
    return match if is_same else None


def _keys(part: SubMDP, of_policy: Box) -> list[frozenset[tuple[int, ...]]]:
    colors = part.frame.colors
    start, entries = gather(colors.color_start.view(np.int32), part.graph.origin)
    literals = colors.color_literal[entries]
    is_kept = of_policy[colors.literal_option[colors.literal_start[literals]]]
    firsts, options = colors.literal_start.tolist(), colors.literal_option.tolist()
    kept = [tuple(options[firsts[i] : firsts[i + 1]]) for i in literals[is_kept].tolist()]
    keys = [frozenset(kept[a:b]) for a, b in pairwise(offsets(is_kept)[start].tolist())]
    part.frame.meter.charge(2_000 * len(keys))
    return keys


def _transitions(part: SubMDP, choices: Ints, states: Ints) -> tuple[Ints, Floats]:
    """Return each pair of a choice and a target, under other numbers, and its probability."""
    graph = part.graph
    source = choices[owners(graph.branch_start.view(np.int32))].astype(np.int64)
    cells, cell = np.unique(source * len(states) + states[graph.target], return_inverse=True)
    return cells, np.bincount(cell, graph.probability, len(cells)).astype(np.float64)
