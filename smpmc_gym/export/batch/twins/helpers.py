"""The table of helpers that twins call, with those for subscripts and `match`."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from smpmc_gym.export.batch.columns.rows import leave, running
from smpmc_gym.export.batch.columns.subscripts import (
    JOINERS,
    MAPPINGS,
    SEQUENCES,
    Access,
    Partly,
    PickedRows,
    get_item,
    real_container,
    set_item,
)
from smpmc_gym.export.batch.columns.values import BatchArray, has_stand_in, pinned
from smpmc_gym.export.batch.twins import calls, conditions

_CONTAINERS = frozenset(
    {*SEQUENCES, *MAPPINGS, *JOINERS, np.ndarray, BatchArray, PickedRows, Partly}
)


class _Subscripted:
    """Takes a container's place in one subscript."""

    __slots__ = ("_container", "_use")

    def __init__(self, container: Any, use: Access) -> None:
        self._container = container
        self._use = use

    def __getitem__(self, index: Any) -> Any:
        return get_item(self._container, index, self._use)

    def __setitem__(self, index: Any, value: Any) -> None:
        set_item(self._container, index, value)

    def __delitem__(self, index: Any) -> None:
        del real_container(self._container)[index]


def _subscripted(use: Access, container: Any) -> Any:
    if running.run is not None and type(container) in _CONTAINERS:
        return _Subscripted(container, use)
    return conditions.readable(container)


def _subject(value: Any) -> Any:
    """Return the real subject of a `match`, whose patterns may look at all that it holds."""
    value = pinned(value)
    if running.run is not None and (has_stand_in(value) or _has_fields(value)):
        leave("`match` looks into a list, a dict or an object")
    return value


def _has_fields(value: Any) -> bool:
    if type(value) in (tuple, list):
        return any(map(_has_fields, value))
    return not conditions.is_data(value)


HELPERS: dict[str, object] = {
    "callee": calls.callee,
    "at": functools.partial(_subscripted, Access.ANY),
    "through": functools.partial(_subscripted, Access.SUBSCRIPT),
    "compared": functools.partial(_subscripted, Access.COMPARISON),
    "truth": bool,
    "not": conditions.negation,
    "and": conditions.both,
    "or": conditions.either,
    "if": conditions.choose,
    "between": conditions.between,
    "eq": conditions.equal,
    "ne": conditions.unequal,
    "in": conditions.contains,
    "is": conditions.identical,
    "plain": conditions.plain,
    "readable": conditions.readable,
    "holder": conditions.holder,
    "mixed": conditions.is_mixed,
    "test": conditions.guard_of,
    "unless": conditions.unless,
    "merged": conditions.merged,
    "unset": conditions.UNSET,
    "number": conditions.number,
    "field": conditions.field,
    "maybe": conditions.maybe,
    "kept": conditions.kept,
    "real": pinned,
    "subject": _subject,
}
