"""Turn episodes into gains, of which more is better, and rate a tree by those of many episodes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smpmc_gym.model.conditions import Demand, objective_words
from smpmc_gym.model.mdp import Floats, Ints
from smpmc_gym.model.objectives import Objective, Reach
from smpmc_gym.sampling.simulator import Episode, Extremes, Simulator

_MOST_OF_ROOM = 0.7
"""A margin takes no more of what lies between a limit and certainty."""


@dataclass(frozen=True)
class Aim:
    """An objective and what is asked of it. A *gain* is a total, negated where less is better."""

    objective: Objective
    demand: Demand

    @property
    def sign(self) -> int:
        return 1 if self.demand.maximize else -1

    @property
    def is_probability(self) -> bool:
        return isinstance(self.objective, Reach)

    @property
    def least(self) -> float | None:
        """The gain that the limit asks for, if there is one."""
        return None if self.demand.limit is None else self.sign * self.demand.limit

    @property
    def stated_worst(self) -> float | None:
        """The lowest gain of one episode, if that is known beforehand."""
        if isinstance(self.objective, Reach):
            return min(0.0, self.sign)
        is_usual_way = self.objective._measure.maximize == self.demand.maximize
        worst = self.objective.worst
        return self.sign * worst if worst is not None and is_usual_way else None

    def worst(self, seen: Extremes) -> float:
        """Return the lowest gain of one episode: as stated, or the worst step seen at each time."""
        if (stated := self.stated_worst) is not None:
            return stated
        if (step := min(self.sign * seen.lowest, self.sign * seen.highest)) == 0:
            return 0.0
        if (steps := self._steps(seen)) == math.inf:
            kind = type(self.objective).__name__
            raise ValueError(
                f"A sampled claim on {objective_words(self.objective)} needs the worst total that "
                f"one episode can have, since a step can score {self.sign * step:g} and there is "
                f"no time limit. Pass that total as {kind}(..., worst=...), or give a horizon."
            )
        return step * steps

    def best(self, seen: Extremes) -> float:
        """Return the highest gain that the steps so far allow, or infinity if they say nothing."""
        if self.is_probability:
            return max(0.0, self.sign)
        if (step := max(self.sign * seen.lowest, self.sign * seen.highest)) > 0:
            return step * self._steps(seen)
        return 0.0 if seen.lowest < seen.highest else math.inf

    def _steps(self, seen: Extremes) -> float:
        discount = self.objective._measure.discount
        return seen.horizon if discount == 1 else (1 - discount**seen.horizon) / (1 - discount)


def gains_of(episode: Episode, aims: Sequence[Aim], simulator: Simulator) -> list[float]:
    """Return an episode's gains for a search. One that was cut off gets no more than the worst."""
    gains = [aim.sign * total for aim, total in zip(aims, episode.totals, strict=True)]
    for at, aim in enumerate(aims):
        if episode.are_cut_off[at]:
            gains[at] = min(gains[at], aim.stated_worst or 0.0)
    return gains


@dataclass(frozen=True)
class Rating:
    """One number for a tree: its value, less what it misses of side conditions, less its size."""

    aims: Sequence[Aim]
    margins: Sequence[float]
    """For each aim, how far beyond its limit a tree must be for the last test to show that."""
    scale: float = 1.0
    """The size of the differences between the objective's gains."""
    price: float = 0.0
    """Of one test."""
    strictness: float = 1e3
    """What it costs to miss a side condition by its whole limit, in units of `scale`."""

    def of(self, gains: Floats, variants: Ints, tests: int) -> float:
        """Rate the gains [episodes, aims] of episodes in variants that are numbered from 0."""
        values = [value_of(gains[:, at], variants, aim) for at, aim in enumerate(self.aims)]
        return values[0] - self.strictness * self.scale * self.missed(values) - self.price * tests

    def missed(self, values: Sequence[float]) -> float:
        """Return by how much values miss the side conditions, in shares of their room."""
        missed = 0.0
        for aim, value, margin in list(zip(self.aims, values, self.margins, strict=True))[1:]:
            assert aim.least is not None
            room = max(0, aim.sign) - aim.least if aim.is_probability else abs(aim.least)
            wanted = aim.least + (
                min(margin, _MOST_OF_ROOM * room) if aim.is_probability else margin
            )
            missed += max(0.0, wanted - value) / max(room, 1e-3)
        return missed


def value_of(gains: Floats, variants: Ints, aim: Aim) -> float:
    """Estimate the mean, or the worst variant's value.

    With few episodes in each variant the lowest mean is mostly noise, so the mean of all has a
    share, which also gives a search a way forward where the worst variant is stuck.
    """
    mean = float(gains.sum()) / len(gains)
    if aim.demand.mean or not variants.any():
        return mean
    counts = np.bincount(variants)
    lowest = float((np.bincount(variants, gains) / counts).min())
    trust = min(0.95, len(gains) / (len(gains) + 2 * len(counts)))
    return trust * lowest + (1 - trust) * mean
