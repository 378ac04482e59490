"""Give each state one choice for each action of its observation, under every assignment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.data import MODEL
from smpmc_gym.formats.sketch.merging import reordered, with_literals
from smpmc_gym.model.mdp import NONE, ColoredMDP, Ints, gather, offsets, owners

Color = tuple[frozenset[int], ...]
"""Literals, as sets of options."""
Cell = tuple[Color, tuple[int, ...]]
"""Some assignments, and which of a list of colours hold under them."""


def completed(mdp: ColoredMDP, names: tuple[str, ...]) -> tuple[ColoredMDP, tuple[str, ...]]:
    """Where an action has no choice, the state stays and pays nothing, as a deadlock does in Storm.

    Where it has several, `name#2` becomes the action that takes the second, and so on.
    """
    while len(slots := _uneven_slots(mdp, len(names))):
        repair = _Repair(mdp, names)
        for state, action in slots.tolist():
            repair.even_out(state, action if action < len(names) else NONE)
        mdp, names = repair.result()
    return mdp, names


def _uneven_slots(mdp: ColoredMDP, n_actions: int) -> Ints:
    """Return the pairs of state and action whose colours do not cover all assignments once."""
    state, sizes = owners(mdp.choice_start), np.diff(mdp.option_start)
    parameter = owners(mdp.option_start)[mdp.literal_option[mdp.literal_start[:-1]]]
    log_share = np.log(np.diff(mdp.literal_start) / sizes[parameter])[mdp.color_literal]
    share = np.exp(np.bincount(owners(mdp.color_start), log_share, mdp.n_choices))
    cover = np.zeros((mdp.n_states, n_actions + 1))  # The last column is for NONE.
    np.add.at(cover, (state, mdp.action), share)
    is_offered = np.zeros((mdp.observation.max() + 2, n_actions + 1), np.bool_)
    is_offered[mdp.observation[state], mdp.action] = True
    is_needed = np.where(mdp.observation[:, None] == NONE, cover > 0, is_offered[mdp.observation])
    return np.argwhere(is_needed & (np.abs(cover - 1) > 1e-10))


class _Repair:
    def __init__(self, mdp: ColoredMDP, names: tuple[str, ...]) -> None:
        self._mdp, self._names, self._parameter = mdp, list(names), owners(mdp.option_start)
        bounds = pairwise(mdp.literal_start)
        self._literals = [frozenset(mdp.literal_option[a:b].tolist()) for a, b in bounds]
        self._numbers = {literal: i for i, literal in enumerate(self._literals)}
        self._cells: dict[tuple[Color, ...], list[Cell]] = {}
        self._is_kept = np.ones(mdp.n_choices, np.bool_)
        self._added: list[tuple[int, int, int, list[int]]] = []
        """State, action, the choice to copy (NONE for a loop), and literals."""

    def even_out(self, state: int, action: int) -> None:
        mdp = self._mdp
        own = [c for c in range(*mdp.choice_start[state : state + 2]) if mdp.action[c] == action]
        if (colors := tuple(map(self._color, own))) not in self._cells:
            self._cells[colors] = list(self._split(dict(enumerate(colors)), ()))
        self._is_kept[own], cells = False, self._cells[colors]
        if not all(holding for _, holding in cells):
            self._check_gap(state, action)
        for copy in range(max(1, *(len(holding) for _, holding in cells))):
            for color, holding in cells:
                choice = own[holding[min(copy, len(holding) - 1)]] if holding else NONE
                literals = [self._number(literal) for literal in color]
                self._added.append((state, self._action(action, copy), choice, literals))

    def result(self) -> tuple[ColoredMDP, tuple[str, ...]]:
        mdp = self._mdp
        states, actions, sources, colors = zip(*self._added, strict=True)
        is_loop = np.array(sources) == NONE
        loops = np.arange(mdp.n_choices, mdp.n_choices + len(states))
        rows = np.concatenate([np.arange(mdp.n_choices), np.where(is_loop, loops, sources)])
        lengths = np.concatenate([np.diff(mdp.branch_start), np.ones_like(loops)])
        branch_start, branch = gather(offsets(lengths), rows)
        extended = replace(
            with_literals(mdp, [tuple(sorted(literal)) for literal in self._literals]),
            branch_start=branch_start,
            action=np.append(mdp.action, actions).astype(np.int32),
            color_start=offsets(np.concatenate([np.diff(mdp.color_start), [*map(len, colors)]])),
            color_literal=np.concatenate([mdp.color_literal, *colors]).astype(np.int32),
            target=np.append(mdp.target, states).astype(np.int32)[branch],
            probability=np.append(mdp.probability, np.ones(len(states)))[branch],
            reward=np.append(mdp.reward, np.zeros(len(states)))[branch],
        )
        holder = np.concatenate([owners(mdp.choice_start), states])
        kept = np.concatenate([np.flatnonzero(self._is_kept), loops])
        order = kept[np.argsort(holder[kept], kind="stable")]
        return reordered(extended, order, holder), tuple(self._names)

    def _check_gap(self, state: int, action: int) -> None:
        """An action that a variant lacks must not be a way to do better than its real ones."""
        mdp, measure = self._mdp, self._mdp.measure
        is_worst = measure.is_probability if measure.maximize else measure.must_end
        others = set(mdp.action[slice(*mdp.choice_start[state : state + 2])]) - {action}
        if others and not is_worst and mdp.observation[state] != NONE:
            raise SketchError(
                f"{MODEL}: in some state, the holes decide whether {self._names[action]} can be "
                f"taken. Say what it does where its guard fails, in a second such command."
            )

    def _split(self, colors: dict[int, Color], fixed: Color) -> Iterator[Cell]:
        """Cut the assignments within `fixed` into cells, in each of which the same colours hold."""
        if (literal := next((color[0] for color in colors.values() if color), None)) is None:
            yield fixed, tuple(colors)
            return
        parameter = self._parameter[min(literal)]
        every = frozenset(range(*self._mdp.option_start[parameter : parameter + 2]))
        alike: dict[tuple[int, ...], set[int]] = {}
        for option in sorted(every):
            meets = (i for i, c in colors.items() if all(option in s for s in c if s <= every))
            alike.setdefault(tuple(meets), set()).add(option)
        for holding, options in alike.items():
            rest = {i: tuple(s for s in colors[i] if not s <= every) for i in holding}
            yield from self._split(rest, (*fixed, frozenset(options)))

    def _color(self, choice: int) -> Color:
        entries = slice(*self._mdp.color_start[choice : choice + 2])
        return tuple(self._literals[i] for i in self._mdp.color_literal[entries])

    def _number(self, literal: frozenset[int]) -> int:
        if literal not in self._numbers:
            self._numbers[literal] = len(self._literals)
            self._literals.append(literal)
        return self._numbers[literal]

    def _action(self, action: int, copy: int) -> int:
        if copy == 0:
            return action
        if action == NONE:
            raise SketchError(f"{MODEL}: two commands can be enabled at once. Part their guards.")
        if (name := f"{self._names[action]}#{copy + 1}") not in self._names:
            self._names.append(name)
        return self._names.index(name)
