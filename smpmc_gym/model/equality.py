"""When two values count as equal."""

from __future__ import annotations

import math

RELATIVE = 1e-6
OF_LARGEST_REWARD = 1e-9


def margin(value: float, largest_reward: float) -> float:
    """Return how far another value may lie from this one and still equal it."""
    if math.isinf(value):
        return 0.0
    return max(RELATIVE * abs(value), OF_LARGEST_REWARD * largest_reward)


def are_equal(first: float, second: float, largest_reward: float) -> bool:
    if math.isinf(first) or math.isinf(second):
        return first == second
    return abs(first - second) <= margin(max(abs(first), abs(second)), largest_reward)
