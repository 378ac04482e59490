"""Choose the source for a request: the most exact one that its time allows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._deadline import OutOfTime
from smpmc_gym._support import refuse_clashes
from smpmc_gym.envs.family import record_of
from smpmc_gym.errors import ExportError, Undecided
from smpmc_gym.evaluation.chains import Asking
from smpmc_gym.evaluation.controller import AgentController, Unverifiable
from smpmc_gym.export import FamilyExport, FamilyModel, chain_models, range_models, warn_about
from smpmc_gym.export.held import means_of
from smpmc_gym.export.ranges.model import ParametricModel
from smpmc_gym.sources.family import FamilySource, Whole
from smpmc_gym.sources.on_demand import OnDemand, undecided_in_export
from smpmc_gym.sources.ranged import Ranged
from smpmc_gym.sources.request import Request

NO_MODEL = ExportError, Undecided, TypeError
"""What export raises where sampling may still work. A `TypeError` is for real features."""
TOO_LARGE = "the model is too large for the time."
MEAN_OF_RANGE = "the mean over a Range has no finite model."


def exact_source_before_sampling(request: Request, call: Call) -> FamilySource | None:
    """Return a source that leaves time for sampling, or None if a proof is out of reach."""
    if not request.can_be_sampled:
        return exact_source(request, call, budget.WHOLE_EXPORT)
    early = replace(call, deadline=call.deadline.overtime(0.0))
    source = exact_source(request, early, budget.WHOLE_EXPORT_OR_SAMPLING)
    if not isinstance(source, OnDemand):
        return source
    if call.deadline.remaining < math.inf:
        early.deadline.keep_ahead(budget.SHARE_AFTER_PROOFS * call.deadline.remaining)
    return None if source.is_at_first_state else source


def exact_source(request: Request, call: Call, shares: Sequence[float]) -> FamilySource:
    """Export the whole family if that fits some shares of the time, and else leave it on demand.

    Raises `Undecided` or `ExportError`.
    """
    if (source := _held_or_ranged(request, call)) is not None:
        return source
    export = None
    try:
        export = _export(request, call)
        models = export.whole(None if request.needs_whole_model else shares)
    except OutOfTime:
        if request.over == "regret":
            advice = 'over="regret" needs the whole model. Raise time_limit, or vary less'
            raise call.undecided("in export", advice) from None
        raise undecided_in_export(request, call, export) from None
    return OnDemand(request, call, export) if models is None else _whole(request, call, models)


def reason_of(error: BaseException) -> str:
    """Return why there is no exact model, as the end of a sentence."""
    if isinstance(error, Undecided | OutOfTime):
        return TOO_LARGE
    if isinstance(error, Unverifiable):
        return "the agent is no finite, deterministic controller."
    return f"there is no exact model: {str(error).split('. ')[0].rstrip('.')}."


def refuse_if_not_sampled(request: Request, why: str) -> None:
    """Raise `ValueError` if a request has a feature that sampling cannot serve."""
    try:
        refuse_clashes(request.uses_if_sampled)
    except ValueError as clash:
        raise ValueError(f"{clash} There is no proof either, since {why}") from None


def source_for_agent(request: Request, call: Call, asking: Asking) -> FamilySource:
    """Export no more than it takes to check one agent. Raises `OutOfTime`."""
    if (source := _held_or_ranged(request, call)) is not None:
        return source
    if asking.reads_masks:  # It is told of every action whether it is masked.
        return _whole(request, call, _export(request, call).whole() or [])
    guide = AgentController(asking.agent, None, asking.max_memory).guide
    family, objectives, features = request.family, request.objectives, request.features
    models = chain_models(family, objectives, features, guide, call.workers, call.deadline)
    return _whole(request, call, models)


def _held_or_ranged(request: Request, call: Call) -> FamilySource | None:
    family, objectives = request.family, request.objectives
    has_ranges = bool(record_of(family).ranges)
    if request.held is not None:
        channels = list(map(request.held._channel, objectives))
        if has_ranges:
            return Ranged(request, call, cast("list[ParametricModel]", channels))
        return Whole(request, call, cast("list[FamilyModel]", channels))
    if not has_ranges:
        return None
    try:
        wholes = range_models(family, objectives, request.features, **means_of(call))
    except OutOfTime:
        advice = "A Range needs the whole model. Raise time_limit, or list some values"
        raise call.undecided("in export", advice) from None
    warn_about(*(whole.at(whole.family_at([])) for whole in wholes))
    return Ranged(request, call, wholes)


def _export(request: Request, call: Call) -> FamilyExport:
    return FamilyExport(request.family, request.objectives, request.features, **means_of(call))


def _whole(request: Request, call: Call, models: Sequence[FamilyModel]) -> Whole:
    warn_about(*models)
    return Whole(request, call, models)
