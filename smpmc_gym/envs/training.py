"""A family as one environment, for training with any RL library."""

from __future__ import annotations

import random
from collections import OrderedDict
from functools import reduce
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from smpmc_gym._arguments import whole_number
from smpmc_gym.envs.family import EnvFamily, FamilyLike, as_family, record_of
from smpmc_gym.envs.masks import open_mask, read_mask
from smpmc_gym.envs.record import Variant
from smpmc_gym.model.mdp import Bools

_KEPT_OPEN = 512


class FamilyEnv(gym.Env[Any, Any]):
    """Draws one of a family's variants, uniformly, at each `reset`.

    The agent is not told which. `info["variant"]` of `reset` is its index in the family, and
    `reset(options={"variant": index})` picks one. Where variants differ in size, the observation
    space holds the observations of all. A `Range` is drawn uniformly too: `self.variant` has its
    value, and the index then tells only the other parameters.
    """

    def __init__(self, family: FamilyLike) -> None:
        self.family = as_family(family)
        self.variant: Variant | None = None
        self._size = record_of(self.family).size
        self._open: OrderedDict[int, gym.Env] = OrderedDict()
        self._current: gym.Env | None = None
        self._drawn: gym.Env | None = None
        self._info: dict[str, Any] = {}
        # Of a large family only some are looked at now. `reset` checks the others as they come.
        steps = min(self._size, _KEPT_OPEN) - 1
        envs = [self._env((self._size - 1) * step // max(steps, 1)) for step in range(steps + 1)]
        self.observation_space = reduce(_hull, (env.observation_space for env in envs))
        self.action_space = envs[0].action_space
        self.metadata = dict(envs[0].metadata)
        self.render_mode = envs[0].render_mode
        for env in envs:
            self._check_spaces(env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        options = dict(options or {})
        index = self._chosen(picked := options.pop("variant", None))
        self._close_drawn()
        if is_new := picked is None and bool(record_of(self.family).ranges):
            self.variant = self.family[index]._at(self._point())
            self._current = self._drawn = self._make(self.variant)
        else:
            is_new = index not in self._open
            self.variant, self._current = self.family[index], self._env(index)
        if is_new:
            self._check_spaces(self._current)
        own_seed = int(self.np_random.integers(2**31))
        observation, self._info = self._current.reset(seed=own_seed, options=options or None)
        return observation, {**self._info, "variant": index}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        result = self._running().step(action)
        self._info = result[-1]
        return result

    def action_masks(self) -> Bools:
        """Return the variant's own action mask, for MaskablePPO. With none, all are allowed."""
        mask = read_mask(self._running(), self._info)
        return open_mask(self.action_space) if mask is None else mask

    def render(self) -> Any:
        return self._running().render()

    def close(self) -> None:
        self._current = None
        self._close_drawn()
        while self._open:
            self._open.popitem()[1].close()

    def _make(self, variant: Variant) -> gym.Env:
        return variant.make()

    def _point(self) -> dict[str, float]:
        ranges = record_of(self.family).ranges.items()
        return {name: float(self.np_random.uniform(span.low, span.high)) for name, span in ranges}

    def _close_drawn(self) -> None:
        if self._drawn is not None:
            self._drawn.close()
            self._drawn = None

    def _running(self) -> gym.Env:
        if self._current is None:
            raise gym.error.ResetNeeded("Call reset() first: it draws the variant.")
        return self._current

    def _chosen(self, index: object) -> int:
        if index is None and self._size >= 2**63:
            return random.Random(self.np_random.bytes(32)).randrange(self._size)
        if index is None:
            return int(self.np_random.integers(self._size))
        if (index := whole_number('options["variant"]', index, least=0)) >= self._size:
            raise ValueError(f'options["variant"] must be below {self._size:,}, not {index}.')
        return index

    def _env(self, index: int) -> gym.Env:
        if index not in self._open:
            self._open[index] = self._make(self.family[index])
            if len(self._open) > _KEPT_OPEN:
                self._open.popitem(last=False)[1].close()
        self._open.move_to_end(index)
        return self._open[index]

    def _check_spaces(self, env: gym.Env) -> None:
        if env.action_space != self.action_space:
            raise _mismatch("action", self.action_space, env.action_space)
        if _hull(self.observation_space, env.observation_space) != self.observation_space:
            raise _mismatch("observation", self.observation_space, env.observation_space)


def family_behind(family: object) -> EnvFamily:
    """Read a `family` argument, for which a `FamilyEnv` stands for its family."""
    return family.family if type(family) is FamilyEnv else as_family(family)


def _hull(first: Any, second: Any) -> gym.Space[Any]:
    """Return the smallest space of the same kind that holds both."""
    if first == second:
        return first
    if type(first) is type(second) and first.shape == second.shape:
        if isinstance(first, spaces.Discrete):
            start = min(first.start, second.start)
            end = max(first.start + first.n, second.start + second.n)
            return spaces.Discrete(int(end - start), start=int(start))
        if isinstance(first, spaces.MultiDiscrete):
            start = np.minimum(first.start, second.start)
            end = np.maximum(first.start + first.nvec, second.start + second.nvec)
            return spaces.MultiDiscrete(end - start, start=start)
        if isinstance(first, spaces.Box):
            low, high = np.minimum(first.low, second.low), np.maximum(first.high, second.high)
            return spaces.Box(low, high, dtype=low.dtype.type)
        if isinstance(first, spaces.Tuple) and len(first) == len(second):
            return spaces.Tuple(map(_hull, first, second))
        if isinstance(first, spaces.Dict) and first.keys() == second.keys():
            return spaces.Dict([(name, _hull(part, second[name])) for name, part in first.items()])
    raise _mismatch("observation", first, second)


def _mismatch(kind: str, first: gym.Space[Any], second: gym.Space[Any]) -> ValueError:
    return ValueError(
        f"One environment needs one {kind} space, but the variants have {first} and {second}. "
        f"Wrap them so that they agree."
    )
