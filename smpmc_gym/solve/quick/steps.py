"""Count the steps of the episodes that succeed, and look for a policy that needs fewer.

An episode succeeds if its last step gains or, where steps can only cost, if that step is free. Let
V(d) be the chance of success under the discount d, which is the mean of d ** (steps - 1) over the
episodes that succeed, times their chance. Its slope at d = 1 gives their mean number of steps, with
two solves of the policy's chain. And a policy that is best for V(d) is a quick one.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smpmc_gym._call import Effort
from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.check import normal_form
from smpmc_gym.check.meter import SECOND, Meter
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import END, Bools, ColoredMDP, Measure
from smpmc_gym.model.problem import Box, Condition, Problem, Start
from smpmc_gym.solve.search import Search
from smpmc_gym.solve.worst_case import worst_in

_DELAY = 2.0**-26
"""The discount at which the slope is taken falls short of 1 by this."""
MOST_STEPS = 1_000_000
"""Above this, the slope tells of far fewer steps than there are."""
_LEAST_CHANCE = 1e-4
"""Where success is rarer, rounding hides the slope."""
_MOST_VARIANTS = 32
_LOSS_ON_THE_WAY = 0.1
"""The share of its chance that the longest way loses, under the discount for quick policies."""
_LEAST_WORK, _PASSES = 150_000_000, 6_000
"""For one search for a quick policy: at least so much, or so many passes over the model."""


class Timed(NamedTuple):
    """A policy, with the mean steps of its successes in the variant where those are the most."""

    policy: Box
    steps: float
    chance: float
    """Of success in that variant."""
    variant: Box


class Stopwatch:
    """Times the policies of one problem: in all variants or, of many, in a sample."""

    def __init__(self, problem: Problem, seed: int, deadline: Deadline) -> None:
        self.meter, self._problem, self._seed = Meter(deadline), problem, seed
        self._successes = _successes(problem.mdp)

    @property
    def has_successes(self) -> bool:
        return bool(self._successes.any())

    def timed(self, policy: Box) -> Timed:
        """Return a policy with its steps, which are 0 if it hardly ever succeeds."""
        chance, delayed = (form.restrict(policy) for form in self._forms)
        slowest = Timed(policy, 0.0, 0.0, self._variants[0])
        for variant in self._variants:
            if (whole := chance.restrict(variant).bound()) >= _LEAST_CHANCE:
                steps = 1 + (1 - delayed.restrict(variant).bound() / whole) / _DELAY
                if steps > slowest.steps:
                    slowest = Timed(policy, steps, whole, variant)
        return slowest

    def may_be_beaten(self, slow: Timed, factor: float, tolerance: float = 0.0) -> bool:
        """Return False only if no policy that succeeds about as often is so many times quicker.

        By Jensen's inequality, one that is has a discounted chance that the bound must allow.
        """
        if (steps := slow.steps / factor) < 1:
            return False
        discount = 1 - 1 / (steps + 1)
        bound = self._form(discount).restrict(slow.variant).bound()
        return bool(bound >= (1 - tolerance) * slow.chance * discount ** (steps - 1) * (1 - 1e-6))

    def quickest(self, slow: Box, threshold: float) -> Timed:
        """Return the quickest table that a short search finds, of those that reach a threshold.

        Before: the slow policy reaches it, and meets the side conditions.
        """
        problem, deadline = self._problem, self.meter.deadline
        as_good = Condition("as good", problem.mdp, threshold, mean=problem.mean)
        race = replace(
            problem, mdp=self._discounted(self._hurry), threshold=None, start=Start(slow)
        )
        race = replace(race, tree=False, conditions=(as_good, *problem.conditions))
        effort = Effort(max(_LEAST_WORK, _PASSES * len(problem.mdp.target)) / SECOND)
        with closing(Search(race, self._seed, deadline=deadline, effort=effort)) as search:
            search.run(Workers(), deadline, lambda: None)
            self.meter.charge(search.work)
            return self.timed(slow if (leader := search.leading_policy) is None else leader)

    def limit(self, quick: Box, factor: float) -> Condition:
        """Return a side condition that steers toward at most `factor` times a policy's steps.

        It is on the steps of all episodes or, if some of the policy's never end, on V(d).
        """
        mdp = counting_steps(self._problem.mdp)
        if math.isinf(limit := factor * self._worst(mdp, quick)):
            mdp = self._discounted(self._hurry)
            limit = self._worst(self._discounted(self._hurry**factor), quick)
        return Condition("the pace", mdp, limit)

    def keeps(self, policy: Box, limit: Condition) -> bool:
        """Return whether a policy is within a `limit`."""
        sign = normal_form.sign(limit.mdp)
        return sign * self._worst(limit.mdp, policy) >= sign * limit.threshold

    def _discounted(self, discount: float) -> ColoredMDP:
        """Return the model whose value is the discounted chance of success."""
        return replace(
            self._problem.mdp,
            reward=self._successes.astype(np.float64),
            measure=Measure(discount=discount),
            clock_row=None,
            clock_reward=np.zeros((0, 0)),
            masked=None,
        )

    def _worst(self, mdp: ColoredMDP, policy: Box) -> float:
        """Return a policy's worst value in another model with the same parameters."""
        chains = normal_form.values(mdp, self.meter).restrict(policy).contracted()
        return normal_form.sign(mdp) * worst_in(mdp, chains).value

    @cached_property
    def _hurry(self) -> float:
        """A discount that is mild over the longest way."""
        return 1 - _LOSS_ON_THE_WAY / sum(1 for _ in self._problem.mdp.levels())

    @cached_property
    def _forms(self) -> tuple[SubMDP, SubMDP]:
        return self._form(1.0), self._form(1 - _DELAY)

    def _form(self, discount: float) -> SubMDP:
        return normal_form.values(self._discounted(discount), self.meter)

    @cached_property
    def _variants(self) -> list[Box]:
        space, rng = Space(self._problem.mdp), np.random.default_rng(0)
        if space.n_variants(everything := space.everything()) <= _MOST_VARIANTS:
            return list(map(space.variant, space.assignments(everything)))
        return [space.random_variant(everything, rng) for _ in range(_MOST_VARIANTS)]


def counting_steps(mdp: ColoredMDP) -> ColoredMDP:
    """Return the model whose value is the mean number of steps of all episodes, as a cost."""
    steps = np.ones(len(mdp.reward))
    steps[: mdp.first_step] = 0
    return replace(mdp, reward=steps, measure=Measure(maximize=False))


def _successes(mdp: ColoredMDP) -> Bools:
    """Return the branches with which an episode succeeds."""
    gain = normal_form.sign(mdp) * mdp.reward
    if mdp.clock_row is not None:
        best = (normal_form.sign(mdp) * mdp.clock_reward).max(axis=1, initial=-math.inf)
        gain += np.append(best, 0.0)[mdp.clock_row]
    ends = mdp.target == END
    ends[: mdp.first_step] = ends[mdp.masked_branches] = False
    only_costs = (gain[mdp.first_step :] <= 0).all() and (gain[mdp.first_step :] < 0).any()
    return ends & (gain == 0 if only_costs else gain > 0)
