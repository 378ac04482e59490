"""Run a portfolio's turns on workers.

Parts stay on their track until an answer replaces them, so a lost task can prove nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Shared, Task, Workers
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.board import Board
from smpmc_gym.solve.portfolio import Portfolio, Track
from smpmc_gym.solve.strategy import Kind, share_alternate, strategy_of
from smpmc_gym.solve.workspace import Trial, Unfinished, Workspace

_SHORTEST_TURN = 40_000_000
_TRIAL_TURN = 200_000_000
"""A verification that takes longer than this is spread over the workers."""


class _Turn(NamedTuple):
    kind: Kind
    parts: list[Any]
    board: Board
    work: int
    deadline: Deadline
    trial: Trial | None = None


def _take_turn(workspace: Workspace, turn: _Turn) -> _Turn:
    """The answer has the parts that are left, the work done, and any verification left open."""
    workspace.board, workspace.meter.deadline = turn.board, turn.deadline
    workspace.patience, before, trial = _TRIAL_TURN, workspace.meter.spent, None
    try:
        with suppress(OutOfTime):
            strategy_of(workspace, turn.kind).advance(turn.parts, before + turn.work)
    except Unfinished as unfinished:
        trial = unfinished.trial
    return turn._replace(work=workspace.meter.spent - before + 100_000, trial=trial)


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


class Dispatcher:
    def __init__(self, portfolio: Portfolio, shared: Shared[Workspace], workers: Workers) -> None:
        self._portfolio, self._shared, self._workers = portfolio, shared, workers
        self._workspace = shared.value
        self._handlers: dict[int, Callable[[Any], None]] = {}
        self._trials: list[_OpenTrial] = []

    def take_turn(self) -> None:
        """Keep all workers busy, and take in one answer."""
        while len(self._handlers) < self._workers.size:
            if open_trial := next((t for t in self._trials if t.boxes), None):
                self._send_trial(open_trial)
            elif track := self._portfolio.next_track():
                self._send_turn(track)
            else:
                break
        task, answer = self._workers.next_result(self._workspace.meter.deadline)
        self._handlers.pop(id(task))(answer)
        self._portfolio.note_fewest_tests()

    def _send_turn(self, track: Track) -> None:
        workspace = self._workspace
        parts = track.strategy.share(track.parts, max(2, self._workers.size - len(track.away)))
        work = max(_SHORTEST_TURN, track.turn_length)
        track.away[id(parts)] = parts
        track.charge(work)

        def receive(answer: _Turn) -> None:
            def resume() -> None:
                del track.away[id(parts)]
                track.strategy.put_back(track.parts, answer.parts)

            workspace.board.learn_from(answer.board)
            track.charge(answer.work - work)
            if answer.trial is None:
                resume()
            else:
                self._trials.append(_OpenTrial(answer.trial, list(answer.trial.boxes), resume))

        turn = _Turn(type(track.strategy), parts, workspace.board, work, workspace.meter.deadline)
        self._send(_take_turn, turn, receive)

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
        self._workers.submit(task := Task(function, self._shared, item))
        self._handlers[id(task)] = receive
