"""Take the step counter out of a graph, as a horizon and as rewards that depend on the time."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.export.replay.branches import Case
from smpmc_gym.export.replay.script import CLOCK, ClockMatters, Masks, Stop
from smpmc_gym.export.standins.parameter import Column
from smpmc_gym.model.mdp import END

Color = tuple[tuple[int, int], ...]
"""Some parameters, each with the mask of its options."""


class Choice(NamedTuple):
    action: int
    color: Color
    branches: tuple[tuple[int, float, float], ...]
    """Target, reward and probability."""
    by_time: bytes = b""
    """What the choice pays on average beside that, by the steps taken before it, as doubles."""


class ClockTooShort(Stop):
    """The environment does not end within the span of the clock."""


class Timing:
    """Holds all choices to one time limit: the horizon, or an earlier one of the environment's."""

    def __init__(self, horizon: int | None, span: int, *, rewards_may_vary: bool) -> None:
        self.limit = self._horizon = horizon
        self._span = span
        self._rewards_may_vary = rewards_may_vary
        self._is_settled = False

    def times_from(self, depth: int) -> int:
        end = min(self._span, self.limit or self._span)
        if depth >= end:
            raise ClockTooShort
        return (1 << end) - (1 << depth)

    def choices(self, action: int, cases: list[Case], masks: Masks) -> list[Choice]:
        if CLOCK not in masks:
            return [Choice(action, color(case.masks), branches(case.outcomes)) for case in cases]
        by_color: dict[Color, list[Case]] = {}
        for case in sorted(cases, key=lambda case: _first(case.masks[CLOCK])):
            by_color.setdefault(color(case.masks), []).append(case)
        return [self._timeless(action, *item, masks[CLOCK]) for item in by_color.items()]

    def _timeless(self, action: int, color: Color, cases: list[Case], times: int) -> Choice:
        if sum(case.masks[CLOCK] for case in cases) != times:
            raise ClockMatters  # Which parameters a step reads depends on the time.
        targets = _targets(cases[0])
        self._settle_limit(cases, targets)
        cases = [case for case in cases if _first(case.masks[CLOCK]) < self._end]
        means = [_mean(case) for case in cases]
        if all(math.isclose(mean, means[0], rel_tol=1e-14) for mean in means):
            return Choice(action, color, branches(cases[0].outcomes))
        if not self._rewards_may_vary:
            raise ClockMatters
        unpaid = tuple((target, 0.0, chance) for target, chance in sorted(targets.items()))
        return Choice(action, color, unpaid, self._pay(cases).tobytes())

    @property
    def _end(self) -> int:
        return min(self._span, self.limit or self._span)

    def _settle_limit(self, cases: list[Case], targets: dict[int, float]) -> None:
        """Where a step leads may change only once: to a sure end, at the same time everywhere."""
        change = next((case for case in cases if not _alike(_targets(case), targets)), None)
        if change is None and set(targets) == {END}:
            return
        limit = self._horizon if change is None else _first(change.masks[CLOCK]) + 1
        if change is not None and set(_targets(change)) != {END} and limit != self._horizon:
            raise ClockMatters
        if self._is_settled and limit != self.limit:
            raise ClockMatters
        if limit is None or limit > self._span:
            raise ClockTooShort
        self.limit, self._is_settled = limit, True

    def _pay(self, cases: list[Case]) -> Any:
        """Return the expected score at each time. Before the state can occur, it is the first."""
        pay = np.zeros(self._end)
        for masks, outcomes in cases:
            times = _bits(masks[CLOCK], self._end)
            for (_, _, score), chance in outcomes.items():
                pay[times] += chance * _scores(score, times)
        first = _first(cases[0].masks[CLOCK])
        pay[:first] = pay[first]
        return pay

    def finish(self) -> None:
        """With no limit found, nothing is known of the times beyond the clock's span."""
        if self.limit is None or self.limit > self._span:
            raise ClockTooShort


def color(masks: Masks) -> Color:
    return tuple(sorted(item for item in masks.items() if item[0] != CLOCK)) if masks else ()


def branches(outcomes: dict[Any, float]) -> tuple[tuple[int, float, float], ...]:
    return tuple([(target, score, chance) for (target, _, score), chance in outcomes.items()])


def _targets(case: Case) -> dict[int, float]:
    chances: dict[int, float] = {}
    for (target, _, _), chance in case.outcomes.items():
        chances[target] = chances.get(target, 0.0) + chance
    return chances


def _mean(case: Case) -> float:
    """Return the expected score, or NaN if it depends on the time."""
    scores = [(math.nan if type(s) is Column else s, p) for (_, _, s), p in case.outcomes.items()]
    return math.fsum(score * chance for score, chance in scores)


def _alike(first: dict[int, float], second: dict[int, float]) -> bool:
    return first.keys() == second.keys() and all(
        math.isclose(chance, second[target], rel_tol=1e-14) for target, chance in first.items()
    )


def _scores(score: Any, times: Any) -> Any:
    if type(score) is not Column:
        return score
    try:
        values = np.array([score.values[time] for time in times.tolist()], float)
    except TypeError:
        raise ClockMatters from None
    if not np.isfinite(values).all():
        raise ClockMatters
    return values


def _first(mask: int) -> int:
    return (mask & -mask).bit_length() - 1


def _bits(mask: int, below: int) -> Any:
    data = np.frombuffer(mask.to_bytes(mask.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(data, bitorder="little")[:below])
