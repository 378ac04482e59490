"""Fork a draw whose chances are polynomials: against thresholds, or among weighted outcomes.

Thresholds cut a uniform draw's interval, and the chance of a piece is the difference of its ends.
That is one polynomial only while the cuts keep their order over the whole range. Where two of them
cross, the range is divided at that point, and each part is exported by itself.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NoReturn, TypeAlias

from smpmc_gym.export.replay.chances import HIGHEST_DEGREE, Chance, Division, names_of
from smpmc_gym.export.replay.script import current, halt, refuse
from smpmc_gym.export.standins.laws import SUM_TOLERANCE
from smpmc_gym.export.standins.probability import (
    ADVICE,
    entries_of,
    may_be_negative,
    running_line,
    term_of,
)
from smpmc_gym.model.polynomials import Polynomial, Term, add, at_center, extremes, subtract

Ends: TypeAlias = tuple[Term, Term]


def split(ends: Ends, bounds: Any, scale: float, shift: float) -> Ends:
    """Fork a uniform `x`, so that `scale * x + shift` is on one side of each bound everywhere."""
    terms = tuple(map(term_of, entries_of(bounds)))
    pieces, chances = _pieces(ends, terms, scale, shift)
    return pieces[current().draw(chances)]


@functools.lru_cache(maxsize=1024)
def _pieces(
    ends: Ends, bounds: tuple[Term, ...], scale: float, shift: float
) -> tuple[list[Ends], Sequence[Any]]:
    if any(math.isnan(at_center(bound)) for bound in bounds):
        refuse("has invalid probabilities: it compares a draw with NaN")
    finite = (bound for bound in bounds if math.isfinite(at_center(bound)))
    cuts = [subtract(bound, shift) * (1 / scale) for bound in finite]
    for cut in cuts:
        if isinstance(cut, Polynomial) and min(extremes(cut)[0], extremes(1.0 - cut)[0]) < 0:
            _refuse_negative(cut)
    inner = [cut for cut in cuts if _is_before(ends[0], cut) and _is_before(cut, ends[1])]
    kept = [ends[0]]
    for cut in sorted(inner, key=at_center):
        kept += [cut] * _is_before(kept[-1], cut)
    pieces = list(itertools.pairwise([*kept, ends[1]]))
    whole = subtract(ends[1], ends[0])
    wholes = () if whole == 1 else (whole,)
    return pieces, tuple(Chance(subtract(high, low), wholes) for low, high in pieces)


def _is_before(first: Term, second: Term) -> bool:
    """Whether one cut is before another, and not the same. The range ends where that changes."""
    distance = subtract(second, first)
    least, most = extremes(distance)
    if isinstance(distance, Polynomial) and least < 0 < most:
        if distance.coefficients.shape != (2,):
            refuse(
                f"compares one draw with two numbers whose order changes with {names_of(distance)}"
                f"{running_line()}. Narrow the Range, or list some values instead"
            )
        (variable,), (start, end) = distance.variables, distance.coefficients.tolist()
        halt(Division(variable, (variable.low * end - variable.high * start) / (end - start)))
    return most > 0


def refuse_other_draw(bounds: Any, ends: Ends | None) -> NoReturn:
    """Refuse a draw that is not uniform: its chance of being below a polynomial is none."""
    names = next(
        filter(None, map(names_of, [*map(term_of, entries_of(bounds)), *(ends or ())])), ""
    )
    refuse(
        f"compares {names or 'a Range'} with a draw that is no uniform double{running_line()}. "
        f"{ADVICE}"
    )


def distribution(values: Any) -> list[Any]:
    """Return the terms of some probabilities, which must be a distribution at every point."""
    terms = list(map(term_of, entries_of(values)))
    total = functools.reduce(add, terms)
    if any(map(may_be_negative, entries_of(values))):
        _refuse_negative(total)
    for term in terms:
        if not extremes(term)[0] >= 0:
            _refuse_negative(term if isinstance(term, Polynomial) else total)
    if isinstance(total, Polynomial) or not abs(total - 1) <= SUM_TOLERANCE:
        refuse(
            f"has invalid probabilities: they do not sum to 1 over the whole range{running_line()}"
        )
    return [term * (1 / total) for term in terms]


def pick(terms: Sequence[Term]) -> int:
    """Fork among the outcomes of a `distribution`."""
    possible = [i for i, term in enumerate(terms) if term != 0]
    return possible[current().draw([Chance(terms[i]) for i in possible])]  # type: ignore[misc]


def binomial(count: int, chance: Any) -> int:
    """Fork on the number of successes."""
    if not 0 <= count <= HIGHEST_DEGREE:
        chance.misuse(f"for {count:,} trials at once")
    return pick(_binomial_terms(count, *distribution([chance, 1 - chance])))


@functools.lru_cache(maxsize=256)
def _binomial_terms(count: int, success: Any, failure: Any) -> list[Term]:
    return [
        math.prod([success] * k + [failure] * (count - k), start=float(math.comb(count, k)))
        for k in range(count + 1)
    ]


def _refuse_negative(term: Term) -> NoReturn:
    refuse(
        f"has invalid probabilities: within the range of {names_of(term) or 'its arguments'}, one "
        f"may be negative or above 1{running_line()}. Narrow the Range"
    )
