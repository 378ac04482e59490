"""Stand-ins for continuous draws: each is an interval that a comparison with a constant splits.

A draw is `scale * x + shift`, where `x` has a known law and lies in an interval. Adding and
multiplying change `scale` and `shift`. A comparison or a rounding forks the run among the pieces
into which it cuts the interval (`laws.py`), and any other use is refused.

Once an interval is split so that an operation has one result throughout, the operation is done on
a real number from its middle. That gives the result the type that it has in real play.
"""

from __future__ import annotations

import math
import numbers
import operator
import struct
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike, NDArray

from smpmc_gym.export.replay.script import current, refuse
from smpmc_gym.export.standins import cuts, laws
from smpmc_gym.export.standins.base import OPERATOR_OF, EitherBool, Inputs, Operator, settled
from smpmc_gym.export.standins.draw_array import (
    ADVICE,
    ARRAYS,
    DrawEntry,
    array_of,
    as_dtype,
    entrywise,
    object_array,
)
from smpmc_gym.export.standins.laws import UNIFORM, Law, Operation, apply_all
from smpmc_gym.export.standins.probability import (
    holds_probability,
    is_unsure,
    running_line,
    sample_of,
)
from smpmc_gym.model.polynomials import at_center

_NUMBERS = (float, int, np.bool_, numbers.Real, Decimal)
_DOUBLES = (float, np.float64)
_PLAIN = (*_DOUBLES, int)
_ROUNDING: dict[Operator, float] = {np.floor: 0, np.ceil: 0, np.trunc: 0, np.rint: 0.5}
"""For each way of rounding, how far beyond a whole number its result jumps."""


@dataclass(slots=True)
class _Interval:
    law: Law
    low: float
    high: float
    ends: cuts.Ends | None = None
    """Its ends as polynomials, if it has met one. `low` and `high` are then a sample of them."""


class Draw(DrawEntry):
    """Stands for `kind(scale * x + shift)`, where `x` is known to lie in an interval.

    The rounding of doubles is neglected. That of a narrower float is not: from the first such
    operation on, all are kept in `rounded`, and cuts are found by running them.
    """

    _rank = 1
    _kind: type = float
    _rounded: tuple[Operation, ...] = ()

    def __init__(
        self,
        interval: _Interval,
        scale: float = 1.0,
        shift: float = 0.0,
        kind: type = float,
        rounded: tuple[Operation, ...] = (),
    ) -> None:
        self._interval = interval
        self._scale = scale
        self._shift = shift
        self._kind = kind
        self._rounded = rounded
        self._is_in_array = False
        """Whether NumPy has put it in an array of objects, which hides what type it really has."""

    @property
    def mark(self) -> Hashable:
        x = self._interval
        ends = x.ends or (x.low, x.high)
        return x.law.name, *ends, self._scale, self._shift, self._kind, self._rounded

    def _at(self, x: float) -> Any:
        """Return the real value that the draw would have at `x`."""
        return apply_all(self._rounded, self._kind(self._scale * x + self._shift))

    def _sample(self) -> Any:
        """Return the real value at the middle of the interval."""
        middle = (self._interval.low + self._interval.high) / 2
        return self._at(middle) if self._rounded else self._kind(self._scale * middle + self._shift)

    def _then(self, operation: Operation, factor: float = 1.0, summand: float = 0.0) -> Any:
        """Apply an operation that, but for rounding, is `factor * value + summand`."""
        result = operation(self._sample())
        if factor == 0:
            return result
        if not math.isfinite(factor + summand) or not isinstance(result, float | np.floating):
            self._refuse("combines a continuous draw with what is no finite number")
        if self._rounded or type(result) not in _DOUBLES:
            parts = self._scale, self._shift, self._kind, (*self._rounded, operation)
        else:
            parts = self._scale * factor, self._shift * factor + summand, type(result), ()
        made = Draw(self._interval, *parts)
        made._is_in_array = self._is_in_array
        return made

    def _as(self, kind: type) -> Draw:
        made = self._then(Operation(kind))
        made._is_in_array = False
        return made

    def _compare(self, compare: Operator, other: Any) -> Any:
        is_special = self._rounded or self._is_in_array or self._interval.ends
        if type(other) is float and not is_special:
            self._fork(self._scale, self._shift, struct.pack("d", other))
            return compare(self._sample(), other)
        if other is self:  # As `np.searchsorted` does.
            return compare(self._sample(), self._sample())
        if type(other) is Draw:
            self._refuse("compares two continuous draws")
        polynomials = other if holds_probability(other) else None
        bounds = settled(other) if polynomials is None else sample_of(other)
        if bounds is None or isinstance(bounds, str):
            return compare(self._sample(), bounds)
        if not isinstance(bounds, ARRAYS) and not isinstance(bounds, _NUMBERS):
            return NotImplemented
        self._split_at(bounds, polynomials, may_be_sums=isinstance(bounds, ARRAYS))
        answer = compare(self._sample(), bounds)
        is_either = self._is_in_array or (type(answer) is bool and is_unsure(other))
        return EitherBool(bool(answer)) if is_either and np.ndim(answer) == 0 else answer

    def _split_at(self, bounds: Any, polynomials: Any = None, *, may_be_sums: bool = False) -> None:
        """Fork, so that the value is on one side of each bound."""
        draw, x = self, self._interval
        # A Python number is first rounded to the type of the NumPy float that it meets.
        if type(bounds) in (int, float):
            bounds = self.__class__(bounds) if self._rounded else bounds
        elif hasattr(bounds, "dtype") and bounds.dtype.char in "ef" and self.__class__ is float:
            draw = self._as(bounds.dtype.type)
        data = np.asarray(bounds, float).tobytes()
        if may_be_sums and laws.fault_as_sums(data) and self._is_untouched():
            laws.check_sums(data)
        if polynomials is not None or x.ends is not None:
            draw._split_over_ranges(bounds if polynomials is None else polynomials)
            return
        scale, shift = draw._scale, draw._shift
        if draw._rounded:
            data = laws.rounded_cuts(x.low, x.high, scale, shift, draw._kind, draw._rounded, data)
            scale, shift = 1.0, 0.0
        self._fork(scale, shift, data)

    def _fork(self, scale: float, shift: float, bounds: bytes) -> None:
        """Narrow the interval to one piece. The bounds are doubles, as bytes for the cache."""
        x = self._interval
        ends, chances = laws.pieces(x.law, x.low, x.high, scale, shift, bounds)
        x.low, x.high = ends[current().draw(chances)]

    def _split_over_ranges(self, bounds: Any) -> None:
        """Fork where the bounds, or the ends of the interval, are polynomials."""
        x = self._interval
        if x.law is not UNIFORM or self._rounded:
            cuts.refuse_other_draw(bounds, x.ends)
        x.ends = cuts.split(x.ends or (x.low, x.high), bounds, self._scale, self._shift)
        x.low, x.high = map(at_center, x.ends)

    def _is_untouched(self) -> bool:
        """Whether this is still what `random()` gave."""
        x = self._interval
        return (x.law, x.low, x.high, self._scale, self._shift) == (UNIFORM, 0, 1, 1, 0)

    def _stepwise(self, function: Operator, width: float = 1.0, offset: float = 0.0) -> Any:
        """Apply a function that is constant but for jumps at `(whole number + offset) * width`."""
        x = self._interval
        ends = (x.low, x.high) if x.ends is None else (x.law.low, x.law.high)
        low, high = sorted(float(self._at(end)) / width - offset for end in ends)
        current().expect(high - low)
        self._split_at((np.arange(math.floor(low), math.ceil(high) + 1) + offset) * width)
        return function(self._sample())

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        if type(other) is Draw:
            self._refuse("combines two continuous draws")
        other = settled(other)
        operation = Operation(combine, other, reflected, type(other))
        if isinstance(other, ARRAYS):
            operation(self._sample())  # A Python float and a list raise here.
            return entrywise(combine, (other, self) if reflected else (self, other))
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        name, number = OPERATOR_OF.get(combine, combine), float(other)
        if name is operator.add:
            return self._then(operation, 1, number)
        if name is operator.sub:
            return self._then(operation, *((-1, number) if reflected else (1, -number)))
        if name is operator.mul:
            return self._then(operation, number)
        if name is operator.truediv and not reflected:
            return self._then(operation, 1 / number if number else math.inf)
        if name is operator.floordiv and not reflected and number:
            return self._stepwise(operation, number)
        return self._refuse(f"applies {combine.__name__} to a continuous draw")

    def _map(self, function: Operator) -> Any:
        is_abs = function in (operator.abs, np.absolute, np.fabs)
        if is_abs:
            self._split_at(0)
        flips = self._sample() < 0 if is_abs else function in (operator.neg, np.negative)
        return self._then(Operation(function), -1 if flips else 1)

    def _ufunc(self, ufunc: np.ufunc, method: str, inputs: Inputs, options: dict[str, Any]) -> Any:
        if method == "__call__" and not options:
            if ufunc in _ROUNDING:
                return self._stepwise(ufunc, offset=_ROUNDING[ufunc])
            if ufunc in (np.absolute, np.fabs, np.negative, np.positive):
                return self._map(ufunc)
            if ufunc in (np.sign, np.isnan, np.isfinite, np.isinf):
                self._split_at(0)
                return ufunc(self._sample())
            if ufunc in (np.minimum, np.maximum):
                return self._extreme(ufunc, inputs[inputs[0] is self])
        return self._refuse(f"applies np.{ufunc.__name__} to a continuous draw")

    def _extreme(self, ufunc: np.ufunc, other: Any) -> Any:
        if type(other) is Draw:
            self._refuse("compares two continuous draws")
        if isinstance(other := settled(other), ARRAYS):
            return entrywise(ufunc, (self, other))
        is_kept = self._compare(np.less if ufunc is np.minimum else np.greater, other)
        return self._then(Operation(ufunc, other, False, type(other)), float(bool(is_kept)))

    def __floor__(self) -> int:
        return self._stepwise(math.floor)

    def __ceil__(self) -> int:
        return self._stepwise(math.ceil)

    def __int__(self) -> int:
        return self._stepwise(int)

    __trunc__ = __int__

    def __round__(self, digits: int | None = None) -> Any:
        return self._stepwise(lambda value: round(value, digits), 10.0 ** -(digits or 0), 0.5)

    def __bool__(self) -> bool:
        return not self._rounded or bool(self._compare(operator.ne, 0))

    # The methods of NumPy's scalars. Its functions call them too, on a Python float as well.

    def round(self, decimals: int = 0, out: None = None) -> Any:
        return self._as_numpy().__round__(decimals)

    def rint(self) -> Any:
        return self.round()

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Any:
        value = self._as_numpy() if min is None else np.maximum(self._as_numpy(), min)
        return value if max is None else np.minimum(value, max)

    def astype(self, dtype: DTypeLike) -> Any:
        kind = np.dtype(dtype).type
        if issubclass(kind, np.integer):
            return self._stepwise(lambda value: np.asarray(value).astype(kind)[()])
        return np.bool_(bool(self)) if kind is np.bool_ else self._as(kind)

    def item(self) -> Draw:
        return self._as(float)

    def _as_numpy(self) -> Draw:
        return self._as(np.float64) if self.__class__ is float else self

    def __array__(self, dtype: object = None, copy: object = None) -> NDArray[np.object_]:
        self._is_in_array = True
        return object_array([self], ())

    def _settle(self) -> NoReturn:
        self._refuse("uses the value of a continuous draw, so its state or reward is continuous")

    def _withdraw(self, where: str) -> NoReturn:
        self._refuse(f"uses a continuous draw {where}")

    _real = _withdraw
    __float__ = _settle
    __class__ = property(lambda self: type(self._sample()) if self._rounded else self._kind)  # type: ignore[assignment]
    __hash__ = _settle  # type: ignore[assignment]

    def __repr__(self) -> str:
        return self._refuse("turns a continuous draw into text, if only for a log or for info")

    def __format__(self, spec: str) -> str:
        return repr(self)

    def _refuse(self, what: str) -> NoReturn:
        refuse(
            f"{what}{running_line()}. This {self._interval.law.name} draw is exact only where "
            f"it is scaled, shifted, rounded to a whole number or compared with constants. "
            f"{ADVICE}"
        )


def continuous(
    law: Law, shift: Any = 0.0, scale: Any = 1.0, size: Any = None, dtype: DTypeLike = np.float64
) -> Any:
    """Return what NumPy's generators give for `shift + scale * x`, with `x` drawn from `law`."""
    if size is None and dtype is np.float64 and type(shift) in _PLAIN and type(scale) in _PLAIN:
        current().has_continuous_draw = True
        interval = _Interval(law, law.low, law.high)
        return Draw(interval, float(scale), float(shift)) if scale else float(shift)
    kind = np.dtype(dtype).type

    def draw(shift: float, scale: float) -> Any:
        value = continuous(law, float(shift), float(scale))
        if law is UNIFORM and kind is np.float32:
            return value._then(Operation(_single_uniform))
        return as_dtype(value, np.dtype(kind))

    if size is None and np.ndim(shift) == np.ndim(scale) == 0:
        return draw(shift, scale).item()
    shape = np.broadcast_shapes(np.shape(shift), np.shape(scale)) if size is None else size
    shifts, scales = (np.broadcast_to(part, shape) for part in (shift, scale))
    return array_of(list(map(draw, shifts.flat, scales.flat)), shifts.shape)


def _single_uniform(x: float) -> np.float32:
    """Round down to a multiple of 2 ** -24, as NumPy draws a uniform `float32`."""
    return np.float32(math.floor(x * 2**24) / 2**24)
