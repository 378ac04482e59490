"""Stand-ins for a number and for an array, with one value for each row of a run.

This module says what they hold. `protocol` gives them their operators and methods.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeAlias

import numpy as np

from smpmc_gym.export.batch.columns.rows import Array, agree, current_run, leave, make_room
from smpmc_gym.export.standins.base import StandIn, Substitute

LARGEST_INT = 2**53
"""A Python int in a column is smaller, so a sum cannot overflow and a double holds it exactly."""
LARGEST_ARRAY = 1_024

PYTHON_KINDS: dict[type, np.dtype[Any]] = {kind: np.dtype(kind) for kind in (bool, int, float)}
DTYPES = PYTHON_KINDS | {np.dtype(code).type: np.dtype(code) for code in "?bBhHiIlLqQfd"}
"""The types of number that a column can stand for."""


class BatchNumber(StandIn):
    """Stands for a number of the type `_kind`. It never changes."""

    __slots__ = ("_data", "_kind")

    def __init__(self, data: Array, kind: type) -> None:
        self._data = data  # [rows]
        self._kind = kind

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._kind

    def _at(self, row: int) -> Any:
        return self._data.item(row) if self._kind in PYTHON_KINDS else self._data[row]

    def _settle(self) -> Any:
        agree(self._data)
        return self._at(0)

    def _withdraw(self, where: str) -> NoReturn:
        leave(f"a number is used {where}")


numbers.Number.register(BatchNumber)


class BatchArray(Substitute):
    """Stands for an `ndarray` of numbers. It changes in place, and its views share its data."""

    __slots__ = ("_base", "_data", "_is_locked")
    _kind = np.ndarray

    def __init__(self, data: Array, base: BatchArray | None = None) -> None:
        self._data = data  # [rows, *shape]
        self._base = None if base is None else base._owner()
        self._is_locked = False
        """Whether something stands for a view of the data that would not follow a change."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._kind

    def _owner(self) -> BatchArray:
        return self if self._base is None else self._base

    def _at(self, row: int) -> Array:
        return read_only(self._data[row, ...])

    def _settle(self) -> Array:
        agree(self._data)
        self._owner()._is_locked = True
        return self._at(0)

    def _withdraw(self, where: str) -> NoReturn:
        leave(f"an array is used {where}")

    def _writable(self) -> Array:
        if self._owner()._is_locked or not self._data.flags.writeable:
            leave("an array changes while a copy stands for a view of it")
        return self._data


Batched: TypeAlias = BatchNumber | BatchArray
BATCHED = frozenset({BatchNumber, BatchArray})
NESTING = frozenset({tuple, list, dict, slice})
_WORTH_A_LOOK = BATCHED | NESTING
DEEPEST = 6


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def kind_of(value: Any) -> type:
    """Return the type that `value` has in plain replay."""
    return value._kind if type(value) in BATCHED else type(value)


def is_number(value: Any) -> bool:
    """Whether `value` is a column, or could be an entry of one."""
    kind = type(value)
    if kind is int:
        return -LARGEST_INT < value < LARGEST_INT
    return kind is BatchNumber or kind in DTYPES


def is_array(value: Any) -> bool:
    """Whether `value` is a batched array, or could be a row of one."""
    if type(value) is np.ndarray:
        return value.dtype.type in DTYPES and value.dtype.isnative
    return type(value) is BatchArray


def data_of(value: Any) -> Any:
    return value._data if type(value) in BATCHED else value


def spread(value: Any) -> Array:
    """Return the data of a number or an array, real or not, with one row for each of the run."""
    if type(value) in BATCHED:
        return value._data
    make_room(np.size(value))
    data = np.empty((current_run().size, *np.shape(value)), np.asarray(value).dtype)
    data[...] = value
    return data


def wrap(data: Array, kind: type) -> Batched:
    return BatchArray(data) if kind is np.ndarray else BatchNumber(data, kind)


def stand_ins(value: Any, depth: int = DEEPEST) -> Iterator[Batched]:
    """Yield the batched values in tuples, lists, slices and the values of dicts."""
    kind = type(value)
    if kind in BATCHED:
        yield value
    elif kind in NESTING and depth and not _WORTH_A_LOOK.isdisjoint(map(type, parts_of(value))):
        for part in parts_of(value):
            yield from stand_ins(part, depth - 1)


def has_stand_in(value: Any) -> bool:
    return next(stand_ins(value), None) is not None


def parts_of(value: Any) -> Any:
    if type(value) is slice:
        return value.start, value.stop, value.step
    return value.values() if type(value) is dict else value


def substitute(value: Any, replace: Callable[[Any], Any], depth: int = DEEPEST) -> Any:
    """Copy nested tuples, lists, slices and dicts, with `replace(x)` for all else in them."""
    kind = type(value)
    if kind not in NESTING or not depth:
        return replace(value)
    parts = [substitute(part, replace, depth - 1) for part in parts_of(value)]
    if kind is dict:
        return dict(zip(value, parts, strict=True))
    return slice(*parts) if kind is slice else kind(parts)


def in_row(value: Any, row: int) -> Any:
    """Return a copy of `value` as it is in one row, whose arrays cannot be changed."""

    def real(part: Any) -> Any:
        if type(part) in BATCHED:
            return part._at(row)
        return read_only(part) if type(part) is np.ndarray else part

    return substitute(value, real)


def pinned(value: Any) -> Any:
    """Return the real value, on which the rows must agree. A list or a dict stays itself."""
    kind = type(value)
    if kind in BATCHED:
        return value._settle()
    if kind is slice:
        return slice(*map(pinned, parts_of(value)))
    return tuple(map(pinned, value)) if kind is tuple and has_stand_in(value) else value
