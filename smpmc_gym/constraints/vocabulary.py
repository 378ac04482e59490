"""Look up the observations and variants that a user's constraint names in a model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from smpmc_gym.constraints.observations import Observations
from smpmc_gym.export import FamilyModel
from smpmc_gym.model.mdp import Bools, Ints
from smpmc_gym.model.problem import Rows
from smpmc_gym.policy.features import NamedFeatures


class Vocabulary:
    """A model's observations, features and parameters, under the names that users know."""

    def __init__(
        self, model: FamilyModel, observations: Observations, occurs: Bools, rows: Rows, group: Ints
    ) -> None:
        """`group` says, for each of the observations, which one of `rows` stands for it."""
        self.model, self.interface, self.rows = model, observations.interface, rows
        self._observations, self._occurs = observations, occurs
        self.occurring: list[int] = np.flatnonzero(occurs).tolist()
        """The observations that constraints range over."""
        self.row = group[:, None] * rows.memory + np.arange(rows.memory)
        """[observations, memory]"""

    def features(self, observation: int) -> NamedFeatures:
        """Return an observation's features as they print, for a user's function."""
        return dict(self._named_features[observation])

    def observations(self, name: Any) -> list[int]:
        """Return the observations that a user means, of those that occur. There is at least one."""
        if (number := self._observations.find(name)) is not None and self._occurs[number]:
            return [number]
        matches = np.zeros(len(self.row), np.bool_)
        if isinstance(name, str):
            holders = [c.name for c in self.interface.columns if name in (c.categories or ())]
            if len(holders) > 1:
                raise ValueError(f"{name!r} is ambiguous. Write {{{holders[0]!r}: {name!r}}}.")
            matches = self._having(holders[0], name) if holders else matches
        elif isinstance(name, Mapping) and name:
            matches = np.logical_and.reduce([self._having(*item) for item in name.items()])
        if not (matches := matches & self._occurs).any():
            raise ValueError(
                f"A constraint names {name!r}, which is no observation that can occur. Give an "
                f"observation, or features such as {self.features(self.occurring[0])}."
            )
        return np.flatnonzero(matches).tolist()

    def values_of(self, name: str) -> tuple[int, list[Any]]:
        """Return the model's parameter that sets one of the family's, and its value by option."""
        shape = [len(parameter.options) for parameter in self.model.mdp.parameters]
        first = self.model.variant((0,) * len(shape)).params
        if name not in first:
            raise ValueError(f"The family has no parameter {name!r}. It has {list(first)}.")
        for parameter, count in enumerate(shape):
            assignments = np.outer(np.arange(count), np.arange(len(shape)) == parameter).tolist()
            values = [self.model.variant(tuple(a)).params[name] for a in assignments]
            if any(value is not values[0] for value in values):
                return parameter, values
        return -1, [first[name]]

    @cached_property
    def _named_features(self) -> list[NamedFeatures]:
        return list(map(self.interface.named_features, self._observations.values))

    def _having(self, feature: Any, value: Any) -> Bools:
        names = self.interface.feature_names
        if feature not in names:
            raise ValueError(
                f"A constraint names the feature {feature!r}. There are {list(names)}."
            )
        return np.array([features[feature] == value for features in self._named_features], np.bool_)
