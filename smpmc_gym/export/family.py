"""Export a whole family for one objective, and check the model against real play."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar

from smpmc_gym._arguments import whole_number
from smpmc_gym._deadline import Deadline
from smpmc_gym._warnings import warn
from smpmc_gym._workers import Workers
from smpmc_gym.envs.family import record_of
from smpmc_gym.errors import ExportError
from smpmc_gym.export.conformance.checks import check_model
from smpmc_gym.export.groups import VariantGroup, variant_groups
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.model import FamilyModel, assemble
from smpmc_gym.export.parallel import FullExport
from smpmc_gym.export.ranges import listed
from smpmc_gym.export.ranges.model import (
    ParametricModel,
    parametric_model,
    refuse_if_not_made,
    whole_ranges,
)
from smpmc_gym.export.replay.scoring import NeedsFeatures
from smpmc_gym.export.replay.script import Refusal
from smpmc_gym.export.setup import construct, wrappers
from smpmc_gym.export.setup.spaces import Description, describe
from smpmc_gym.export.standins.parameter import MustList
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.export.variant import TooLargeError, exporting
from smpmc_gym.model.objectives import Objective, Return, as_objective
from smpmc_gym.policy.features import Features, check_features, reader_of
from smpmc_gym.policy.interface import Interface

T = TypeVar("T")

_CHECK_STEPS = 600


def family_model(
    family: object,
    objective: Objective | None = None,
    features: Features | None = None,
    *,
    deadline: Deadline | None = None,
    workers: Workers | None = None,
    progress: Callable[[str], None] | None = None,
    warns: bool = True,
) -> FamilyModel:
    """Return the family's whole model. Raises `OutOfTime`."""
    job = new_job(family, objective, features, deadline or Deadline(), progress)
    model = checked(_whole_model(job, features, workers or Workers()), job.deadline)
    if warns:
        warn_about(model)
    return model


def checked(model: FamilyModel, deadline: Deadline) -> FamilyModel:
    """Return a whole model after a short check in real play."""
    check_model(model, _CHECK_STEPS, 0, deadline)
    return model


def range_model(
    family: object,
    objective: Objective | None = None,
    features: Features | None = None,
    *,
    deadline: Deadline | None = None,
    workers: Workers | None = None,
    progress: Callable[[str], None] | None = None,
) -> ParametricModel:
    """Return the model at every point of a family's ranges. `family_model` has only some."""
    record, deadline, pool = record_of(family), deadline or Deadline(), workers or Workers()
    try:
        job = new_job(record, objective, features, deadline, progress)
    except ExportError:
        refuse_if_not_made(record, deadline)
        raise
    whole = whole_ranges(record)
    model = over_groups(job, features, pool, lambda _: parametric_model(job, whole, features, pool))
    checked(model.at(model.family_at([])), deadline)
    return model


def check_export(
    family: object, objective: Objective | None = None, *, steps: int = 20_000, seed: int = 0
) -> None:
    """Hold a family's model against about `steps` steps of its real environments.

    The model steers the play toward its remote states. Each step's observation, reward and ending
    must be possible in the model, and they must come as often as it says. A right model fails with
    a chance below one in a billion for each variant.

    Raises:
        ExportError: The model does not match, or there is none.
    """
    seed, steps = whole_number("seed", seed, least=0), whole_number("steps", steps, least=1)
    if record_of(family).ranges:
        whole = range_model(family, objective)
        model = whole.at(whole.family_at([]))
    else:
        model = _whole_model(new_job(family, objective, None, Deadline(), None), None, Workers())
    check_model(model, steps, seed, Deadline())
    warn_about(model)


def declared_interface(
    family: object, features: Features | None = None, deadline: Deadline | None = None
) -> Interface:
    """Return the spaces and features of a family, with an export only if a wrapper calls for one.

    The features of floats and strings may have no levels, which `named_features` does not need.
    """
    job = new_job(family, Return(), None, deadline or Deadline(), None)
    return _interface(job, features, Workers())


def new_job(
    family: object,
    objective: Objective | None,
    features: Features | None,
    deadline: Deadline,
    progress: Callable[[str], None] | None,
) -> ExportJob:
    """Check the arguments of an export, and find the parameters that can be left open."""
    check_features(features)
    reader = reader_of(features) if callable(features) else None
    job = ExportJob(record_of(family), as_objective(objective), reader, deadline, progress)
    with exporting(deadline):
        job.unread = construct.unread_parameters(job.family)
    return job


def over_groups(
    job: ExportJob,
    features: Features | None,
    workers: Workers,
    work: Callable[[list[VariantGroup]], T],
) -> T:
    """Call `work` with the family's groups, and again if it needs features or more listing."""
    while True:
        try:
            return work(variant_groups(job.family, job.unread))
        except NeedsFeatures:
            job.features = _interface(job, features, workers).named_features
            continue
        except MustList as unlisted:
            job.unread -= unlisted.parameters or job.unread
        except ExportError as error:
            # A state of one variant is also tried in the others, where it may make no sense.
            is_listable = job.unread and job.family.size <= job.family.max_variants
            if not is_listable or (type(error) is TooLargeError and job.family.size > 1_000):
                raise
            job.unread = frozenset()
        job.schema = StateSchema()


def warn_about(*models: FamilyModel) -> None:
    """Warn of what is odd about a family, given the model of each objective asked for."""
    family = models[0].family
    if family.size > 1 and all(model.is_whole and model.is_uniform for model in models):
        warn(
            f"All {family.size:,} variants of {family.source.name} have the same model: varying "
            f"{', '.join(family.options)} changes nothing."
        )
    if counters := [name for model in models for name in model.notes.episode_counters]:
        warn(
            f"{family.source.name} reads `{min(counters)}`, which changes from one episode to the "
            f"next. The model, and so the certificate, is of the first episode alone. To cover "
            f"later ones, make it an argument and vary that."
        )


def _whole_model(job: ExportJob, features: Features | None, workers: Workers) -> FamilyModel:
    def export(groups: list[VariantGroup]) -> FamilyModel:
        if (model := listed.model_from_one_graph(job, features, workers)) is not None:
            return model
        full = FullExport(job, groups)
        full.run(workers, job.deadline)
        return assemble(job, full.models, features, job.deadline)

    return over_groups(job, features, workers, export)


def _interface(job: ExportJob, features: Features | None, workers: Workers) -> Interface:
    description, is_sure = described(job)
    if is_sure:
        return description.interface({}, features)
    every_step = Return(horizon=job.objective.horizon)
    plain = new_job(job.family, every_step, None, job.deadline, job.progress)
    return _whole_model(plain, features, workers).interface


def described(job: ExportJob) -> tuple[Description, bool]:
    """Return what the variants declare, and whether no wrapper can make their features wrong."""
    found, is_sure = [], True
    with exporting(job.deadline):
        for group in variant_groups(job.family, job.unread):
            job.deadline.check()
            env = construct.make(job.family, group.members[0])
            try:
                found.append(describe(env))
            except Refusal as refusal:
                name = construct.variant_words(job.family, group.common)
                raise ExportError(f"{name} {refusal}.") from None
            is_sure &= found[-1].columns is None or not wrappers.may_change_observations(env)
    return functools.reduce(Description.join, found), is_sure
