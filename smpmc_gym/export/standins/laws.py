"""The continuous laws of chance, and the pieces into which comparisons cut a draw."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.script import refuse

SUM_TOLERANCE = 1e-6
_SLIVER = 4 * np.finfo(float).eps
"""Cuts this close, relative to their size, are one cut that rounding has split."""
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
