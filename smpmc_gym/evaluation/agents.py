"""What counts as an agent, and the one way to ask any of them for an action."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, cast

import gymnasium as gym
import numpy as np

from smpmc_gym.evaluation.stable_baselines import comes_from, transforms_of, without_training
from smpmc_gym.export.standins.global_generators import (
    global_generators_kept as global_generators_kept,
)
from smpmc_gym.model.mdp import Bools
from smpmc_gym.policy.agent import Policy

MASK_ADVICE = "An agent is given the masks if its predict() takes the argument action_masks."


class Predictor(Protocol):
    """An agent with Stable-Baselines3's `predict`, which returns an action and the next state.

    Beside the observation it gets those of `state`, `episode_start`, `deterministic` and
    `action_masks` that its signature names.
    """

    @property
    def predict(self) -> Callable[..., tuple[Any, Any]]: ...


Agent: TypeAlias = Policy | Predictor | Callable[[Any], Any]
"""A function maps an observation to an action. If it has `reset()`, that begins each episode."""


class Actor:
    """Asks an agent for its action, as the agent's own library would. It keeps no state."""

    def __init__(self, agent: Agent) -> None:
        self._agent: Any = agent
        self._keywords = _keywords_of(agent.predict) if hasattr(agent, "predict") else set()
        self._transforms = transforms_of(agent)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_agent": without_training(self._agent)}

    @property
    def takes_masks(self) -> bool:
        """Whether the agent's `predict` asks for `action_masks`."""
        return "action_masks" in self._keywords

    def __call__(
        self, observation: Any, state: Any, starts: bool, mask: Bools | None = None
    ) -> tuple[Any, Any]:
        """Return the action and the agent's next state. `starts` says that an episode does."""
        agent = self._agent
        if isinstance(agent, Policy):
            action, state = agent._decide(observation, 0 if starts else state)
            return agent.interface.actions[action], state
        if hasattr(agent, "predict"):
            return self._predict(observation, state, starts, mask)
        if starts and hasattr(agent, "reset"):
            agent.reset()
        return agent(observation), None

    def _predict(
        self, observation: Any, state: Any, starts: bool, mask: Bools | None
    ) -> tuple[Any, Any]:
        for transform in self._transforms:
            observation = transform(observation)
        offered = {"state": state, "episode_start": np.array([starts]), "deterministic": True}
        if mask is not None:
            offered["action_masks"] = mask
        elif self.takes_masks and comes_from(self._agent, "sb3_contrib"):
            raise ValueError(
                f"{type(self._agent).__name__} acts under action masks, but the environment has no "
                f'action_masks() and no info["action_mask"]. Wrap it as in training, or pass '
                f"lambda obs: model.predict(obs, deterministic=True)[0]."
            )
        keywords = {name: value for name, value in offered.items() if name in self._keywords}
        answer = self._agent.predict(observation, **keywords)
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise TypeError(
                f"predict() must return (action, state), not {answer!r:.80}. For an agent with no "
                "state, pass a function from observation to action."
            )
        return answer


def as_agent(agent: object) -> Agent:
    """Check an `agent` argument. The method `model.predict` stands for `model`."""
    if inspect.ismethod(agent) and agent.__name__ == "predict":
        return cast(Predictor, agent.__self__)
    if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
        raise TypeError(
            "agent must be a policy, an object with Stable-Baselines3's predict(), or a function "
            f"from observation to action, not {agent!r:.80}. For a saved policy, call load() first."
        )
    return cast(Agent, agent)


def checked_action(action: Any, space: gym.Space[Any]) -> Any:
    """Check a discrete action, and return it as an int: networks answer with arrays."""
    if not isinstance(space, gym.spaces.Discrete):
        return action
    number = action.item() if getattr(action, "shape", None) in ((), (1,)) else action
    first, last = int(space.start), int(space.start + space.n) - 1
    if not isinstance(number, int) or not first <= number <= last:
        raise ValueError(
            f"The agent chose {action!r:.80}, but an action is a whole number from {first} to "
            f"{last}."
        )
    return int(number)


def _keywords_of(predict: Callable[..., Any]) -> set[str]:
    parameters = inspect.signature(predict).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return {"state", "episode_start", "deterministic", *parameters}
    return set(parameters)
