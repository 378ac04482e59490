"""Play an agent in the real environment. Rollouts, learners and pictures all step by `moves`."""

from __future__ import annotations

import copy
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit

from smpmc_gym.envs.family import record_of
from smpmc_gym.envs.instances import layers, reseed
from smpmc_gym.envs.masks import allows, read_mask
from smpmc_gym.envs.record import Variant
from smpmc_gym.evaluation.agents import MASK_ADVICE, Actor, checked_action
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.model.objectives import Step
from smpmc_gym.policy.features import LazyFeatures
from smpmc_gym.policy.text import variant_words

T = TypeVar("T")


class Scored(gym.Wrapper):
    """A variant whose reward is the objective's score, and that ends when the objective does."""

    def __init__(self, variant: Variant, setting: Setting) -> None:
        super().__init__(_with_horizon(variant.make(), setting.objective.horizon))
        self._setting, self._variant = setting, variant
        self._binds_masks = record_of(setting.family).mask_actions
        self._info: dict[str, Any] = {}

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, self._info = self.env.reset(**arguments)
        return observation, self._info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        mask = read_mask(self.env, self._info) if self._binds_masks else None
        if mask is not None and not allows(mask, self.action_space, action):
            raise ValueError(
                f"In {variant_words(self._variant.params)}, the agent took the action {action}, "
                f"which is masked there. {MASK_ADVICE}"
            )
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._info = info
        features = LazyFeatures(self._setting.read_features, observation)
        step = Step(action, observation, features, scalar_reward(reward), bool(terminated), info)
        score, ends = self._setting.objective._score(step)
        return observation, score, step.terminated or ends, bool(truncated), info


class NumpyActions(gym.ActionWrapper):
    """Gives a discrete action as the NumPy integer that `action_space.sample()` would."""

    def action(self, action: Any) -> Any:
        return np.int64(action) if type(action) is int else action


class Move(NamedTuple):
    """An action, and what `step` returned for it."""

    action: Any
    observation: Any
    reward: float
    terminated: bool
    truncated: bool
    info: dict[str, Any]

    @property
    def ends(self) -> bool:
        return self.terminated or self.truncated


def moves(env: gym.Env, actor: Actor, start: tuple[Any, dict[str, Any]]) -> Iterator[Move]:
    """Yield each move of one episode, which goes on from what `reset` returned.

    A step is taken only when its move is asked for, so the caller may look at the environment in
    between, score the move by any objectives, or stop early.
    """
    observation, info = start
    space, state, starts, ends = env.action_space, None, True, False
    while not ends:
        mask = read_mask(env, info) if actor.takes_masks else None
        action, state = actor(observation, state, starts, mask)
        action = checked_action(action, space)
        observation, reward, terminated, truncated, info = env.step(action)
        starts, ends = False, terminated or truncated
        yield Move(
            action, observation, scalar_reward(reward), bool(terminated), bool(truncated), info
        )


def play_seeded(
    make: Callable[[], gym.Env], seeds: np.random.Generator, play: Callable[[gym.Env], T]
) -> T:
    """Make an environment, seed all its chance, and return what `play` makes of it.

    The global generators are seeded too, so call it within `global_generators_kept`. Where `step`
    fails on an int, as `action.item()` does, it starts again with NumPy's integers as actions.
    """

    def attempt(env: gym.Env) -> T:
        with closing(env):
            _seed_generators(env, copy.deepcopy(seeds))
            return play(env)

    try:
        return attempt(make())
    except (AttributeError, TypeError) as error:
        if not str(error).startswith("'int' object"):
            raise
    return attempt(NumpyActions(make()))


def _seed_generators(env: gym.Env, seeds: np.random.Generator) -> None:
    """Seed the chance that `reset(seed=...)` leaves out, or each new copy would repeat the last."""
    kinds = np.random.Generator | np.random.RandomState | random.Random
    values = (value for layer in layers(env) for value in vars(layer).values())
    owned = [value for value in values if isinstance(value, kinds)]
    for module in (random, np.random):
        reseed(module, int(seeds.integers(2**32)))
    if owned:  # One with a constant seed may lay out the world, once, in the first reset.
        env.reset(seed=0)
    for generator in owned:
        reseed(generator, int(seeds.integers(2**32)))
    for space in (env.action_space, env.observation_space):
        space.seed(int(seeds.integers(2**31)))


def _with_horizon(env: gym.Env, horizon: int | str | None) -> gym.Env:
    if isinstance(horizon, str):
        return env
    for layer in layers(env):
        if isinstance(layer, TimeLimit):
            layer._max_episode_steps = sys.maxsize
    return env if horizon is None else TimeLimit(env, horizon)


def scalar_reward(reward: Any) -> float:
    """Return a reward as a float. It may be an array of one number."""
    if isinstance(reward, int | float):
        return float(reward)
    if np.size(reward) != 1:
        raise ValueError(f"A reward must be one number, but the environment gave {reward!r}.")
    return float(np.asarray(reward).item())
