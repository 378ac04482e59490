"""Parse expressions, with Storm's order of operators."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from smpmc_gym.formats.sketch.language.tokens import NAME, NUMBER, Tokens, is_quoted


class Call(NamedTuple):
    """An operator or function with its operands. `&` and `|` take any number, and `?` three."""

    operator: str
    operands: tuple[Expression, ...]


Expression: TypeAlias = Call | str
"""A leaf is its token: a name, a number, `true`, `false`, or a label in quotes."""

_LEVELS = ("=>", "<=>", "|", "&", "= !=", "< <= > >=", "+ -", "* /", "^ %")
_LEVEL = {operator: i for i, operators in enumerate(_LEVELS) for operator in operators.split()}
_INFIX_NAMES = {"^": "pow", "%": "mod"}
_ARITY = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2, "min": None, "max": None}


def expression(tokens: Tokens) -> Expression:
    """Parse a whole expression."""
    condition = _binary(tokens, 0)
    if not tokens.accept("?"):
        return condition
    then = expression(tokens)
    tokens.expect(":")
    return Call("?", (condition, then, expression(tokens)))


def arithmetic(tokens: Tokens) -> Expression:
    """Parse a sum, and stop before a comparison: for a bound, which a formula may follow."""
    return _binary(tokens, _LEVEL["+"])


def _binary(tokens: Tokens, lowest: int) -> Expression:
    left = _operand(tokens)
    while (level := _LEVEL.get(operator := tokens.next, -1)) >= lowest:
        operands = [left]
        while tokens.next == operator and (len(operands) == 1 or operator in "&|"):
            tokens.take()
            operands.append(_binary(tokens, level + 1))
        left = Call(_INFIX_NAMES.get(operator, operator), tuple(operands))
        if operator == tokens.next == "^":
            tokens.place.fail("a^b^c can be read in two ways. Add parentheses.")
    return left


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
        return Call("!", (_binary(tokens, _LEVEL["="]),))
    operand = _operand(tokens)
    if operator == "-" and tokens.next == "^":
        tokens.place.fail("-a^b is read in two ways by Storm and PRISM. Add parentheses.")
    return Call(operator, ("0", operand))


def _function(tokens: Tokens) -> Call:
    name = tokens.take()
    tokens.expect("(")
    if name == "func":
        name = tokens.accept(*_ARITY) or tokens.unexpected("the name of a function")
        tokens.expect(",")
    operands = tokens.separated(",", lambda: expression(tokens))
    if len(operands) != (_ARITY[name] or max(2, len(operands))):
        tokens.place.fail(f"{name} takes {_ARITY[name] or '2 or more'} argument(s).")
    tokens.expect(")")
    return Call(name, operands)
