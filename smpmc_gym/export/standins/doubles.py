"""The real doubles that an expression has at the listed values of some arguments.

A polynomial knows no rounding: `1 - p + p / 3 + p / 3 + p / 3` is 1 for it, and not for every
double. So where the values are listed, each operation is also done on each of them.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from smpmc_gym.model.polynomials import Variable


class Doubles:
    """One value for each combination of the `listed` values of some variables, in order."""

    __slots__ = ("_hash", "values", "variables")

    def __init__(self, variables: tuple[Variable, ...], values: tuple[Any, ...]) -> None:
        self.variables, self.values = variables, values
        self._hash = hash((variables, values))

    @classmethod
    def of(cls, variable: Variable, kind: type) -> Doubles | None:
        """Return the variable itself, or None if it stands for a whole range."""
        return cls((variable,), tuple(map(kind, _taken(variable)))) if _taken(variable) else None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if type(other) is not Doubles or type(self.values[0]) is not type(other.values[0]):
            return False
        return (self.variables, self.values) == (other.variables, other.values)

    @property
    def is_constant(self) -> bool:
        """Whether all its values are the same."""
        return len(set(self.values)) == 1


@functools.lru_cache(maxsize=1 << 12, typed=True)
def applied(function: Callable[..., Any], *operands: Any) -> Doubles:
    """Apply a function at each combination. An operand is `Doubles`, or the same at all."""
    own = [operand.variables for operand in operands if type(operand) is Doubles]
    variables = tuple(sorted(set().union(*own)))
    columns = [_spread(operand, variables) for operand in operands]
    return Doubles(variables, tuple(map(function, *columns)))


def _spread(operand: Any, variables: tuple[Variable, ...]) -> Iterator[Any]:
    if type(operand) is not Doubles:
        return itertools.repeat(operand)
    at = dict(zip(_points(operand.variables), operand.values, strict=True))
    places = list(map(variables.index, operand.variables))
    return (at[tuple(point[place] for place in places)] for point in _points(variables))


def _points(variables: tuple[Variable, ...]) -> Iterator[tuple[float, ...]]:
    return itertools.product(*map(_taken, variables))


def _taken(variable: Variable) -> list[float]:
    """Return the listed values that lie in a variable's piece of the range."""
    inside = (value for value in variable.listed if variable.low <= value <= variable.high)
    return [value for value in inside if value not in variable.open_ends]
