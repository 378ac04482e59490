"""The layers of an environment, and the wrappers that fix how a variant's episodes start."""

from __future__ import annotations

import copy
import random
import sys
from collections.abc import Iterator
from types import CellType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from smpmc_gym.envs import kinds
from smpmc_gym.envs.kinds import GENERATOR, kind_of

_FEW_ITEMS = 32


def layers(env: gym.Env) -> list[gym.Env]:
    """Return the wrappers from the outside in, and then the environment itself."""
    found = [env]
    while isinstance(found[-1], gym.Wrapper):
        found.append(found[-1].env)
    return found


def packages_of(env: gym.Env) -> frozenset[str]:
    """Return the packages that an environment's layers come from."""
    return frozenset(type(layer).__module__.partition(".")[0] for layer in layers(env))


class FixedOptions(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Passes `options` to every `reset`. A caller's own are added, and replace none."""

    def __init__(self, env: gym.Env, options: dict[str, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, options=options)
        gym.Wrapper.__init__(self, env)
        self.reset_options = options

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self.env.reset(seed=seed, options=(options or {}) | own_copy(self.reset_options))


class FixedLayout(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Starts every episode as `reset(seed=layout)` does. The caller's seed drives the steps."""

    def __init__(self, env: gym.Env, layout: int) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, layout=layout)
        gym.Wrapper.__init__(self, env)
        self.layout = layout
        self._chance = np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        if seed is not None:
            self._chance = np.random.default_rng(seed)
        before = global_states()
        result = self.env.reset(seed=self.layout, options=options)
        for generator in generators_in(self.env):
            reseed(generator, int(self._chance.integers(2**32)))
        if global_states() != before:
            for module in (random, np.random):
                module.seed(int(self._chance.integers(2**32)))
        return result


def generators_in(env: gym.Env) -> Iterator[Any]:
    """Yield the generators that a seed may have fixed: in the layers and a little below them."""
    waiting: list[tuple[Any, int]] = [(layer, 0) for layer in layers(env)]
    while waiting:
        value, depth = waiting.pop()
        if kind_of(value) is GENERATOR:
            yield value
        elif depth == 0 or (depth < 3 and _has_attributes(type(value))):
            waiting += [(part, depth + 1) for part in vars(value).values()]
        elif depth < 3 and type(value) in (list, tuple, dict) and len(value) <= _FEW_ITEMS:
            waiting += [(part, depth + 1) for part in kind_of(value).children(value)]


def hidden_generators_in(env: gym.Env) -> list[Any]:
    """Return the generators that lie too deep for `generators_in`, as in an inner environment.

    This looks at all that the environment holds, so it takes about as long as making one.
    """
    known = set(map(id, (*generators_in(env), *kinds.GLOBAL_GENERATORS)))
    held = kinds.reachable([env], _parts)
    return [value for value in held if kind_of(value) is GENERATOR and id(value) not in known]


def _parts(value: Any) -> list[Any]:
    """Python's own objects stay closed, since a logger, say, leads to all of the process."""
    kind, cls = kind_of(value), type(value)
    if kind is not kinds.OBJECT:
        return [] if kind is kinds.FRAME else [*kind.children(value)]
    is_pythons = kinds.package_of(cls) in sys.stdlib_module_names
    is_open = not is_pythons or cls in (CellType, SimpleNamespace)
    return [*kinds.attributes(value).values()] if is_open else []


def _has_attributes(cls: type) -> bool:
    return cls.__dictoffset__ != 0 and not issubclass(cls, gym.Env | ModuleType | type)


class ResetArguments(NamedTuple):
    """The arguments of `reset` that belong to a variant."""

    seed: int | None = None
    options: dict[str, Any] | None = None

    def under(self, outer: ResetArguments) -> ResetArguments:
        """Return what reaches the environment when `outer` is wrapped around this."""
        options = (outer.options or {}) | (self.options or {})
        return ResetArguments(outer.seed if self.seed is None else self.seed, options or None)

    def wrap(self, env: gym.Env) -> gym.Env:
        """Return an environment that passes these arguments itself."""
        env = env if self.options is None else FixedOptions(env, self.options)
        return env if self.seed is None else FixedLayout(env, self.seed)


def without_start(env: gym.Env) -> tuple[gym.Env, ResetArguments]:
    """Undo `ResetArguments.wrap`: return the inner environment, and the arguments."""
    seed, options = None, None
    layer: Any = env
    if type(layer) is FixedLayout and not {"reset", "step"} & vars(layer).keys():
        layer, seed = layer.env, layer.layout
    if type(layer) is FixedOptions and not {"reset", "step"} & vars(layer).keys():
        layer, options = layer.env, layer.reset_options
    return layer, ResetArguments(seed, options)


def own_copy(value: Any) -> Any:
    """Copy containers, so that an environment that changes its argument changes no other's."""
    if type(value) in (list, tuple):
        return type(value)(map(own_copy, value))
    if type(value) is dict:
        return {key: own_copy(part) for key, part in value.items()}
    return copy.copy(value) if type(value) in (set, np.ndarray) else value


def reseed(generator: Any, seed: int) -> None:
    """Seed a generator in place, so that all who hold it see the change."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state  # type: ignore[call-arg]
    else:
        generator.seed(seed)


def global_states() -> tuple[object, object]:
    """Return something that changes when `random` or `np.random` draws, or is seeded."""
    _, words, *rest = np.random.get_state()
    return random.getstate(), (np.asarray(words).tobytes(), *rest)
