"""What counts as an agent, and the one way to ask any of them for an action."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

import gymnasium as gym
import numpy as np

from smpmc_gym.evaluation.stable_baselines import (
    action_probabilities,
    comes_from,
    transforms_of,
    without_training,
)
from smpmc_gym.export.setup.spaces import read_space
from smpmc_gym.export.standins.global_generators import (
    global_generators_kept as global_generators_kept,
)
from smpmc_gym.model.mdp import Bools, Floats
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.spaces import all_values

MASK_ADVICE = "An agent is given the masks if its predict() takes the argument action_masks."
_TORCH_ADVICE = (
    "A torch module takes a tensor and gives scores, so say how it acts. With scores = lambda obs: "
    "net(torch.as_tensor(obs, dtype=torch.float32)), pass lambda obs: int(scores(obs).argmax()) "
    "for its best action, or Stochastic(lambda obs: scores(obs).softmax(-1)) as it samples."
)
_ROUNDING = 1e-3
"""How far from 1 the sum of probabilities may be. They are then scaled."""


class Predictor(Protocol):
    """An agent with Stable-Baselines3's `predict`, which returns an action and the next state.

    Beside the observation it gets those of `state`, `episode_start`, `deterministic` and
    `action_masks` that its signature names.
    """

    @property
    def predict(self) -> Callable[..., tuple[Any, Any]]: ...


class Stochastic:
    """An agent that draws its action. `verify` gives its exact value, with no sampling error.

    Args:
        agent: A function from an observation to the probability of each action, in the order of
            the action space or as a mapping from action to probability. If it has an argument
            `action_masks`, it gets the environment's. Or a Stable-Baselines3 model, which then
            acts as it does with `deterministic=False`.

    Example:
        verify(Stochastic(lambda cell: [0.1, 0.4, 0.4, 0.1]), "FrozenLake-v1")
    """

    def __init__(self, agent: Predictor | Callable[..., Any]) -> None:
        self.agent: Any = agent.agent if isinstance(agent, Stochastic) else as_agent(agent)
        is_model = comes_from(self.agent, "stable_baselines3")
        if hasattr(self.agent, "predict") and not is_model:
            raise TypeError(
                "Stochastic takes a Stable-Baselines3 model, or a function from an observation to "
                f"the probability of each action, not a {type(agent).__name__}. Pass such a "
                "function, as in Stochastic(lambda obs: agent.probabilities(obs)). An agent that "
                "does not draw needs no Stochastic."
            )

    def __repr__(self) -> str:
        return f"Stochastic({self.agent!r})"


Agent: TypeAlias = Policy | Predictor | Stochastic | Callable[[Any], Any]
"""A function maps an observation to an action. If it has `reset()`, that begins each episode."""


class Odds(NamedTuple):
    """What a `Stochastic` agent answers in place of an action, as yet unchecked."""

    given: Any

    def over(self, actions: Sequence[Any]) -> Floats:
        """Return the probability of each action. Raises `ValueError` if they are none."""
        given = self.given if isinstance(self.given, Mapping) else _plain(self.given)
        if isinstance(given, Mapping):
            by_action = {flat_action(action): _plain(p) for action, p in given.items()}
            given = [by_action.pop(flat_action(action), 0) for action in actions] + [*by_action]
        try:
            odds = np.asarray(given, np.float64).ravel()
        except (TypeError, ValueError):
            odds = np.zeros(0)
        if len(odds) != len(actions) or not (odds.min() >= 0 and abs(odds.sum() - 1) <= _ROUNDING):
            raise ValueError(
                f"A Stochastic agent must give a probability for each of the {len(actions)} "
                f"actions, with the sum 1, and this one gave {self.given!r:.120}. If those are "
                f"scores, apply a softmax. An agent that gives an action needs no Stochastic."
            )
        return odds / odds.sum()


class Actor:
    """Asks an agent for its action, as the agent's own library would. It keeps no state."""

    def __init__(self, agent: Agent) -> None:
        self._draws = isinstance(agent, Stochastic)
        self._agent: Any = agent.agent if isinstance(agent, Stochastic) else agent
        asked: Any = getattr(self._agent, "predict", self._agent if self._draws else None)
        self._keywords = set() if asked is None else _keywords_of(asked)
        self._transforms = transforms_of(self._agent)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_agent": without_training(self._agent)}

    @property
    def takes_masks(self) -> bool:
        """Whether the agent's `predict` asks for `action_masks`."""
        return "action_masks" in self._keywords

    def __call__(
        self, observation: Any, state: Any, starts: bool, mask: Bools | None = None
    ) -> tuple[Any, Any]:
        """Return the action and the agent's next state. `starts` says that an episode does.

        A `Stochastic` agent gives `Odds`, from which `checked_action` draws.
        """
        agent = self._agent
        if isinstance(agent, Policy):
            action, state = agent._decide(observation, 0 if starts else state)
            return agent.interface.actions[action], state
        if hasattr(agent, "predict"):
            return self._predict(observation, state, starts, mask)
        if starts and hasattr(agent, "reset"):
            agent.reset()
        try:
            if not self._draws:
                return agent(observation), None
            masks = {"action_masks": mask} if mask is not None and self.takes_masks else {}
            return Odds(agent(observation, **masks)), None
        except (TypeError, AttributeError, RuntimeError) as error:
            if comes_from(agent, "torch"):
                raise TypeError(f"{_TORCH_ADVICE} It raised: {error}") from error
            raise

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
        if self._draws:
            return Odds(action_probabilities(self._agent, observation, mask)), None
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
    if isinstance(agent, Stochastic):
        return agent
    if inspect.ismethod(agent) and agent.__name__ == "predict":
        return cast(Predictor, agent.__self__)
    if isinstance(agent, type) or not (hasattr(agent, "predict") or callable(agent)):
        raise TypeError(
            "agent must be a policy, an object with Stable-Baselines3's predict(), or a function "
            f"from observation to action, not {agent!r:.80}. For a saved policy, call load() first."
        )
    return cast(Agent, agent)


def checked_action(action: Any, space: gym.Space[Any]) -> Any:
    """Check a discrete action, and return it as an int: networks answer with arrays.

    `Odds` are drawn from, by NumPy's global generator, which rollouts seed.
    """
    if isinstance(action, Odds):
        actions = _actions_of(space)
        totals = action.over(actions).cumsum()
        drawn = totals.searchsorted(np.random.random() * totals[-1], side="right")
        return copy.deepcopy(actions[drawn])
    if not isinstance(space, gym.spaces.Discrete):
        return action
    number = action.item() if getattr(action, "shape", None) in ((), (1,)) else action
    first, last = int(space.start), int(space.start + space.n) - 1
    if not isinstance(number, int) or not first <= number <= last:
        raise ValueError(
            f"The agent chose {action!r:.80}, but an action is a whole number from {first} to "
            f"{last}.{advice_on(action, int(space.n))}"
        )
    return int(number)


def advice_on(answer: Any, n_actions: int) -> str:
    """Return the line to write, if an answer that is no action has an entry for each action."""
    entries = _plain(answer)
    while isinstance(entries, list | tuple) and len(entries) == 1:
        entries = entries[0]
    if not isinstance(entries, list | tuple | Mapping) or len(entries) != n_actions:
        return ""
    return (
        " If those are probabilities, pass Stochastic(agent). If they are scores, pass "
        "lambda obs: int(agent(obs).argmax())."
    )


def flat_action(action: Any) -> Hashable:
    """Return the same value for an action as a number, a list or an array."""
    if isinstance(action, Mapping):
        return frozenset((name, flat_action(part)) for name, part in action.items())
    if isinstance(action := _plain(action), tuple | list):
        return flat_action(action[0]) if len(action) == 1 else tuple(map(flat_action, action))
    return action if isinstance(action, Hashable) else repr(action)


def _plain(value: Any) -> Any:
    """Return an array, a tensor, or the probabilities of a torch distribution, as lists."""
    value = getattr(value, "probs", value)
    return value.tolist() if hasattr(value, "tolist") else value


def _actions_of(space: gym.Space[Any]) -> Sequence[Any]:
    if isinstance(space, gym.spaces.Discrete):
        return range(space.start, space.start + space.n)
    if isinstance(space, gym.spaces.Box) and space.dtype.kind == "f":
        raise ValueError(f"A Stochastic agent needs finitely many actions, and not {space}.")
    return all_values(read_space(space, "action"))


def _keywords_of(predict: Callable[..., Any]) -> set[str]:
    try:
        parameters = inspect.signature(predict).parameters
    except ValueError:  # A function in C, such as `table.__getitem__`, may have none to read.
        return set()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return {"state", "episode_start", "deterministic", *parameters}
    return set(parameters)
