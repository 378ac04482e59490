"""Keep the baselines, which know nothing of masks, off masked actions."""

from __future__ import annotations

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs.masks import allows
from smpmc_gym.evaluation.agents import Actor, Agent
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.model.mdp import Bools


class Shield:
    """Replaces a masked action by the first one that is allowed."""

    def __init__(self, setting: Setting) -> None:
        self._actions = setting.model.interface.actions
        with setting.family[0].make() as env:
            self._space: gym.Space[Any] = env.action_space

    @classmethod
    def of(cls, setting: Setting) -> Shield | None:
        """Return one if the model has masked actions."""
        return cls(setting) if len(setting.model.mdp.masked_branches) else None

    def allowed(self, mask: Bools) -> list[Any]:
        """Return the actions that a mask leaves, in order."""
        return [copy.deepcopy(a) for a in self._actions if allows(mask, self._space, a)]

    def __call__(self, action: Any, mask: Bools) -> Any:
        return action if allows(mask, self._space, action) else self.allowed(mask)[0]


class Shielded:
    """An agent behind a shield."""

    def __init__(self, agent: Agent, shield: Shield) -> None:
        self.agent, self._actor, self._shield = agent, Actor(agent), shield

    def predict(self, observation: Any, state: Any = None, *, action_masks: Bools) -> Any:
        """Return an allowed action, and the agent's next state."""
        action, state = self._actor(observation, state, state is None)
        return self._shield(action, action_masks), state


class UniformAmongAllowed:
    """The random agent of a family with masks."""

    def __init__(self, shield: Shield) -> None:
        self._shield = shield

    def predict(self, observation: Any, *, action_masks: Bools) -> Any:
        """Draw from NumPy's global generator, which rollouts seed."""
        allowed = self._shield.allowed(action_masks)
        return allowed[np.random.randint(len(allowed))], None


def shielded(agent: Agent, setting: Setting) -> Agent:
    """Return the agent, behind a shield if it needs one."""
    return agent if (shield := Shield.of(setting)) is None else Shielded(agent, shield)
