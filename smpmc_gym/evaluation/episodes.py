"""Episodes in the real environment, scored by an objective."""

from __future__ import annotations

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit

from smpmc_gym.envs.instances import layers, reseed
from smpmc_gym.envs.masks import read_mask
from smpmc_gym.envs.record import Variant
from smpmc_gym.evaluation.agents import Actor, checked_action
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.model.objectives import Step
from smpmc_gym.policy.lazy_features import LazyFeatures


class Scored(gym.Wrapper):
    """A variant whose reward is the objective's score, and that ends when the objective does."""

    def __init__(self, variant: Variant, setting: Setting) -> None:
        super().__init__(_with_horizon(variant.make(), setting.objective.horizon))
        self._setting = setting

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        features = LazyFeatures(self._setting.read_features, observation)
        step = Step(action, observation, features, _scalar(reward), bool(terminated), info)
        score, ends = self._setting.objective._score(step)
        return observation, score, step.terminated or ends, bool(truncated), info


class PlayedStep(NamedTuple):
    """One step of an episode."""

    action: Any
    reward: float
    ends: bool


def moves(env: gym.Env, actor: Actor, start: tuple[Any, dict[str, Any]]) -> Iterator[PlayedStep]:
    """Play on from what `reset` returned, to the end of the episode."""
    observation, info = start
    space, state, starts, ends = env.action_space, None, True, False
    while not ends:
        mask = read_mask(env, info) if actor.takes_masks else None
        action, state = actor(observation, state, starts, mask)
        action = checked_action(action, space)
        observation, reward, terminated, truncated, info = env.step(action)
        starts, ends = False, terminated or truncated
        yield PlayedStep(action, _scalar(reward), ends)


def seed_generators(env: gym.Env, seeds: np.random.Generator) -> None:
    """Seed the chance that `reset(seed=...)` leaves out, or each new copy would repeat the last."""
    owned = [value for layer in layers(env) for value in vars(layer).values()]
    kinds = np.random.Generator | np.random.RandomState | random.Random
    for generator in (random, np.random, *(value for value in owned if isinstance(value, kinds))):
        reseed(generator, int(seeds.integers(2**32)))
    for space in (env.action_space, env.observation_space):
        space.seed(int(seeds.integers(2**31)))


@contextmanager
def global_generators_kept() -> Iterator[None]:
    """Put `random` and `np.random` back afterwards."""
    of_python, of_numpy = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)


def _with_horizon(env: gym.Env, horizon: int | str | None) -> gym.Env:
    if isinstance(horizon, str):
        return env
    for layer in layers(env):
        if isinstance(layer, TimeLimit):
            layer._max_episode_steps = sys.maxsize
    return env if horizon is None else TimeLimit(env, horizon)


def _scalar(reward: Any) -> float:
    if isinstance(reward, int | float):
        return float(reward)
    if np.size(reward) != 1:
        raise ValueError(f"A reward must be one number, but the environment gave {reward!r}.")
    return float(np.asarray(reward).item())
