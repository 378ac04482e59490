"""Export the groups of a family's variants in full, here or on workers, in short tasks."""

from __future__ import annotations

import time
from dataclasses import replace

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.export.graph.explore import Explorer
from smpmc_gym.export.job import ExportJob, VariantGroup
from smpmc_gym.export.variant import GroupExport, GroupModel, exporting

_TASK_SECONDS = 0.5
_TASKS_PER_WORKER, _TASKS_AT_ONCE = 16, 8
_NEARLY_ALL = 0.7


class FullExport:
    """Explores each of some groups to its end.

    What it has done stays in `models` and `current` when `run` ends with an error.
    """

    def __init__(self, job: ExportJob, groups: list[VariantGroup]) -> None:
        self.models: list[GroupModel] = []
        self.current: GroupExport | None = None
        self.groups = groups
        self._job = job
        self._began = time.monotonic()
        self._waiting = self._most_waiting = 0

    @property
    def is_nearly_done(self) -> bool:
        """Whether most groups are done, or the last one's frontier has shrunk to half."""
        if len(self.models) < len(self.groups) - 1:
            return len(self.models) > _NEARLY_ALL * len(self.groups)
        return self._waiting < self._most_waiting / 2

    def run(self, workers: Workers, deadline: Deadline, *, gives_up_early: bool = False) -> None:
        """Export the groups that are left. Raises `OutOfTime`, if asked as soon as it is sure."""
        if workers.is_local or sum(len(group.members) for group in self.groups) == 1:
            self._run_here(deadline, gives_up_early)
        else:
            self._run_on(workers, deadline)

    @property
    def is_at_first_state(self) -> bool:
        """Whether a variant is begun, and not one state is explored."""
        if self.models or self.current is None:
            return False
        return self.current.explorer is None or not self.current.explorer.n_explored

    def words(self) -> str:
        """Say how far it has come, and how fast."""
        done, total = (
            sum(len(group.members) for group in groups)
            for groups in ([model.group for model in self.models], self.groups)
        )
        states = sum(len(model.graphs[0].observation) - 1 for model in self.models)
        parts = [f"{done:,} of {total:,} variants"] if len(self.groups) > 1 else []
        if self.current is not None and (explorer := self.current.explorer) is not None:
            states += explorer.n_explored
            waiting = [f"{len(explorer.nodes.states) - explorer.n_explored:,} more found"]
        else:
            waiting = []
        rate = states / max(time.monotonic() - self._began, 1e-9)
        parts += [f"{states:,} states at {rate:,.0f} a second", *waiting] if states else []
        return ", ".join(parts) or "the first state"

    def _run_here(self, deadline: Deadline, gives_up_early: bool) -> None:
        began, first = time.monotonic(), len(self.models)
        while left := len(self.groups) - len(self.models):
            seconds, done = time.monotonic() - began, len(self.models) - first
            is_late = done and seconds > 1 and seconds / done * left > 2 * deadline.remaining
            if gives_up_early and is_late:
                raise OutOfTime
            self._report(None)
            self._export_some(deadline)

    def _run_on(self, workers: Workers, deadline: Deadline) -> None:
        self.groups = _divided(self.groups, workers.size)
        size = -(-len(self.groups) // (_TASKS_PER_WORKER * workers.size))
        while waiting := _without(self.groups, self.models):
            self._report(None)
            size = min(size, -(-len(waiting) // (2 * workers.size)))
            shares = [waiting[start : start + size] for start in range(0, len(waiting), size)]
            job = replace(self._job, deadline=deadline)
            parts = workers.map(
                _export_share, job, shares[: _TASKS_AT_ONCE * workers.size], deadline
            )
            self.models += [model for part in parts for model in part]

    def _export_some(self, deadline: Deadline) -> None:
        """Export groups for a short time, and at least one."""
        start = time.monotonic()
        with exporting(deadline):
            for group in self.groups[len(self.models) :]:
                self.current = self.current or GroupExport(self._job, group)
                self.current.run(lambda explorer: explorer.explore(self._report), deadline)
                self.models.append(self.current.model(self._job.deadline))
                self.current.close()
                self.current, self._most_waiting = None, 0
                if time.monotonic() - start > _TASK_SECONDS:
                    break

    def _report(self, explorer: Explorer | None) -> None:
        if explorer is not None:
            self._waiting = len(explorer.nodes.states) - explorer.n_explored
            self._most_waiting = max(self._most_waiting, self._waiting)
        if self._job.progress is not None:
            self._job.progress(f"exporting: {self.words()}")


def _without(groups: list[VariantGroup], models: list[GroupModel]) -> list[VariantGroup]:
    done = {model.group for model in models}
    return [group for group in groups if group not in done]


def _export_share(job: ExportJob, groups: list[VariantGroup]) -> list[GroupModel]:
    """Export the first few. What is left after a short time goes into another task."""
    export = FullExport(job, groups)
    export._export_some(job.deadline)
    return export.models


def _divided(groups: list[VariantGroup], n_workers: int) -> list[VariantGroup]:
    """Divide few groups by their starts, so that each worker has one. They may share states."""
    parts = -(-n_workers // len(groups))
    members = (group.members[i::parts] for group in groups for i in range(parts))
    return [VariantGroup(some) for some in members if some]
