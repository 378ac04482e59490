"""Compare the places of an environment after each run, and list those that have ever changed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NoReturn, TypeVar

from smpmc_gym.export.replay.script import Restart, halt
from smpmc_gym.export.state.locations import (
    BusyRecord,
    Contents,
    Record,
    Slot,
    WatchList,
    has_changed,
)
from smpmc_gym.export.state.schema import StateSchema

T = TypeVar("T")


class Watcher:
    """Places come in groups. Those of a large table are compared only after a run reaches them."""

    def __init__(self, schema: StateSchema) -> None:
        self.moving: list[Slot | Contents] = []
        """The places that were seen to change. Their values are the state."""
        self.members: list[Record | Contents] = []
        self.main = WatchList()
        self._schema = schema
        self._always = {self.main: None}
        self._reached: dict[WatchList, None] = {}
        self._busy: dict[Record, BusyRecord] = {}
        self._numbers: dict[Record | Contents, int] = {}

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

    def number_members(self) -> None:
        """Call this before any run."""
        self._numbers = {member: number for number, member in enumerate(self.members)}

    def has_missed_a_change(self) -> bool:
        """Compare all places, even those that no run is known to have reached."""
        watched = {*self._busy, *self.moving}
        return any(has_changed(member) for member in self.members if member not in watched)

    def number_of(self, place: Slot | Contents) -> tuple[int, str | None] | None:
        """Return what names a place in any like environment, if it was found before any run."""
        member, name = (place.record, place.name) if isinstance(place, Slot) else (place, None)
        return (self._numbers[member], name) if member in self._numbers else None

    def index_of(self, number: int, name: str | None) -> int:
        """Return where in `moving` the place with this number is, and add it if need be."""
        known = list(map(self.number_of, self.moving))
        if (number, name) in known:
            return known.index((number, name))
        if isinstance(member := self.members[number], Contents):
            self.main.remove([member])
            self.moving.append(member)
        else:
            self.move(member, str(name))
        return len(known)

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
            elif self._schema.may_go_by_value(member.path):
                learn(self._schema.by_value, member.path)
            else:
                self.moving.append(member)

    def move(self, record: Record, name: str) -> None:
        """Make an attribute part of the state."""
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
