"""What an agent is measured on: a family, an objective, and the features that it speaks of."""

from __future__ import annotations

import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

from smpmc_gym._arguments import function, whole_number
from smpmc_gym._workers import Workers
from smpmc_gym.envs.family import EnvFamily, as_family
from smpmc_gym.envs.record import Variant
from smpmc_gym.errors import ExportError
from smpmc_gym.model.objectives import Objective, Return, as_objective
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.record import SavedObjective

if TYPE_CHECKING:
    from smpmc_gym.export import FamilyModel

FeatureFunction: TypeAlias = Callable[[Any], Mapping[str, int]]


@dataclass(frozen=True)
class Setting:
    family: EnvFamily
    objective: Objective
    features: FeatureFunction | None
    """None stands for the family's own."""

    @classmethod
    def of(cls, agent: Any, family: Any, objective: Any, features: Any) -> Setting:
        """Read users' arguments. A policy brings its own objective and features."""
        if features is not None:
            function("features", features, example='lambda obs: {"row": obs // 4}')
        is_ours = isinstance(agent, Policy)
        objective = _usable(agent.objective if is_ours and objective is None else objective)
        if is_ours and features is None:
            features = _features_of(agent.interface, objective)
        return cls(as_family(family), objective, features)

    @property
    def maximize(self) -> bool:
        return self.objective._measure.maximize

    def model(self, workers: Workers | None = None) -> FamilyModel:
        from smpmc_gym.export import family_model

        return family_model(
            self.family, self.objective, self.features, workers=workers or Workers()
        )

    def read_features(self, observation: Any) -> Mapping[str, int]:
        return self._reader(observation)

    def variants(self, most: int, seed: int = 0) -> list[Variant]:
        """Return all variants or, if there are over `most`, a uniform sample of that many."""
        if (size := len(self.family)) <= whole_number("max_variants", most, least=1):
            return list(self.family)
        return [self.family[i] for i in sorted(random.Random(seed).sample(range(size), most))]

    @cached_property
    def _reader(self) -> FeatureFunction:
        return self.features or Reader(self._own_interface())

    def _own_interface(self) -> Interface:
        """A float is a rank among all that occur, which takes a model. Whole numbers do not."""
        from smpmc_gym.export.family import declared_interface

        try:
            return self.model().interface
        except ExportError:
            interface = declared_interface(self.family)
            if any(entry.kind is not int for entry in interface.observation_space.entries("")):
                raise
            return interface


@dataclass(frozen=True)
class Reader:
    """An interface as a feature function. Equal ones are equal, so a family reuses their model."""

    interface: Interface

    def __call__(self, observation: Any) -> dict[str, int]:
        values = self.interface.features(observation)
        return dict(zip(self.interface.feature_names, values, strict=True))

    def __hash__(self) -> int:
        return hash(self.interface.columns)


def _usable(objective: Any) -> Objective:
    if isinstance(objective, SavedObjective):
        raise ValueError(
            f"The policy was made for a {objective.kind} objective, whose functions a file cannot "
            f"hold. Pass it again, as objective={objective.kind}(...), or pass Return() to measure "
            f"the environment's rewards."
        )
    return as_objective(objective)


def _features_of(interface: Interface, objective: Objective) -> FeatureFunction | None:
    if interface.user_features is not None and interface.user_features.function is not None:
        return interface.user_features.function
    return None if isinstance(objective, Return) else Reader(interface)
