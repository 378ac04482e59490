"""Explore a family for some objectives at once: all of it, or only as far as it is needed.

A policy's value needs just the chain that it reaches. A search needs some variants, the witnesses,
and of a large one some part. What holds for complete witnesses is a bound on the family. A whole
export that is given up leaves what it has explored to both.
"""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

from smpmc_gym._budget import FIRST_STATE
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.envs.family import record_of
from smpmc_gym.envs.record import Assignment
from smpmc_gym.envs.stateless import stateless_features
from smpmc_gym.errors import ExportError
from smpmc_gym.export.graph.explore import Explorer
from smpmc_gym.export.graph.following import Question, Reply, cover, follow, spread
from smpmc_gym.export.graph.result import Edge
from smpmc_gym.export.job import ExportJob, MustPart, VariantGroup, variant_groups
from smpmc_gym.export.model import FamilyModel, assemble
from smpmc_gym.export.parallel import FullExport
from smpmc_gym.export.ranges.listed import models_from_one_graph
from smpmc_gym.export.ranges.model import ParametricModel, parametric_models, whole_ranges
from smpmc_gym.export.replay.scoring import NeedsFeatures
from smpmc_gym.export.replay.script import Refusal, TooManyStates
from smpmc_gym.export.setup import construct, wrappers
from smpmc_gym.export.setup.spaces import Description, describe
from smpmc_gym.export.standins.parameter import MustList
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.export.variant import GroupExport, GroupModel, TooLargeError, exporting
from smpmc_gym.model.objectives import Objective, Return
from smpmc_gym.policy.features import Features, check_features, reader_of
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Key

T = TypeVar("T")

Guide: TypeAlias = Callable[[Description, Key, Any, int], Reply]
"""An agent. From an observation and a memory state it gives an action's index and the next one."""

_STATES_PER_CHAIN_STATE = 10
_LEAST_NEW_STATES = 2_000


def job_for(
    family: object,
    objectives: Sequence[Objective],
    features: Features | None,
    deadline: Deadline,
    progress: Callable[[str], None] | None = None,
) -> ExportJob:
    """Check the arguments of an export, and find the parameters that can be left open."""
    check_features(features)
    reader = reader_of(stateless_features(features)) if callable(features) else None
    job = ExportJob(record_of(family), objectives, reader, deadline, progress)
    with exporting(deadline):
        job.unread = construct.unread_parameters(job.family)
    return job


class Exploration:
    """All that has been explored for one job. A result has a model for each objective."""

    def __init__(self, job: ExportJob, features: Features | None, workers: Workers) -> None:
        self.job, self.features, self.workers = job, features, workers
        self.too_large: TooLargeError | None = None
        """Why the whole export was given up, if not for the time."""
        self._forget()

    @property
    def is_empty(self) -> bool:
        """Whether nothing is explored yet."""
        return not self._full.models and all(w.explorer is None for w in self._witnesses)

    @property
    def has_a_large_part(self) -> bool:
        """Whether the whole export was given up far into a variant."""
        explorer = self._full.current.explorer if self._full.current else None
        return explorer is not None and explorer.n_explored >= _LEAST_NEW_STATES

    @property
    def is_at_first_state(self) -> bool:
        """Whether the whole export was given up before it got past `reset`."""
        return self._full.is_at_first_state

    def words(self) -> str:
        """Say how far the whole export came."""
        return self._full.words()

    def interface(self) -> Interface:
        """Return the spaces and features, with an export only if a wrapper calls for one."""
        job, (description, is_sure) = self.job, self._declared
        if is_sure:
            return description.interface({}, self.features)
        plain = job_for(job.family, [Return(horizon=job.horizon)], None, job.deadline, job.progress)
        return Exploration(plain, self.features, self.workers).whole()[0].interface

    def whole(self, shares: Sequence[float] | None = None) -> list[FamilyModel]:
        """Return the whole models. Raises `OutOfTime` at the first of some shares of the time left.

        An export whose end is in sight goes on to the next share.
        """
        deadline = self.job.deadline
        if shares is None:
            return self._retried(functools.partial(self._whole, deadline, gives_up_early=False))
        untils = [deadline.within(share * deadline.remaining) for share in shares]
        soon = untils[0].within(max(FIRST_STATE[0] * deadline.remaining, FIRST_STATE[1]))
        for until in [soon] * self.workers.is_local + untils:
            try:
                return self._retried(functools.partial(self._whole, until, gives_up_early=True))
            except OutOfTime:
                goes_on = not self.is_at_first_state if until is soon else self._full.is_nearly_done
                if self.workers.is_local and not goes_on:
                    break
            except TooLargeError as error:
                self.too_large = error
                raise
        raise OutOfTime

    def ranged(self) -> list[ParametricModel]:
        """Return the models at every point of the family's ranges."""
        job, pieces = self.job, whole_ranges(self.job.family)
        return self._retried(lambda: parametric_models(job, pieces, self.features, self.workers))

    def followed(self, guide: Guide, features: Features | None, edge: Edge) -> list[FamilyModel]:
        """Return models of every variant that are exact wherever an agent goes."""

        def export() -> list[GroupModel]:
            done = {model.group for model in self._full.models}
            left = [group for group in self._full.groups if group not in done]
            return [*self._full.models, *(self._chain(group, guide, edge) for group in left)]

        return assemble(self.job, self._retried(export), features)

    def with_actions(self, actions: Sequence[int], most_states: int) -> list[FamilyModel]:
        """Return models of every variant that are exact for some actions, and guess the rest."""

        def export(group: VariantGroup) -> GroupModel:
            part, reached = GroupExport(self.job, group), list[set[int]]()

            def explore(explorer: Explorer) -> None:
                reached[:] = [cover(explorer, log, actions, most_states) for log in explorer.logs]

            with exporting(self.job.deadline):
                part.run(explore, self.job.deadline)
            return part.model(self.job.deadline, Edge.GUESSED, reached)

        models = self._retried(lambda: list(map(export, self._full.groups)))
        return assemble(self.job, models, self.features)

    def widen(self, guide: Guide, worst: Iterable[Assignment], deadline: Deadline) -> bool:
        """Explore new witnesses from `worst`, or around an agent. Return whether there are any.

        `worst` must allow `copy.copy`, since the work may have to begin again.
        """
        before = len(self._witnesses)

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

        self._retried(explore)
        return len(self._witnesses) > before

    def explored(self) -> tuple[list[FamilyModel], bool]:
        """Return models of the witnesses, and whether they are exact. Others act as the first."""
        if self.is_empty:
            raise OutOfTime
        job, ready = self.job, [w for w in self._witnesses if w.explorer is not None]
        models = [*self._full.models, *(w.model(job.deadline, Edge.GUESSED) for w in ready)]
        known = {member for model in models for member in model.group.members}
        absent = tuple(m for group in self._full.groups for m in group.members if m not in known)
        if absent:
            description = models[0].description.join(self._declared[0])
            models[0] = replace(models[0], borrowers=absent, description=description)
        is_exact = all(model.is_complete for model in models) and not (absent and job.unread)
        return assemble(job, models, self.features), is_exact

    def _forget(self) -> None:
        self._full = FullExport(self.job, [])
        self._witnesses: list[GroupExport] = []
        self._may_have_one_graph = True

    def _retried(self, work: Callable[[], T]) -> T:
        """Call `work`, and again from nothing if it needs features, or other groups."""
        job = self.job
        while True:
            try:
                self._full.groups = self._full.groups or job.groups
                return work()
            except NeedsFeatures:
                job.features = self.interface().named_features
            except MustPart:
                job.shares_graphs = False
            except MustList as unlisted:
                job.unread -= unlisted.parameters or job.unread
            except ExportError as error:
                # A state of one variant is also tried in the others, where it may make no sense.
                is_listable = job.unread and job.family.size <= job.family.max_variants
                if not is_listable or (type(error) is TooLargeError and job.family.size > 1_000):
                    raise
                job.unread = frozenset()
            job.schema = StateSchema()
            self._forget()

    @functools.cached_property
    def _declared(self) -> tuple[Description, bool]:
        """What the variants declare, and whether no wrapper can make their features wrong."""
        job, found, is_sure = self.job, [], True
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

    def _whole(self, until: Deadline, *, gives_up_early: bool) -> list[FamilyModel]:
        if self._may_have_one_graph:
            job = replace(self.job, deadline=until)
            if (models := models_from_one_graph(job, self.features, self.workers)) is not None:
                return models
            self._may_have_one_graph = False
        self._full.run(self.workers, until, gives_up_early=gives_up_early)
        return assemble(self.job, self._full.models, self.features)

    def _new_witnesses(
        self, worst: Iterable[Assignment], deadline: Deadline
    ) -> Iterator[GroupExport]:
        """Add a witness for each new variant, up to one that the caller cannot explore to its end.

        A variant alone is soon complete, where all of its group together would not be.
        """
        full, unread = self._full, self.job.unread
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
            if full.current is not None and full.current.group == group:
                self._witnesses.append(full.current)
            else:
                self._witnesses.append(GroupExport(self.job, group))
                yield self._witnesses[-1]
            if not _is_complete(self._witnesses[-1]):
                return

    def _chain(self, group: VariantGroup, guide: Guide, edge: Edge) -> GroupModel:
        job, reached = self.job, list[set[int]]()
        begun = [*self._witnesses, self._full.current]
        export = next((e for e in begun if e and e.group == group), None) or GroupExport(job, group)

        def explore(explorer: Explorer) -> None:
            reached[:] = self._follow(export, guide, explorer)

        with exporting(job.deadline):
            export.run(explore, job.deadline)
        return export.model(job.deadline, edge, reached)

    def _around(self, export: GroupExport, guide: Guide, explorer: Explorer) -> None:
        most = self.job.family.max_states
        most_new = min(max(_LEAST_NEW_STATES, most // _STATES_PER_CHAIN_STATE), most)
        for log, states in zip(explorer.logs, self._follow(export, guide, explorer), strict=True):
            spread(explorer, log, states, most_new)

    def _follow(self, export: GroupExport, guide: Guide, explorer: Explorer) -> list[set[int]]:
        description, seen = explorer.runner.description, explorer.runner.scorer.observations
        is_alone = not explorer.n_explored and self.too_large is None
        most = explorer.limits.most_states
        if self.too_large is not None and not self.too_large.is_finite:
            most //= _STATES_PER_CHAIN_STATE

        def ask(questions: list[Question]) -> list[Reply]:
            with export.paused():
                return [guide(description, seen.keys[o], seen.values[o], m) for o, m in questions]

        def watch(count: int) -> None:
            if is_alone:
                explorer.limits.watch(explorer.nodes, explorer.timing.limit, dives=False)
            elif count > most:
                raise TooManyStates(f"has over {most:,} states that one policy reaches")
            if count % 500 == 0 and self.job.progress is not None:
                self.job.progress(f"following a policy in {export.name}: {count:,} states")

        return follow(explorer, ask, watch)

    def _report(self, explorer: Explorer) -> None:
        if self.job.progress is not None:
            self.job.progress(f"exporting a witness: {explorer.n_explored:,} states")


def _is_complete(export: GroupExport) -> bool:
    return export.explorer is not None and export.explorer.is_complete
