"""What the values that export puts in place of real ones have in common."""

from __future__ import annotations

import enum
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Operator: TypeAlias = Callable[..., Any]

COMPARISONS: dict[str, Operator] = {
    name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")
}
_BINARY: dict[str, Operator] = {
    name: getattr(operator, f"__{name}__")
    for name in "add sub mul truediv floordiv mod pow and or xor lshift rshift".split()  # noqa: SIM905
} | {"divmod": divmod}
_UNARY: dict[str, Operator] = {"neg": operator.neg, "pos": operator.pos, "abs": abs}
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}
_OF_UFUNC = {
    np.less: "lt",
    np.less_equal: "le",
    np.greater: "gt",
    np.greater_equal: "ge",
    np.equal: "eq",
    np.not_equal: "ne",
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.true_divide: "truediv",
}
_SCALARS = (int, float, str, bytes, type(None), np.generic, enum.Enum)


class StandIn:
    """Routes Python's and NumPy's operators to `_compare`, `_combine` and `_map`."""

    __slots__ = ()
    _rank = 0
    """Of two stand-ins, the one of higher rank handles an operator."""

    def _compare(self, compare: Operator, other: Any) -> Any:
        raise NotImplementedError

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        raise NotImplementedError

    def _map(self, function: Operator) -> Any:
        raise NotImplementedError

    def _ufunc(self, ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
        raise NotImplementedError

    def _settle(self) -> Any:
        """Return the real value, by forking if need be, or end the run."""
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        name = _OF_UFUNC.get(ufunc)
        if name is None or method != "__call__" or options:
            return self._ufunc(ufunc, method, inputs, options)
        first, second = inputs
        if name in COMPARISONS:
            name, other = (name, second) if first is self else (_MIRRORED[name], first)
            answer = getattr(self, f"__{name}__")(other)
            return np.bool_(answer) if type(answer) is bool else answer
        return (
            _BINARY[name](self, second) if first is self else getattr(self, f"__r{name}__")(first)
        )

    def __copy__(self) -> Any:
        return self

    def __deepcopy__(self, memo: object) -> Any:
        return self.__copy__()


def is_stand_in(value: object) -> bool:
    # `isinstance` would ask for `__class__`, which a stand-in takes as a use of its value.
    return issubclass(type(value), StandIn)


def is_plain(value: Any) -> bool:
    """Whether a value can never change: a number, a string, or a tuple of such."""
    kind = type(value)
    if issubclass(kind, tuple | frozenset):
        return all(map(is_plain, value))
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


def _comparison(name: str) -> Operator:
    def method(self: StandIn, other: Any) -> Any:
        if _outranks(other, self):
            return other._compare(COMPARISONS[_MIRRORED[name]], self)
        return self._compare(COMPARISONS[name], other)

    return method


def _binary(combine: Operator, *, reflected: bool) -> Operator:
    def method(self: StandIn, other: Any) -> Any:
        if _outranks(other, self):
            return other._combine(combine, self, reflected=not reflected)
        return self._combine(combine, other, reflected=reflected)

    return method


def _unary(function: Operator) -> Operator:
    return lambda self: self._map(function)


for _name in COMPARISONS:
    setattr(StandIn, f"__{_name}__", _comparison(_name))
for _name, _function in _BINARY.items():
    setattr(StandIn, f"__{_name}__", _binary(_function, reflected=False))
    setattr(StandIn, f"__r{_name}__", _binary(_function, reflected=True))
for _name, _function in _UNARY.items():
    setattr(StandIn, f"__{_name}__", _unary(_function))
