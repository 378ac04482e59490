"""Spread the replays of one large variant over workers.

The caller keeps the graph and all that is learned. A worker only replays the states that it is
sent, and whatever it cannot do without learning something is left for the caller to replay.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Shared, Workers
from smpmc_gym.errors import ExportError
from smpmc_gym.export.graph.explore import Explorer
from smpmc_gym.export.groups import VariantGroup
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.replay.branches import Case
from smpmc_gym.export.replay.runner import MASKED
from smpmc_gym.export.replay.scoring import NeedsFeatures, Score
from smpmc_gym.export.replay.script import Masks
from smpmc_gym.export.state.portable import Courier, NotPortable
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.export.state.store import State
from smpmc_gym.export.variant import GroupExport, exporting

_REPLAYS_PER_TASK = 2_000
_LEAST_REPLAYS = 3_000
"""A frontier with less work than this is not worth sending."""
_TASKS_PER_WORKER = 4


class _Wide(OutOfTime):
    """Stops the caller's own exploration, as a deadline would, where workers can take over."""


class _Replayed(NamedTuple):
    """What a worker returns. `data` has the states that it found, and each action's cases."""

    data: bytes
    schema: StateSchema
    changes_observations: bool


def explore_with(
    workers: Workers,
    export: GroupExport,
    job: ExportJob,
    deadline: Deadline,
    report: Callable[[Explorer], None],
) -> None:
    """Explore a group to its end. Raises `OutOfTime`."""
    spreader = _Spreader(workers, export, job, report)
    while True:
        with suppress(_Wide), exporting(deadline):
            export.run(spreader.go_on, deadline)
            return
        with suppress(NotPortable):
            spreader.send(deadline)


class _Spreader:
    def __init__(
        self,
        workers: Workers,
        export: GroupExport,
        job: ExportJob,
        report: Callable[[Explorer], None],
    ) -> None:
        self._workers, self._export, self._job, self._report = workers, export, job, report
        self._explorer: Explorer | None = None
        self._results: list[tuple[range, _Replayed | None]] = []
        self._shared: Shared[_Replayer] | None = None

    def go_on(self, explorer: Explorer) -> None:
        """Take in what the workers have found, and explore until there is work for them again."""
        if explorer is not self._explorer:
            self._explorer, self._results, self._is_portable = explorer, [], True
            self._courier, self._shared = Courier(explorer.runner.store), None
            self._counted, self._replays_per_state = (0, 0), 0.0
        if self._results:
            self._is_portable = sum(self._take(*result) for result in self._results) > 0
            self._results = []
            self._counted = explorer.n_explored, explorer.runner.n_replays
            self._stop_if_wide(explorer)
        explorer.explore(self._look)

    def send(self, deadline: Deadline) -> None:
        """Have the workers replay the states that wait."""
        explorer, self._is_portable = self._export.explorer, False
        assert explorer is not None
        if self._shared is None:
            job = replace(self._job, schema=explorer.runner.schema, is_first=False)
            self._shared = Shared(_Replayer(job, self._export.group, self._courier.fingerprint))
        most = _TASKS_PER_WORKER * self._workers.size
        size = max(int(_REPLAYS_PER_TASK / self._replays_per_state), 1)
        waiting = self._waiting(explorer)[: most * size]
        size = min(size, -(-len(waiting) // self._workers.size))
        shares = [waiting[start : start + size] for start in range(0, len(waiting), size)]
        nodes = explorer.nodes
        tasks = [
            self._courier.pack(
                [nodes.states[state] for state in share],
                [explorer.masks_at(nodes.depth[state]) for state in share],
            )
            for share in shares
        ]
        results = self._workers.map(_Replayer.replay, self._shared, tasks, deadline)
        self._results = list(zip(shares, results, strict=True))

    def _look(self, explorer: Explorer) -> None:
        """Batches and adapters leave few replays, and then workers have nothing to add."""
        now = explorer.n_explored, explorer.runner.n_replays
        self._replays_per_state = (now[1] - self._counted[1]) / max(now[0] - self._counted[0], 1)
        self._counted = now
        self._stop_if_wide(explorer)

    def _stop_if_wide(self, explorer: Explorer) -> None:
        self._report(explorer)
        knows_limit = explorer.timing.is_settled or not explorer.runner.has_clock
        is_plain = self._replays_per_state >= explorer.log.n_actions / 2
        is_wide = len(self._waiting(explorer)) * self._replays_per_state >= _LEAST_REPLAYS
        if self._is_portable and knows_limit and is_plain and is_wide:
            raise _Wide

    def _waiting(self, explorer: Explorer) -> range:
        depth, end = explorer.nodes.depth, len(explorer.nodes.states)
        while end > explorer.n_explored and depth[end - 1] == explorer.timing.limit:
            end -= 1
        return range(explorer.n_explored, end)

    def _take(self, share: range, result: _Replayed | None) -> bool:
        """Add a share of the states, replaying them here if need be. Return whether it was not."""
        explorer = self._explorer
        assert explorer is not None
        found: list[list[list[Case]]] = []
        if result is not None and explorer.runner.schema.absorbs(result.schema):
            with suppress(NotPortable):
                found = self._unpacked(explorer, result.data)
                explorer.runner.changes_observations |= result.changes_observations
        for place, state in enumerate(share):
            for action in range(explorer.log.n_actions):
                explorer.expand(state, action, found[place][action] if found else None)
            explorer.n_explored = state + 1
            explorer.limits.watch(explorer.nodes, explorer.timing.limit)
        return bool(found)

    def _unpacked(self, explorer: Explorer, data: bytes) -> list[list[list[Case]]]:
        states, (observations, rows) = self._courier.unpack(data)
        targets: list[State | None] = [*states, None]
        seen = explorer.runner.scorer.observations
        numbers = [
            seen.numbers[key] if key in seen.numbers else seen.add(key, value)
            for key, value in observations
        ] + [MASKED[1]]

        def case(masks: Masks, branches: list[tuple[int, int, Score, float]]) -> Case:
            return Case(masks, {(targets[t], numbers[o], score): p for t, o, score, p in branches})

        return [[[case(*pair) for pair in cases] for cases in row] for row in rows]


@dataclass
class _Replayer:
    """Lives in a worker, with its own copy of the environment."""

    job: ExportJob
    group: VariantGroup
    fingerprint: Hashable
    export: GroupExport | None = None
    courier: Courier | None = None
    explorer: Explorer | None = None
    is_alike: bool = False

    def replay(self, data: bytes) -> _Replayed | None:
        """Return None if the caller must do it."""
        self.export = self.export or GroupExport(self.job, self.group)
        results: list[_Replayed] = []
        with suppress(NotPortable, ExportError, NeedsFeatures), exporting(self.job.deadline):
            self.export.run(functools.partial(self._replay, data, results), self.job.deadline)
            return results[-1]
        return None

    def _replay(self, data: bytes, results: list[_Replayed], explorer: Explorer) -> None:
        runner = explorer.runner
        if self.courier is None:
            self.courier, self.explorer = Courier(runner.store), explorer
            self.is_alike = (
                self.fingerprint is not None and self.courier.fingerprint == self.fingerprint
            )
        if explorer is not self.explorer or not self.is_alike:  # It has learned something since.
            raise NotPortable
        targets: dict[Any, int] = {None: -1}
        seen: dict[int, int] = {MASKED[1]: -1}

        def listed(case: Case) -> tuple[Masks, list[tuple[int, int, Score, float]]]:
            branches = []
            for (after, observation, score), chance in case.outcomes.items():
                target = targets.setdefault(after, len(targets) - 1)
                branches.append(
                    (target, seen.setdefault(observation, len(seen) - 1), score, chance)
                )
            return case.masks, branches

        actions = range(len(runner.actions))
        rows = [
            [list(map(listed, runner.steps(state, action, masks))) for action in actions]
            for state, masks in zip(*self.courier.unpack(data), strict=True)
        ]
        known = runner.scorer.observations
        observations = [(known.keys[number], known.values[number]) for number in list(seen)[1:]]
        packed = self.courier.pack(list(targets)[1:], (observations, rows))
        results.append(_Replayed(packed, runner.schema, runner.changes_observations))
