"""Export a family with some arguments as polynomials, and make its model at any of their values.

Each range is divided into pieces, inside which every run takes the same ways. The pieces are
exported as if they were the options of a parameter. That model is the skeleton, and the model at a
point comes from evaluating the polynomials of the point's piece.
"""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.envs.record import FamilyRecord, FewTrue
from smpmc_gym.errors import ExportError
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.model import FamilyModel, assemble, parameters_of
from smpmc_gym.export.parallel import FullExport
from smpmc_gym.export.ranges.bundles import bundled
from smpmc_gym.export.ranges.source import PolynomialSource
from smpmc_gym.export.replay.chances import Division
from smpmc_gym.export.replay.script import Refusal, Stop
from smpmc_gym.export.standins.probability import ADVICE, RETURNED
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.export.variant import GroupModel, exporting
from smpmc_gym.model.mdp import ColoredMDP
from smpmc_gym.model.parametric import ParametricMDP, Piece, piece_of
from smpmc_gym.model.polynomials import Polynomial, Variable
from smpmc_gym.policy.features import Features

Pieces = dict[int, list[Piece]]
"""For some parameters, the parts into which their values are divided."""
Point = Mapping[str, float]
"""The value of some ranges, by name."""

_MOST_PIECES = 24


@dataclass(frozen=True, eq=False)
class ParametricModel:
    """The model of a family at every point of its ranges.

    `skeleton` is the model of the pieces, whose probabilities only `parametric` can read.
    """

    family: FamilyRecord
    skeleton: FamilyModel
    parametric: ParametricMDP

    def family_at(self, points: Iterable[Point]) -> FamilyRecord:
        """Return the family that lists these points too, and one inside each piece."""
        return with_points(self.family, [*self.inner_points, *points])

    @property
    def inner_points(self) -> list[Point]:
        """What the family's own points lack for each piece to have one that is no end of it."""
        names, options = list(self.family.options), list(self.family.options.values())
        return [
            {names[p]: (piece.low + piece.high) / 2 if isinstance(piece, Variable) else piece}
            for p, pieces in self.parametric.pieces.items()
            for piece in pieces
            if not (isinstance(piece, Variable) and _has_inside(piece, options[p]))
        ]

    def at(self, family: FamilyRecord) -> FamilyModel:
        """Return the model of a family that lists values in place of the pieces."""
        skeleton, pieces = self.skeleton, self.parametric.pieces
        options = list(family.options.values())
        shows_all = family.admitted is None and all(
            _has_inside(piece, options[parameter])
            for parameter, some in pieces.items()
            for piece in some
            if isinstance(piece, Variable)
        )
        return replace(
            skeleton,
            mdp=at_options(self.parametric, family),
            family=family,
            is_lazy=skeleton.is_lazy or not shows_all,
            is_uniform=skeleton.is_uniform and not self.parametric.polynomials,
        )


def with_points(family: FamilyRecord, points: Sequence[Point]) -> FamilyRecord:
    """Return the family with more values listed for its ranges."""
    more = {
        name: tuple(sorted({*family.options[name], *(p[name] for p in points if name in p)}))
        for name in family.ranges
    }
    return replace(family, options={**family.options, **more})


def at_options(parametric: ParametricMDP, family: FamilyRecord) -> ColoredMDP:
    """Return a model, or its product with an agent, at the values that a family lists."""
    options = list(family.options.values())
    points = {parameter: options[parameter] for parameter in parametric.pieces}
    return parametric.at(points, parameters_of(family), family.admitted)


def parametric_models(
    job: ExportJob, pieces: Pieces, features: Features | None, workers: Workers
) -> list[ParametricModel]:
    """Return a model for each objective, with one exploration of each piece.

    A piece is divided where its runs do not all take the same ways.
    """
    while True:
        family = family_of_pieces(job.family, pieces)
        own = replace(job, family=family, unread=job.unread - set(pieces), schema=StateSchema())
        full = FullExport(own, own.groups)
        try:
            full.run(workers, job.deadline)
            break
        except Division as division:
            pieces = _divided(job.family, pieces, *division.args)
        except ExportError as error:
            if f"{RETURNED}. " not in str(error):
                raise
            raise _with_lines(own, str(error)) from None
    numbers: list[dict[Polynomial, int]] = [{} for _ in job.channels]
    models = []
    for skeleton in assemble(own, [_bundled(m, pieces, numbers) for m in full.models], features):
        polynomials = list(numbers[job.channel_of(skeleton.objective)])
        parametric = ParametricMDP(skeleton.mdp, polynomials, pieces)
        models.append(ParametricModel(job.family, skeleton, parametric))
    return models


def whole_ranges(family: FamilyRecord) -> Pieces:
    """Return each `Range` of a family as one piece."""
    return {
        parameter: [Variable(parameter, name, span.low, span.high)]
        if span.low < span.high
        else [span.low]
        for parameter, name in enumerate(family.options)
        if (span := family.ranges.get(name)) is not None
    }


def family_of_pieces(family: FamilyRecord, pieces: Pieces) -> FamilyRecord:
    """Return the family whose options are the pieces."""
    names = list(family.options)
    listed = {names[p]: family.options[names[p]] for p in pieces}
    kinds = {name: _kind_of(values) for name, values in listed.items()}
    example = family.variant(next(family.assignments())).params
    source = PolynomialSource(**vars(family.source), example=example, kinds=kinds)
    options = {names[p]: tuple(_real(listed[names[p]], some)) for p, some in pieces.items()}
    where = family.where
    if isinstance(where, FewTrue):
        where = replace(where, where=_for_any(where.where, listed, family))
    else:
        where = _for_any(where, listed, family)
    return replace(family, source=source, options={**family.options, **options}, where=where)


def refuse_if_not_made(ranged: FamilyRecord, deadline: Deadline) -> None:
    """Raise the error that names a `Range` which a constructor cannot take, if there is one."""
    family = family_of_pieces(ranged, whole_ranges(ranged))
    with suppress(Division), exporting(deadline):
        try:
            with suppress(Exception):
                family.source.construct(family.variant(next(family.assignments())).params)
        except Refusal as refusal:
            raise ExportError(f"{family.source.name} {refusal}.") from None


def _has_inside(piece: Variable, values: Sequence[float]) -> bool:
    return any(piece.low < value < piece.high for value in values)


def _kind_of(values: Sequence[Any]) -> type:
    """Return the type of the floats among some values."""
    return next(type(value) for value in values if isinstance(value, float))


def _real(values: Sequence[Any], pieces: Sequence[Piece]) -> Iterator[Any]:
    """Give a single value the type that the family has it in."""
    for piece in pieces:
        is_listed = not isinstance(piece, Variable) and piece in values
        yield values[values.index(piece)] if is_listed else piece


def _for_any(
    where: Callable[..., object] | None, listed: Mapping[str, Sequence[Any]], family: FamilyRecord
) -> Callable[..., object] | None:
    if where is None or family.ranges:  # It does not see a range.
        return where
    return functools.partial(_holds_for_any, where, listed)


def _holds_for_any(
    where: Callable[..., object], listed: Mapping[str, Sequence[Any]], params: Mapping[str, Any]
) -> bool:
    combinations = itertools.product(*listed.values())
    return any(where({**params, **dict(zip(listed, c, strict=True))}) for c in combinations)


def _divided(family: FamilyRecord, pieces: Pieces, variable: Variable, at: float) -> Pieces:
    """Divide a piece in two or, at one of its ends, take that end out."""
    parts = [piece for piece in pieces[variable.parameter] if piece != variable]
    if len(parts) >= _MOST_PIECES:
        raise ExportError(
            f"{family.source.name} draws in other ways in over {_MOST_PIECES} parts of the range "
            f"of `{variable.name}`. Narrow the Range, or list some values instead."
        )
    if variable.low < at < variable.high:
        parts += [variable._replace(high=at), variable._replace(low=at)]
    else:
        parts += [variable._replace(open_ends=(*variable.open_ends, at)), *[at] * (at not in parts)]
    if variable.name not in family.ranges:
        taken = {piece_of(parts, float(value)) for value in family.options[variable.name]}
        parts = [piece for place, piece in enumerate(parts) if place in taken]
    return pieces | {variable.parameter: parts}


def _bundled(model: GroupModel, pieces: Pieces, numbers: list[dict[Polynomial, int]]) -> GroupModel:
    """Return a group's model with polynomials, which each channel numbers for itself."""
    options = model.group.members[0]
    own = {parameter: some[options[parameter] or 0] for parameter, some in pieces.items()}
    variables = {parameter: p for parameter, p in own.items() if isinstance(p, Variable)}
    pairs = zip(model.graphs, numbers, strict=True)
    return replace(model, graphs=[bundled(graph, variables, known) for graph, known in pairs])


def _with_lines(job: ExportJob, message: str) -> ExportError:
    """Add to a message the lines that read a range, since none runs once `step` has returned."""
    family, lines = job.family, []
    assert isinstance(family.source, PolynomialSource)
    names = [name for name in re.findall("`(.*?)`", message) if name in family.source.kinds]
    params = family.variant(next(family.assignments())).params
    for name in names:
        params[name] = next(o for o in family.options[name] if isinstance(o, Variable))
    with exporting(job.deadline), suppress(Stop, Exception):
        lines = family.source.reading_lines(params, names)
    read = f"It is read{' and'.join(lines)}. " if lines else ""
    return ExportError(message.replace(ADVICE, read + ADVICE))
