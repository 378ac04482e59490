"""Find the observations that some variant really shows.

A model that reads its parameters lazily tries each state under all options, so it also lists
observations that only a mix of variants would lead to. Constraints must not count those.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.constraints.observations import Observations
from smpmc_gym.export import FamilyModel
from smpmc_gym.model.boxes import Space, enabled_choices
from smpmc_gym.model.mdp import END, NONE, START, Bools, ColoredMDP, Ints, gather, owners
from smpmc_gym.model.objectives import Cost, Objective, Step
from smpmc_gym.model.problem import Box


@dataclass(frozen=True, eq=False)
class _Numbering:
    objective: Objective
    observations: Observations

    def cost(self, step: Step) -> int:
        number = self.observations.find(step.observation)
        return 0 if number is None else number + 1

    def until(self, step: Step) -> bool:
        return self.objective._score(step)[1]


def numbering(objective: Objective, observations: Observations) -> Cost:
    """Return an objective with the same episodes, whose steps cost their observation's number + 1.

    A model has no state for the last observation of an episode. This keeps it in the reward.
    """
    counter = _Numbering(objective, observations)
    return Cost(counter.cost, counter.until, horizon=objective.horizon)


def occurring(numbered: FamilyModel, observations: Observations, deadline: Deadline) -> Bools:
    """Return which observations some policy meets in some variant, from a `numbering` model."""
    mdp = numbered.mdp
    shows = mdp.reward.astype(np.int64) - 1
    for branch in range(mdp.branch_start[mdp.choice_start[START + 1]]):
        number = observations.find(numbered.observations[mdp.observation[mdp.target[branch]]])
        shows[branch] = NONE if number is None else number
    occurs = np.zeros(len(observations.values), np.bool_)
    for horizon in np.unique(mdp.horizon).tolist():
        _Prover(mdp, shows, horizon, occurs, deadline).run()
    return occurs


class _Paths(NamedTuple):
    """Shortest paths from the start, by the last branch of each. NONE where there is none."""

    to_state: Ints
    to_observation: Ints


class _Prover:
    """Takes a path to an observation, and splits the family where no one variant has all of it."""

    def __init__(
        self, mdp: ColoredMDP, shows: Ints, horizon: int, occurs: Bools, deadline: Deadline
    ) -> None:
        self._mdp, self._space, self._shows = mdp, Space(mdp), shows
        self._horizon, self._occurs, self._deadline = horizon, occurs, deadline
        self._choice, self._state = owners(mdp.branch_start), owners(mdp.choice_start)
        self._rng = np.random.default_rng(0)

    def run(self) -> None:
        everything = self._space.everything()
        paths = self._paths(everything)
        for observation in np.flatnonzero(paths.to_observation != NONE).tolist():
            boxes = [everything]
            while boxes and not self._occurs[observation]:
                box = boxes.pop()
                boxes += self._try(observation, box, paths if box is everything else None)

    def _try(self, observation: int, box: Box, paths: _Paths | None) -> list[Box]:
        """Confirm an observation, or return the parts of the box in which it may still occur."""
        space, paths = self._space, paths or self._paths(box)
        branch, narrow = paths.to_observation[observation], box
        if branch == NONE:
            return []
        while branch != NONE:
            choice = self._choice[branch]
            for options in self._literals(choice):
                narrow = narrow & space.split(box, options)[0]
                if not space.n_variants(narrow):
                    halves = space.split(box, options[box[options]])
                    return [half for half in halves if space.n_variants(half)]
            branch = paths.to_state[self._state[choice]]
        variant = space.random_variant(narrow, self._rng)
        self._occurs |= self._paths(variant).to_observation != NONE
        return []

    def _literals(self, choice: int) -> list[Ints]:
        mdp = self._mdp
        literals = mdp.color_literal[slice(*mdp.color_start[choice : choice + 2])]
        return [mdp.literal_option[slice(*mdp.literal_start[i : i + 2])] for i in literals]

    def _paths(self, box: Box) -> _Paths:
        mdp, is_enabled = self._mdp, enabled_choices(self._mdp, box)
        is_enabled[: len(mdp.horizon)] &= mdp.horizon == self._horizon
        # END and NONE index a last entry, which is there for them.
        to_state = np.full(mdp.n_states + 1, NONE)
        to_observation = np.full(len(self._occurs) + 1, NONE)
        states, steps = np.array([START]), 0
        while len(states) and (self._horizon == NONE or steps <= self._horizon):
            self._deadline.check()
            choices = gather(mdp.choice_start, states)[1]
            branches = gather(mdp.branch_start, choices[is_enabled[choices]])[1]
            new = branches[to_observation[self._shows[branches]] == NONE]
            to_observation[self._shows[new]] = new
            new = branches[(to_state[mdp.target[branches]] == NONE) & (mdp.target[branches] != END)]
            to_state[mdp.target[new]] = new
            states, steps = np.unique(mdp.target[new]), steps + 1
        return _Paths(to_state, to_observation[:-1])
