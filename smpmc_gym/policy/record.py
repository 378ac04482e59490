"""The data of a policy, from which its text, its file and its generated code are made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from smpmc_gym.model.conditions import SideConditions
from smpmc_gym.model.objectives import Cost, Horizon, Objective, Reach
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy.certificate import Certificate
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.sides import Sides
from smpmc_gym.policy.table import Table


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
    side_conditions: SideConditions = SideConditions()  # noqa: RUF009
    """The `AtLeast` and `AtMost` that it was made to meet. A file keeps those on a `Return`."""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    """The arguments of the call that made it, as plain data. What is no data is described."""
    made_by: str | None = None
    """The version of the package that made it. None if that is not known."""
    sides: Mapping[int, Sides] = field(default_factory=dict)
    """For tests of categories, by node, the values of the family that go each way."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Let the pickles of earlier releases open, which lack the later fields."""
        vars(self).update({"arguments": {}, "sides": {}} | state)


@dataclass(frozen=True)
class SavedObjective:
    """A `Reach` or `Cost` without its functions. It describes a value, and cannot compute one."""

    kind: str
    discount: float
    horizon: Horizon
    worst: float | None = field(default=None, compare=False)


def outline(objective: Objective | SavedObjective) -> SavedObjective:
    """Return all of an objective but its functions."""
    if isinstance(objective, SavedObjective):
        return objective
    if isinstance(objective, Reach):
        return SavedObjective("Reach", 1.0, objective.horizon)
    kind = "Cost" if isinstance(objective, Cost) else "Return"
    return SavedObjective(kind, objective.discount, objective.horizon, objective.worst)
