"""Features: the named integers that a tree tests, and the ways to read them off an observation.

An environment names its own with attributes of the unwrapped environment. They hold where all
variants agree on them and no wrapper changes the observation.

`feature_names`: one name for each entry of the observation, with arrays flattened, tuples in
order and dicts in the order of their space.

`feature_sizes`: for a `Discrete` observation that packs several features, how many values each
takes, the slowest first. `feature_names = ("row", "col")` with `feature_sizes = (4, 12)` reads 13
as row 1, col 1.

`feature_categories`: for some feature names, the names of the values 0, 1, 2 and so on.

`feature_borders`: for some float features, the upper border of each cell. A tree tests such a
feature only at those, and so takes any real value of it.
"""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np

from smpmc_gym.policy.spaces import Key

Values: TypeAlias = tuple[int, ...]
FeatureFunction: TypeAlias = Callable[[Any], Mapping[str, float]]
Features: TypeAlias = FeatureFunction | Literal["relative"]
"""What users pass as `features`."""
NamedFeatures: TypeAlias = dict[str, Any]
"""Features as they print: whole numbers, floats, strings and categories."""

DIFFERENCE_DECIMALS = 6
"""A difference of floats is rounded, so that 0.3 - 0.1 and 0.4 - 0.2 are one value."""
NONE_WORD = "none"
_REALS = ("float16", "float32", "float64")


@dataclass(frozen=True)
class Feature:
    """A named whole number that is read off one entry of an observation's key.

    It is `key[entry] - offset`, then `// divisor`, then `% modulus`, and then its rank. With
    `minus`, that feature's reading is taken away before the rank is.
    """

    name: str
    entry: int = 0
    offset: int = 0
    divisor: int = 1
    modulus: int | None = None
    levels: tuple[Any, ...] | None = None
    """The floats or strings that occur, or a `real`'s thresholds. The feature is the rank."""
    categories: tuple[str, ...] | None = None
    minus: Feature | None = None
    real: str | None = None
    """For a real number, which may have any value, the dtype in which it is compared."""
    subject: str | None = None
    """The feature that says what thing this one describes, as `ahead` does for `ahead_color`."""
    lacking: tuple[int, ...] = ()
    """The values of `subject` that have no such property. Their 0 prints as `none`."""
    alias: str | None = None
    """Another name that users' functions may call it by, such as `obs_0`."""

    def read(self, key: Key) -> int:
        """Return the whole number that a tree tests."""
        value = self.unranked(key)
        # A float that never occurred falls on the side of each test that its value says.
        return value if self.levels is None else bisect_left(self.levels, value)

    def unranked(self, key: Key) -> Any:
        """Return the whole number, float or string that the feature stands for."""
        value = key[self.entry]
        if self.levels is None:
            value = (value - self.offset) // self.divisor
            value = value if self.modulus is None else value % self.modulus
        if self.minus is None:
            return value
        difference = value - self.minus.unranked(key)
        return difference if self.real else round(difference, DIFFERENCE_DECIMALS)

    def value_words(self, value: int) -> str:
        """Return a value that `read` gave as it prints."""
        if self.categories is not None and 0 <= value < len(self.categories):
            return self.categories[value]
        if self.levels is not None and 0 <= value < len(self.levels):
            level = self.levels[value]
            return real_words(level, self.real) if self.real else _level_words(level)
        return str(value)

    def test_words(self, threshold: int) -> str:
        """Say `feature <= threshold`. For a category, name the values that go each way."""
        if self.categories is None or not 0 <= threshold < len(self.categories) - 1:
            return f"{self.name} <= {self.value_words(threshold)}"
        left, right = self.categories[: threshold + 1], self.categories[threshold + 1 :]
        return f"{self.name} is {' | '.join(left)} (not {' | '.join(right)})"

    def to_data(self) -> dict[str, Any]:
        """Return the fields that differ from their defaults."""
        plain = vars(Feature(self.name))
        fields = {k: v for k, v in vars(self).items() if k == "name" or v != plain[k]}
        if self.minus is not None:
            fields["minus"] = self.minus.to_data()
        return {k: list(v) if isinstance(v, tuple) else v for k, v in fields.items()}

    @classmethod
    def from_data(cls, data: Any) -> Feature:
        """Read what `to_data` gave. Raises `ValueError` or `TypeError` on anything else."""
        fields: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in data.items()}
        if "minus" in fields:
            fields["minus"] = cls.from_data(fields["minus"])
        if fields.get("real"):  # Some JSON tools write 1.0 as 1.
            fields["levels"] = tuple(level + 0.0 for level in fields["levels"])
        feature = cls(**fields)
        sizes = (feature.divisor, 1 if feature.modulus is None else feature.modulus)
        if any(
            type(n) is not int for n in (feature.entry, feature.offset, *sizes, *feature.lacking)
        ):
            raise ValueError("a feature is not read with whole numbers")
        if min(sizes) < 1 or not all(
            isinstance(part, tuple | None) for part in (feature.levels, feature.categories)
        ):
            raise ValueError("a feature has no valid size, levels or categories")
        if not all(
            isinstance(name, str)
            for name in (feature.name, feature.alias or "", *(feature.categories or ()))
        ):
            raise ValueError("a feature or a category has no name")
        if feature.levels is not None and list(feature.levels) != sorted(set(feature.levels)):
            raise ValueError("the levels of a feature are not in order")
        if feature.real is not None and (feature.real not in _REALS or feature.categories):
            raise ValueError("a real feature has no valid dtype")
        return feature


class Category(int):
    """The value of a feature with named values. It is its number, and also equals its name."""

    names: tuple[str, ...]

    @classmethod
    def among(cls, names: tuple[str, ...], number: int) -> Category:
        category = cls(number)
        category.names = names
        return category

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, str):
            return int(self) == other
        if other not in self.names:
            raise ValueError(f"{other!r} is no value of this feature. It has {list(self.names)}.")
        return other == self.names[self]

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = int.__hash__


@dataclass(frozen=True)
class UserFeatures:
    """A user's function, and its values on the observations of the model.

    A sampled policy has no model. It keeps a few observations, by which to know its function again.
    """

    table: Mapping[Key, tuple[Any, ...]]
    function: FeatureFunction | None = field(default=None, compare=False)

    def read(self, names: tuple[str, ...], key: Key, observation: Any) -> Values:
        """Look an observation up in the table, or else call the function."""
        if key in self.table:
            return self.table[key]
        if self.function is None:
            raise ValueError(
                f"The observation {observation!r} did not occur in the model, and the policy's "
                f"feature function was not saved. Pass it: load(path, features=...)."
            )
        return call_features(self.function, observation, names)[1]


class OwnFeatures(ABC):
    """A feature function of ours. Unlike a user's, it may give floats and strings."""

    @abstractmethod
    def __call__(self, observation: Any) -> NamedFeatures: ...


class AliasedFeatures(dict[str, Any]):
    """Named features that also answer to their aliases."""

    def __init__(self, values: NamedFeatures, names_by_alias: Mapping[str, str]) -> None:
        super().__init__(values)
        self._names = names_by_alias

    def __missing__(self, alias: str) -> Any:
        return self[self._names[alias]]


class LazyFeatures(Mapping[str, Any]):
    """`step.features`, read on first use: most objectives need none, and they can be slow."""

    def __init__(self, reader: Callable[[Any], NamedFeatures], observation: Any) -> None:
        self._reader = reader
        self._observation = observation

    @cached_property
    def _values(self) -> NamedFeatures:
        return self._reader(self._observation)

    def __getitem__(self, name: str) -> Any:
        values = self._values
        try:
            return values[name]
        except KeyError:
            raise KeyError(f"There is no feature {name!r}. There are {list(values)}.") from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


def check_features(features: object) -> None:
    """Check the `features` argument, which may be None."""
    if features is None or callable(features):
        return
    if not isinstance(features, str) or features != "relative":
        raise (ValueError if isinstance(features, str) else TypeError)(
            f'features must be a function, such as lambda obs: {{"row": obs // 4}}, or "relative", '
            f"not {features!r:.80}."
        )


def reader_of(function: FeatureFunction) -> Callable[[Any], NamedFeatures]:
    """Return what gives `step.features`: a user's function with its results checked."""
    return function if isinstance(function, OwnFeatures) else partial(_checked, function)


def _checked(function: FeatureFunction, observation: Any) -> NamedFeatures:
    return dict(zip(*call_features(function, observation), strict=True))


def call_features(
    function: Callable[[Any], Any],
    observation: Any,
    names: tuple[str, ...] | None = None,
    *,
    real: bool = False,
) -> tuple[tuple[str, ...], tuple[Any, ...]]:
    """Return the names and values that a user's function gives, in the order of `names`.

    The values are whole numbers or, with `real`, floats.
    """
    given = function(observation)
    if not isinstance(given, Mapping) or not given or not all(isinstance(n, str) for n in given):
        raise TypeError(
            f'features must return named numbers, such as {{"row": 2}}, but gave {given!r} for '
            f"{observation!r}."
        )
    if names is not None and set(given) != set(names):
        raise ValueError(
            f"features must always give the same names, but gave {list(given)} for "
            f"{observation!r} and {list(names)} before."
        )
    names = names or tuple(given)
    checked = _real if real else _whole
    return names, tuple(checked(name, _item(given[name]), observation) for name in names)


def _item(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.size == 1 else value


def _real(name: str, value: Any, observation: Any) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(
            f"features must return numbers, but gave {name}={value!r} for {observation!r}. Number "
            f"its values."
        )
    if value != value:
        raise ValueError(
            f"features gave a NaN as {name} for {observation!r}, and a tree cannot compare that. "
            f"Return a number in its place."
        )
    return float(value)


def _whole(name: str, value: Any, observation: Any) -> int:
    if not isinstance(value, numbers.Real) or not -(2**31) < float(value) < 2**31 or value % 1:
        raise TypeError(
            f"features must return integers that fit 32 bits, but gave {name}={value!r} for "
            f"{observation!r}. Round it, or number its values. With confidence=, floats will do."
        )
    return int(value)  # type: ignore[call-overload]


def real_words(number: float, dtype: str) -> str:
    """Return the shortest decimal that stands for a number of this dtype."""
    return str(np.dtype(dtype).type(number + 0.0)).removesuffix(".0")


def _level_words(level: float | str) -> str:
    if isinstance(level, str):
        return repr(level)
    with np.errstate(over="ignore"):
        single = np.float32(level)
    return str(single) if float(single) == level else repr(level)
