"""A continuous draw: an interval that each comparison with a constant splits."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.script import current, refuse
from smpmc_gym.export.standins.base import Operator, StandIn, is_stand_in, settled

_SLIVER = 4 * np.finfo(float).eps
"""Cuts this close, relative to their size, are one cut that rounding has split."""
_SUM_TOLERANCE = 1e-6
_ARRAYS = (np.ndarray, list, tuple)
_FAR = 40.0
"""No normal or exponential draw in doubles goes beyond this many of its units."""
_UFUNCS: dict[Any, Operator] = {
    np.floor: math.floor,
    np.ceil: math.ceil,
    np.rint: round,
    np.trunc: math.trunc,
    np.absolute: abs,
    np.sign: lambda draw: 1 if draw > 0 else -1,
    np.negative: operator.neg,
    np.minimum: min,
    np.maximum: max,
}


@dataclass(frozen=True, eq=False)
class Law:
    name: str
    low: float
    high: float
    mass: Callable[[float, float], float]


def _normal_mass(low: float, high: float) -> float:
    low, high = (-high, -low) if high <= 0 else (low, high)  # `erfc` is precise in the upper tail.
    return (math.erfc(low / math.sqrt(2)) - math.erfc(high / math.sqrt(2))) / 2


UNIFORM = Law("uniform", 0.0, 1.0, lambda low, high: high - low)
NORMAL = Law("normal", -_FAR, _FAR, _normal_mass)
EXPONENTIAL = Law("exponential", 0.0, _FAR, lambda low, high: math.exp(-low) - math.exp(-high))


@dataclass(slots=True)
class _Interval:
    law: Law
    low: float
    high: float


class Draw(StandIn):
    """Stands for `scale * x + shift`, where `x` is known to lie in an interval."""

    __slots__ = ("_interval", "_scale", "_shift")
    _rank = 1

    def __init__(self, interval: _Interval, scale: float = 1.0, shift: float = 0.0) -> None:
        self._interval = interval
        self._scale = scale
        self._shift = shift

    @classmethod
    def of(cls, law: Law) -> Draw:
        current().has_continuous_draw = True
        return cls(_Interval(law, law.low, law.high))

    @property
    def mark(self) -> Hashable:
        interval = self._interval
        return interval.law.name, interval.low, interval.high, self._scale, self._shift

    def _compare(self, compare: Operator, other: Any) -> Any:
        if other is self:  # As `np.searchsorted` does.
            return compare(0, 0)
        if type(other) is Draw:
            self._refuse("compares two continuous draws")
        bounds = settled(other)
        if isinstance(bounds, _ARRAYS):
            bounds = np.asarray(bounds, float)
            self._split(bounds.tobytes(), is_array=True)
        elif hasattr(bounds, "__float__"):
            self._split(np.float64(bounds).tobytes(), is_array=False)
        else:
            return NotImplemented
        if compare in (operator.eq, operator.ne):
            return compare(math.nan, bounds)
        return compare(self._middle(), bounds)

    def _split(self, bounds: bytes, *, is_array: bool) -> None:
        interval = self._interval
        if is_array and _fault_as_sums(bounds) and self.mark == Draw.of(UNIFORM).mark:
            _check_sums(bounds)
        ends, chances = _pieces(
            interval.law, interval.low, interval.high, self._scale, self._shift, bounds
        )
        interval.low, interval.high = ends[current().draw(chances)]

    def _middle(self) -> float:
        return self._scale * (self._interval.low + self._interval.high) / 2 + self._shift

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        if type(other) is Draw:
            self._refuse("combines two continuous draws")
        other = settled(other)
        if isinstance(other, np.ndarray):
            each = np.frompyfunc(lambda x: self._combine(combine, x, reflected=reflected), 1, 1)
            return each(other)
        if combine is operator.add:
            return self._affine(1, other)
        if combine is operator.sub:
            return self._affine(-1, other) if reflected else self._affine(1, -other)
        if combine is operator.mul:
            return self._affine(other, 0)
        if combine is operator.truediv and not reflected:
            return self._affine(1 / other, 0)
        if combine is operator.floordiv and not reflected:
            return float(math.floor(self._affine(1 / other, 0)))
        return self._refuse(f"applies {combine.__name__} to a continuous draw")

    def _affine(self, factor: float, summand: float) -> Any:
        scale, shift = self._scale * float(factor), self._shift * float(factor) + float(summand)
        return Draw(self._interval, scale, shift) if scale else shift

    def _map(self, function: Operator) -> Any:
        keeps_sign = function is operator.pos or (function is abs and self._compare(operator.ge, 0))
        return self if keeps_sign else self._affine(-1, 0)

    def _ufunc(self, ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
        are_scalars = all(is_stand_in(value) or np.ndim(value) == 0 for value in inputs)
        if method == "__call__" and not options and are_scalars and ufunc in _UFUNCS:
            result = _UFUNCS[ufunc](*inputs)
            return result if is_stand_in(result) else np.float64(result)
        return self._refuse(f"applies np.{ufunc.__name__} to a continuous draw")

    def __floor__(self) -> int:
        ends = [self._scale * x + self._shift for x in (self._interval.low, self._interval.high)]
        current().expect(max(ends) - min(ends))
        wholes = np.arange(math.floor(min(ends)), math.ceil(max(ends)) + 1, dtype=float)
        self._split(wholes.tobytes(), is_array=False)
        return math.floor(self._middle())

    def __ceil__(self) -> int:
        return self.__floor__() + 1

    def __trunc__(self) -> int:
        below = self.__floor__()
        return below if below >= 0 else below + 1

    __int__ = __trunc__

    def __round__(self, digits: int | None = None) -> Any:
        if digits is None:
            return math.floor(self._affine(1, 0.5))
        return round(math.floor(self._affine(10.0**digits, 0.5)) / 10.0**digits, digits)

    def rint(self) -> float:
        """NumPy rounds an array of objects by this method."""
        return float(round(self))

    def round(self, decimals: int = 0, out: None = None) -> Any:
        return np.float64(self.__round__(decimals))

    def __bool__(self) -> bool:
        return True

    def item(self) -> Draw:
        return self

    def _settle(self) -> NoReturn:
        self._refuse("uses the value of a continuous draw, so its state or reward is continuous")

    __float__ = _settle
    __class__ = property(lambda _: float)  # type: ignore[assignment]
    __hash__ = _settle  # type: ignore[assignment]

    def __repr__(self) -> str:
        return self._refuse("turns a continuous draw into text, if only for a log or for info")

    def __format__(self, spec: str) -> str:
        return repr(self)

    def _refuse(self, what: str) -> NoReturn:
        refuse(
            f"{what}. A {self._interval.law.name} draw is exact only where it is scaled, shifted, "
            f"rounded to a whole number or compared with constants"
        )


@functools.lru_cache(maxsize=64)
def _pieces(
    law: Law, low: float, high: float, scale: float, shift: float, bounds: bytes
) -> tuple[list[tuple[float, float]], Sequence[float]]:
    """Return the pieces into which `bounds` cut an interval, and the chance of each."""
    values = np.frombuffer(bounds).tolist()
    if any(map(math.isnan, values)):
        refuse("has invalid probabilities: it compares a draw with NaN")
    cuts = sorted({cut for value in values if low < (cut := (value - shift) / scale) < high})
    slack = _SLIVER * math.sqrt(len(values))
    ends = [
        (start, end)
        for start, end in zip([low, *cuts], [*cuts, high], strict=True)
        if end - start > slack * max(abs(start), abs(end)) and law.mass(start, end) > 0
    ] or [(low, high)]
    masses = [law.mass(*piece) for piece in ends]
    total = math.fsum(masses)
    return ends, tuple(mass / total for mass in masses)


def _check_sums(bounds: bytes) -> None:
    """A draw against bad cumulative sums still picks something, so only the sums can tell."""
    fault, code = _fault_as_sums(bounds), next(frames.callers()).f_code
    picks_first_if_short = code.co_name == "categorical_sample"
    if picks_first_if_short or (fault != "short" and {"cumsum", "accumulate"} & {*code.co_names}):
        chances = np.diff(np.frombuffer(bounds), prepend=0)
        refuse(
            f"has invalid probabilities: it draws from {np.array2string(chances, threshold=8)}, "
            f"which must be numbers from 0 to 1 that sum to 1. Check its arguments, and that a "
            f"map has a start"
        )


@functools.lru_cache(maxsize=64)
def _fault_as_sums(bounds: bytes) -> str | None:
    sums = [0.0, *np.frombuffer(bounds).tolist()]
    rising = all(later - earlier >= -1e-12 for earlier, later in itertools.pairwise(sums))
    if not rising or sums[-1] > 1 + _SUM_TOLERANCE:
        return "invalid"
    return "short" if sums[-1] < 1 - _SUM_TOLERANCE else None
