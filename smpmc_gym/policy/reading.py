"""Read the raw values of features off observations, fast enough for every step of a search.

Each function here takes a short cut for values as environments usually give them, and leaves any
other to the slow reading that a policy uses. So both give the same values, and the same errors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np

from smpmc_gym.policy.features import Feature, FeatureFunction, call_features
from smpmc_gym.policy.spaces import Group, Key, Numbers, Space, Text, kinds

Reader: TypeAlias = Callable[[Any], list[float]]
"""From an observation to a new list, with a number for each feature."""
_Flatten: TypeAlias = Callable[[Any], list[Any]]


def key_of(space: Space, observation: Any) -> Key:
    """Return the entries of an observation, or raise a `ValueError` that says what is wrong."""
    try:
        return space.key(observation)
    except ValueError as error:
        raise ValueError(
            f"The observation {observation!r} is outside the observation space: {error}. "
            f"Pass one observation, as the environment's reset or step gave it."
        ) from None


def columns_reader(space: Space, columns: Sequence[Feature]) -> Reader:
    """Return the reader of built-in features, for a space that is `without_bounds`."""
    flatten, places = _flattener(space), [column.entry for column in columns]
    derived = [(at, read) for at, column in enumerate(columns) if (read := _derivation(column))]
    if not derived and places == list(range(len(kinds(space)))):
        return flatten
    pick = itemgetter(*places) if len(places) > 1 else itemgetter(slice(places[0], places[0] + 1))

    def read_columns(observation: Any) -> list[float]:
        entries = flatten(observation)
        values = list(pick(entries))
        for at, read in derived:
            values[at] = read(entries)
        return values

    return read_columns


def function_reader(space: Space, function: FeatureFunction, names: tuple[str, ...]) -> Reader:
    """Return the reader of a user's function, which sees observations in their space's dtypes."""
    flatten, as_declared = _flattener(space), _is_as_declared(space)

    def read_function(observation: Any) -> list[float]:
        entries = flatten(observation)
        if not as_declared(observation):
            observation = space.build(iter(entries))
        given = function(observation)
        if type(given) is dict and tuple(given) == names:
            values = [float(value) for value in given.values() if type(value) in _SCALARS]
            if len(values) == len(names) and (total := sum(values)) == total:
                return values
        return list(call_features(lambda _: given, observation, names, real=True)[1])

    return read_function


_SCALARS = frozenset({bool, int, float, *(np.dtype(code).type for code in "?bBhHiIlLqQefd")})


def _derivation(column: Feature) -> Callable[[Any], float] | None:
    """Return what works a feature out of the entries, or None if it is one of them as it is."""
    if column.levels is not None and column.real is None:
        return column.read
    if column.minus is not None and column.real:
        first, second = column.entry, column.minus.entry
        return lambda entries: entries[first] - entries[second]
    is_entry = (column.offset, column.divisor, column.modulus, column.minus) == (0, 1, None, None)
    return None if is_entry else column.unranked


def _is_as_declared(space: Space) -> Callable[[Any], bool]:
    """Return a test of whether a value is just what `space.build` would make of its entries."""
    if isinstance(space, Text):
        return lambda value: True
    if isinstance(space, Group):
        kind, parts = _container(space), [(n, _is_as_declared(p)) for n, p in space.members]
        return lambda value: (
            type(value) is kind
            and len(value) == len(parts)
            and all(test(value[name]) for name, test in parts)
        )
    if not space.shape:
        return lambda value: type(value) is int and not space.is_float
    dtype = np.dtype(space.dtype)
    return lambda value: type(value) is np.ndarray and value.dtype == dtype


def _flattener(space: Space) -> _Flatten:
    if isinstance(space, Group):
        return _group_flattener(space)
    slowly = partial(_slowly, space)
    if isinstance(space, Text):
        return lambda value: [value] if type(value) is str else slowly(value)
    if space.shape:
        return _array_flattener(space, slowly)
    low, high = space.low[0], space.high[0]
    whole = () if space.is_float else (int, np.int64)
    return lambda v: [int(v)] if type(v) in whole and low <= v <= high else slowly(v)


def _array_flattener(space: Numbers, slowly: _Flatten) -> _Flatten:
    shape, dtype, is_flat = space.shape, np.dtype(space.dtype), len(space.shape) == 1

    def floats(value: Any) -> list[Any]:
        if type(value) is np.ndarray and value.shape == shape:
            array = (
                value.astype(dtype)
                if value.dtype is not dtype and value.dtype.kind == "f"
                else value
            )
            if array.dtype is dtype:
                entries = array.tolist() if is_flat else array.ravel().tolist()
                if (total := sum(entries)) == total:  # Else there may be a NaN.
                    return entries
        return slowly(value)

    def wholes(value: Any) -> list[Any]:
        if type(value) is np.ndarray and value.shape == shape and value.dtype.kind in "iu":
            return value.ravel().tolist()
        return slowly(value)

    return floats if space.is_float else wholes


def _group_flattener(space: Group) -> _Flatten:
    kind, parts = _container(space), [(name, _flattener(part)) for name, part in space.members]

    def flatten(value: Any) -> list[Any]:
        if type(value) is not kind or len(value) != len(parts):
            return _slowly(space, value)
        entries = []
        try:
            for name, flatten_part in parts:
                entries += flatten_part(value[name])
        except (KeyError, ValueError):
            return _slowly(space, value)
        return entries

    return flatten


def _container(space: Group) -> type[Any]:
    return tuple if space.names is None else dict


def _slowly(space: Space, value: Any) -> list[Any]:
    return list(key_of(space, value))
