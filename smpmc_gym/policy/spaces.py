"""Observation and action spaces as plain data, which turn a value into a flat tuple and back."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import le
from typing import Any, TypeAlias

import numpy as np

Key: TypeAlias = tuple[Any, ...]
"""The entries of a value, in order: whole numbers, floats and strings."""

MOST_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Entry:
    """One place in a key."""

    name: str
    kind: type
    low: float = -math.inf
    high: float = math.inf
    dtype: str = "object"


@dataclass(frozen=True)
class Numbers:
    """A `Discrete`, `MultiDiscrete`, `MultiBinary` or `Box`. The bounds are inclusive."""

    shape: tuple[int, ...]
    dtype: str
    low: tuple[float, ...]
    high: tuple[float, ...]

    @cached_property
    def is_float(self) -> bool:
        return np.dtype(self.dtype).kind == "f"

    def key(self, value: Any) -> Key:
        """Return the entries of a value. Raises `ValueError` if it is outside the space."""
        if type(value) is int and not self.shape and self.low[0] <= value <= self.high[0]:
            return (float(value),) if self.is_float else (value,)
        array = np.asarray(value)
        if array.shape != self.shape or array.dtype.kind not in "biuf":
            wanted = f"numbers of shape {self.shape}" if self.shape else "one number"
            raise ValueError(f"expected {wanted}")
        entries = (array.astype(self.dtype) if self.is_float else array).ravel().tolist()
        if not (all(map(le, self.low, entries)) and all(map(le, entries, self.high))):
            spans = zip(self.low, entries, self.high, strict=True)
            low, entry, high = next(span for span in spans if not span[0] <= span[1] <= span[2])
            raise ValueError(
                f"{entry} is not between {low} and {high}" if entry == entry else "it holds a NaN"
            )
        if self.is_float or array.dtype.kind in "iu":
            return tuple(entries)
        if any(entry % 1 for entry in entries):
            raise ValueError("expected whole numbers")
        return tuple(map(int, entries))

    def build(self, entries: Iterator[Any]) -> Any:
        """Take entries off a key, and return the value that they make."""
        if not self.shape:
            return next(entries)
        return np.array([next(entries) for _ in self.low], self.dtype).reshape(self.shape)

    def entries(self, name: str) -> list[Entry]:
        """Describe each place in a key, with names that start with `name`."""
        kind = float if self.is_float else int
        names = ["_".join([name or "obs", *map(str, index)]) for index in np.ndindex(self.shape)]
        spans = zip(names, self.low, self.high, strict=True)
        return [Entry(name, kind, low, high, self.dtype) for name, low, high in spans]

    def is_batch(self, value: Any) -> bool:
        """Return whether a value has one axis more than the space."""
        return np.ndim(value) == len(self.shape) + 1

    def split(self, batch: Any) -> list[Any]:
        """Return the values of a batch."""
        return list(np.asarray(batch))

    def to_data(self) -> dict[str, Any]:
        bounds = {"low": _bounds_to_data(self.low), "high": _bounds_to_data(self.high)}
        return {"kind": "numbers", "shape": list(self.shape), "dtype": self.dtype, **bounds}


@dataclass(frozen=True)
class Text:
    """Any string, such as a MiniGrid mission."""

    def key(self, value: Any) -> Key:
        if not isinstance(value, str):
            raise ValueError("expected a string")
        return (str(value),)

    def build(self, entries: Iterator[Any]) -> Any:
        return next(entries)

    def entries(self, name: str) -> list[Entry]:
        return [Entry(name or "obs", str)]

    def is_batch(self, value: Any) -> bool:
        return isinstance(value, list | tuple | np.ndarray)

    def split(self, batch: Any) -> list[Any]:
        return list(batch)

    def to_data(self) -> dict[str, Any]:
        return {"kind": "text"}


@dataclass(frozen=True)
class Group:
    """A `Dict`, or with no names a `Tuple`."""

    parts: tuple[Space, ...]
    names: tuple[str | int, ...] | None = None

    @property
    def members(self) -> list[tuple[str | int, Space]]:
        """Each part, after its name or its place."""
        return list(zip(self.names or range(len(self.parts)), self.parts, strict=True))

    def key(self, value: Any) -> Key:
        pairs = zip(self.parts, self._members(value), strict=True)
        return tuple(itertools.chain.from_iterable(part.key(member) for part, member in pairs))

    def build(self, entries: Iterator[Any]) -> Any:
        return self._join([part.build(entries) for part in self.parts])

    def entries(self, name: str) -> list[Entry]:
        stem = name or ("obs" if self.names is None else "")
        labels = self.names or range(len(self.parts))
        names = [f"{stem}_{label}" if stem else str(label) for label in labels]
        return [e for part, n in zip(self.parts, names, strict=True) for e in part.entries(n)]

    def is_batch(self, value: Any) -> bool:
        return self._is_rows(value) or self.parts[0].is_batch(self._members(value)[0])

    def split(self, batch: Any) -> list[Any]:
        if self._is_rows(batch):
            return list(batch)
        columns = [p.split(m) for p, m in zip(self.parts, self._members(batch), strict=True)]
        return [self._join(row) for row in zip(*columns, strict=True)]

    def to_data(self) -> dict[str, Any]:
        names = None if self.names is None else list(self.names)
        return {"kind": "group", "names": names, "parts": [part.to_data() for part in self.parts]}

    def _is_rows(self, value: Any) -> bool:
        """Tell a list of whole values from the tuple of columns that vector environments give."""
        if not isinstance(value, list | np.ndarray) or not len(value):
            return False
        try:
            self.key(value[0])
        except ValueError:
            return False
        return True

    def _members(self, value: Any) -> Sequence[Any]:
        if self.names is not None:
            if not isinstance(value, Mapping) or any(name not in value for name in self.names):
                raise ValueError(f"expected a dict with the keys {list(self.names)}")
            return [value[name] for name in self.names]
        is_sequence = isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0
        if not is_sequence or len(value) != len(self.parts):
            raise ValueError(f"expected a tuple of {len(self.parts)}")
        return value

    def _join(self, members: Sequence[Any]) -> Any:
        return tuple(members) if self.names is None else dict(zip(self.names, members, strict=True))


Space: TypeAlias = Numbers | Text | Group


def union(first: Space, second: Space) -> Space | None:
    """Return a space that holds the values of both, or None if they differ in more than bounds."""
    if first == second:
        return first
    if isinstance(first, Numbers) and isinstance(second, Numbers):
        if (first.shape, first.is_float) != (second.shape, second.is_float):
            return None
        if first.is_float and first.dtype != second.dtype:
            return None
        low, high = map(min, first.low, second.low), map(max, first.high, second.high)
        dtype = np.promote_types(first.dtype, second.dtype).name
        return replace(first, dtype=dtype, low=tuple(low), high=tuple(high))
    if isinstance(first, Group) and isinstance(second, Group):
        parts = [part for part in map(union, first.parts, second.parts) if part is not None]
        if first.names == second.names and len(first.parts) == len(second.parts) == len(parts):
            return Group(tuple(parts), first.names)
    return None


def without_bounds(space: Space) -> Space:
    """Return a space like this one that takes any number, except where it is one `Discrete`."""
    if isinstance(space, Group):
        return Group(tuple(map(without_bounds, space.parts)), space.names)
    if isinstance(space, Text) or not (space.shape or space.is_float):
        return space
    return replace(space, low=(-math.inf,) * len(space.low), high=(math.inf,) * len(space.low))


def count_values(space: Space) -> float:
    """Count in floats, so that a huge space takes no longer than a small one."""
    if isinstance(space, Group):
        return math.prod(map(count_values, space.parts))
    if isinstance(space, Text) or space.is_float:
        return math.inf
    return math.prod(float(high - low + 1) for low, high in zip(space.low, space.high, strict=True))


def kinds(space: Space) -> list[type]:
    """Return the type of each entry of a key."""
    if isinstance(space, Group):
        return [kind for part in space.parts for kind in kinds(part)]
    return [str] if isinstance(space, Text) else [float if space.is_float else int] * len(space.low)


def _ranges(space: Space) -> list[range]:
    if isinstance(space, Group):
        return [values for part in space.parts for values in _ranges(part)]
    assert isinstance(space, Numbers)
    return [range(int(low), int(high) + 1) for low, high in zip(space.low, space.high, strict=True)]


def all_values(space: Space) -> list[Any]:
    """List a finite space, with its last entry changing fastest."""
    return [space.build(iter(key)) for key in itertools.product(*_ranges(space))]


def space_from_data(data: Any) -> Space:
    """Read what `to_data` gave. Raises `ValueError`, `TypeError` or `KeyError` on other data."""
    if data["kind"] == "text":
        return Text()
    if data["kind"] == "numbers":
        return _numbers_from_data(data)
    parts = tuple(map(space_from_data, data["parts"]))
    names = None if data["names"] is None else tuple(data["names"])
    if data["kind"] != "group" or not parts:
        raise ValueError("a space is of no known kind")
    if names is not None and len({n for n in names if type(n) in (str, int)}) != len(parts):
        raise ValueError("a space does not have one name for each part")
    return Group(parts, names)


def _numbers_from_data(data: Any) -> Numbers:
    shape, dtype = tuple(data["shape"]), data["dtype"]
    if len(shape) > 32 or any(type(n) is not int or not 0 < n <= MOST_ENTRIES for n in shape):
        raise ValueError("a space has no valid shape")
    if dtype not in {np.dtype(code).name for code in "?bBhHiIqQefd"}:
        raise ValueError("a space has no valid dtype")
    low = tuple(-math.inf if bound is None else bound for bound in data["low"])
    high = tuple(math.inf if bound is None else bound for bound in data["high"])
    kinds = (int, float) if dtype.startswith("float") else (int,)
    if not len(low) == len(high) == math.prod(shape) or any(
        type(b) not in kinds for b in low + high
    ):
        raise ValueError("a space does not have two bounds for each entry")
    if not all(least <= most for least, most in zip(low, high, strict=True)):
        raise ValueError("a space has a lower bound above its upper bound")
    return Numbers(shape, dtype, low, high)


def _bounds_to_data(bounds: tuple[float, ...]) -> list[float | None]:
    return [bound if math.isfinite(bound) else None for bound in bounds]
