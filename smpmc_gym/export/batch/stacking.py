"""Turn many frozen states into one whose numbers are columns, and such a state into many."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.export.batch.columns.rows import Array, Indices, current_run, groups, make_room
from smpmc_gym.export.batch.columns.values import (
    DTYPES,
    LARGEST_ARRAY,
    LARGEST_INT,
    BatchArray,
    BatchNumber,
)
from smpmc_gym.export.state import snapshot
from smpmc_gym.export.state.snapshot import Frozen, Interned, Thawer
from smpmc_gym.export.state.store import AS_BEFORE, State


class _Unlike(Exception):
    """The values differ in more than numbers. Those with the same label are more alike."""

    def __init__(self, keys: Sequence[Any]) -> None:
        numbers: dict[Any, int] = {}
        self.labels = np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def stacks(
    states: Sequence[State], bases: Sequence[Frozen], least: int
) -> Iterator[tuple[Indices, State]]:
    """Yield groups of at least `least` states, each with one state that stands for them all.

    `bases` has for each item of a state what `AS_BEFORE` stands for, if that is a number.
    """
    waiting = [np.arange(len(states))]
    while waiting:
        if len(rows := waiting.pop()) < least:
            continue
        places = itertools.zip_longest(*[states[row] for row in rows.tolist()], fillvalue=AS_BEFORE)
        try:
            yield rows, tuple(map(_stack_place, places, bases))
        except _Unlike as unlike:
            waiting += [rows[group] for group in reversed(groups(unlike.labels))]


def _stack_place(items: Sequence[Frozen], base: Frozen) -> Frozen:
    if base is not AS_BEFORE and AS_BEFORE in items and items.count(AS_BEFORE) < len(items):
        items = [base if item is AS_BEFORE else item for item in items]
    return _stack(items)


def _stack(values: Sequence[Frozen]) -> Frozen:
    first, kind = values[0], type(values[0])
    if len(set(map(type, values))) > 1:
        raise _Unlike(list(map(type, values)))
    if kind is tuple:
        return _stack_tuples(values)
    if values.count(first) == len(values):
        return first
    if kind is Interned:
        return _stack([value.frozen for value in values])
    if kind is int and max(map(abs, values)) < LARGEST_INT:
        return (_number, np.array(values, DTYPES[int]), int)
    raise _Unlike(values)


def _stack_tuples(values: Sequence[Any]) -> Frozen:
    if len(set(map(len, values))) > 1:
        raise _Unlike(list(map(len, values)))
    heads, *parts = zip(*values, strict=True)
    head = _constant(heads)
    if head is snapshot.thaw_scalar and _constant(parts[0]) in DTYPES and "nan" not in parts[1]:
        kind, entries = parts[0][0], parts[1]
        is_constant = entries.count(entries[0]) == len(entries)
        return values[0] if is_constant else (_number, np.array(entries, kind), kind)
    if head is snapshot.thaw_array:
        return _stack_arrays(_constant(parts[0]), _constant(parts[1]), parts[2])
    if head is snapshot.thaw_dict:
        return (head, _constant(parts[0]), _stack(parts[1]))
    if head in snapshot.WITH_FROZEN_PARTS or type(head) is str:  # A field is its name and value.
        return (head, *map(_stack, parts))
    return _constant(values)


def _stack_arrays(dtype: np.dtype[Any], shape: tuple[int, ...], data: Sequence[bytes]) -> Frozen:
    """Stack arrays, even if they are the same in all states, as a step may write to them."""
    if dtype.type not in DTYPES or not dtype.isnative or not 0 < np.prod(shape) <= LARGEST_ARRAY:
        return (snapshot.thaw_array, dtype, shape, _constant(data))
    return (_array, np.frombuffer(b"".join(data), dtype).reshape(len(data), *shape))


def _constant(values: Sequence[Any]) -> Any:
    if values.count(values[0]) < len(values):
        raise _Unlike(values)
    return values[0]


def _number(thaw: Thawer, data: Array, kind: type) -> BatchNumber:
    thaw.earliest = -1  # It must not be kept for the next run.
    return BatchNumber(data[current_run().origin], kind)


def _array(thaw: Thawer, data: Array) -> BatchArray:
    thaw.earliest = -1
    make_room(data[0].size)
    return thaw.note(BatchArray(data[current_run().origin]))  # type: ignore[no-any-return]


class Blank(NamedTuple):
    """The place of a column in a frozen value."""

    column: int
    kind: type
    prefix: tuple[Any, ...]
    """What comes before the value in its frozen form, if that is a tuple."""


class Large(NamedTuple):
    """An item of a state that has blanks, and is to be interned once they are filled."""

    frozen: Frozen


class OutcomeForm(NamedTuple):
    """What a step gives, with blanks for the numbers that differ from row to row."""

    state: State | None
    observation: Frozen


def has_blank(frozen: Frozen) -> bool:
    if type(frozen) is tuple:
        return any(map(has_blank, frozen))
    return type(frozen) in (Blank, Large)


def filled(frozen: Frozen, columns: Sequence[Array], count: int) -> list[Frozen]:
    """Return `frozen` once for each of the `count` rows of the columns that fill its blanks."""
    if not has_blank(frozen):
        return [frozen] * count
    if type(frozen) is tuple:
        return list(zip(*[filled(part, columns, count) for part in frozen], strict=True))
    data = columns[frozen.column]
    if frozen.kind is np.ndarray:
        flat = np.ascontiguousarray(data).reshape(count, -1)
        values = flat.view(f"V{flat[0].nbytes}").ravel().tolist()
    else:
        values = data.tolist()
    return [(*frozen.prefix, value) for value in values] if frozen.prefix else values
