"""The helpers for tests, and for what is done under a test, in all rows of a batch at once.

`a and b` evaluates `b` only where `a` holds. Where the rows disagree on `a`, `b` is evaluated for
all of them, on *speculation*, as long as it only reads plain data. If it does more, or fails, the
run splits on `a`. Conditional expressions, guarded assignments and filters work in the same way.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from types import MemberDescriptorType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.export.batch.columns.protocol import convert
from smpmc_gym.export.batch.columns.rows import (
    Array,
    RowsDisagree,
    Unsafe,
    agree,
    current_run,
    distinct,
    is_speculating,
    leave,
)
from smpmc_gym.export.batch.columns.subscripts import MAPPINGS, SEQUENCES, Partly, PickedRows
from smpmc_gym.export.batch.columns.tables import (
    TableList,
    attempt,
    is_data,
    join,
    select,
    variants,
)
from smpmc_gym.export.batch.columns.values import (
    BATCHED,
    BatchArray,
    BatchNumber,
    has_stand_in,
    is_number,
    kind_of,
)
from smpmc_gym.export.replay.script import halt
from smpmc_gym.export.state.watcher import GUARDED

Later = Callable[[], Any]
"""An operand that Python might skip."""
Guard = bool | BatchNumber
"""In which rows something is done. It is a column only if the rows disagree."""

UNSET = object()
"""Is in a variable that every row is about to set."""

_HASHED = frozenset({set, frozenset, GUARDED[set], *MAPPINGS})
_READ_ONLY_LOOK_UP = frozenset({*SEQUENCES, *_HASHED, *BATCHED, np.ndarray, PickedRows, Partly})
_FAILED = object()
_ABSENT = object()


def negation(value: Any) -> Any:
    """Do as `not`."""
    return BatchNumber(value._data == 0, bool) if type(value) is BatchNumber else not value


def both(first: Any, second: Later, use: Any = None) -> Any:
    """Do as `and`. `use` is the function that the result goes straight to, if that is known."""
    if is_mixed(first) and (value := _speculate(second)) is not _FAILED:
        return _select(first, value, first, use)
    return first and second()


def either(first: Any, second: Later, use: Any = None) -> Any:
    """Do as `or`."""
    if is_mixed(first) and (value := _speculate(second)) is not _FAILED:
        return _select(first, first, value, use)
    return first or second()


def choose(test: Any, yes: Later, no: Later, use: Any = None) -> Any:
    """Do as `yes if test else no`."""
    if is_mixed(test) and (values := _speculate(lambda: (yes(), no()))) is not _FAILED:
        return _select(test, values[0], values[1], use)
    return yes() if test else no()


def _select(test: BatchNumber, yes: Any, no: Any, use: Any) -> Any:
    """Pick a value in each row. Numbers that `use` will convert need not be of one type."""
    is_converted = use is bool or use is float or use is int
    if is_converted and is_number(yes) and is_number(no) and kind_of(yes) is not kind_of(no):
        converted = _speculate(lambda: [_convert(use, yes), _convert(use, no)])
        yes, no = (yes, no) if converted is _FAILED else converted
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


def _speculate(operand: Later) -> Any:
    """Evaluate for all rows what only some would. Return `_FAILED` if that is not safe."""
    run = current_run()
    was_speculating, run.is_speculating = run.is_speculating, True
    try:
        return operand()
    except Exception:
        return _FAILED
    finally:
        run.is_speculating = was_speculating


def plain(value: Any) -> Any:
    """Pass on an operand. One that is evaluated on speculation must be plain data."""
    if is_speculating() and not is_data(value) and type(value) is not PickedRows:
        raise Unsafe
    return value


def readable(container: Any) -> Any:
    """Pass on a container. On speculation, looking into it must have no effect."""
    if is_speculating() and type(container) not in _READ_ONLY_LOOK_UP:
        raise Unsafe
    return container


def holder(owner: Any, name: str) -> Any:
    """Pass on an object. On speculation, reading its attribute must run no code."""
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
    """Whether a value is a number but no float: in a container, a NaN is equal to itself."""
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


class Item(NamedTuple):
    """What a comprehension yields in the `rows` that are true, or with None in all."""

    value: Any
    rows: Array | None


def guard_of(test: Any) -> Guard:
    """Return the truth of a value."""
    return BatchNumber(test._data != 0, bool) if is_mixed(test) else bool(test)


def unless(outer: Guard, inner: Guard) -> Guard:
    """Return where `outer` holds and `inner`, which implies it, does not."""
    return guard_of(outer ^ inner)  # type: ignore[operator]


def merged(guard: BatchNumber, new: Later, old: Later) -> Any:
    """Return what an assignment leaves in its target."""
    if (values := _speculate(lambda: (new(), old()))) is _FAILED:
        halt(RowsDisagree(guard._data))
    return values[0] if values[1] is UNSET else select(guard._data, *values)


def number(value: Any) -> Any:
    """Pass on what `+=` and its like would not change in place."""
    if not is_number(value):
        raise Unsafe
    return value


def field(owner: Any, name: str) -> Any:
    """Read an attribute that can be set to the same again with no effect."""
    kind = type(owner)
    is_slot = type(getattr(kind, name, None)) is MemberDescriptorType
    if kind.__setattr__ is not object.__setattr__ or not (is_slot or name in vars(owner)):
        raise Unsafe
    return getattr(holder(owner, name), name)


def maybe(test: Any, value: Later) -> Item | None:
    """Do as one round of a comprehension with a filter."""
    if is_mixed(test) and (found := _speculate(value)) is not _FAILED:
        return Item(found, test._data != 0)
    return Item(value(), None) if test else None


def kept(rounds: list[Item | None]) -> list[Any]:
    """Return the comprehension's list. The rows must agree only on its length."""
    items = [item for item in rounds if item is not None]
    if all(item.rows is None for item in items):
        return [item.value for item in items]
    everywhere = np.ones(current_run().size, bool)
    is_kept = np.array([everywhere if item.rows is None else item.rows for item in items])
    agree(lengths := is_kept.sum(axis=0))
    current_run().path.append(int(lengths[0]))
    found = []
    for sources in np.argsort(~is_kept, axis=0, kind="stable")[: lengths[0]]:
        examples, which = distinct([sources])
        found.append(join([items[at].value for at in sources[examples].tolist()], which))
    return found
