"""What the learners share: the task that they train on, and the choice of their best agent."""

from __future__ import annotations

import copy
import random
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit, TransformReward

from smpmc_gym.comparison.baselines.masking import Shield, shielded
from smpmc_gym.envs.family import record_of
from smpmc_gym.envs.record import Variant
from smpmc_gym.envs.training import FamilyEnv
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.evaluation.chains import summary_in
from smpmc_gym.evaluation.episodes import NumpyActions, Scored
from smpmc_gym.evaluation.rollouts import evaluate
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.evaluation.tabular import Checkpoint
from smpmc_gym.export import observed_interface
from smpmc_gym.model.mdp import Bools, Floats
from smpmc_gym.policy.interface import Interface

CHECKPOINTS = 10
_MOST_VARIANTS = 100
_VARIANTS_PLAYED, _EPISODES_PLAYED = 10, 20
"""Where there is no model, a checkpoint plays about so many episodes in all."""
_SEED_OF_RATING = 2**31
"""Apart from the seeds of the table, so that a lucky checkpoint is not scored on its luck."""
_STEPS_OF_SURVEY = 2_000
_LONGEST_EPISODE = 1_000
_DISCOUNT_FOR_NONE = 0.99


@dataclass(frozen=True)
class Senses:
    """How a baseline meets the environment: by the tree's features, and by numbered actions."""

    interface: Interface
    is_raw: bool
    """Whether a float is read as it is. With a model, it is its rank among those that occur."""

    def __getstate__(self) -> dict[str, Any]:
        return {"interface": self.interface, "is_raw": self.is_raw}

    @property
    def n_actions(self) -> int:
        return len(self.interface.actions)

    def read(self, observation: Any) -> tuple[float, ...]:
        """Return the value of each feature."""
        return tuple(self._reader(observation))

    def action(self, index: Any) -> Any:
        """Return the environment's action for an index."""
        return copy.deepcopy(self.interface.actions[int(index)])

    @cached_property
    def _reader(self) -> Callable[[Any], Iterable[float]]:
        return self.interface.reader() if self.is_raw else self.interface.features


class Snapshot(NamedTuple):
    """An agent as it was after some steps of training."""

    steps: int
    agent: Any


class TrainingRun(NamedTuple):
    """The best snapshot of a run, and the rating of each."""

    agent: Any
    rating: tuple[float, float]
    """Higher is better."""
    curve: tuple[Checkpoint, ...]


@dataclass(frozen=True)
class Course:
    """The family that baselines learn on. It has a model if its setting holds one."""

    setting: Setting
    by_mean: bool = False

    @property
    def has_model(self) -> bool:
        return self.setting.held is not None

    @cached_property
    def senses(self) -> Senses:
        if self.has_model:
            return Senses(self.setting.model.interface, is_raw=False)
        return Senses(observed_interface(self.setting.family, self.setting.features), is_raw=True)

    @cached_property
    def shield(self) -> Shield | None:
        """What keeps an agent off masked actions, if there are any."""
        setting = self.setting
        if self.has_model:
            has_masks = len(setting.model.mdp.masked_branches) > 0
        else:
            has_masks = record_of(setting.family).mask_actions
        return Shield(setting.family, self.senses.interface.actions) if has_masks else None

    @property
    def discount(self) -> float:
        """The discount to learn with, below 1. Agents are still measured by the objective."""
        discount = self.setting.objective._measure.discount
        return discount if discount < 1 else _DISCOUNT_FOR_NONE

    @cached_property
    def rows(self) -> Floats:
        """[observations, features]: all of the model's, or else those that random play meets."""
        if self.has_model:
            return self.setting.model.feature_values.astype(np.float64)
        senses, chance = self.senses, random.Random(0)
        with TrainingEnv(self) as env:
            rows = [senses.read(env.reset(seed=0)[0])]
            while len(rows) < _STEPS_OF_SURVEY:
                seen, _, *ends, _ = env.step(senses.action(chance.randrange(senses.n_actions)))
                rows += map(senses.read, [seen, env.reset()[0]] if any(ends) else [seen])
        return np.array(rows, np.float64)

    @cached_property
    def is_real(self) -> Bools:
        """[features]: whether one takes other values than whole numbers."""
        return (self.rows % 1 != 0).any(axis=0)

    def best_of(self, snapshots: Iterable[Snapshot]) -> TrainingRun:
        """Keep the best agent of a run, as practitioners do, and of equals the last."""
        sign, curve, rated = 1 if self.setting.maximize else -1, [], []
        for steps, agent in snapshots:
            curve.append(point := Checkpoint(steps, *self._worst_and_mean(agent)))
            worst, mean = sign * point.worst, sign * point.mean
            rated.append(((mean, worst) if self.by_mean else (worst, mean), agent))
        rating, agent = max(reversed(rated), key=lambda pair: pair[0])
        return TrainingRun(agent, rating, tuple(curve))

    def _worst_and_mean(self, agent: Agent) -> tuple[float, float]:
        setting, agent = self.setting, shielded(agent, self.shield)
        if self.has_model:
            return summary_in(setting, agent, _MOST_VARIANTS)[:2]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*cut off")
            report = evaluate(
                agent,
                setting.family,
                setting.objective,
                features=setting.features,
                episodes=_EPISODES_PLAYED // min(setting.n_variants, _VARIANTS_PLAYED),
                max_variants=_VARIANTS_PLAYED,
                max_steps=_LONGEST_EPISODE,
                seed=_SEED_OF_RATING,
            )
        return report.worst.mean, report.mean


class TrainingEnv(FamilyEnv):
    """The family with the objective as its reward. A learner in a loop gets a new start."""

    def __init__(self, course: Course) -> None:
        self._course = course
        super().__init__(course.setting.family)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        shield = self._course.shield
        return super().step(action if shield is None else shield(action, self.action_masks()))

    def _make(self, variant: Variant) -> gym.Env:
        setting = self._course.setting
        sign = 1 if setting.maximize else -1
        scored: gym.Env = Scored(variant, setting)
        if not self._course.has_model or setting.model.notes.numpy_actions:
            scored = NumpyActions(scored)
        return TimeLimit(TransformReward(scored, lambda r: sign * float(r)), _LONGEST_EPISODE)
