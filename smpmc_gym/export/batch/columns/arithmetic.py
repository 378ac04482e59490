"""Python's operators and NumPy's ufuncs on whole columns.

The real operation runs on the first row, which gives the type of the result. Only operations
whose every bit is fixed by integer arithmetic or by IEEE 754 then run on the columns.
"""

from __future__ import annotations

import enum
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smpmc_gym.export.batch.columns.rows import Array
from smpmc_gym.export.batch.columns.tables import attempt, is_data, tabulate
from smpmc_gym.export.batch.columns.values import (
    BATCHED,
    DTYPES,
    LARGEST_ARRAY,
    LARGEST_INT,
    PYTHON_KINDS,
    BatchArray,
    BatchNumber,
    data_of,
    in_row,
    is_array,
    is_number,
    kind_of,
    pinned,
    spread,
    stand_ins,
    wrap,
)
from smpmc_gym.export.standins.untracked import UntrackedValue

Function = Callable[..., Any]

_COMPARISONS: dict[Function, np.ufunc] = {
    operator.lt: np.less,
    operator.le: np.less_equal,
    operator.gt: np.greater,
    operator.ge: np.greater_equal,
    operator.eq: np.equal,
    operator.ne: np.not_equal,
}
_UFUNC_OF: dict[Function, np.ufunc] = _COMPARISONS | {
    operator.add: np.add,
    operator.sub: np.subtract,
    operator.mul: np.multiply,
    operator.truediv: np.true_divide,
    operator.floordiv: np.floor_divide,
    operator.mod: np.remainder,
    operator.and_: np.bitwise_and,
    operator.or_: np.bitwise_or,
    operator.xor: np.bitwise_xor,
    operator.rshift: np.right_shift,
    operator.neg: np.negative,
    operator.pos: np.positive,
    operator.invert: np.invert,
    abs: np.absolute,
}
_EXACT = frozenset(_UFUNC_OF.values()) | {
    *(np.minimum, np.maximum, np.sign, np.square, np.sqrt),
    *(np.floor, np.ceil, np.trunc, np.rint),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logical_not),
}
_DIVIDING = (np.true_divide, np.floor_divide, np.remainder)
_ONLY_ON_INTEGERS = (np.floor_divide, np.remainder)
_MAY_GROW = (np.add, np.subtract, np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert)


def operate(function: Function, *operands: Any) -> Any:
    """Apply one of Python's operators."""
    if all(map(is_number, operands)):
        if all(kind_of(operand) in PYTHON_KINDS for operand in operands):
            return _on_python_numbers(function, operands)
        return elementwise(function, operands)
    if BatchArray in map(type, operands) or any(map(is_array, operands)):
        if is_data(operands):
            return elementwise(function, operands)
    elif function in _COMPARISONS and all(map(_compares_plainly, operands)):
        return tabulate(function, operands)
    if UntrackedValue in map(type, operands):  # What comes of it does not depend on our value.
        return attempt(function, *in_row(operands, 0))
    return function(*map(pinned, operands))


def _compares_plainly(value: Any) -> bool:
    if issubclass(type(value), enum.IntEnum):
        return all(getattr(type(value), f"__{f.__name__}__") is _of_int(f) for f in _COMPARISONS)
    return type(value) in (BatchNumber, int, str, type(None))


def _of_int(function: Function) -> Any:
    return getattr(int, f"__{function.__name__}__")


def _on_python_numbers(function: Function, operands: Sequence[Any]) -> Any:
    if (ufunc := _UFUNC_OF.get(function)) is None:
        return tabulate(function, operands)
    kind = type(attempt(function, *[_first(operand) for operand in operands]))
    inputs = [data_of(operand) for operand in operands]
    if kind is bool:
        return BatchNumber(ufunc(*inputs), bool)
    if not _is_safe(ufunc, inputs, kind):
        return tabulate(function, operands)
    data = attempt(ufunc, *inputs, dtype=DTYPES[kind])
    if kind is int and ufunc in _MAY_GROW and np.abs(data).max() >= LARGEST_INT:
        return tabulate(function, operands)
    return BatchNumber(data, kind)


def _first(value: Any) -> Any:
    return value._at(0) if type(value) in BATCHED else value


def _is_safe(ufunc: np.ufunc, inputs: Sequence[Any], kind: type) -> bool:
    """Whether no row makes Python raise an error, or a product overflow."""
    if ufunc in _DIVIDING:
        return bool(np.asarray(inputs[1]).all()) and (kind is int or ufunc is np.true_divide)
    if ufunc is np.multiply and kind is int:
        return bool(np.abs(np.multiply(*inputs, dtype=float)).max() < LARGEST_INT)
    return ufunc is not np.right_shift or bool(np.asarray(inputs[1]).min() >= 0)


def elementwise(function: Function, operands: Sequence[Any]) -> Any:
    """Apply a ufunc, or an operator that NumPy handles. The operands must be `is_data`."""
    ufunc = _UFUNC_OF.get(function, function)
    if ufunc not in _EXACT:
        return tabulate(function, operands)
    return checked(function, operands, {}, lambda *_: on_columns(ufunc, operands))


def checked(function: Function, arguments: Sequence[Any], named: Any, whole: Function) -> Any:
    """Return `function` of each row, by `whole` if its data is like the first row's real result.

    `whole` takes the same arguments, and returns None for those that it does not cover.
    """
    real = attempt(function, *in_row(tuple(arguments), 0), **(named and in_row(named, 0)))
    if is_number(real) or (is_array(real) and real.size <= LARGEST_ARRAY):
        try:
            data = whole(*arguments, **named)
        except (TypeError, ValueError, ArithmeticError):
            data = None
        if data is not None and _fits(data, np.asarray(real)):
            return wrap(data, type(real))
    return tabulate(function, arguments, named)


def _fits(data: Array, real: Array) -> bool:
    is_alike = data.dtype == real.dtype and data.shape[1:] == real.shape
    return is_alike and data[0].tobytes() == real.tobytes()


def on_columns(ufunc: Any, operands: Sequence[Any]) -> Array | None:
    """Return the data of a ufunc's result, with NumPy's rules for types and for broadcasting."""
    operands = [x if is_number(x) or is_array(x) else as_array(x) for x in operands]
    inputs = aligned(operands)
    kinds = [kind_of(operand) for operand in operands]
    if not PYTHON_KINDS.keys() >= set(kinds) and {int, float} & set(kinds):
        # A Python number takes the type of the other operand, and so must a column of them.
        types = [k if k in (int, float) else np.result_type(x) for k, x in zip(kinds, inputs)]  # noqa: B905
        loop = ufunc.resolve_dtypes((*types, None))
        inputs = [
            cast(data, loop[i]) if type(data) is np.ndarray and kinds[i] in (int, float) else data
            for i, data in enumerate(inputs)
        ]
    data = ufunc(*inputs)
    return None if ufunc in _ONLY_ON_INTEGERS and data.dtype.kind == "f" else data


def aligned(operands: Sequence[Any]) -> list[Any]:
    """Return the operands' data, with new axes so that the rows broadcast with nothing else."""
    rank = max(len(shape_of(operand)) for operand in operands)
    return [with_rank(x._data, rank) if type(x) in BATCHED else x for x in operands]


def with_rank(data: Array, rank: int) -> Array:
    missing = rank + 1 - data.ndim
    return data[(slice(None), *[None] * missing)] if missing else data


def shape_of(value: Any) -> tuple[int, ...]:
    return value._data.shape[1:] if type(value) in BATCHED else getattr(value, "shape", ())


def cast(data: Array, dtype: Any) -> Array:
    """Convert numbers. Out of range, NumPy may wrap or raise an error, by where they come from."""
    dtype = np.dtype(dtype)
    if dtype.kind in "iu" and not np.can_cast(data.dtype, dtype) and data.size:
        limits = np.iinfo(dtype)
        if not limits.min <= data.min().item() <= data.max().item() <= limits.max:
            raise OverflowError
    if dtype.type not in DTYPES or (dtype == np.float32 and _is_huge(data)):
        raise TypeError
    return data.astype(dtype, copy=False)


def _is_huge(data: Array) -> bool:
    """Whether an integer is so large that going by way of a double would round it twice."""
    return data.dtype.kind in "iu" and np.abs(data.astype(float)).max(initial=0) >= LARGEST_INT


def as_array(value: Any, dtype: Any = None) -> Any:
    """Do as `np.asarray` on nested lists and tuples. Raise `TypeError` on what is no number."""
    if type(value) is BatchArray and dtype is None:
        return value
    if next(stand_ins(value), None) is None:
        if not is_array(array := np.asarray(value, dtype)):
            raise TypeError
        return array
    dtype = np.asarray(in_row(value, 0), dtype).dtype
    return BatchArray(_stacked(value, dtype))


def _stacked(value: Any, dtype: np.dtype[Any]) -> Array:
    if type(value) in (list, tuple) and value:
        return np.stack([_stacked(part, dtype) for part in value], axis=1)
    if type(value) in BATCHED:
        return cast(value._data, dtype)
    return spread(as_array(value, dtype))
