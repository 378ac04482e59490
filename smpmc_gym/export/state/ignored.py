"""The attributes that `ignore` names. A state carries them along, but they tell no two apart."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

from smpmc_gym.export.replay.script import Stop, unscripted
from smpmc_gym.export.standins.base import is_stand_in
from smpmc_gym.export.state import snapshot
from smpmc_gym.export.state.snapshot import Freezer, Frozen, Same, Thawer


class Ignored:
    """Tells which paths the user or an adapter has named.

    A bare name is an attribute of a layer or of its class, or a variable of a module. An attribute
    of any other object takes its whole path.
    """

    def __init__(self, names: Collection[str]) -> None:
        self._names = frozenset(names)
        self._paths = set(names)
        self._matched: set[str] = set()

    def add_scope(self, prefix: str) -> None:
        """Let bare names stand for the paths that begin with `prefix`."""
        self._paths.update(prefix + name for name in self._names)

    def __call__(self, path: str) -> bool:
        if path in self._paths:
            self._matched.add(path)
        return path in self._paths

    def is_meant(self, path: str) -> bool:
        """Whether `path` ends in a name that stands for nothing else."""
        names = [name for name in self._names if path.endswith(f".{name}")]
        return any(not any(f".{p}".endswith(f".{name}") for p in self._matched) for name in names)


class IgnoredValue:
    """An ignored value. All are equal, so a state keeps the one that it was first reached with."""

    def __init__(self, value: Any, holds: Callable[[object], bool]) -> None:
        """`holds` tells the objects that keep their identity."""
        try:
            with unscripted():
                self.frozen = _LenientFreezer(holds).value(value, "")
        except (Stop, RecursionError):
            self.frozen = (snapshot.same, Same(value))

    def __eq__(self, other: object) -> bool:
        return type(other) is IgnoredValue

    def __hash__(self) -> int:
        return 0


class _LenientFreezer(Freezer):
    def __init__(self, holds: Callable[[object], bool]) -> None:
        super().__init__()
        self._holds = holds

    def special(self, value: Any, path: str) -> Frozen | None:
        if is_stand_in(value) or self._holds(value):
            return (snapshot.same, Same(value))
        return super().special(value, path)

    def unsavable(self, value: Any, path: str, reason: str) -> Frozen:
        """Leave in place what cannot be copied, such as the writer of a log."""
        del self.seen[id(value)]
        return (snapshot.same, Same(value))


def thaw_ignored(thaw: Thawer, held: IgnoredValue) -> Any:
    """Return a new copy of an ignored value."""
    thaw.earliest = -1
    return Thawer()(held.frozen)


def ignored_value(item: Frozen) -> Frozen:
    """Return the frozen value behind an ignored attribute, and None for any other."""
    return item[1].frozen if type(item) is tuple and item[0] is thaw_ignored else None
