"""What a file keeps of an objective."""

from __future__ import annotations

from typing import Any

from smpmc_gym.model.objectives import Objective, Return
from smpmc_gym.policy.file.document import Field
from smpmc_gym.policy.record import SavedObjective, outline


def objective_data(objective: Objective | SavedObjective) -> dict[str, Any]:
    saved = outline(objective)
    return {"kind": saved.kind, "discount": saved.discount, "horizon": saved.horizon}


def read_objective(field: Field) -> Objective | SavedObjective:
    kind = field["kind"].one_of("Return", "Reach", "Cost")
    horizon = field["horizon"]
    steps = horizon.value if horizon.value in ("env", None) else horizon.integer(1)
    checked = Return(field["discount"].number(), steps)
    return checked if kind == "Return" else SavedObjective(kind, checked.discount, checked.horizon)
