"""How kernels are compiled.

Kernels use plain loops and few NumPy functions, since each one that they name adds to the time of
the first call. Numba's cache watches only a kernel's own file: after editing a helper that another
file calls, delete `__pycache__`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numba import njit

F = TypeVar("F", bound=Callable[..., object])

_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}

SPENT, LIMIT = 0, 1
"""The entries of `fuel`. A kernel stops once it has spent its limit, which may drop meanwhile."""


def kernel(function: F) -> F:
    """Compile a function that Python calls."""
    try:
        return cast(F, njit(cache=True, nogil=True, **_COMMON)(function))
    except RuntimeError:  # There is no folder to write the cache to.
        return cast(F, njit(nogil=True, **_COMMON)(function))


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, njit(no_cpython_wrapper=True, **_COMMON)(function))


def inner(function: F) -> F:
    """Compile a helper that allocates nothing, and so need not count references."""
    return cast(F, njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_COMMON)(function))


@inner
def signed(index: int) -> int:
    """Numba makes a float of a variable that gets both signed and unsigned values."""
    return np.int64(index)  # type: ignore[return-value]
