"""Call a pure function once for each different row, and join the results into columns.

This is exact for any function, since the real one runs on real values. It is what an operation
falls back on where no NumPy operation on whole columns is known to give the same.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from operator import is_
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.export.batch.columns.rows import (
    Array,
    Indices,
    RowsDisagree,
    agree,
    current_run,
    distinct,
    leave,
    make_room,
)
from smpmc_gym.export.batch.columns.values import (
    BATCHED,
    DEEPEST,
    DTYPES,
    LARGEST_ARRAY,
    LARGEST_INT,
    NESTING,
    BatchArray,
    BatchNumber,
    data_of,
    in_row,
    is_array,
    is_number,
    kind_of,
    parts_of,
    spread,
    stand_ins,
    substitute,
)
from smpmc_gym.export.replay.script import halt
from smpmc_gym.export.standins.base import is_plain

_INERT = (int, float, str, bytes, type(None), type(...), range, np.generic, np.dtype, enum.Enum)
_ONLY_DATA = frozenset({*DTYPES, *BATCHED, str})
_LONGEST_RECORD = 64
_READERS = "__getitem__ __iter__ __len__ __contains__"
_WRITERS = (
    "__setitem__ __delitem__ __iadd__ __imul__ __reduce_ex__ "
    "append clear extend insert pop remove reverse sort"
)


def is_data(value: Any, depth: int = DEEPEST) -> bool:
    """Whether a function that is given `value` can run none of the user's code through it."""
    kind = type(value)
    if kind in _ONLY_DATA:
        return True
    if kind in NESTING:
        return depth > 0 and all(is_data(part, depth - 1) for part in parts_of(value))
    if kind is np.ndarray:
        return not value.dtype.hasobject
    return value in DTYPES if kind is type else issubclass(kind, _INERT)


def variants(value: Any) -> tuple[list[Any], Indices]:
    """Return the real values that something with stand-ins has, and which one each row has."""
    examples, which = distinct([part._data for part in stand_ins(value)])
    current_run().calls += len(examples)
    return _in_rows(value, examples), which


def _in_rows(value: Any, rows: Indices) -> list[Any]:
    kind = type(value)
    if kind is BatchNumber:
        picked = value._data[rows]
        return list(picked) if issubclass(value._kind, np.generic) else picked.tolist()
    if kind is BatchArray:
        return [value._at(row) for row in rows.tolist()]
    if next(stand_ins(value), None) is None:
        return [in_row(value, 0)] * len(rows)
    if kind is tuple:
        return list(zip(*[_in_rows(part, rows) for part in value], strict=True))
    return [in_row(value, row) for row in rows.tolist()]


def attempt(function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    """Call `function`. An error may be of one row alone, so the environment must not see it."""
    try:
        return function(*arguments, **named)
    except Exception as error:
        leave(f"{type(error).__name__}: {error}")


def tabulate(
    function: Callable[..., Any], arguments: Sequence[Any], named: Mapping[str, Any] | None = None
) -> Any:
    """Return what `function` gives in each row. Its arguments must be `is_data`."""
    given = (tuple(arguments), dict(named or {}))
    calls, which = variants(given)
    results = attempt(lambda: [function(*call[0], **call[1]) for call in calls])
    joined = join(results, which, are_new=True)
    if any(map(_has_view, results)):
        substitute(given, lock)
        substitute(joined, as_borrowed)
    return joined


def _has_view(result: Any) -> bool:
    """Whether a result holds a view of an argument, which shows by its being read-only."""
    if type(result) in (tuple, list):
        return any(map(_has_view, result))
    return type(result) is np.ndarray and not result.flags.writeable


def lock(array: Any) -> None:
    """Send the run to plain replay if `array` is changed from now on."""
    if type(array) is BatchArray:
        array._owner()._is_locked = True
    elif type(array) is np.ndarray:
        lock(array.base)
        if array.flags.writeable:
            current_run().locked.append(array)
            array.flags.writeable = False


def as_borrowed(array: Any) -> Any:
    """Mark a copy that stands for a view, or for an array that has other names."""
    if type(array) is BatchArray:
        array._data.flags.writeable = False
    return array


def join(values: Sequence[Any], which: Indices, *, are_new: bool = False) -> Any:
    """Return what is `values[which[row]]` in each row. Each of the values must be some row's.

    The run splits unless they differ only in numbers. Lists and arrays keep their identity,
    unless they `are_new`, so that nothing else refers to them.
    """
    if len(values) == 1 and not are_new:
        return values[0]
    if (data := _as_column(values)) is not None:
        return BatchNumber(data[which], type(values[0]))
    if set(map(type, values)) == {tuple} and len(set(map(len, values))) == 1:
        return tuple([join(parts, which, are_new=are_new) for parts in zip(*values, strict=True)])
    numbers: dict[object, int] = {}
    labels = [numbers.setdefault(form(value, are_new), len(numbers)) for value in values]
    if len(numbers) > 1:
        agree(np.array(labels)[which])
    return _join_alike(values, which, are_new)


def form(value: Any, is_new: bool = False) -> object:
    """Return what values must have in common for one stand-in to stand for them all."""
    kind = type(value)
    if is_number(value):
        return kind_of(value)
    if kind is tuple or (kind is list and is_new):
        return (kind, *[form(part, is_new) for part in value])
    if is_new and kind is np.ndarray and is_array(value) and value.size <= LARGEST_ARRAY:
        return kind, value.dtype, value.shape
    return (kind, value) if kind in (int, str, bytes, np.str_, np.bytes_) else id(value)


def _as_column(values: Sequence[Any]) -> Array | None:
    kind = type(values[0])
    if kind not in DTYPES or len(set(map(type, values))) > 1:
        return None
    if kind is int and max(map(abs, values)) >= LARGEST_INT:
        return None
    return np.array(values, DTYPES[kind])


def _join_alike(values: Sequence[Any], which: Indices, are_new: bool) -> Any:
    first = values[0]
    kind = type(first)
    if is_number(first):
        return BatchNumber(_numbers(values, which), kind_of(first))
    if kind is tuple or (kind is list and are_new):
        return kind([_join_alike(parts, which, are_new) for parts in zip(*values, strict=True)])
    if kind is np.ndarray and are_new:
        if not is_array(first) or first.size > LARGEST_ARRAY:
            leave("an array is too large, or not of numbers")
        if first.dtype.kind == "f" and first.ndim > 1 and not first.flags.c_contiguous:
            leave("the order of an array in memory decides how its sum is rounded")
        make_room(first.size)
        return BatchArray(np.array(values)[which])
    return first


def _numbers(values: Sequence[Any], which: Indices) -> Array:
    if BatchNumber not in map(type, values):
        return np.array(values, DTYPES[type(values[0])])[which]
    if len(values) == 2:
        return np.where(which, data_of(values[1]), data_of(values[0]))
    return np.array([spread(value) for value in values])[which, np.arange(len(which))]


def select(condition: Array, yes: Any, no: Any) -> Any:
    """Return what is `yes` in the rows where `condition` holds, and `no` in the others."""
    count = np.count_nonzero(condition)
    if count in (0, len(condition)):
        return yes if count else no
    return join([no, yes], (condition != 0).astype(np.intp))


class TableList(list[Any]):
    """One list that stands for a different list of a table in each row, as `P[state][action]` is.

    It has the entries of the real lists as columns. Any use but reading parts the rows.
    """

    def __init__(self, lists: list[list[Any]], which: Indices) -> None:
        entries = list(map(tuple, lists))
        super().__init__(join(entries, which))
        self._which = which
        self._lists: list[Any] = [*lists, self]
        self._entries = [*chain.from_iterable(entries), *list.__iter__(self)]
        current_run().checks.append(self.check)

    def check(self) -> None:
        """Part the rows if one of the real lists, or this one, has changed."""
        now = list(chain.from_iterable(map(list.__iter__, self._lists)))
        if len(now) != len(self._entries) or not all(map(is_, now, self._entries)):
            self.part_rows()

    def part_rows(self, *_: object, **__: object) -> NoReturn:
        """Run the rows of each real list apart, with that list itself."""
        halt(RowsDisagree(self._which))


def are_records(values: list[Any]) -> bool:
    """Whether some values are short lists of what can never change."""
    return all(
        type(value) is list and len(value) <= _LONGEST_RECORD and all(map(is_plain, value))
        for value in values
    )


def _reader(name: str) -> Callable[..., Any]:
    def read(self: TableList, *arguments: Any) -> Any:
        self.check()
        return getattr(list, name)(self, *arguments)

    return read


for _name in _READERS.split():
    setattr(TableList, _name, _reader(_name))
for _name in _WRITERS.split():
    setattr(TableList, _name, TableList.part_rows)
