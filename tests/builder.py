"""Assemble a colored MDP choice by choice."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

import numpy as np

from smpmc_gym.model.mdp import NONE, START, ColoredMDP, Measure, Parameter, offsets

Branch = tuple[int, float, float]
"""Target, probability and reward."""


class Builder:
    """Takes states in order from `START`, each followed by its choices."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self._parameters = tuple(parameters)
        self._option_start = offsets(np.array([len(p.options) for p in parameters])).tolist()
        self._literals: dict[tuple[int, ...], int] = {}
        self._observation: list[int] = []
        self._choice_start: list[int] = []
        self._action: list[int] = []
        self._horizon: list[int] = []
        self._colors: list[list[int]] = []
        self._branches: list[list[Branch]] = []

    def add_state(self, observation: int = NONE) -> int:
        """Begin the next state, and return its number."""
        self._observation.append(observation)
        self._choice_start.append(len(self._action))
        return len(self._observation) - 1

    def add_choice(
        self,
        branches: Iterable[Branch],
        color: Mapping[int, Iterable[int]] | None = None,
        *,
        action: int = NONE,
        horizon: int | None = None,
    ) -> None:
        """Add a choice to the last state. `color` maps a parameter to some of its own options."""
        if len(self._observation) - 1 == START:
            self._horizon.append(NONE if horizon is None else horizon)
        self._action.append(action)
        self._branches.append(list(branches))
        self._colors.append([self._literal(*item) for item in (color or {}).items()])

    def build(self, measure: Measure | None = None) -> ColoredMDP:
        """Return the model of all that was added."""
        branches = np.array(list(chain.from_iterable(self._branches))).reshape(-1, 3)
        return ColoredMDP(
            parameters=self._parameters,
            choice_start=np.array([*self._choice_start, len(self._action)], np.int32),
            observation=np.array(self._observation, np.int32),
            branch_start=offsets(np.array([len(row) for row in self._branches])),
            action=np.array(self._action, np.int32),
            color_start=offsets(np.array([len(color) for color in self._colors])),
            color_literal=np.fromiter(chain.from_iterable(self._colors), np.int32),
            literal_start=offsets(np.array([len(literal) for literal in self._literals])),
            literal_option=np.fromiter(chain.from_iterable(self._literals), np.int32),
            target=branches[:, 0].astype(np.int32),
            probability=branches[:, 1].astype(np.float64),
            reward=branches[:, 2].astype(np.float64),
            horizon=np.array(self._horizon, np.int32),
            measure=measure or Measure(),
        )

    def _literal(self, parameter: int, options: Iterable[int]) -> int:
        first = self._option_start[parameter]
        literal = tuple(sorted(first + option for option in options))
        return self._literals.setdefault(literal, len(self._literals))
