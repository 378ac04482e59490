"""What a value holds, or leads to."""

from __future__ import annotations

import functools
from collections import deque
from collections.abc import Iterator
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

import numpy as np

from smpmc_gym.export.standins.base import is_plain


def owned_by(value: Any) -> Iterator[Any]:
    """Yield the parts of a value that can change, itself included."""
    waiting, seen = [value], set()
    while waiting:
        part = waiting.pop()
        if is_plain(part) or id(part) in seen:
            continue
        seen.add(id(part))
        yield part
        if isinstance(part, np.ndarray):
            waiting += [part.base, *(part.flat if part.dtype == object else ())]
        elif isinstance(part, dict):
            waiting += [*part, *part.values()]
        elif isinstance(part, list | tuple | set | deque):
            waiting += part


def held_by(value: Any) -> list[Any] | None:
    """Return what a method, a property or a partial call leads to, and None for other values."""
    if isinstance(value, MethodType | BuiltinFunctionType):
        return [value.__self__, getattr(value, "__func__", None)]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, staticmethod | classmethod) or hasattr(type(value), "cache_info"):
        return [value.__wrapped__]
    return None


def is_code(value: Any) -> bool:
    return type(value) is FunctionType or held_by(value) is not None


def is_immutable(value: Any) -> bool:
    """By Python's convention, what hashes by its content does not change."""
    is_callable_of_library = callable(value) and not hasattr(value, "__next__")
    return is_callable_of_library or type(value).__hash__ not in (None, object.__hash__)
