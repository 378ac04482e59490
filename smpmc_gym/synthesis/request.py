"""Check the arguments of `synthesize` that say what is asked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from smpmc_gym._arguments import real_number, whole_number
from smpmc_gym.constraints.kinds import AnyConstraint
from smpmc_gym.envs.family import EnvFamily, as_family
from smpmc_gym.envs.training import FamilyEnv
from smpmc_gym.model.conditions import Over, SideCondition, read_over
from smpmc_gym.model.objectives import Objective, Reach
from smpmc_gym.policy.features import Features, check_features


@dataclass(frozen=True, kw_only=True)
class Request:
    """A question about a family. The fields are the arguments of `synthesize`."""

    family: EnvFamily
    objective: Objective
    constraints: tuple[AnyConstraint, ...]
    over: Over
    threshold: float | None
    max_nodes: int | None
    max_depth: int | None
    tree: bool
    memory: int
    features: Features | None
    tolerance: float

    def checked(self) -> Self:
        """Return the request with plain values, or raise an error that names the wrong one."""
        if not isinstance(self.tree, bool | np.bool_):
            raise TypeError(f"tree must be True or False, not {self.tree!r}.")
        if not self.tree and (self.max_nodes, self.max_depth) != (None, None):
            raise ValueError(
                "max_nodes and max_depth limit a tree. Leave them out with tree=False."
            )
        check_features(self.features)
        return replace(
            self,
            over=read_over(self.over),
            threshold=self._checked_threshold(),
            max_nodes=_size("max_nodes", self.max_nodes, least=1),
            max_depth=_size("max_depth", self.max_depth, least=0),
            tree=bool(self.tree),
            memory=whole_number("memory", self.memory, least=1),
            tolerance=real_number("tolerance", self.tolerance, least=0, most=1),
        )._with_family()

    @property
    def side_conditions(self) -> list[SideCondition]:
        """The `AtLeast` and `AtMost` among the constraints, in order."""
        return [c for c in self.constraints if isinstance(c, SideCondition)]

    def _checked_threshold(self) -> float | None:
        span = {"least": 0.0, "most": 1.0} if isinstance(self.objective, Reach) else {}
        return None if self.threshold is None else real_number("threshold", self.threshold, **span)

    def _with_family(self) -> Self:
        """A `FamilyEnv` draws its variant at `reset`, and chance in an episode is averaged."""
        given: object = self.family
        if type(given) is FamilyEnv:
            constraints = tuple(
                replace(c, over="mean") if isinstance(c, SideCondition) else c
                for c in self.constraints
            )
            return replace(self, family=given.family, over="mean", constraints=constraints)
        if isinstance(getattr(given, "unwrapped", None), FamilyEnv):
            raise TypeError(
                "A FamilyEnv that is wrapped or subclassed cannot be exported. Wrap the "
                'environments inside the family, and call synthesize(family, over="mean").'
            )
        return replace(self, family=as_family(given))


def _size(name: str, value: object, *, least: int) -> int | None:
    return None if value is None else whole_number(name, value, least=least)
