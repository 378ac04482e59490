"""Play the real environment with its real generator, and hold each step against the model.

The check sees what an agent sees. It keeps the model's belief about the hidden state, which says
for each step what can happen next, and how likely that is.
"""

from __future__ import annotations

import copy
import math
import random
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any, NoReturn

import gymnasium as gym

from smpmc_gym._deadline import Deadline
from smpmc_gym.export.graph.explore import StateGraph
from smpmc_gym.export.replay.branches import Case
from smpmc_gym.export.replay.scoring import Scorer
from smpmc_gym.export.replay.script import CLOCK, refuse
from smpmc_gym.export.standins.parameter import Column
from smpmc_gym.model.mdp import END
from smpmc_gym.policy.spaces import Key

_FALSE_ALARM = 1e-9
"""The chance that the test of frequencies fails on a right model."""
_LONGEST_EPISODE = 2_000
_REMEMBERED_STEPS = 3
"""Episodes begin alike, and after a shuffle their first beliefs are wide."""

Sight = tuple[Key, float, bool]
"""What a step shows: the observation, the score, and whether the episode ends."""
Belief = dict[int, float]


class _Forecast:
    """What may be seen next after some history, with the states behind each sight."""

    def __init__(self, expected: dict[Sight, Belief]) -> None:
        self.expected = expected
        self.chances = {sight: sum(belief.values()) for sight, belief in expected.items()}
        self.following: dict[tuple[Sight, int], _Forecast] = {}

    def belief(self, seen: Sight) -> Belief:
        return {node: chance / self.chances[seen] for node, chance in self.expected[seen].items()}


class Conformance:
    def __init__(self, graph: StateGraph, scorer: Scorer, actions: list[Any], seed: int) -> None:
        self._graph = graph
        self._scorer = scorer
        self._actions = actions
        self._chance = random.Random(seed)
        self._tallies: dict[Any, list[float]] = defaultdict(lambda: [0.0, 0.0, 0.0])
        """For each kind of event: how often it came, and the mean and variance of that."""
        self._episodes = 0

    def play(
        self, env: gym.Env, options: Mapping[int, int], steps: int, deadline: Deadline
    ) -> None:
        """`options` gives the variant's option of each parameter that the graph forks on."""
        self._episodes = 0
        self._start = _Forecast(_expect([(1.0, self._graph.starts)], dict(options), is_last=False))
        while steps > 0:
            steps -= self._episode(env, dict(options), min(steps, _LONGEST_EPISODE), deadline)
            self._episodes += 1

    def test_frequencies(self) -> None:
        """Count less mean is a martingale, so Freedman's inequality bounds it."""
        level = math.log(2 * max(len(self._tallies), 1) * 64 / _FALSE_ALARM)
        for (place, event), (count, mean, variance) in self._tallies.items():
            if abs(count - mean) > math.sqrt(2 * variance * level) + level:
                self._fail(
                    f"{self._place_words(*place)} gave {self._sight_words(event)} {count:,.0f} "
                    f"times, where the model's probabilities expect {mean:,.0f}"
                )

    def _episode(self, env: gym.Env, options: dict[int, int], most: int, deadline: Deadline) -> int:
        key = self._scorer.start(env.reset(seed=self._chance.randrange(2**31)))
        forecast = self._start
        seen = self._hold(forecast, (key, 0.0, False), None, None)
        for time in range(most):
            deadline.check()
            index, options[CLOCK] = self._chance.randrange(len(self._actions)), time
            is_last = time + 1 == self._graph.horizon
            forecast = self._next(forecast, seen, index, options, is_last)
            action = self._actions[index]
            after, score, ends = self._scorer.step(action, env.step(copy.deepcopy(action)))
            seen = self._hold(forecast, (after, score, ends or is_last), key, index)  # type: ignore[arg-type]
            if ends or is_last:
                return time + 1
            key = after
        return most

    def _next(
        self, last: _Forecast, seen: Sight, action: int, options: dict[int, int], is_last: bool
    ) -> _Forecast:
        if (known := last.following.get((seen, action))) is not None:
            return known
        weighted = [(p, self._graph.steps[node][action]) for node, p in last.belief(seen).items()]
        forecast = _Forecast(_expect(weighted, options, is_last))
        if options[CLOCK] < _REMEMBERED_STEPS:
            last.following[seen, action] = forecast
        return forecast

    def _hold(
        self, forecast: _Forecast, sight: Sight, key: Key | None, action: int | None
    ) -> Sight:
        """Return the model's form of `sight`, which it must allow."""
        expected, chances = forecast.expected, forecast.chances
        seen = sight if sight in expected else _nearly(sight, expected)
        if seen is None:
            allowed = "; or ".join(self._sight_words(other) for other in list(expected)[:4])
            self._fail(
                f"{self._place_words(key, action)} gave {self._sight_words(sight)}. The model has "
                f"{allowed}{'; or others' if len(expected) > 4 else ''}"
            )
        if len(chances) > 1:
            self._tally((key, action), chances, seen)
            self._tally(((), action), _without_observations(chances), ((), *seen[1:]))
        return seen

    def _tally(self, place: Hashable, chances: dict[Sight, float], seen: Sight) -> None:
        for sight, chance in chances.items():
            tally = self._tallies[place, sight]
            tally[0] += sight == seen
            tally[1] += chance
            tally[2] += max(chance * (1 - chance), 0.0)

    def _place_words(self, key: Key | None, action: int | None) -> str:
        if action is None:
            return "reset"
        where = f" at the observation {self._scorer.observations[key]!r:.120}" if key else ""
        return f"action {self._actions[action]!r}{where}"

    def _sight_words(self, sight: Any) -> str:
        key, score, ends = sight
        observation = f"observation {self._scorer.observations[key]!r:.120}, " if key else ""
        return f"{observation}reward {score:g}{' and the end' if ends else ''}"

    def _fail(self, finding: str) -> NoReturn:
        carried = ", an episode depends on those before it" if self._episodes else ""
        refuse(
            f"does not match its model: in real play, {finding}. Perhaps an adapter is wrong, an "
            f"ignored attribute matters{carried}, or it reads something outside its attributes"
        )


def _expect(
    weighted: list[tuple[float, list[Case]]], options: dict[int, int], is_last: bool
) -> dict[Sight, Belief]:
    expected: dict[Sight, Belief] = {}
    for weight, cases in weighted:
        case = next(c for c in cases if all(m >> options[p] & 1 for p, m in c.masks.items()))
        for (target, key, score), chance in case.outcomes.items():
            paid = float(score.values[options[CLOCK]]) if type(score) is Column else score
            belief = expected.setdefault((key, paid, is_last or target == END), {})
            belief[target] = belief.get(target, 0.0) + weight * chance
    return expected


def _nearly(sight: Sight, expected: dict[Sight, Belief]) -> Sight | None:
    """An adapter may reach a reward by other arithmetic than the environment does."""
    alike = (other for other in expected if (other[0], other[2]) == (sight[0], sight[2]))
    return next((o for o in alike if math.isclose(o[1], sight[1], abs_tol=1e-15)), None)


def _without_observations(chances: dict[Sight, float]) -> dict[Sight, float]:
    pooled: dict[Sight, float] = defaultdict(float)
    for (_, score, ends), chance in chances.items():
        pooled[(), score, ends] += chance
    return pooled
