"""Turn the mean over a family into the value of one model, which draws the variant at its start.

The expected value of a uniform draw is the mean. Each variant gets its own copy of the states, with
the observations and the policy's colours of the original, so the policy cannot tell which was
drawn. Variants that reach the same choices share a copy.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smpmc_gym.check import each_variant, normal_form
from smpmc_gym.check.meter import Meter
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import (
    END,
    NONE,
    START,
    Bools,
    ColoredMDP,
    Floats,
    Ints,
    Measure,
    gather,
    offsets,
    owners,
)

MOST_VARIANTS = 100_000
_MOST_BRANCHES = 40_000_000


def averaged(mdp: ColoredMDP, meter: Meter) -> ColoredMDP:
    """Return a model with a copy of each variant's states, and no colour that names a variant.

    Before: each variant has one choice at the start.
    """
    copies, weights = _distinct_variants(mdp, meter)
    starts = np.array([choices[0] for choices in copies])
    # The starts come first, and become one choice. The others are sorted by copy and state.
    choice = np.concatenate([starts, *(np.sort(choices[1:]) for choices in copies)])
    n, sizes = len(copies), np.array([len(choices) - 1 for choices in copies])
    copy = np.concatenate([np.arange(n), owners(offsets(sizes))])
    state = owners(mdp.choice_start)[choice]
    nodes, counts = np.unique((copy * mdp.n_states + state)[n:], return_counts=True)
    branch_start, branch = gather(mdp.branch_start, choice)
    of_branch, target = copy[owners(branch_start)], mdp.target[branch]
    probability = mdp.probability[branch]
    probability[: branch_start[n]] *= weights[of_branch[: branch_start[n]]]
    inside = np.searchsorted(nodes, of_branch * mdp.n_states + target) + 1
    joined = mdp.take(
        choice[n - 1 :],
        states=(offsets(np.append(1, counts)), np.append(START, nodes % mdp.n_states)),
        branches=(np.append(0, branch_start[n:]).astype(np.int32), branch),
    )
    target = np.where(target == END, END, inside).astype(np.int32)
    joined = _with_policy_colors(replace(joined, target=target, probability=probability))
    return _with_one_horizon(joined, mdp.horizon[starts][of_branch])


def check_size_for_mean(space: Space) -> int:
    """Return the number of variants, or raise `ValueError` if they are too many to list."""
    if (n_variants := space.n_variants(space.everything())) > MOST_VARIANTS:
        raise _too_large(n_variants)
    return n_variants


def _distinct_variants(mdp: ColoredMDP, meter: Meter) -> tuple[list[Ints], Floats]:
    """Return the choices that each kind of variant can reach, and its share of all variants."""
    space = Space(mdp)
    n_variants = check_size_for_mean(space)
    graph = normal_form.values(replace(mdp, measure=Measure(), clock_row=None), meter)
    counts: dict[bytes, int] = {}
    branches = 0
    for _, part in each_variant(space, graph):
        key = part.graph.origin.tobytes()
        branches += 0 if key in counts else len(part.graph.target) + len(part.graph.origin)
        counts[key] = counts.get(key, 0) + 1
        if branches > _MOST_BRANCHES:
            raise _too_large(n_variants)
    copies: list[Ints] = [np.frombuffer(key, np.int32) for key in counts]
    return copies, np.array(list(counts.values())) / n_variants


def _with_policy_colors(mdp: ColoredMDP) -> ColoredMDP:
    """Drop from each colour the literals that name variants."""
    start, literals = mdp.color_start, mdp.color_literal
    is_kept = Space(mdp).of_policy[mdp.literal_option[mdp.literal_start[literals]]]
    return replace(mdp, color_start=offsets(is_kept)[start], color_literal=literals[is_kept])


def _with_one_horizon(mdp: ColoredMDP, horizon: Ints) -> ColoredMDP:
    """Take the longest horizon. A branch whose own is shorter pays by the clock, until that."""
    if horizon.min() == NONE != horizon.max():
        horizon = np.where(horizon == NONE, _longest_episode(mdp, horizon == NONE), horizon)
    longest = int(horizon.max())
    mdp = replace(mdp, horizon=np.array([longest], np.int32))
    if horizon.min() == longest:
        return mdp
    if horizon.min() == NONE:
        raise ValueError(
            'over="mean" needs a time limit in all variants or in none. Give the objective a '
            "horizon, as in Return(horizon=200)."
        )
    row = np.full(len(horizon), NONE, np.int32) if mdp.clock_row is None else mdp.clock_row.copy()
    is_moved = (horizon < longest) & ((mdp.reward != 0) | (row != NONE))
    terms = np.column_stack([mdp.reward[is_moved], row[is_moved], horizon[is_moved]])
    kinds, kind = np.unique(terms, axis=0, return_inverse=True)
    old = np.zeros((len(mdp.clock_reward) + 1, longest))  # NONE indexes the last row.
    old[:-1, : mdp.clock_reward.shape[1]] = mdp.clock_reward[:, :longest]
    new = (kinds[:, :1] + old[kinds[:, 1].astype(int)]) * (np.arange(longest) < kinds[:, 2:])
    row[is_moved] = len(mdp.clock_reward) + kind
    reward = np.where(is_moved, 0.0, mdp.reward)
    return replace(mdp, reward=reward, clock_row=row, clock_reward=np.vstack([old[:-1], new]))


def _longest_episode(mdp: ColoredMDP, is_open: Bools) -> int:
    """Return the most steps that an episode can take over some branches, or NONE if it can loop.

    A variant that keeps the time in its states has no horizon, and yet its episodes end.
    """
    source = owners(mdp.choice_start)[owners(mdp.branch_start)]
    goes_on = is_open & (mdp.target != END)
    source, target, steps = source[goes_on], mdp.target[goes_on], 0
    while len(source):  # Each round takes off the last step of every episode.
        is_left = np.bincount(source, minlength=mdp.n_states)[target] > 0
        if is_left.all():
            return NONE
        source, target, steps = source[is_left], target[is_left], steps + 1
    return steps


def _too_large(n_variants: int) -> ValueError:
    return ValueError(
        f'over="mean" needs a model of each variant, and these {n_variants:,} are too many. Ask '
        f'for over="worst", which does not list them, or keep a sample of them with where=.'
    )
