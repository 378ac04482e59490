"""What a file keeps of an objective."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from smpmc_gym.model.objectives import Cost, Horizon, Objective, Reach, Return
from smpmc_gym.policy.file.document import Field


@dataclass(frozen=True)
class SavedObjective:
    """A `Reach` or `Cost` without its functions. It describes a value, and cannot compute one."""

    kind: str
    discount: float
    horizon: Horizon


def outline(objective: Objective | SavedObjective) -> SavedObjective:
    if isinstance(objective, SavedObjective):
        return objective
    if isinstance(objective, Reach):
        return SavedObjective("Reach", 1.0, objective.horizon)
    kind = "Cost" if isinstance(objective, Cost) else "Return"
    return SavedObjective(kind, objective.discount, objective.horizon)


def objective_data(objective: Objective | SavedObjective) -> dict[str, Any]:
    saved = outline(objective)
    return {"kind": saved.kind, "discount": saved.discount, "horizon": saved.horizon}


def read_objective(field: Field) -> Objective | SavedObjective:
    kind = field["kind"].one_of("Return", "Reach", "Cost")
    horizon = field["horizon"]
    steps = horizon.value if horizon.value in ("env", None) else horizon.integer(1)
    checked = Return(field["discount"].number(), steps)
    return checked if kind == "Return" else SavedObjective(kind, checked.discount, checked.horizon)
