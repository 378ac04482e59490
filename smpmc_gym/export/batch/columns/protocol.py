"""The operators and methods of batched values, through which any code can use them.

What Python demands as a real value, such as a hash or an index, makes the rows agree on it.
"""

from __future__ import annotations

import functools
import math
import operator
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from smpmc_gym.export.batch.columns.arithmetic import Function, operate
from smpmc_gym.export.batch.columns.arrays import call_numpy
from smpmc_gym.export.batch.columns.rows import Array, agree, leave, truth
from smpmc_gym.export.batch.columns.subscripts import get_item, set_item
from smpmc_gym.export.batch.columns.tables import attempt, is_data, tabulate
from smpmc_gym.export.batch.columns.values import (
    DTYPES,
    LARGEST_INT,
    PYTHON_KINDS,
    BatchArray,
    Batched,
    BatchNumber,
    in_row,
    is_number,
    pinned,
    spread,
)
from smpmc_gym.export.standins.untracked import UntrackedValue

_ARITHMETIC = "add sub mul truediv floordiv mod pow and or xor lshift rshift matmul"
_FROM_THE_SHAPE = frozenset({"shape", "ndim", "size", "dtype", "itemsize", "nbytes"})
_OF_THE_MEMORY = frozenset({"setflags", "resize", "view", "tofile", "dump"})


def convert(kind: type, value: Batched) -> Any:
    """Do as `bool`, `int` or `float`."""
    if value._kind is kind:
        return value
    data = value._data
    if type(value) is BatchArray or (kind is int and not _is_small(data)):
        return tabulate(kind, [value])
    return BatchNumber(data.astype(DTYPES[kind]), kind)


def _is_small(data: Array) -> bool:
    return data.dtype == bool or -LARGEST_INT < data.min().item() <= data.max().item() < LARGEST_INT


def _binary(function: Function, *, reflected: bool) -> Function:
    def method(self: Batched, other: Any) -> Any:
        if function is operator.mul and type(other) in (list, deque, bytearray):
            if self._kind in PYTHON_KINDS:
                return NotImplemented  # The sequence repeats itself, in place for `*=`.
            if type(self) is BatchNumber:
                leave("a sequence is repeated, perhaps in place")
        return operate(function, other, self) if reflected else operate(function, self, other)

    return method


def _in_place(name: str) -> Function:
    changing, making = getattr(operator, f"__i{name}__"), getattr(operator, f"__{name}__")

    def method(self: BatchArray, other: Any) -> BatchArray:
        if not is_data(other):
            leave("an array is updated by what is no number")
        attempt(changing, self._at(0).copy(), in_row(other, 0))  # NumPy may forbid the cast.
        self._writable()[...] = spread(making(self, other))
        return self

    return method


def _array_ufunc(self: Batched, ufunc: Any, method: str, *inputs: Any, **named: Any) -> Any:
    function = ufunc if method == "__call__" else getattr(ufunc, method)
    if method == "at":
        leave("ufunc.at changes even a read-only array")
    if "out" not in named and is_data(inputs):
        return call_numpy(function, inputs, named)
    if "out" not in named and UntrackedValue in map(type, inputs):
        return attempt(function, *in_row(inputs, 0), **named)
    return attempt(function, *pinned(inputs), **{name: pinned(x) for name, x in named.items()})


def _array_function(self: Batched, function: Any, _: Any, arguments: Any, named: Any) -> Any:
    return call_numpy(function, arguments, named)


def _as_real_array(self: Batched, dtype: Any = None, copy: bool | None = None) -> Array:
    if copy and type(self) is BatchArray:  # A copy need not follow later changes.
        agree(self._data)
        return np.array(self._at(0), dtype)
    return np.array(self._settle(), dtype, copy=copy)


def _attribute(self: Batched, name: str) -> Any:
    kind = self._kind
    if name.startswith("__") or not hasattr(kind, name):
        raise AttributeError(f"{kind.__name__!r} object has no attribute {name!r}")
    if name in _FROM_THE_SHAPE:
        return getattr(self._at(0), name)
    if name in ("item", "tolist") and type(self) is BatchNumber:
        return functools.partial(_to_python, self)
    if type(self) is BatchArray and name in _ARRAY_METHODS:
        return functools.partial(_ARRAY_METHODS[name], self)
    if type(self) is BatchArray and name == "T":
        return call_numpy(np.ndarray.transpose, [self], {})
    if callable(method := getattr(kind, name)) and name not in _OF_THE_MEMORY:
        if type(self) is BatchNumber:
            method = lambda real, *rest, **named: getattr(real, name)(*rest, **named)  # noqa: E731
        return lambda *arguments, **named: call_numpy(method, (self, *arguments), named)
    if type(self) is BatchArray:
        leave(f"`{name}` of an array is used")
    return tabulate(operator.attrgetter(name), [self])


def _to_python(self: Batched) -> Any:
    if type(self) is BatchArray:
        if self._data.ndim > 1:
            return [_to_python(part) for part in _entries(self)]
        self = get_item(self, ())
    return convert(type(self._data.item(0)), self)


def _entries(self: BatchArray) -> Iterator[Any]:
    return (get_item(self, index) for index in range(_length(self)))


def _length(self: BatchArray) -> int:
    return len(self._at(0))


def _truth(self: Batched) -> bool:
    data = self._data
    if data.size != len(data):
        leave("an array of several entries is tested")
    return truth(data.reshape(-1))


def _on_real(function: Function) -> Function:
    def method(self: Batched, *arguments: Any) -> Any:
        agree(self._data)
        return function(self._at(0), *arguments)

    return method


def _index(self: Batched) -> int:
    if self._data.dtype == bool:
        leave("a bool is an index, which NumPy would take for a mask")
    agree(self._data)
    return operator.index(self._at(0))


def _unary(function: Function) -> Function:
    return lambda self: operate(function, self)


def _tabulated(function: Function) -> Function:
    return lambda *arguments: call_numpy(function, arguments, {})


def _copy(self: BatchArray, *_: object) -> Any:
    return call_numpy(np.copy, [self], {})


def _fill(self: BatchArray, value: Any) -> None:
    if not is_number(value):
        leave("an array is filled with what is no number")
    attempt(self._at(0).copy().fill, in_row(value, 0))
    set_item(self, ..., value)


def _sort(self: BatchArray) -> None:
    self._writable()[...] = tabulate(np.sort, [self])._data


_ARRAY_METHODS: dict[str, Function] = {
    "tolist": _to_python,
    "fill": _fill,
    "sort": _sort,
}
_OPERATORS = {name: getattr(operator, f"__{name}__") for name in _ARITHMETIC.split()}
_OF_BOTH: dict[str, Any] = {
    **{name: _binary(f, reflected=False) for name, f in (_OPERATORS | {"divmod": divmod}).items()},
    **{f"r{n}": _binary(f, reflected=True) for n, f in (_OPERATORS | {"divmod": divmod}).items()},
    **{
        name: _binary(getattr(operator, name), reflected=False)
        for name in ("lt", "le", "gt", "ge", "eq", "ne")
    },
    **{f.__name__: _unary(f) for f in (operator.neg, operator.pos, operator.invert, abs)},
    **{f.__name__: _on_real(f) for f in (int, float, complex, str, repr, format)},
    "index": _index,
    "bool": _truth,
    "array": _as_real_array,
    "array_ufunc": _array_ufunc,
    "array_function": _array_function,
    "getattr": _attribute,
    "reduce_ex": lambda self, _: leave("a stand-in is pickled"),
}
_OF_NUMBERS = {
    **{f.__name__: _tabulated(f) for f in (round, math.floor, math.ceil, math.trunc)},
    "hash": _on_real(hash),
}
_OF_ARRAYS = {
    **{f"i{name}": _in_place(name) for name in _OPERATORS},
    "getitem": get_item,
    "setitem": set_item,
    "len": _length,
    "iter": _entries,
    "contains": lambda self, item: bool(call_numpy(np.any, [self == item], {})),
    "copy": _copy,
    "deepcopy": _copy,
    "hash": None,
}
for _class, _methods in ((BatchNumber, _OF_NUMBERS), (BatchArray, _OF_ARRAYS)):
    for _name, _method in (_OF_BOTH | _methods).items():
        setattr(_class, f"__{_name}__", _method)
