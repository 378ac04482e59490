"""The models of a request's objectives, with their observations numbered alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.constraints.kinds import names_of
from smpmc_gym.constraints.observations import Observations
from smpmc_gym.constraints.occurrence import numbering, occurring
from smpmc_gym.evaluation.chains import refuse_endless_gain
from smpmc_gym.export import FamilyModel
from smpmc_gym.model.conditions import SideCondition
from smpmc_gym.model.mdp import NONE, Bools, ColoredMDP, Ints
from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.problem import Condition, avoiding_masks
from smpmc_gym.sources.request import Request, is_whole_episode

Export = Callable[[Objective, Deadline], FamilyModel]
"""Gives the model of the same variants for one more objective."""

MASKS = "the action masks"


class Exported(NamedTuple):
    """The model of one objective, with the common number of each of its observations."""

    objective: Objective
    model: FamilyModel
    numbers: Ints

    @property
    def mdp(self) -> ColoredMDP:
        """The model with the common numbers."""
        seen = np.append(self.numbers, NONE)[self.model.mdp.observation].astype(np.int32)
        return replace(self.model.mdp, observation=seen)


@dataclass(frozen=True)
class Models:
    """All that was exported for a request. The objective's comes first."""

    exported: list[Exported]
    observations: Observations
    conditions: list[Condition]
    """The request's own in order, and then those that keep the policy off masked actions."""
    occurs: Bools
    """[observations]: whether some variant shows it. Worked out only if a constraint asks."""

    @property
    def main(self) -> FamilyModel:
        """The model of the objective."""
        return self.exported[0].model

    @classmethod
    def of(
        cls, request: Request, models: Sequence[FamilyModel], export: Export, deadline: Deadline
    ) -> Models:
        """Join the models of `request.objectives`. Raises `OutOfTime`."""
        observations, numbers = Observations.of(models)
        exported = list(map(Exported, request.objectives, models, numbers))
        conditions = _side_conditions(request, exported[1:])
        for mdp in (models[0].mdp, *(condition.mdp for condition in conditions)):
            refuse_endless_gain(mdp, models[0], deadline)
        occurs = np.ones(len(observations.values), np.bool_)
        if request.decision_constraints:
            occurs = _occurs(exported, observations, export, deadline)
        return cls(exported, observations, conditions + _mask_conditions(exported), occurs)


def _side_conditions(request: Request, exported: list[Exported]) -> list[Condition]:
    named = zip(names_of(request.constraints), request.constraints, strict=True)
    sides = [(name, side) for name, side in named if isinstance(side, SideCondition)]
    conditions = []
    for (name, side), part in zip(sides, exported, strict=False):
        mdp = replace(part.mdp, measure=replace(part.model.mdp.measure, maximize=side.is_floor))
        conditions.append(Condition(name, mdp, side.value, mean=side.over == "mean"))
    return conditions


def _mask_conditions(exported: list[Exported]) -> list[Condition]:
    """Masks bind as long as any objective looks. A whole episode covers all that end sooner."""
    whole = next((part for part in exported if is_whole_episode(part.objective)), None)
    parts = [p for p in exported if whole is None or p is whole or p.objective.horizon != "env"]
    return [avoiding_masks(MASKS, p.mdp) for p in parts if len(p.model.mdp.masked_branches)]


def _occurs(
    exported: list[Exported], observations: Observations, export: Export, deadline: Deadline
) -> Bools:
    occurs = np.zeros(len(observations.values), np.bool_)
    for objective, model, numbers in exported:
        if occurs[numbers].all():
            continue
        if model.is_lazy:
            numbered = export(numbering(objective, observations), deadline)
            occurs |= occurring(numbered, observations, deadline)
        else:
            occurs[numbers] = True
    return occurs
