"""Keep the best agent of a training run, as practitioners do, rather than the last."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from smpmc_gym.comparison.baselines.masking import shielded
from smpmc_gym.evaluation.exact import verify_in
from smpmc_gym.evaluation.setting import Setting

CHECKPOINTS = 10

_MOST_VARIANTS = 100


class Checkpoints:
    """Rates an agent at even intervals, by its exact worst and mean value in training."""

    def __init__(self, setting: Setting, steps: int, by_mean: bool = False) -> None:
        self.best: Any = None
        self.setting, self.steps = setting, steps
        self._by_mean = by_mean
        self._interval = max(1, steps // CHECKPOINTS)
        self._due = self._interval
        self._best_rating: tuple[float, float] | None = None

    def is_due(self, steps_taken: int) -> bool:
        """Return True once in each interval."""
        if steps_taken < self._due:
            return False
        self._due = steps_taken + self._interval
        return True

    def offer(self, agent: Any, snapshot: Callable[[], Any]) -> None:
        """Keep what `snapshot` returns if the agent is the best so far."""
        setting = self.setting
        result = verify_in(setting, shielded(agent, setting), _MOST_VARIANTS)
        sign = 1 if setting.maximize else -1
        worst, mean = sign * result.value, sign * result.mean
        rating = (mean, worst) if self._by_mean else (worst, mean)
        if self._best_rating is None or rating >= self._best_rating:
            self.best, self._best_rating = snapshot(), rating
