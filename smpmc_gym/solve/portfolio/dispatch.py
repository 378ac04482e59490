"""Run a portfolio's turns on workers.

Parts stay on their track until an answer replaces them, so a lost task can prove nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Shared, Workers, WorkerTask
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.knowledge import Knowledge
from smpmc_gym.solve.portfolio.schedule import Portfolio, Track
from smpmc_gym.solve.portfolio.strategy import Kind, share_alternate, strategy_of
from smpmc_gym.solve.workspace import Trial, Unfinished, Workspace

_SHORTEST_TURN = 40_000_000
_TRIAL_TURN = 200_000_000
"""A verification that takes longer than this is spread over the workers."""


class _Turn(NamedTuple):
    kind: Kind
    parts: list[Any]
    knowledge: Knowledge
    work: int
    deadline: Deadline
    trial: Trial | None = None


def _take_turn(workspace: Workspace, turn: _Turn) -> _Turn:
    """Run a turn on a worker. Return the parts left, the news, the work and any open trial."""
    knowledge = workspace.knowledge = replace(
        turn.knowledge, conflicts=workspace.knowledge.conflicts
    )
    for conflict in turn.knowledge.conflicts.values():
        knowledge.add_conflict(conflict)
    workspace.meter.deadline, workspace.patience = turn.deadline, _TRIAL_TURN
    before, known, trial = workspace.meter.spent, len(knowledge.conflicts), None
    prices = set(knowledge.prices.items())
    try:
        with suppress(OutOfTime):
            strategy_of(workspace, turn.kind).advance(turn.parts, before + turn.work)
    except Unfinished as unfinished:
        trial = unfinished.trial
    work = workspace.meter.spent - before + 100_000
    news = replace(_since(knowledge, known), prices=dict(knowledge.prices.items() - prices))
    return turn._replace(knowledge=news, work=work, trial=trial)


def _since(knowledge: Knowledge, known: int) -> Knowledge:
    """Return the knowledge without its first conflicts. A missed one only costs time."""
    return replace(knowledge, conflicts=dict(islice(knowledge.conflicts.items(), known, None)))


def _go_on(workspace: Workspace, item: tuple[Trial, Deadline]) -> Trial:
    trial, workspace.meter.deadline = item
    with suppress(OutOfTime):
        return workspace.verify(trial, _TRIAL_TURN)
    return trial


@dataclass
class _OpenTrial:
    """A verification in progress. The parts that led to it wait for its end."""

    trial: Trial
    boxes: list[Box]
    resume: Callable[[], None]
    running: int = 0


@dataclass
class _WorkerState:
    """A worker, as far as one can tell: a task goes to the one that has just answered."""

    conflicts_sent: int = 0
    last_parts: dict[Kind, list[Any]] = field(default_factory=dict)


class Dispatcher:
    """Sends turns and parts of long verifications to workers, and takes in their answers."""

    def __init__(self, portfolio: Portfolio, shared: Shared[Workspace], workers: Workers) -> None:
        self._portfolio, self._shared, self._workers = portfolio, shared, workers
        self._workspace = shared.value
        self._free = [_WorkerState() for _ in range(workers.size)]
        self._running: dict[int, tuple[_WorkerState, Callable[[Any], None]]] = {}
        self._trials: list[_OpenTrial] = []

    def take_turn(self) -> None:
        """Keep all workers busy, and take in one answer."""
        while self._free:
            if open_trial := next((t for t in self._trials if t.boxes), None):
                self._send_trial(open_trial)
            elif track := self._portfolio.next_track():
                self._send_turn(track, self._free[-1])
            else:
                break
        task, answer = self._workers.next_result(self._workspace.meter.deadline)
        worker, receive = self._running.pop(id(task))
        self._free.append(worker)
        receive(answer)
        self._portfolio.note_fewest_tests()

    def _send_turn(self, track: Track, worker: _WorkerState) -> None:
        workspace, kind = self._workspace, type(track.strategy)
        track.strategy.prefer(track.parts, worker.last_parts.get(kind, []))
        parts = track.strategy.share(track.parts, max(1, self._workers.size - len(track.away)))
        work = max(_SHORTEST_TURN, track.turn_length)
        track.away[id(parts)] = parts
        track.charge(work)

        def receive(answer: _Turn) -> None:
            def resume() -> None:
                del track.away[id(parts)]
                track.strategy.put_back(track.parts, answer.parts)

            workspace.knowledge.learn_from(answer.knowledge)
            track.charge(answer.work - work)
            worker.last_parts[kind] = answer.parts
            if answer.trial is None:
                resume()
            else:
                self._trials.append(_OpenTrial(answer.trial, list(answer.trial.boxes), resume))

        knowledge = _since(workspace.knowledge, worker.conflicts_sent)
        worker.conflicts_sent = len(workspace.knowledge.conflicts)
        self._send(
            _take_turn, _Turn(kind, parts, knowledge, work, workspace.meter.deadline), receive
        )

    def _send_trial(self, held: _OpenTrial) -> None:
        held.running += 1
        part = held.trial._replace(boxes=share_alternate(held.boxes, self._workers.size))

        def receive(answer: Trial) -> None:
            held.running -= 1
            held.trial = min(held.trial, answer, key=lambda trial: trial.worst.value)
            is_failed = held.trial.worst.value < held.trial.cutoff
            held.boxes = [] if is_failed else held.boxes + answer.boxes
            if not held.boxes and not held.running:
                self._trials = [other for other in self._trials if other is not held]
                self._workspace.conclude(held.trial)
                held.resume()

        self._send(_go_on, (part, self._workspace.meter.deadline), receive)

    def _send(
        self, function: Callable[..., Any], item: Any, receive: Callable[[Any], None]
    ) -> None:
        self._workers.submit(task := WorkerTask(function, self._shared, item))
        self._running[id(task)] = self._free.pop(), receive
