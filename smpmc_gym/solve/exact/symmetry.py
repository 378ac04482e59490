"""Find the options that differ only by the names of memory states, so a search can skip them."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from smpmc_gym.model.mdp import END, NONE, START, Ints
from smpmc_gym.model.problem import Box, Exclusion, Problem

_MOST_STATES = 8


def memory_swaps(problem: Problem) -> list[Ints]:
    """Return, for each two memory states that may trade places, where that sends each option."""
    rows, mdp = problem.rows, problem.mdp
    if rows is None or not all(isinstance(c, Exclusion) for c in problem.constraints):
        return []
    state = rows.features[:, -1]
    remembers = np.isin(rows.observation, rows.observation[state > 0])
    starts = mdp.target[: mdp.branch_start[mdp.choice_start[START + 1]]]
    # State 0 is like the others if no episode starts at an observation that can tell.
    is_special = np.isin(mdp.observation[starts[starts != END]], rows.observation[remembers]).any()
    options, swaps = np.hstack([rows.action_option, rows.memory_option]), []
    for first, second in combinations(range(int(is_special), min(rows.memory, _MOST_STATES)), 2):
        renamed = np.arange(rows.memory)
        renamed[[first, second]] = second, first
        row = np.arange(len(rows)) + (renamed[state] - state) * remembers
        column = np.concatenate([np.arange(rows.n_actions), rows.n_actions + renamed])
        swap = np.arange(mdp.option_start[-1])
        swap[options[options != NONE]] = options[row][:, column][options != NONE]
        swaps.append(swap)
    return swaps


def twins(swaps: list[Ints], box: Box, options: Ints) -> Ints:
    """Return the options that some swap, which leaves the box as it is, makes of the given ones.

    A policy in the box that picks a twin has an equal that picks one of the given options.
    """
    images = [swap[options] for swap in swaps if np.array_equal(box[swap], box)]
    return np.concatenate([options, *images])
