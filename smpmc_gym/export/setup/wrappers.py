"""Take the time limits and Gymnasium's checks out of an environment's steps."""

from __future__ import annotations

import itertools
import math

import gymnasium as gym
from gymnasium import wrappers

from smpmc_gym.envs.instances import FixedLayout, layers
from smpmc_gym.model.objectives import Horizon

_ONLY_LOOK = (
    wrappers.PassiveEnvChecker,
    wrappers.OrderEnforcing,
    wrappers.HumanRendering,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
)
_PASS_THE_ENDING_ON = (
    gym.Wrapper,
    gym.ObservationWrapper,
    gym.RewardWrapper,
    gym.ActionWrapper,
    wrappers.TimeLimit,
    wrappers.RecordEpisodeStatistics,
    *_ONLY_LOOK,
)
_PASS_THE_OBSERVATION_ON = (
    *(kind for kind in _PASS_THE_ENDING_ON if kind is not gym.ObservationWrapper),
    FixedLayout,
)


def quieten(env: gym.Env, horizon: Horizon) -> None:
    """Let an environment open no window, and lift the time limits that `horizon` replaces."""
    if env.unwrapped.render_mode is not None:
        env.unwrapped.render_mode = None
    for layer in layers(env):
        if type(layer) in _ONLY_LOOK:
            _bypass(layer)
        elif isinstance(layer, wrappers.TimeLimit) and horizon != "env":
            layer._max_episode_steps = math.inf  # type: ignore[assignment]
    _shorten(env)


def take_time_limit(env: gym.Env) -> int | None:
    """Bypass the time limits that count the agent's own steps, and return the smallest.

    Under a wrapper that may repeat steps, or act on `truncated`, a limit stays a counter.
    """
    outer = itertools.takewhile(lambda w: _inherits(w, "step", _PASS_THE_ENDING_ON), layers(env))
    limits = [layer for layer in outer if type(layer) is wrappers.TimeLimit]
    for limit in limits:
        _bypass(limit)
        del limit._elapsed_steps  # Whoever reads it fails, and the export then keeps the wrapper.
    _shorten(env)
    smallest = min((limit._max_episode_steps for limit in limits), default=math.inf)
    return None if smallest == math.inf else int(smallest)


def may_change_observations(env: gym.Env) -> bool:
    return not all(
        _inherits(wrapper, method, _PASS_THE_OBSERVATION_ON)
        for wrapper in layers(env)[:-1]
        for method in ("step", "reset")
    )


def _inherits(layer: gym.Env, method: str, kinds: tuple[type, ...]) -> bool:
    return any(getattr(type(layer), method) is getattr(kind, method) for kind in kinds)


def _bypass(wrapper: gym.Env) -> None:
    vars(wrapper).update(step=None, reset=None)


def _shorten(env: gym.Env) -> None:
    """Point each bypassed wrapper at the methods of the next layer that runs."""
    for layer in reversed(layers(env)):
        if isinstance(layer, gym.Wrapper) and _is_bypassed(layer):
            vars(layer).update(step=layer.env.step, reset=layer.env.reset)


def _is_bypassed(wrapper: gym.Wrapper) -> bool:
    return type(wrapper) in (*_ONLY_LOOK, wrappers.TimeLimit) and "step" in vars(wrapper)
