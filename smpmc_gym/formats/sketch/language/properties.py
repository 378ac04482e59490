"""Parse a file of properties: thresholds, and at most one optimum."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple, NoReturn

from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.language.expressions import Call, Expression, arithmetic, expression
from smpmc_gym.formats.sketch.language.parser import DEFINITION_KEYWORDS, definition
from smpmc_gym.formats.sketch.language.syntax import Definition
from smpmc_gym.formats.sketch.language.tokens import Place, Tokens, is_quoted


class PathFormula(NamedTuple):
    """`stay U<=steps goal`, of which `F` and `C` are special cases."""

    stay: Expression = "true"
    goal: Expression | None = None
    """None for `C`, which sums the rewards of the whole run."""
    steps: Expression | None = None
    discount: Expression = "1"


class Property(NamedTuple):
    """A probability or an expected reward, with what is asked of it."""

    place: Place
    is_probability: bool
    reward_name: str | None
    maximize: bool
    threshold: Expression | None
    strict: bool
    path: PathFormula


def parse_properties(text: str, path: Path) -> tuple[list[Property], list[Definition]]:
    """Return the properties of a file, the optimum first, and the constants that it defines."""
    tokens, properties, definitions = Tokens(text, path), [], []
    while tokens.next:
        if tokens.next in DEFINITION_KEYWORDS:
            definitions.append(definition(tokens))
        elif not tokens.accept(";"):
            properties.append(_property(tokens))
    if not properties:
        raise SketchError(f'{path} has no property. Write one, such as P>=0.9 [F "goal"].')
    properties.sort(key=lambda found: found.threshold is not None)
    if len(properties) > 1 and properties[1].threshold is None:
        properties[1].place.fail("only one property may ask for an optimum. Give this a threshold.")
    return properties, definitions


def _property(tokens: Tokens) -> Property:
    if is_quoted(tokens.next) and tokens.peek(1) == ":":
        tokens.expect(tokens.next, ":")
    place = tokens.place
    if (operator := re.fullmatch(r"([PR])(min|max)?", tokens.take())) is None:
        place.fail("the property must begin with P or R.")
    is_probability, reward_name = operator[1] == "P", None
    if not is_probability and tokens.accept("{"):
        reward_name = tokens.quoted()
        tokens.expect("}")
    demand = _demand(tokens, operator[2] or tokens.accept("min", "max"))
    tokens.expect("[")
    path = _probability_path(tokens) if is_probability else _reward_path(tokens)
    if tokens.next == "[":
        place.fail("a nested property is not supported. Use labels and expressions alone.")
    tokens.expect("]")
    return Property(place, is_probability, reward_name, *demand, path)


def _demand(tokens: Tokens, direction: str | None) -> tuple[bool, Expression | None, bool]:
    """Return whether more is better, the threshold, and whether a tie fails it."""
    if (comparison := tokens.accept("<", "<=", ">", ">=")) is None:
        if direction is None:
            tokens.place.fail("give a threshold (P>=0.9) or a direction (Pmax=?).")
        tokens.expect("=", "?")
        return direction == "max", None, False
    maximize = comparison[0] == ">"
    if direction is not None and maximize != (direction == "max"):
        tokens.place.fail(
            f"{direction}{comparison} speaks of all policies, and we seek one. To ask whether "
            f"some policy meets the threshold, leave out {direction}."
        )
    return maximize, arithmetic(tokens), "=" not in comparison


def _probability_path(tokens: Tokens) -> PathFormula:
    stay: Expression = "true"
    if not tokens.accept("F"):
        stay = expression(tokens)
        if not tokens.accept("U"):
            _unsupported(tokens)
    steps = _steps(tokens)
    return PathFormula(stay, expression(tokens), steps)


def _reward_path(tokens: Tokens) -> PathFormula:
    if tokens.accept("C"):
        return PathFormula(steps=_steps(tokens))
    if tokens.accept("Cdiscount"):
        tokens.expect("=")
        return PathFormula(discount=arithmetic(tokens))
    if not tokens.accept("F") or _steps(tokens) is not None:
        _unsupported(tokens)
    return PathFormula(goal=expression(tokens))


def _steps(tokens: Tokens) -> Expression | None:
    if tokens.next in (">", ">=", "=", "[", "{", "^"):
        _unsupported(tokens)
    if tokens.accept("<"):
        return Call("-", (arithmetic(tokens), "1"))
    return arithmetic(tokens) if tokens.accept("<=") else None


def _unsupported(tokens: Tokens) -> NoReturn:
    tokens.place.fail(
        "this path formula is not supported. P takes F, U, F<=k and U<=k; R takes F, C, C<=k and "
        "Cdiscount=d."
    )
