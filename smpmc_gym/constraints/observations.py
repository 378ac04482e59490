"""The observations that a policy decides at: those of one model, or of several together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from smpmc_gym.export import FamilyModel
from smpmc_gym.model.mdp import Ints
from smpmc_gym.model.tree import Longs
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Key


@dataclass(frozen=True, eq=False)
class Observations:
    """Observations by number, as the environment gives them, with the features that trees test."""

    interface: Interface
    values: Sequence[Any]
    features: Longs  # [observations, features]

    @classmethod
    def of(cls, models: Sequence[FamilyModel]) -> tuple[Observations, list[Ints]]:
        """Join those of some models of one family, and return each model's new numbers.

        The first model keeps its numbers.
        """
        first = models[0]
        own = cls(first.interface, first.observations, first.feature_values)
        values, numbers = list(own.values), [np.arange(len(own.values))]
        known = dict(own.numbers) if len(models) > 1 else {}
        for model in models[1:]:
            keys = list(map(own.interface.key, model.observations))
            for key, value in zip(keys, model.observations, strict=True):
                if known.setdefault(key, len(values)) == len(values):
                    values.append(value)
            numbers.append(np.array([known[key] for key in keys], np.int64))
        if len(values) == len(own.values):
            return own, numbers
        interface = reduce(_joined, (model.interface for model in models))
        return cls(interface, values, np.array(list(map(interface.features, values)))), numbers

    @cached_property
    def numbers(self) -> dict[Key, int]:
        """The number of each observation, by its key, in order."""
        return {self.interface.key(value): number for number, value in enumerate(self.values)}

    def find(self, observation: Any) -> int | None:
        """Return an observation's number, or None if it is none of these."""
        try:
            return self.numbers.get(self.interface.key(observation))
        except (ValueError, TypeError):
            return None


def _joined(first: Interface, second: Interface) -> Interface:
    """Return an interface that ranks the floats and strings of both, and knows both tables."""
    if first.user_features is None or second.user_features is None:
        return replace(first, columns=tuple(map(_with_levels, first.columns, second.columns)))
    order = [second.feature_names.index(name) for name in first.feature_names]
    table = {key: tuple(row[i] for i in order) for key, row in second.user_features.table.items()}
    table = {**first.user_features.table, **table}
    return replace(first, user_features=replace(first.user_features, table=table))


def _with_levels(column: Feature, other: Feature) -> Feature:
    if column.levels is None or other.levels is None:
        return column
    levels = tuple(sorted({*column.levels, *other.levels}))
    return replace(column, levels=levels, categories=None if column.categories is None else levels)
