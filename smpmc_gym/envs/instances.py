"""Work on environments that exist: their layers, true copies, and layouts fixed by a seed."""

from __future__ import annotations

import copy
import io
import pickle
import random
from collections.abc import Iterator
from types import CellType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np


def layers(env: gym.Env) -> list[gym.Env]:
    """Return the wrappers from the outside in, and then the environment itself."""
    found = [env]
    while isinstance(found[-1], gym.Wrapper):
        found.append(found[-1].env)
    return found


def clone(env: gym.Env) -> gym.Env:
    """Copy an environment as it is now. `deepcopy` would make an `EzPickle` one anew."""
    originals = layers(env)
    memo: dict[int, Any] = {id(layer): object.__new__(type(layer)) for layer in originals}
    twins = dict(memo)
    for layer in originals:
        for name, value in vars(layer).items():
            vars(twins[id(layer)])[name] = _copy(value, memo, twins)
    return twins[id(env)]


class Snapshot:
    """An environment as it was, which stays so on the way to a worker."""

    def __init__(self, env: gym.Env) -> None:
        self._env = clone(env)

    def make(self) -> gym.Env:
        return clone(self._env)

    def __getstate__(self) -> bytes:
        """`EzPickle` would have the worker call the constructor, and lose all that came after."""
        chain, file = layers(self._env), io.BytesIO()
        places = {id(layer): place for place, layer in enumerate(chain)}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: object) -> int | None:
                return places.get(id(value))

        pickler = Pickler(file)
        pickler.dump([type(layer) for layer in chain])
        pickler.dump([vars(layer) for layer in chain])
        return file.getvalue()

    def __setstate__(self, data: bytes) -> None:
        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> gym.Env:
                return chain[place]

        unpickler = Unpickler(io.BytesIO(data))
        chain = [object.__new__(kind) for kind in unpickler.load()]
        for layer, fields in zip(chain, unpickler.load(), strict=True):
            vars(layer).update(fields)
        self._env = chain[0]


def _copy(value: Any, memo: dict[int, Any], twins: dict[int, Any]) -> Any:
    if isinstance(value, FunctionType):
        return _rebound(value, twins)
    known = set(memo)
    try:
        return copy.deepcopy(value, memo)
    except (TypeError, ValueError, copy.Error):  # A window, a lock or a file is shared.
        for half_made in set(memo) - known:
            del memo[half_made]
        return value


def _rebound(function: FunctionType, twins: dict[int, Any]) -> FunctionType:
    """Point a function that names one of the layers, as a wrapper's lambda may, at its copy."""
    scope = function.__globals__
    used = [name for name in function.__code__.co_names if id(scope.get(name)) in twins]
    if used:
        scope = scope | {name: twins[id(scope[name])] for name in used}
    cells = tuple(_rebound_cell(cell, twins) for cell in function.__closure__ or ())
    defaults = tuple(twins.get(id(value), value) for value in function.__defaults__ or ())
    twin = FunctionType(function.__code__, scope, function.__name__, defaults, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    vars(twin).update(vars(function))
    return twin


def _rebound_cell(cell: CellType, twins: dict[int, Any]) -> CellType:
    try:
        return CellType(twins[id(cell.cell_contents)])
    except (KeyError, ValueError):
        return cell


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
        for generator in self._generators():
            reseed(generator, int(self._chance.integers(2**32)))
        if global_states() != before:
            for module in (random, np.random):
                module.seed(int(self._chance.integers(2**32)))
        return result

    def _generators(self) -> Iterator[Any]:
        """Yield the generators that the seed may have fixed: in the layers and their objects."""
        waiting: list[tuple[Any, int]] = [(layer, 0) for layer in layers(self.env)]
        while waiting:
            value, depth = waiting.pop()
            if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
                yield value
            elif depth < 3 and not (depth and isinstance(value, gym.Env | ModuleType | type)):
                waiting += [(part, depth + 1) for part in getattr(value, "__dict__", {}).values()]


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
