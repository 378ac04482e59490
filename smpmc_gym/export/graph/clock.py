"""Take the step counter out of a graph, as a horizon and as rewards that depend on the time.

A step is run with a stand-in for all times at once, and forks where it tests the time. That gives a
law of targets and scores for each set of times. They make one choice if the targets are the same
at all times, but for a sure end at one time, which becomes the horizon. Scores that differ go into
a clock row, which has a reward for each time. Anything else puts the counter back in the state.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

from smpmc_gym.export.graph.log import Branch
from smpmc_gym.export.replay.scoring import Score
from smpmc_gym.export.replay.script import Device, Unfit
from smpmc_gym.export.standins.parameter import Column
from smpmc_gym.model.mdp import END, NONE, Floats, Ints

Law: TypeAlias = dict[tuple[int, Score], float]
"""The chance of each target and score."""
Timed: TypeAlias = tuple[int, Law]
"""A law, and the mask of the times at which it holds."""

_TARGET, _SCORE = 0, 1


class Timing:
    """Holds all choices to one time limit: the horizon, or an earlier one of the environment's."""

    def __init__(self, horizon: int | None, span: int) -> None:
        self.limit = self._horizon = horizon
        self.is_settled = False
        self.clock_rows: dict[bytes, int] = {}
        """What branches pay beside their reward, by the steps taken before them, as doubles."""
        self.averaged = 0
        """The mask of the times at which some branch pays the mean of several real scores."""
        self._span = span
        self._made: dict[Hashable, int] = {}

    @property
    def end(self) -> int:
        """The number of times that the clock can show."""
        return min(self._span, self.limit or self._span)

    def times(self, depth: int) -> int:
        """Return the mask of the times at which a state may occur. Only a start can at time 0."""
        return (1 << self.end) - (2 if depth else 1)

    def end_before(self, times: int, asked: int) -> bool:
        """Look no further than the first of these times, at which `step` raises an error.

        That is harmless if the episode is over by then, which `finish` sees to.
        """
        if self.is_settled or first_time(times) <= first_time(asked):
            return False
        self._span = first_time(times)
        return True

    def branches(self, laws: list[Timed], times: int, *, rewards_may_vary: bool) -> list[Branch]:
        """Return the branches of a choice that follows these laws, for all times at once."""
        if sum(mask for mask, _ in laws) != times:
            raise Unfit(Device.CLOCK)  # Which parameters a step reads depends on the time.
        laws.sort(key=lambda timed: first_time(timed[0]))
        targets = _marginal(laws[0][1], _TARGET)
        change = next((t for t in laws[1:] if not _alike(_marginal(t[1], _TARGET), targets)), None)
        self._settle_limit(targets, change)
        laws = [timed for timed in laws if first_time(timed[0]) < self.end]
        law, mean = laws[0][1], _mean(laws[0][1])
        if all(math.isclose(_mean(other), mean, rel_tol=1e-14) for _, other in laws):
            for mask, other in laws[1:]:
                self.averaged |= (
                    0 if _alike(_marginal(other, _SCORE), _marginal(law, _SCORE)) else mask
                )
            return [(target, chance, score, NONE) for (target, score), chance in law.items()]  # type: ignore[misc]
        if not rewards_may_vary:
            raise Unfit(Device.CLOCK)
        last = None if change is None else self._last_pay(laws.pop()[1])
        if all(other == law for _, other in laws):
            first = first_time(times)
            return [self._branch(t, p, score, first, last) for (t, score), p in law.items()]
        return [
            (t, p, 0.0, self._clock_row(self._pay(laws, t) / p, last)) for t, p in targets.items()
        ]

    def _last_step_clock_row(self, extra: float) -> int:
        """Return the clock row that pays `extra` on the last step, and nothing before."""
        if extra not in self._made:
            self._made[extra] = self._clock_row(np.zeros(self.end), extra) if extra else NONE
        return self._made[extra]

    def finish(self) -> None:
        """Raise unless episodes end within the clock's span. Nothing is known of later times."""
        if self.limit is None or self.limit > self._span:
            raise Unfit(Device.SHORT_CLOCK)

    def _settle_limit(self, targets: dict[int, float], change: Timed | None) -> None:
        """Set the limit to where a step turns into a sure end, which must be so for all steps."""
        if change is None and set(targets) == {END}:
            return
        limit = self._horizon if change is None else first_time(change[0]) + 1
        if (
            change is not None
            and set(_marginal(change[1], _TARGET)) != {END}
            and limit != self._horizon
        ):
            raise Unfit(Device.CLOCK)
        if self.is_settled and limit != self.limit:
            raise Unfit(Device.CLOCK)
        if limit is None or limit > self._span:
            raise Unfit(Device.SHORT_CLOCK)
        self.limit, self.is_settled = limit, True

    def _last_pay(self, law: Law) -> float:
        """Return the mean score of the last step, on which it is no matter where a branch leads."""
        time = np.array([self.end - 1])
        pays = [(float(_at(score, time)[0]), chance) for (_, score), chance in law.items()]
        if len({pay for pay, _ in pays}) == 1:
            return pays[0][0]
        self.averaged |= 1 << self.end - 1
        return math.fsum(pay * chance for pay, chance in pays)

    def _branch(
        self, target: int, chance: float, score: Score, first: int, last: float | None
    ) -> Branch:
        if type(score) is not Column:
            row = NONE if last is None else self._last_step_clock_row(last - score)  # type: ignore[operator]
            return target, chance, score, row  # type: ignore[return-value]
        if (name := (score, first, last, self.end)) not in self._made:
            times = np.arange(self.end).clip(first, self.end - 1 - (last is not None))
            self._made[name] = self._clock_row(_at(score, times), last)
        return target, chance, 0.0, self._made[name]

    def _pay(self, laws: list[Timed], target: int) -> Floats:
        """Return the score on the way to a target, times its chance, at each time."""
        pay = np.zeros(self.end)
        for mask, law in laws:
            times = _bits(mask, self.end)
            scores = [(score, p) for (to, score), p in law.items() if to == target]
            self.averaged |= mask if len(scores) > 1 else 0
            pay[times] = sum(chance * _at(score, times) for score, chance in scores)
        first = first_time(laws[0][0])
        pay[:first] = pay[first]
        return pay

    def _clock_row(self, pay: Floats, last: float | None) -> int:
        if last is not None:
            pay[-1] = last
        return self.clock_rows.setdefault(pay.tobytes(), len(self.clock_rows))


def first_time(mask: int) -> int:
    """Return the earliest of some times."""
    return (mask & -mask).bit_length() - 1


def _marginal(law: Law, place: int) -> dict[Any, float]:
    """Return the chance of each target, or of each score."""
    chances: dict[Any, float] = {}
    for outcome, chance in law.items():
        chances[outcome[place]] = chances.get(outcome[place], 0.0) + chance
    return chances


def _mean(law: Law) -> float:
    """Return the expected score, or NaN if it depends on the time."""
    return math.fsum([math.nan if type(s) is Column else s * p for (_, s), p in law.items()])  # type: ignore[operator]


def _alike(first: dict[Any, float], second: dict[Any, float]) -> bool:
    return first.keys() == second.keys() and all(
        math.isclose(chance, second[key], rel_tol=1e-14) for key, chance in first.items()
    )


def _at(score: Score, times: Ints) -> Floats:
    if type(score) is not Column:
        return np.full(len(times), score)
    try:
        values = np.array([score.values[time] for time in times.tolist()], float)
    except TypeError:
        raise Unfit(Device.CLOCK) from None
    if not np.isfinite(values).all():
        raise Unfit(Device.CLOCK)
    return values


def _bits(mask: int, below: int) -> Ints:
    data = np.frombuffer(mask.to_bytes(mask.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(data, bitorder="little")[:below])
