"""Find the generators that an environment draws from: its own, and those around it."""

from __future__ import annotations

import functools
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs.instances import generators_in, layers
from smpmc_gym.export.conformance.tape import Generator, Tape
from smpmc_gym.export.replay.patches import Patches

_KINDS = (np.random.Generator, np.random.RandomState, random.Random)


def own_generators(env: gym.Env) -> list[Generator]:
    """Return the generators in an environment's objects."""
    return list({id(g): g for g in generators_in(env) if isinstance(g, _KINDS)}.values())


def shared_generators(env: gym.Env) -> list[Generator]:
    """Return the generators in an environment's classes and modules, and in their spaces."""
    values = [value for scope in _scopes(env) for value in scope.values()]
    values += [vars(v).get("_np_random") for v in values if issubclass(type(v), gym.Space)]
    return list({id(v): v for v in values if issubclass(type(v), _KINDS)}.values())


def _scopes(env: gym.Env) -> list[Any]:
    """Return the variables of the layers' classes, and of the modules of their methods."""
    classes = {cls for layer in layers(env) for cls in type(layer).__mro__}
    own = [vars(c) for c in classes if c.__module__ not in ("builtins", "typing", "gymnasium.core")]
    modules = [v.__globals__ for scope in own for v in scope.values() if type(v) is FunctionType]
    return [*own, *{id(scope): scope for scope in modules}.values()]


class GlobalGenerators:
    """What `random` and `np.random` draw from in the audit's thread. Others keep the real ones."""

    def __init__(self, tape: Tape, seed: int) -> None:
        self._tape, self._seed = tape, seed
        self._made: dict[tuple[ModuleType, bool], Any] = {}
        self.are_steered = False

    @property
    def steered(self) -> list[Any]:
        """Those that draw from the tape."""
        return [generator for (_, is_steered), generator in self._made.items() if is_steered]

    def seed(self, seed: int) -> None:
        """Let the draws that are not steered begin anew."""
        self._seed = seed
        for (_, is_steered), generator in self._made.items():
            if not is_steered:
                generator.seed(seed)

    def of(self, module: ModuleType) -> Any:
        """Return the generator behind a module's functions. Few environments ever need one."""
        if (name := (module, self.are_steered)) not in self._made:
            self._made[name] = self._steered(module) if self.are_steered else self._seeded(module)
        return self._made[name]

    def default_rng(self) -> np.random.Generator:
        """Return a new generator that was given no seed."""
        bits = (
            self._tape.bits
            if self.are_steered
            else np.random.PCG64(self.of(random).getrandbits(64))
        )
        return np.random.Generator(bits)

    def _seeded(self, module: ModuleType) -> Generator:
        return (random.Random if module is random else np.random.RandomState)(self._seed)

    def _steered(self, module: ModuleType) -> Generator:
        tape = self._tape
        generator = random.Random(0) if module is random else np.random.RandomState(tape.bits)
        if module is random:
            vars(generator).update(random=tape.generator.random, getrandbits=tape.getrandbits)
        tape.holders.append(generator)
        return generator

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Send this thread's calls of the modules' functions here."""
        with Patches() as patches:
            patches.set(_thread, "generators", self)
            for module, name, function in _FUNCTIONS:
                patches.set(module, name, function)
            yield


def redirect_imports(env: gym.Env, patches: Patches) -> None:
    """Do as `in_use` for the functions that an environment has taken with `from ... import`."""
    for scope in _scopes(env):
        for name, value in list(scope.items()) if type(scope) is dict else ():
            if (function := _BY_ORIGINAL.get(id(value))) is not None:
                patches.add(value, function, functools.partial(scope.__setitem__, name))


class _Thread(threading.local):
    generators: GlobalGenerators | None = None


_thread = _Thread()


def _redirected(module: ModuleType, real: Callable[..., Any], method: str) -> Callable[..., Any]:
    def function(*arguments: Any, **named: Any) -> Any:
        own = _thread.generators
        return (real if own is None else getattr(own.of(module), method))(*arguments, **named)

    return function


def _default_rng(seed: Any = None, real: Any = np.random.default_rng) -> Any:
    own = _thread.generators
    return real(seed) if own is None or seed is not None else own.default_rng()


def _functions() -> Iterator[tuple[ModuleType, str, Callable[..., Any]]]:
    for module in (random, np.random):
        for name in module.__all__:
            if isinstance(getattr(real := getattr(module, name), "__self__", None), _KINDS):
                yield module, name, _redirected(module, real, name)
    for name, method in (("seed", "seed"), ("ranf", "random"), ("sample", "random")):
        yield np.random, name, _redirected(np.random, getattr(np.random, name), method)
    yield np.random, "default_rng", _default_rng


_FUNCTIONS = list(_functions())
_BY_ORIGINAL = {id(getattr(module, name)): function for module, name, function in _FUNCTIONS}
