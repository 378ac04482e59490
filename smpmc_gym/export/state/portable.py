"""Send states to another process, which has made and watched the same environment.

A state names places, and objects that keep their identity. Both sides found those in one order, so
they travel as numbers. What has no such number does not travel.
"""

from __future__ import annotations

import enum
import io
import pickle
from collections.abc import Hashable
from types import FunctionType, ModuleType
from typing import Any

from smpmc_gym.export.replay.script import CLOCK
from smpmc_gym.export.standins.generators import SCRIPTED
from smpmc_gym.export.standins.parameter import Column
from smpmc_gym.export.state.locations import MISSING
from smpmc_gym.export.state.snapshot import Interned, Same
from smpmc_gym.export.state.store import AS_BEFORE, State, StateStore

_BY_NAME = (type, FunctionType, ModuleType, enum.Enum)
"""`pickle` sends these by their names, and fails if a name leads to another object."""


class NotPortable(Exception):
    """A state has something that only this process can know."""


class Courier:
    """Packs and unpacks the states of one store, in lists along with other plain data."""

    def __init__(self, store: StateStore) -> None:
        self._store, self._watcher = store, store.context.finder.watcher
        self._objects: list[Any] = [AS_BEFORE, MISSING, store.context, *SCRIPTED.values()]
        self._objects += store.context.finder.inventory
        self._numbers = {id(value): number for number, value in enumerate(self._objects)}

    @property
    def fingerprint(self) -> Hashable:
        """Two couriers understand each other if this is equal, and not None."""
        sets = (value for value in self._objects if type(value) in (set, frozenset))
        if any(id(member) in self._numbers for members in sets for member in members):
            return None  # The order in which their members were found is chance.
        return tuple(type(value).__qualname__ for value in self._objects)

    def pack(self, states: list[State], beside: object = None) -> bytes:
        """Raises `NotPortable`."""
        places = [self._watcher.number_of(place) for place in self._watcher.moving]
        if None in places:
            raise NotPortable
        file = io.BytesIO()
        pickler = _Pickler(file, pickle.HIGHEST_PROTOCOL)
        pickler.numbers = self._numbers
        try:
            pickler.dump((places, states, beside))
        except (pickle.PicklingError, AttributeError, TypeError, RecursionError) as error:
            raise NotPortable from error
        return file.getvalue()

    def unpack(self, data: bytes) -> tuple[list[State], Any]:
        """Return what the other side has packed."""
        unpickler = _Unpickler(io.BytesIO(data))
        unpickler.objects, unpickler.store = self._objects, self._store
        try:
            places, states, beside = unpickler.load()
        except (pickle.UnpicklingError, AttributeError, ImportError) as error:
            raise NotPortable from error
        order = [self._watcher.index_of(*place) for place in places]
        if order != list(range(len(order))):
            states = [_reordered(state, order) for state in states]
        return states, beside


def _reordered(state: State, order: list[int]) -> State:
    items = [state[0], *[AS_BEFORE] * (max(order) + 1)]
    for index, item in zip(order, state[1:], strict=False):
        items[index + 1] = item
    while items[-1] is AS_BEFORE:
        items.pop()
    return tuple(items)


class _Pickler(pickle.Pickler):
    numbers: dict[int, int]

    def reducer_override(self, value: Any) -> Any:
        """Python asks this of all but numbers, strings and plain containers."""
        kind = type(value)
        if kind is Same and id(value.value) in self.numbers:
            return _same, (self.numbers[id(value.value)],)
        if kind is Same and not isinstance(value.value, _BY_NAME):
            raise NotPortable
        if kind is Interned:
            return _interned, (value.frozen,)
        if kind is Column:
            if value.parameter != CLOCK:
                raise NotPortable
            return _by_time, (list(value.values),)
        if id(value) in self.numbers:
            return _known, (self.numbers[id(value)],)
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    objects: list[Any]
    store: StateStore

    def find_class(self, module: str, name: str) -> Any:
        if module != __name__:
            return super().find_class(module, name)
        return {
            "_known": self.objects.__getitem__,
            "_same": lambda number: Same(self.objects[number]),
            "_interned": self.store.intern,
            "_by_time": lambda values: self.store.context.clock.line(0, 1).sibling(values),
        }[name]


# These four are only names in a pickle. `_Unpickler.find_class` gives them their meaning.
def _known(number: int) -> None: ...
def _same(number: int) -> None: ...
def _interned(frozen: object) -> None: ...
def _by_time(values: list[object]) -> None: ...
