"""The places where an environment can change, and quick ways to see that one has."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import chain, compress, repeat
from operator import is_not
from types import CellType
from typing import Any

import numpy as np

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
        return self.fields

    def write(self, name: str, value: Any) -> None:
        if value is MISSING:
            self.fields.pop(name, None)
        else:
            self.fields[name] = value

    def changed_names(self) -> list[str]:
        now, base = self.read(), self.base
        if list(now)[: len(base)] == list(base):  # The usual case, at the speed of C.
            differs = map(is_not, now.values(), chain(base.values(), repeat(MISSING)))
            return list(compress(now, differs))
        return [
            name
            for name in {**base, **now}
            if now.get(name, MISSING) is not base.get(name, MISSING)
        ]

    def undo(self) -> None:
        for name in self.changed_names():
            self.write(name, self.base.get(name, MISSING))


class NamedRecord(Record):
    """Some attributes that are in no dict of their own: of slots, a class, a module or a cell."""

    def __init__(self, owner: Any, names: Iterable[str], prefix: str) -> None:
        self.owner = owner
        self._names = list(names)
        super().__init__({}, prefix)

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
        setter: Any = type if isinstance(owner, type | CellType) else object
        if type(owner) is dict:
            Record.write(Record(owner, ""), name, value)
        elif type(owner) is CellType:
            delattr(owner, name) if value is MISSING else setattr(owner, name, value)
        elif value is MISSING:
            with contextlib.suppress(AttributeError):
                setter.__delattr__(owner, name)
        else:
            setter.__setattr__(owner, name, value)


class BusyRecord:
    """A record of which some attributes are known to change, so that only the rest are compared."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self._moving = set(record.unseen)
        self.add(None)

    def add(self, name: str | None) -> None:
        """Stop comparing an attribute."""
        self._moving |= {name} if name else set()
        self._known = self._moving | self.record.base.keys()
        self._names = [name for name in self.record.base if name not in self._moving]
        self._values = [self.record.base[name] for name in self._names]

    def newly_changed(self) -> list[str]:
        """Return the attributes that have changed, but for those that were added."""
        now = self.record.read()
        if self._known.issuperset(now) and not any(
            map(is_not, map(now.get, self._names, repeat(MISSING)), self._values)
        ):
            return []
        return [name for name in self.record.changed_names() if name not in self._moving]


class Slot:
    """One attribute."""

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
    """What is in a list, set, deque, dict or array that keeps its identity."""

    __slots__ = ("base", "container", "path")

    def __init__(self, container: Any, path: str) -> None:
        self.container = container
        self.path = path
        self.base = self.get()

    def get(self) -> Any:
        container = self.container
        if isinstance(container, np.ndarray):
            return np.array(container)
        if isinstance(container, dict):
            return dict(container.items())
        return set(container) if isinstance(container, set) else list(container)

    def set(self, contents: Any) -> None:
        container = self.container
        if isinstance(container, np.ndarray):
            container[...] = contents
            return
        container.clear()
        if isinstance(container, list | deque):
            container.extend(contents)
        elif isinstance(container, set):
            container.update(contents)
        else:
            for key, value in contents.items():
                container[key] = value

    def changed(self) -> bool:
        now, base = self.container, self.base
        if isinstance(now, np.ndarray):
            return now.tobytes() != base.tobytes()
        if isinstance(now, set):
            return now != base
        if isinstance(now, dict):
            now, base = [*now, *now.values()], [*base, *base.values()]
        return len(now) != len(base) or any(map(is_not, now, base))

    def undo(self) -> None:
        if self.changed():
            self.set(self.base)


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
        self.members.append(member)
        live = member.fields if isinstance(member, Record) else member.container
        if isinstance(live, np.ndarray):
            self._arrays.append((live, np.asarray(member.base).tobytes()))
        elif isinstance(member, NamedRecord) and member.views() is not None:
            self._named += member.views() or ()
        elif isinstance(member, NamedRecord) and type(member.owner) is CellType and member.base:
            self._cells.append((member.owner, member.base["cell_contents"]))
        elif isinstance(member, NamedRecord):
            self._others.append(member)
        elif isinstance(live, set):
            self._sets.append((live, set(member.base)))
        elif isinstance(live, dict):
            self._watch(live.values(), member.base.values())
            if isinstance(member, Contents):
                self._watch(live.keys(), member.base)
        else:
            self._watch(live, member.base)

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
        self.remove(changed := [member for member in self.members if has_changed(member)])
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
        return bool(self._others) and any(map(has_changed, self._others))


def has_changed(member: Record | Contents) -> bool:
    """Whether a place differs from what it was when the export began."""
    return bool(member.changed_names()) if isinstance(member, Record) else member.changed()


class Swaps:
    """Objects that stand in for others, and can be taken out and put in again."""

    def __init__(self) -> None:
        self.are_in = True
        self._swaps: list[tuple[Any, Any, Callable[[Any], None]]] = []

    def add(self, original: Any, replacement: Any, write: Callable[[Any], None]) -> None:
        """Put one in. `write` stores a value where the original is."""
        write(replacement)
        self._swaps.append((original, replacement, write))

    def take_out(self) -> None:
        for original, _, write in reversed(self._swaps):
            write(original)
        self.are_in = False

    def put_in(self) -> None:
        for _, replacement, write in self._swaps:
            write(replacement)
        self.are_in = True


def guarded(container: Any, reach: Callable[[Any], None], change: Callable[[], None]) -> Any:
    """Return a copy of a large list or dict that reports its use, so that it need not be compared.

    `reach(part)` comes before a part is handed out, and `change()` in place of any change.
    """
    twin = (_GuardedList if type(container) is list else _GuardedDict)(container)
    twin._reach, twin._change = reach, change
    return twin


def _guarded_class(kind: Any, readers: str, writers: str) -> type:
    def reach_all(self: Any) -> None:
        for part in (kind.values if kind is dict else kind.__iter__)(self):
            self._reach(part)

    def get_item(self: Any, key: Any) -> Any:
        part = kind.__getitem__(self, key)
        reach_all(self) if type(key) is slice else self._reach(part)
        return part

    def get(self: Any, key: Any, default: Any = None) -> Any:
        return get_item(self, key) if key in self else default

    def reader(name: str) -> Callable[..., Any]:
        return lambda self, *arguments: reach_all(self) or getattr(kind, name)(self, *arguments)  # type: ignore[func-returns-value]

    methods: dict[str, Any] = {name: reader(name) for name in readers.split()}
    methods |= dict.fromkeys(writers.split(), lambda self, *_, **__: self._change())
    methods |= {"__getitem__": get_item, "__slots__": ("_change", "_reach")}
    methods["__reduce_ex__"] = lambda self, _: (kind, (self.copy(),))
    return type(kind.__name__, (kind,), methods | ({"get": get} if kind is dict else {}))


_WRITERS = "__setitem__ __delitem__ clear pop "
_GuardedList = _guarded_class(
    list,
    "__iter__ __reversed__ __add__ __mul__ __rmul__ copy",
    _WRITERS + "__iadd__ __imul__ append extend insert remove reverse sort",
)
_GuardedDict = _guarded_class(
    dict,
    "__iter__ __or__ __ror__ copy items values",
    _WRITERS + "__ior__ popitem setdefault update",
)
