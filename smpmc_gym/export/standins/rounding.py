"""Find where a draw crosses a bound when it is computed in floats narrower than doubles."""

from __future__ import annotations

import functools
import math
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from smpmc_gym.export.standins.base import Operator

_BISECTIONS = 80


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
