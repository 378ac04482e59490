"""Take the time limits and Gymnasium's checks out of an environment's steps.

Only a wrapper that is exactly as Gymnasium ships it is taken out: a subclass, or one whose `step`
or `reset` has been replaced, runs like any other code. What is read here once, before the first
`reset`, is watched: each class says by `rest_on` which places must not change.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from typing import Any

import gymnasium as gym
from gymnasium import wrappers

from smpmc_gym.envs.instances import FixedLayout, FixedOptions, layers
from smpmc_gym.envs.places import Contents, Slot
from smpmc_gym.envs.staged import Staged
from smpmc_gym.export.replay.script import refuse
from smpmc_gym.export.setup.spaces import read_space
from smpmc_gym.model.objectives import Horizon
from smpmc_gym.policy.spaces import Space, union

_SHIPPED = ("gymnasium.", "smpmc_gym.envs.")
_SHOW = (wrappers.HumanRendering, wrappers.RecordVideo, wrappers.RenderCollection)
_CHECK = (wrappers.PassiveEnvChecker, wrappers.OrderEnforcing)
_PASS_THE_ENDING_ON = (
    gym.Wrapper,
    gym.ObservationWrapper,
    gym.RewardWrapper,
    gym.ActionWrapper,
    wrappers.TimeLimit,
    wrappers.RecordEpisodeStatistics,
    Staged,
    *_SHOW,
    *_CHECK,
)
_PASS_THE_OBSERVATION_ON = (
    *(cls for cls in _PASS_THE_ENDING_ON if cls not in (gym.ObservationWrapper, Staged)),
    FixedLayout,
    FixedOptions,
)


def prepare_for_play(env: gym.Env, horizon: Horizon) -> None:
    """Let an environment open no window, and lift the time limits that `horizon` replaces."""
    if env.unwrapped.render_mode is not None:
        env.unwrapped.render_mode = None
    for layer in layers(env):
        if isinstance(layer, wrappers.TimeLimit) and horizon != "env":
            layer._max_episode_steps = math.inf  # type: ignore[assignment]
    _bypass([layer for layer in layers(env) if _is_stock(layer, _SHOW)])


class Shortcuts:
    """Bypasses the checks, and with `takes_limits` the limits that count the agent's own steps.

    Under a wrapper that may repeat steps, or act on `truncated`, a limit stays a counter.
    """

    def __init__(self, env: gym.Env, horizon: Horizon, *, takes_limits: bool) -> None:
        chain = layers(env)
        outer = list(itertools.takewhile(lambda w: _runs(w, "step", _PASS_THE_ENDING_ON), chain))
        limits: list[Any] = [
            w for w in outer if takes_limits and _is_stock(w, [wrappers.TimeLimit])
        ]
        checks = [layer for layer in chain if _is_stock(layer, _CHECK)]
        around = chain[: chain.index(limits[-1])] if limits else []
        is_plain = all(_is_stock(layer, _PASS_THE_ENDING_ON) for layer in around)
        prepare_for_play(env, horizon)
        _bypass(checks + limits if is_plain else checks)
        self.bypass_all = is_plain and len(checks + limits) == len(chain) - 1
        self._chain, self._limits = chain, limits
        smallest = min((limit._max_episode_steps for limit in limits), default=math.inf)
        self.limit = None if smallest == math.inf else math.ceil(smallest)
        self.calls: list[list[str]] = []
        """For each limit, the calls that have reached it, if the user's code is around one."""
        for limit in limits:
            del limit._elapsed_steps  # Whoever reads it fails, and export then keeps the wrapper.
        if limits and not is_plain:
            self.calls = [_bypass_and_count(limit) for limit in limits]

    def rest_on(self, place: Slot | Contents) -> bool:
        """Whether a place is part of a limit that was taken out, or links two layers."""
        if not isinstance(place, Slot) or not self._limits:
            return False
        owners = self._chain[:-1] if place.name == "env" else self._limits
        return any(place.record.fields is vars(owner) for owner in owners)

    def counted_right(self, *, is_step: bool) -> bool:
        """Whether, to each limit, the last call was one step, or ended with a reset."""
        return all((c == ["step"]) if is_step else (c[-1:] == ["reset"]) for c in self.calls)


class DeclaredActions:
    """The actions that an environment has when it is made. The model has no others."""

    def __init__(self, env: gym.Env, declared: Space) -> None:
        self._env, self._space = env, env.action_space
        self._declared = declared
        self._harmless = {declared}

    def rest_on(self, place: Slot | Contents) -> bool:
        """Whether a place holds an action space, or is part of one."""
        is_inside = isinstance(place, Slot) and place.record.fields is vars(self._space)
        return is_inside or "action_space" in place.path

    def refuse_others(self) -> None:
        """Refuse if the action space now has an action that it had not."""
        if (space := read_space(self._env.action_space, "action")) in self._harmless:
            return
        if union(space, self._declared) != self._declared:
            refuse(
                f"changes its action space to {self._env.action_space} during an episode. Declare "
                f"all actions in the constructor, and rule some out with an action mask"
            )
        self._harmless.add(space)


def may_change_observations(env: gym.Env) -> bool:
    """Whether a wrapper has code that might alter what the environment shows.

    A mission's labels have settled the names of what it is shown, so only wrappers around it count.
    """
    around = itertools.takewhile(lambda layer: type(layer) is not Staged, layers(env)[:-1])
    return not all(
        _runs(wrapper, method, _PASS_THE_OBSERVATION_ON)
        for wrapper in around
        for method in ("step", "reset")
    )


def _runs(layer: gym.Env, name: str, classes: Collection[type]) -> bool:
    """Whether a layer's method is, untouched, that of one of these classes."""
    method = getattr(type(layer), name)
    is_ours = getattr(method, "__globals__", {}).get("__name__", "").startswith(_SHIPPED)
    return is_ours and name not in vars(layer) and any(method is getattr(k, name) for k in classes)


def _is_stock(layer: gym.Env, classes: Collection[type]) -> bool:
    """Whether a layer is of exactly one of these classes, with its own `step` and `reset`."""
    return (
        type(layer) in classes and _runs(layer, "step", classes) and _runs(layer, "reset", classes)
    )


def _bypass(bypassed: list[Any]) -> None:
    """Send each one's calls on to the next layer that runs."""
    for wrapper in bypassed:
        inner = wrapper.env
        while inner in bypassed:
            inner = inner.env
        vars(wrapper).update(
            step=lambda action, inner=inner: inner.step(action),
            reset=lambda inner=inner, **named: inner.reset(**named),
        )


def _bypass_and_count(wrapper: Any) -> list[str]:
    calls: list[str] = []

    def step(action: Any) -> Any:
        calls.append("step")
        return wrapper.env.step(action)

    def reset(**named: Any) -> Any:
        calls.append("reset")
        return wrapper.env.reset(**named)

    vars(wrapper).update(step=step, reset=reset)
    return calls
