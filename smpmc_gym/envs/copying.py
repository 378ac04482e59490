"""Copy an environment that exists, so that the copy acts as it does and leaves it alone.

`deepcopy` will not do: it makes an `EzPickle` environment anew, leaves closures and bound methods
pointing at the original, parts a view from its array, and copies constants that `is` tests. So
the environment is pickled, with recipes of our own for those, and whatever its code reaches by
name is shared with the copy. Real play runs in such copies. They use none of export's saving and
restoring, so that a fault there cannot hide itself.
"""

from __future__ import annotations

import enum
import functools
import io
import logging
import pickle
import weakref
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs import kinds, user_code
from smpmc_gym.envs.instances import layers, packages_of
from smpmc_gym.errors import ExportError

_NEVER_COPIED = (type, ModuleType, CodeType, enum.Enum, logging.Logger)


class Copier:
    """Makes copies of an environment as it was when it was given."""

    def __init__(self, env: gym.Env) -> None:
        try:
            shared = _shared_with_copies(env)
            pickler = _Pickler(env, shared)
        except (pickle.PicklingError, RecursionError) as error:
            raise _uncopyable(env, f"{type(error).__name__}: {error}") from error
        self._data, self._shared = pickler.file.getvalue(), pickler.references

    def make(self) -> gym.Env:
        """Return a new copy."""
        unpickler = _Unpickler(io.BytesIO(self._data))
        unpickler.references = self._shared
        env: gym.Env = unpickler.load()
        return env


def clone(env: gym.Env) -> gym.Env:
    """Return one copy of an environment as it is now."""
    return Copier(env).make()


def _shared_with_copies(env: gym.Env) -> dict[int, Any]:
    """Return, by id, what the environment's code reaches by name, and so no copy can replace."""
    packages, own = packages_of(env), set(map(id, layers(env)))
    first_pass = _Pickler(env, {})
    named: list[object] = [v for v in first_pass.references if isinstance(v, type | ModuleType)]
    for function in first_pass.functions:  # Those that name a layer are pointed at its copy.
        for variable in user_code.VariableFinder(packages).of_function(function):
            if id(variable.value) not in own or variable.scope is not function.__globals__:
                named.append(variable)
    shared = user_code.reached_by_name(named, packages, stop=own)
    if own & shared.keys():
        raise _uncopyable(env, "its code reaches it through a variable of a module or a class")
    return shared


def _uncopyable(env: gym.Env, reason: str) -> ExportError:
    return ExportError(
        f"This {type(env.unwrapped).__name__} cannot be copied, and it is never stepped itself: "
        f"{reason}. Pass its class, or a function that makes a new one each time."
    )


@dataclass(frozen=True, eq=False)
class _Shared:
    value: object


class _Pickler(pickle.Pickler):
    """Pickles an environment, with a place in `references` for each object that is not copied."""

    def __init__(self, env: gym.Env, shared: dict[int, Any]) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, protocol=4)
        self.references: list[object] = []
        self.functions: list[FunctionType] = []
        self._layers = set(map(id, layers(env)))
        self._packages = packages_of(env)
        self._shared = {*shared, *map(id, (*kinds.GLOBAL_GENERATORS, *_REBUILDERS))}
        self.dump(env)

    def persistent_id(self, value: Any) -> int | None:
        cls = type(value)
        if cls in kinds.SCALARS:
            return None
        if cls is _Shared:
            value = value.value
        elif not (id(value) in self._shared or cls is object or issubclass(cls, _NEVER_COPIED)):
            return None
        self.references.append(value)
        return len(self.references) - 1

    def reducer_override(self, value: Any) -> Any:
        cls = type(value)
        if cls is FunctionType:
            return self._function(value)
        if cls is MethodType:
            return MethodType, (value.__func__, value.__self__)
        if cls is np.ndarray and (under := kinds.buffer_under(value)) is not None:
            return np.ndarray, (value.shape, value.dtype, *under, value.strides)
        if cls is np.ndarray and type(base := value.base) is np.ndarray and base.flags.forc:
            layout = value.shape, value.dtype, value.ctypes.data - base.ctypes.data, value.strides
            return (_view, (base, *layout)) if value.dtype != object else NotImplemented
        if cls is weakref.ref and (target := value()) is not None:
            return weakref.ref, (target,)
        if cls in weakref.ProxyTypes:
            return _proxy, (value.__repr__.__self__,)
        if hasattr(cls, "cache_parameters") or hasattr(cls, "cache_info"):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if cls is CellType or self._is_its_attributes(value):
            return kinds.blank, (cls,), kinds.attributes(value), None, None, _fill
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:  # A window, a lock or a file. Export refuses a step that depends on it.
            recipe = ""
        return (_itself, (_Shared(value),)) if isinstance(recipe, str) else recipe

    def _is_its_attributes(self, value: object) -> bool:
        """Whether to copy an object by its attributes. Its own recipe may leave things out."""
        is_ours = user_code.is_users(type(value).__module__, self._packages)
        return (is_ours or isinstance(value, gym.Env)) and kinds.kind_of(value) is kinds.OBJECT

    def _function(self, function: FunctionType) -> Any:
        self.functions.append(function)
        scope, code = function.__globals__, function.__code__
        names = user_code.global_names(code)
        named_layers = {name: scope[name] for name in names if id(scope.get(name)) in self._layers}
        fields = (function.__defaults__, function.__kwdefaults__, vars(function))
        if not (function.__closure__ or named_layers or any(fields)):
            return _itself, (_Shared(function),)
        empty = tuple(CellType() for _ in code.co_freevars)
        outline = _Shared(FunctionType(code, scope, function.__name__, None, empty))
        arguments = (outline, function.__closure__, named_layers)
        return _function, arguments, fields, None, None, _fill_function


class _Unpickler(pickle.Unpickler):
    references: list[object]

    def persistent_load(self, place: int) -> object:
        return self.references[place]


def _itself(value: object) -> object:
    return value


def _fill(owner: Any, fields: dict[str, object]) -> None:
    for name, value in fields.items():
        kinds.put_attribute(owner, name, value)


def _view(base: Any, shape: Any, dtype: Any, offset: int, strides: Any) -> object:
    return np.ndarray(shape, dtype, base.ravel(order="K"), offset, strides)


def _proxy(target: object) -> object:
    return weakref.proxy(target)


def _cached(function: Any, parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def _function(outline: FunctionType, cells: Any, named_layers: dict[str, gym.Env]) -> object:
    scope = outline.__globals__ | named_layers if named_layers else outline.__globals__
    return FunctionType(outline.__code__, scope, outline.__name__, None, cells)


def _fill_function(function: FunctionType, fields: tuple[Any, Any, dict[str, Any]]) -> None:
    function.__defaults__, function.__kwdefaults__, function.__dict__ = fields


_REBUILDERS = (_itself, kinds.blank, _fill, _view, _proxy, _cached, _function, _fill_function)
