"""See after each run which places have changed, at little cost where none has.

A place that has changed leaves its `WatchList` and becomes part of the state. A `guarded` table is
not compared at all: it reports its own use.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import repeat
from operator import is_not
from typing import Any, NoReturn, TypeVar

from smpmc_gym.envs.places import MISSING, Contents, Pickled, Record, Slot, WatchList
from smpmc_gym.export.replay.script import Restart, halt, unsaved
from smpmc_gym.export.state.schema import StateSchema

T = TypeVar("T")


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


class Watcher:
    """Finds the places that runs change.

    Places come in groups. Those of a large table are compared only after a run reaches them.
    """

    def __init__(self, schema: StateSchema) -> None:
        self.moving: list[Slot | Contents] = []
        """The places that were seen to change. Their values are the state."""
        self.members: list[Record | Contents] = []
        self.main = WatchList()
        self.with_caches: set[str] = set()
        """The prefixes of the records that have unseen views of their other attributes."""
        self._schema = schema
        self._always = {self.main: None}
        self._reached: dict[WatchList, None] = {}
        self._linked: dict[WatchList, dict[WatchList, None]] = {}
        self._busy: dict[Record, BusyRecord] = {}

    def add(self, member: Record | Contents, group: WatchList) -> None:
        """Compare a place whenever its group is."""
        self.members.append(member)
        group.add(member)

    def compare_always(self, group: WatchList) -> None:
        """Compare a group after every run."""
        self._always[group] = None

    def compare_once(self, group: WatchList) -> None:
        """Compare a group after this run."""
        self._reached[group] = None
        if group in self._linked:
            self._reached |= self._linked[group]

    def link(self, group: WatchList, other: WatchList) -> None:
        """Compare `other` whenever a run reaches `group`, since they have a part in common."""
        self._linked.setdefault(group, {})[other] = None

    def has_missed_a_change(self) -> bool:
        """Compare all places, even those that no run is known to have reached."""
        watched = {*self._busy, *self.moving}
        return any(member.changed() for member in self.members if member not in watched)

    def find_changes(self) -> None:
        """Add the places that the last run changed to `moving`."""
        groups: Iterable[WatchList] = self._always
        if self._reached:
            groups, self._reached = self._always | self._reached, {}
        for group in groups:
            if group.any_changed():
                self._note_changes(group)
        for record, busy in self._busy.items():
            for name in busy.newly_changed():
                self.move(record, name)

    def _note_changes(self, group: WatchList) -> None:
        for member in group.take_changed():
            if isinstance(member, Record):
                self._busy.setdefault(member, BusyRecord(member))
            elif isinstance(member, Pickled):
                name = type(member.container).__name__
                halt(unsaved(name, member.path, "it is in compiled code, and shared"))
            elif self._schema.may_go_by_value(member.path):
                learn(self._schema.by_value, member.path)
            else:
                self.moving.append(member)

    def move(self, record: Record, name: str) -> None:
        """Make an attribute part of the state."""
        if record.prefix in self.with_caches:
            learn(self._schema.views_matter, record.prefix)
        if record not in self._busy:
            self._busy[record] = BusyRecord(record)
        self._busy[record].add(name)
        self.moving.append(Slot(record, name))

    def rebase(self, record: Record, name: str, value: Any) -> None:
        """Set an attribute, as if it had had that value from the beginning."""
        record.write(name, value)
        record.base[name] = value
        if record in self._busy:
            self._busy[record].add(None)
        for slot in self.moving:
            if isinstance(slot, Slot) and slot.record is record and slot.name == name:
                slot.base = value


def learn(learned: set[T], entry: T) -> NoReturn:
    """Add an entry to a part of the schema, and start the export again."""
    learned.add(entry)
    halt(Restart())


def guarded(container: Any, reach: Callable[[Any], None], change: Callable[[], None]) -> Any:
    """Return a copy of a large container that reports its use, so that it need not be compared.

    `reach(part)` comes before a part is handed out, and `change()` in place of any change.
    """
    cls = type(container)
    table = GUARDED[cls](*[container.default_factory] if cls is defaultdict else [], container)
    table._reach, table._change = reach, change
    return table


def _guarded_class(cls: Any, readers: str, writers: str) -> type:
    """Return a subclass of a container. `readers` are the methods that hand out all parts."""
    is_dict = issubclass(cls, dict)

    def reach_all(self: Any) -> None:
        for part in (cls.values if is_dict else cls.__iter__)(self):
            self._reach(part)

    def get_item(self: Any, key: Any) -> Any:
        part = cls.__getitem__(self, key)
        reach_all(self) if type(key) is slice else self._reach(part)
        return part

    def get(self: Any, key: Any, default: Any = None) -> Any:
        return get_item(self, key) if key in self else default

    def reader(name: str) -> Callable[..., Any]:
        return lambda self, *arguments: reach_all(self) or getattr(cls, name)(self, *arguments)  # type: ignore[func-returns-value]

    methods: dict[str, Any] = {name: reader(name) for name in readers.split()}
    methods |= dict.fromkeys(writers.split(), lambda self, *_, **__: self._change())
    methods |= {} if cls is tuple else {"__slots__": ("_change", "_reach")}
    methods |= {} if cls is set else {"__getitem__": get_item}
    methods["__reduce_ex__"] = lambda self, _: (cls, (self[:] if cls is tuple else self.copy(),))
    return type(cls.__name__, (cls,), methods | ({"get": get} if is_dict else {}))


_WRITERS = "__setitem__ __delitem__ clear pop "
_GuardedList = _guarded_class(
    list,
    "__iter__ __reversed__ __add__ __mul__ __rmul__ copy",
    _WRITERS + "__iadd__ __imul__ append extend insert remove reverse sort",
)
_GuardedTuple = _guarded_class(tuple, "__iter__ __add__ __mul__ __rmul__", "")
_WRITERS += "__ior__ popitem setdefault update "
_GuardedDict = _guarded_class(dict, "__iter__ __or__ __ror__ copy items values", _WRITERS)
_GuardedDefaultDict = _guarded_class(
    defaultdict, "__iter__ items values", _WRITERS + "__or__ __ror__ __copy__ copy"
)
"""A copy of it would be of its own class and yet have no guard, so copying counts as a change."""
_GuardedSet = _guarded_class(
    set,
    "",
    "__iter__ __iand__ __ior__ __isub__ __ixor__ add clear discard pop remove update "
    "difference_update intersection_update symmetric_difference_update",
)
"""A copy of a set may have another order, so going through it ends the guard as a change does."""
GUARDED: dict[type, type] = {
    list: _GuardedList,
    tuple: _GuardedTuple,
    dict: _GuardedDict,
    defaultdict: _GuardedDefaultDict,
    set: _GuardedSet,
}
