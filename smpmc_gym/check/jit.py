"""How kernels are compiled.

Kernels use plain loops and few NumPy functions, since each one that they name adds to the time of
the first call. Numba's cache watches only a kernel's own file: after editing a helper that another
file calls, delete `__pycache__`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import numpy as np
from numba import njit, types
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., object])

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}

SPENT, LIMIT = 0, 1
"""The entries of `fuel`. A kernel stops once it has spent its limit, which may drop meanwhile."""


class _QuickCache(FunctionCache):
    """Loads a kernel without importing all that numba can compile, which takes 0.4 s.

    A cache that is damaged, or cannot be written, costs a compilation and no more.
    """

    def load_overload(self, signature: object, target_context: object) -> object:
        try:
            return self._load_quickly(signature, target_context)
        except Exception:  # Unpickling a damaged file may raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):  # It reads the index too, which may still be damaged.
            super().save_overload(signature, compiled)

    def _load_quickly(self, signature: object, target_context: object) -> object:
        with suppress(AttributeError):  # Another release of numba may be built otherwise.
            rtsys.initialize(target_context)
            return self._load_overload(signature, target_context)
        return super().load_overload(signature, target_context)


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    dispatcher = njit(nogil=True, **_COMMON)(function)
    with suppress(RuntimeError):  # There is no folder to write the cache to.
        dispatcher._cache = _QuickCache(function)
    return cast(F, dispatcher)


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, njit(no_cpython_wrapper=True, **_COMMON)(function))


def routine(function: F) -> F:
    """Compile a helper that allocates nothing, and is too large to be copied into each caller.

    It takes each integer as 64 bits. Numba would compile it again for each width and each constant.
    """
    dispatcher = njit(no_cpython_wrapper=True, _nrt=False, **_COMMON)(function)
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, keywords: template(
        tuple(types.int64 if isinstance(a, types.Integer) else a for a in args), keywords
    )
    return cast(F, dispatcher)


def inner(function: F) -> F:
    """Compile a helper that allocates nothing, and so need not count references."""
    return cast(F, njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_COMMON)(function))


@inner
def signed(index: int) -> int:
    """Numba makes a float of a variable that gets both signed and unsigned values."""
    return np.int64(index)  # type: ignore[return-value]
