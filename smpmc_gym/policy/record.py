"""The data of a policy, from which its text, its file and its generated code are made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from smpmc_gym.model.objectives import Cost, Horizon, Objective, Reach
from smpmc_gym.model.tree import Leaf, Longs, Tree
from smpmc_gym.policy.certificate import Certificate
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Key


@dataclass(frozen=True, eq=False)
class Table:
    """A policy that lists its decisions, one row for each observation. Actions count from 0."""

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


@dataclass(eq=False, repr=False)
class PolicyRecord:
    """All that a policy file holds."""

    rule: Tree | Table
    interface: Interface
    memory: int
    objective: Objective | SavedObjective
    certificate: Certificate
    notes: tuple[str, ...] = ()
    """Plain sentences on what a user should know about this answer."""


@dataclass(frozen=True)
class SavedObjective:
    """A `Reach` or `Cost` without its functions. It describes a value, and cannot compute one."""

    kind: str
    discount: float
    horizon: Horizon


def outline(objective: Objective | SavedObjective) -> SavedObjective:
    """Return the kind, discount and horizon of an objective."""
    if isinstance(objective, SavedObjective):
        return objective
    if isinstance(objective, Reach):
        return SavedObjective("Reach", 1.0, objective.horizon)
    kind = "Cost" if isinstance(objective, Cost) else "Return"
    return SavedObjective(kind, objective.discount, objective.horizon)
