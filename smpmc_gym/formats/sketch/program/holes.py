"""List the options of a sketch's holes, and make each hole a name of its scope."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

from smpmc_gym.formats.sketch.colors import merged
from smpmc_gym.formats.sketch.language.syntax import Hole, OptionRange
from smpmc_gym.formats.sketch.language.tokens import Mistake
from smpmc_gym.formats.sketch.operators import Number, as_double
from smpmc_gym.formats.sketch.scope import Scope
from smpmc_gym.formats.sketch.terms import Term, constant
from smpmc_gym.model.mdp import Parameter

_MOST_OPTIONS = 100_000


def declare_holes(holes: Sequence[Hole], scope: Scope) -> tuple[Parameter, ...]:
    """Return a parameter for each hole. As in PAYNT, `NAME_MIN` and `NAME_MAX` come with it."""
    parameters = []
    for number, hole in enumerate(holes):
        with hole.place.blamed():
            values, texts = zip(*_options(hole, scope), strict=True)
        scope.add(hole.name, _term(hole, number, values), hole.place)
        parameters.append(Parameter(hole.name, texts))
        for suffix, extreme in (("MIN", min(values)), ("MAX", max(values))):
            scope.provide(f"{hole.name}_{suffix}", partial(constant, extreme, hole.type))
    return tuple(parameters)


def _term(hole: Hole, number: int, values: Sequence[Number]) -> Term:
    if len(set(values)) == 1:
        return constant(values[0], hole.type)
    every = (1 << len(values)) - 1
    cases = merged((((number, 1 << i, every),), value) for i, value in enumerate(values))
    return Term(lambda _: cases, 0, hole.name, hole.type)


def _options(hole: Hole, scope: Scope) -> Iterator[tuple[Number, str]]:
    for option in hole.options:
        if isinstance(option, OptionRange):
            yield from _spanned(option, hole.type, scope)
        else:
            yield scope.value(option[0], hole.type, "an option"), option[1]


def _spanned(span: OptionRange, type: str, scope: Scope) -> Iterator[tuple[Number, str]]:
    if type == "bool" or (type == "double" and span.step is None):
        raise Mistake("list the options, or write a range of numbers with a step: {0.1..0.5:0.1}.")
    ends = span.first, span.last, span.step or "1"
    first, last, step = (scope.value(end, type, "an option", whole=type == "int") for end in ends)
    if not (step > 0 and 0 <= (last - first) // step < _MOST_OPTIONS):
        raise Mistake(
            f"a range must rise, by a positive step, through 1 to {_MOST_OPTIONS} options."
        )
    for count in range(int((last - first) // step) + 1):
        value = first + count * step
        yield value, str(as_double(value) if type == "double" else value)
