"""A question about a family, with its arguments checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from smpmc_gym._arguments import real_number, whole_number
from smpmc_gym._support import Use, have_clash, refuse_clashes
from smpmc_gym.constraints.kinds import AnyConstraint, DecisionConstraint, as_constraints
from smpmc_gym.envs.family import EnvFamily, as_family, record_of
from smpmc_gym.envs.training import FamilyEnv
from smpmc_gym.evaluation.agents import Agent, as_agent
from smpmc_gym.export.held import Model
from smpmc_gym.model.conditions import Demand, Over, SideCondition, read_over, read_threshold
from smpmc_gym.model.objectives import Objective, Return, as_objective, may_end_early
from smpmc_gym.policy.features import Features, check_features
from smpmc_gym.policy.template import read_outline


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is asked of a family. The fields are the arguments of `synthesize`."""

    family: EnvFamily
    objective: Objective
    held: Model | None = None
    """The family's model, if the user has given that."""
    constraints: tuple[AnyConstraint, ...] = ()
    over: Over = "worst"
    threshold: float | None = None
    max_nodes: int | None = None
    max_depth: int | None = None
    tree: bool = True
    template: str | None = None
    memory: int = 1
    features: Features | None = None
    tolerance: float = 0.0
    start: Agent | None = None
    confidence: float | None = None
    drives_whole_episodes: bool = True
    """Whether masks also bind after all objectives have ended, as they do for a new policy."""

    @classmethod
    def of(cls, family: Any, objective: object, **arguments: Any) -> Self:
        """Return the request with plain values, or raise an error that names the wrong one."""
        held = family if isinstance(family, Model) else None
        objective = as_objective(objective) if held is None else held._asked(objective)
        request = cls(family=family, objective=objective, held=held, **arguments)
        request = request._with_plain_values()._with_family()
        refuse_clashes(request.uses_if_sampled if request.draws_from_ranges else request.uses)
        return request

    @property
    def side_conditions(self) -> list[SideCondition]:
        """The `AtLeast` and `AtMost` among the constraints, in order."""
        return [c for c in self.constraints if isinstance(c, SideCondition)]

    @property
    def decision_constraints(self) -> list[DecisionConstraint]:
        """All other constraints."""
        return [c for c in self.constraints if not isinstance(c, SideCondition)]

    @property
    def needs_whole_model(self) -> bool:
        """Whether it speaks of all observations, or of the best value of each variant."""
        return bool(self.decision_constraints) or self.over == "regret"

    @property
    def objectives(self) -> list[Objective]:
        """The objective and those of the side conditions. Masks may need one more."""
        asked = [self.objective, *(side.objective for side in self.side_conditions)]
        has_masks = self.drives_whole_episodes and record_of(self.family).mask_actions
        return [*asked, Return()] if has_masks and not any(map(is_whole_episode, asked)) else asked

    @property
    def demands(self) -> list[Demand]:
        """What is asked of each of `objectives`."""
        own = Demand(self.objective._measure.maximize, self.threshold, self.over == "mean")
        sides = [Demand(s.is_floor, s.value, s.over == "mean") for s in self.side_conditions]
        return [own, *sides, Demand(maximize=True)][: len(self.objectives)]

    @property
    def uses(self) -> dict[Use, str | bool]:
        """The features that may clash, as far as they are known before export."""
        return {
            Use.TABLE: not self.tree,
            Use.SIZE: self.max_nodes is not None or self.max_depth is not None,
            Use.MEAN: any(demand.mean for demand in self.demands),
            Use.REGRET: self.over == "regret",
            Use.TEMPLATE: self.template is not None,
            Use.RANGE: " and ".join(record_of(self.family).ranges),
        }

    @property
    def uses_if_sampled(self) -> dict[Use, str | bool]:
        """Likewise for an answer that is sampled, which draws from a range for a mean."""
        uses, has_worst_case = self.uses, not all(demand.mean for demand in self.demands)
        return uses | {
            Use.SAMPLING: True,
            Use.RANGE: False,
            Use.WORST_CASE_OF_RANGE: has_worst_case and uses[Use.RANGE],
            Use.MASKS: record_of(self.family).mask_actions,
            Use.DECISION_CONSTRAINT: next(map(repr, self.decision_constraints), False),
        }

    @property
    def can_be_sampled(self) -> bool:
        """Whether episodes can stand in for a model, in the search and in the claim."""
        return not have_clash(self.uses_if_sampled)

    @property
    def draws_from_ranges(self) -> bool:
        """Whether it asks for a sampled mean over a `Range`, of which there is no proof."""
        uses = self.uses
        return self.confidence is not None and bool(uses[Use.MEAN] and uses[Use.RANGE])

    def _with_plain_values(self) -> Self:
        if not isinstance(self.tree, bool | np.bool_):
            raise TypeError(f"tree must be True or False, not {self.tree!r}.")
        check_features(self.features)
        if self.template is not None:
            read_outline(self.template)
        return replace(
            self,
            constraints=as_constraints(self.constraints),
            over=read_over(self.over),
            threshold=read_threshold(self.threshold, self.objective),
            max_nodes=_size("max_nodes", self.max_nodes, least=1),
            max_depth=_size("max_depth", self.max_depth, least=0),
            tree=bool(self.tree),
            memory=whole_number("memory", self.memory, least=1),
            tolerance=real_number("tolerance", self.tolerance, least=0, most=1),
            confidence=read_confidence(self.confidence),
            start=None if self.start is None else as_agent(self.start),
        )

    def _with_family(self) -> Self:
        """A `FamilyEnv` draws its variant at `reset`, and chance in an episode is averaged."""
        given: object = self.family
        if self.held is not None:
            for side in self.side_conditions:
                self.held._asked(side.objective)
            features = self.held._own_features(self.features)
            return replace(self, family=self.held.family, features=features)
        if type(given) is FamilyEnv:
            constraints = tuple(
                replace(c, over="mean") if isinstance(c, SideCondition) else c
                for c in self.constraints
            )
            over: Over = "regret" if self.over == "regret" else "mean"
            return replace(self, family=given.family, over=over, constraints=constraints)
        if isinstance(getattr(given, "unwrapped", None), FamilyEnv):
            raise TypeError(
                "A FamilyEnv that is wrapped or subclassed cannot be exported. Wrap the "
                'environments inside the family, and call synthesize(family, over="mean").'
            )
        return replace(self, family=as_family(given))


def read_confidence(confidence: object) -> float | None:
    """Check a `confidence` argument."""
    if confidence is None:
        return None
    if not 0 < (share := real_number("confidence", confidence)) < 1:
        raise ValueError(
            f"confidence must lie between 0 and 1, such as 0.95, not {confidence}. For a proof, "
            f"leave it out."
        )
    return share


def is_whole_episode(objective: Objective) -> bool:
    """Return whether an objective follows each real episode to its end."""
    return not may_end_early(objective) and objective.horizon in ("env", None)


def _size(name: str, value: object, *, least: int) -> int | None:
    return None if value is None else whole_number(name, value, least=least)
