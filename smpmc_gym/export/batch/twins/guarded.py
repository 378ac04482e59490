"""The helpers of assignments and list items that only some rows of a run make."""

from __future__ import annotations

from types import MemberDescriptorType
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.export.batch.columns.rows import (
    Array,
    RowsDisagree,
    Unsafe,
    agree,
    current_run,
    distinct,
)
from smpmc_gym.export.batch.columns.tables import join, select
from smpmc_gym.export.batch.columns.values import BatchNumber, is_number
from smpmc_gym.export.batch.twins.conditions import FAILED, Later, holder, is_mixed, speculate
from smpmc_gym.export.replay.script import halt

Guard = bool | BatchNumber
"""In which rows something is done. It is a column only if the rows disagree."""

UNSET = object()
"""Is in a variable that every row is about to set."""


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
    if (values := speculate(lambda: (new(), old()))) is FAILED:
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
    if is_mixed(test) and (found := speculate(value)) is not FAILED:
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
