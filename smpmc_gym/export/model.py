"""The exported model of a family, with what links its numbers to the real environment."""

from __future__ import annotations

import functools
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.envs.record import Assignment, FamilyRecord, Variant
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.merge import merge
from smpmc_gym.export.setup.spaces import Description
from smpmc_gym.export.variant import GroupModel, PlayNotes
from smpmc_gym.model.mdp import ColoredMDP, Parameter
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy.features import Features
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Key

_LONGEST_OPTION_NAME = 60


@dataclass(frozen=True, eq=False)
class FamilyModel:
    """The model of a family for one objective, with the real values behind its numbers.

    `mdp` has one uncontrollable parameter for each of the family's, in the same order. Objectives
    that were explored together have the same `observations`, which not each of them reaches.
    """

    mdp: ColoredMDP
    observations: list[Any]
    keys: dict[Key, int]
    interface: Interface
    family: FamilyRecord
    objective: Objective
    read_features: Callable[[Any], dict[str, Any]]
    """Gives what the objective sees as a step's features."""
    notes: PlayNotes
    is_lazy: bool
    """Whether variants were left open, so that some observations may occur in none."""
    is_uniform: bool
    """Whether all variants have the same model."""
    is_whole: bool
    """Whether all variants, and all their states, are in it."""

    @functools.cached_property
    def feature_values(self) -> NDArray[np.int64]:
        """The value of each feature in each observation, as [observations, features]."""
        if (given := self.interface.user_features) is not None:
            return np.array([given.table[key] for key in self.keys], np.int64)
        columns = [np.fromiter(map(c.read, self.keys), np.int64) for c in self.interface.columns]
        return np.column_stack(columns)

    def find(self, observation: Any) -> int | None:
        """Return an observation's index, or None if it never occurs or is outside the space."""
        try:
            return self.keys.get(self.interface.key(observation))
        except ValueError:
            return None

    def variant(self, assignment: Sequence[int]) -> Variant:
        """Return the variant with these options."""
        return self.family.variant(assignment)

    def assignment(self, variant: Variant) -> Assignment:
        """Return the options of a variant."""
        return self.family.assignment_of(variant)

    def sample_variants(self, most: int, chance: random.Random) -> list[Assignment]:
        """Return all variants in a random order, or so many of them."""
        size = self.family.size
        if size <= 2 * most:
            places = chance.sample(range(size), min(size, most))
        else:  # `sample` cannot take a range that is too long for `len`.
            places = list(dict.fromkeys(chance.randrange(size) for _ in range(most)))
        return list(map(self.family.assignment_at, places))


def assemble(
    job: ExportJob, models: Sequence[GroupModel], features: Features | None
) -> list[FamilyModel]:
    """Return the model of a family for each objective, from those of all its groups."""
    merged = [_assembled(job, models, features, channel) for channel in range(len(job.channels))]
    own = ((objective, merged[job.channel_of(objective)]) for objective in job.objectives)
    return [replace(m, objective=o, mdp=replace(m.mdp, measure=o._measure)) for o, m in own]


def _assembled(
    job: ExportJob, models: Sequence[GroupModel], features: Features | None, channel: int
) -> FamilyModel:
    family, objective = job.family, job.channels[channel]
    merged = merge(models, channel, parameters_of(family), objective._measure, job.deadline)
    description = functools.reduce(Description.join, (model.description for model in models))
    interface = description.interface(merged.observations, features)
    return FamilyModel(
        replace(merged.mdp, admitted=family.admitted),
        list(merged.observations.values()),
        {key: index for index, key in enumerate(merged.observations)},
        interface,
        family,
        objective,
        job.features or interface.named_features,
        functools.reduce(PlayNotes.join, (model.notes for model in models)),
        bool(job.unread),
        merged.is_uniform,
        all(model.is_complete and not model.borrowers for model in models),
    )


def parameters_of(family: FamilyRecord) -> list[Parameter]:
    """Return the model's parameter for each of the family's."""
    return [Parameter(name, _option_names(values)) for name, values in family.options.items()]


def _option_names(values: Sequence[Any]) -> tuple[str, ...]:
    names = [
        " ".join((value if isinstance(value, str) else _words(value)).split()) for value in values
    ]
    if len(set(names)) == len(names) and max(map(len, names)) <= _LONGEST_OPTION_NAME:
        return tuple(names)
    return tuple(f"#{option}" for option in range(len(names)))


def _words(value: Any) -> str:
    return repr(value.tolist() if isinstance(value, np.generic | np.ndarray) else value)
