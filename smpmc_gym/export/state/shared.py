"""Put back what real play changes in the user's modules, classes and closures."""

from __future__ import annotations

import copy
import random
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import CellType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from smpmc_gym.envs import user_code
from smpmc_gym.export.state.locations import Contents, NamedRecord, Record


@contextmanager
def shared_state_kept(roots: Iterable[object], packages: Collection[str]) -> Iterator[None]:
    """`roots` are the classes of an environment, and the function that makes it."""
    with ExitStack() as undo:
        for value in user_code.reached_by_name(roots, packages).values():
            for place in _places_in(value, packages):
                undo.callback(place.undo)
            if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
                undo.callback(value.setstate, value.getstate())
            elif isinstance(value, np.random.RandomState):
                undo.callback(value.set_state, value.get_state())
            elif isinstance(value, np.random.Generator):
                bits = value.bit_generator
                undo.callback(setattr, bits, "state", copy.deepcopy(bits.state))
        yield


def _places_in(value: Any, packages: Collection[str]) -> Iterator[Record | Contents]:
    kind = type(value)
    if kind in (list, dict, set, deque) or (kind is np.ndarray and value.flags.writeable):
        yield Contents(value, "")
    elif kind is FunctionType:
        for scope, name in user_code.named_variables(value, packages):
            yield NamedRecord(scope, [name], "")
    elif kind is CellType:
        yield NamedRecord(value, ["cell_contents"], "")
    elif issubclass(kind, type):
        if user_code.is_users(value.__module__, packages):
            yield NamedRecord(value, class_data(value), "")
    elif kind is SimpleNamespace or user_code.is_users(kind.__module__, packages):
        yield Record(getattr(value, "__dict__", {}), "")


def class_data(kind: type) -> list[str]:
    """Return the attributes of a class that are neither methods nor Python's own."""
    members = vars(kind).items()
    data = (name for name, value in members if not hasattr(type(value), "__get__"))
    return [name for name in data if name[:2] != "__" and name != "_abc_impl"]
