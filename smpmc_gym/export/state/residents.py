"""Keep large values alive between runs, so that one that no step changes is saved for free.

A layout that `reset` builds is part of every state. Freezing and thawing it would cost far more
than the step, so it is frozen once, and after that only compared.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np

from smpmc_gym.envs.kinds import FRAME, OBJECT, kind_of, slot_names
from smpmc_gym.envs.places import WatchList, places_in
from smpmc_gym.export.standins.untracked import CONTAINERS, UntrackedValue
from smpmc_gym.export.state.snapshot import Frozen, Interned

_MANY_OBJECTS, _MANY_ITEMS, _MANY_BYTES = 5, 32, 256
_KEPT_OBJECTS = 200_000
_TRIES_PER_HIT = 20


class Resident:
    """A thawed value. `objects` are its parts, which a state numbers from `first` on."""

    def __init__(
        self, value: Any, first: int, objects: list[Any], stand_ins: list[UntrackedValue]
    ) -> None:
        self.value = value
        self.first = first
        self.objects = objects
        self.seen = {id(part): (first + i, part) for i, part in enumerate(objects)}
        self.stand_ins = stand_ins
        self._notes = self._read_notes()
        self._watched = WatchList()
        for part in objects:
            for place in places_in(part):
                self._watched.add(place)

    def is_unchanged(self) -> bool:
        """Whether it is still as it was thawed."""
        return not self._watched.any_changed() and (
            not self.stand_ins or self._read_notes() == self._notes
        )

    def _read_notes(self) -> list[tuple[bool, bool]]:
        return [(value.private, value.singletons) for value in self.stand_ins]


class Residents:
    """The large values of all states, each once, and the live copies of those used last."""

    def __init__(self) -> None:
        self._interned: dict[Frozen, Interned] = {}
        self._live: OrderedDict[Interned, Resident] = OrderedDict()
        self._objects = 0
        self._credit: dict[str, int] = {}
        """For each attribute, how many more copies may be made that the next run changes."""

    def intern(self, frozen: Frozen) -> Interned:
        """Return the one object that stands for this frozen value."""
        if (known := self._interned.get(frozen)) is None:
            known = self._interned[frozen] = Interned(frozen)
        return known

    def find(self, interned: Interned, first: int) -> Resident | None:
        """Return the live copy, if its parts are numbered from `first`."""
        resident = self._live.get(interned)
        return resident if resident is not None and resident.first == first else None

    def is_worth_keeping(self, path: str, objects: Sequence[Any]) -> bool:
        """Whether these parts can be compared, and that has paid so far."""
        self._credit[path] = credit = self._credit.get(path, _TRIES_PER_HIT) - 1
        return (credit > 0 or credit % 64 == 0) and all(map(_is_comparable, objects))

    def keep(self, interned: Interned, resident: Resident) -> None:
        """Add a live copy, in place of the oldest if there are too many."""
        self.drop(interned)
        self._live[interned] = resident
        self._objects += len(resident.objects)
        while self._objects > _KEPT_OBJECTS and len(self._live) > 1:
            self.drop(next(iter(self._live)))

    def paid_off(self, path: str) -> None:
        """Note that a run left a live copy unchanged."""
        self._credit[path] = _TRIES_PER_HIT

    def drop(self, interned: Interned) -> None:
        """Forget a live copy, which a run has changed."""
        if (resident := self._live.pop(interned, None)) is not None:
            self._objects -= len(resident.objects)


def is_large(objects: Sequence[Any]) -> bool:
    """Whether a value with these parts is to be interned. Equal values get the same answer."""
    return len(objects) >= _MANY_OBJECTS or any(map(_is_long, objects))


def _is_long(part: Any) -> bool:
    if type(part) is np.ndarray:
        return part.nbytes >= _MANY_BYTES
    return kind_of(part) is FRAME or (type(part) in CONTAINERS and len(part) >= _MANY_ITEMS)


def _is_comparable(part: Any) -> bool:
    if type(part) in (list, dict, set, np.ndarray) or kind_of(part) is FRAME:
        return True
    return kind_of(part) is OBJECT and not slot_names(part) and hasattr(part, "__dict__")
