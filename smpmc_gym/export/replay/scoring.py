"""Read what `reset` and `step` return, and score it by the objective."""

from __future__ import annotations

import copy
import math
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.export.replay.script import CLOCK, Stop, halt, refuse
from smpmc_gym.export.setup.spaces import Features
from smpmc_gym.export.standins.base import settled
from smpmc_gym.export.standins.parameter import Column, LazyNumber
from smpmc_gym.model.objectives import Objective, Return, Step
from smpmc_gym.policy.lazy_features import LazyFeatures
from smpmc_gym.policy.spaces import Key, Space

Score = float | Column
"""A number, or one for each time."""


class NeedsFeatures(Stop):
    """The objective reads features, which are known only once all variants are described."""


class ObjectiveFailed(Exception):
    """Carries an error of the user's objective, which is no fault of the environment."""


class Scorer:
    def __init__(self, objective: Objective, space: Space, features: Features | None) -> None:
        self.observations: dict[Key, Any] = {}
        """The first real observation with each key."""
        self._objective = objective
        self._space = space
        self._features = features or _unknown_features

    def observe(self, observation: Any) -> Key:
        observation = settled(observation)
        try:
            key = self._space.key(observation)
        except ValueError as error:
            refuse(
                f"gave the observation {observation!r:.200}, which is outside its observation "
                f"space: {error}. Correct the space"
            )
        if key not in self.observations:
            self.observations[key] = copy.deepcopy(observation)
        return key

    def start(self, result: Any) -> Key:
        if type(result) is not tuple or len(result) != 2 or not isinstance(result[1], dict):
            refuse("must return (observation, info) from reset. Was it written for the old gym?")
        return self.observe(result[0])

    def step(self, action: Any, result: Any) -> tuple[Key, Score, bool]:
        """Return the observation's key, the score, and whether the episode ends."""
        if type(result) not in (tuple, list) or len(result) != 5:
            refuse(
                "must return five values from step: observation, reward, terminated, truncated "
                "and info. The four values of the old gym do not say why an episode ends"
            )
        observation, reward, terminated, truncated, info = result
        key, terminated = self.observe(observation), bool(terminated)
        reward = reward if _is_timed(reward) else _number(reward)
        ends = False
        if type(self._objective) is not Return:
            observation = settled(observation)
            features = LazyFeatures(self._features, observation)
            reward, ends = self._score(
                Step(action, observation, features, reward, terminated, info)
            )
        score = reward.column if type(reward) is LazyNumber else reward
        return key, score, ends or terminated or bool(truncated)

    def _score(self, step: Step) -> tuple[float, bool]:
        try:
            return self._objective._score(step)
        except Exception as error:
            raise ObjectiveFailed from error


def _is_timed(reward: Any) -> bool:
    return type(reward) is LazyNumber and reward.column.parameter == CLOCK


def _number(reward: Any) -> float:
    reward = settled(reward)
    if type(reward) not in (int, float):
        if np.size(reward) != 1:
            refuse(f"pays a vector of rewards, {reward!r}. Wrap it to pay one number")
        if isinstance(reward, str | bytes) or not hasattr(np.ravel(reward)[0], "__float__"):
            refuse(f"pays {reward!r}, which is no number")
        reward = np.ravel(reward)[0]
    if not math.isfinite(reward):
        refuse(f"pays {reward}, and an exact model needs finite rewards")
    return float(reward)


def _unknown_features(observation: Any) -> NoReturn:
    halt(NeedsFeatures())
