"""The base class of stand-ins: the values that export puts in place of real ones."""

from __future__ import annotations

import enum
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Operator: TypeAlias = Callable[..., Any]
Inputs: TypeAlias = tuple[Any, ...]

COMPARISONS: dict[str, Operator] = {
    name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")
}
_BINARY: dict[str, Operator] = {
    name: getattr(operator, f"__{name}__")
    for name in "add sub mul truediv floordiv mod pow and or xor lshift rshift".split()  # noqa: SIM905
} | {"divmod": divmod}
_UNARY: dict[str, Operator] = {
    name: getattr(operator, name) for name in ("neg", "pos", "abs", "invert")
}
OPERATOR_OF: dict[Operator, Operator] = {
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: operator.eq,
    np.not_equal: operator.ne,
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.floor_divide: operator.floordiv,
}
"""The ufuncs that are routed like operators. They differ from them in the type of the result."""
_MIRRORS: list[tuple[Operator, ...]] = [
    *[(operator.lt, operator.gt), (operator.le, operator.ge), (operator.eq,), (operator.ne,)],
    *[(np.less, np.greater), (np.less_equal, np.greater_equal), (np.equal,), (np.not_equal,)],
]
_MIRRORED = {a: b for pair in _MIRRORS for a, b in zip(pair, reversed(pair), strict=True)}
BINARY_NAMES = [side + name for name in (*_BINARY, "matmul") for side in ("", "r")]
"""The special methods of all binary operators, without their underscores."""
_SCALARS = (int, float, str, bytes, type(None), np.generic, enum.Enum)
_COMMON_SCALARS = frozenset({int, float, bool, str, np.int64})


class StandIn:
    """Takes the place of a real value. It acts as that would, down to the type, or it raises.

    Python's and NumPy's operators are routed to the five methods that a subclass defines.
    """

    __slots__ = ()
    _rank = 0
    """Of two stand-ins, the one of higher rank handles an operator."""

    def _compare(self, compare: Operator, other: Any) -> Any:
        """Return `compare(self, other)`, for an operator or a ufunc of `OPERATOR_OF`."""
        raise NotImplementedError

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        """Return `combine(self, other)`, or if `reflected`, `combine(other, self)`."""
        raise NotImplementedError

    def _map(self, function: Operator) -> Any:
        """Return `function(self)`, for a unary operator."""
        raise NotImplementedError

    def _ufunc(self, ufunc: np.ufunc, method: str, inputs: Inputs, options: dict[str, Any]) -> Any:
        """Apply any other ufunc."""
        raise NotImplementedError

    def _settle(self) -> Any:
        """Return the real value, by forking if need be, or end the run."""
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        for other in inputs:
            if _outranks(other, self):
                return other.__array_ufunc__(ufunc, method, *inputs, **options)
        if ufunc not in OPERATOR_OF or method != "__call__" or options:
            return self._ufunc(ufunc, method, inputs, options)
        reflected = inputs[0] is not self
        other = inputs[0 if reflected else 1]
        if ufunc in _MIRRORED:
            return self._compare(_MIRRORED[ufunc] if reflected else ufunc, other)
        return self._combine(ufunc, other, reflected=reflected)

    def __copy__(self) -> Any:
        return self

    def __deepcopy__(self, memo: object) -> Any:
        return self.__copy__()


def is_stand_in(value: object) -> bool:
    """Whether a value is a stand-in. `isinstance` would ask for `__class__`, which is a use."""
    return issubclass(type(value), StandIn)


def is_plain(value: Any) -> bool:
    """Whether a value can never change: a number, a string, or a tuple of such."""
    kind = type(value)
    if kind is tuple and _COMMON_SCALARS.issuperset(map(type, value)):
        return True
    if issubclass(kind, (tuple, frozenset)):
        return not issubclass(kind, StandIn) and all(map(is_plain, value))
    return issubclass(kind, _SCALARS)


def settled(value: Any) -> Any:
    """Return `value` with real values in place of the stand-ins in it."""
    kind = type(value)
    if kind is int or kind is float or kind is bool:
        return value
    if issubclass(kind, StandIn):
        return value._settle()
    if kind is tuple or kind is list:
        return kind(map(settled, value))
    if issubclass(kind, dict):
        return {name: settled(part) for name, part in value.items()}
    if kind is np.ndarray and value.dtype == object:
        return np.array(settled(value.tolist()))
    return value


def _outranks(other: Any, value: StandIn) -> bool:
    return issubclass(type(other), StandIn) and other._rank > value._rank


def _comparison(compare: Operator) -> Operator:
    def method(self: StandIn, other: Any) -> Any:
        if _outranks(other, self):
            return other._compare(_MIRRORED[compare], self)
        return self._compare(compare, other)

    return method


def _binary(combine: Operator, *, reflected: bool) -> Operator:
    def method(self: StandIn, other: Any) -> Any:
        if _outranks(other, self):
            return other._combine(combine, self, reflected=not reflected)
        return self._combine(combine, other, reflected=reflected)

    return method


def _unary(function: Operator) -> Operator:
    return lambda self: self._map(function)


for _name, _function in COMPARISONS.items():
    setattr(StandIn, f"__{_name}__", _comparison(_function))
for _name, _function in _BINARY.items():
    setattr(StandIn, f"__{_name}__", _binary(_function, reflected=False))
    setattr(StandIn, f"__r{_name}__", _binary(_function, reflected=True))
for _name, _function in _UNARY.items():
    setattr(StandIn, f"__{_name}__", _unary(_function))
