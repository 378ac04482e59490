"""Count work, so that searches can share time and still repeat exactly."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.check.jit import LIMIT, SPENT

R = TypeVar("R")

SECOND = 1_000_000_000
"""The work of about one second, which is one unit of a call's effort."""
CALL = 15_000
"""The work of getting from Python into a few kernels and back."""

_USUAL_PASSES = 200
_BLIND_WORK = 100_000_000
"""How much a kernel may do while nothing watches the clock or Ctrl-C."""


class Meter:
    """The work done so far, in units of about a nanosecond, and the deadline for more."""

    def __init__(self, deadline: Deadline | None = None) -> None:
        self.deadline = deadline or Deadline()
        self.spent = 0
        self._fuel = np.zeros(2, np.int64)

    def charge(self, work: int) -> None:
        """Add work that was done. Raises `OutOfTime` after the deadline."""
        self.spent += work
        self.deadline.check()

    def run(self, kernel: Callable[..., R], *arguments: object, size: int) -> R:
        """Call a kernel that takes `fuel` last: watched, unless it is done with little work.

        `size` is the work of one pass over its graph.
        """
        fuel = self._fuel
        fuel[SPENT], fuel[LIMIT] = 0, _BLIND_WORK
        if size * _USUAL_PASSES < _BLIND_WORK:
            result = kernel(*arguments, fuel)
            if (work := fuel.item(SPENT)) < _BLIND_WORK:
                self.charge(work)
                return result
        fuel[LIMIT] = 2**62
        result = self.deadline.watch(lambda: kernel(*arguments, fuel), self._cut_fuel)
        self.charge(int(fuel[SPENT]))
        return result

    def _cut_fuel(self) -> None:
        self._fuel[LIMIT] = 0
