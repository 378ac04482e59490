"""NumPy's functions, and the methods of arrays, on batched values."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from smpmc_gym.export.batch.columns.arithmetic import (
    Function,
    aligned,
    as_array,
    cast,
    checked,
    elementwise,
    on_columns,
    shape_of,
)
from smpmc_gym.export.batch.columns.rows import Array, leave
from smpmc_gym.export.batch.columns.tables import attempt, is_data, tabulate
from smpmc_gym.export.batch.columns.values import (
    BATCHED,
    DTYPES,
    LARGEST_ARRAY,
    BatchArray,
    has_stand_in,
    in_row,
    is_array,
    is_number,
    spread,
)

_VIEWS = frozenset(
    [getattr(np.ndarray, name) for name in ("reshape", "ravel", "transpose", "diagonal", "squeeze")]
    + [np.reshape, np.ravel, np.transpose, np.diagonal, np.diag, np.squeeze, np.expand_dims]
    + [np.flip, np.fliplr, np.flipud, np.rot90, np.asarray, np.asanyarray, np.atleast_1d]
)
"""Functions whose result is a view, if at all, for reasons of shape alone."""


def call_numpy(function: Function, arguments: Sequence[Any], named: Mapping[str, Any]) -> Any:
    """Call one of NumPy's functions or methods. Some argument holds a stand-in."""
    if not is_data((tuple(arguments), dict(named))):
        leave("NumPy is given a stand-in together with an object")
    if type(function) is np.ufunc and not named and len(arguments) == function.nin:
        return elementwise(function, arguments)
    may_be_view = function in _VIEWS and arguments and type(arguments[0]) is BatchArray
    if may_be_view and (view := _view(function, arguments[0], arguments[1:], named)) is not None:
        return view
    if function in _WHOLE and not has_stand_in(dict(named)):
        return checked(function, arguments, named, _WHOLE[function])
    return tabulate(function, arguments, named)


def _view(function: Function, array: BatchArray, rest: Any, named: Any) -> BatchArray | None:
    """Lay out all rows as the real function lays out the first."""
    if has_stand_in((tuple(rest), dict(named))):
        return None
    data = array._data
    first = data[0, ...]
    real = attempt(function, first, *rest, **named)
    if real is first:
        return array
    if not is_array(real) or not np.may_share_memory(real, first):
        return None
    shape, strides = (len(data), *real.shape), (data.strides[0], *real.strides)
    return BatchArray(as_strided(real, shape, strides, writeable=real.flags.writeable), array)


def made_batched(array: Any) -> Any:
    """Return a stand-in for an array that has just been made, so that it can take columns."""
    is_small = type(array) is np.ndarray and is_array(array) and array.size <= LARGEST_ARRAY
    return BatchArray(spread(array)) if is_small and array.flags.c_contiguous else array


def _array(value: Any, dtype: Any = None) -> Array:
    return as_array(value, dtype)._data.copy()


def _astype(value: BatchArray, dtype: Any) -> Array:
    return cast(value._data, dtype).copy()


def _copy(value: Any) -> Array | None:
    data = as_array(value)._data
    return data.copy() if data.ndim < 3 or data[0].flags.c_contiguous else None


def _flatten(value: BatchArray) -> Array:
    return value._data.reshape(len(value._data), -1).copy()


def _reduce(function: Function, value: Any, axis: Any = None) -> Array | None:
    data = as_array(value)._data
    if data.dtype.kind == "f" and function not in (np.any, np.all, np.count_nonzero):
        return None  # The order of a sum decides how it is rounded.
    if axis is None:
        return function(data.reshape(len(data), -1), axis=1)
    return function(data, axis=_axis(axis))


def _axis(axis: Any) -> int:
    if type(axis) is not int:
        raise TypeError
    return axis + 1 if axis >= 0 else axis


def _clip(value: Any, low: Any, high: Any) -> Array | None:
    value = as_array(value)
    if low is None or high is None or (raised := _bounded(np.maximum, value, low)) is None:
        return None
    return _bounded(np.minimum, BatchArray(raised), high)


def _bounded(ufunc: np.ufunc, value: Any, bound: Any) -> Array | None:
    return on_columns(ufunc, [value, bound]) if has_stand_in((value, bound)) else None


def _joining(function: Function) -> Function:
    def whole(parts: Any, axis: Any = 0, *, dtype: Any = None) -> Array | None:
        if type(parts) not in (list, tuple):
            return None
        return function([spread(as_array(part)) for part in parts], _axis(axis), dtype=dtype)

    return whole


def _append(array: Any, values: Any) -> Array:
    parts = [spread(as_array(part)) for part in (array, values)]
    return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)


def _array_equal(first: Any, second: Any) -> Array | None:
    first, second = as_array(first), as_array(second)
    if shape_of(first) != shape_of(second):
        return None
    same = np.equal(*aligned([first, second]))
    return same.reshape(len(same), -1).all(axis=1)


def _where(condition: Any, yes: Any, no: Any) -> Array:
    dtype = np.where(*in_row((condition, yes, no), 0)).dtype
    sides = [as_array(side) for side in (yes, no)]
    test, *data = aligned([as_array(condition), *sides])
    return np.where(test, *[cast(side, dtype) for side in data])


def _scalar(kind: type, value: Any) -> Array | None:
    is_scalar = type(value) in BATCHED and is_number(value)
    return cast(value._data, kind) if is_scalar else None


_REDUCTIONS = ("sum", "prod", "any", "all", "min", "max", "argmin", "argmax")
_WHOLE: dict[Any, Function] = {
    **{
        getattr(owner, name): functools.partial(_reduce, getattr(np, name))
        for owner in (np, np.ndarray)
        for name in _REDUCTIONS
    },
    **{kind: functools.partial(_scalar, kind) for kind in DTYPES if issubclass(kind, np.generic)},
    **dict.fromkeys([np.clip, np.ndarray.clip], _clip),
    **dict.fromkeys([np.copy, np.ndarray.copy], _copy),
    **dict.fromkeys([np.array, np.asarray], _array),
    np.count_nonzero: functools.partial(_reduce, np.count_nonzero),
    np.concatenate: _joining(np.concatenate),
    np.stack: _joining(np.stack),
    np.append: _append,
    np.array_equal: _array_equal,
    np.where: _where,
    np.ndarray.astype: _astype,
    np.ndarray.flatten: _flatten,
    np.ndarray.ravel: _flatten,
}
"""For each function, one that takes the same arguments and returns the data of all rows."""
