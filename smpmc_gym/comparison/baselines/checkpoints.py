"""What the learners share: the task that they train on, and the choice of their best agent."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.wrappers import TimeLimit, TransformReward

from smpmc_gym.comparison.baselines.masking import Shield, shielded
from smpmc_gym.envs.record import Variant
from smpmc_gym.envs.training import FamilyEnv
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.evaluation.chains import summary_in
from smpmc_gym.evaluation.episodes import NumpyActions, Scored
from smpmc_gym.evaluation.setting import Setting

_CHECKPOINTS = 10
_MOST_VARIANTS = 100
_LONGEST_EPISODE = 1_000
_DISCOUNT_FOR_NONE = 0.99


class TrainingEnv(FamilyEnv):
    """The family with the objective as its reward. A learner in a loop gets a new start."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._shield = Shield.of(setting)
        super().__init__(setting.family)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        shield = self._shield
        return super().step(action if shield is None else shield(action, self.action_masks()))

    @property
    def discount(self) -> float:
        """The discount to learn with, below 1. Agents are still measured by the objective."""
        discount = self._setting.objective._measure.discount
        return discount if discount < 1 else _DISCOUNT_FOR_NONE

    def _make(self, variant: Variant) -> gym.Env:
        sign = 1 if self._setting.maximize else -1
        scored: gym.Env = Scored(variant, self._setting)
        scored = NumpyActions(scored) if self._setting.model.notes.numpy_actions else scored
        return TimeLimit(TransformReward(scored, lambda r: sign * float(r)), _LONGEST_EPISODE)


class Checkpoints:
    """Keeps the best agent of a training run, as practitioners do, rather than the last.

    It rates the agent at even intervals, by its exact worst and mean value over the family.
    """

    def __init__(self, setting: Setting, steps: int, by_mean: bool = False) -> None:
        self.best: Any = None
        self.setting, self.steps = setting, steps
        self._by_mean = by_mean
        self._interval = max(1, steps // _CHECKPOINTS)
        self._due = self._interval
        self._best_rating: tuple[float, float] | None = None

    def is_due(self, steps_taken: int) -> bool:
        """Return True once in each interval."""
        if steps_taken < self._due:
            return False
        self._due = steps_taken + self._interval
        return True

    def offer(self, agent: Agent, snapshot: Callable[[], Any]) -> None:
        """Keep what `snapshot` returns if the agent is the best so far."""
        setting = self.setting
        result = summary_in(setting, shielded(agent, setting), _MOST_VARIANTS)
        sign = 1 if setting.maximize else -1
        worst, mean = sign * result.value, sign * result.mean
        rating = (mean, worst) if self._by_mean else (worst, mean)
        if self._best_rating is None or rating >= self._best_rating:
            self.best, self._best_rating = snapshot(), rating
