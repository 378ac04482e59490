"""One way to ask any agent for an action: ours, Stable-Baselines3's, or a plain function."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from smpmc_gym.policy.agent import Policy

Actor: TypeAlias = Callable[[Any, Any, bool], tuple[Any, Any]]
"""From an observation, a state and whether the episode starts, to an action and the next state."""


def as_agent(agent: Any) -> Any:
    """Check the argument. `model.predict` stands for `model`."""
    if inspect.ismethod(agent) and agent.__name__ == "predict":
        return agent.__self__
    if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
        raise TypeError(
            "agent must be a policy, an object with Stable-Baselines3's predict(), or a function "
            f"from observation to action, not {agent!r:.80}. For a saved policy, call load() first."
        )
    return agent


def actor_of(agent: Any) -> Actor:
    if isinstance(agent, Policy):
        return partial(_follow, agent)
    if hasattr(agent, "predict"):
        return partial(_predict, agent, _keywords_of(agent.predict))
    return partial(_call, agent)


def checked_action(action: Any, space: gym.Space[Any]) -> Any:
    """Networks answer with arrays, where an environment with discrete actions wants a number."""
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


def _follow(policy: Policy, observation: Any, state: Any, starts: bool) -> tuple[Any, int]:
    action, state = policy._decide(observation, 0 if starts else state)
    return policy.interface.actions[action], state


def _predict(
    agent: Any, keywords: set[str], observation: Any, state: Any, starts: bool
) -> tuple[Any, Any]:
    offered = {"state": state, "episode_start": np.array([starts]), "deterministic": True}
    answer = agent.predict(observation, **{k: v for k, v in offered.items() if k in keywords})
    if not isinstance(answer, tuple) or len(answer) != 2:
        raise TypeError(
            f"predict() must return (action, state), not {answer!r:.80}. For an agent with no "
            "state, pass a function from observation to action."
        )
    return answer


def _call(agent: Any, observation: Any, _state: Any, starts: bool) -> tuple[Any, None]:
    if starts and hasattr(agent, "reset"):
        agent.reset()
    return agent(observation), None


def _keywords_of(predict: Callable[..., Any]) -> set[str]:
    parameters = inspect.signature(predict).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return {"state", "episode_start", "deterministic"}
    return set(parameters)
