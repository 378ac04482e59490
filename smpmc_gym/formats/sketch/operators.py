"""What the operators of the PRISM language compute, and which types they take, as in Storm.

Arithmetic on constants and holes is exact. Once it involves the state it is in doubles, where a
result that does not exist is infinite or NaN: that is a mistake only if a model comes to use it.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import Any, TypeAlias

from smpmc_gym.formats.sketch.language.tokens import Mistake
from smpmc_gym.formats.sketch.terms import Term, all_of, any_of, applied, conditional

Number: TypeAlias = int | float | Fraction

_LARGEST_EXACT_BITS = 4096


def as_double(number: Number) -> float:
    """Return the nearest double, which is infinite for what is too large."""
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _is_finite(number: Number) -> bool:
    return not isinstance(number, float) or math.isfinite(number)


def _divide(a: Number, b: Number) -> Number:
    return a / b if b else as_double(a) * math.inf


def _divide_exactly(a: Number, b: Number) -> Number:
    return _divide(Fraction(a) if isinstance(a, int) else a, b)


def _divide_whole(a: Number, b: Number) -> Number:
    return _rounded(math.trunc, _divide_exactly(a, b))


def _rounded(how: Callable[[Any], int], number: Number) -> Number:
    return how(number) if _is_finite(number) else number


def _modulo(a: Number, b: Number) -> Number:
    if not b:
        return math.nan
    size = max(b, -b)
    return b - (-a % size) if a < 0 and a % size else a % size


def _power(a: Number, b: Number) -> Number:
    try:
        return math.pow(a, b)
    except OverflowError:
        return math.inf
    except ValueError:
        return math.nan if a else math.inf


def _power_exactly(a: Number, b: Number) -> Number:
    if isinstance(a, float) or not isinstance(b, int) or not a:
        return _power(a, b)
    bits = abs(b) * (a.numerator * a.denominator).bit_length()
    return Fraction(a) ** b if bits <= _LARGEST_EXACT_BITS else _power(a, b)


def _logarithm(a: Number, base: Number) -> Number:
    if a <= 0 or base <= 0:
        return math.nan if a else -math.inf
    if base in (2, 10):  # These are exact on powers of the base.
        return math.log2(a) if base == 2 else math.log10(a)
    return _divide(math.log(a), math.log(base))


_LOGIC: dict[str, Callable[..., bool]] = {"!": operator.not_, "=>": operator.le, "<=>": operator.eq}
_COMPARISONS: dict[str, Callable[..., bool]] = {
    "=": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
ROUNDINGS: dict[str, Callable[..., Number]] = {
    "floor": partial(_rounded, math.floor),
    "ceil": partial(_rounded, math.ceil),
    "round": partial(_rounded, lambda number: math.floor(2 * number + 1) // 2),
}
ARITHMETIC: dict[str, Callable[..., Number]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "mod": _modulo,
    "pow": _power,
    "min": min,
    "max": max,
}
_IN_DOUBLES = _COMPARISONS | ROUNDINGS | ARITHMETIC | {"log": _logarithm}
_EXACT = _IN_DOUBLES | {"/": _divide_exactly, "pow": _power_exactly}


def operation(name: str, terms: Sequence[Term], *, whole: bool = False) -> Term:
    """Return an operator applied to terms. With `whole`, an int over an int drops the remainder."""
    reads_state = any(term.reads for term in terms)
    if name == "?":
        _check(name, terms[:1], is_bool=True)
        _check(name, terms[1:], is_bool=terms[1].type == "bool")
        condition, then, otherwise = map(_inexact, terms) if reads_state else terms
        return conditional(condition, then, otherwise, _common_type(terms[1:]))
    is_logic = name in ("&", "|", *_LOGIC)
    _check(name, terms, is_bool=is_logic or (name in ("=", "!=") and terms[0].type == "bool"))
    if name in ("&", "|"):
        return all_of(terms) if name == "&" else any_of(terms)
    if is_logic:
        return applied(_LOGIC[name], terms, "bool")
    type = _result_type(name, terms)
    if whole and name == "/" and type == "int":
        return applied(_divide_whole, terms, type)
    if reads_state:
        return applied(_IN_DOUBLES[name], [_inexact(term) for term in terms], type)
    return applied(_EXACT[name], terms, type)


def _check(name: str, terms: Sequence[Term], is_bool: bool) -> None:
    if any((term.type == "bool") != is_bool for term in terms):
        wanted, found = ("condition", "number") if is_bool else ("number", "condition")
        raise Mistake(f"{name!r} needs a {wanted} here, and has a {found}.")


def _common_type(terms: Sequence[Term]) -> str:
    return "double" if any(term.type == "double" for term in terms) else terms[0].type


def _result_type(name: str, terms: Sequence[Term]) -> str:
    """An int over an int counts as an int, as in Storm, though it keeps its fraction."""
    return "bool" if name in _COMPARISONS else "int" if name in ROUNDINGS else _common_type(terms)


def _inexact(term: Term) -> Term:
    if term.reads:
        return term
    return applied(lambda v: as_double(v) if isinstance(v, Fraction) else v, [term], term.type)
