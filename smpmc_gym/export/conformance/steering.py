"""Choose actions that lead real play to the remote states of a model, which chance seldom finds."""

from __future__ import annotations

import random

import numpy as np

from smpmc_gym.export.conformance.forecast import Belief, VariantView
from smpmc_gym.export.graph.choices import distances, successors
from smpmc_gym.model.mdp import END, START, Ints, gather, owners

_BRANCHES_PER_STEP = 2_000
"""A new goal costs a pass over the model, so it is kept for a number of steps in proportion.

A short check of a large model has none.
"""
_STEPS_AT_GOAL, _STEPS_WITH_NO_GOAL = 6, 100
_STAYS_EVERY = 8


class Steering:
    """Heads for a goal state, and acts at random there. Some episodes just try to last."""

    def __init__(self, view: VariantView, chance: random.Random, steps: int) -> None:
        self._view, self._chance = view, chance
        self._episodes = self._steps = self._left = 0
        self._stays, self._stays_left = True, steps // 6
        self._distance: Ints = np.zeros(0, np.int32)
        self._reached: Ints = self._distance
        self._plans: dict[int, Ints] = {}
        mdp = view.mdp
        if len(mdp.target) <= steps * _BRANCHES_PER_STEP:
            choices = view.selected(np.arange(mdp.n_choices, dtype=np.int32))
            start, branches = gather(mdp.branch_start, choices)
            source, target = owners(mdp.choice_start)[choices][owners(start)], mdp.target[branches]
            source, target = source[target != END], target[target != END]
            depth = distances(successors(source, target, mdp.n_states), START)
            self._reached = np.argsort(depth)[1 : np.count_nonzero(depth < mdp.n_states)]
            self._backward = successors(target, source, mdp.n_states)

    def reset(self) -> None:
        """Begin an episode."""
        self._episodes += 1
        self._stays = self._episodes % _STAYS_EVERY == 2 and self._stays_left > 0
        self._left = -1
        if not self._stays and not len(self._reached):
            self._left = _STEPS_WITH_NO_GOAL
        elif not self._stays and self._steps <= 0:
            # The first goal is the farthest, and later ones lean that way.
            nearness = self._chance.random() ** 2 if self._episodes > 1 else 0
            goal = int(self._reached[-1 - int(nearness * len(self._reached))])
            self._steps = len(self._backward[1]) // _BRANCHES_PER_STEP
            if goal not in self._plans or self._steps:
                self._plans = {} if self._steps else self._plans
                self._plans[goal] = distances(self._backward, goal)
            self._distance = self._plans[goal]

    def act(self, observation: object, belief: Belief) -> int | None:
        """Return an action's index, or None to give up the episode."""
        view, self._steps = self._view, self._steps - 1
        state = max(belief, key=belief.__getitem__)
        actions = [a for a in view.choices(state) if not view.is_masked(belief, a)]
        self._chance.shuffle(actions)
        if self._left < 0 and not self._stays and not 0 < self._distance[state] < view.mdp.n_states:
            self._left = _STEPS_AT_GOAL
        self._stays_left -= self._stays
        if self._left == 0 or not actions or (self._stays and self._stays_left < 0):
            return None
        if self._left > 0:
            self._left -= 1
            return actions[0]
        return min(actions[:64], key=lambda action: self._cost(view.choices(state)[action]))

    def _cost(self, choice: int) -> float:
        """Return the chance that the episode ends, and on the way to a goal the distance left."""
        mdp = self._view.mdp
        span = slice(mdp.branch_start[choice], mdp.branch_start[choice + 1])
        target = mdp.target[span]
        if self._stays:
            return float(mdp.probability[span] @ (target == END))
        distance = np.where(target == END, mdp.n_states, self._distance[target])
        return float(distance.min() - mdp.probability[span] @ (distance == distance.min()) / 2)
