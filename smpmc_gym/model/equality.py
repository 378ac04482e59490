"""Decide when two values count as equal.

Gains and losses can cancel, and then rounding is large beside the value. So the margin also follows
what a policy has `collected`: the expected sum of the sizes of its rewards. A penalty that it
avoids has no part in that.
"""

from __future__ import annotations

import math

RELATIVE = 1e-6
OF_COLLECTED = 1e-11
ALLOWANCE = 0.4 * OF_COLLECTED
"""The share of its size by which a search moves each reward, so that rounding breaks no tie."""


def margin(value: float, collected: float = 0.0) -> float:
    """Return how far another value may lie from this one and still equal it."""
    if math.isinf(value):
        return 0.0
    if math.isinf(collected):  # Such a policy has an infinite value, which has no rounding.
        collected = 0.0
    return max(RELATIVE * abs(value), OF_COLLECTED * collected)


def are_equal(first: float, second: float, collected: float = 0.0) -> bool:
    """Return whether two values are within the margin of the larger."""
    if math.isinf(first) or math.isinf(second):
        return first == second
    return abs(first - second) <= margin(max(abs(first), abs(second)), collected)
