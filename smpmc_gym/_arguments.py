"""Checks of users' arguments, with errors that name the argument and the fix."""

from __future__ import annotations

import math
import numbers


def whole_number(name: str, value: object, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def real_number(
    name: str, value: object, *, least: float = -math.inf, most: float = math.inf
) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not -math.inf < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number, not {value}.")
    if not least <= float(value) <= most:
        span = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise ValueError(f"{name} must be {span}, not {value}.")
    return float(value)


def seconds(name: str, value: object) -> float:
    """Read a time limit, where `None` and infinity mean that there is none."""
    if value is None or (isinstance(value, float) and value == math.inf):
        return math.inf
    if (number := real_number(name, value)) <= 0:
        raise ValueError(f"{name} must be a positive number of seconds, or None, not {value}.")
    return number


def function(name: str, value: object, *, example: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, such as {example}, not {value!r}.")
