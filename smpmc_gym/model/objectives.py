"""What a policy is asked to do, as a score for each step of an episode."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

from smpmc_gym._arguments import function, real_number, whole_number
from smpmc_gym.model.mdp import Measure

Horizon: TypeAlias = int | Literal["env"] | None

_LONGEST_HORIZON = 2**31 - 1


@dataclass(frozen=True)
class Step:
    """One step of an episode. `observation` and `features` are those after the action."""

    action: Any
    observation: Any
    features: Mapping[str, int]
    reward: float
    terminated: bool
    info: Mapping[str, Any]


@dataclass(frozen=True)
class Return:
    """The expected sum of rewards. A threshold is a floor.

    `horizon="env"` keeps each variant's `TimeLimit`; a number or `None` replaces it. `worst` is
    the lowest total that one episode can have. Only a sampled answer uses it, so two objectives
    that differ in nothing else are equal.
    """

    discount: float = 1.0
    horizon: Horizon = "env"
    worst: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        _normalize(self)

    @property
    def _measure(self) -> Measure:
        return Measure(discount=self.discount)

    def _score(self, step: Step) -> tuple[float, bool]:
        """Return what the step adds to the value, and whether the objective ends with it."""
        return step.reward, False


@dataclass(frozen=True)
class Reach:
    """The probability of a `goal` step before an `avoid` step. A threshold is a floor.

    A step that is both has not reached the goal first, and counts as a failure.
    """

    goal: Callable[[Step], object]
    avoid: Callable[[Step], object] | None = None
    horizon: Horizon = "env"

    def __post_init__(self) -> None:
        function("goal", self.goal, example="lambda step: step.reward > 0")
        if self.avoid is not None:
            function("avoid", self.avoid, example="lambda step: step.reward < 0")
        _normalize(self)

    @property
    def _measure(self) -> Measure:
        return Measure(is_probability=True)

    def _score(self, step: Step) -> tuple[float, bool]:
        if self.avoid is not None and self.avoid(step):
            return 0.0, True
        return (1.0, True) if self.goal(step) else (0.0, False)


@dataclass(frozen=True)
class Cost:
    """The expected sum of `cost`, through the first `until` step. A threshold is a ceiling.

    `worst` is the highest total that one episode can have. Only a sampled answer uses it, so two
    objectives that differ in nothing else are equal.
    """

    cost: Callable[[Step], float]
    until: Callable[[Step], object] | None = None
    discount: float = 1.0
    horizon: Horizon = "env"
    worst: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        function("cost", self.cost, example="lambda step: 1")
        if self.until is not None:
            function("until", self.until, example="lambda step: step.terminated")
        _normalize(self)

    @property
    def _measure(self) -> Measure:
        return Measure(maximize=False, discount=self.discount)

    def _score(self, step: Step) -> tuple[float, bool]:
        cost = self.cost(step)
        if not hasattr(cost, "__float__") or not math.isfinite(cost):
            raise ValueError(f"cost must return a finite number, but gave {cost!r} for {step}.")
        return float(cost), self.until is not None and bool(self.until(step))


Objective: TypeAlias = Return | Reach | Cost


def as_objective(objective: object) -> Objective:
    """Check a user's objective. None means `Return()`."""
    if objective is None:
        return Return()
    if not isinstance(objective, Return | Reach | Cost):
        raise TypeError(f"objective must be Return(), Reach(...) or Cost(...), not {objective!r}.")
    return objective


def may_end_early(objective: Objective) -> bool:
    """Return whether an objective can be over while the episode goes on."""
    return isinstance(objective, Reach) or getattr(objective, "until", None) is not None


def undiscounted(objective: Objective) -> Objective:
    """Return the objective with no discount. It gives each step the same score."""
    return objective if isinstance(objective, Reach) else replace(objective, discount=1.0)


def _normalize(objective: Objective) -> None:
    """Check the horizon, the discount and `worst`, and store them as plain Python numbers."""
    if not isinstance(objective, Reach):
        discount = real_number("discount", objective.discount, least=0, most=1)
        object.__setattr__(objective, "discount", discount)
        if objective.worst is not None:
            object.__setattr__(objective, "worst", real_number("worst", objective.worst))
    horizon = objective.horizon
    if isinstance(horizon, str):
        if horizon != "env":
            raise ValueError(f'horizon must be "env", None or a number of steps, not {horizon!r}.')
    elif horizon is not None:
        if (steps := whole_number("horizon", horizon, least=1)) > _LONGEST_HORIZON:
            raise ValueError(f"horizon must be at most {_LONGEST_HORIZON:,}. For none, pass None.")
        object.__setattr__(objective, "horizon", steps)
