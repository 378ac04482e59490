"""The rows of one batched run, and the two ways in which it ends early.

All rows of a run take the same way through the code. Where they would not, the run is abandoned,
and each group of rows is run again from the start.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.export.replay.script import Stop, halt

Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]

_LARGEST_CODE = 2**62
_TABLE_PER_ROW = 8
_FEW_ROWS = 48
_MOST_ENTRIES = 2**21


class RowsDisagree(Stop):
    """The rows disagree. Those with the same label belong together."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels


class Unbatchable(Stop):
    """Only plain replay can tell what these rows do."""


class Unsafe(Exception):
    """An operand that only some rows really evaluate cannot be evaluated for all."""


@dataclass
class Run:
    """What the stand-ins know of the run that they are in."""

    origin: Indices
    """The state that each row began in."""
    path: list[Hashable] = field(default_factory=list)
    """How each test and fork has come out."""
    calls: int = 0
    """How often a function was called on real values, for want of a way to do all rows at once."""
    is_speculating: bool = False
    """Whether the running operand is one that only some rows really evaluate."""
    locked: list[Array] = field(default_factory=list)
    """Real arrays that are read-only until the run ends, since copies stand for views of them."""
    checks: list[Callable[[], None]] = field(default_factory=list)
    """Are called when the run has returned, and may still split it."""

    @property
    def size(self) -> int:
        return len(self.origin)


class _Running(threading.local):
    run: Run | None = None


running = _Running()


def current_run() -> Run:
    return running.run or leave("a stand-in has outlived its run")


def is_speculating() -> bool:
    return running.run is not None and running.run.is_speculating


def leave(reason: str) -> NoReturn:
    """Leave the rows to plain replay."""
    if is_speculating():
        raise Unsafe(reason)
    halt(Unbatchable(reason))


def make_room(entries: int) -> None:
    """Halve the rows if an array with so many entries in each would take too much memory."""
    size = current_run().size
    if size > 1 and size * entries > _MOST_ENTRIES:
        halt(RowsDisagree(np.arange(size) >= size // 2))


def agree(values: Array) -> None:
    """Return only if all rows have the same value."""
    bits = _bits(values)
    if (bits != bits[0]).any():
        halt(RowsDisagree(distinct([values])[1]))


def truth(values: Array) -> bool:
    """Return what all rows say, if they agree."""
    count = np.count_nonzero(values)
    if 0 < count < len(values):
        halt(RowsDisagree(values != 0))
    if running.run is not None:
        running.run.path.append(count > 0)
    return bool(count)


def distinct(arrays: Sequence[Array]) -> tuple[Indices, Indices]:
    """Number the different rows of some arrays. Return one row for each number, and each row's."""
    size = len(arrays[0])
    if size <= _FEW_ROWS and all(array.ndim == 1 for array in arrays):
        return _distinct_of_few(arrays)
    codes, count = np.zeros(size, np.int64), 1
    for array in arrays:
        for column in _bits(array).reshape(size, -1).T:
            digits, base = _digits(column)
            if count * base > _LARGEST_CODE:
                examples, codes = _renumber(codes, count)
                count = len(examples)
            if base > 1:
                codes, count = codes * base + digits, count * base
    return _renumber(codes, count)


def _distinct_of_few(arrays: Sequence[Array]) -> tuple[Indices, Indices]:
    """Do as `distinct` in Python, which for few rows is quicker than NumPy."""
    rows = list(zip(*[_bits(array).tolist() for array in arrays], strict=True))
    last = dict(zip(rows, range(len(rows)), strict=True))
    numbers = dict(zip(sorted(last), range(len(last)), strict=True))
    examples = np.array(list(map(last.__getitem__, numbers)), np.intp)
    return examples, np.array(list(map(numbers.__getitem__, rows)), np.intp)


def groups(labels: Array) -> list[Indices]:
    """Return the rows with each label, in order."""
    if labels.dtype == bool:
        return [np.flatnonzero(~labels), np.flatnonzero(labels)]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _bits(values: Array) -> Array:
    """Return floats as their bits, which tell NaN and the two zeros apart rightly."""
    return values.view(f"i{values.itemsize}") if values.dtype.kind in "fu" else values


def _digits(column: Array) -> tuple[Array, int]:
    """Return small numbers from 0 that are equal where the entries are, and a bound on them."""
    low, high = int(column.min()), int(column.max())
    if high - low < max(len(column), 1_024):
        return np.subtract(column, low, dtype=np.int64), high - low + 1
    ordered = np.sort(column)
    values = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    return np.searchsorted(values, column), len(values)


def _renumber(codes: Array, count: int) -> tuple[Indices, Indices]:
    if count > _TABLE_PER_ROW * len(codes) + 4_096:
        order = np.argsort(codes, kind="stable")  # It is quick on the sorted runs that rows have.
        is_first = np.diff(codes[order], prepend=-1) != 0
        numbers = np.empty(len(codes), np.intp)
        numbers[order] = np.cumsum(is_first) - 1
        return order[is_first], numbers
    table = np.zeros(count, np.intp)  # It is quicker than sorting.
    table[codes] = 1
    values = np.flatnonzero(table)
    table[values] = np.arange(len(values))
    numbers = table[codes]
    examples = np.empty(len(values), np.intp)
    examples[numbers] = np.arange(len(codes))
    return examples, numbers
