"""How a policy meets an environment: its observations, features and actions, and their names.

An environment names its actions with the attribute `action_names`, one string for each action in
order. For the names of features, see `features`.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import eq
from typing import Any

import numpy as np

from smpmc_gym.policy.features import (
    DIFFERENCE_DECIMALS,
    NONE_WORD,
    AliasedFeatures,
    Category,
    Feature,
    FeatureFunction,
    Features,
    NamedFeatures,
    OwnFeatures,
    UserFeatures,
    Values,
    call_features,
)
from smpmc_gym.policy.reading import Reader, columns_reader, function_reader, key_of
from smpmc_gym.policy.spaces import (
    Key,
    Space,
    all_values,
    count_values,
    kinds,
    space_from_data,
    without_bounds,
)

MOST_ACTIONS = 10_000


@dataclass(frozen=True)
class Interface:
    """Turns observations into features, and indices into the environment's actions."""

    observation_space: Space
    action_space: Space
    action_names: tuple[str, ...]
    columns: tuple[Feature, ...]
    user_features: UserFeatures | None = None
    """Where given, it reads the features, and `columns` only names them."""
    checks_bounds: bool = True
    """Whether an observation must be within its space's bounds, as those of a model are."""

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @cached_property
    def has_reals(self) -> bool:
        """Whether some feature is a real number, which may have any value."""
        return any(column.real for column in self.columns)

    @cached_property
    def actions(self) -> tuple[Any, ...]:
        """The environment's action for each index. Copy an array before handing it out."""
        return tuple(all_values(self.action_space))

    def action_index(self, action: Any) -> int:
        """Return the index of one of the environment's actions, or of its name."""
        if isinstance(action, str) and action in self.action_names:
            return self.action_names.index(action)
        try:
            return self._action_indices[self.action_space.key(action)]
        except ValueError as error:
            names = ", ".join(self.action_names[:20])
            raise ValueError(f"{action!r} is no action: {error}. The actions: {names}.") from None

    def key(self, observation: Any) -> Key:
        """Return an observation's identity: a flat tuple of ints, floats and strings."""
        return key_of(self._accepted, observation)

    def observation(self, key: Key) -> Any:
        """Return the observation that has this key."""
        return self.observation_space.build(iter(key))

    def features(self, observation: Any) -> Values:
        """Return the whole numbers that a tree tests. A float or a string is its rank."""
        key = self.key(observation)
        if self.user_features is None:
            return tuple(column.read(key) for column in self.columns)
        if not self.has_reals:
            return self.user_features.read(self.feature_names, key, observation)
        pairs = zip(self.columns, self._user_reals(key), strict=True)
        return tuple(bisect_left(column.levels or (), value) for column, value in pairs)

    def reader(self) -> Reader:
        """Return a fast function from an observation to the raw value of each feature.

        A float is as a tree compares it, rounded to the dtype of its space. A category or a string
        is its number, and all that a user's function gives is a float. Make one in each process.
        """
        real = self.over_reals()
        if self.user_features is None:
            return columns_reader(real._accepted, real.columns)
        return function_reader(real._accepted, self._function, self.feature_names)

    def over_reals(self) -> Interface:
        """Return this interface for any observation, and not only for those of a model."""
        if not self.checks_bounds:
            return self
        return replace(self, columns=tuple(map(self._as_real, self.columns)), checks_bounds=False)

    def named_features(self, observation: Any) -> NamedFeatures:
        """Return the features as they print, for users' functions. It needs no `levels`."""
        key = self.key(observation)
        if self.user_features is not None:
            values = self._user_reals(key) if self.has_reals else self.features(observation)
            return dict(zip(self.feature_names, values, strict=True))
        named = {column.name: self._as_printed(column, key) for column in self.columns}
        return AliasedFeatures(named, self._names_by_alias) if self._names_by_alias else named

    def is_batch(self, observation: Any) -> bool:
        """Tell a batch, as vector environments give it, from one observation."""
        try:
            return self.observation_space.is_batch(observation)
        except ValueError:
            return False  # `key` says what is wrong with it.

    def split_batch(self, batch: Any) -> list[Any]:
        return self.observation_space.split(batch)

    def test_words(self, feature: int, threshold: int) -> str:
        return self.columns[feature].test_words(threshold)

    def value_words(self, feature: int, value: int) -> str:
        return self.columns[feature].value_words(value)

    def words_in_row(self, feature: int, row: Sequence[int]) -> str:
        """Say a feature's value among all those of an observation: an empty cell has no colour."""
        column = self.columns[feature]
        is_lacking = (
            column.subject and row[self.feature_names.index(column.subject)] in column.lacking
        )
        return NONE_WORD if is_lacking and not row[feature] else column.value_words(row[feature])

    def to_data(self) -> dict[str, Any]:
        """Return what a policy file holds of the interface."""
        data: dict[str, Any] = {
            "observation_space": self.observation_space.to_data(),
            "action_space": self.action_space.to_data(),
            "action_names": list(self.action_names),
            "features": [column.to_data() for column in self.columns],
        }
        if not self.checks_bounds:
            data["checks_bounds"] = False
        if self.user_features is not None:
            entries = self.user_features.table.items()
            data["feature_table"] = [[list(key), list(values)] for key, values in entries]
        return data

    @classmethod
    def from_data(cls, data: Any) -> Interface:
        """Read what `to_data` gave. Raises `ValueError` on anything else."""
        try:
            interface = cls._read(data)
            interface._validate()
        except (KeyError, TypeError, AttributeError, IndexError, OverflowError) as error:
            raise ValueError(f"its spaces or features are damaged ({error!r})") from None
        return interface

    def with_features(self, features: Features) -> Interface:
        """Give a saved interface its function back. The certificate holds for no other one."""
        if isinstance(features, str) and self.user_features is None:
            return self
        if self.user_features is None:
            raise ValueError("the policy has built-in features, so leave out features=")
        if isinstance(features, str):
            raise ValueError(f"the policy was made with a function as features, not {features!r}")
        for key, values in self.user_features.table.items():
            observation = self.observation(key)
            given = call_features(features, observation, self.feature_names, real=self.has_reals)[1]
            if not all(map(_are_close if self.has_reals else eq, given, values)):
                raise ValueError(
                    f"features is not the function that the policy was made with: they differ on "
                    f"{observation!r}"
                )
        return replace(self, user_features=UserFeatures(self.user_features.table, features))

    @classmethod
    def _read(cls, data: Any) -> Interface:
        user_features = None
        if "feature_table" in data:
            table = {tuple(key): tuple(values) for key, values in data["feature_table"]}
            user_features = UserFeatures(table)
        if not isinstance(data["action_names"], list):
            raise ValueError("the action names are no list")
        return cls(
            space_from_data(data["observation_space"]),
            space_from_data(data["action_space"]),
            tuple(data["action_names"]),
            tuple(map(Feature.from_data, data["features"])),
            user_features,
            data.get("checks_bounds") is not False,
        )

    @cached_property
    def _names_by_alias(self) -> dict[str, str]:
        return {column.alias: column.name for column in self.columns if column.alias}

    @cached_property
    def _accepted(self) -> Space:
        space = self.observation_space
        return space if self.checks_bounds and not self.has_reals else without_bounds(space)

    @property
    def _function(self) -> FeatureFunction:
        if self.user_features is None or self.user_features.function is None:
            raise ValueError(
                f"This policy tests {', '.join(self.feature_names)}, which a function of yours "
                f"works out, and a file holds no code. Pass it: load(path, features=...)."
            )
        return self.user_features.function

    def _user_reals(self, key: Key) -> tuple[float, ...]:
        observation = self.observation(key)
        return call_features(self._function, observation, self.feature_names, real=True)[1]

    def _as_real(self, column: Feature) -> Feature:
        if self.user_features is not None:
            return replace(column, levels=(), real="float64")
        if column.real or self._kinds[column.entry] is not float:
            return column
        dtype = self._dtypes[column.entry] if column.minus is None else "float64"
        return replace(column, levels=(), real=dtype)

    @cached_property
    def _action_indices(self) -> dict[Key, int]:
        return {self.action_space.key(action): i for i, action in enumerate(self.actions)}

    def _validate(self) -> None:
        if not count_values(self.action_space) == len(self.action_names) <= MOST_ACTIONS:
            raise ValueError("there is not one name for each action")
        if not all(isinstance(name, str) for name in self.action_names):
            raise ValueError("an action's name is no string")
        if len(set(self.feature_names)) != len(self.columns):
            raise ValueError("two features have the same name")
        if not {column.subject for column in self.columns} <= {None, *self.feature_names}:
            raise ValueError("a feature describes another that does not exist")
        if self.user_features is None:
            for column in self.columns:
                self._validate_column(column)
            return
        numbers = (int, float) if self.has_reals else (int,)
        for key, values in self.user_features.table.items():
            if len(values) != len(self.columns) or any(type(v) not in numbers for v in values):
                raise ValueError("a row of the feature table does not have one integer a feature")
            if len(key) != len(self._kinds) or any(type(e) not in (int, float, str) for e in key):
                raise ValueError("a row of the feature table is for no observation")

    @cached_property
    def _kinds(self) -> list[type]:
        return kinds(self.observation_space)

    @cached_property
    def _dtypes(self) -> list[str]:
        return [entry.dtype for entry in self.observation_space.entries("")]

    def _as_printed(self, column: Feature, key: Key) -> int | float | str:
        value = column.unranked(key)
        if isinstance(value, float) and column.minus is not None:
            return round(value, DIFFERENCE_DECIMALS)
        if isinstance(value, float):
            # As a float32, 0.1 is 0.10000000149, which would fail `<= 0.1`.
            return float(str(np.dtype(self._dtypes[column.entry]).type(value)))
        if isinstance(value, int) and 0 <= value < len(names := column.categories or ()):
            return Category.among(names, value)
        return value

    def _validate_column(self, column: Feature) -> None:
        if not 0 <= column.entry < len(self._kinds):
            raise ValueError(f"the feature {column.name!r} reads no entry of the observation")
        kind = self._kinds[column.entry]
        ranked = column.levels is not None
        if ranked == (kind is int) or any(type(v) is not kind for v in column.levels or ()):
            raise ValueError(f"the feature {column.name!r} does not fit its entry")
        if (other := column.minus) is not None:
            self._validate_column(other)
            if kind is str or kind is not self._kinds[other.entry] or other.minus is not None:
                raise ValueError(f"the feature {column.name!r} is no difference of two numbers")


def _are_close(first: float, second: float) -> bool:
    """Allow for the last digits, in which two machines' sines and logarithms differ."""
    return math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-12)


@dataclass(frozen=True, eq=False)
class InterfaceFeatures(OwnFeatures):
    """A `features` argument that reads observations as an existing interface does."""

    interface: Interface

    def __call__(self, observation: Any) -> NamedFeatures:
        return self.interface.named_features(observation)
