"""Save and restore an environment's state, leaving out what has not been shown to matter."""

from __future__ import annotations

import numbers
from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from enum import Enum
from types import FunctionType, GeneratorType
from typing import Any

import numpy as np

from smpmc_gym.export.replay.script import (
    CLOCK,
    AttributeMatters,
    ClockMatters,
    Restart,
    Stop,
    active,
    halt,
    refuse,
)
from smpmc_gym.export.standins.base import is_plain, is_stand_in
from smpmc_gym.export.standins.draw import Draw
from smpmc_gym.export.standins.generators import GENERATORS
from smpmc_gym.export.standins.parameter import Column, LazyNumber
from smpmc_gym.export.standins.untracked import CONTAINERS, UntrackedValue, is_singleton
from smpmc_gym.export.state import snapshot
from smpmc_gym.export.state.discovery import StateFinder
from smpmc_gym.export.state.locations import Contents, Slot
from smpmc_gym.export.state.schema import SLOPES, Ignored, Role, StateSchema, entries_of
from smpmc_gym.export.state.snapshot import Freezer, Frozen, Same, Thawer, is_record

State = tuple[tuple[Slot | Contents, Frozen], ...]
"""The places whose values differ from those before the first step."""


class Moment(Enum):
    BEFORE = "no episode has begun"
    RESET = "reset has returned"
    STEP = "step has returned"
    MIDWAY = "a call is running, and the result is only compared, never restored"


class StepCounter:
    """The number of steps taken, as a parameter with `span` options."""

    def __init__(self, span: int) -> None:
        self.span = span
        self._lines: dict[tuple[int, int], Column] = {}

    def line(self, start: int, slope: int) -> Column:
        if (start, slope) not in self._lines:
            values = range(start, start + slope * self.span, slope)
            first = next(iter(self._lines.values()), None)
            self._lines[start, slope] = first.sibling(values) if first else Column.of(CLOCK, values)
        return self._lines[start, slope]


class StateStore:
    def __init__(
        self, heap: StateFinder, schema: StateSchema, ignored: Ignored, clock: StepCounter
    ) -> None:
        self.heap = heap
        self.schema = schema
        self.ignored = ignored
        self.clock = clock
        self.clocks: set[tuple[str, int]] = set()
        """The path and first value of each step counter in the state that was restored last."""
        self._is_dirty = False
        """Whether a run may have changed something since the last look for changes."""
        self.initial = self.save(Moment.BEFORE)

    def save(self, moment: Moment) -> State:
        return self._save(_StateFreezer(self, moment))

    def mark(self, variables: list[Any]) -> Hashable:
        """Identify the state in the middle of a call, with some local variables."""
        freezer = _StateFreezer(self, Moment.MIDWAY)
        return self._save(freezer), freezer.value(variables, "")

    def restore(self, state: State) -> None:
        if self._is_dirty:
            self.heap.find_changes()
        self._is_dirty = True
        self.clocks = set()
        thaw, values = Thawer(), dict(state)
        for place in self.heap.moving:
            place.set(thaw(values[place]) if place in values else place.base)

    def _save(self, freezer: _StateFreezer) -> State:
        self.heap.find_changes()
        self._is_dirty = freezer.moment is Moment.MIDWAY
        state: list[tuple[Slot | Contents, Frozen]] = []
        for place in self.heap.moving:
            value = place.get()
            if type(place) is Contents:
                if place.changed():
                    state.append((place, freezer.value(value, place.path)))
            elif not _is_as_before(item := freezer.attribute(value, place.path), place.base):
                state.append((place, item))
        return tuple(state)


def _is_as_before(item: Frozen, base: Any) -> bool:
    if type(item) is tuple:
        return item[0] is snapshot.same and item[1].value is base
    return type(item) is type(base) and item == base


class _StateFreezer(Freezer):
    def __init__(self, store: StateStore, moment: Moment) -> None:
        self.seen = {}
        self.moment = moment
        self._store = store
        self._roles = store.schema.roles
        self._in_dropped: dict[int, str] = {}
        self._names: dict[int, str] = {}

    def attribute(self, value: Any, path: str) -> Frozen:
        role = self._roles.get(path)
        if role is Role.KEPT:
            if type(value) is list and self._roles.get(entries_of(path)) is Role.UNTRACKED:
                return self._history(value, path)
            return self.value(value, path)
        if self._store.ignored(path):
            return (_ignored, _Unheeded(value, self._store))
        if self.moment is Moment.BEFORE or not _is_droppable(value):
            return self.value(value, path)
        if role is None:
            if not path or path[0] == ".":  # It belongs to a local variable.
                return self.value(value, path)
            if path.rpartition(".")[2] in self._store.heap.never_dropped:
                self._roles[path] = Role.KEPT
                return self.value(value, path)
            self._roles[path] = Role.UNTRACKED
        return self._clock(value, path, SLOPES[role]) if role else self._drop(value, path)

    def special(self, value: Any, path: str) -> Frozen | None:
        if is_stand_in(value):
            return self._stand_in(value, path)
        if self._store.heap.holds(value):
            return (snapshot.same, Same(value))
        if id(value) in self._in_dropped and self.moment is not Moment.MIDWAY:
            self._found_shared(self._in_dropped[id(value)])
        if self.moment is Moment.MIDWAY and isinstance(value, (GeneratorType, *GENERATORS)):
            return type(value).__name__  # Its progress is hidden, and left to the test of a loop.
        return super().special(value, path)

    def _stand_in(self, value: Any, path: str) -> Frozen:
        midway = self.moment is Moment.MIDWAY
        if type(value) is UntrackedValue:
            return (_dropped,) if midway else halt(AttributeMatters(value.paths))
        if type(value) is Draw:
            if not midway:
                refuse(
                    f"has a continuous state: a continuous draw flows into `{path}`. Only an "
                    f"environment with finitely many states has an exact model"
                )
            return (_dropped, value.mark)
        if value.column.parameter == CLOCK and not midway:
            halt(ClockMatters())
        return (_lazy, type(value), value.column)

    def _clock(self, value: Any, path: str, slope: int) -> Frozen:
        """A step counter is saved as its value at the start, which each step must bear out."""
        store = self._store
        if self.moment is Moment.MIDWAY:
            return self.value(value, path)
        if self.moment is Moment.RESET and type(value) is int:
            return (_counter, store, path, value, slope)
        if (
            self.moment is Moment.STEP
            and type(value) is LazyNumber
            and type(value.column.values[0]) is int
        ):
            start = value.column.values[0] - slope
            if (path, start) in store.clocks and value.column is store.clock.line(
                start + slope, slope
            ):
                return (_counter, store, path, start, slope)
        return halt(AttributeMatters([path]))

    def _history(self, entries: list[Any], path: str) -> Frozen:
        """Save a list with stand-ins in place of all but its last entries."""
        is_shared = id(entries) in self.seen or id(entries) in self._in_dropped
        if self.moment is Moment.BEFORE or is_shared or self._store.heap.holds(entries):
            return self.value(entries, path)
        self.seen[id(entries)] = len(self.seen), entries
        older = entries_of(path)
        tail = len(entries) - self._store.schema.tails[older]
        return snapshot.list_of(
            self._drop(entry, older)
            if i < tail and _is_droppable(entry)
            else self.value(entry, path)
            for i, entry in enumerate(entries)
        )

    def _drop(self, value: Any, path: str) -> Frozen:
        if type(value) is UntrackedValue:
            if not value.is_scalar:
                self._note_name(value, path)
            return (_dropped, path, value.is_scalar, value.private, value.singletons)
        if type(value) not in CONTAINERS and type(value) is not tuple:
            return (_dropped, path, _is_scalar(value), True, False)
        if self._store.heap.holds(value) or id(value) in self.seen:
            return self.value(value, path)
        self._note_name(value, path)
        is_private = self._claim(value, path)
        parts = [value, *_parts_of(value)] if is_private else []
        if "MATCH_MAPPING" in self._store.heap.operations:  # Its test asks no stand-in.
            if isinstance(value, dict):
                halt(AttributeMatters([path]))
            is_private &= not any(isinstance(part, dict) for part in parts)
        return (_dropped, path, False, is_private, any(map(_gives_singletons, parts)))

    def _note_name(self, container: Any, path: str) -> None:
        """Two names for one container get two stand-ins, which `is` would tell apart."""
        other = self._names.setdefault(id(container), path)
        if other != path and type(container) is not tuple and self._may_test_identity():
            halt(AttributeMatters([path, other]))

    def _may_test_identity(self) -> bool:
        return self.moment is not Moment.MIDWAY and "IS_OP" in self._store.heap.operations

    def _claim(self, container: Any, path: str) -> bool:
        """Note a dropped container's parts, and return whether all are its own plain data."""
        self._in_dropped[id(container)] = path
        if path in self._store.schema.shares_parts:
            if type(container) is np.ndarray:
                halt(AttributeMatters([path]))
            return False
        for part in _parts_of(container):
            if (
                type(part) not in CONTAINERS
                or id(part) in self.seen
                or self._store.heap.holds(part)
            ):
                if type(container) is np.ndarray:
                    halt(AttributeMatters([path]))
                return False
            self._in_dropped[id(part)] = path
        return True

    def _found_shared(self, path: str) -> None:
        if path in self._store.schema.shares_parts:
            halt(AttributeMatters([path]))
        self._store.schema.shares_parts.add(path)
        halt(Restart())


def _parts_of(container: Any) -> Iterator[Any]:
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


def _gives_singletons(container: Any) -> bool:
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


def _is_droppable(value: Any) -> bool:
    """`None`, booleans and enums are not: nothing shows a test of them with `is`."""
    kind = type(value)
    if kind in CONTAINERS:
        return not is_record(value)
    return kind in (int, float, str, tuple) or issubclass(kind, np.number) or is_stand_in(value)


def _is_scalar(value: Any) -> bool:
    return type(value) in (LazyNumber, Draw) or issubclass(type(value), numbers.Number)


class _Unheeded:
    """An ignored value. All are equal, so a state keeps the one that it was first reached with."""

    def __init__(self, value: Any, store: StateStore) -> None:
        script, active.script = active.script, None
        try:
            self.frozen = _LenientFreezer(store.heap).value(value, "")
        except Stop:
            self.frozen = (snapshot.same, Same(value))
        finally:
            active.script = script

    def __eq__(self, other: object) -> bool:
        return type(other) is _Unheeded

    def __hash__(self) -> int:
        return 0


class _LenientFreezer(Freezer):
    def __init__(self, heap: StateFinder) -> None:
        super().__init__()
        self._heap = heap

    def special(self, value: Any, path: str) -> Frozen | None:
        if is_stand_in(value) or self._heap.holds(value):
            return (snapshot.same, Same(value))
        return super().special(value, path)


def _ignored(_: Thawer, held: _Unheeded) -> Any:
    return Thawer()(held.frozen)


def _dropped(
    _: Thawer, path: str, is_scalar: bool, private: bool, singletons: bool
) -> UntrackedValue:
    return UntrackedValue(frozenset([path]), is_scalar, private, singletons=singletons)


def _lazy(_: Thawer, kind: type[LazyNumber], column: Column) -> LazyNumber:
    return kind(column)


def _counter(_: Thawer, store: StateStore, path: str, start: int, slope: int) -> LazyNumber:
    store.clocks.add((path, start))
    return LazyNumber(store.clock.line(start, slope))


def attributes_of(state: State) -> Iterator[tuple[str, Hashable]]:
    """Yield the attributes that are really in a state, by path."""
    for place, item in state:
        for path, part in snapshot.parts(item, place.path):
            if type(part) is not tuple or part[0] not in (_dropped, _ignored, _counter):
                yield path, part


def state_words(state: State) -> str:
    words = []
    for path, part in attributes_of(state):
        try:
            words.append(f"{path}={Thawer()(part)!r:.80}")
        except (Stop, Exception):  # It refers to another attribute, or its repr fails.
            words.append(f"{path}=...")
    return ", ".join(words[:12]) or "as it was made"
