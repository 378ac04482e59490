"""What one variant of a model says will be seen next, after what has been seen so far.

Real play shows no hidden state, so the model's belief about it is kept.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP, Ints, gather, owners

Belief: TypeAlias = dict[int, float]
"""The chance of each state."""

_KEPT_FORECASTS = 20_000


class RealStep(NamedTuple):
    """A sight: what a real call of `reset` or `step` shows."""

    observation: int
    """`END` if the episode is over."""
    score: float
    """0 at the times for which the model has only the mean."""


class Forecast:
    """The chance of each sight, the states behind it, and how often it has come."""

    def __init__(self, behind: dict[RealStep, Belief], is_masked: bool) -> None:
        self.behind = behind = _pooled(behind)
        self.is_masked = is_masked
        self.chances = {sight: math.fsum(belief.values()) for sight, belief in behind.items()}
        self.counts: Counter[RealStep] = Counter()

    def match(self, sight: RealStep) -> RealStep | None:
        """Return the model's form of a sight. It may reach a score by other arithmetic."""
        if sight in self.behind:
            return sight
        return next((other for other in self.behind if _are_alike(other, sight)), None)

    def belief(self, seen: RealStep) -> Belief:
        """Return the belief after a sight."""
        return {state: p / self.chances[seen] for state, p in self.behind[seen].items() if p}


def _are_alike(first: RealStep, second: RealStep) -> bool:
    is_close = math.isclose(first.score, second.score, abs_tol=1e-12)
    return is_close and first.observation == second.observation


def _pooled(behind: dict[RealStep, Belief]) -> dict[RealStep, Belief]:
    """Join the sights that only rounding parts: a real step may come from the states of any."""
    pooled: dict[RealStep, Belief] = {}
    leader = None
    for sight in sorted(behind):
        leader = leader if leader is not None and _are_alike(leader, sight) else sight
        states = pooled.setdefault(leader, {})
        for state, chance in behind[sight].items():
            states[state] = states.get(state, 0.0) + chance
    return pooled


class VariantView:
    """The choices of a model that hold in one variant."""

    def __init__(self, mdp: ColoredMDP, assignment: Sequence[int], averaged_times: int) -> None:
        self.mdp = mdp
        self._averaged_times = averaged_times
        options = mdp.option_start[:-1] + np.array(assignment, np.int32)
        self._holds = np.zeros(len(mdp.literal_start) - 1, np.bool_)
        self._holds[owners(mdp.literal_start)[np.isin(mdp.literal_option, options)]] = True
        self._choices: dict[int, dict[int, int]] = {}
        self._forecasts: dict[Hashable, Forecast] = {}
        horizon = int(mdp.horizon[self.choices(START)[NONE]])
        self.horizon = None if horizon == NONE else horizon

    def selected(self, choices: Ints) -> Ints:
        """Return those of some choices whose colour holds."""
        start, literals = gather(self.mdp.color_start, choices)
        fails = owners(start)[~self._holds[self.mdp.color_literal[literals]]]
        return np.delete(choices, fails)

    def choices(self, state: int) -> dict[int, int]:
        """Return the choice of each action in a state."""
        if state not in self._choices:
            found = self.selected(np.arange(*self.mdp.choice_start[state : state + 2]))
            self._choices[state] = dict(
                zip(self.mdp.action[found].tolist(), found.tolist(), strict=True)
            )
        return self._choices[state]

    def is_masked(self, belief: Belief, action: int) -> bool:
        """Whether an action is masked in any of these states."""
        masked = self.mdp.masked
        return masked is not None and any(masked[self.choices(s)[action]] for s in belief)

    def forecast(self, belief: Belief, action: int, time: int) -> Forecast:
        """Return what follows an action after `time` steps. Before `reset`, both are `NONE`."""
        is_last = time + 1 == self.horizon
        is_averaged = time >= 0 and bool(self._averaged_times >> time & 1)
        when = time if self.mdp.clock_row is not None else (is_last, is_averaged)
        if (name := (*belief.items(), action, when)) not in self._forecasts:
            if len(self._forecasts) >= _KEPT_FORECASTS:
                self._forecasts.clear()
            behind: dict[RealStep, Belief] = {}
            for state, weight in belief.items():
                for seen, score, target, chance in self._branches(state, action, time):
                    sight = RealStep(END if is_last else seen, 0.0 if is_averaged else score)
                    states = behind.setdefault(sight, {})
                    states[target] = states.get(target, 0.0) + weight * chance
            self._forecasts[name] = Forecast(behind, self.is_masked(belief, action))
        return self._forecasts[name]

    def _branches(self, state: int, action: int, time: int) -> zip[tuple[int, float, int, float]]:
        mdp, choice = self.mdp, self.choices(state)[action]
        span = slice(*mdp.branch_start[choice : choice + 2])
        target, score = mdp.target[span], mdp.reward[span]
        if mdp.clock_row is not None and time >= 0:
            rows = mdp.clock_row[span]
            score = score + np.where(rows == NONE, 0.0, mdp.clock_reward[rows, time])
        seen = np.where(target == END, END, mdp.observation[target])
        columns = (seen, score, target, mdp.probability[span])
        return zip(*(column.tolist() for column in columns), strict=True)
