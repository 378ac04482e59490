"""Give each name of a sketch its meaning, and compile expressions over those names to terms."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from difflib import get_close_matches
from fractions import Fraction
from typing import Any, NamedTuple

from smpmc_gym.formats.sketch.language.expressions import Call, Expression
from smpmc_gym.formats.sketch.language.syntax import Definition
from smpmc_gym.formats.sketch.language.tokens import NUMBER, Mistake, Place, is_quoted
from smpmc_gym.formats.sketch.operators import ARITHMETIC, operation
from smpmc_gym.formats.sketch.terms import Pattern, Term, constant

_TYPE_IN_WORDS = {"bool": "a condition", "int": "an int", "double": "a double"}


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
        if isinstance(expression, Call):
            inner = whole and (expression.operator in ARITHMETIC or expression.operator == "?")
            terms = [self._compiled(operand, inner) for operand in expression.operands]
            term = operation(expression.operator, terms, whole=whole)
            if (needs := self._pattern(expression, terms)) is not None:
                term = replace(term, needs=needs)
        else:
            term = self._leaf(expression, whole)
        self._terms[expression, whole] = term
        return term

    def _pattern(self, call: Call, terms: list[Term]) -> Pattern | None:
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
