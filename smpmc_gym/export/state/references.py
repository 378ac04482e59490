"""Sort the objects that an environment holds by what export may do with them.

`envs.kinds` says what an object holds. This says whether it can be passed over, kept behind a
tripwire, or left out of the state behind a stand-in.
"""

from __future__ import annotations

import enum
import inspect
import io
import numbers
import sys
import threading
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs.kinds import CALL, FUNCTION, OPAQUE, kind_of, package_of, reachable
from smpmc_gym.envs.user_code import is_users
from smpmc_gym.export.standins.base import is_plain, is_stand_in
from smpmc_gym.export.standins.draw import Draw
from smpmc_gym.export.standins.generators import SCRIPTED_KINDS
from smpmc_gym.export.standins.parameter import LazyNumber
from smpmc_gym.export.standins.probability import Probability
from smpmc_gym.export.standins.tripwire import Tripwire
from smpmc_gym.export.standins.untracked import CONTAINERS, UntrackedValue, is_singleton

_CONSTANT = (type, ModuleType, enum.Enum, np.dtype, np.ufunc, Tripwire, *SCRIPTED_KINDS)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_HOLD_NO_STATE = frozenset({"logging", "pathlib", "re", "tqdm"})
_CALLS_KEEP_NO_STATE = frozenset({"numba", "numpy", "operator", "types", "typing"})


def is_inert(value: Any) -> bool:
    """Whether an object holds none of the environment's state, so that its identity is enough."""
    cls = type(value)
    if cls is FunctionType:
        return value.__closure__ is None and "<locals>" not in value.__qualname__
    if cls is BuiltinFunctionType:
        return value.__self__ is None or isinstance(value.__self__, ModuleType | type)
    if issubclass(cls, io.IOBase):
        return value in (sys.stdout, sys.stderr) or value.closed or not value.readable()
    is_constant = cls is object or cls in _LOCKS or issubclass(cls, _CONSTANT)
    return is_constant or package_of(cls) in _HOLD_NO_STATE


def _is_immutable(value: Any) -> bool:
    """Whether an object of compiled code is a function, or a value such as a date or a range."""
    cls = type(value)
    if callable(value) and not hasattr(cls, "__next__"):
        return inspect.isroutine(value) or package_of(cls) in _CALLS_KEEP_NO_STATE
    is_standard = package_of(cls) in sys.stdlib_module_names
    return is_standard and cls.__hash__ not in (None, object.__hash__)


def is_foreign(value: Any, packages: Collection[str]) -> bool:
    """Whether an object is of a library other than Python's own and the environment's."""
    cls = type(value)
    if package_of(cls) in (*packages, "smpmc_gym") or package_of(cls) in sys.stdlib_module_names:
        return False
    is_data = kind_of(value).is_data or issubclass(cls, gym.Env)
    return not (is_data or is_users(cls.__module__) or is_inert(value) or _is_immutable(value))


def is_opaque(value: Any) -> bool:
    """Whether an object may change in ways that its attributes and items do not show."""
    if kind_of(value) is not OPAQUE:
        return False
    return not (is_plain(value) or is_inert(value) or _is_immutable(value))


def is_code(value: Any) -> bool:
    """Whether a value is a function, or leads to one."""
    return kind_of(value) in (FUNCTION, CALL)


def is_record(value: Any) -> bool:
    """Whether a dict's entries are like attributes, each with a path of its own."""
    return type(value) is dict and bool(value) and all(type(key) is str for key in value)


def is_scalar(value: Any) -> bool:
    """Whether a value is a number, or stands for one."""
    return type(value) in (LazyNumber, Draw, Probability) or issubclass(type(value), numbers.Number)


def is_droppable(value: Any) -> bool:
    """Whether a stand-in can take a value's place, and so leave it out of the state.

    For `None`, booleans and enums none can: nothing shows a test of them with `is`.
    """
    cls = type(value)
    if cls in CONTAINERS:
        return not is_record(value)
    return cls in (int, float, str, tuple) or issubclass(cls, np.number) or is_stand_in(value)


def owned_by(value: Any) -> Iterator[Any]:
    """Yield a value and all in its containers, but for plain data. Other objects stay closed."""
    return reachable(() if is_plain(value) else [value], _changeable_items)


def _changeable_items(value: Any) -> Iterable[Any]:
    kind = kind_of(value)
    if not kind.is_data or is_stand_in(value):
        return ()
    return [item for item in kind.children(value) if not is_plain(item)]


def shareable_parts(container: Any) -> Iterator[Any]:
    """Yield what in a container could be changed under another name, until the caller stops."""
    for part in owned_by(container):
        is_private = part.private if type(part) is UntrackedValue else is_stand_in(part)
        if not (is_private or part is container or type(part) is tuple):
            yield part


def gives_singletons(container: Any) -> bool:
    """Whether reading an element may give `None`, a boolean or an enum."""
    if type(container) is np.ndarray:
        return container.dtype == object and any(map(is_singleton, container.flat))
    if type(container) is defaultdict and not _makes_plain_data(container.default_factory):
        return True
    return any(map(is_singleton, container.values() if isinstance(container, dict) else container))


def _makes_plain_data(factory: Any) -> bool:
    if type(factory) is FunctionType and not (factory.__code__.co_names or factory.__closure__):
        return type(factory()) in (int, float)  # As `lambda: 0`, which can do nothing else.
    return factory in (None, int, float, str, *CONTAINERS)
