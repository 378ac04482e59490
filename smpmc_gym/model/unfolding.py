"""Make the policy a part of the model: its actions and its memory become parameters.

Each state is copied for each memory state. A *row* is an observation in a memory state, and gets
one parameter for its action and one for its next memory state. A choice takes the options that
select it into its colour, so all states with one observation must act alike. An assignment of the
new parameters is then a controller, and with a variant it leaves a Markov chain.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np

from smpmc_gym._deadline import current_deadline, poll
from smpmc_gym.model.mdp import (
    END,
    NONE,
    Bools,
    ColoredMDP,
    Ints,
    Parameter,
    gather,
    offsets,
    owners,
)
from smpmc_gym.model.problem import Rows
from smpmc_gym.model.tree import Longs

MANY_BRANCHES = 2_000_000
"""With more, the array work on a model takes so long that it has to be watched."""
_MOST_BRANCHES, _BYTES_PER_BRANCH = 200_000_000, 100


def with_one_policy(
    mdps: Sequence[ColoredMDP],
    features: Longs,
    action_names: Sequence[str],
    *,
    memory: int = 1,
    remembers: Bools | None = None,
    also_asked: Bools | None = None,
    name: Callable[[int], str] = str,
    fallback: int | None = None,
) -> tuple[list[ColoredMDP], Rows]:
    """Return each model's product with the same controllers, and the rows that those fill in.

    The models have the same parameters, and number observations and actions alike. `features` has
    a line for each observation. The memory state falls back to 0 at an observation that `remembers`
    leaves out. An observation gets no row if it leaves nothing to decide, unless `also_asked`.
    With a `fallback`, a row may pick any action, and takes that one for any that is not on offer.
    Raises `ValueError` if the products would not fit the machine, and `OutOfTime`.
    """
    sizes = np.full(len(features), memory) if remembers is None else np.where(remembers, memory, 1)
    available = np.any([_available(mdp, len(features), len(action_names)) for mdp in mdps], axis=0)
    asked = available.sum(axis=1) * memory > 1
    if also_asked is not None:
        asked |= also_asked
        available[asked & ~available.any(axis=1)] = True
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    needed = sum(_n_branches(mdp, sizes, memory) for mdp in mdps) if memory > 1 else 0
    if needed > min(_MOST_BRANCHES, installed / _BYTES_PER_BRANCH):
        raise ValueError(f"memory={memory} makes the model too large. Use fewer memory states.")

    def unfold() -> tuple[list[ColoredMDP], Rows]:
        may_pick = available if fallback is None else np.ones_like(available)
        rows = _rows(mdps[0], features, may_pick, sizes * asked, memory)
        parameters, first_row = _parameters(rows, action_names, name), offsets(sizes * asked)
        products = [_product(mdp, rows, parameters, sizes, first_row) for mdp in mdps]
        if fallback is not None:
            lacks = ~available[rows.observation]
            products = [_falling_back(mdp, rows, lacks, fallback) for mdp in products]
        return products, rows

    return current_deadline().watch(unfold) if needed > MANY_BRANCHES else unfold()


def _n_branches(mdp: ColoredMDP, sizes: Ints, memory: int) -> float:
    """Return at most how many branches the product has."""
    copies = np.append(sizes, 1.0)[mdp.observation]
    return float(copies @ np.diff(mdp.branch_start[mdp.choice_start])) * memory


def _available(mdp: ColoredMDP, n_observations: int, n_actions: int) -> Bools:
    available = np.zeros((n_observations, n_actions), np.bool_)
    observation = mdp.observation[owners(mdp.choice_start)]
    acts = (mdp.action != NONE) & (observation != NONE)
    available[observation[acts], mdp.action[acts]] = True
    return available


def _rows(mdp: ColoredMDP, features: Longs, available: Bools, counts: Ints, memory: int) -> Rows:
    start = offsets(counts)
    observation = owners(start)
    state = np.arange(len(observation)) - start[observation]
    moves = np.ones((len(observation), memory if memory > 1 else 0), np.bool_)
    exists = np.hstack([available[observation], moves])
    numbers = mdp.option_start[-1] + np.cumsum(exists).reshape(exists.shape) - 1
    options = np.where(exists, numbers, NONE).astype(np.int32)
    return Rows(
        observation,
        np.column_stack([features[observation], state]).astype(np.int64),
        options[:, : available.shape[1]].copy(),
        options[:, available.shape[1] :].copy(),
    )


def _parameters(
    rows: Rows, action_names: Sequence[str], name: Callable[[int], str]
) -> tuple[Parameter, ...]:
    parameters, has_memory = [], rows.memory > 1
    states = tuple(map(str, range(rows.memory)))

    @cache
    def actions_of(flags: bytes) -> tuple[str, ...]:
        return tuple(compress(action_names, flags))

    for observation, state, flags in zip(
        rows.observation.tolist(),
        rows.features[:, -1].tolist(),
        map(bytes, rows.action_option != NONE),
        strict=True,
    ):
        where = name(observation) + (f", memory={state}" if has_memory else "")
        parameters.append(Parameter(f"action({where})", actions_of(flags), controllable=True))
        if has_memory:
            parameters.append(Parameter(f"next_memory({where})", states, controllable=True))
    return tuple(parameters)


def _product(
    mdp: ColoredMDP, rows: Rows, parameters: tuple[Parameter, ...], sizes: Ints, first_row: Ints
) -> ColoredMDP:
    # NONE indexes the last entry, so each array by observation gets one more for it.
    copies = np.append(sizes, 1)[mdp.observation]
    first_copy = offsets(copies)
    state = owners(first_copy)
    has_row = np.append(np.diff(first_row) > 0, False)[mdp.observation[state]]
    row = first_row[mdp.observation[state]] + np.arange(len(state)) - first_copy[state]

    # A choice is copied for each next memory state, unless all of its targets forget it.
    keeps = (mdp.target != END) & (copies[mdp.target] > 1)
    moves = np.where(np.logical_or.reduceat(keeps, mdp.branch_start[:-1]), rows.memory, 1)
    moves[mdp.observation[owners(mdp.choice_start)] == NONE] = 1
    first_move = offsets(moves)
    choice_start, move = gather(first_move[mdp.choice_start], state)
    if len(move) > MANY_BRANCHES:
        poll()
    choice = owners(first_move)[move]
    next_memory = move - first_move[choice]

    owner = owners(choice_start)
    picked = np.full((len(choice), 2), NONE, np.int32)
    acts = has_row[owner] & (mdp.action[choice] != NONE)
    picked[acts, 0] = rows.action_option[row[owner[acts]], mdp.action[choice[acts]]]
    if (forks := moves[choice] > 1).any():
        picked[forks, 1] = rows.memory_option[row[owner[forks]], next_memory[forks]]

    if rows.memory == 1:  # Nothing is copied, so the branches can be shared.
        return _with_literals(mdp, parameters, picked)
    poll()
    copied = mdp.take(choice, states=(choice_start, state))
    poll()
    target = copied.target
    shift = np.where(copies[target] > 1, next_memory[owners(copied.branch_start)], 0)
    target = np.where(target == END, END, first_copy[target] + shift).astype(np.int32)
    return _with_literals(replace(copied, target=target), parameters, picked)


def _falling_back(mdp: ColoredMDP, rows: Rows, lacks: Bools, fallback: int) -> ColoredMDP:
    """Move the option of each action that a row `lacks` into the literal of its fallback."""
    literal, n_options = np.arange(len(mdp.literal_start) - 1), mdp.option_start[-1]
    of_option = len(literal) - n_options  # The rows' literals come last, as their options do.
    moved = rows.action_option[lacks]
    literal[moved + of_option] = rows.action_option[np.nonzero(lacks)[0], fallback] + of_option
    holder = literal[owners(mdp.literal_start)]
    counts = np.bincount(holder, minlength=len(literal))
    number = np.cumsum(counts > 0, dtype=np.int32) - 1
    return replace(
        mdp,
        color_literal=number[mdp.color_literal],
        literal_start=offsets(counts[counts > 0]),
        literal_option=mdp.literal_option[np.argsort(holder, kind="stable")],
    )


def _with_literals(mdp: ColoredMDP, parameters: tuple[Parameter, ...], picked: Ints) -> ColoredMDP:
    """Give each new option a literal, and each choice those that it `picked`."""
    first_option, first_literal = mdp.option_start[-1], len(mdp.literal_start) - 1
    new = np.arange(sum(len(parameter.options) for parameter in parameters))
    holder, column = np.nonzero(picked != NONE)
    holders = np.concatenate([owners(mdp.color_start), holder])
    added = picked[holder, column] - first_option + first_literal
    literals = np.concatenate([mdp.color_literal, added])
    return replace(
        mdp,
        parameters=mdp.parameters + parameters,
        color_start=offsets(np.bincount(holders, minlength=mdp.n_choices)),
        color_literal=literals[np.argsort(holders, kind="stable")].astype(np.int32),
        literal_start=np.append(mdp.literal_start, mdp.literal_start[-1] + 1 + new).astype(
            np.int32
        ),
        literal_option=np.append(mdp.literal_option, first_option + new).astype(np.int32),
    )
