"""Which values can be left out of the state behind a stand-in, and what that must know of them."""

from __future__ import annotations

import numbers
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from types import FunctionType
from typing import Any

import numpy as np

from smpmc_gym.export.standins.base import is_plain, is_stand_in
from smpmc_gym.export.standins.draw import Draw
from smpmc_gym.export.standins.parameter import LazyNumber
from smpmc_gym.export.standins.probability import Probability
from smpmc_gym.export.standins.untracked import CONTAINERS, UntrackedValue, is_singleton
from smpmc_gym.export.state.snapshot import is_record


def parts_of(container: Any) -> Iterator[Any]:
    """Yield what can change in a container, at any depth, until the caller stops."""
    waiting, seen = [container], {id(container)}
    while waiting:
        value = waiting.pop()
        if type(value) is np.ndarray:
            items: Sequence[Any] = [value.base, *(value.flat if value.dtype == object else ())]
        else:
            items = [*value, *value.values()] if isinstance(value, dict) else value
        for item in items:
            if not (is_plain(item) or _is_private_stand_in(item) or id(item) in seen):
                seen.add(id(item))
                waiting.append(item)
                if type(item) is not tuple:
                    yield item


def gives_singletons(container: Any) -> bool:
    """Whether reading an element may give `None`, a boolean or an enum."""
    if type(container) is np.ndarray:
        return container.dtype == object and any(map(is_singleton, container.flat))
    if type(container) is defaultdict and not _makes_plain_data(container.default_factory):
        return True
    return any(map(is_singleton, container.values() if isinstance(container, dict) else container))


def _makes_plain_data(factory: Any) -> bool:
    if type(factory) is FunctionType and not (factory.__code__.co_names or factory.__closure__):
        return type(factory()) in (int, float)  # As `lambda: 0`, which can do nothing else.
    return factory in (None, int, float, str, list, set, dict, deque, Counter)


def _is_private_stand_in(value: Any) -> bool:
    return value.private if type(value) is UntrackedValue else is_stand_in(value)


def is_droppable(value: Any) -> bool:
    """`None`, booleans and enums are not: nothing shows a test of them with `is`."""
    kind = type(value)
    if kind in CONTAINERS:
        return not is_record(value)
    return kind in (int, float, str, tuple) or issubclass(kind, np.number) or is_stand_in(value)


def is_scalar(value: Any) -> bool:
    """Whether a value is a number, or stands for one."""
    return type(value) in (LazyNumber, Draw, Probability) or issubclass(type(value), numbers.Number)
