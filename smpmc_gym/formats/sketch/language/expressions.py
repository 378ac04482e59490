"""Parse expressions, with Storm's order of operators."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple, TypeAlias

from smpmc_gym.formats.sketch.language.tokens import NAME, NUMBER, Tokens, is_quoted


class Application(NamedTuple):
    """An operator or function with its operands. `&` and `|` take any number, and `?` three."""

    operator: str
    operands: tuple[Expression, ...]


Expression: TypeAlias = Application | str
"""A leaf is its token: a name, a number, `true`, `false`, or a label in quotes."""

_LEVELS = ("=>", "<=>", "|", "&", "= !=", "< <= > >=", "+ -", "* /", "^ %")
_LEVEL = {operator: i for i, operators in enumerate(_LEVELS) for operator in operators.split()}
_INFIX_NAMES = {"^": "pow", "%": "mod"}
_ARITY = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2, "min": None, "max": None}
_LONGEST_CHAIN = 32
"""A longer sum or list of cases is cut in halves, since compiling recurses along it."""
_MOST_NESTED = 200


def expression(tokens: Tokens) -> Expression:
    """Parse a whole expression."""
    cases, last = [], _binary(tokens, 0)
    while tokens.accept("?"):
        cases.append((last, expression(tokens)))
        tokens.expect(":")
        last = _binary(tokens, 0)
    return _first_case(cases, last)


def _first_case(cases: list[tuple[Expression, Expression]], otherwise: Expression) -> Expression:
    """Return `a ? x : b ? y : otherwise`."""
    if len(cases) > _LONGEST_CHAIN:
        early, late = cases[: len(cases) // 2], cases[len(cases) // 2 :]
        is_early = Application("|", tuple(condition for condition, _ in early))
        halves = _first_case(early[:-1], early[-1][1]), _first_case(late, otherwise)
        return Application("?", (is_early, *halves))
    return reduce(lambda rest, case: Application("?", (*case, rest)), reversed(cases), otherwise)


def _sum(first: Expression, others: list[tuple[str, Expression]]) -> Expression:
    """Return `first + a - b`, given the signs and terms that follow the first."""
    if len(others) > _LONGEST_CHAIN:
        half = len(others) // 2
        return Application("+", (_sum(first, others[:half]), _sum("0", others[half:])))
    return reduce(lambda total, term: Application(term[0], (total, term[1])), others, first)


def arithmetic(tokens: Tokens) -> Expression:
    """Parse a sum, and stop before a comparison: for a bound, which a formula may follow."""
    return _binary(tokens, _LEVEL["+"])


def _binary(tokens: Tokens, lowest: int) -> Expression:
    left = _operand(tokens)
    for _ in range(_MOST_NESTED):
        if (level := _LEVEL.get(tokens.next, -1)) < lowest:
            return left
        left = _extended(left, tokens, level)
    return tokens.place.fail("this expression is too long. Group its parts with parentheses.")


def _extended(left: Expression, tokens: Tokens, level: int) -> Expression:
    """Parse the next operator and its right side, or a whole run of `&`, of `|`, or of + and -."""
    operator = tokens.take()
    others = [(operator, _binary(tokens, level + 1))]
    while operator in ("&", "|", "+", "-") and _LEVEL.get(tokens.next) == level:
        others.append((tokens.take(), _binary(tokens, level + 1)))
    if operator in ("+", "-"):
        return _sum(left, others)
    if operator == tokens.next == "^":
        tokens.place.fail("a^b^c can be read in two ways. Add parentheses.")
    return Application(
        _INFIX_NAMES.get(operator, operator), (left, *(right for _, right in others))
    )


def _operand(tokens: Tokens) -> Expression:
    token = tokens.next
    if token == "(":
        tokens.take()
        inner = expression(tokens)
        tokens.expect(")")
        return inner
    if token in ("!", "-", "+"):
        return _prefixed(tokens)
    if (token in _ARITY or token == "func") and tokens.peek(1) == "(":
        return _function(tokens)
    if NAME.fullmatch(token) or NUMBER.fullmatch(token) or is_quoted(token):
        return tokens.take()
    return tokens.unexpected("an expression")


def _prefixed(tokens: Tokens) -> Expression:
    if (operator := tokens.take()) == "!":
        return Application("!", (_binary(tokens, _LEVEL["="]),))
    operand = _operand(tokens)
    if operator == "-" and tokens.next == "^":
        tokens.place.fail("-a^b is read in two ways by Storm and PRISM. Add parentheses.")
    return Application(operator, ("0", operand))


def _function(tokens: Tokens) -> Application:
    name = tokens.take()
    tokens.expect("(")
    if name == "func":
        name = tokens.accept(*_ARITY) or tokens.unexpected("the name of a function")
        tokens.expect(",")
    operands = tokens.separated(",", lambda: expression(tokens))
    if len(operands) != (_ARITY[name] or max(2, len(operands))):
        tokens.place.fail(f"{name} takes {_ARITY[name] or '2 or more'} argument(s).")
    tokens.expect(")")
    return Application(name, operands)
