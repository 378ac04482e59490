"""Export a family only as far as it is needed, where the whole of it would take too long.

A policy's value needs just the chain that it reaches. A search needs some variants, the witnesses,
and of a large one some part. What holds for complete witnesses is a bound on the family.
"""

from __future__ import annotations

import copy
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.envs.record import Assignment
from smpmc_gym.errors import ExportError
from smpmc_gym.export import family
from smpmc_gym.export.graph.explore import Explorer
from smpmc_gym.export.graph.following import Question, follow, spread
from smpmc_gym.export.graph.result import Edge
from smpmc_gym.export.groups import VariantGroup, variant_groups
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.model import FamilyModel, assemble
from smpmc_gym.export.parallel import FullExport
from smpmc_gym.export.ranges.listed import model_from_one_graph
from smpmc_gym.export.ranges.model import ParametricModel
from smpmc_gym.export.replay.script import TooManyStates
from smpmc_gym.export.setup.spaces import Description
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.export.variant import GroupExport, GroupModel, TooLargeError, exporting
from smpmc_gym.model.objectives import Objective, Reach
from smpmc_gym.policy.features import Features
from smpmc_gym.policy.spaces import Key

T = TypeVar("T")

Guide: TypeAlias = Callable[[Description, Key, Any, int], tuple[int, int]]
"""An agent. From an observation and a memory state it gives an action's index and the next one."""

_SHARES_OF_THE_TIME = (0.45, 0.7)
"""What a whole export may take: at first, and once its end is in sight."""
_STATES_PER_CHAIN_STATE = 10
_LEAST_NEW_STATES = 2_000
_FEW_GROUPS, _SMALL = 50, 1_000


def chain_model(
    variants: object,
    objective: Objective,
    features: Features | None,
    guide: Guide,
    workers: Workers,
) -> FamilyModel:
    """Return a model that is exact wherever an agent goes. Other actions may be masked."""
    return _chain_model(variants, objective, features, guide, workers, Deadline(), warns=True)


def chain_models(
    variants: object,
    objectives: Sequence[Objective],
    features: Features | None,
    guide: Guide,
    workers: Workers,
    deadline: Deadline,
) -> list[FamilyModel]:
    """Return for each objective a model that is exact wherever an agent goes."""
    return [_chain_model(variants, o, features, guide, workers, deadline) for o in objectives]


def range_models(
    variants: object,
    objectives: Sequence[Objective],
    features: Features | None,
    *,
    deadline: Deadline,
    workers: Workers,
    progress: Callable[[str], None] | None = None,
) -> list[ParametricModel]:
    """Return for each objective the model at every point of a family's ranges."""
    export = functools.partial(
        family.range_model, deadline=deadline, workers=workers, progress=progress
    )
    return [export(variants, objective, features) for objective in objectives]


def _chain_model(
    variants: object,
    objective: Objective,
    features: Features | None,
    guide: Guide,
    workers: Workers,
    deadline: Deadline,
    warns: bool = False,
) -> FamilyModel:
    job = family.new_job(variants, objective, features, deadline, None)
    if not workers.is_local or len(variant_groups(job.family, job.unread)) > _FEW_GROUPS:
        # Workers, and variants that share their graph, are only of use to a whole export.
        most = job.family.max_states if not workers.is_local else min(job.family.max_states, _SMALL)
        small = replace(job, family=replace(job.family, max_states=most), schema=StateSchema())
        with suppress(ExportError):
            model = OnDemandExport(small, features, workers).whole(may_give_up=False)
            assert model is not None
            if warns:
                family.warn_about(model)
            return replace(model, family=job.family)
    return OnDemandExport(job, features, workers).followed(guide, features, Edge.MASKED)


class FamilyExport:
    """All that has been explored of a family. Each result has one model for each objective."""

    def __init__(
        self,
        variants: object,
        objectives: Sequence[Objective],
        features: Features | None,
        *,
        deadline: Deadline,
        workers: Workers,
        progress: Callable[[str], None] | None = None,
    ) -> None:
        self._objectives = list(objectives)
        plain = [o if isinstance(o, Reach) else replace(o, discount=1.0) for o in objectives]
        firsts = [plain.index(objective) for objective in plain]
        self._channel = [sorted(set(firsts)).index(first) for first in firsts]
        jobs = (
            family.new_job(variants, objectives[first], features, deadline, progress)
            for first in sorted(set(firsts))
        )
        self._parts = [OnDemandExport(job, features, workers) for job in jobs]
        self._last = self._parts[0]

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

    def words(self) -> str:
        """Say how far the whole export came."""
        return self._last.words()

    def whole(self, shares: Sequence[float] | None = None) -> list[FamilyModel] | None:
        """Return the whole models, or None if they take more than a share of the time left."""
        models = []
        for self._last in self._parts:
            model = self._last.whole(may_give_up=shares is not None, shares=shares or ())
            if model is None:
                return None
            models.append(model)
        return self._for_each_objective(models)

    def followed(self, guide: Guide, features: Features | None, edge: Edge) -> list[FamilyModel]:
        """Return models of every variant that are exact wherever an agent goes."""
        return self._for_each_objective([p.followed(guide, features, edge) for p in self._parts])

    def widen(self, guide: Guide, worst: Iterable[Assignment], deadline: Deadline) -> bool:
        """Explore new witnesses from `worst`, or around an agent. Return whether there are any.

        `worst` is read only as far as there is time.
        """
        has_grown, (worst,) = False, itertools.tee(worst, 1)
        for count, part in enumerate(self._parts):
            share = deadline.within(deadline.remaining / (len(self._parts) - count))
            has_grown |= part.widen(guide, worst, share)
        return has_grown

    def explored(self) -> tuple[list[FamilyModel], bool]:
        """Return models of the witnesses, and whether they are exact."""
        models, exact = zip(*(part.explored() for part in self._parts), strict=True)
        return self._for_each_objective(models), all(exact)

    def _for_each_objective(self, models: Sequence[FamilyModel]) -> list[FamilyModel]:
        return [
            replace(models[at], objective=o, mdp=replace(models[at].mdp, measure=o._measure))
            for o, at in zip(self._objectives, self._channel, strict=True)
        ]


class OnDemandExport:
    """All that has been explored of a family, for one objective."""

    def __init__(self, job: ExportJob, features: Features | None, workers: Workers) -> None:
        self.too_large: TooLargeError | None = None
        """Why the whole export was given up, if not for the time."""
        self._job, self._features, self._workers = job, features, workers
        self._full = FullExport(job, [])
        self._unread: frozenset[int] | None = None
        self._witnesses: list[GroupExport] = []

    def whole(
        self, *, may_give_up: bool, shares: Sequence[float] = _SHARES_OF_THE_TIME
    ) -> FamilyModel | None:
        """Return the whole model, or None if that would leave too little of the job's time."""
        job, deadline = self._job, self._job.deadline
        began, seconds = time.monotonic(), deadline.remaining
        if not self._full.groups and (model := self._from_one_graph(may_give_up)) is not None:
            return family.checked(model, deadline)
        for share in shares if may_give_up else (None,):
            until = (
                deadline
                if share is None
                else deadline.within(share * seconds - (time.monotonic() - began))
            )
            try:
                self._over_groups(functools.partial(self._export_all, until, may_give_up))
            except OutOfTime:
                deadline.check()
                if self._workers.is_local and not self._full.is_nearly_done:
                    return None
            except TooLargeError as error:
                if not may_give_up:
                    raise
                self.too_large = error
                return None
            else:
                return family.checked(
                    assemble(job, self._full.models, self._features, deadline), deadline
                )
        return None

    @property
    def is_empty(self) -> bool:
        """Whether nothing is explored yet."""
        return not self._full.models and all(w.explorer is None for w in self._witnesses)

    @property
    def has_a_large_part(self) -> bool:
        """Whether the whole export was given up far into a variant."""
        explorer = self._full.current.explorer if self._full.current else None
        return explorer is not None and explorer.n_explored >= _LEAST_NEW_STATES

    def words(self) -> str:
        """Say how far the whole export came."""
        return self._full.words()

    def followed(self, guide: Guide, features: Features | None, edge: Edge) -> FamilyModel:
        """Return a model of every variant that is exact wherever an agent goes."""
        job = self._job

        def export() -> list[GroupModel]:
            done = {model.group for model in self._full.models}
            left = [group for group in self._full.groups if group not in done]
            return [*self._full.models, *(self._chain(group, guide, edge) for group in left)]

        return assemble(job, self._over_groups(export), features, job.deadline)

    def widen(self, guide: Guide, worst: Iterable[Assignment], deadline: Deadline) -> bool:
        """Explore new witnesses from `worst`, or around an agent. Return whether there are any."""
        before = len(self._witnesses)
        (worst,) = itertools.tee(copy.copy(worst), 1)

        def explore() -> None:
            with suppress(OutOfTime), exporting(deadline):
                for witness in self._new_witnesses(copy.copy(worst), deadline):
                    with suppress(TooLargeError):
                        witness.run(lambda explorer: explorer.explore(self._report), deadline)
                unfinished = [w for w in self._witnesses if not _is_complete(w)]
                for count, witness in enumerate(unfinished):
                    share = deadline.within(deadline.remaining / (len(unfinished) - count))
                    with suppress(OutOfTime):
                        witness.run(functools.partial(self._around, witness, guide), share)

        self._over_groups(explore)
        return len(self._witnesses) > before

    def explored(self) -> tuple[FamilyModel, bool]:
        """Return a model of the witnesses, and whether it is exact. All others act as the first."""
        job = self._job
        ready = [w for w in self._witnesses if w.explorer is not None]
        if self.is_empty:
            raise OutOfTime
        models = [*self._full.models, *(w.model(job.deadline, Edge.GUESSED) for w in ready)]
        known = {member for model in models for member in model.group.members}
        absent = tuple(m for group in self._full.groups for m in group.members if m not in known)
        description = models[0].description.join(
            self._description if absent else models[0].description
        )
        models[0] = replace(models[0], borrowers=absent, description=description)
        is_exact = all(model.is_complete for model in models) and not (absent and job.unread)
        return assemble(job, models, self._features, job.deadline), is_exact

    @functools.cached_property
    def _description(self) -> Description:
        return family.described(self._job)[0]

    def _over_groups(self, work: Callable[[], T]) -> T:
        def with_groups(groups: list[VariantGroup]) -> T:
            if self._unread != self._job.unread:
                self._full, self._witnesses = FullExport(self._job, groups), []
                self._unread = self._job.unread
            return work()

        return family.over_groups(self._job, self._features, self._workers, with_groups)

    def _from_one_graph(self, may_give_up: bool) -> FamilyModel | None:
        job = self._job
        until = job.deadline.within(
            job.deadline.remaining * (_SHARES_OF_THE_TIME[0] if may_give_up else 1)
        )

        def export(_: list[VariantGroup]) -> FamilyModel | None:
            return model_from_one_graph(replace(job, deadline=until), self._features, self._workers)

        with suppress(OutOfTime):
            return family.over_groups(job, self._features, self._workers, export)
        return None

    def _export_all(self, until: Deadline, may_give_up: bool) -> None:
        self._full.run(self._workers, until, gives_up_early=may_give_up)

    def _new_witnesses(
        self, worst: Iterable[Assignment], deadline: Deadline
    ) -> Iterator[GroupExport]:
        """A variant alone is soon complete, where all of its group together would not be."""
        full, unread = self._full, self._job.unread
        groups = [*(model.group for model in full.models), *(w.group for w in self._witnesses)]
        known = {member for group in groups for member in group.members}
        members = (tuple(None if i in unread else at for i, at in enumerate(a)) for a in worst)
        for member in itertools.chain(members, () if known else full.groups[0].members[:1]):
            if known:
                deadline.check()
            if member in known:
                continue
            known.add(member)
            group = VariantGroup((member,))
            is_begun = full.current is not None and full.current.group == group
            self._witnesses.append(full.current if is_begun else GroupExport(self._job, group))  # type: ignore[arg-type]
            if not is_begun:
                yield self._witnesses[-1]
            if not _is_complete(self._witnesses[-1]):
                return

    def _chain(self, group: VariantGroup, guide: Guide, edge: Edge) -> GroupModel:
        job, states = self._job, set[int]()
        begun = [*self._witnesses, self._full.current]
        export = next((e for e in begun if e and e.group == group), None) or GroupExport(job, group)

        def explore(explorer: Explorer) -> None:
            states.clear()
            states.update(self._follow(export, guide, explorer))

        with exporting(job.deadline):
            export.run(explore, job.deadline)
        return export.model(job.deadline, edge, states)

    def _around(self, export: GroupExport, guide: Guide, explorer: Explorer) -> None:
        states = self._follow(export, guide, explorer)
        most_new = max(_LEAST_NEW_STATES, self._job.family.max_states // _STATES_PER_CHAIN_STATE)
        spread(explorer, states, min(most_new, self._job.family.max_states))

    def _follow(self, export: GroupExport, guide: Guide, explorer: Explorer) -> set[int]:
        description, seen = explorer.runner.description, explorer.runner.scorer.observations
        is_alone = not explorer.n_explored and self.too_large is None
        most = explorer.limits.most_states
        if self.too_large is not None and not self.too_large.is_finite:
            most //= _STATES_PER_CHAIN_STATE

        def ask(questions: list[Question]) -> list[tuple[int, int]]:
            with export.paused():
                return [guide(description, seen.keys[o], seen.values[o], m) for o, m in questions]

        def watch(count: int) -> None:
            if is_alone:
                explorer.limits.watch(explorer.nodes, explorer.timing.limit, dives=False)
            elif count > most:
                raise TooManyStates(f"has over {most:,} states that one policy reaches")
            if count % 500 == 0 and self._job.progress is not None:
                self._job.progress(f"following a policy in {export.name}: {count:,} states")

        return follow(explorer, ask, watch)

    def _report(self, explorer: Explorer) -> None:
        if self._job.progress is not None:
            self._job.progress(f"exporting a witness: {explorer.n_explored:,} states")


def _is_complete(export: GroupExport) -> bool:
    return export.explorer is not None and export.explorer.is_complete
