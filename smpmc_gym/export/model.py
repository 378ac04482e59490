"""The exported model of a family, with what links its numbers to the real environment."""

from __future__ import annotations

import functools
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.envs.record import Assignment, FamilyRecord, Variant
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.merge import merge
from smpmc_gym.export.setup.construct import Partial
from smpmc_gym.export.setup.spaces import Description
from smpmc_gym.export.variant import GroupModel, PlayNotes
from smpmc_gym.model.boxes import Space, enabled_choices
from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP, Parameter, gather
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy.features import Features
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Key

_LONGEST_OPTION_NAME = 60


@dataclass(eq=False)
class AuditLedger:
    """What audits have played of one model, and what they have learned of its draws."""

    played: set[int] = field(default_factory=set)
    played_in: dict[Assignment, set[int]] = field(default_factory=dict)
    timed: set[int] = field(default_factory=set)
    """With a clock: each played branch, plus the number of branches for each call before it."""
    n_reachable: int = 0
    """How many branches some variant reaches, if that is known."""
    n_timed: int = 0
    """A bound on how many can be in `timed`, once it is known."""
    doubts: dict[int, float] = field(default_factory=dict)
    """For a hidden branch, the chance that it has not been played."""
    probed: set[int] = field(default_factory=set)
    """The choices that were tried with their extreme draws."""
    probed_in: dict[Assignment, set[int]] = field(default_factory=dict)
    recipes: dict[int, bytes] = field(default_factory=dict)
    """The draws that have last led down each branch."""
    recipes_by_law: dict[tuple[int, ...], list[bytes]] = field(default_factory=dict)
    untold: set[int] = field(default_factory=set)
    """The choices whose draws do not tell where they lead."""
    tried: dict[tuple[str, Assignment], bool] = field(default_factory=dict)
    """The tasks that were done in each variant, and whether they came to their end."""
    has_whole_chain: bool | None = None
    """Whether all that an agent reaches was played, in every variant. None: none was asked."""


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
    complete: frozenset[Partial] = frozenset()
    """If it is not whole, the variants that are in it with all their states."""
    ledger: AuditLedger = field(default_factory=AuditLedger, init=False)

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

    def is_exact_in(self, assignment: Assignment) -> bool:
        """Whether a variant is in the model with all its states and actions."""
        if self.is_whole or not self.complete:
            return self.is_whole
        pairs = zip(next(iter(self.complete)), assignment, strict=True)
        return tuple(None if listed is None else at for listed, at in pairs) in self.complete

    def exact_variants(self, chance: random.Random) -> list[Assignment]:
        """Return the complete variants of a model that is not whole. Open options are drawn."""
        drawn = (
            tuple(
                chance.randrange(n) if at is None else at
                for at, n in zip(p, self.family.shape, strict=True)
            )
            for p in sorted(self.complete)
        )
        return list(filter(self.family.is_variant, drawn))

    def has_variants_of(self, other: FamilyModel) -> bool:
        """Whether an assignment means the same in another model of the same family."""
        ours, theirs = self.family, other.family
        return all(ours.options[name] == theirs.options[name] for name in ours.ranges)

    def variant(self, assignment: Sequence[int]) -> Variant:
        """Return the variant with these options."""
        return self.family.variant(assignment)

    def assignment(self, variant: Variant) -> Assignment:
        """Return the options of a variant."""
        return self.family.assignment_of(variant)

    def limit_without_effect(self) -> int | None:
        """Return the first variant's `max_episode_steps`, if its episodes can outlast that.

        An environment that counts by itself may take one step more.
        """
        family, mdp, first = self.family, self.mdp, next(self.family.assignments())
        steps = (family.source.kwargs | dict(family.variant(first).params)).get("max_episode_steps")
        if not isinstance(steps, int) or steps < 1 or self.objective.horizon != "env":
            return None
        is_own = enabled_choices(mdp, Space(mdp).variant(first))
        if NONE < mdp.horizon[is_own.argmax()] <= steps + 1:
            return None
        states = np.array([START])
        for _ in range(steps + 2):
            _, choices = gather(mdp.choice_start, states)
            targets = mdp.target[gather(mdp.branch_start, choices[is_own[choices]])[1]]
            if not len(states := np.unique(targets[targets != END])):
                return None
        return steps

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
        frozenset(m for model in models if model.is_complete for m in model.group.members),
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
