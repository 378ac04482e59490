"""Polynomials over ranges of arguments, in the Bernstein basis.

In that basis a polynomial is a weighted mean of its coefficients at every point of the ranges, and
equals one of them at each corner. So the coefficients show its sign, and those of a distribution's
probabilities are distributions themselves.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from smpmc_gym.model.mdp import Floats

_ROUNDING = 16 * np.finfo(float).eps
"""Numbers this close, relative to their size, are one number that rounding has split."""
_KEPT_RESULTS = 1 << 14


class Variable(NamedTuple):
    """A parameter of a family that lies between `low` and `high`."""

    parameter: int
    name: str
    low: float
    high: float
    open_ends: tuple[float, ...] = ()
    """The ends that it never takes."""
    most_coefficients: int = 1_024
    """How many a step's probabilities may have before it is given up as a variable."""
    listed: tuple[float, ...] = ()
    """The values that the family lists for it, unless it is a range."""

    def __repr__(self) -> str:
        return f"{self.low:g}..{self.high:g}"

    def weights(self, degree: int, points: Floats) -> Floats:
        """[points, degree + 1]: the weight of each coefficient at each point."""
        width, power = self.high - self.low, np.arange(degree + 1)
        rise, fall = (points[:, None] - self.low) / width, (self.high - points[:, None]) / width
        return _binomials(degree) * rise**power * fall ** (degree - power)

    def narrowing(self, degree: int, low: float, high: float) -> Floats:
        """Return the matrix that turns coefficients into those over a part of the range."""
        ends = np.array([low, high])
        if degree == 1:
            return self.weights(1, ends)
        at = [self.weights(count, ends) for count in range(degree + 1)]
        return np.array([np.convolve(at[degree - k][0], at[k][1]) for k in range(degree + 1)])


Degrees: TypeAlias = tuple[tuple[Variable, int], ...]
"""Some variables in order, each with a degree."""


class Polynomial:
    """Never constant: arithmetic gives a float where the variables cancel."""

    __slots__ = ("_hash", "_identity", "coefficients", "degrees")
    __array_ufunc__ = None

    def __init__(self, variables: Sequence[Variable], coefficients: Floats) -> None:
        self.degrees: Degrees = tuple(
            (variable, size - 1)
            for variable, size in zip(variables, coefficients.shape, strict=True)
        )
        self.coefficients = coefficients + 0.0  # Without -0.0, equal ones have equal bytes.
        self._identity = self.degrees, self.coefficients.tobytes()
        self._hash = hash(self._identity)

    @classmethod
    def of(cls, variable: Variable) -> Polynomial:
        """Return the variable itself."""
        return cls([variable], np.array([variable.low, variable.high]))

    @property
    def variables(self) -> list[Variable]:
        return [variable for variable, _ in self.degrees]

    def __reduce__(self) -> tuple[type, tuple[list[Variable], Floats]]:
        return Polynomial, (self.variables, self.coefficients)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return type(other) is Polynomial and self._identity == other._identity

    def __add__(self, other: Term) -> Term:
        return add(self, other)

    def __mul__(self, other: Term) -> Term:
        return _multiply(self, other)

    def __sub__(self, other: Term) -> Term:
        return subtract(self, other)

    def __rsub__(self, other: Term) -> Term:
        return subtract(other, self)

    __radd__, __rmul__ = __add__, __mul__


Term: TypeAlias = Polynomial | float


@functools.lru_cache(maxsize=_KEPT_RESULTS)
def add(first: Term, second: Term) -> Term:
    """Return the sum, with 0 where the two cancel but for rounding."""
    degrees = common_degrees([first, second])
    one, other = coefficients(first, degrees), coefficients(second, degrees)
    total = one + other
    return _reduced(degrees, np.where(np.abs(total) <= _ROUNDING * np.abs(one), 0.0, total))


def subtract(first: Term, second: Term) -> Term:
    """Return the difference, as `add` does the sum."""
    return add(first, second * -1.0)


@functools.lru_cache(maxsize=_KEPT_RESULTS)
def _multiply(first: Polynomial, second: Term) -> Term:
    if not isinstance(second, Polynomial):
        return _reduced(first.degrees, first.coefficients * second)
    variables = sorted({*first.variables, *second.variables})
    one, other = (_spread(term, variables) for term in (first, second))
    product = _times(one, other)
    return _reduced(Polynomial(variables, product).degrees, product)


def common_degrees(terms: Sequence[Term]) -> Degrees:
    """Return the least degrees in which all terms can be written."""
    pairs = (pair for term in terms if isinstance(term, Polynomial) for pair in term.degrees)
    return tuple(dict(sorted(pairs)).items())


def has_room(degrees: Degrees) -> bool:
    """Whether each variable allows as many coefficients as these degrees have."""
    count = math.prod(degree + 1 for _, degree in degrees)
    return all(count <= variable.most_coefficients for variable, _ in degrees)


@functools.lru_cache(maxsize=_KEPT_RESULTS)
def coefficients(term: Term, degrees: Degrees) -> Floats:
    """Return a term's coefficients in degrees that are at least its own. Do not change them."""
    shape = [degree + 1 for _, degree in degrees]
    if not isinstance(term, Polynomial):
        return np.full(shape, term, np.float64)
    own = _spread(term, [variable for variable, _ in degrees])
    missing = np.subtract(shape, own.shape) + 1
    return own if (missing == 1).all() else _times(own, np.ones(missing))


@functools.lru_cache(maxsize=_KEPT_RESULTS)
def extremes(term: Term) -> tuple[float, float]:
    """Return two numbers between which a term stays."""
    if not isinstance(term, Polynomial):
        return term, term
    return float(term.coefficients.min()), float(term.coefficients.max())


@functools.lru_cache(maxsize=_KEPT_RESULTS)
def at_center(term: Term) -> float:
    """Return the value with each variable in the middle of its range."""
    if not isinstance(term, Polynomial):
        return term
    weights = _scales(term.coefficients.shape)
    return float((term.coefficients * weights).sum() / weights.sum())


def ratio(first: Term, second: Term) -> float | None:
    """Return `first / second` if that is the same at every point."""
    if not (divisor := at_center(second)):
        return None
    quotient = at_center(first) / divisor
    return quotient if subtract(first, second * quotient) == 0 else None


def _spread(term: Polynomial, variables: Sequence[Variable]) -> Floats:
    """Return the coefficients with an axis for each of the variables."""
    own = dict(term.degrees)
    return term.coefficients.reshape([own.get(variable, 0) + 1 for variable in variables])


def _times(one: Floats, other: Floats) -> Floats:
    product = np.zeros(np.add(one.shape, other.shape) - 1)
    one, other = sorted((part * _scales(part.shape) for part in (one, other)), key=np.size)
    for index in np.ndindex(one.shape):
        place = tuple(slice(at, at + size) for at, size in zip(index, other.shape, strict=True))
        product[place] += one[index] * other
    return product / _scales(product.shape)


def _reduced(degrees: Degrees, values: Floats) -> Term:
    """Leave out the variables that make no difference."""
    matters = [
        bool((np.abs(values - values.take([0], axis)) > _ROUNDING * np.abs(values)).any())
        for axis in range(values.ndim)
    ]
    kept = values[tuple(slice(None) if does else 0 for does in matters)]
    variables = [variable for variable, _ in itertools.compress(degrees, matters)]
    return Polynomial(variables, kept) if variables else float(kept)


@functools.lru_cache(maxsize=256)
def _scales(shape: tuple[int, ...]) -> Floats:
    return functools.reduce(np.multiply.outer, [_binomials(size - 1) for size in shape])


@functools.lru_cache(maxsize=256)
def _binomials(degree: int) -> Floats:
    return np.array([math.comb(degree, k) for k in range(degree + 1)], np.float64)
