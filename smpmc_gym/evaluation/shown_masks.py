"""Make the action mask a part of the observation, for an agent that reads it and need not obey.

A model marks masked actions and ends the episode there, which serves any agent that keeps off them.
Another needs the real outcome of such an action, and the mask just as the environment gave it. So
it is verified in a family that observes the pair of observation and mask, where no mask binds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs.family import family_of, record_of
from smpmc_gym.envs.masks import open_mask, read_mask
from smpmc_gym.evaluation.agents import Actor, Agent, Stochastic
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.model.objectives import Objective, Step
from smpmc_gym.policy.features import LazyFeatures


class ShowsMask(gym.Wrapper):
    """Observes the environment's observation and its mask."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        masks = gym.spaces.MultiBinary(len(open_mask(env.action_space)))
        self.observation_space = gym.spaces.Tuple((env.observation_space, masks))

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        return self._with_mask(observation, info), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        seen = self._with_mask(observation, None if terminated else info)
        return seen, reward, terminated, truncated, info

    def _with_mask(self, observation: Any, info: dict[str, Any] | None) -> tuple[Any, Any]:
        mask = None if info is None else read_mask(self.env, info)
        return observation, (open_mask(self.action_space) if mask is None else mask).astype(np.int8)


class _SeesMask:
    """An agent that reads masks, as one that finds them in its observations."""

    def __init__(self, agent: Agent) -> None:
        self._actor = Actor(agent)

    def predict(self, observation: Any, state: Any, episode_start: Any) -> tuple[Any, Any]:
        """Return the agent's action, and its next state."""
        seen, mask = observation
        return self._actor(seen, state, bool(episode_start[0]), np.asarray(mask, np.bool_))


def seeing_masks(agent: Agent) -> Agent:
    """Return the agent for the observations of `showing_masks`."""
    seeing = _SeesMask(agent)
    if isinstance(agent, Stochastic):
        return Stochastic(lambda pair: seeing.predict(pair, None, [True])[0].given)
    return seeing


def showing_masks(setting: Setting) -> Setting:
    """Return the same setting, in which each observation comes with its mask."""
    record = record_of(setting.family)
    source = replace(record.source, factory=partial(_made, record.source.factory))
    family = family_of(replace(record, source=source))
    return Setting(family, on_pairs(setting.objective, setting), _no_features)


def on_pairs(objective: Objective, setting: Setting) -> Objective:
    """Return an objective that scores a step of `ShowsMask` as this one scores the plain step."""
    parts = {field.name: getattr(objective, field.name) for field in fields(objective)}
    functions: dict[str, Any] = {
        name: partial(_on_plain_step, part, setting._reader)
        for name, part in parts.items()
        if callable(part)
    }
    return replace(objective, **functions)


def _made(factory: Callable[..., gym.Env], /, **arguments: Any) -> gym.Env:
    return ShowsMask(factory(**arguments))


def _no_features(_: Any) -> dict[str, int]:
    return {"none": 0}


def _on_plain_step(function: Callable[[Step], Any], read: Callable[[Any], Any], step: Step) -> Any:
    seen = step.observation[0]
    return function(replace(step, observation=seen, features=LazyFeatures(read, seen)))
