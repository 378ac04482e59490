"""`Range`, with which users vary a probability over all real values between two ends."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from smpmc_gym._arguments import real_number

_POINTS = 5


@dataclass(frozen=True)
class Range:
    """Every real value from `low` to `high`, both included, of an argument that is a probability.

    `synthesize` and `verify` prove their value for all of them. What cannot do so, such as `len`,
    iteration and `evaluate`, takes five even points.

    >>> Range(0.1, 0.3).points()
    (0.1, 0.15, 0.2, 0.25, 0.3)
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, real_number(f"A Range's {name}", getattr(self, name)))
        if self.low > self.high:
            raise ValueError(
                f"Range({self.low}, {self.high}) is empty. Give the lower end first, as in "
                f"Range({self.high}, {self.low})."
            )

    def __repr__(self) -> str:
        return f"Range({self.low!r}, {self.high!r})"

    def points(self, count: int = _POINTS) -> tuple[float, ...]:
        """Return even points, the ends among them, without the noise of rounding."""
        inner = (float(f"{x:.15g}") for x in np.linspace(self.low, self.high, count)[1:-1])
        return tuple(sorted({self.low, *(x for x in inner if self.low < x < self.high), self.high}))
