"""A colored MDP whose probabilities are polynomials, and the plain ones that come of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from smpmc_gym.model.admitted import Admitted
from smpmc_gym.model.mdp import (
    NONE,
    ColoredMDP,
    Floats,
    Ints,
    Parameter,
    gather,
    offsets,
    owners,
)
from smpmc_gym.model.polynomials import Degrees, Polynomial, Variable

Piece: TypeAlias = Variable | float
"""A part of a range in which the environment's code takes the same ways, or a single value."""
Spans: TypeAlias = Mapping[int, tuple[float, float]]
"""The ends of some parameters, which may be equal."""


class _Stack(NamedTuple):
    """The polynomials that have the same degrees."""

    degrees: Degrees
    numbers: Ints
    coefficients: Floats  # [polynomials, an axis for each variable]


@dataclass(frozen=True, eq=False)
class ParametricMDP:
    """In `skeleton`, the probability `-n` stands for the n-th polynomial, counted from 1.

    Invariants: a choice has numbers alone, or polynomials of equal degrees alone. Their
    coefficients are not negative, and sum to 1 at each place. The options of a parameter in
    `pieces` are its pieces, and a choice with a variable holds in that piece alone.
    """

    skeleton: ColoredMDP
    polynomials: Sequence[Polynomial]
    pieces: Mapping[int, Sequence[Piece]]
    shares: Floats | None = None
    """[branches]: a factor of each probability, where an agent's own draw has split branches."""

    def at(
        self,
        points: Mapping[int, Sequence[float]],
        parameters: Sequence[Parameter],
        admitted: Admitted | None,
    ) -> ColoredMDP:
        """Return the model whose options are these points. Each piece must have one."""
        inside = {p: _points_by_piece(self.pieces[p], values) for p, values in points.items()}

        def options(variable: Variable) -> Ints:
            return inside[variable.parameter][self.pieces[variable.parameter].index(variable)]

        def weights(variable: Variable, degree: int) -> Floats:
            values = np.array(points[variable.parameter], np.float64)
            return variable.weights(degree, values[options(variable)])

        mdp, origin, copy = self._copied(weights)
        mdp = _with_options(mdp, parameters, inside)
        first_literal = len(mdp.literal_start) - 1 - mdp.option_start[-1]
        picked = np.full((mdp.n_choices, len(points)), NONE, np.int32)
        for number, stack in enumerate(self._stacks):
            choices = np.flatnonzero(self._stack_of_choice[origin] == number)
            sides = [options(variable) for variable, _ in stack.degrees]
            places = np.unravel_index(copy[choices], list(map(len, sides)))
            for (variable, _), side, place in zip(stack.degrees, sides, places, strict=True):
                first = first_literal + mdp.option_start[variable.parameter]
                picked[choices, list(points).index(variable.parameter)] = first + side[place]
        return replace(_narrowed(mdp, list(points), picked), admitted=admitted)

    def lifted(self, spans: Spans) -> ColoredMDP:
        """Return a model in which each step picks among the coefficients over the spans.

        At any point within the spans, a choice is a mixture of these. So no point is worse than
        the worst way to pick (Quatmann, Dehnert, Jansen, Junges and Katoen, ATVA 2016). The model
        means nothing outside the pieces that the spans lie in.
        """

        def weights(variable: Variable, degree: int) -> Floats:
            low, high = np.clip(spans[variable.parameter], variable.low, variable.high)
            if low == high:
                return variable.weights(degree, np.array([low]))
            return variable.narrowing(degree, low, high)

        return self._copied(weights)[0]

    @cached_property
    def variables(self) -> set[Variable]:
        """Those that some probability depends on."""
        return {variable for stack in self._stacks for variable, _ in stack.degrees}

    @cached_property
    def _number(self) -> Ints:
        """[branches]: the polynomial, or 0."""
        return np.maximum(-self.skeleton.probability, 0).astype(np.int32)

    @cached_property
    def _stacks(self) -> list[_Stack]:
        numbers: dict[Degrees, list[int]] = {}
        for number in np.unique(self._number[self._number > 0]).tolist():
            numbers.setdefault(self.polynomials[number - 1].degrees, []).append(number)
        return [
            _Stack(d, np.array(ns), np.array([self.polynomials[n - 1].coefficients for n in ns]))
            for d, ns in numbers.items()
        ]

    @cached_property
    def _stack_of_choice(self) -> Ints:
        of_polynomial = np.full(len(self.polynomials) + 1, NONE)
        for number, stack in enumerate(self._stacks):
            of_polynomial[stack.numbers] = number
        return of_polynomial[self._number[self.skeleton.branch_start[:-1]]]

    def _copied(self, weights: Callable[[Variable, int], Floats]) -> tuple[ColoredMDP, Ints, Ints]:
        """Copy each choice for each row of its variables' weights. Say which copy each is."""
        tables = [_values(stack, weights) for stack in self._stacks]
        first_value, taken = np.zeros(len(self.polynomials) + 1, np.int64), 1
        for stack, table in zip(self._stacks, tables, strict=True):
            first_value[stack.numbers] = taken + np.arange(len(table)) * table.shape[1]
            taken += table.size
        values: Floats = np.concatenate([np.zeros(1), *(table.ravel() for table in tables)])
        first_copy = offsets(np.array([*(t.shape[1] for t in tables), 1])[self._stack_of_choice])
        origin = owners(first_copy)
        copy = np.arange(len(origin)) - first_copy[origin]

        mdp = self.skeleton
        start, branch = gather(mdp.branch_start, origin)
        choice, number = owners(start), self._number[branch]
        chance = values[first_value[number] + copy[choice]]
        chance = np.where(number > 0, np.minimum(chance, 1.0), mdp.probability[branch])
        chance = chance if self.shares is None else chance * self.shares[branch]
        is_kept = chance > 0
        copied = mdp.take(origin, branches=(offsets(is_kept)[start], branch[is_kept]))
        return replace(copied, probability=chance[is_kept]), origin, copy


def piece_of(pieces: Sequence[Piece], value: float) -> int:
    """Return the place of the piece that answers for a value. A single value comes first."""
    if value in pieces:
        return pieces.index(value)
    return next(
        place
        for place, piece in enumerate(pieces)
        if isinstance(piece, Variable) and piece.low <= value <= piece.high
    )


def _points_by_piece(pieces: Sequence[Piece], values: Sequence[float]) -> list[Ints]:
    places = np.array([piece_of(pieces, float(value)) for value in values])
    return [np.flatnonzero(places == place) for place in range(len(pieces))]


def _values(stack: _Stack, weights: Callable[[Variable, int], Floats]) -> Floats:
    values = stack.coefficients
    for variable, degree in stack.degrees:
        values = np.moveaxis(values, 1, -1) @ weights(variable, degree).T
    return values.reshape(len(values), math.prod(values.shape[1:]))


def _with_options(
    mdp: ColoredMDP, parameters: Sequence[Parameter], inside: Mapping[int, list[Ints]]
) -> ColoredMDP:
    """Put each piece's points in its place, and append a literal for every option."""
    start = offsets(np.array([len(parameter.options) for parameter in parameters]))
    new_options = [
        start[p] + side
        for p, parameter in enumerate(mdp.parameters)
        for side in inside.get(p) or np.arange(len(parameter.options))[:, None]
    ]
    ends, places = gather(offsets(np.array(list(map(len, new_options)))), mdp.literal_option)
    options, literal_start = np.concatenate(new_options)[places], ends[mdp.literal_start]
    options = options[np.lexsort((options, owners(literal_start)))]
    singles = np.arange(start[-1])
    return replace(
        mdp,
        parameters=tuple(parameters),
        literal_start=np.append(literal_start, len(options) + 1 + singles).astype(np.int32),
        literal_option=np.append(options, singles).astype(np.int32),
    )


def _narrowed(mdp: ColoredMDP, parameters: list[int], picked: Ints) -> ColoredMDP:
    """Give each choice the literals that it `picked`, in place of any of the same parameters."""
    column = np.full(len(mdp.parameters), NONE)
    column[parameters] = np.arange(len(parameters))
    of_literal = column[owners(mdp.option_start)[mdp.literal_option[mdp.literal_start[:-1]]]]
    holder, of_entry = owners(mdp.color_start), of_literal[mdp.color_literal]
    stays = (of_entry == NONE) | (picked[holder, of_entry] == NONE)
    holders = np.concatenate([holder[stays], np.nonzero(picked != NONE)[0]])
    literals = np.concatenate([mdp.color_literal[stays], picked[picked != NONE]])
    return replace(
        mdp,
        color_start=offsets(np.bincount(holders, minlength=mdp.n_choices)),
        color_literal=literals[np.argsort(holders, kind="stable")].astype(np.int32),
    )
