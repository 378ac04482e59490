"""What an export has learned about an environment's attributes, each named by its dotted path.

Every entry is checked again wherever it is used, so a wrong one costs time and never exactness.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

from smpmc_gym.export.replay.script import CLOCK_SPANS

_LONGEST_TAIL = 8


class Role(IntEnum):
    """How much of an attribute is in the state. It starts least, and gains when it matters."""

    UNTRACKED = 0
    COUNTS_UP = 1
    COUNTS_DOWN = 2
    KEPT = 3


SLOPES = {Role.COUNTS_UP: 1, Role.COUNTS_DOWN: -1}


@dataclass
class StateSchema:
    """What is known of the attributes. It outlives an export's attempts, and each adds to it."""

    roles: dict[str, Role] = field(default_factory=dict)
    untried: set[str] = field(default_factory=set)
    """Are kept, and have not been looked at as clocks."""
    by_value: set[str] = field(default_factory=set)
    """Hold data that changes in place, and are saved whole."""
    in_place: set[str] = field(default_factory=set)
    """Hold data that has other names too, so it must keep its identity."""
    shares_parts: set[str] = field(default_factory=set)
    """Are dropped, but hold things that the state holds too, so that nothing may be read back."""
    unguarded: set[str] = field(default_factory=set)
    """Are large and yet change, so they are compared after every step."""
    tails: dict[str, int] = field(default_factory=dict)
    """For the older entries of a growing list, which are dropped: how many of its last are not."""
    touched: set[type] = field(default_factory=set)
    """Objects of these classes are used by some run, so no tripwire can take their place."""
    views_matter: set[str] = field(default_factory=set)
    """Are graphs that get new parts, so the views that they cache must be saved with those."""
    adapter_may_save: bool = True
    hides_cards: bool = True
    """Whether the cards of a large shuffle are drawn only when they are looked at."""
    has_tripwires: bool = True
    also_ignored: set[str] = field(default_factory=set)
    """Are named in `ignore` by their last part alone."""
    numpy_actions: bool = False
    """Whether `step` needs its action as `Discrete.sample` gives it, and not as an `int`."""
    clock_span: int = CLOCK_SPANS[0]
    may_batch: bool = True
    """False once a batch has differed from plain replay."""
    keeps_wrappers: bool = False
    """Whether even the time limits run as they are, since the environment looks into them."""
    rereads_actions: bool = False
    """Whether the action space is read after each run, since some run has changed it."""

    def promote(self, paths: Iterable[str]) -> None:
        """Keep attributes that matter. One that was dropped may yet turn out to count steps."""
        for path in paths:
            if self.tails.get(path, _LONGEST_TAIL) < _LONGEST_TAIL:
                self.tails[path] = max(2 * self.tails[path], 1)
                continue
            if self.roles.get(path, Role.UNTRACKED) is Role.UNTRACKED:
                self.untried.add(path)
            self.roles[path] = Role.KEPT

    def keep(self, paths: Iterable[str]) -> None:
        """Put attributes in the state for good."""
        self.roles.update(dict.fromkeys(paths, Role.KEPT))

    def may_go_by_value(self, path: str) -> bool:
        """Whether saving an attribute whole is yet to be tried."""
        return path not in self.in_place and path not in self.by_value

    def try_as_history(self, path: str) -> bool:
        """Keep of a list only its length, until entries matter. False if that has been tried."""
        if (entries := entries_of(path)) in self.roles:
            return False
        self.roles[entries], self.tails[entries] = Role.UNTRACKED, 0
        return True

    def try_as_clocks(self, changes: Mapping[str, set[int | None]]) -> bool:
        """Take for clocks the untried attributes that some steps all changed by 1, or all by -1."""
        untried, self.untried = self.untried, set()
        clocks = {p: r for p in untried for r, slope in SLOPES.items() if changes.get(p) == {slope}}
        self.roles.update(clocks)
        return bool(clocks)

    @property
    def clocks(self) -> list[str]:
        """The paths of the step counters."""
        return [path for path, role in self.roles.items() if role in SLOPES]

    @property
    def stand_ins(self) -> list[str]:
        """The paths of all that is not kept as it is."""
        return [path for path, role in self.roles.items() if role is not Role.KEPT]


def entries_of(path: str) -> str:
    """Return the path of the older entries of a list."""
    return f"{path}[]"
