"""The exact model of a family, for one objective."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpmc_gym._arguments import function, whole_number
from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.envs.family import record_of
from smpmc_gym.envs.record import Assignment, FamilyRecord, Variant
from smpmc_gym.errors import ExportError
from smpmc_gym.export import parallel
from smpmc_gym.export.adapters.registry import registered
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.merge import Merger
from smpmc_gym.export.replay.script import Refusal
from smpmc_gym.export.setup import construct, wrappers
from smpmc_gym.export.setup.spaces import Description, Features, describe
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.model.mdp import ColoredMDP, Parameter
from smpmc_gym.model.objectives import Objective, Reach, Return, as_objective
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Key

_KEPT_MODELS = 4
_CHECK_STEPS, _LEAST_CHECK_STEPS = 600, 16
_LONGEST_OPTION_NAME = 60


@dataclass(frozen=True, eq=False)
class FamilyModel:
    """`mdp` has one uncontrollable parameter for each of the family's, in the same order."""

    mdp: ColoredMDP
    observations: list[Any]
    feature_values: NDArray[np.int64]  # [observations, features]
    interface: Interface
    _indices: dict[Key, int]
    _family: FamilyRecord

    def find(self, observation: Any) -> int | None:
        """Return an observation's index, or None if it never occurs or is outside the space."""
        try:
            return self._indices.get(self.interface.key(observation))
        except ValueError:
            return None

    def variant(self, assignment: Sequence[int]) -> Variant:
        return self._family.variant(assignment)

    def assignment(self, variant: Variant) -> Assignment:
        return self._family.assignment_of(variant)


def family_model(
    family: Any,
    objective: Objective | None = None,
    features: Features | None = None,
    *,
    deadline: Deadline | None = None,
    workers: Workers | None = None,
    progress: Callable[[str], None] | None = None,
) -> FamilyModel:
    """Return the family's model, which it keeps for the next call. Raises `OutOfTime`."""
    family, objective = record_of(family), as_objective(objective)
    if features is not None:
        function("features", features, example='lambda obs: {"row": obs // 4}')
    job = ExportJob(family, objective, features, deadline or Deadline(), progress)
    # The discount changes no transition, and `Return` reads no features.
    scoring = objective if isinstance(objective, Reach) else replace(objective, discount=1.0)
    name = (scoring, None if isinstance(objective, Return) else features, registered())
    kept = list(family.models)
    export = next((export for known, export in kept if known == name), None)
    if export is None:
        export = _export(job, workers or Workers())
        family.models[:] = [*kept[1 - _KEPT_MODELS :], (name, export)]
    return export.model(family, objective, features)


def check_export(
    family: Any, objective: Objective | None = None, *, steps: int = 20_000, seed: int = 0
) -> None:
    """Hold a family's model against about `steps` steps of its real environments.

    Each step's observation, reward and ending must be possible in the model, and they must come as
    often as it says. A right model fails with a chance below one in a billion for each variant.

    Raises:
        ExportError: The model does not match, or there is none.
    """
    job = ExportJob(record_of(family), as_objective(objective), None, Deadline())
    job.check_seed = whole_number("seed", seed, least=0) % 2**32
    _export(job, Workers(), whole_number("steps", steps, least=1))


def declared_interface(family: Any, deadline: Deadline | None = None) -> Interface:
    """Return the spaces and default features of a family without exporting it.

    The features of floats and strings have no levels yet: those take an export.
    """
    job = ExportJob(record_of(family), Return(), None, deadline or Deadline())
    return _described(job)[0].interface({}, None)


@dataclass(frozen=True)
class _Export:
    mdp: ColoredMDP
    description: Description
    observations: dict[Key, Any]
    interface: Interface | None
    """The one whose features the objective has read, if it has."""

    def model(
        self, family: FamilyRecord, objective: Objective, features: Features | None
    ) -> FamilyModel:
        interface = self.interface or self.description.interface(self.observations, features)
        if (given := interface.user_features) is not None:
            rows = [given.table[key] for key in self.observations]
        else:
            rows = [tuple(c.read(key) for c in interface.columns) for key in self.observations]
        is_same = self.mdp.measure == objective._measure
        return FamilyModel(
            self.mdp if is_same else replace(self.mdp, measure=objective._measure),
            list(self.observations.values()),
            np.array(rows, np.int64),
            interface,
            {key: index for index, key in enumerate(self.observations)},
            family,
        )


def _export(job: ExportJob, workers: Workers, check_steps: int = _CHECK_STEPS) -> _Export:
    family, interface = job.family, None
    with parallel.exporting(job.deadline):
        job.unread = construct.unread_parameters(family)
    try:
        merger = _merged(job, workers, check_steps)
    except parallel.FeaturesNeeded:
        interface = _default_interface(job, workers)
        job.features = functools.partial(_named_features, interface)
        merger = _merged(job, workers, check_steps)
    _warn(job, merger)
    parameters = [Parameter(name, _option_names(v)) for name, v in family.options.items()]
    mdp = merger.build(parameters, job.objective._measure, job.deadline)
    assert merger.description is not None
    mdp = replace(mdp, admitted=family.admitted)
    return _Export(mdp, merger.description, merger.observations, interface)


def _warn(job: ExportJob, merger: Merger) -> None:
    family = job.family
    if family.size > 1 and merger.is_uniform:
        warnings.warn(
            f"All {family.size:,} variants of {family.source.name} have the same model: varying "
            f"{', '.join(family.options)} changes nothing.",
            stacklevel=5,
        )
    if merger.episode_counters:
        warnings.warn(
            f"{family.source.name} reads `{min(merger.episode_counters)}`, which changes from "
            f"one episode to the next. The model, and so the certificate, is of the first episode "
            f"alone. To cover later ones, make it an argument and vary that.",
            stacklevel=5,
        )


def _merged(job: ExportJob, workers: Workers, check_steps: int) -> Merger:
    """Export with as few parameters listed as will do."""
    while True:
        partials = parallel.listed_partials(job)
        job.check_steps = max(check_steps // len(partials), _LEAST_CHECK_STEPS)
        try:
            return parallel.export_all(job, partials, workers)
        except construct.Unlisted as unlisted:
            job.unread -= unlisted.args[0] or job.unread
        except ExportError:
            # A state of one variant is also tried in the others, where it may make no sense.
            if not job.unread or job.family.size > job.family.max_variants:
                raise
            job.unread = frozenset()
        job.schema = StateSchema()


def _default_interface(job: ExportJob, workers: Workers) -> Interface:
    description, is_sure = _described(job)
    if is_sure and not description.has_ranks:
        return description.interface({}, None)
    every_step = Return(horizon=job.objective.horizon)
    options = {"deadline": job.deadline, "workers": workers, "progress": job.progress}
    return family_model(job.family, every_step, **options).interface  # type: ignore[arg-type]


def _described(job: ExportJob) -> tuple[Description, bool]:
    """Return what the variants declare, and whether no wrapper can make their features wrong."""
    found, is_sure = [], True
    with parallel.exporting(job.deadline):
        job.unread = job.unread or construct.unread_parameters(job.family)
        for partial in parallel.listed_partials(job):
            job.deadline.check()
            env = construct.make(job.family, partial)
            try:
                found.append(describe(env))
            except Refusal as refusal:
                raise ExportError(
                    f"{construct.variant_words(job.family, partial)} {refusal}."
                ) from None
            is_sure &= found[-1].columns is None or not wrappers.may_change_observations(env)
    return functools.reduce(Description.join, found), is_sure


def _named_features(interface: Interface, observation: Any) -> dict[str, int]:
    return dict(zip(interface.feature_names, interface.features(observation), strict=True))


def _option_names(values: Sequence[Any]) -> tuple[str, ...]:
    names = [
        " ".join((value if isinstance(value, str) else _words(value)).split()) for value in values
    ]
    if len(set(names)) == len(names) and max(map(len, names)) <= _LONGEST_OPTION_NAME:
        return tuple(names)
    return tuple(f"#{option}" for option in range(len(names)))


def _words(value: Any) -> str:
    return repr(value.tolist() if isinstance(value, np.generic | np.ndarray) else value)
