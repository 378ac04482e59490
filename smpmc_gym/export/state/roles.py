"""Freeze each attribute by its role: kept whole, a step counter, or left out behind a stand-in.

An attribute is first left out, or *dropped*: it thaws as an `UntrackedValue`, which ends the run
as soon as anything depends on it. The schema then promotes it, and the export starts again. A
counter thaws as a stand-in for all times at once, and every step must move it by its slope. A
dropped container must be the only way to its parts, or a change through another name would be lost.
"""

from __future__ import annotations

import io
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from types import GeneratorType
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.envs.kinds import FRAME, GLOBAL_GENERATORS, OBJECT, kind_of
from smpmc_gym.export.replay.script import (
    CLOCK,
    AttributeMatters,
    Device,
    Restart,
    Unfit,
    current,
    halt,
    refuse,
)
from smpmc_gym.export.standins.base import is_stand_in
from smpmc_gym.export.standins.cards import Card, Hidden, HiddenArray
from smpmc_gym.export.standins.draw import Draw
from smpmc_gym.export.standins.draw_array import DrawArray
from smpmc_gym.export.standins.generators import (
    GENERATORS,
    SCRIPTED_KINDS,
    UnknownSeed,
    scripted_for,
)
from smpmc_gym.export.standins.global_generators import state_of
from smpmc_gym.export.standins.parameter import Column, LazyNumber
from smpmc_gym.export.standins.probability import Probability, stand_in
from smpmc_gym.export.standins.untracked import CONTAINERS, UntrackedValue
from smpmc_gym.export.state import references, snapshot
from smpmc_gym.export.state.discovery import StateFinder
from smpmc_gym.export.state.ignored import Ignored, IgnoredValue, thaw_ignored
from smpmc_gym.export.state.residents import Resident
from smpmc_gym.export.state.schema import SLOPES, Role, StateSchema, entries_of
from smpmc_gym.export.state.snapshot import Freezer, Frozen, Same, Thawer


class Moment(Enum):
    """When a state is saved."""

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
        """Return the values of a counter, by the steps taken."""
        if (start, slope) not in self._lines:
            values = range(start, start + slope * self.span, slope)
            first = next(iter(self._lines.values()), None)
            self._lines[start, slope] = first.sibling(values) if first else Column.of(CLOCK, values)
        return self._lines[start, slope]


@dataclass(eq=False)
class Context:
    """What freezing and thawing need to know of one attempt at an export."""

    finder: StateFinder
    schema: StateSchema
    ignored: Ignored
    clock: StepCounter
    adapted: Callable[[object], object | None]
    """Gives the lasting object that an adapter has for a value which it saves itself."""
    clocks: set[tuple[str, int]] = field(default_factory=set)
    """The path and first value of each step counter in the state that was restored last."""
    own_classes: set[type] = field(default_factory=set)
    """Their objects have been found to be nothing special, and are frozen by their attributes."""


class StateFreezer(Freezer):
    """Freezes one state. Raises `AttributeMatters` where a stand-in flows into what is kept."""

    def __init__(self, context: Context, moment: Moment) -> None:
        self.seen = {}
        self.moment = moment
        self._context = context
        self._roles = context.schema.roles
        self._in_dropped: dict[int, str] = {}
        self._names: dict[int, str] = {}

    def attribute(self, value: Any, path: str) -> Frozen:
        role = self._roles.get(path)
        if self.moment is Moment.MIDWAY and not self._context.ignored(path):
            return self.value(value, path)  # The rest of the call may read what is no stand-in yet.
        if role is Role.KEPT:
            if type(value) is list and self._roles.get(entries_of(path)) is Role.UNTRACKED:
                return self._history(value, path)
            return self.value(value, path)
        if self._context.ignored(path):
            return (thaw_ignored, IgnoredValue(value, self._context.finder.holds))
        if self.moment is Moment.BEFORE or not references.is_droppable(value):
            return self.value(value, path)
        if role is None:
            if not path or path[0] == ".":  # It belongs to a local variable.
                return self.value(value, path)
            if path.rpartition(".")[2] in self._context.finder.never_dropped:
                self._roles[path] = Role.KEPT
                return self.value(value, path)
            self._roles[path] = Role.UNTRACKED
        return self._clock(value, path, SLOPES[role]) if role else self._drop(value, path)

    def large(self, item: Frozen) -> Frozen | None:
        """Return what takes the place of a large value, or None if it is to be interned."""
        return None

    def adopt(self, resident: Resident) -> bool:
        """Take a value's parts as frozen, if no earlier attribute holds one of them."""
        if len(self.seen) != resident.first or not self.seen.keys().isdisjoint(resident.seen):
            return False
        if self._in_dropped and not self._in_dropped.keys().isdisjoint(resident.seen):
            return False
        self.seen.update(resident.seen)
        for value in resident.stand_ins:
            self._note_name(value, min(value.paths))
        return True

    def special(self, value: Any, path: str) -> Frozen | None:
        if is_stand_in(value):
            return self._stand_in(value, path)
        if self._context.finder.holds(value):
            return (snapshot.same, Same(value))
        if (lasting := self._context.adapted(value)) is not None:
            return (snapshot.same, Same(lasting))
        if id(value) in self._in_dropped and self.moment is not Moment.MIDWAY:
            self._found_shared(self._in_dropped[id(value)])
        if type(value) in CONTAINERS:
            return super().special(value, path)
        if type(value) in self._context.own_classes:
            return None
        if type(value) is UnknownSeed:
            refuse(f"keeps np_random_seed in `{path}`. Draw from self.np_random")
        frozen = self._generator(value) or self._foreign(value) or super().special(value, path)
        if frozen is None and kind_of(value) is OBJECT and not issubclass(type(value), io.IOBase):
            self._context.own_classes.add(type(value))
        return frozen

    def _generator(self, value: Any) -> Frozen | None:
        """Freeze a generator as a scripted one: what the seed of `reset` fixed is chance again."""
        if self.moment is Moment.MIDWAY and type(value) is GeneratorType:
            return object()  # Its progress is hidden, so it is like nothing that came before.
        if self.moment is Moment.MIDWAY and type(value) in GENERATORS:
            return state_of(value)
        if (scripted := scripted_for(value)) is None or self.moment is Moment.BEFORE:
            return None
        is_scripted = type(getattr(value, "__self__", value)) in SCRIPTED_KINDS
        if not is_scripted and current().seeded is None:
            # A distribution of SciPy holds NumPy's global generator, whose draws are watched.
            is_global = any(value is generator for generator in GLOBAL_GENERATORS)
            return (snapshot.same, Same(value)) if is_global else None
        if isinstance(scripted, GENERATORS):
            return (snapshot.same, Same(scripted))
        return (_method, Same(scripted.__self__), scripted.__name__)

    def _foreign(self, value: Any) -> Frozen | None:
        context = self._context
        if type(value) in context.schema.touched or not context.schema.has_tripwires:
            return None
        if kind_of(value) not in (OBJECT, FRAME) or not references.is_foreign(
            value, context.finder.libraries
        ):
            return None
        return self.tripwire(value, _Touch(context, type(value)))

    def _stand_in(self, value: Any, path: str) -> Frozen:
        midway = self.moment is Moment.MIDWAY
        if issubclass(type(value), Hidden | HiddenArray):
            return self._cards(value, path)
        if type(value) is UntrackedValue:
            return (_dropped,) if midway else halt(AttributeMatters(value.paths))
        if type(value) in (Draw, DrawArray):
            if not midway:
                refuse(
                    f"has a continuous state: a continuous draw flows into `{path}`. Only an "
                    f"environment with finitely many states has an exact model"
                )
            return (_dropped, value.mark)
        if type(value) is Probability:
            return (_probability, *value.mark)
        if value.column.parameter == CLOCK and not midway:
            halt(Unfit(Device.CLOCK))
        return (_lazy, type(value), value.column)

    def _cards(self, value: Any, path: str) -> Frozen:
        if type(value) is HiddenArray:
            return (_hidden_array, value.dtype, *(self._card(card, path) for card in value.cards))
        if value.card.is_turned:
            return self.value(value._settle(), path)
        return (_hidden, type(value), self._card(value.card, path), value.kind, value.part)

    def _card(self, card: Card, path: str) -> Frozen:
        if card.is_turned:
            return (_card, None, card.value)
        if id(card) in self.seen:
            return self.value(card, path)
        self.seen[id(card)] = len(self.seen), card
        return (_card, self.value(card.deck, path))

    def _clock(self, value: Any, path: str, slope: int) -> Frozen:
        """Freeze a step counter as its value at the start, which each step must bear out."""
        context = self._context
        if self.moment is Moment.MIDWAY:
            return self.value(value, path)
        if self.moment is Moment.RESET and type(value) is int:
            return (_counter, context, path, value, slope)
        if (
            self.moment is Moment.STEP
            and type(value) is LazyNumber
            and type(value.column.values[0]) is int
        ):
            start = value.column.values[0] - slope
            if (path, start) in context.clocks and value.column is context.clock.line(
                start + slope, slope
            ):
                return (_counter, context, path, start, slope)
        return halt(AttributeMatters([path]))

    def _history(self, entries: list[Any], path: str) -> Frozen:
        """Save a list with stand-ins in place of all but its last entries."""
        is_shared = id(entries) in self.seen or id(entries) in self._in_dropped
        if self.moment is Moment.BEFORE or is_shared or self._context.finder.holds(entries):
            return self.value(entries, path)
        self.seen[id(entries)] = len(self.seen), entries
        older = entries_of(path)
        tail = len(entries) - self._context.schema.tails[older]
        return snapshot.list_of(
            self._drop(entry, older)
            if i < tail and references.is_droppable(entry)
            else self.value(entry, path)
            for i, entry in enumerate(entries)
        )

    def _drop(self, value: Any, path: str) -> Frozen:
        if type(value) is UntrackedValue:
            if not value.is_scalar:
                self._note_name(value, path)
            return (_dropped, path, value.is_scalar, value.private, value.singletons)
        if type(value) not in CONTAINERS and type(value) is not tuple:
            return (_dropped, path, references.is_scalar(value), True, False)
        if self._context.finder.holds(value) or id(value) in self.seen:
            return self.value(value, path)
        self._note_name(value, path)
        is_private = self._claim(value, path)
        parts = [value, *references.shareable_parts(value)] if is_private else []
        if "MATCH_MAPPING" in self._context.finder.operations:  # Its test asks no stand-in.
            if isinstance(value, dict):
                halt(AttributeMatters([path]))
            is_private &= not any(isinstance(part, dict) for part in parts)
        return (_dropped, path, False, is_private, any(map(references.gives_singletons, parts)))

    def _note_name(self, container: Any, path: str) -> None:
        """Keep a container that has two names, if `is` could tell their two stand-ins apart."""
        other = self._names.setdefault(id(container), path)
        if other != path and type(container) is not tuple and self._may_test_identity():
            halt(AttributeMatters([path, other]))

    def _may_test_identity(self) -> bool:
        return self.moment is not Moment.MIDWAY and "IS_OP" in self._context.finder.operations

    def _claim(self, container: Any, path: str) -> bool:
        """Note a dropped container's parts, and return whether all are its own plain data."""
        self._in_dropped[id(container)] = path
        if path in self._context.schema.shares_parts:
            if type(container) is np.ndarray:
                halt(AttributeMatters([path]))
            return False
        for part in references.shareable_parts(container):
            if (
                type(part) not in CONTAINERS
                or id(part) in self.seen
                or self._context.finder.holds(part)
            ):
                if type(container) is np.ndarray:
                    halt(AttributeMatters([path]))
                return False
            self._in_dropped[id(part)] = path
        return True

    def _found_shared(self, path: str) -> None:
        if path in self._context.schema.shares_parts:
            halt(AttributeMatters([path]))
        self._context.schema.shares_parts.add(path)
        halt(Restart())


@dataclass(frozen=True)
class _Touch:
    """What a tripwire does in place of a foreign object that an episode has made."""

    context: Context
    cls: type

    def __call__(self) -> NoReturn:
        self.context.schema.touched.add(self.cls)
        halt(Restart())


def _dropped(
    thaw: Thawer, path: str, is_scalar: bool, private: bool, singletons: bool
) -> UntrackedValue:
    value = UntrackedValue(frozenset([path]), is_scalar, private, singletons=singletons)
    if not is_scalar:
        thaw.stand_ins.append(value)
    return value


def _card(thaw: Thawer, deck: Frozen, *value: Any) -> Card:
    card = Card([])
    if value:
        (card.value,) = value
    else:
        thaw.note(card)
        card.deck = thaw(deck)
    return card


def _hidden(thaw: Thawer, stand_in: type[Hidden], card: Frozen, cls: type, part: Any) -> Hidden:
    return stand_in(thaw(card), cls, part)


def _hidden_array(thaw: Thawer, dtype: Any, *cards: Frozen) -> HiddenArray:
    return HiddenArray(list(map(thaw, cards)), dtype)


def _lazy(_: Thawer, cls: type[LazyNumber], column: Column) -> LazyNumber:
    return cls(column)


def _probability(_: Thawer, *mark: Any) -> Any:
    return stand_in(*mark)


def _counter(thaw: Thawer, context: Context, path: str, start: int, slope: int) -> LazyNumber:
    context.clocks.add((path, start))
    thaw.earliest = -1
    return LazyNumber(context.clock.line(start, slope))


def _method(_: Thawer, generator: Same, name: str) -> Any:
    return getattr(generator.value, name)


def is_kept(item: Frozen) -> bool:
    """Whether a frozen attribute is really in the state, and no stand-in takes its place."""
    return type(item) is not tuple or item[0] not in (_dropped, thaw_ignored, _counter)


def is_counter(item: Frozen) -> bool:
    """Whether a frozen attribute counts the steps."""
    return type(item) is tuple and item[0] is _counter
