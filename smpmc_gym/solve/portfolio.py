"""Give the strategies turns, here or on workers, until the question is settled."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Shared, Task, Workers
from smpmc_gym.solve.board import Board
from smpmc_gym.solve.refinement import Refinement
from smpmc_gym.solve.strategy import Strategy
from smpmc_gym.solve.workspace import Workspace

Kind = type[Strategy[Any]]

_SHORTEST_TURN = 3_000_000
_LONGEST_TURN = 300_000_000
_SHORTEST_REMOTE_TURN = 30_000_000


class Turn(NamedTuple):
    kind: Kind
    parts: list[Any]
    board: Board
    work: int
    seconds: float


def take_turn(workspace: Workspace, turn: Turn) -> Turn:
    """Run a turn in a worker. The answer has the parts that are left, and the work done."""
    workspace.board, workspace.meter.deadline = turn.board, Deadline(turn.seconds)
    before = workspace.meter.spent
    try:
        strategy_of(workspace, turn.kind).advance(turn.parts, before + turn.work)
    except OutOfTime:
        pass
    return turn._replace(work=workspace.meter.spent - before)


def strategy_of(workspace: Workspace, kind: Kind) -> Strategy[Any]:
    if kind not in workspace.strategies:
        workspace.strategies[kind] = kind(workspace)
    return workspace.strategies[kind]


@dataclass
class _Track:
    strategy: Strategy[Any]
    weight: float
    parts: list[Any]
    away: dict[int, list[Any]] = field(default_factory=dict)
    """The parts of the turns that are running."""
    spent: int = 0

    @property
    def all_parts(self) -> list[Any]:
        return self.parts + [part for parts in self.away.values() for part in parts]

    @property
    def is_exhausted(self) -> bool:
        strategy = self.strategy
        if strategy.seeks_trees:
            return strategy.is_complete and not any(map(strategy.is_open, self.all_parts))
        return strategy.is_complete and not self.all_parts


class Portfolio:
    """Turns are measured in work, not in time, so that one process repeats itself exactly."""

    def __init__(self, shared: Shared[Workspace], weights: Mapping[Kind, float]) -> None:
        self._shared, self._workspace = shared, shared.value
        self._workspace.board.fewest_tests = 0
        self._tracks: dict[Kind, _Track] = {}
        for kind, weight in weights.items():
            strategy = strategy_of(self._workspace, kind)
            self._tracks[kind] = _Track(strategy, weight, strategy.start())

    def has_exhausted(self, *, trees: bool) -> bool:
        return any(t.is_exhausted for t in self._tracks.values() if t.strategy.seeks_trees == trees)

    @property
    def table_bound(self) -> float:
        """No table is worth more than this, or than the table cutoff."""
        if self.has_exhausted(trees=False):
            return -math.inf
        track = self._tracks.get(Refinement)
        return max(region.bound for region in track.all_parts) if track else math.inf

    def run(self, is_settled: Callable[[], bool], workers: Workers, deadline: Deadline) -> None:
        self._workspace.meter.deadline = deadline
        try:
            while not is_settled():
                if workers.is_local:
                    self._turn_here()
                else:
                    self._turn_away(workers, deadline)
                self._note_fewest_tests()
        finally:
            self._note_fewest_tests()
            workers.abandon()

    def _note_fewest_tests(self) -> None:
        """Complete searches of trees take the sizes in turn, and may skip what another has done."""
        board = self._workspace.board
        for track in self._tracks.values():
            if track.strategy.seeks_trees and track.strategy.is_complete:
                board.fewest_tests = max(board.fewest_tests, min(p.tests for p in track.all_parts))

    def _next(self) -> _Track | None:
        no_tables = self.has_exhausted(trees=False)
        no_trees = self.has_exhausted(trees=True)
        ready = [
            track
            for track in self._tracks.values()
            if track.parts and track.strategy.is_open(track.parts[-1])
            if not (no_trees if track.strategy.seeks_trees else no_tables)
        ]
        return min(ready, key=lambda track: track.spent / track.weight, default=None)

    def _turn_here(self) -> None:
        track, meter = self._next(), self._workspace.meter
        assert track is not None
        before = meter.spent
        meter.deadline.check()
        track.strategy.advance(track.parts, before + _turn_length(track, _SHORTEST_TURN))
        track.spent += meter.spent - before + 10_000

    def _turn_away(self, workers: Workers, deadline: Deadline) -> None:
        board = self._workspace.board
        while sum(len(t.away) for t in self._tracks.values()) < workers.size:
            if (track := self._next()) is None:
                break
            parts = track.strategy.share(track.parts, max(1, workers.size - len(track.away)))
            work = _turn_length(track, _SHORTEST_REMOTE_TURN)
            turn = Turn(type(track.strategy), parts, board, work, deadline.remaining)
            workers.submit(task := Task(take_turn, self._shared, turn))
            track.away[id(task)], track.spent = parts, track.spent + work
        task, answer = workers.next_result(deadline)
        self._workspace.meter.deadline = deadline
        track = self._tracks[answer.kind]
        board.learn_from(answer.board)
        del track.away[id(task)]
        track.strategy.put_back(track.parts, answer.parts)
        track.spent += answer.work - task.item.work + 10_000


def _turn_length(track: _Track, shortest: int) -> int:
    return min(_LONGEST_TURN, max(shortest, track.spent // 4))
