"""Save an environment's state as a hashable value, and put the environment back in it.

Only the places that were ever seen to change are saved, so a state is a short tuple. It is restored
once for each action and each outcome, so the first restoring sorts its items: those that no run
can change are thawed once and then only assigned, and the others are thawed anew each time. Saving
skips a place that still holds the object that was assigned to it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, TypeAlias

from smpmc_gym.envs.places import MISSING, Contents, Record, Slot
from smpmc_gym.export.replay.script import Stop
from smpmc_gym.export.standins.base import is_plain
from smpmc_gym.export.standins.untracked import UntrackedValue
from smpmc_gym.export.state import snapshot
from smpmc_gym.export.state.references import is_inert
from smpmc_gym.export.state.residents import Resident, Residents, is_large
from smpmc_gym.export.state.roles import Context, Moment, StateFreezer, is_counter, is_kept
from smpmc_gym.export.state.schema import Role
from smpmc_gym.export.state.snapshot import AS_THEY_ARE, Frozen, Interned, Thawer

State: TypeAlias = tuple[Frozen, ...]
"""First what the runner adds, and then a frozen value for each of `Watcher.moving`.

`AS_BEFORE` stands for the value that a place had when the export began, and is left off the end.
"""

AS_BEFORE = object()

_NOTHING = object()


class StateStore:
    """Saves and restores the states of one watched environment."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._watcher = context.finder.watcher
        self._residents = Residents()
        self._is_dirty = False
        """Whether a run may have changed something since the last look for changes."""
        self._state: State = ()
        self._constants: list[Any] = []
        """For each place, its value in `_state` if that can never change, and else `_NOTHING`."""
        self._direct: list[tuple[dict[str, Any], str, Any]] = []
        self._indirect: list[tuple[int, Slot | Contents, Frozen]] = []
        self._installed: dict[int, tuple[Interned, Resident]] = {}
        self._looked_at = 0
        self._clocks: set[tuple[str, int]] = set()
        self.initial = self.save(Moment.BEFORE, None)

    def save(self, moment: Moment, extra: Hashable) -> State:
        """Return the state that the environment is in, with `extra` as its first item."""
        return self.save_with(StateFreezer(self.context, moment), extra)

    def mark(self, variables: list[Any]) -> Hashable:
        """Identify the state in the middle of a call, with some local variables."""
        freezer = StateFreezer(self.context, Moment.MIDWAY)
        return self.save_with(freezer, None), freezer.value(variables, "")

    def restore(self, state: State) -> None:
        """Put the environment in a state that `save` gave."""
        if self._is_dirty:
            self._watcher.find_changes()
            for interned, resident in self._installed.values():
                if not resident.is_unchanged():
                    self._residents.drop(interned)
        self._is_dirty = True
        if state is not self._state or len(self._constants) != len(self._watcher.moving):
            self._prepare(state)
        self.context.clocks = self._clocks
        for fields, name, value in self._direct:
            fields[name] = value
        if self._indirect:
            thaw, self._installed = Thawer(), {}
            for index, place, item in self._indirect:
                place.set(self._thawed(index, place, item, thaw))

    def intern(self, item: Frozen) -> Interned:
        """Return the one object that stands for a large item of a state."""
        return self._residents.intern(item)

    def bases(self) -> list[Frozen]:
        """Return for each item of a state the number that `AS_BEFORE` stands for, if it is one."""
        found = [None, *(place.base for place in self._watcher.moving)]
        return [base if type(base) is int else AS_BEFORE for base in found]

    def forget(self) -> None:
        """Forget which state was restored last, as the places were changed outside a run."""
        self._state, self._constants = (), []

    def attributes(self, state: State) -> Iterator[tuple[str, Hashable]]:
        """Yield the attributes that are really in a state, by path."""
        for place, item in zip(self._watcher.moving, state[1:], strict=False):
            if item is not AS_BEFORE:
                yield from (pair for pair in snapshot.parts(item, place.path) if is_kept(pair[1]))

    def words(self, state: State) -> str:
        """Describe a state, for a message."""
        words = []
        for path, part in self.attributes(state):
            try:
                words.append(f"{path}={Thawer()(part)!r:.80}")
            except (Stop, Exception):  # It refers to another attribute, or its repr fails.
                words.append(f"{path}=...")
        return ", ".join(words[:12]) or "as it was made"

    def _prepare(self, state: State) -> None:
        moving = self._watcher.moving
        self._state, self._constants = state, [_NOTHING] * len(moving)
        self._direct, self._indirect, self._installed = [], [], {}
        self.context.clocks = self._clocks = set()
        for index, place in enumerate(moving):
            item = state[index + 1] if index + 1 < len(state) else AS_BEFORE
            value = _NOTHING
            if type(place) is Slot and type(place.record) is Record:
                value = place.base if item is AS_BEFORE else _constant(item)
            if value is _NOTHING or value is MISSING:
                self._indirect.append((index, place, item))
            else:
                self._direct.append((place.record.fields, place.name, value))  # type: ignore[union-attr]
                is_final = item is not AS_BEFORE and not is_counter(item)
                self._constants[index] = value if is_final else _NOTHING

    def _thawed(self, index: int, place: Slot | Contents, item: Frozen, thaw: Thawer) -> Any:
        if item is AS_BEFORE:
            return place.base
        if type(item) is not Interned:
            return thaw(item)
        first = len(thaw.made)
        if (resident := self._residents.find(item, first)) is not None:
            thaw.made += resident.objects
        else:
            thaw.earliest, thaw.stand_ins = first, []
            value = thaw(item.frozen)
            objects = thaw.made[first:]
            is_whole = thaw.earliest == first and type(place) is Slot
            if not (is_whole and self._residents.is_worth_keeping(place.path, objects)):
                return value
            resident = Resident(value, first, objects, thaw.stand_ins)
            thaw.stand_ins = []
            self._residents.keep(item, resident)
        self._installed[index] = item, resident
        return resident.value

    def save_with(self, freezer: StateFreezer, extra: Hashable) -> State:
        """Like `save`, with a freezer of one's own."""
        self._watcher.find_changes()
        roles, constants = self.context.schema.roles, self._constants
        items, self._looked_at = [extra], 0
        for index, place in enumerate(self._watcher.moving):
            value = place.get()
            if index < len(constants) and value is constants[index]:
                item = self._state[index + 1]
            elif type(value) in AS_THEY_ARE and roles.get(place.path) is Role.KEPT:
                item = AS_BEFORE if _is_as_before(value, place.base) else value
            else:
                item = self._frozen(index, place, value, freezer)
            items.append(item)
        while items[-1] is AS_BEFORE:
            items.pop()
        # A live copy whose place was not looked at may have changed before it was replaced.
        self._is_dirty = freezer.moment is Moment.MIDWAY or self._looked_at < len(self._installed)
        return tuple(items)

    def _frozen(self, index: int, place: Slot | Contents, value: Any, freezer: StateFreezer) -> Any:
        if index in self._installed and self._is_reusable(index, place, value, freezer):
            return self._installed[index][0]
        first = len(freezer.seen)
        if type(place) is Contents:
            item = freezer.value(value, place.path) if place.changed() else AS_BEFORE
        elif (value is place.base and is_inert(value)) or _is_as_before(
            item := freezer.attribute(value, place.path), place.base
        ):
            return AS_BEFORE
        if len(freezer.seen) > first and is_large([p for _, p in freezer.seen.values()][first:]):
            return freezer.large(item) or self.intern(item)
        return item

    def _is_reusable(self, index: int, place: Any, value: Any, freezer: StateFreezer) -> bool:
        interned, resident = self._installed[index]
        self._looked_at += 1
        if not resident.is_unchanged():
            self._residents.drop(interned)
            return False
        if value is not resident.value or not freezer.adopt(resident):
            return False
        self._residents.paid_off(place.path)
        return True


def _constant(item: Frozen) -> Any:
    """Thaw a value that no run can change. Return `_NOTHING` for any other."""
    if type(item) is not tuple:
        return _NOTHING if type(item) is Interned else item
    if not snapshot.may_be_constant(item) and is_kept(item):
        return _NOTHING
    thaw = Thawer()
    value = thaw(item)
    is_scalar = is_counter(item) or (type(value) is UntrackedValue and value.is_scalar)
    return value if is_scalar or (thaw.earliest >= 0 and is_plain(value)) else _NOTHING


def _is_as_before(item: Frozen, base: Any) -> bool:
    """Whether an item is plainly a place's first value. A false no only makes the state longer."""
    if type(item) is tuple:
        return item[0] is snapshot.same and item[1].value is base
    return type(item) is type(base) and bool(item == base)
