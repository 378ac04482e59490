"""Features: the named integers that a tree tests, and the ways to read them off an observation.

An environment names its own with attributes of the unwrapped environment. They hold where all
variants agree on them and no wrapper changes the observation.

`feature_names`: one name for each entry of the observation, with arrays flattened, tuples in
order and dicts in the order of their space.

`feature_sizes`: for a `Discrete` observation that packs several features, how many values each
takes, the slowest first. `feature_names = ("row", "col")` with `feature_sizes = (4, 12)` reads 13
as row 1, col 1.

`feature_categories`: for some feature names, the names of the values 0, 1, 2 and so on.
"""

from __future__ import annotations

import numbers
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from smpmc_gym.policy.spaces import Key

Values: TypeAlias = tuple[int, ...]


@dataclass(frozen=True)
class Feature:
    """Read as `key[entry] - offset`, then `// divisor`, then `% modulus`, then as a rank."""

    name: str
    entry: int = 0
    offset: int = 0
    divisor: int = 1
    modulus: int | None = None
    levels: tuple[Any, ...] | None = None
    """The floats or strings that occur, in order. The feature is the rank among them."""
    categories: tuple[str, ...] | None = None

    def read(self, key: Key) -> int:
        if self.levels is not None:
            # A float that never occurred falls on the side of each test that its value says.
            return bisect_left(self.levels, key[self.entry])
        value = (key[self.entry] - self.offset) // self.divisor
        return value if self.modulus is None else value % self.modulus

    def value_words(self, value: int) -> str:
        if self.categories is not None and 0 <= value < len(self.categories):
            return self.categories[value]
        if self.levels is not None and 0 <= value < len(self.levels):
            return _level_words(self.levels[value])
        return str(value)

    def test_words(self, threshold: int) -> str:
        """Say `feature <= threshold`. For a category, name the values that go each way."""
        if self.categories is None or not 0 <= threshold < len(self.categories) - 1:
            return f"{self.name} <= {self.value_words(threshold)}"
        left, right = self.categories[: threshold + 1], self.categories[threshold + 1 :]
        return f"{self.name} is {' | '.join(left)} (not {' | '.join(right)})"

    def to_data(self) -> dict[str, Any]:
        plain = vars(Feature(self.name))
        fields = {k: v for k, v in vars(self).items() if k == "name" or v != plain[k]}
        return {k: list(v) if isinstance(v, tuple) else v for k, v in fields.items()}

    @classmethod
    def from_data(cls, data: Any) -> Feature:
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in data.items()}
        feature = cls(**fields)
        sizes = (feature.divisor, 1 if feature.modulus is None else feature.modulus)
        if any(type(n) is not int for n in (feature.entry, feature.offset, *sizes)):
            raise ValueError("a feature is not read with whole numbers")
        if min(sizes) < 1 or not all(
            isinstance(part, tuple | None) for part in (feature.levels, feature.categories)
        ):
            raise ValueError("a feature has no valid size, levels or categories")
        if not all(isinstance(name, str) for name in (feature.name, *(feature.categories or ()))):
            raise ValueError("a feature or a category has no name")
        if feature.levels is not None and list(feature.levels) != sorted(set(feature.levels)):
            raise ValueError("the levels of a feature are not in order")
        return feature


@dataclass(frozen=True)
class UserFeatures:
    """A user's function, and its values on the observations of the model."""

    table: Mapping[Key, Values]
    function: Callable[[Any], Mapping[str, int]] | None = field(default=None, compare=False)

    def read(self, names: tuple[str, ...], key: Key, observation: Any) -> Values:
        if key in self.table:
            return self.table[key]
        if self.function is None:
            raise ValueError(
                f"The observation {observation!r} did not occur in the model, and the policy's "
                f"feature function was not saved. Pass it: load(path, features=...)."
            )
        return call_features(self.function, observation, names)[1]


def call_features(
    function: Callable[[Any], Any], observation: Any, names: tuple[str, ...] | None = None
) -> tuple[tuple[str, ...], Values]:
    """Return the names and values that a user's function gives, in the order of `names`."""
    given = function(observation)
    if not isinstance(given, Mapping) or not given or not all(isinstance(n, str) for n in given):
        raise TypeError(
            f'features must return named integers, such as {{"row": 2}}, but gave {given!r} for '
            f"{observation!r}."
        )
    if names is not None and set(given) != set(names):
        raise ValueError(
            f"features must always give the same names, but gave {list(given)} for "
            f"{observation!r} and {list(names)} before."
        )
    names = names or tuple(given)
    return names, tuple(_whole(name, given[name], observation) for name in names)


def _whole(name: str, value: Any, observation: Any) -> int:
    value = (
        value.item() if isinstance(value, np.generic | np.ndarray) and value.size == 1 else value
    )
    if not isinstance(value, numbers.Real) or not -(2**31) < float(value) < 2**31 or value % 1:
        raise TypeError(
            f"features must return integers that fit 32 bits, but gave {name}={value!r} for "
            f"{observation!r}. Round it, or number its values."
        )
    return int(value)  # type: ignore[call-overload]


def _level_words(level: float | str) -> str:
    if isinstance(level, str):
        return repr(level)
    with np.errstate(over="ignore"):
        single = np.float32(level)
    return str(single) if float(single) == level else repr(level)
