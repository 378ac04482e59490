"""Merge the choices of a sketch, in which each combination of holes has one of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.model.mdp import ColoredMDP, Ints, gather, offsets, owners

Hashes = NDArray[np.uint64]


def merged(mdp: ColoredMDP) -> ColoredMDP:
    """Join choices that do the same and differ in one hole. Each literal must have one option.

    A hole that makes no difference to a choice then drops out of its colour.
    """
    behavior, holder = _behaviors(mdp), owners(mdp.color_start)
    literals = [(option,) for option in range(mdp.option_start[-1])]
    literal, is_live = mdp.color_literal.copy(), np.ones(len(holder), np.bool_)
    parameter = owners(mdp.option_start)[literal]
    color = _sums(_mixed(literal), mdp.color_start)
    is_kept = np.zeros(mdp.n_choices, np.bool_)
    is_kept[np.unique(_mixed(behavior) + color, return_index=True)[1]] = True
    by_parameter = np.argsort(parameter, kind="stable")
    bounds = offsets(np.bincount(parameter, minlength=len(mdp.parameters)))
    for p, hole in enumerate(mdp.parameters):
        entries = by_parameter[bounds[p] : bounds[p + 1]]
        entries = entries[is_kept[holder[entries]]]
        choices, option = holder[entries], literal[entries] - mdp.option_start[p]
        color[choices] -= _mixed(literal[entries])
        key = _mixed(behavior[choices]) + color[choices]
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        _, example, kind = np.unique(
            _group_sums(_mixed(option), group, len(first)), return_index=True, return_inverse=True
        )
        members = np.argsort(group, kind="stable")
        starts = offsets(np.bincount(group))
        sets = [np.sort(literal[entries[members[starts[g] : starts[g + 1]]]]) for g in example]
        is_whole = np.array([len(options) == len(hole.options) for options in sets], np.bool_)[kind]
        is_kept[choices], is_kept[choices[first]] = False, True
        literal[entries[first]], is_live[entries[first]] = len(literals) + kind, ~is_whole
        color[choices[first]] += _mixed(literal[entries[first]]) * ~is_whole
        literals += [tuple(options.tolist()) for options in sets]
    used, literal = np.unique(literal[is_live & is_kept[holder]], return_inverse=True)
    counts = np.bincount(holder[is_live & is_kept[holder]], minlength=mdp.n_choices)
    recolored = replace(mdp, color_start=offsets(counts), color_literal=literal.astype(np.int32))
    return reordered(with_literals(recolored, [literals[i] for i in used]), np.flatnonzero(is_kept))


def reordered(mdp: ColoredMDP, choices: Ints, holder: Ints | None = None) -> ColoredMDP:
    holder = owners(mdp.choice_start) if holder is None else holder
    branch_start, branch = gather(mdp.branch_start, choices)
    color_start, entry = gather(mdp.color_start, choices)
    return replace(
        mdp,
        choice_start=offsets(np.bincount(holder[choices], minlength=mdp.n_states)),
        branch_start=branch_start,
        action=mdp.action[choices],
        color_start=color_start,
        color_literal=mdp.color_literal[entry],
        target=mdp.target[branch],
        probability=mdp.probability[branch],
        reward=mdp.reward[branch],
    )


def with_literals(mdp: ColoredMDP, literals: list[tuple[int, ...]]) -> ColoredMDP:
    options = np.array([option for literal in literals for option in literal], np.int32)
    return replace(
        mdp, literal_start=offsets(np.array([*map(len, literals)])), literal_option=options
    )


def _behaviors(mdp: ColoredMDP) -> Hashes:
    branch = _mixed(mdp.target)
    for field in (mdp.probability, mdp.reward + 0.0):
        branch = _mixed(branch + field.view(np.uint64))
    place = _mixed(_mixed(owners(mdp.choice_start)) + mdp.action.astype(np.uint64))
    return _mixed(_sums(branch, mdp.branch_start)) + place


def _mixed(numbers: NDArray[np.integer]) -> Hashes:
    """SplitMix64. Among ten million choices, two collide with a chance of 3 in a million."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits ^ bits >> np.uint64(31)


def _sums(hashes: Hashes, start: Ints) -> Hashes:
    return np.diff(np.concatenate([np.zeros(1, np.uint64), np.cumsum(hashes)])[start])


def _group_sums(hashes: Hashes, group: Ints, n_groups: int) -> Hashes:
    sums = np.zeros(n_groups, np.uint64)
    np.add.at(sums, group, hashes)
    return sums
