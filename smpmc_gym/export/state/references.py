"""Sort the objects that an environment holds by what export can know of them."""

from __future__ import annotations

import enum
import inspect
import io
import sys
import threading
from collections import deque
from collections.abc import Collection, Iterator
from types import BuiltinFunctionType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs.user_code import callees, is_plain_object, is_users
from smpmc_gym.export.standins.base import is_plain, is_stand_in
from smpmc_gym.export.standins.generators import SCRIPTED_KINDS
from smpmc_gym.export.standins.tripwire import Tripwire

_CONSTANT = (type, ModuleType, enum.Enum, np.dtype, np.ufunc, Tripwire, *SCRIPTED_KINDS)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_HOLD_NO_STATE = frozenset({"logging", "pathlib", "re", "tqdm"})
_CALLS_KEEP_NO_STATE = frozenset({"numba", "numpy", "operator", "types", "typing"})


def is_inert(value: Any) -> bool:
    """Whether an object holds none of the environment's state, so that its identity is enough."""
    kind = type(value)
    if kind is FunctionType:
        return value.__closure__ is None and "<locals>" not in value.__qualname__
    if kind is BuiltinFunctionType:
        return value.__self__ is None or isinstance(value.__self__, ModuleType | type)
    if issubclass(kind, io.IOBase):
        return value in (sys.stdout, sys.stderr) or value.closed or not value.readable()
    is_constant = kind is object or kind in _LOCKS or issubclass(kind, _CONSTANT)
    return is_constant or _package(kind) in _HOLD_NO_STATE


def is_immutable(value: Any) -> bool:
    """Whether an object of compiled code is a function, or a value such as a date or a range."""
    kind = type(value)
    if callable(value) and not hasattr(kind, "__next__"):
        return inspect.isroutine(value) or _package(kind) in _CALLS_KEEP_NO_STATE
    is_standard = _package(kind) in sys.stdlib_module_names
    return is_standard and kind.__hash__ not in (None, object.__hash__)


def is_foreign(value: Any, packages: Collection[str]) -> bool:
    """Whether an object is of a library other than Python's own and the environment's."""
    kind = type(value)
    if _package(kind) in (*packages, "smpmc_gym") or _package(kind) in sys.stdlib_module_names:
        return False
    is_data = issubclass(kind, np.ndarray | np.generic | list | dict | tuple | set | gym.Env)
    return not (is_data or is_users(kind.__module__) or is_inert(value) or is_immutable(value))


def is_opaque(value: Any) -> bool:
    """Whether an object may change in ways that its attributes and items do not show."""
    kind = type(value)
    if issubclass(kind, list | dict | set | deque | np.ndarray | tuple | frozenset | FunctionType):
        return False
    if kind is SimpleNamespace or is_plain(value) or is_inert(value) or is_code(value):
        return False
    return not (is_plain_object(value) or is_immutable(value))


def is_code(value: Any) -> bool:
    """Whether a value is a function, or leads to one."""
    return type(value) is FunctionType or callees(value) is not None


def owned_by(value: Any) -> Iterator[Any]:
    """Yield the parts of a value that can change, itself included."""
    waiting, seen = [value], set()
    while waiting:
        part = waiting.pop()
        if is_plain(part) or id(part) in seen or type(part) is Tripwire:
            continue
        seen.add(id(part))
        yield part
        if is_stand_in(part):
            continue
        if isinstance(part, np.ndarray):
            waiting += [part.base, *(part.flat if part.dtype == object else ())]
        elif isinstance(part, dict):
            waiting += [*part, *part.values()]
        elif isinstance(part, list | tuple | set | deque):
            waiting += part


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]
