"""One variant of a model, read state by state, since an audit may see little of a large one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smpmc_gym.export.model import FamilyModel
from smpmc_gym.model.boxes import Space, enabled_choices
from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP, Ints


class Sight(NamedTuple):
    """What a call of `reset` or `step` shows."""

    observation: int
    """`END` if the episode is over."""
    score: float
    """0 at the times for which the model has only the mean."""


class ModelMove(NamedTuple):
    """What one action does in one state. `reset` is the action `NONE` in the state `START`."""

    choice: int
    action: int
    branches: range
    showing: dict[int, list[int]]
    """The branches that lead to each observation, or to `END`."""


class VariantView:
    """The choices of a model that hold in one variant. Its arrays give Python's numbers."""

    def __init__(
        self, model: FamilyModel, assignment: Sequence[int], poll: Callable[[], None]
    ) -> None:
        self.mdp = mdp = model.mdp
        self.poll = poll
        """Raises `OutOfTime`. With a wide belief, even one step reads much of the model."""
        self.choices = selected(mdp, assignment)
        self.target, self.observation = mdp.target.data, mdp.observation.data
        self.probability, self._reward = mdp.probability.data, mdp.reward.data
        self._first = np.searchsorted(self.choices, mdp.choice_start).data
        self._choices, self._action = self.choices.data, mdp.action.data
        self._branch_start = mdp.branch_start.data
        self._masked = None if mdp.masked is None else mdp.masked.data
        self._clock_row = None if mdp.clock_row is None else mdp.clock_row.data
        self._averaged_times = model.notes.averaged_times
        self._moves: dict[int, dict[int, ModelMove]] = {}
        horizon = int(mdp.horizon[self.moves(START)[NONE].choice])
        self.horizon = None if horizon == NONE else horizon

    def moves(self, state: int) -> dict[int, ModelMove]:
        """Return the move of each action that is not masked in a state."""
        if (moves := self._moves.get(state)) is None:
            self.poll()
            choices = self._choices[self._first[state] : self._first[state + 1]]
            moves = self._moves[state] = {
                self._action[choice]: self._move(choice)
                for choice in choices
                if self._masked is None or not self._masked[choice]
            }
        return moves

    def is_last(self, time: int) -> bool:
        """Whether the step after `time` others is the last. Before `reset`, the time is -1."""
        return time + 1 == self.horizon

    def is_averaged(self, time: int) -> bool:
        """Whether a branch may then pay the mean of several real scores."""
        return bool(self._averaged_times and time >= 0 and self._averaged_times >> time & 1)

    def sight(self, branch: int, time: int) -> Sight:
        """Return what a branch shows, with its score rounded so that equal ones are the same."""
        ends = self.target[branch] == END or self.is_last(time)
        score = 0.0 if self.is_averaged(time) else round(self._score(branch, time), 9)
        return Sight(END if ends else self.observation[self.target[branch]], score)

    def when(self, time: int) -> int:
        """Return a time at which every branch shows the same as at this one."""
        is_special = self._clock_row is not None or self._averaged_times or self.is_last(time)
        return time if is_special else NONE

    def fitting(self, move: ModelMove, time: int, shown: int, score: float) -> list[int]:
        """Return the branches that show an observation, or `END`, and a score."""
        branches: Sequence[int] = move.showing.get(shown, ())
        if time + 1 == self.horizon:
            branches = move.branches if shown == END else ()
        if self._clock_row is None and len(branches) == 1 and self._reward[branches[0]] == score:
            return [branches[0]]
        if self.is_averaged(time):
            return list(branches)
        return [b for b in branches if math.isclose(self._score(b, time), score, abs_tol=1e-12)]

    def _score(self, branch: int, time: int) -> float:
        if self._clock_row is None or time < 0 or self._clock_row[branch] == NONE:
            return self._reward[branch]
        return self._reward[branch] + self.mdp.clock_reward.item(self._clock_row[branch], time)

    def _move(self, choice: int) -> ModelMove:
        branches = range(self._branch_start[choice], self._branch_start[choice + 1])
        showing: dict[int, list[int]] = {}
        for branch in branches:
            target = self.target[branch]
            showing.setdefault(END if target == END else self.observation[target], []).append(
                branch
            )
        return ModelMove(choice, self._action[choice], branches, showing)


def selected(mdp: ColoredMDP, assignment: Sequence[int]) -> Ints:
    """Return the choices whose colour holds."""
    is_enabled = enabled_choices(mdp, Space(mdp).variant(assignment))
    return np.flatnonzero(is_enabled).astype(np.int32)
