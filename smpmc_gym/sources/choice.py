"""Choose the source for a request: the most exact one that its time allows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from smpmc_gym._budget import WHOLE_EXPORT
from smpmc_gym._call import Call
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.envs.family import record_of
from smpmc_gym.evaluation.chains import Asking
from smpmc_gym.evaluation.controller import AgentController
from smpmc_gym.export import FamilyExport, FamilyModel, chain_models, range_models, warn_about
from smpmc_gym.export.held import means_of
from smpmc_gym.export.ranges.model import ParametricModel
from smpmc_gym.sources.family import FamilySource, Whole
from smpmc_gym.sources.on_demand import OnDemand, undecided_in_export
from smpmc_gym.sources.ranged import Ranged
from smpmc_gym.sources.request import Request


def source_for_search(request: Request, call: Call) -> FamilySource:
    """Export the whole family if that fits the time. Raises `Undecided` or `ExportError`."""
    if (source := _held_or_ranged(request, call)) is not None:
        return source
    export = None
    try:
        export = _export(request, call)
        models = export.whole(None if request.needs_whole_model else WHOLE_EXPORT)
    except OutOfTime:
        if request.over == "regret":
            advice = 'over="regret" needs the whole model. Raise time_limit, or vary less'
            raise call.undecided("in export", advice) from None
        raise undecided_in_export(request, call, export) from None
    return OnDemand(request, call, export) if models is None else _whole(request, call, models)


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
