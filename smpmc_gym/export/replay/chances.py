"""The chance of a way through a run's forks, where it depends on arguments that are left open.

The graph takes only numbers. So a distribution of polynomials goes into it as one case for each
of its coefficients, told apart by a mask on the open parameters. All that the graph does with a
case is linear, or treats the cases alike, and `export.ranges` puts them together again.
"""

from __future__ import annotations

import functools
import math
import operator
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.export.replay.script import Masks, Stop, refuse
from smpmc_gym.model.polynomials import (
    Degrees,
    Polynomial,
    Term,
    Variable,
    add,
    coefficients,
    common_degrees,
    extremes,
    has_room,
    ratio,
)

HIGHEST_DEGREE = 200


class Division(Stop):
    """A run takes other ways on one side of a value, or at it, so the range must be divided."""

    def __init__(self, variable: Variable, at: float) -> None:
        super().__init__(variable, at)


@dataclass(frozen=True, slots=True)
class Chance:
    """`part` over the product of `wholes`. It has no `__float__`, so that none is taken by mistake.

    A draw that is compared twice forks twice, and the second fork's chances are shares of the first
    one's `part`. On the way to the root, that cancels.
    """

    part: Term
    wholes: tuple[Term, ...] = ()

    def __mul__(self, other: Chance | float) -> Chance:
        if not isinstance(other, Chance):
            return Chance(self.part * other, self.wholes)
        if self.part not in other.wholes:
            return Chance(self.part * other.part, self.wholes + other.wholes)
        at = other.wholes.index(self.part)
        return Chance(other.part, self.wholes + other.wholes[:at] + other.wholes[at + 1 :])

    def __add__(self, other: Chance | float) -> Chance:
        if not other:
            return self
        first, second, wholes = _over_the_same(self, other)
        return Chance(add(first, second), wholes)

    __radd__, __rmul__ = __add__, __mul__

    def whole(self) -> Term:
        """Return the chance itself, once only numbers are left to divide by."""
        numbers = [whole for whole in self.wholes if not isinstance(whole, Polynomial)]
        if len(numbers) < len(self.wholes):
            _refuse_a_quotient(self.wholes)
        return self.part * (1 / math.prod(numbers)) if numbers else self.part


def at_most(chance: Chance | float) -> float:
    """Return a number that a chance never exceeds."""
    if not isinstance(chance, Chance):
        return chance
    most, least = extremes(chance.part)[1], math.prod(extremes(w)[0] for w in chance.wholes)
    return most / least if most < least else 1.0


def normalized(outcomes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the chances of the ways out of a loop, given that it is left."""
    if not any(isinstance(chance, Chance) for chance in outcomes.values()):
        leaving = math.fsum(outcomes.values())
        return {outcome: chance / leaving for outcome, chance in outcomes.items()}
    total = functools.reduce(operator.add, outcomes.values())
    return {outcome: _divided(chance, total) for outcome, chance in outcomes.items()}


def by_coefficient(
    cases: Sequence[tuple[Masks, Mapping[Any, Any]]],
) -> Iterator[tuple[Masks, dict[Any, float]]]:
    """Yield cases with numbers alone: for each of these, one for each place in the polynomials."""
    terms = [[p.whole() if isinstance(p, Chance) else p for p in law.values()] for _, law in cases]
    degrees = common_degrees([term for some in terms for term in some])
    marks = marks_of(degrees)
    for (masks, law), some in zip(cases, terms, strict=True):
        columns = np.array([coefficients(term, degrees).ravel() for term in some]).T.tolist()
        for mark, column in zip(marks, columns, strict=True):
            yield masks | mark, {outcome: p for outcome, p in zip(law, column, strict=True) if p}


def read_mark(mask: int) -> tuple[int, int]:
    """Return the degree and the place of the coefficient that a mask stands for."""
    return divmod(mask, HIGHEST_DEGREE + 1)


def names_of(term: Term) -> str:
    """Name the arguments that a term depends on, for a message."""
    return " and ".join(f"`{variable.name}`" for variable, _ in common_degrees([term]))


@functools.lru_cache(maxsize=256)
def marks_of(degrees: Degrees) -> list[Masks]:
    """Return the masks that stand for each coefficient of polynomials with these degrees."""
    shape = [degree + 1 for _, degree in degrees]
    if not has_room(degrees) or max(shape, default=0) > HIGHEST_DEGREE + 1:
        names = " and ".join(f"`{variable.name}`" for variable, _ in degrees)
        refuse(f"draws with {names} too often in one step for a Range. List some values instead")
    return [
        {v.parameter: d * (HIGHEST_DEGREE + 1) + k for (v, d), k in zip(degrees, at, strict=True)}
        for at in np.ndindex(*shape)
    ]


def _over_the_same(*chances: Chance | float) -> tuple[Term, Term, tuple[Term, ...]]:
    one, other = (chance if isinstance(chance, Chance) else Chance(chance) for chance in chances)
    if one.wholes == other.wholes:
        return one.part, other.part, one.wholes
    common = Counter(one.wholes) | Counter(other.wholes)
    first, second = (
        math.prod((common - Counter(chance.wholes)).elements(), start=chance.part)  # type: ignore[call-overload]
        for chance in (one, other)
    )
    return first, second, tuple(common.elements())


def _divided(chance: Chance | float, total: Chance) -> Chance:
    part, whole, _ = _over_the_same(chance, total)
    if not isinstance(whole, Polynomial):
        return Chance(part * (1 / whole))
    if (share := ratio(part, whole)) is None:
        _refuse_a_quotient([whole])
    return Chance(share)


def _refuse_a_quotient(divisors: Sequence[Term]) -> NoReturn:
    names = names_of(next(term for term in divisors if isinstance(term, Polynomial)))
    refuse(
        f"draws with {names} in a loop until a draw fits, so its probabilities are no polynomials, "
        f"as a Range needs. Draw the outcome at once, or list some values instead"
    )
