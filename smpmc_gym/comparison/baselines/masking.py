"""Keep the baselines, which know nothing of masks, off masked actions."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs.family import EnvFamily
from smpmc_gym.envs.masks import allows
from smpmc_gym.evaluation.agents import Actor, Agent, Stochastic
from smpmc_gym.model.mdp import Bools, Floats


class Shield:
    """Replaces a masked action by the first one that is allowed."""

    def __init__(self, family: EnvFamily, actions: Sequence[Any]) -> None:
        self._actions = actions
        with family[0].make() as env:
            self._space: gym.Space[Any] = env.action_space

    def allowed(self, mask: Bools) -> Bools:
        """Return whether a mask leaves each action."""
        return np.array([allows(mask, self._space, action) for action in self._actions])

    def __call__(self, action: Any, mask: Bools) -> Any:
        if allows(mask, self._space, action):
            return action
        return copy.deepcopy(self._actions[int(self.allowed(mask).argmax())])


class Shielded:
    """An agent behind a shield."""

    def __init__(self, agent: Agent, shield: Shield) -> None:
        self.agent, self._actor, self._shield = agent, Actor(agent), shield

    def predict(self, observation: Any, state: Any = None, *, action_masks: Bools) -> Any:
        """Return an allowed action, and the agent's next state."""
        action, state = self._actor(observation, state, state is None)
        return self._shield(action, action_masks), state


def shielded(agent: Agent, shield: Shield | None) -> Agent:
    """Return the agent, behind the shield if there is one."""
    if shield is None:
        return agent
    if isinstance(agent, Stochastic):
        return Stochastic(partial(_shielded_odds, agent, shield))
    return Shielded(agent, shield)


def uniform(n_actions: int, shield: Shield | None) -> Stochastic:
    """Return the random agent, which draws among the actions that are not masked."""
    if shield is None:
        return Stochastic(lambda _: np.full(n_actions, 1 / n_actions))
    return Stochastic(lambda _, action_masks: (on := shield.allowed(action_masks)) / on.sum())


def _shielded_odds(agent: Stochastic, shield: Shield, seen: Any, action_masks: Bools) -> Floats:
    odds, allowed = np.array(agent.agent(seen)), shield.allowed(action_masks)
    odds[allowed.argmax()] += odds[~allowed].sum()
    return odds * allowed
