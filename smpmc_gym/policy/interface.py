"""How a policy meets an environment: its observations, features and actions, and their names.

An environment names its actions with the attribute `action_names`, one string for each action in
order. For the names of features, see `features`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from smpmc_gym.policy.features import Feature, UserFeatures, Values, call_features
from smpmc_gym.policy.spaces import Key, Space, all_values, count_values, kinds, space_from_data

MOST_ACTIONS = 10_000


@dataclass(frozen=True)
class Interface:
    observation_space: Space
    action_space: Space
    action_names: tuple[str, ...]
    columns: tuple[Feature, ...]
    user_features: UserFeatures | None = None
    """Where given, it reads the features, and `columns` only names them."""

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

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
        try:
            return self.observation_space.key(observation)
        except ValueError as error:
            raise ValueError(
                f"The observation {observation!r} is outside the observation space: {error}. "
                f"Pass one observation, as the environment's reset or step gave it."
            ) from None

    def observation(self, key: Key) -> Any:
        """Return the observation that has this key."""
        return self.observation_space.build(iter(key))

    def features(self, observation: Any) -> Values:
        key = self.key(observation)
        if self.user_features is not None:
            return self.user_features.read(self.feature_names, key, observation)
        return tuple(column.read(key) for column in self.columns)

    def is_batch(self, observation: Any) -> bool:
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

    def to_data(self) -> dict[str, Any]:
        data: dict[str, Any] = {
            "observation_space": self.observation_space.to_data(),
            "action_space": self.action_space.to_data(),
            "action_names": list(self.action_names),
            "features": [column.to_data() for column in self.columns],
        }
        if self.user_features is not None:
            rows = self.user_features.table.items()
            data["feature_table"] = [[list(key), list(values)] for key, values in rows]
        return data

    @classmethod
    def from_data(
        cls, data: Any, features: Callable[[Any], Mapping[str, int]] | None = None
    ) -> Interface:
        """Raises `ValueError` on data that `to_data` cannot have given, or on other features."""
        try:
            interface = cls._read(data, features)
            interface._validate()
        except (KeyError, TypeError, AttributeError, IndexError, OverflowError) as error:
            raise ValueError(f"its spaces or features are damaged ({error!r})") from None
        if features is not None:
            interface._check_function(features)
        return interface

    @classmethod
    def _read(cls, data: Any, features: Callable[[Any], Mapping[str, int]] | None) -> Interface:
        user_features = None
        if "feature_table" in data:
            table = {tuple(key): tuple(values) for key, values in data["feature_table"]}
            user_features = UserFeatures(table, features)
        if not isinstance(data["action_names"], list):
            raise ValueError("the action names are no list")
        return cls(
            space_from_data(data["observation_space"]),
            space_from_data(data["action_space"]),
            tuple(data["action_names"]),
            tuple(map(Feature.from_data, data["features"])),
            user_features,
        )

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
        if self.user_features is None:
            self._validate_columns()
            return
        for key, values in self.user_features.table.items():
            if len(values) != len(self.columns) or any(type(v) is not int for v in values):
                raise ValueError("a row of the feature table does not have one integer a feature")
            if len(key) != len(self._kinds) or any(type(e) not in (int, float, str) for e in key):
                raise ValueError("a row of the feature table is for no observation")

    @cached_property
    def _kinds(self) -> list[type]:
        return kinds(self.observation_space)

    def _validate_columns(self) -> None:
        for column in self.columns:
            if not 0 <= column.entry < len(self._kinds):
                raise ValueError(f"the feature {column.name!r} reads no entry of the observation")
            kind = self._kinds[column.entry]
            ranked = column.levels is not None
            if ranked == (kind is int) or any(type(v) is not kind for v in column.levels or ()):
                raise ValueError(f"the feature {column.name!r} does not fit its entry")

    def _check_function(self, features: Callable[[Any], Mapping[str, int]]) -> None:
        """The certificate holds only for the function that the policy was made with."""
        if self.user_features is None:
            raise ValueError("the policy has built-in features, so leave out features=")
        for key, values in self.user_features.table.items():
            observation = self.observation(key)
            if call_features(features, observation, self.feature_names)[1] != values:
                raise ValueError(
                    f"features is not the function that the policy was made with: they differ on "
                    f"{observation!r}"
                )
