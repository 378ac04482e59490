"""Tidy the colours of a sketch, in which each combination of holes has a choice of its own."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.errors import SketchError
from smpmc_gym.export.sketch.data import MODEL
from smpmc_gym.model.mdp import NONE, ColoredMDP, Ints, gather, offsets, owners

Hashes = NDArray[np.uint64]
Color = tuple[frozenset[int], ...]
"""Literals, as sets of options."""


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
    return _reordered(_with_literals(recolored, [literals[i] for i in used]), np.flatnonzero(is_kept))


def completed(mdp: ColoredMDP, names: tuple[str, ...]) -> tuple[ColoredMDP, tuple[str, ...]]:
    """Give each state one choice for each action of its observation, under every assignment.

    Where there was none, the state stays as it is, as a deadlock does in PRISM. Commands with the
    same label become actions of their own.
    """
    mdp, names = _with_distinct_actions(mdp, names)
    state, sizes = owners(mdp.choice_start), np.diff(mdp.option_start)
    parameter = owners(mdp.option_start)[mdp.literal_option[mdp.literal_start[:-1]]]
    log_share = np.log(np.diff(mdp.literal_start) / sizes[parameter])[mdp.color_literal]
    share = np.exp(np.bincount(owners(mdp.color_start), log_share, mdp.n_choices))
    cover = np.zeros((mdp.n_states, len(names) + 1))  # The last column is for NONE.
    np.add.at(cover, (state, mdp.action), share)
    if cover.max() > 1 + 1e-9:
        action = np.unravel_index(cover.argmax(), cover.shape)[1]
        which = f"commands labelled {names[action]}" if action < len(names) else "commands"
        raise SketchError(f"{MODEL}: two {which} can be enabled at once. Make their guards disjoint.")
    is_offered = np.zeros((mdp.observation.max() + 2, len(names) + 1), np.bool_)
    is_offered[mdp.observation[state], mdp.action] = True
    is_needed = np.where(mdp.observation[:, None] == NONE, cover > 0, is_offered[mdp.observation])
    gaps = np.argwhere(is_needed & (cover < 1 - 1e-12))
    gaps[gaps[:, 1] == len(names), 1] = NONE
    return (_with_loops(mdp, gaps) if len(gaps) else mdp), names


def _with_distinct_actions(
    mdp: ColoredMDP, names: tuple[str, ...]
) -> tuple[ColoredMDP, tuple[str, ...]]:
    slot = owners(mdp.choice_start).astype(np.int64) * (len(names) + 1) + mdp.action
    key = _mixed(_mixed(slot)) + _sums(_mixed(mdp.color_literal), mdp.color_start)
    order = np.argsort(key, kind="stable")
    repeat = np.empty(len(key), np.int64)
    repeat[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    again = (repeat > 0) & (mdp.action != NONE)
    pairs, kind = np.unique(np.column_stack([mdp.action, repeat])[again], axis=0, return_inverse=True)
    action = mdp.action.copy()
    action[again] = len(names) + kind
    return replace(mdp, action=action), (*names, *(f"{names[a]}#{n + 1}" for a, n in pairs))


def _with_loops(mdp: ColoredMDP, gaps: Ints) -> ColoredMDP:
    literals = [tuple(part.tolist()) for part in np.split(mdp.literal_option, mdp.literal_start[1:-1])]
    literals = literals if len(mdp.literal_option) else []
    numbers = {frozenset(options): i for i, options in enumerate(literals)}
    parameter = owners(mdp.option_start)

    def rest(colors: list[Color], fixed: Color) -> Iterator[Color]:
        """Yield disjoint colours for the assignments under which none of the given ones holds."""
        if not colors:
            yield fixed
        elif all(colors):
            p = parameter[min(colors[0][0])]
            alike: dict[tuple[Color, ...], set[int]] = {}
            for option in range(*mdp.option_start[p : p + 2]):
                holding = (c for c in colors if all(option in s or parameter[min(s)] != p for s in c))
                left = tuple(tuple(s for s in c if option not in s) for c in holding)
                alike.setdefault(left, set()).add(option)
            for left, options in alike.items():
                yield from rest(list(left), (*fixed, frozenset(options)))

    @cache
    def missing(colors: tuple[tuple[int, ...], ...]) -> list[list[int]]:
        sets = [tuple(frozenset(literals[i]) for i in color) for color in colors]
        return [[numbers.setdefault(s, len(numbers)) for s in color] for color in rest(sets, ())]

    added = []
    for state, action in gaps.tolist():
        own = (c for c in range(*mdp.choice_start[state : state + 2]) if mdp.action[c] == action)
        colors = tuple(tuple(mdp.color_literal[slice(*mdp.color_start[c : c + 2])]) for c in own)
        added += [(state, action, color) for color in missing(colors)]
    states, actions, new_colors = zip(*added, strict=True)
    holder = np.concatenate([owners(mdp.choice_start), states])
    extended = replace(
        _with_literals(mdp, [tuple(sorted(options)) for options in numbers]),
        branch_start=offsets(np.concatenate([np.diff(mdp.branch_start), [1] * len(added)])),
        action=np.append(mdp.action, actions).astype(np.int32),
        color_start=offsets(np.concatenate([np.diff(mdp.color_start), [*map(len, new_colors)]])),
        color_literal=np.concatenate([mdp.color_literal, *new_colors]).astype(np.int32),
        target=np.append(mdp.target, states).astype(np.int32),
        probability=np.append(mdp.probability, np.ones(len(added))),
        reward=np.append(mdp.reward, np.zeros(len(added))),
    )
    return _reordered(extended, np.argsort(holder, kind="stable"), holder)


def _reordered(mdp: ColoredMDP, choices: Ints, holder: Ints | None = None) -> ColoredMDP:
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


def _with_literals(mdp: ColoredMDP, literals: list[tuple[int, ...]]) -> ColoredMDP:
    options = np.array([option for literal in literals for option in literal], np.int32)
    return replace(mdp, literal_start=offsets(np.array([*map(len, literals)])), literal_option=options)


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
