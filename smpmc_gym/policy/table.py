"""A policy as a table from observation and memory state to action and next memory state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from smpmc_gym.model.tree import Leaf, Longs
from smpmc_gym.policy.spaces import Key


@dataclass(frozen=True, eq=False)
class Table:
    """One row for each observation of the model. Actions are counted from 0."""

    keys: Sequence[Key]  # [observations]: from `Interface.key`
    features: Longs  # [observations, features]
    action: Longs  # [observations, memory]
    next_memory: Longs  # [observations, memory]
    fallback: int
    """The action for an observation that has no row. It leaves the memory as it is."""

    @cached_property
    def _rows(self) -> dict[Key, int]:
        return {key: row for row, key in enumerate(self.keys)}

    def entry(self, key: Key, memory: int) -> Leaf | None:
        """Return the action and the next memory state, or None if there is no such row."""
        if (row := self._rows.get(key)) is None:
            return None
        return Leaf(int(self.action[row, memory]), int(self.next_memory[row, memory]))
