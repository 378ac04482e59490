"""Carry an ignored attribute along in a state, without letting it tell two states apart."""

from __future__ import annotations

from typing import Any

from smpmc_gym.export.replay.script import (
    Stop,
    unscripted,
)
from smpmc_gym.export.standins.base import is_stand_in
from smpmc_gym.export.state import snapshot
from smpmc_gym.export.state.discovery import StateFinder
from smpmc_gym.export.state.snapshot import Freezer, Frozen, Same, Thawer


class IgnoredValue:
    """An ignored value. All are equal, so a state keeps the one that it was first reached with."""

    def __init__(self, value: Any, finder: StateFinder) -> None:
        try:
            with unscripted():
                self.frozen = _LenientFreezer(finder).value(value, "")
        except (Stop, RecursionError):
            self.frozen = (snapshot.same, Same(value))

    def __eq__(self, other: object) -> bool:
        return type(other) is IgnoredValue

    def __hash__(self) -> int:
        return 0


class _LenientFreezer(Freezer):
    def __init__(self, finder: StateFinder) -> None:
        super().__init__()
        self._finder = finder

    def special(self, value: Any, path: str) -> Frozen | None:
        if is_stand_in(value) or self._finder.holds(value):
            return (snapshot.same, Same(value))
        return super().special(value, path)


def thaw_ignored(thaw: Thawer, held: IgnoredValue) -> Any:
    """Return a new copy of an ignored value."""
    thaw.earliest = -1
    return Thawer()(held.frozen)


def ignored_value(item: Frozen) -> Frozen:
    """Return the frozen value behind an ignored attribute, and None for any other."""
    return item[1].frozen if type(item) is tuple and item[0] is thaw_ignored else None
