"""Export the models that a request needs, and number their observations alike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.constraints.kinds import SideCondition, names_of
from smpmc_gym.constraints.observations import Observations
from smpmc_gym.constraints.occurrence import numbering, occurring
from smpmc_gym.envs.family import record_of
from smpmc_gym.evaluation.exact import refuse_endless_gain
from smpmc_gym.export import FamilyModel
from smpmc_gym.model.mdp import NONE, Bools, ColoredMDP, Ints
from smpmc_gym.model.objectives import Cost, Objective, Reach, Return
from smpmc_gym.model.problem import Condition, avoiding_masks
from smpmc_gym.synthesis.request import Request

Export = Callable[[Objective], FamilyModel]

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


def export_models(request: Request, export: Export, deadline: Deadline) -> Models:
    """Export each objective of a request once. Raises `OutOfTime`."""
    objectives = [request.objective, *(side.objective for side in request.side_conditions)]
    models: list[FamilyModel] = []
    for objective in objectives:
        models.append(_reused(objective, objectives, models) or export(objective))
    binds_masks = record_of(request.family).mask_actions
    if (binds_masks or any(map(_has_masks, models))) and not any(map(_is_whole, objectives)):
        objectives, models = [*objectives, Return()], [*models, export(Return())]
    observations, numbers = Observations.of(models)
    exported = list(map(Exported, objectives, models, numbers))
    conditions = _side_conditions(request, exported[1:])
    for mdp in (models[0].mdp, *(condition.mdp for condition in conditions)):
        refuse_endless_gain(mdp, models[0], deadline)
    occurs = np.ones(len(observations.values), np.bool_)
    if len(request.side_conditions) < len(request.constraints):
        occurs = _occurs(exported, observations, export, deadline)
    return Models(exported, observations, conditions + _mask_conditions(exported), occurs)


def _reused(
    objective: Objective, known: list[Objective], models: list[FamilyModel]
) -> FamilyModel | None:
    """Return an earlier model that differs by its discount at most, which changes no step."""
    for other, model in zip(known, models, strict=False):
        if _undiscounted(other) == _undiscounted(objective):
            return replace(model, mdp=replace(model.mdp, measure=objective._measure))
    return None


def _undiscounted(objective: Objective) -> Objective:
    return objective if isinstance(objective, Reach) else replace(objective, discount=1.0)


def _side_conditions(request: Request, exported: list[Exported]) -> list[Condition]:
    named = zip(names_of(request.constraints), request.constraints, strict=True)
    sides = [(name, side) for name, side in named if isinstance(side, SideCondition)]
    conditions = []
    for (name, side), part in zip(sides, exported, strict=False):
        mdp = replace(part.mdp, measure=replace(part.model.mdp.measure, maximize=side.is_floor))
        conditions.append(Condition(name, mdp, side.value, mean=side.over == "mean"))
    return conditions


def _mask_conditions(exported: list[Exported]) -> list[Condition]:
    """Masks bind through the whole real episode, and as long as any objective looks."""
    whole = next((part for part in exported if _is_whole(part.objective)), None)
    parts = [part for part in exported if part is whole or part.objective.horizon != "env"]
    return [avoiding_masks(MASKS, part.mdp) for part in parts if _has_masks(part.model)]


def _has_masks(model: FamilyModel) -> bool:
    return model.mdp.masked is not None and bool(model.mdp.masked.any())


def _is_whole(objective: Objective) -> bool:
    """Return whether an objective follows each real episode to its end."""
    stops = isinstance(objective, Reach) or (isinstance(objective, Cost) and objective.until)
    return not stops and objective.horizon in ("env", None)


def _occurs(
    exported: list[Exported], observations: Observations, export: Export, deadline: Deadline
) -> Bools:
    occurs = np.zeros(len(observations.values), np.bool_)
    for objective, model, numbers in exported:
        if occurs[numbers].all():
            continue
        if model.is_lazy:
            occurs |= occurring(export(numbering(objective, observations)), observations, deadline)
        else:
            occurs[numbers] = True
    return occurs
