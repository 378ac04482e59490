"""The variants that candidates are held against, and the smooth values that heuristics follow."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from smpmc_gym.check import normal_form
from smpmc_gym.check.solving import ROUGH, Advice
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.mdp import Bools, Floats
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.criteria import Criterion
from smpmc_gym.solve.knowledge import Knowledge

_LEAST_PENALTY = 0.02
_PRECISION = 1e-5


class Witness:
    """A variant in which some candidate has failed the objective, or a side condition."""

    def __init__(
        self,
        criterion: Criterion,
        variant: Box,
        allowed: Box,
        penalty: Penalty | None = None,
        ceiling: SubMDP | None = None,
    ) -> None:
        """A `ceiling` stands in for the model. It is worth no less to a policy that is of use."""
        self.is_ceiling = ceiling is not None
        self.criterion, self.variant, self._penalty = criterion, variant, penalty
        self.is_condition = criterion.number > 0
        self.domain = variant & allowed
        self.model = ceiling or criterion.model.restrict(self.domain).contracted()
        self._guides: dict[float, SubMDP] = {}

    @property
    def has_values(self) -> bool:
        """Whether a policy's value in `model` is its objective's in the variant."""
        return not self.is_condition and not self.is_ceiling

    def needs(self, cutoff: float) -> float:
        """Return what a policy must reach here, where its objective must reach the cutoff."""
        floor = self.criterion.floor
        return floor if self.is_condition and floor is not None else cutoff

    def guide(self, discount: float) -> SubMDP:
        """Return finite values for heuristics to follow: the true ones, where 1 gives such."""
        if discount not in self._guides:
            frame = (guide := self.numeric).frame
            if discount < 1 or not (frame.always_ends or min(frame.horizons) > 0):
                guide = normal_form.smoothed(guide, min(discount, 1 - 1e-5))
            if self._penalty is not None:
                guide = _Penalized(guide, self._penalty, discount, self.domain)
            self._guides[discount] = guide
        return self._guides[discount]

    @cached_property
    def numeric(self) -> SubMDP:
        """The model with its values, also where `model` asks only what is sure or possible."""
        if self.criterion.is_numeric:
            return self.model
        return self.criterion.numeric.restrict(self.domain).contracted()

    @property
    def level(self) -> float:
        """A side condition's floor on the values of `numeric`."""
        criterion = self.criterion
        return self.needs(0.0) if criterion.is_numeric else max(criterion.sign, 0.0)

    @property
    def unit(self) -> float:
        """The size against which a side condition's shortfall is measured."""
        return abs(self.level) if 0 < abs(self.level) < math.inf else self.numeric.frame.scale


class Penalty:
    """What the side conditions mean to a heuristic that follows the objective alone."""

    def __init__(
        self, witnesses: Callable[[], list[Witness]], knowledge: Callable[[], Knowledge]
    ) -> None:
        self._witnesses, self._knowledge = witnesses, knowledge
        self._last: tuple[tuple[bytes, int], list[tuple[float, Witness]]] = (b"", 0), []

    def apply(self, value: float, policy: Box, scale: float) -> float:
        """Rank a policy that fails a condition below the best that meets all, by its shortfall."""
        shortfall = sum(max(0.0, share) for share, _ in self.shortfalls(policy))
        if shortfall <= 1e-9:
            return value
        best = self._knowledge().best
        level = best.value if best and math.isfinite(best.value) else -1e4 * scale
        return min(value, level) - (abs(level) or scale) * (_LEAST_PENALTY + shortfall)

    def losses(self, policy: Box, discount: float, spread: float) -> Floats:
        """Return what each option loses in the conditions, at their prices."""
        loss = np.zeros(len(policy))
        for _, witness in self.shortfalls(policy):
            advice = witness.guide(discount).deviations(policy, witness.domain, spread)
            loss += self.price(witness) * advice.loss
        return loss

    def price(self, witness: Witness) -> float:
        """Return what a unit of the witness's value is worth in the objective: its multiplier."""
        if not witness.is_condition:
            return 1.0
        knowledge = self._knowledge()
        if (price := knowledge.prices.get(witness.criterion.number)) is not None:
            return price
        size = abs(knowledge.best.value) if knowledge.best else 1.0
        return (size if 0 < size < math.inf else 1.0) / witness.unit

    def shortfalls(self, policy: Box) -> list[tuple[float, Witness]]:
        """Return each condition's worst witness, with the share by which the policy fails it."""
        witnesses = self._witnesses()
        if (key := (policy.tobytes(), len(witnesses))) != self._last[0]:
            worst: dict[int, tuple[float, Witness]] = {}
            for witness in witnesses:
                value = witness.guide(1.0).restrict(policy).estimate(_PRECISION)
                share = min(1e12, (witness.level - value) / witness.unit)
                number = witness.criterion.number
                if number not in worst or share > worst[number][0]:
                    worst[number] = share, witness
            self._last = key, list(worst.values())
        return self._last[1]


class _Penalized(SubMDP):
    """A guide to the objective whose estimates and advice take the side conditions in."""

    def __init__(self, plain: SubMDP, penalty: Penalty, discount: float, box: Box) -> None:
        vars(self).update(vars(plain))
        self._penalty, self._discount, self._box = penalty, discount, box

    def restrict(self, box: Box, may_start: Bools | None = None) -> SubMDP:
        part = super().restrict(box, may_start)
        return _Penalized(part, self._penalty, self._discount, box)

    def estimate(self, precision: float = ROUGH) -> float:
        return self._penalty.apply(super().estimate(precision), self._box, self.frame.scale)

    def deviations(self, box: Box, domain: Box, spread: float = 0.0) -> Advice:
        advice = super().deviations(box, domain, spread)
        return advice._replace(loss=advice.loss + self._penalty.losses(box, self._discount, spread))
