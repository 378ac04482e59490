"""Restate each property as where a run ends, what it pays and how long it may take."""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

from smpmc_gym.formats.sketch.language.syntax import Property
from smpmc_gym.formats.sketch.language.tokens import Mistake
from smpmc_gym.formats.sketch.scope import as_double
from smpmc_gym.formats.sketch.system import System
from smpmc_gym.formats.sketch.terms import Term, applied, constant
from smpmc_gym.model.mdp import NONE, Measure


class RunStatus(enum.IntEnum):
    """How a property stands when a run comes to a state."""

    OPEN = 0
    REACHED = 1
    OVER = 2
    """Nothing more is paid."""


class Query(NamedTuple):
    """A property, with its names resolved."""

    name: str
    measure: Measure
    status: Term
    horizon: int
    reward_name: str | None
    threshold: float | None
    strict: bool

    @property
    def counts_steps(self) -> bool:
        return self.horizon != NONE or self.measure.discount != 1

    @property
    def staying_is_worst(self) -> bool:
        """Whether no run is worse than one that stays in a state for ever and pays nothing."""
        return self.measure.is_probability if self.measure.maximize else self.measure.must_end


def query_of(found: Property, system: System) -> Query:
    """Resolve a property. Raises `SketchError`, with its line."""
    with found.place.blamed():
        steps = _steps(found, system)
        horizon = steps if steps is not None and steps > 0 else NONE
        status, reward_name = _status(found, steps, system), _reward_name(found, system)
        name = f"the property on line {found.place.line}"
        threshold = _threshold(found, system)
        return Query(
            name, _measure(found, system), status, horizon, reward_name, threshold, found.strict
        )


def _steps(found: Property, system: System) -> int | None:
    if found.path.steps is None:
        return None
    steps = system.scope.value(found.path.steps, "int", "a number of steps", whole=True)
    if not 0 <= steps < 2**31 - 1:
        raise Mistake(f"a number of steps must be from 0 to {2**31 - 2}, and this is {steps}.")
    return int(steps)


def _status(found: Property, steps: int | None, system: System) -> Term:
    stay = constant(False) if steps == 0 else system.scope.term(found.path.stay, "bool")
    goal = system.scope.term(found.path.goal or "false", "bool")
    at_goal = RunStatus.REACHED if found.is_probability else RunStatus.OVER
    return applied(
        lambda g, s: at_goal if g else RunStatus.OPEN if s else RunStatus.OVER, [goal, stay]
    )


def _measure(found: Property, system: System) -> Measure:
    discount = system.scope.value(found.path.discount, "double", "a discount")
    if not 0 < discount <= 1:
        raise Mistake("a discount must be above 0, and at most 1.")
    must_end = not found.is_probability and found.path.goal is not None
    return Measure(found.maximize, float(discount), found.is_probability, must_end)


def _threshold(found: Property, system: System) -> float | None:
    if found.threshold is None:
        return None
    threshold = as_double(system.scope.value(found.threshold, "double", "a threshold"))
    if not math.isfinite(threshold):
        raise Mistake(f"the threshold is {threshold}. Give a finite one.")
    return threshold


def _reward_name(found: Property, system: System) -> str | None:
    names = system.reward_names
    if found.is_probability or found.reward_name in names:
        return found.reward_name
    if not found.reward_name and len(names) == 1:
        return names[0]
    if not names:
        raise Mistake("the model has no rewards. Add them, or ask for a probability.")
    raise Mistake(f'name one of the rewards {sorted(names)}, as in R{{"{max(names)}"}}.')
