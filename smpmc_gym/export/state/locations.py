"""The places where an environment can change. Each remembers what it held, and can go back.

A `Record` has the attributes of one object, a `Slot` is one of those, and `Contents` has the items
of a container. What a place held when it was found is its `base`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, compress, repeat
from operator import is_not
from typing import Any

import gymnasium as gym

from smpmc_gym.envs import kinds, user_code
from smpmc_gym.envs.instances import packages_of
from smpmc_gym.envs.kinds import kind_of, slot_names

MISSING = object()


class Record:
    """The attributes of an object, as they were when the export began."""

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
    yield from records_of(value)


@contextlib.contextmanager
def shared_state_kept(env: gym.Env, factory: object) -> Iterator[None]:
    """Undo at the end all changes to the modules, classes and closures that an environment uses."""
    packages = packages_of(env)
    with contextlib.ExitStack() as undo:
        for value in user_code.reached_by_name(
            [factory, *user_code.code_in(env)], packages
        ).values():
            for place in _shared_places_in(value, packages):
                undo.callback(place.undo)
        yield


def _shared_places_in(value: Any, packages: Collection[str]) -> Iterator[Record | Contents]:
    kind = kind_of(value)
    if type(value) is user_code.ModuleVariable:
        yield NamedRecord(value.scope, [value.name], "")
    elif kind is kinds.CLASS:
        if user_code.is_users(value.__module__, packages):
            yield class_record(value)
    elif user_code.shows_attributes(type(value), packages):
        yield from records_of(value)
    if kind.saver is not None and (kind is not kinds.ARRAY or value.flags.writeable):
        yield Contents(value, "")
