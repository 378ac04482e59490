"""Tests that Python would answer part by part, answered for all rows at once.

`a and b` evaluates `b` only where `a` holds. Where the rows disagree on `a`, `b` is evaluated for
all of them, as long as it only reads plain data. If it does more, or fails, the run splits on `a`.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from types import MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

from smpmc_gym.export.batch.columns.protocol import convert
from smpmc_gym.export.batch.columns.records import TableList
from smpmc_gym.export.batch.columns.rows import Array, Unsafe, current_run, is_speculating, leave
from smpmc_gym.export.batch.columns.subscripts import MAPPINGS, SEQUENCES, Partly, PickedRows
from smpmc_gym.export.batch.columns.tables import attempt, is_data, join, select, variants
from smpmc_gym.export.batch.columns.values import (
    BATCHED,
    BatchArray,
    BatchNumber,
    has_stand_in,
    is_number,
    kind_of,
    spread,
)

Later = Callable[[], Any]

_HASHED = frozenset({set, frozenset, *MAPPINGS})
_READ_ONLY_LOOK_UP = frozenset({*SEQUENCES, *_HASHED, *BATCHED, np.ndarray, PickedRows, Partly})
FAILED = object()
_ABSENT = object()


def negation(value: Any) -> Any:
    """Do as `not`."""
    return BatchNumber(value._data == 0, bool) if type(value) is BatchNumber else not value


def both(first: Any, second: Later, use: Any = None) -> Any:
    """Do as `and`. `use` is the function that the result goes straight to, if that is known."""
    if is_mixed(first) and (value := speculate(second)) is not FAILED:
        return _select(first, value, first, use)
    return first and second()


def either(first: Any, second: Later, use: Any = None) -> Any:
    """Do as `or`."""
    if is_mixed(first) and (value := speculate(second)) is not FAILED:
        return _select(first, first, value, use)
    return first or second()


def choose(test: Any, yes: Later, no: Later, use: Any = None) -> Any:
    """Do as `yes if test else no`."""
    if is_mixed(test) and (values := speculate(lambda: (yes(), no()))) is not FAILED:
        return _select(test, values[0], values[1], use)
    return yes() if test else no()


def _select(test: BatchNumber, yes: Any, no: Any, use: Any) -> Any:
    """Numbers of two types need not split the rows if they are about to become one type."""
    is_converted = use is bool or use is float or use is int
    if is_converted and is_number(yes) and is_number(no) and kind_of(yes) is not kind_of(no):
        converted = speculate(lambda: [_convert(use, yes), _convert(use, no)])
        yes, no = (yes, no) if converted is FAILED else converted
    return select(test._data, yes, no)


def _convert(kind: type, value: Any) -> Any:
    return convert(kind, value) if type(value) is BatchNumber else kind(value)


def between(low: Any, first: str, middle: Any, second: str, high: Later) -> Any:
    """Do as `low < middle < high`, with the names of two comparisons."""
    holds = getattr(operator, first)(low, middle)
    return both(holds, lambda: getattr(operator, second)(plain(middle), high()))


def is_mixed(value: Any) -> bool:
    """Whether a value is true in some rows, and false in others."""
    return type(value) is BatchNumber and 0 < int(np.count_nonzero(value._data)) < len(value._data)


def speculate(operand: Later) -> Any:
    """Evaluate for all rows what only some would. Return `FAILED` if that is not safe."""
    run = current_run()
    was_speculating, run.is_speculating = run.is_speculating, True
    try:
        return operand()
    except Exception:
        return FAILED
    finally:
        run.is_speculating = was_speculating


def plain(value: Any) -> Any:
    """Pass on an operand. One that is evaluated on speculation must be plain data."""
    if is_speculating() and not is_data(value) and type(value) is not PickedRows:
        raise Unsafe
    return value


def readable(container: Any) -> Any:
    """The same for a container, of which only some entries are read."""
    if is_speculating() and type(container) not in _READ_ONLY_LOOK_UP:
        raise Unsafe
    return container


def holder(owner: Any, name: str) -> Any:
    """The same for an object whose attribute is read, which must run no code."""
    if is_speculating() and not _is_stored(owner, name):
        raise Unsafe
    return owner


def _is_stored(owner: Any, name: str) -> bool:
    kind = type(owner)
    if kind in BATCHED or kind is np.ndarray:
        return True
    classes = owner.__mro__ if issubclass(kind, type) else kind.__mro__
    member = next((vars(c)[name] for c in classes if name in vars(c)), _ABSENT)
    is_field = type(member) is MemberDescriptorType or type(member).__name__ == "_tuplegetter"
    if type(kind.__getattribute__) is not type(ModuleType.__getattribute__):
        return False
    if member is _ABSENT:
        return name in getattr(owner, "__dict__", ())
    return is_field or not hasattr(type(member), "__get__")


def equal(first: Any, second: Any) -> Any:
    """Do as `==`, which on tuples and lists tests one entry after another."""
    if type(first) is PickedRows:
        return _of_texts(equal, first, second)
    is_pair = type(first) is type(second) and type(first) in (tuple, list)
    if is_pair and has_stand_in((first, second)) and (same := _same(first, second)) is not None:
        return BatchNumber(same, bool) if type(same) is np.ndarray else bool(same)
    return first == second


def _of_texts(test: Callable[[Any, Any], Any], texts: PickedRows, other: Any) -> Any:
    """Apply a test to the string that each row has."""
    is_plain_set = type(other) in (set, frozenset) and is_data(tuple(other))
    if has_stand_in(other) or not (is_plain_set or is_data(other)):
        return test(join(*texts), other)
    return join(attempt(lambda: [test(text, other) for text in texts.containers]), texts.which)


def unequal(first: Any, second: Any) -> Any:
    """Do as `!=`."""
    if type(first) is PickedRows:
        return _of_texts(unequal, first, second)
    is_pair = type(first) is type(second) and type(first) in (tuple, list)
    return negation(equal(first, second)) if is_pair else first != second


def _same(first: Any, second: Any) -> Any:
    """Return where two entries are equal, or None unless they are integers or hold only such."""
    if type(first) is type(second) and type(first) in (tuple, list):
        if len(first) != len(second):
            return False
        parts = list(map(_same, first, second))
        return (
            None if any(p is None for p in parts) else functools.reduce(operator.and_, parts, True)
        )
    if _is_whole(first) and _is_whole(second):
        answer = first == second
        return answer._data if type(answer) is BatchNumber else answer
    return None


def _is_whole(value: Any) -> bool:
    """A NaN in a container is equal to itself, so floats are left to the real operator."""
    return is_number(value) and not issubclass(kind_of(value), float | np.floating)


def contains(item: Any, container: Any) -> Any:
    """Do as `item in container`."""
    kind = type(container)
    if type(item) is PickedRows:
        return _of_texts(contains, item, container)
    if kind in (list, tuple) and has_stand_in(container):
        matches = [_same(entry, item) for entry in container]
        return item in container if any(m is None for m in matches) else _any_of(matches)
    if (kind in SEQUENCES or kind in _HASHED) and has_stand_in(item) and is_data(item):
        if kind in SEQUENCES and kind not in (str, range) and has_stand_in(list(container)):
            return contains(item, list(container))
        items, which = variants(item)
        return join(attempt(lambda: [real in container for real in items]), which)
    return item in container


def _any_of(matches: Iterable[Any]) -> Any:
    found = functools.reduce(operator.or_, matches, False)
    return BatchNumber(found, bool) if type(found) is np.ndarray else bool(found)


def identical(first: Any, second: Any) -> bool:
    """Do as `is`, which asks no stand-in."""
    for table_list in (x for x in (first, second) if type(x) is TableList):
        if first is not None and second is not None:
            table_list.part_rows()
    if kind_of(first) is not kind_of(second):
        return False
    if any(type(x) is BatchArray and not x._data.flags.writeable for x in (first, second)):
        leave("an array from a table is tested with `is`")
    if type(first) is not BatchNumber and type(second) is not BatchNumber:
        return first is second
    if kind_of(first) not in (bool, np.bool_):
        leave("two numbers are tested with `is`")
    return bool(first) == bool(second)


def truths(values: Iterable[Any]) -> Array:
    """Return the truth of some numbers, as [numbers, rows]."""
    return np.array([spread(value) != 0 for value in values])
