"""Read and write entries of lists, dicts and arrays, at indices that differ from row to row."""

from __future__ import annotations

import enum
import operator
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.export.batch.columns.arithmetic import as_array, cast, shape_of, with_rank
from smpmc_gym.export.batch.columns.rows import (
    Array,
    Indices,
    Unsafe,
    agree,
    current_run,
    distinct,
    is_speculating,
    leave,
    make_room,
)
from smpmc_gym.export.batch.columns.tables import (
    TableList,
    are_records,
    as_borrowed,
    attempt,
    form,
    is_data,
    join,
    lock,
    select,
    tabulate,
    variants,
)
from smpmc_gym.export.batch.columns.values import (
    BATCHED,
    LARGEST_ARRAY,
    BatchArray,
    BatchNumber,
    data_of,
    has_stand_in,
    in_row,
    is_array,
    is_number,
    pinned,
    spread,
)
from smpmc_gym.export.state.watcher import GUARDED

SEQUENCES = frozenset({list, tuple, deque, str, range, TableList, GUARDED[list], GUARDED[tuple]})
MAPPINGS = frozenset({dict, GUARDED[dict]})
"""Containers whose look-ups change nothing, and run none of the user's code."""
JOINERS = frozenset({type(np.r_), type(np.c_)})
"""Their subscripts are calls of a pure function."""
_TEXT = frozenset({str, bytes, np.str_, np.bytes_})
_BASIC = (int, slice, type(None), type(...))


class Access(enum.Enum):
    """Where the result of a subscript goes straight to."""

    ANY = "anywhere"
    SUBSCRIPT = "another subscript"
    COMPARISON = "`==`, `!=` or `in`, as the left operand"


class PickedRows(NamedTuple):
    """What `grid[r]` is in `grid[r][c]` or in `grid[r] == "#"`. It is never seen by the user."""

    containers: list[Any]
    which: Indices


class Partly(NamedTuple):
    """The same for an array: its first indices, which wait for the others."""

    array: Any
    leading: tuple[Any, ...]


def get_item(container: Any, index: Any, use: Access = Access.ANY) -> Any:
    """Return `container[index]`."""
    container, index = _resolved(container, index)
    kind = type(container)
    if kind is PickedRows:
        return _look_up(container, index, use)
    if kind is BatchArray or (kind is np.ndarray and has_stand_in(index)):
        return _from_array(container, index, use)
    if kind in JOINERS and has_stand_in(index) and is_data(index):
        return tabulate(container.__getitem__, [index])
    if has_stand_in(index) and _is_key(container, index):
        return _look_up(PickedRows([container], _zeros()), index, use)
    if is_speculating() and not (kind in SEQUENCES or kind in MAPPINGS or kind is np.ndarray):
        raise Unsafe
    return container[pinned(index) if issubclass(kind, dict) else index]


def set_item(container: Any, index: Any, value: Any) -> None:
    container, index = _resolved(container, index)
    kind = type(container)
    if kind is BatchArray:
        _into_array(container, index, value)
    elif kind is PickedRows:
        _store(container, index, value)
    elif kind in (list, dict) and has_stand_in(index) and _is_key(container, index):
        _store(PickedRows([container], _zeros()), index, value)
    elif kind is np.ndarray:
        container[pinned(index)] = pinned(value)
    elif issubclass(kind, dict):
        container[pinned(index)] = value
    else:
        container[index] = value


def real_container(container: Any) -> Any:
    """Return the one container that an inner subscript gave in all rows."""
    if type(container) is Partly:
        return container.array[pinned(container.leading)]
    return join(*container) if type(container) is PickedRows else container


def _resolved(container: Any, index: Any) -> tuple[Any, Any]:
    if type(container) is Partly and all(map(_is_integer, _as_tuple(index))):
        return container.array, container.leading + _as_tuple(index)
    if type(container) is PickedRows and all(_is_key(c, index) for c in container.containers):
        return container, index
    return real_container(container), index


def _is_key(container: Any, index: Any) -> bool:
    if type(container) in SEQUENCES:
        return type(index) is int or type(index) is BatchNumber or _is_integer(index)
    return type(container) in MAPPINGS and is_data(index)


def _is_integer(index: Any) -> bool:
    if type(index) is BatchNumber:
        return index._data.dtype.kind in "iu"
    return type(index) is int or issubclass(type(index), np.integer)


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if type(index) is tuple else (index,)


def _zeros() -> Indices:
    return np.zeros(current_run().size, np.intp)


def _places(choices: PickedRows, index: Any) -> tuple[list[tuple[Any, Any]], Indices]:
    """Return the different pairs of a container and a real index, and which each row has."""
    if len(choices.containers) == 1 and has_stand_in(index):
        keys, which = variants(index)
        return [(choices.containers[0], key) for key in keys], which
    pairs, which = variants((BatchNumber(choices.which, int), index))
    return [(choices.containers[at], key) for at, key in pairs], which


def _look_up(choices: PickedRows, index: Any, use: Access) -> Any:
    places, which = _places(choices, index)
    found = attempt(lambda: [container[key] for container, key in places])
    if len(found) > 1 and (use is Access.SUBSCRIPT or _is_compared_text(found, use)):
        return PickedRows(found, which)
    return join_entries(found, which)


def _is_compared_text(found: list[Any], use: Access) -> bool:
    return use is Access.COMPARISON and _TEXT.issuperset(map(type, found))


def join_entries(found: list[Any], which: Indices) -> Any:
    """Like `join`. Copies stand for the lists and arrays of a table."""
    if len(found) > 1 and are_records(found):
        return TableList(found, which)
    if len(found) == 1 or not all(type(entry) is np.ndarray and is_array(entry) for entry in found):
        return join(found, which)
    for array in found:
        lock(array)
    return as_borrowed(join(found, which, are_new=True))


def _store(choices: PickedRows, index: Any, value: Any) -> None:
    places, which = _places(choices, index)
    if all(_may_mix(container, key, value) for container, key in places):
        for number, (container, key) in enumerate(places):
            container[key] = select(which == number, value, container[key])
    else:
        agree(which)
        places[0][0][places[0][1]] = value


def _may_mix(container: Any, key: Any, value: Any) -> bool:
    """Whether an entry can be `value` in some rows, and stay as it is in the others."""
    if type(container) is list:
        has_key = issubclass(type(key), int | np.integer) and -len(container) <= key < len(
            container
        )
    else:
        has_key = type(container) is dict and key in container
    return has_key and form(container[key]) == form(value)


def _from_array(array: Any, index: Any, use: Access) -> Any:
    parts, rank = _as_tuple(index), len(shape_of(array))
    if has_stand_in(index) and all(map(_is_integer, parts)):
        if len(parts) == rank:
            return _entries(array, parts, use)
        if use is Access.SUBSCRIPT and len(parts) < rank:
            return Partly(array, parts)
        if type(array) is np.ndarray and is_array(array) and len(parts) < rank:
            return _slices(array, parts)
    if type(array) is BatchArray and all(map(_is_basic, parts)):
        data = attempt(operator.getitem, array._data, (slice(None), *pinned(parts)))
        if data.ndim == 1 and not any(part is ... for part in parts):
            return BatchNumber(data.copy(), data.dtype.type)
        return BatchArray(data, array)
    if is_array(array) and is_data(index):
        return tabulate(operator.getitem, (array, index))
    return pinned(array)[pinned(index)]


def _is_basic(index: Any) -> bool:
    return type(index) in _BASIC or _is_integer(index)


def _entries(array: Any, index: tuple[Any, ...], use: Access) -> Any:
    at = tuple(map(data_of, index))
    if type(array) is BatchArray:
        at = (np.arange(len(array._data)), *at)
    elif not is_array(array):  # Such as a map of characters.
        examples, which = distinct([spread(part) for part in index])
        at = tuple(spread(part)[examples] for part in index)
        if array.dtype.names is not None:
            return array[pinned(index)]
        found = list(attempt(operator.getitem, array, at))
        return PickedRows(found, which) if _is_compared_text(found, use) else join(found, which)
    data = attempt(operator.getitem, data_of(array), at)
    return BatchNumber(data, data.dtype.type)


def _slices(array: Array, index: tuple[Any, ...]) -> Any:
    """Return a copy that stands for views of a real array, such as rows of a table."""
    first = attempt(operator.getitem, array, in_row(index, 0))
    if first.size > LARGEST_ARRAY or not first.flags.c_contiguous:
        return array[pinned(index)]
    make_room(first.size)
    rows = BatchArray(attempt(operator.getitem, array, tuple(map(data_of, index))))
    lock(array)
    return as_borrowed(rows)


def _into_array(array: BatchArray, index: Any, value: Any) -> None:
    if not is_data((index, value)):
        leave("an array is given what is no number")
    expected = attempt(_assigned, *in_row((array, index, value), 0))
    data, parts = array._writable(), _as_tuple(index)
    if not all(map(_is_basic, parts)) or (new := _converted(value, data.dtype)) is None:
        data[...] = tabulate(_assigned, (array, index, value))._data
    elif len(parts) == expected.ndim and all(map(_is_integer, parts)) and is_number(value):
        attempt(operator.setitem, data, (np.arange(len(data)), *map(data_of, parts)), new)
    else:
        target = data[(slice(None), *pinned(parts))]
        attempt(_broadcast, target, new)


def _converted(value: Any, dtype: np.dtype[Any]) -> Array | None:
    try:
        return (
            cast(value._data, dtype) if type(value) in BATCHED else spread(as_array(value, dtype))
        )
    except (TypeError, ValueError, ArithmeticError):
        return None


def _broadcast(target: Array, data: Array) -> None:
    target[...] = with_rank(data, target.ndim - 1)


def _assigned(array: Array, index: Any, value: Any) -> Array:
    array = array.copy()
    array[index] = value
    return array
