"""Merge the models of variants into one, where a choice that several have is there once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.export.graph.bisimulation import renumbered
from smpmc_gym.export.graph.clock import Choice
from smpmc_gym.export.setup.construct import Partial
from smpmc_gym.export.setup.spaces import Description
from smpmc_gym.export.variant import VariantModel
from smpmc_gym.model.builder import Builder
from smpmc_gym.model.mdp import NONE, START, ColoredMDP, Measure, Parameter
from smpmc_gym.policy.spaces import Key

Box = tuple[frozenset[int | None], ...]
"""Some options of each parameter. It stands for their product."""


@dataclass
class Merger:
    """A state is the n-th with its observation in each variant that has so many.

    Any way to pair up states is exact, since a choice holds only in the variants that it came from.
    """

    description: Description | None = None
    observations: dict[Key, Any] = field(default_factory=dict)
    partials: list[Partial] = field(default_factory=list)
    episode_counters: set[str] = field(default_factory=set)
    _states: dict[tuple[Key, int], int] = field(default_factory=dict)
    _choices: list[dict[Any, list[int]]] = field(default_factory=lambda: [{}])
    """For each state, its choices, each with the places in `partials` of those that have it."""

    def add(self, partial: Partial, piece: VariantModel) -> None:
        counts: Counter[Key] = Counter()
        number = []
        for key in piece.observation:
            number.append(self._state((key, counts[key])))
            counts[key] += 1
        owner = [len(self.partials)]
        self.episode_counters.update(piece.episode_counters)
        self._describe(piece.description, piece.observations, [partial])
        for start in piece.starts:
            self._note(START, (*renumbered(start, number), piece.horizon), owner)
        for state, choices in zip(number, piece.choices, strict=True):
            for choice in choices:
                self._note(state, tuple(renumbered(choice, number)), owner)

    def absorb(self, other: Merger) -> None:
        number = [START, *map(self._state, other._states)]
        is_same = number == list(range(len(number)))
        first = len(self.partials)
        self.episode_counters |= other.episode_counters
        self._describe(other.description, other.observations, other.partials)
        for state, choices in zip(number, other._choices, strict=True):
            for choice, owners in choices.items():
                if not is_same:
                    choice = (*renumbered(Choice(*choice[:4]), number), *choice[4:])
                self._note(state, choice, [first + owner for owner in owners])

    @property
    def is_uniform(self) -> bool:
        """Whether all variants have the same model."""
        colors = {choice[1] for choices in self._choices for choice in choices}
        owners = {len(owners) for choices in self._choices for owners in choices.values()}
        return len(colors) == 1 and owners == {len(self.partials)}

    def build(
        self, parameters: Sequence[Parameter], measure: Measure, deadline: Deadline
    ) -> ColoredMDP:
        builder, rows = Builder(parameters), _ClockRows()
        index = {key: i for i, key in enumerate(self.observations)}
        sizes = [len(parameter.options) for parameter in parameters]
        boxes = cache(lambda owners: _colors([self.partials[i] for i in owners], sizes))
        observation = [NONE, *(index[key] for key, _ in self._states)]
        for seen, choices in zip(observation, self._choices, strict=True):
            deadline.check()
            builder.add_state(seen)
            for choice, owners in sorted(choices.items(), key=lambda item: item[0][0]):
                action, color, branches, by_time, *horizon = choice
                listed = [(target, chance, reward) for target, reward, chance in branches]
                read = {parameter: _options(mask) for parameter, mask in color}
                for box in boxes(tuple(owners)):
                    builder.add_choice(
                        listed, box | read, action=action, horizon=(*horizon, None)[0]
                    )
                    rows.add(by_time, len(listed))
        return rows.added_to(builder.build(measure))

    def _state(self, name: tuple[Key, int]) -> int:
        if name not in self._states:
            self._states[name] = len(self._choices)
            self._choices.append({})
        return self._states[name]

    def _note(self, state: int, choice: Hashable, owners: list[int]) -> None:
        self._choices[state].setdefault(choice, []).extend(owners)

    def _describe(
        self, description: Description | None, observations: dict[Key, Any], partials: list[Partial]
    ) -> None:
        if description is not None:
            self.description = (self.description or description).join(description)
        self.observations.update(
            {k: v for k, v in observations.items() if k not in self.observations}
        )
        self.partials += partials


class _ClockRows:
    def __init__(self) -> None:
        self._rows: dict[bytes, int] = {}
        self._of_branch: list[int] = []

    def add(self, by_time: bytes, branches: int) -> None:
        row = self._rows.setdefault(by_time, len(self._rows)) if by_time else NONE
        self._of_branch += [row] * branches

    def added_to(self, mdp: ColoredMDP) -> ColoredMDP:
        if not self._rows:
            return mdp
        table = np.zeros((len(self._rows), int(mdp.horizon.max())))
        for row, by_time in zip(table, self._rows, strict=True):
            pay = np.frombuffer(by_time)[: len(row)]
            row[: len(pay)] = pay
        return replace(mdp, clock_row=np.array(self._of_branch, np.int32), clock_reward=table)


def _colors(partials: Iterable[Partial], sizes: list[int]) -> list[dict[int, Any]]:
    """Cover some variants with disjoint colours, by joining them along one parameter at a time."""
    boxes: list[Box] = [tuple(frozenset([option]) for option in partial) for partial in partials]
    for axis in range(len(sizes) if len(boxes) > 1 else 0):
        joined: dict[tuple[Box, Box], set[int | None]] = {}
        for box in boxes:
            joined.setdefault((box[:axis], box[axis + 1 :]), set()).update(box[axis])
        boxes = [(*head, frozenset(options), *tail) for (head, tail), options in joined.items()]
    return [
        {
            p: options
            for p, options in enumerate(box)
            if None not in options and len(options) < sizes[p]
        }
        for box in boxes
    ]


def _options(mask: int) -> list[int]:
    return [option for option in range(mask.bit_length()) if mask >> option & 1]
