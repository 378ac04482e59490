"""The data of a policy, from which its text, its file and its generated code are made."""

from __future__ import annotations

from dataclasses import dataclass

from smpmc_gym.model.objectives import Cost, Horizon, Objective, Reach
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy.certificate import Certificate
from smpmc_gym.policy.interface import Interface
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
