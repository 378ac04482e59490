"""What an agent is measured on: a family, an objective, and the features that it speaks of."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from smpmc_gym._arguments import whole_number
from smpmc_gym.envs.family import EnvFamily, record_of, with_masks
from smpmc_gym.envs.masks import read_mask
from smpmc_gym.envs.record import Variant
from smpmc_gym.envs.training import family_behind
from smpmc_gym.errors import ExportError
from smpmc_gym.evaluation.agents import Actor, Agent, global_generators_kept
from smpmc_gym.export import FamilyModel, declared_interface, family_model, observed_interface
from smpmc_gym.export.held import Model
from smpmc_gym.model.objectives import Objective, Return, as_objective
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.features import Features, NamedFeatures, check_features, reader_of
from smpmc_gym.policy.interface import Interface, InterfaceFeatures
from smpmc_gym.policy.record import SavedObjective

_MODELS = ("model", "under_masks")


@dataclass(frozen=True)
class Setting:
    """A family, an objective and features, with the model of those once it is needed."""

    family: EnvFamily
    objective: Objective
    features: Features | None
    """None stands for the family's own."""
    held: Model | None = None

    @classmethod
    def of(cls, agent: object, family: object, objective: Any, features: Any) -> Setting:
        """Read users' arguments. A policy brings its own objective and features."""
        check_features(features)
        if isinstance(agent, Policy) and objective is None:
            objective = agent.objective
        if isinstance(family, Model):
            objective = family._asked(None if objective is None else _usable(objective))
            return cls(family.family, objective, family._own_features(features), family)
        objective = _usable(objective)
        if isinstance(agent, Policy) and features is None:
            features = features_of(agent.interface, [objective])
        return cls(family_behind(family), objective, features)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the model behind on the way to a worker."""
        kept = {name: value for name, value in vars(self).items() if name not in _MODELS}
        return kept | {"held": None}

    @property
    def n_variants(self) -> int:
        """The size of the family, which may be too large for `len`."""
        return record_of(self.family).size

    @property
    def maximize(self) -> bool:
        return self.objective._measure.maximize

    @cached_property
    def model(self) -> FamilyModel:
        """The model of the variants that the family lists. If none is held, it is exported."""
        if self.held is not None:
            return self.held._listed(self.objective)
        return family_model(self.family, self.objective, self.features)

    def gives_masks_to(self, agent: Agent) -> bool:
        """Return whether an agent asks for action masks, and the environment has them."""
        with global_generators_kept():
            return Actor(agent).takes_masks and self.has_masks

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
        return replace(self, family=with_masks(self.family), held=None)

    def read_features(self, observation: Any) -> NamedFeatures:
        """Return what `step.features` holds."""
        return self._reader(observation)

    def variants(self, most: int, seed: int = 0) -> list[Variant]:
        """Return all variants or, if there are over `most`, a uniform sample of that many."""
        return record_of(self.family).sample(whole_number("max_variants", most, least=1), seed)

    @cached_property
    def _reader(self) -> Callable[[Any], NamedFeatures]:
        if callable(self.features):
            return reader_of(self.features)
        try:
            return declared_interface(self.family, self.features).named_features
        except ExportError:  # Rollouts need no model.
            return observed_interface(self.family, self.features).named_features


def _usable(objective: Any) -> Objective:
    if isinstance(objective, SavedObjective):
        raise ValueError(
            f"The policy was made for a {objective.kind} objective, whose functions a file cannot "
            f"hold. Pass it again, as objective={objective.kind}(...), or pass Return() to measure "
            f"the environment's rewards."
        )
    return as_objective(objective)


def features_of(interface: Interface, objectives: Iterable[Objective]) -> Features | None:
    """Return the features that a policy's objectives speak of. None where they read none."""
    given = interface.user_features
    if given is not None and given.function is not None and not interface.has_reals:
        return given.function
    are_returns = all(isinstance(objective, Return) for objective in objectives)
    return None if are_returns else InterfaceFeatures(interface)
