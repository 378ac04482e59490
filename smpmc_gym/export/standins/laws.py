"""The continuous laws of chance, and the pieces into which comparisons cut a draw.

A draw is `scale * x + shift`, with `x` in an interval. A comparison with `b` cuts the interval at
`(b - shift) / scale`, and each piece has its share of the law's mass. In floats narrower than
doubles, rounding moves the cut, which is then found by bisection on the real operations.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.script import refuse
from smpmc_gym.export.standins.base import Operator

SUM_TOLERANCE = 1e-6
_SLIVER = 4 * np.finfo(float).eps
"""Cuts this close, relative to their size, are one cut that rounding has split."""
_BISECTIONS = 80
_FAR = 40.0
"""No normal or exponential draw in doubles goes beyond this many of its units."""


@dataclass(frozen=True, eq=False)
class Law:
    """A continuous distribution: its support, and the probability of an interval."""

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


@functools.lru_cache(maxsize=64)
def pieces(
    law: Law, low: float, high: float, scale: float, shift: float, bounds: bytes
) -> tuple[list[tuple[float, float]], Sequence[float]]:
    """Return the pieces into which `bounds` cut an interval, and the chance of each."""
    values = np.frombuffer(bounds).tolist()
    if any(map(math.isnan, values)):
        refuse("has invalid probabilities: it compares a draw with NaN")
    inner = sorted({cut for value in values if low < (cut := (value - shift) / scale) < high})
    slack = _SLIVER * math.sqrt(len(values))
    ends = [
        (start, end)
        for start, end in zip([low, *inner], [*inner, high], strict=True)
        if end - start > slack * max(abs(start), abs(end)) and law.mass(start, end) > 0
    ] or [(low, high)]
    masses = [law.mass(*piece) for piece in ends]
    total = math.fsum(masses)
    return ends, tuple(mass / total for mass in masses)


@dataclass(frozen=True, slots=True)
class Operation:
    """A monotone function of a number, with its other argument if it has one."""

    function: Operator
    other: Any = None
    reflected: bool = False
    other_type: type | None = None
    """Tells apart arguments that are equal, and yet round differently."""

    def __call__(self, value: Any) -> Any:
        if self.other is None:
            return self.function(value)
        return self.function(*((self.other, value) if self.reflected else (value, self.other)))


def apply_all(operations: tuple[Operation, ...], value: Any) -> Any:
    """Apply some operations to a value, one after another."""
    for operation in operations:
        value = operation(value)
    return value


@functools.lru_cache(maxsize=256)
def rounded_cuts(
    low: float,
    high: float,
    scale: float,
    shift: float,
    kind: type,
    rounded: tuple[Operation, ...],
    bounds: bytes,
) -> bytes:
    """Return each `x` at which the rounded value comes to equal a bound, or ceases to."""

    def cut(compare: Operator, bound: float) -> float:
        def side(x: float) -> bool:
            return compare(float(apply_all(rounded, kind(scale * x + shift))), bound)

        start, end, first = low, high, side(low)
        for _ in range(_BISECTIONS if first != side(high) else 0):
            middle = (start + end) / 2
            start, end = (middle, end) if side(middle) == first else (start, middle)
        return bound if math.isnan(bound) else end

    values = np.frombuffer(bounds).tolist()
    return np.array([cut(c, b) for b in values for c in (operator.lt, operator.le)]).tobytes()


def check_sums(bounds: bytes) -> None:
    """Refuse bad cumulative sums. A draw against them still picks something, so it cannot tell."""
    fault, code = fault_as_sums(bounds), next(frames.callers()).f_code
    picks_first_if_short = code.co_name == "categorical_sample"
    if picks_first_if_short or (fault != "short" and {"cumsum", "accumulate"} & {*code.co_names}):
        chances = np.diff(np.frombuffer(bounds), prepend=0)
        refuse(
            f"has invalid probabilities: it draws from {np.array2string(chances, threshold=8)}, "
            f"which must be numbers from 0 to 1 that sum to 1. Check its arguments, and that a "
            f"map has a start"
        )


@functools.lru_cache(maxsize=64)
def fault_as_sums(bounds: bytes) -> str | None:
    """Say why some doubles are not the cumulative sums of a distribution, if they are not."""
    sums = [0.0, *np.frombuffer(bounds).tolist()]
    rising = all(later - earlier >= -1e-12 for earlier, later in itertools.pairwise(sums))
    if not rising or sums[-1] > 1 + SUM_TOLERANCE:
        return "invalid"
    return "short" if sums[-1] < 1 - SUM_TOLERANCE else None
