"""The places where an environment can change. Each remembers what it held, and can go back.

A `Record` has the attributes of one object, a `Slot` is one of those, and `Contents` has the items
of a container. What a place held when it was found is its `base`. A `WatchList` compares many
places at once, by identity and in C.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, compress, repeat
from operator import is_not
from types import CellType
from typing import Any

import numpy as np

from smpmc_gym.envs import kinds, user_code
from smpmc_gym.envs.kinds import kind_of, slot_names

MISSING = object()


class Record:
    """The attributes of an object, as they were when it was found."""

    def __init__(
        self, fields: dict[str, Any], prefix: str, unseen: frozenset[str] = frozenset()
    ) -> None:
        self.fields = fields
        self.unseen = unseen
        self.prefix = prefix
        self.base = dict(self.read())

    def read(self) -> Mapping[str, Any]:
        """Return the attributes as they are now."""
        return self.fields

    def write(self, name: str, value: Any) -> None:
        """Set an attribute, or delete it if `value` is `MISSING`."""
        if value is MISSING:
            self.fields.pop(name, None)
        else:
            self.fields[name] = value

    def changed_names(self) -> list[str]:
        """Return the attributes that were added, deleted or given another object."""
        now, base = self.read(), self.base
        if list(now)[: len(base)] == list(base):  # The usual case, at the speed of C.
            differs = map(is_not, now.values(), chain(base.values(), repeat(MISSING)))
            return list(compress(now, differs))
        return [
            name
            for name in {**base, **now}
            if now.get(name, MISSING) is not base.get(name, MISSING)
        ]

    def changed(self) -> bool:
        """Whether any attribute differs from `base`."""
        return bool(self.changed_names())

    def undo(self) -> None:
        """Put `base` back."""
        for name in self.changed_names():
            self.write(name, self.base.get(name, MISSING))

    def rebase(self) -> None:
        """Take the attributes as they are now for `base`."""
        self.base = dict(self.read())


class NamedRecord(Record):
    """Some attributes that are in no dict of their own: of slots, a class, a module or a cell."""

    def __init__(self, owner: Any, names: Iterable[str], prefix: str) -> None:
        self.owner = owner
        self._names = list(names)
        super().__init__(owner if type(owner) is dict else {}, prefix)

    def read(self) -> Mapping[str, Any]:
        return {name: v for name in self._names if (v := self._get(name)) is not MISSING}

    def views(self) -> list[tuple[Mapping[str, Any], str, Any]] | None:
        """For a module or a class: each name, with the live mapping that has it and its value."""
        if not isinstance(self.owner, dict | type):
            return None
        live = self.owner if type(self.owner) is dict else vars(self.owner)
        return [(live, name, self.base.get(name, MISSING)) for name in self._names]

    def _get(self, name: str) -> Any:
        if type(self.owner) is dict:
            return self.owner.get(name, MISSING)
        try:
            return getattr(self.owner, name)
        except (AttributeError, ValueError):
            return MISSING

    def write(self, name: str, value: Any) -> None:
        owner = self.owner
        setter: Any = type if isinstance(owner, type) else object
        if type(owner) is dict:
            super().write(name, value)
        elif value is MISSING:
            with contextlib.suppress(AttributeError):
                setter.__delattr__(owner, name)
        else:
            setter.__setattr__(owner, name, value)


class Slot:
    """One attribute of a record. It is got and set as `Contents` is."""

    __slots__ = ("base", "name", "path", "record")

    def __init__(self, record: Record, name: str) -> None:
        self.record = record
        self.name = name
        self.path = record.prefix + name
        self.base = record.base.get(name, MISSING)

    def get(self) -> Any:
        return self.record.read().get(self.name, MISSING)

    def set(self, value: Any) -> None:
        self.record.write(self.name, value)


class Contents:
    """What is in a container that keeps its identity, as its kind saves it."""

    __slots__ = ("_saver", "base", "container", "path")

    def __init__(self, container: Any, path: str) -> None:
        saver = kind_of(container).saver
        assert saver is not None
        self._saver = saver
        self.container = container
        self.path = path
        self.base = self.get()

    def get(self) -> Any:
        return self._saver.save(self.container)

    def set(self, contents: Any) -> None:
        self._saver.restore(self.container, contents)

    def changed(self) -> bool:
        return self._saver.differ(self.container, self.base)

    def undo(self) -> None:
        if self.changed():
            self.set(self.base)

    def rebase(self) -> None:
        self.base = self.get()


class Outline(Contents):
    """A frame, compared without the entries of its `arrays`. Those must be watched as well."""

    __slots__ = ("_outline", "arrays")

    def __init__(self, frame: object, path: str) -> None:
        super().__init__(frame, path)
        self._outline, self.arrays = kinds.outline(frame)

    def changed(self) -> bool:
        return kinds.outline(self.container)[0] != self._outline


class Pickled(Contents):
    """An object of compiled code, compared by its pickle. It can go back if it takes a state."""

    __slots__ = ()

    def __init__(self, value: object, path: str) -> None:
        self._saver, self.container, self.path = kinds.BY_PICKLE, value, path
        self.base = self.get()


class WatchList:
    """Places that have not changed so far, compared all at once."""

    def __init__(self) -> None:
        self.members: list[Record | Contents] = []
        self._views: list[Any] = []
        self._lengths: list[int] = []
        self._items: list[Any] = []
        self._arrays: list[tuple[Any, bytes]] = []
        self._sets: list[tuple[set[Any], set[Any]]] = []
        self._named: list[tuple[Mapping[str, Any], str, Any]] = []
        self._cells: list[tuple[CellType, Any]] = []
        self._others: list[Record | Contents] = []

    def add(self, member: Record | Contents) -> None:
        """Compare one more place with its `base`."""
        self.members.append(member)
        if isinstance(member, Contents):
            self._add_contents(member)
        elif not isinstance(member, NamedRecord):
            self._watch(member.fields.values(), member.base.values())
        elif (views := member.views()) is not None:
            self._named += views
        elif type(member.owner) is CellType and member.base:
            self._cells.append((member.owner, member.base["cell_contents"]))
        else:
            self._others.append(member)

    def _add_contents(self, member: Contents) -> None:
        """Common kinds are compared in bulk, and any other by its own `Saver`."""
        live, base, kind = member.container, member.base, kinds.kind_of(member.container)
        if kind is kinds.SEQUENCE:
            self._watch(live, base)
        elif kind is kinds.DICT:
            self._watch(kinds.dict_class(live).values(live), base.values())
            self._watch(kinds.dict_class(live).keys(live), base)
        elif kind is kinds.ARRAY:
            self._arrays.append((np.asarray(live), base.tobytes()))
        elif kind is kinds.SET:
            self._sets.append((live, base))
        else:
            self._others.append(member)

    def _watch(self, view: Any, base: Any) -> None:
        self._views.append(view)
        self._lengths.append(len(base))
        self._items += base

    def remove(self, unwanted: Collection[Record | Contents]) -> None:
        """Stop comparing some members."""
        members = self.members
        self.__init__()  # type: ignore[misc]
        for member in members:
            if member not in unwanted:
                self.add(member)

    def take_changed(self) -> list[Record | Contents]:
        """Remove the members that have changed, and return them."""
        if not self.any_changed():
            return []
        self.remove(changed := [member for member in self.members if member.changed()])
        return changed

    def any_changed(self) -> bool:
        """Whether a member differs from what it was."""
        if list(map(len, self._views)) != self._lengths:
            return True
        if True in map(is_not, chain.from_iterable(self._views), self._items):
            return True
        # This runs after every step, and plain loops are the quickest way through short lists.
        for array, data in self._arrays:
            if array.tobytes() != data:
                return True
        for live, members in self._sets:
            if live != members:
                return True
        for fields, name, value in self._named:
            if fields.get(name, MISSING) is not value:
                return True
        try:
            for cell, value in self._cells:
                if cell.cell_contents is not value:
                    return True
        except ValueError:  # It has been emptied.
            return True
        return bool(self._others) and any(member.changed() for member in self._others)


def records_of(
    value: Any, prefix: str = "", unseen: frozenset[str] = frozenset()
) -> Iterator[Record]:
    """Yield the places of an object's attributes: those in its `__dict__`, and its slots."""
    if hasattr(value, "__dict__"):
        yield Record(vars(value), prefix, unseen)
    if names := slot_names(value):
        yield NamedRecord(value, names, prefix)


def class_record(cls: type) -> NamedRecord:
    """Return the place of a class's attributes that are neither methods nor Python's own."""
    data = (name for name, value in vars(cls).items() if not hasattr(type(value), "__get__"))
    names = [name for name in data if name[:2] != "__" and name != "_abc_impl"]
    return NamedRecord(cls, names, f"{cls.__name__}.")


def places_in(value: Any) -> Iterator[Record | Contents]:
    """Yield the places of one object: its contents if it has any, and its attributes."""
    if kind_of(value).saver is not None:
        yield Contents(value, "")
    if kind_of(value) is not kinds.FRAME:
        yield from records_of(value)


def shared_places(roots: Iterable[object], packages: Collection[str]) -> list[Record | Contents]:
    """Return the places in all that some code holds or names, in libraries' objects too."""
    reached = user_code.reached_by_name(roots, packages, opens_libraries=True).values()
    return [place for value in reached for place in shared_places_in(value, packages)]


def shared_places_in(value: Any, packages: Collection[str]) -> Iterator[Record | Contents]:
    """Yield the places of one value that `reached_by_name` has found."""
    kind = kind_of(value)
    if type(value) is user_code.ModuleVariable:
        yield NamedRecord(value.scope, [value.name], "")
    elif kind is kinds.CLASS:
        if user_code.is_users(value.__module__, packages):
            yield class_record(value)
    elif kind is not kinds.FRAME and user_code.is_open(value, packages):
        yield from records_of(value, unseen=kinds.cache_names(value))
    elif kind is kinds.FUNCTION and user_code.is_users(value.__module__, packages):
        yield from records_of(value)
    if kind.saver is not None and (kind is not kinds.ARRAY or value.flags.writeable):
        yield Contents(value, "")
