"""Prepare the objective, or one side condition, for the kernels. Higher values are better."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from smpmc_gym.check import normal_form
from smpmc_gym.check.meter import Meter
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.equality import ALLOWANCE, OF_COLLECTED, margin
from smpmc_gym.model.mdp import NONE, ColoredMDP, Floats
from smpmc_gym.model.problem import Box, Condition, Problem
from smpmc_gym.solve.mean import averaged

Form = Callable[[ColoredMDP, Meter], SubMDP]

_MASK_PENALTY = 1000
"""In typical rewards. A policy that meets its conditions never pays it, so any size is sound."""


class Criterion:
    """A value that policies are judged by. Number 0 is the objective, and the conditions follow."""

    def __init__(self, number: int, asked: Problem | Condition, meter: Meter) -> None:
        self.number, self.sign, self._meter = number, normal_form.sign(asked.mdp), meter
        self.asked = asked
        self._form, self.floor = _form_and_floor(asked)
        # A mean of probabilities is 0, or 1, just where each of them is.
        self.is_mean = asked.mean and (self.is_numeric or asked.strict)
        """If so, every variant selects the same model: that of the mean."""
        self._mdp = averaged(asked.mdp, meter) if self.is_mean else asked.mdp
        self._may_cancel = _has_both_signs(self._mdp)
        self._allowance = self.sign * (-ALLOWANCE if asked.strict else ALLOWANCE)
        self.model = self.numeric if self.is_numeric else self._form(self._mdp, meter).contracted()
        """What the searches bound, and hold against `floor` or a cutoff."""

    @property
    def is_numeric(self) -> bool:
        """False where `model` asks only what is sure or possible, which the graph decides."""
        return self._form is normal_form.values

    @cached_property
    def numeric(self) -> SubMDP:
        """The values, with the allowance for rounding, and with masked choices made to look bad."""
        mdp = self._mdp
        if self._may_cancel:
            mdp = _rescored(mdp, lambda reward: reward + self._allowance * np.abs(reward))
        if mdp.masked is not None:
            reward = mdp.reward.copy()
            reward[mdp.masked_branches] = -self.sign * _MASK_PENALTY * mdp.typical_reward
            mdp = replace(mdp, reward=reward)
        return normal_form.values(mdp, self._meter).contracted()

    def collected(self, chain: Box, value: float) -> float:
        """Return the expected sum of the sizes of a chain's rewards, given its value."""
        if not self._may_cancel or math.isinf(value):
            return abs(value)
        if OF_COLLECTED * self._most_collected < 0.01 * margin(value):  # It cannot matter.
            return self._most_collected
        return self._sizes.restrict(chain).estimate()

    def without_allowance(self, chain: Box, value: float) -> float:
        """Return the true value of a chain, given the one that it has in `numeric`."""
        return self._plain.restrict(chain).bound() if self._may_cancel else value

    @cached_property
    def _most_collected(self) -> float:
        mdp, discount = self._mdp, self._mdp.measure.discount
        steps = math.inf if NONE in mdp.horizon else int(mdp.horizon.max())
        largest = np.abs(mdp.reward).max() + np.abs(mdp.clock_reward).max(initial=0.0)
        return float(largest * min(steps, math.inf if discount == 1 else 1 / (1 - discount)))

    @cached_property
    def _plain(self) -> SubMDP:
        return normal_form.values(self._mdp, self._meter)

    @cached_property
    def _sizes(self) -> SubMDP:
        measure = replace(self._mdp.measure, maximize=True, must_end=False)
        sizes = replace(_rescored(self._mdp, np.abs), measure=measure)
        return normal_form.values(sizes, self._meter)


def _form_and_floor(asked: Problem | Condition) -> tuple[Form, float | None]:
    mdp, threshold = asked.mdp, asked.threshold
    if threshold is None:
        return normal_form.values, None
    if mdp.measure.is_probability and threshold in (0, 1):
        is_extreme = threshold == mdp.measure.maximize
        if is_extreme != asked.strict:  # ">= 1" and "<= 0" are worth 0; "> 0" and "< 1" infinity.
            form = normal_form.surely if threshold == 1 else normal_form.possibly
            return form, 1.0 if asked.strict else -1.0
    level, room = normal_form.sign(mdp) * threshold, margin(threshold)
    if asked.strict:
        return normal_form.values, math.nextafter(level + room, math.inf)
    return normal_form.values, level - room


def _has_both_signs(mdp: ColoredMDP) -> bool:
    parts = mdp.reward, mdp.clock_reward
    return any((part > 0).any() for part in parts) and any((part < 0).any() for part in parts)


def _rescored(mdp: ColoredMDP, change: Callable[[Floats], Floats]) -> ColoredMDP:
    return replace(mdp, reward=change(mdp.reward), clock_reward=change(mdp.clock_reward))
