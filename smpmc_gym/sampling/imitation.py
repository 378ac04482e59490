"""Fit trees to another agent's actions, on the states that the trees themselves reach.

This is DAgger (Ross, Gordon and Bagnell, 2011). The teacher plays first. Then each tree plays while
the teacher says what it would have done, and the next tree is fitted to all those answers.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, cast

import gymnasium as gym
import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.evaluation.agents import Agent, global_generators_kept
from smpmc_gym.model.mdp import Floats, Ints
from smpmc_gym.model.tree import Leaf, Node, Split, count_tests
from smpmc_gym.policy.real import short_threshold
from smpmc_gym.sampling.edits import Path, Shapes, replaced
from smpmc_gym.sampling.search import TreeSearch
from smpmc_gym.sampling.simulator import Act, AgentPilot, Simulator, StepFailed, TreePilot

_STEPS_A_ROUND, _MOST_ROWS, _LONGEST_LESSON = 2_000, 30_000, 500
_ROUNDS_A_SIZE = 3
_SECONDS_A_ROW = 3e-6


@dataclass
class _Lesson:
    """Notes the teacher's action at each step. The student drives, if there is one."""

    teacher: AgentPilot
    student: Node | None = None
    rows: list[list[float]] = field(default_factory=list)
    actions: list[int] = field(default_factory=list)

    def begin(self, env: gym.Env, simulator: Simulator) -> Act:
        ask = self.teacher.begin(env, simulator)
        drive = None if self.student is None else TreePilot(self.student).begin(env, simulator)

        def act(observation: Any, info: dict[str, Any]) -> Any:
            self.rows.append(simulator.read(observation))
            self.actions.append(simulator.interface.action_index(advice := ask(observation, info)))
            return advice if drive is None else drive(observation, info)

        return act


def imitate(teacher: Agent, search: TreeSearch, seconds: float, deadline: Deadline) -> None:
    """Offer the search ever larger trees that act as the teacher does, until one is good enough."""
    simulator, shapes, lesson = search.simulator, search.shapes, _Lesson(AgentPilot(teacher))
    until = simulator.now() + seconds
    for turn in itertools.count():
        _teach(lesson, search, deadline)
        rows, actions = np.array(lesson.rows, np.float64), np.array(lesson.actions)
        most_tests = min(2 ** (1 + turn // _ROUNDS_A_SIZE) - 1, shapes.most_tests)
        *_, lesson.student = itertools.islice(grown(rows, actions, shapes), most_tests + 1)
        simulator.add_work(_SECONDS_A_ROW * rows.size)
        assert lesson.student is not None
        search.offer(lesson.student)
        is_learnt = count_tests(lesson.student) < most_tests // 4
        if simulator.now() >= until or is_learnt or search.is_at_goal:
            return


def grown(rows: Floats, actions: Ints, shapes: Shapes) -> Iterator[Node]:
    """Yield a leaf, and then the tree after each split, that with the best Gini gain first."""
    labels, order = np.eye(actions.max() + 1)[actions], itertools.count()
    waiting: list[tuple[float, int, Path, Ints, int, float]] = []

    def leaf(path: Path, places: Ints) -> Leaf:
        gain, feature, threshold = _best_split(rows[places], labels[places], shapes)
        if gain > 1e-9 and len(path) < shapes.most_depth:
            heapq.heappush(waiting, (-gain, next(order), path, places, feature, threshold))
        return Leaf(int(labels[places].sum(axis=0).argmax()))

    root: Node = leaf((), np.arange(len(rows)))
    yield root
    while waiting:
        _, _, path, places, feature, threshold = heapq.heappop(waiting)
        goes_left = rows[places, feature] <= threshold
        sides = leaf((*path, True), places[goes_left]), leaf((*path, False), places[~goes_left])
        root = replaced(root, path, Split(feature, cast(int, threshold), *sides))
        yield shapes.tidied(root)


def _teach(lesson: _Lesson, search: TreeSearch, deadline: Deadline) -> None:
    """Add some episodes' worth of answers, and forget every other one of the oldest."""
    if len(lesson.rows) > _MOST_ROWS:
        del lesson.rows[: _MOST_ROWS // 2 : 2], lesson.actions[: _MOST_ROWS // 2 : 2]
    enough = len(lesson.rows) + _STEPS_A_ROUND
    with global_generators_kept():
        for case in search.new_cases(_STEPS_A_ROUND // 10):
            with suppress(StepFailed):
                search.simulator.play(lesson, case, deadline, _LONGEST_LESSON)
            if len(lesson.rows) >= enough:
                return


def _best_split(rows: Floats, labels: Floats, shapes: Shapes) -> tuple[float, int, float]:
    """Return the gain, the feature and the threshold of the best test."""
    best, totals, count = (0.0, 0, 0.0), labels.sum(axis=0), len(rows)
    for feature in np.flatnonzero(np.ptp(rows, axis=0) > 0).tolist():
        order = np.argsort(rows[:, feature])
        values, left = rows[order, feature], labels[order].cumsum(axis=0)[:-1]
        sizes = np.arange(1, count)
        purity = (left**2).sum(axis=1) / sizes + ((totals - left) ** 2).sum(axis=1) / sizes[::-1]
        cut = int(np.where(values[:-1] < values[1:], purity, -1).argmax())
        threshold = short_threshold(shapes.interface, feature, values[cut : cut + 2].mean())
        gain = float(purity[cut] - (totals**2).sum() / count)
        if gain > best[0] and values[0] <= threshold < values[-1]:
            best = gain, feature, threshold
    return best
