"""Tabular Q-learning."""

from __future__ import annotations

import copy
import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

from smpmc_gym.comparison.baselines.checkpoints import Checkpoints
from smpmc_gym.comparison.baselines.training_env import TrainingEnv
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
        """Yield the count of steps after each. Exploration falls with time, a rate with visits."""
        chance, discount = random.Random(seed), env.discount
        visits: Counter[tuple[Values, int]] = Counter()
        state = self._interface.features(env.reset(seed=seed)[0])
        for step in range(steps):
            row = self._rows[state]
            exploration = max(_LEAST_EXPLORATION, 1 - step / (_SHARE_OF_DECAY * steps))
            action = _choose(row, exploration, chance)
            observation, reward, terminated, truncated, _ = env.step(self._action(action))
            after = self._interface.features(observation)
            target = reward + (0.0 if terminated else discount * max(self._rows[after]))
            visits[state, action] += 1
            row[action] += (target - row[action]) / visits[state, action] ** _RATE_EXPONENT
            state = self._interface.features(env.reset()[0]) if terminated or truncated else after
            yield step + 1

    def snapshot(self) -> QTable:
        """Return a copy that further learning does not change."""
        twin = QTable(self._interface)
        twin._rows.update(copy.deepcopy(dict(self._rows)))
        return twin

    def _empty_row(self) -> list[float]:
        return [0.0] * len(self._interface.actions)

    def _action(self, index: int) -> Any:
        return copy.deepcopy(self._interface.actions[index])


def train(checkpoints: Checkpoints, seed: int) -> QTable:
    """Return the best table of one run."""
    setting, steps = checkpoints.setting, checkpoints.steps
    table = QTable(setting.model().interface)
    with TrainingEnv(setting) as env:
        for taken in table.learn(env, steps, seed):
            if checkpoints.is_due(taken) or taken == steps:
                checkpoints.offer(table, table.snapshot)
    return checkpoints.best


def _choose(row: list[float], exploration: float, chance: random.Random) -> int:
    if chance.random() < exploration:
        return chance.randrange(len(row))
    best = max(row)
    return chance.choice([action for action, value in enumerate(row) if value == best])
