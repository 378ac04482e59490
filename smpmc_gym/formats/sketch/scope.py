"""Give each name of a sketch its meaning, and compile expressions over those names to terms.

Operators compute what they do in Storm. Arithmetic on constants and holes is exact. Once it
involves the state it is in doubles, where a result that does not exist is infinite or NaN: that is
a mistake only if a model comes to use it.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from difflib import get_close_matches
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from smpmc_gym.formats.sketch.language.expressions import Application, Expression
from smpmc_gym.formats.sketch.language.syntax import Definition
from smpmc_gym.formats.sketch.language.tokens import NUMBER, Mistake, Place, is_quoted
from smpmc_gym.formats.sketch.terms import (
    Pattern,
    Term,
    all_of,
    any_of,
    applied,
    conditional,
    constant,
)

_TYPE_IN_WORDS = {"bool": "a condition", "int": "an int", "double": "a double"}
Number: TypeAlias = int | float | Fraction

_LARGEST_EXACT_BITS = 4096


class BitField(NamedTuple):
    """The bits of the state that hold a variable, counted from its lowest value."""

    shift: int
    width: int
    lowest: int
    type: str

    @property
    def mask(self) -> int:
        return ((1 << self.width) - 1) << self.shift

    def term(self) -> Term:
        mask, shift, lowest = self.mask, self.shift, self.lowest
        if self.type == "bool":
            return Term(lambda state: state & mask != 0, mask, None, "bool", Pattern(mask, mask))
        return Term(lambda state: ((state & mask) >> shift) + lowest, mask, None, "int")


class Scope:
    """The constants, formulas, labels, holes and variables of a sketch."""

    def __init__(self) -> None:
        self.fields: dict[str, BitField] = {}
        self._definitions: dict[str, Definition] = {}
        self._given: dict[str, Callable[[], Term]] = {}
        self._terms: dict[tuple[Expression, bool], Term] = {}
        self._being_compiled: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name in self._definitions or name in self._given

    def define(self, definitions: Iterable[Definition]) -> None:
        """Add names that stand for expressions, which are compiled when first used."""
        for definition in definitions:
            self._check_new(definition.name, definition.place)
            self._definitions[definition.name] = definition

    def add(self, name: str, term: Term, place: Place) -> None:
        self._check_new(name, place)
        self._given[name] = lambda: term

    def add_variable(self, name: str, field: BitField, place: Place) -> None:
        self.add(name, field.term(), place)
        self.fields[name] = field

    def provide(self, name: str, make: Callable[[], Term]) -> None:
        """Add a built-in name, which a definition of the same name overrides."""
        self._given.setdefault(name, make)

    def term(self, expression: Expression, type: str | None, *, whole: bool = False) -> Term:
        """Compile an expression, which must be of this type. An int will do for a double.

        Storm works out a range or a number of steps in `whole` numbers.
        """
        term = self._compiled(expression, whole)
        if type not in (None, term.type) and (type, term.type) != ("double", "int"):
            wanted = "a number" if type == "double" else _TYPE_IN_WORDS[type]
            raise Mistake(f"expected {wanted}, and found {_TYPE_IN_WORDS[term.type]}.")
        return term

    def value(self, expression: Expression, type: str, what: str, *, whole: bool = False) -> Any:
        """Evaluate an expression that may depend on neither the state nor a hole."""
        term = self.term(expression, type, whole=whole)
        if term.hole:
            raise Mistake(f"the hole {term.hole} may not stand in {what}. Use a constant.")
        if term.reads:
            raise Mistake(f"a variable may not stand in {what}. Use a constant.")
        return term.evaluate(0)

    def _check_new(self, name: str, place: Place) -> None:
        if name in self._definitions or (name in self._given and not is_quoted(name)):
            place.fail(f"the name {name} is declared twice.")

    def _compiled(self, expression: Expression, whole: bool) -> Term:
        if (term := self._terms.get((expression, whole))) is not None:
            return term
        if isinstance(expression, Application):
            inner = whole and (expression.operator in _ARITHMETIC or expression.operator == "?")
            terms = [self._compiled(operand, inner) for operand in expression.operands]
            term = _operation(expression.operator, terms, whole=whole)
            if (needs := self._pattern(expression, terms)) is not None:
                term = replace(term, needs=needs)
        else:
            term = self._leaf(expression, whole)
        self._terms[expression, whole] = term
        return term

    def _pattern(self, call: Application, terms: list[Term]) -> Pattern | None:
        """Return the states in which a test such as `x=3` or `!done` holds."""
        first = call.operands[0]
        if not isinstance(first, str) or (field := self.fields.get(first)) is None:
            return None
        if call.operator == "!":
            return Pattern(field.mask, 0)
        if call.operator != "=" or terms[1].reads or terms[1].hole:
            return None
        if not isinstance(value := terms[1].evaluate(0), int):
            return None
        return Pattern(field.mask, (value - field.lowest) << field.shift & field.mask)

    def _leaf(self, token: str, whole: bool) -> Term:
        if token in self._definitions:
            return self._defined(self._definitions[token], whole)
        if token in self._given:
            return self._given[token]()
        if token in ("true", "false"):
            return constant(token == "true", "bool")
        if NUMBER.fullmatch(token):
            return _number(token)
        like = get_close_matches(token, [*self._definitions, *self._given], n=1)
        advice = f" Did you mean {like[0]}?" if like else ""
        raise Mistake(
            f"there is no {'label' if is_quoted(token) else 'name'} {token} here.{advice}"
        )

    def _defined(self, definition: Definition, whole: bool) -> Term:
        place, name, value, type = definition
        if value is None:
            place.fail(f"the constant {name} has no value. Give it one, or make it a hole.")
        if name in self._being_compiled:
            place.fail(f"{name} is defined in terms of itself.")
        self._being_compiled.add(name)
        with place.blamed():
            wanted = "bool" if is_quoted(name) else type
            term = self.term(value, wanted, whole=whole and type != "double")
        self._being_compiled.remove(name)
        return replace(term, type=type or term.type)


def _number(token: str) -> Term:
    if len(token) > 400:
        raise Mistake("a number has too many digits.")
    return constant(int(token), "int") if token.isdigit() else constant(Fraction(token), "double")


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
_ROUNDINGS: dict[str, Callable[..., Number]] = {
    "floor": partial(_rounded, math.floor),
    "ceil": partial(_rounded, math.ceil),
    "round": partial(_rounded, lambda number: math.floor(2 * number + 1) // 2),
}
_ARITHMETIC: dict[str, Callable[..., Number]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "mod": _modulo,
    "pow": _power,
    "min": min,
    "max": max,
}
_IN_DOUBLES = _COMPARISONS | _ROUNDINGS | _ARITHMETIC | {"log": _logarithm}
_EXACT = _IN_DOUBLES | {"/": _divide_exactly, "pow": _power_exactly}


def _operation(name: str, terms: Sequence[Term], *, whole: bool = False) -> Term:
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
    return "bool" if name in _COMPARISONS else "int" if name in _ROUNDINGS else _common_type(terms)


def _inexact(term: Term) -> Term:
    if term.reads:
        return term
    return applied(lambda v: as_double(v) if isinstance(v, Fraction) else v, [term], term.type)
