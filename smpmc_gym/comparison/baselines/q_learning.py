"""Tabular Q-learning."""

from __future__ import annotations

import copy
import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

from smpmc_gym.comparison.baselines.checkpoints import Checkpoints, TrainingEnv
from smpmc_gym.evaluation.agents import Actor
from smpmc_gym.evaluation.episodes import moves
from smpmc_gym.policy.features import Values
from smpmc_gym.policy.interface import Interface

_LEAST_EXPLORATION = 0.05
_SHARE_OF_DECAY = 0.5
_RATE_EXPONENT = 0.5


class QTable:
    """A greedy agent, with one row for each combination of features that it has met."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._rows: dict[Values, list[float]] = defaultdict(self._empty_row)

    @property
    def size(self) -> int:
        return len(self._rows)

    def __call__(self, observation: Any) -> Any:
        row = self._rows.get(self._interface.features(observation), [0.0])
        return self._action(row.index(max(row)))

    def learn(self, env: TrainingEnv, steps: int, seed: int) -> Iterator[int]:
        """Learn from episode after episode, and yield the count of steps after each step.

        Exploration falls over the first half of `steps`, and an entry's rate with its visits.
        """
        chance, discount, features = random.Random(seed), env.discount, self._interface.features
        visits: Counter[tuple[Values, int]] = Counter()
        taken = action = 0

        def explore(_: Any) -> Any:
            nonlocal action
            exploration = max(_LEAST_EXPLORATION, 1 - taken / (_SHARE_OF_DECAY * steps))
            action = _choose(self._rows[state], exploration, chance)
            return self._action(action)

        while True:
            start = env.reset(seed=None if taken else seed)
            state = features(start[0])
            for move in moves(env, Actor(explore), start):
                row, after = self._rows[state], features(move.observation)
                future = 0.0 if move.terminated else discount * max(self._rows[after])
                visits[state, action] += 1
                error = move.reward + future - row[action]
                row[action] += error / visits[state, action] ** _RATE_EXPONENT
                state, taken = after, taken + 1
                yield taken

    def snapshot(self) -> QTable:
        """Return a copy that further learning does not change."""
        table = QTable(self._interface)
        table._rows.update(copy.deepcopy(dict(self._rows)))
        return table

    def _empty_row(self) -> list[float]:
        return [0.0] * len(self._interface.actions)

    def _action(self, index: int) -> Any:
        return copy.deepcopy(self._interface.actions[index])


def train(checkpoints: Checkpoints, seed: int) -> QTable:
    """Return the best table of one run."""
    setting, steps = checkpoints.setting, checkpoints.steps
    table = QTable(setting.model.interface)
    with TrainingEnv(setting) as env:
        for taken in islice(table.learn(env, steps, seed), steps):
            if checkpoints.is_due(taken) or taken == steps:
                checkpoints.offer(table, table.snapshot)
    return checkpoints.best


def _choose(row: list[float], exploration: float, chance: random.Random) -> int:
    if chance.random() < exploration:
        return chance.randrange(len(row))
    best = max(row)
    return chance.choice([action for action, value in enumerate(row) if value == best])
