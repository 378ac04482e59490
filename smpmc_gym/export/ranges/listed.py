"""Try one graph for all the listed values of an argument, in place of one export for each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from smpmc_gym._workers import Workers
from smpmc_gym.envs.record import FamilyRecord
from smpmc_gym.errors import ExportError
from smpmc_gym.export.batch.pooling import MOST_COEFFICIENTS
from smpmc_gym.export.conformance.checks import check_model
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.ranges.model import Pieces, parametric_models
from smpmc_gym.export.variant import TooLargeError
from smpmc_gym.model.parametric import Piece
from smpmc_gym.model.polynomials import Variable
from smpmc_gym.policy.features import Features

FEWEST_VALUES = 12
"""With fewer combinations of floats, the attempt may cost as much as it saves."""

_LEAST_ROOM = 8
_CHECK_STEPS = 600


def models_from_one_graph(
    job: ExportJob, features: Features | None, workers: Workers
) -> list[FamilyModel] | None:
    """Return a model for each objective, or None if each variant needs an export of its own."""
    listing = replace(job, family=replace(job.family, ranges={}))
    for pieces in _attempts(job.family):
        try:
            models = [
                m.at(job.family) for m in parametric_models(listing, pieces, features, workers)
            ]
            for model in models:
                check_model(model, _CHECK_STEPS, 1, job.deadline)
        except TooLargeError:
            break
        except (ExportError, ValueError, TypeError):  # If it is the user's, it comes again.
            continue
        return models
    return None


def _attempts(family: FamilyRecord) -> Iterator[Pieces]:
    """Yield all arguments that list floats together, and then each alone, the longest first."""
    fixed = {*family.source.start_names, *family.source.options}
    found = {
        parameter: pieces
        for parameter, (name, values) in enumerate(family.options.items())
        if name not in fixed and (pieces := _pieces(parameter, name, values))
    }
    singles = [[p] for p in sorted(found, key=lambda parameter: -family.shape[parameter])]
    for some in [list(found)] * (len(found) > 1) + singles:
        if (count := math.prod(family.shape[parameter] for parameter in some)) >= FEWEST_VALUES:
            yield {parameter: _with_room(found[parameter], count) for parameter in some}


def _with_room(pieces: list[Piece], n_values: int) -> list[Piece]:
    """Limit the coefficients of the pieces, since each costs about what a listed value does."""
    most = min(max(n_values // 2, _LEAST_ROOM), MOST_COEFFICIENTS)
    return [p._replace(most_coefficients=most) if isinstance(p, Variable) else p for p in pieces]


def _pieces(parameter: int, name: str, values: Sequence[Any]) -> list[Piece]:
    """Return one piece for the floats, and one for each whole number, such as a 0 or a 1."""
    kinds = set(map(type, values)) - {int}
    if kinds not in ({float}, {np.float64}) or len(set(values)) < len(values):
        return []
    floats = [float(value) for value in values if type(value) is not int]
    whole = [float(value) for value in values if type(value) is int and value in (0, 1)]
    if len(floats) < 2 or len(floats + whole) < len(values) or not np.isfinite(floats).all():
        return []
    return [Variable(parameter, name, min(floats), max(floats), listed=tuple(floats)), *whole]
