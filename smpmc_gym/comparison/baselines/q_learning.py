"""Tabular Q-learning, which goes over an episode once more from its end.

Without that replay (Lin, 1992), a reward moves back by one step an episode. Where it is rare,
almost every row then keeps its first value, and the greedy agent repeats the first action for ever.
Once a reward has reached the start, replay would only give more weight to one episode's luck.
"""

from __future__ import annotations

import random
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from smpmc_gym._arguments import real_number, whole_number
from smpmc_gym.comparison.baselines.course import CHECKPOINTS, Course, Senses, Snapshot, TrainingEnv
from smpmc_gym.evaluation.agents import Actor
from smpmc_gym.evaluation.episodes import moves
from smpmc_gym.model.mdp import Floats

Cell = tuple[float, ...]
"""The features of an observation, with each real one as the number of its bin."""


@dataclass(frozen=True)
class QSettings:
    """What `options` may set. The names are those of Stable-Baselines3's DQN, where it has one."""

    learning_rate: float | None = None
    """None: for each entry, one over the root of its visits."""
    gamma: float | None = None
    exploration_fraction: float = 0.5
    exploration_final_eps: float = 0.05
    initial_value: float = 0.0
    replays: bool | None = None
    """Of every episode, or of none. None: of those from a start whose row is still tied."""
    bins: int = 6
    """Of a real feature. Random play visits them equally often."""

    def __post_init__(self) -> None:
        for name in ("learning_rate", "gamma", "exploration_fraction", "exploration_final_eps"):
            if getattr(self, name) is not None or name.startswith("exploration"):
                real_number(name, getattr(self, name), least=0, most=1)
        real_number("initial_value", self.initial_value)
        whole_number("bins", self.bins, least=1)


@dataclass(frozen=True)
class QTable:
    """A greedy agent, with one row for each cell that it has met."""

    senses: Senses
    borders: Mapping[int, Sequence[float]]
    """Between the bins of each real feature."""
    rows: Mapping[Cell, Sequence[float]]
    exploration: float

    @property
    def size(self) -> tuple[int, str]:
        return len(self.rows), "row"

    def __call__(self, observation: Any) -> Any:
        return self.senses.action(np.argmax(self._row(observation)))

    def probabilities(self, observation: Any) -> Floats:
        """Return how it acts at the end of training: it draws among equals, and still explores."""
        row = np.array(self._row(observation))
        is_best = row == row.max()
        return (1 - self.exploration) * is_best / is_best.sum() + self.exploration / len(row)

    def cell(self, observation: Any) -> Cell:
        """Return the key of an observation's row."""
        values = self.senses.read(observation)
        if not self.borders:
            return values
        borders = self.borders
        return tuple(
            bisect_left(borders[i], v) if i in borders else v for i, v in enumerate(values)
        )

    def _row(self, observation: Any) -> Sequence[float]:
        return self.rows.get(self.cell(observation)) or [0.0] * self.senses.n_actions


def train(course: Course, steps: int, seed: int, settings: QSettings) -> Iterator[Snapshot]:
    """Yield the table at even intervals of one run."""
    shares = np.linspace(0, 1, settings.bins + 1)[1:-1]
    reals = np.flatnonzero(course.is_real).tolist()
    borders = {at: np.quantile(course.rows[:, at], shares).tolist() for at in reals}
    senses, exploration = course.senses, settings.exploration_final_eps
    rows: dict[Cell, list[float]] = defaultdict(lambda: [settings.initial_value] * senses.n_actions)
    due = {steps * count // CHECKPOINTS for count in range(1, CHECKPOINTS + 1)}
    learner = _Learner(QTable(senses, borders, rows, exploration), rows, settings, seed)
    with TrainingEnv(course) as env:
        for taken in islice(learner.learn(env, steps, course.discount), steps):
            if taken in due:
                frozen = {cell: tuple(row) for cell, row in rows.items()}
                yield Snapshot(taken, QTable(senses, borders, frozen, exploration))


@dataclass
class _Learner:
    table: QTable
    rows: dict[Cell, list[float]]
    settings: QSettings
    seed: int

    def learn(self, env: TrainingEnv, steps: int, discount: float) -> Iterator[int]:
        """Learn from episode after episode, and yield the count of steps after each step."""
        table, rows, settings, chance = (
            self.table,
            self.rows,
            self.settings,
            random.Random(self.seed),
        )
        discount = discount if settings.gamma is None else settings.gamma
        visits: Counter[tuple[Cell, int]] = Counter()
        taken = action = 0

        def explore(_: Any) -> Any:
            nonlocal action
            falling = 1 - taken / max(1, settings.exploration_fraction * steps)
            action = _choose(rows[cell], max(settings.exploration_final_eps, falling), chance)
            return table.senses.action(action)

        def update(cell: Cell, action: int, reward: float, after: Cell | None) -> None:
            future = 0.0 if after is None else discount * max(rows[after])
            rate = settings.learning_rate or visits[cell, action] ** -0.5
            rows[cell][action] += rate * (reward + future - rows[cell][action])

        while True:
            start, episode = env.reset(seed=None if taken else self.seed), []
            cell = table.cell(start[0])
            for move in moves(env, Actor(explore), start):
                after = table.cell(move.observation)
                visits[cell, action] += 1
                episode.append((cell, action, move.reward, None if move.terminated else after))
                update(*episode[-1])
                cell, taken = after, taken + 1
                yield taken
            is_tied = len(set(rows[episode[0][0]])) == 1
            if is_tied if settings.replays is None else settings.replays:
                for step in reversed(episode):
                    update(*step)


def _choose(row: list[float], exploration: float, chance: random.Random) -> int:
    if chance.random() < exploration:
        return chance.randrange(len(row))
    best = max(row)
    return chance.choice([action for action, value in enumerate(row) if value == best])
