"""The base class of stand-ins: the values that export puts in place of real ones."""

from __future__ import annotations

import enum
import operator
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from smpmc_gym.envs import kinds
from smpmc_gym.envs.user_code import shows_attributes
from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.script import Refusal, Stop, active, halt
from smpmc_gym.model.objectives import Step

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

stops_outside_runs: list[Stop] = []
"""What was raised where no script would notice a bare `except`, as in a constructor."""


class Substitute:
    """Anything of export's that the user's code holds in place of a real value."""

    __slots__ = ()

    def _settle(self) -> Any:
        """Return the real value, by forking if need be, or end the run."""
        raise NotImplementedError

    def _real(self, where: str) -> Any:
        """Settle for code that could see through it. `where` names that code, for a refusal."""
        return self._settle()

    def _withdraw(self, where: str) -> None:
        """End the run, so that export does without it: it is where it cannot be replaced."""
        self._settle()


class StandIn(Substitute):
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


class EitherBool(StandIn):
    """A boolean that may be Python's or NumPy's. It does only what both do alike."""

    __slots__ = ("_value",)

    def __init__(self, value: bool) -> None:
        self._value = value
        if active.script is not None and active.script.tests_bools and frames.keeps_answer():
            self._settle()

    def _alike(self, function: Operator, *others: Any) -> Any:
        first, second = (
            function(*[kind(v._value) if type(v) is EitherBool else v for v in (self, *others)])
            for kind in (bool, np.bool_)
        )
        if is_stand_in(first) or np.any(first != second):
            self._settle()
        return EitherBool(first) if type(first) is bool else first

    def _compare(self, compare: Operator, other: Any) -> Any:
        return self._alike(compare, other)

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        return self._alike((lambda a, b: combine(b, a)) if reflected else combine, other)

    def _map(self, function: Operator) -> Any:
        return self._alike(function)

    def __bool__(self) -> bool:
        return self._value

    def __int__(self) -> int:
        return int(self._value)

    def __float__(self) -> float:
        return float(self._value)

    def __array__(self, dtype: DTypeLike | None = None, copy: object = None) -> NDArray[Any]:
        return np.array(self._value, dtype)

    def _settle(self, *_: object) -> NoReturn:
        reason = (
            "puts a continuous draw or a Range in an array, and then computes with a comparison of "
            "it. Apply bool() to the comparison, use a list, or draw the array at once, with size="
        )
        stop(Refusal(reason))

    _ufunc = __getattr__ = __hash__ = __repr__ = _settle  # type: ignore[assignment]


def stop(reason: Stop) -> NoReturn:
    """Raise `reason` as `halt` does, and record it where no script runs, as in a constructor."""
    if active.script is None:
        stops_outside_runs.append(reason)
    halt(reason)


def substitutes_in(value: object, packages: Collection[str] | None) -> Iterator[Substitute]:
    """Yield those in a value, however deep. With `packages`, the user's objects are opened."""

    def parts(holder: Any) -> Iterable[object]:
        if issubclass(cls := type(holder), Substitute):
            return ()
        if (kind := kinds.kind_of(holder)).is_data:
            return kind.children(holder)
        is_open = packages is not None and kind is kinds.OBJECT and shows_attributes(cls, packages)
        return kinds.attributes(holder).values() if is_open or cls is Step else ()

    return (part for part in kinds.reachable([value], parts) if issubclass(type(part), Substitute))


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
