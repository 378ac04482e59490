"""The task that the learning baselines train on."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
from gymnasium.wrappers import TimeLimit, TransformReward

from smpmc_gym.comparison.baselines.masking import Shield
from smpmc_gym.envs.record import Variant
from smpmc_gym.envs.training import FamilyEnv
from smpmc_gym.evaluation.episodes import NumpyActions, Scored
from smpmc_gym.evaluation.setting import Setting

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
        """Learners need a discount below 1. They are still measured by the objective itself."""
        discount = self._setting.objective._measure.discount
        return discount if discount < 1 else _DISCOUNT_FOR_NONE

    def _make(self, variant: Variant) -> gym.Env:
        sign = 1 if self._setting.maximize else -1
        scored: gym.Env = Scored(variant, self._setting)
        scored = NumpyActions(scored) if self._setting.model().notes.numpy_actions else scored
        return TimeLimit(TransformReward(scored, lambda r: sign * float(r)), _LONGEST_EPISODE)
