"""Export a family for some objectives.

Objectives with the same horizon share one exploration, which runs each step once and scores it for
them all. That asks more than each alone does: an objective also scores steps after its own end,
where it may raise, and the states of all may be too many. So an exploration that fails, or that
finds sharing dearer, is replaced by one for each objective, and only their errors are reported.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from smpmc_gym._arguments import whole_number
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._warnings import warn
from smpmc_gym._workers import Workers
from smpmc_gym.envs.family import record_of
from smpmc_gym.envs.record import Assignment
from smpmc_gym.errors import ExportError
from smpmc_gym.export.conformance.checks import Audit, check_model
from smpmc_gym.export.conformance.extent import audited_share
from smpmc_gym.export.exploration import Exploration, Guide, job_for
from smpmc_gym.export.graph.result import Edge
from smpmc_gym.export.job import variant_groups
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.ranges.model import ParametricModel, refuse_if_not_made
from smpmc_gym.export.replay.scoring import CannotShare
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.export.variant import TooLargeError
from smpmc_gym.model.objectives import Objective, Return, as_objective, undiscounted
from smpmc_gym.policy.features import Features
from smpmc_gym.policy.interface import Interface

T = TypeVar("T")

_CHECK_STEPS, _SAMPLES = 600, 2_000
_FEW_GROUPS, _FEW_STATES = 50, 1_000


class FamilyExport:
    """All that has been explored of a family. Each result has one model for each objective."""

    def __init__(
        self,
        variants: object,
        objectives: Sequence[Objective | None],
        features: Features | None,
        *,
        deadline: Deadline,
        workers: Workers,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        self._objectives, self._deadline = list(map(as_objective, objectives)), deadline
        self._part_for = lambda some: Exploration(
            job_for(variants, some, features, deadline, progress), features, workers
        )
        self._parts = self._parts_by(lambda objective: objective.horizon, self._objectives)
        self._latest = self._parts[0]

    @property
    def too_large(self) -> TooLargeError | None:
        """Why the whole export was given up, if not for the time."""
        return next((part.too_large for part in self._parts if part.too_large), None)

    @property
    def is_empty(self) -> bool:
        """Whether some objective has nothing explored yet."""
        return any(part.is_empty for part in self._parts)

    @property
    def has_a_large_part(self) -> bool:
        """Whether the whole export was given up far into a variant."""
        return all(part.has_a_large_part for part in self._parts)

    @property
    def is_at_first_state(self) -> bool:
        """Whether the whole export was given up before it got past `reset`."""
        return any(part.is_at_first_state for part in self._parts)

    def words(self) -> str:
        """Say how far the whole export came."""
        return self._latest.words()

    def whole(self, shares: Sequence[float] | None = None) -> list[FamilyModel] | None:
        """Return the whole models, or None if they take more than a share of the time left.

        An export whose end is in sight goes on to the next share. With shares, too many states
        give None as well.
        """
        try:
            return self._for_each_objective(lambda part: part.whole(shares))
        except (OutOfTime, TooLargeError):
            if shares is None:
                raise
            self._deadline.check()
            return None

    def followed(self, guide: Guide, features: Features | None, edge: Edge) -> list[FamilyModel]:
        """Return models of every variant that are exact wherever an agent goes."""
        return self._for_each_objective(lambda part: part.followed(guide, features, edge))

    def with_actions(self, actions: Sequence[int], most_states: int) -> list[FamilyModel]:
        """Return models of every variant that are exact for some actions, and guess the rest."""
        return self._for_each_objective(lambda part: part.with_actions(actions, most_states))

    def widen(self, guide: Guide, worst: Iterable[Assignment], deadline: Deadline) -> bool:
        """Explore new witnesses from `worst`, or around an agent. Return whether there are any.

        `worst` is read only as far as there is time.
        """
        (worst,) = itertools.tee(worst, 1)

        def widen(part: Exploration) -> bool:
            parts_left = len(self._parts) - self._parts.index(part)
            return part.widen(guide, worst, deadline.within(deadline.remaining / parts_left))

        return any(self._for_each_part(widen))

    def explored(self) -> tuple[list[FamilyModel], bool]:
        """Return models of the witnesses, and whether they are exact."""
        models, are_exact = zip(*(part.explored() for part in self._parts), strict=True)
        return self._in_order(models), all(are_exact)

    def _parts_by(
        self, key: Callable[[Objective], object], objectives: Sequence[Objective]
    ) -> list[Exploration]:
        keys = list(map(key, objectives))
        distinct = [each for at, each in enumerate(keys) if keys.index(each) == at]
        return [self._part_for([o for o in objectives if key(o) == each]) for each in distinct]

    def _for_each_part(self, work: Callable[[Exploration], T]) -> list[T]:
        """Return what `work` gives for each part. One that it fails on is taken apart."""
        results: list[T] = []
        while (at := len(results)) < len(self._parts):
            part = self._latest = self._parts[at]
            try:
                results.append(work(part))
            except (Exception, CannotShare) as error:
                if isinstance(error, OutOfTime) or len(part.job.channels) == 1:
                    raise
                self._parts[at : at + 1] = self._parts_by(undiscounted, part.job.objectives)
        return results

    def _for_each_objective(self, work: Callable[[Exploration], list[T]]) -> list[T]:
        return self._in_order(self._for_each_part(work))

    def _in_order(self, results: Sequence[list[T]]) -> list[T]:
        """Return the results of all parts in the order of the objectives."""
        objectives = [objective for part in self._parts for objective in part.job.objectives]
        found = dict(zip(map(id, objectives), itertools.chain(*results), strict=True))
        return [found[id(objective)] for objective in self._objectives]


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
    """Return the whole model for one objective, after a short audit. Raises `OutOfTime`."""
    job = job_for(family, [as_objective(objective)], features, deadline or Deadline(), progress)
    exploration = Exploration(job, features, workers or Workers())
    (model,) = exploration.whole()
    check_model(model, _CHECK_STEPS, 0, job.deadline)
    if warns:
        warn_about(model)
    return model


def chain_models(
    variants: object,
    objectives: Sequence[Objective],
    features: Features | None,
    guide: Guide,
    workers: Workers,
    deadline: Deadline,
) -> list[FamilyModel]:
    """Return for each objective a model that is exact wherever an agent goes.

    Actions that the agent does not take may be masked.
    """
    export = FamilyExport(variants, objectives, features, deadline=deadline, workers=workers)
    return export._for_each_objective(functools.partial(_chains, guide))


def range_models(
    variants: object,
    objectives: Sequence[Objective | None],
    features: Features | None,
    *,
    deadline: Deadline,
    workers: Workers,
    progress: Callable[[str], None] | None = None,
) -> list[ParametricModel]:
    """Return for each objective the model at every point of a family's ranges."""
    family = record_of(variants)
    try:
        export = FamilyExport(
            family, objectives, features, deadline=deadline, workers=workers, progress=progress
        )
    except ExportError:
        refuse_if_not_made(family, deadline)
        raise
    return export._for_each_objective(Exploration.ranged)


def check_export(
    family: object, objective: Objective | None = None, *, steps: int | None = 20_000, seed: int = 0
) -> float:
    """Audit a family's model, and return the share of its branches that were played.

    The real environments are steered down each branch for `steps` steps at most, or with None
    for as long as it takes. Each step's observation, reward, ending and mask must be possible in
    the model, and those left to chance must come as often as it says. A right model fails with a
    chance below one in a billion for each variant.

    Raises:
        ExportError: The model does not match, or there is none.
    """
    seed = whole_number("seed", seed, least=0)
    most = math.inf if steps is None else whole_number("steps", steps, least=1)
    if record_of(family).ranges:
        (ranged,) = range_models(family, [objective], None, deadline=Deadline(), workers=Workers())
        model = ranged.at(ranged.family_at([]))
    else:
        job = job_for(family, [as_objective(objective)], None, Deadline())
        (model,) = Exploration(job, None, Workers()).whole()
    Audit([model], Deadline(), seed=seed, most_steps=most).everything(
        samples=(steps or _SAMPLES) / 2
    )
    warn_about(model)
    return audited_share([model])


def declared_interface(
    family: object, features: Features | None = None, deadline: Deadline | None = None
) -> Interface:
    """Return the spaces and features of a family, with an export only if a wrapper calls for one.

    The features of floats and strings may have no levels, which `named_features` does not need.
    """
    job = job_for(family, [Return()], None, deadline or Deadline())
    return Exploration(job, features, Workers()).interface()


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
    if (steps := models[0].limit_without_effect()) is not None:
        warn(
            f"{family.source.name} takes max_episode_steps={steps} itself, and yet its episodes "
            f"can last longer. For a time limit, wrap it in gymnasium.wrappers.TimeLimit."
        )


def _chains(guide: Guide, part: Exploration) -> list[FamilyModel]:
    """Follow an agent, unless a whole export gains by workers, or by variants sharing a graph."""
    job, is_local = part.job, part.workers.is_local
    if not is_local or len(variant_groups(job.family, job.unread)) > _FEW_GROUPS:
        most = min(job.family.max_states, _FEW_STATES) if is_local else job.family.max_states
        small = replace(job, family=replace(job.family, max_states=most), schema=StateSchema())
        with suppress(ExportError):
            models = Exploration(small, part.features, part.workers).whole()
            return [replace(model, family=job.family) for model in models]
    return part.followed(guide, part.features, Edge.MASKED)
