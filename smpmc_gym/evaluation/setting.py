"""What an agent is measured on: a family, an objective, and the features that it speaks of."""

from __future__ import annotations

import random
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from smpmc_gym._arguments import whole_number
from smpmc_gym._workers import Workers
from smpmc_gym.envs.family import EnvFamily, record_of, with_masks
from smpmc_gym.envs.masks import read_mask
from smpmc_gym.envs.record import Variant
from smpmc_gym.envs.training import family_behind
from smpmc_gym.export import FamilyModel, declared_interface, family_model
from smpmc_gym.model.objectives import Objective, Return, as_objective
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.features import Features, NamedFeatures, check_features, reader_of
from smpmc_gym.policy.interface import Interface, InterfaceFeatures
from smpmc_gym.policy.record import SavedObjective


@dataclass(frozen=True)
class Setting:
    """It keeps its model, so that one call of a public function exports only once."""

    family: EnvFamily
    objective: Objective
    features: Features | None
    """None stands for the family's own."""

    @classmethod
    def of(cls, agent: Any, family: object, objective: Any, features: Any) -> Setting:
        """Read users' arguments. A policy brings its own objective and features."""
        check_features(features)
        is_ours = isinstance(agent, Policy)
        objective = _usable(agent.objective if is_ours and objective is None else objective)
        if is_ours and features is None:
            features = _features_of(agent.interface, objective)
        return cls(family_behind(family), objective, features)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the model behind on the way to a worker."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_model", "under_masks")
        }

    @property
    def n_variants(self) -> int:
        """The size of the family, which may be too large for `len`."""
        return record_of(self.family).size

    @property
    def maximize(self) -> bool:
        return self.objective._measure.maximize

    def model(self, workers: Workers | None = None) -> FamilyModel:
        """Return the family's model, which the first call exports."""
        if "_model" not in vars(self):
            vars(self)["_model"] = family_model(
                self.family, self.objective, self.features, workers=workers or Workers()
            )
        return vars(self)["_model"]

    @cached_property
    def has_masks(self) -> bool:
        """Whether the environment publishes action masks."""
        with closing(self.family[0].make()) as env:
            return read_mask(env, env.reset(seed=0)[1]) is not None

    @cached_property
    def under_masks(self) -> Setting:
        """The setting whose model marks all masked actions, for an agent that reads masks."""
        if record_of(self.family).mask_actions or not self.has_masks:
            return self
        return replace(self, family=with_masks(self.family))

    def read_features(self, observation: Any) -> NamedFeatures:
        """Return what `step.features` holds."""
        return self._reader(observation)

    def variants(self, most: int, seed: int = 0) -> list[Variant]:
        """Return all variants or, if there are over `most`, a uniform sample of that many."""
        if (size := self.n_variants) <= whole_number("max_variants", most, least=1):
            return list(self.family)
        chance = random.Random(seed)
        if size <= sys.maxsize:
            return [self.family[index] for index in sorted(chance.sample(range(size), most))]
        return [self.family[chance.randrange(size)] for _ in range(most)]

    @cached_property
    def _reader(self) -> Callable[[Any], NamedFeatures]:
        if callable(self.features):
            return reader_of(self.features)
        return declared_interface(self.family, self.features).named_features


def _usable(objective: Any) -> Objective:
    if isinstance(objective, SavedObjective):
        raise ValueError(
            f"The policy was made for a {objective.kind} objective, whose functions a file cannot "
            f"hold. Pass it again, as objective={objective.kind}(...), or pass Return() to measure "
            f"the environment's rewards."
        )
    return as_objective(objective)


def _features_of(interface: Interface, objective: Objective) -> Features | None:
    if interface.user_features is not None and interface.user_features.function is not None:
        return interface.user_features.function
    return None if isinstance(objective, Return) else InterfaceFeatures(interface)
