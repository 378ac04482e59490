"""Declare a program's holes and variables in its scope, and find its initial state.

Each hole becomes a parameter, and each variable a field of bits in the state.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from typing import Any

from smpmc_gym.formats.sketch.colors import merged
from smpmc_gym.formats.sketch.language.syntax import (
    DeclaredVariable,
    Definition,
    Hole,
    OptionRange,
    ParsedProgram,
)
from smpmc_gym.formats.sketch.language.tokens import Mistake
from smpmc_gym.formats.sketch.scope import BitField, Number, Scope, as_double
from smpmc_gym.formats.sketch.terms import Term, applied, constant
from smpmc_gym.model.mdp import Parameter

_MOST_OPTIONS = 100_000
_RANGE_OF_TYPE = {"bool": (0, 1), "int": (-(2**63), 2**63 - 1)}
_MOST_CANDIDATES = 1_000_000


def declare_holes(holes: Sequence[Hole], scope: Scope) -> tuple[Parameter, ...]:
    """Return a parameter for each hole. As in PAYNT, `NAME_MIN` and `NAME_MAX` come with it."""
    parameters = []
    for number, hole in enumerate(holes):
        with hole.place.blamed():
            values, texts = zip(*_options(hole, scope), strict=True)
        scope.add(hole.name, _hole_term(hole, number, values), hole.place)
        parameters.append(Parameter(hole.name, texts))
        for suffix, extreme in (("MIN", min(values)), ("MAX", max(values))):
            scope.provide(f"{hole.name}_{suffix}", partial(constant, extreme, hole.type))
    return tuple(parameters)


def _hole_term(hole: Hole, number: int, values: Sequence[Number]) -> Term:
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


@dataclass(frozen=True)
class StateVariable:
    """A variable's place in the state, and its range, which may depend on holes."""

    name: str
    field: BitField
    low: Term
    high: Term
    slack: int
    """How far the variable may go beyond either end."""

    def change(self, old: Term, new: Term) -> Term:
        """Return what to add to a state to change this variable, or why that cannot be done."""
        if self.low.hole or self.high.hole:
            return applied(self._change, [self.low, self.high, old, new])
        return applied(
            partial(self._change, self.low.evaluate(0), self.high.evaluate(0)), [old, new]
        )

    def _change(self, low: int, high: int, old: int, new: Number) -> int | str:
        least, most = low - self.slack, high + self.slack
        if least - 1 < new < most + 1 and least <= int(new) <= most:  # Storm drops a fraction too.
            return (int(new) - old) << self.field.shift
        kind = "widened range" if self.slack else "range"
        return f"{self.name} leaves its {kind} [{least}..{most}]: it becomes {new}"


def total_change(changes: list[Term]) -> Term:
    """Return the sum of some changes of the state, or the first reason why one cannot be made."""
    plain = applied(_added, [change for change in changes if not change.hole])
    return reduce(lambda a, b: applied(_added, [a, b]), (c for c in changes if c.hole), plain)


def _added(*changes: Any) -> int | str:
    return next(c for c in changes if type(c) is str) if str in map(type, changes) else sum(changes)


def declare_variables(
    program: ParsedProgram, scope: Scope, widen: bool
) -> dict[str, StateVariable]:
    """Give each variable enough bits for its range under any assignment of the holes."""
    variables, shift = {}, 0
    for variable in program.variables:
        with variable.place.blamed():
            bounds = [_fixed(scope.term(bound, "int", whole=True)) for bound in variable.bounds]
            low, high = bounds or map(constant, _RANGE_OF_TYPE[variable.type])
            ends = [value for bound in (low, high) for _, value in bound.cases(0)]
            if not all(end % 1 == 0 for end in ends):
                raise Mistake(f"the range of {variable.name} must end at whole numbers.")
        span = int(max(ends) - min(ends))
        slack = span + 1 if widen and bounds else 0
        width = max(1, (span + 2 * slack).bit_length())
        field = BitField(shift, width, int(min(ends)) - slack, variable.type)
        variables[variable.name] = StateVariable(variable.name, field, low, high, slack)
        shift += width
        scope.add_variable(variable.name, field, variable.place)
    return variables


def _fixed(term: Term) -> Term:
    if term.reads:
        raise Mistake("a range or an initial value may not depend on a variable.")
    return term


def initial_state(
    program: ParsedProgram, variables: dict[str, StateVariable], scope: Scope
) -> Term:
    """Return the initial state, which may depend on holes."""
    if program.initial is not None:
        with program.initial.place.blamed():
            return constant(_only_state(program, program.initial, variables, scope))
    return total_change([_initial(v, variables[v.name], scope) for v in program.variables])


def _initial(declared: DeclaredVariable, variable: StateVariable, scope: Scope) -> Term:
    with declared.place.blamed():
        value = variable.low if declared.bounds else constant(0)
        if declared.initial is not None:
            value = _fixed(scope.term(declared.initial, declared.type))
        if any(start % 1 for _, start in value.cases(0)):
            raise Mistake(f"{declared.name} must start at a whole number. Use floor or ceil.")
        change = variable.change(constant(variable.field.lowest), value)
        if faults := [fault for _, fault in change.cases(0) if isinstance(fault, str)]:
            raise Mistake(f"{faults[0]} at the start.")
    return change


def _only_state(
    program: ParsedProgram, block: Definition, variables: dict[str, StateVariable], scope: Scope
) -> int:
    condition = scope.term(block.value or "true", "bool")
    bounds = [bound for variable in variables.values() for bound in (variable.low, variable.high)]
    if hole := next((term.hole for term in (condition, *bounds) if term.hole), None):
        raise Mistake(f"with the hole {hole}, give each variable its own init instead.")
    if any(variable.initial is not None for variable in program.variables):
        raise Mistake("use either init ... endinit or an init for each variable, not both.")
    candidates = [_candidate_bits(variable, condition) for variable in variables.values()]
    if (
        math.prod(max(0, bits.stop - bits.start) // bits.step for bits in candidates)
        > _MOST_CANDIDATES
    ):
        raise Mistake("give each variable its value here, as in x=0 & !done.")
    states = [state for state in map(sum, product(*candidates)) if condition.evaluate(state)]
    if len(states) != 1:
        raise Mistake(
            f"there are {len(states)} initial states. Keep one, and draw others in a step."
        )
    return states[0]


def _candidate_bits(variable: StateVariable, condition: Term) -> range:
    field = variable.field
    step = 1 << field.shift
    start = variable.slack * step
    end = (int(variable.high.evaluate(0)) - field.lowest + 1) * step
    if condition.needs.mask & field.mask:
        bits = condition.needs.bits & field.mask
        return range(max(bits, start), min(bits + step, end), step)
    return range(start, end, step)
