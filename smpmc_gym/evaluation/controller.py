"""Read a deterministic agent as a finite controller, by asking it."""

from __future__ import annotations

import copy
import pickle
import random
from collections import deque
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Protocol

import cloudpickle
import numpy as np

from smpmc_gym.evaluation.agents import Actor
from smpmc_gym.export import FamilyModel
from smpmc_gym.export.setup.spaces import Description
from smpmc_gym.model.mdp import Bools
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Key

_MOST_STATE_BYTES = 2**25
_LEAST_RECHECKS = 200

Allowed = tuple[int, ...] | None
"""The actions that are not masked. None where the agent is not told."""
Spread = tuple[tuple[int, float], ...]
"""Memory states, each with its probability."""


class Unverifiable(ValueError):
    """The agent is no finite, deterministic controller. Rollouts can still measure it."""


class Controller(Protocol):
    """An agent with finitely many memory states, on the observations of a model."""

    start: Spread
    takes_masks: bool

    def decide(self, observation: int, memory: int, allowed: Allowed = None) -> tuple[int, Spread]:
        """Return the index of the action, and the next memory state."""


class UniformController:
    """The random agent. Its memory state is its next action, drawn one step ahead."""

    takes_masks = False

    def __init__(self, n_actions: int) -> None:
        self.start: Spread = tuple((action, 1 / n_actions) for action in range(n_actions))

    def decide(self, observation: int, memory: int, allowed: Allowed = None) -> tuple[int, Spread]:
        return memory, self.start


class AgentController:
    """Numbers the states that an agent returns. Memory state 0 is the start of an episode."""

    start: Spread = ((0, 1.0),)

    def __init__(
        self, agent: Any, model: FamilyModel | _Seen, max_memory: int, has_masks: bool = True
    ) -> None:
        if not hasattr(agent, "predict") and hasattr(agent, "reset"):
            raise Unverifiable(
                "The agent has reset(), so it keeps a state that verify cannot follow. Give it a "
                "predict() that takes and returns the state, or use evaluate. If it has no "
                "state, pass lambda obs: agent(obs)."
            )
        self._actor = Actor(agent)
        self.takes_masks = has_masks and self._actor.takes_masks
        self._interface = model.interface
        self._is_ours = isinstance(agent, Policy)
        self._observations = model.observations
        self._actions = {_flat(action): i for i, action in enumerate(model.interface.actions)}
        self._max_memory = max(max_memory, agent.memory) if self._is_ours else max_memory
        self._states: list[Any] = [None]
        self._numbers: dict[Hashable, int] = {}
        self._bytes = 0
        self._answers: dict[tuple[int, int, Allowed], tuple[int, Spread]] = {}

    def decide(self, observation: int, memory: int, allowed: Allowed = None) -> tuple[int, Spread]:
        if (question := (observation, memory, allowed)) not in self._answers:
            self._answers[question] = self._ask(*question)
        return self._answers[question]

    def recheck(self) -> None:
        """Ask everything again in another order, which shows up chance and a hidden state."""
        if self._is_ours or not self._answers:
            return
        questions = list(self._answers) * -(-_LEAST_RECHECKS // len(self._answers))
        random.Random(0).shuffle(questions)
        for question in questions:
            if self._ask(*question) != self._answers[question]:
                raise Unverifiable(
                    "verify needs a deterministic agent, and this one gave two answers to the "
                    f"observation {self._observations[question[0]]!r:.200}. Use evaluate. If it "
                    "has a memory, return that from predict() as its state."
                )

    def _ask(self, observation: int, memory: int, allowed: Allowed) -> tuple[int, Spread]:
        # The agent may change what it is given.
        seen, state = self._observations[observation], self._states[memory]
        mask = None if allowed is None else self._mask(allowed)
        action, state = self._actor(copy.deepcopy(seen), copy.deepcopy(state), memory == 0, mask)
        if (index := self._actions.get(_flat(action))) is None:
            raise ValueError(
                f"The agent chose {action!r:.80} on the observation {seen!r:.200}. That is not "
                f"one of the environment's {len(self._actions)} actions."
            )
        return index, ((self._number(state), 1.0),)

    def _mask(self, allowed: tuple[int, ...]) -> Bools:
        """Return one entry for each value of each part of an action, as environments give it."""
        space, actions = self._interface.action_space, self._interface.actions
        keys = np.array([space.key(actions[index]) for index in allowed])
        values = [np.arange(entry.low, entry.high + 1) for entry in space.entries("")]
        return np.concatenate(list(map(np.isin, values, keys.reshape(-1, len(values)).T)))

    def _number(self, state: Any) -> int:
        if (identity := _identity(state)) not in self._numbers:
            self._bytes += len(pickle.dumps(identity)) * 8
            if len(self._numbers) >= self._max_memory or self._bytes > _MOST_STATE_BYTES:
                raise Unverifiable(
                    f"The state that predict() returns keeps growing: it took {len(self._states):,}"
                    " values, and verify needs a finite memory. Cap its counters, as in "
                    "min(steps + 1, 100), raise max_memory, or use evaluate."
                )
            self._numbers[identity] = len(self._states)
            self._states.append(copy.deepcopy(state))
        return self._numbers[identity]


class AgentGuide:
    """An agent that is asked while its environment is explored, and so before there is a model."""

    def __init__(self, agent: Any, max_memory: int, remembers: bool = True) -> None:
        self._agent, self._max_memory, self._remembers = agent, max_memory, remembers
        self._controller: AgentController | None = None
        self._numbers: dict[Key, int] = {}
        self._observations: list[Any] = []

    def __call__(
        self, description: Description, key: Key, observation: Any, memory: int
    ) -> tuple[int, int]:
        if self._controller is None:
            seen = _Seen(description.interface({}, None), self._observations)
            self._controller = AgentController(self._agent, seen, self._max_memory)
        if (number := self._numbers.setdefault(key, len(self._numbers))) == len(self._observations):
            self._observations.append(observation)
        action, ((memory, _),) = self._controller.decide(number, memory)
        return action, memory if self._remembers else 0


class _Seen(NamedTuple):
    """What a controller needs of a model."""

    interface: Interface
    observations: list[Any]


def _identity(state: Any) -> Hashable:
    """Return a value that is equal for two states only if the agent cannot tell them apart."""
    if state is None or type(state) in (int, str, bytes):
        return state
    kind = type(state).__qualname__
    if hasattr(state, "detach"):
        state = state.detach().cpu().numpy()
    if isinstance(state, np.ndarray | np.generic):
        content = _identity(state.tolist()) if state.dtype.hasobject else state.tobytes()
        return kind, state.dtype.str, state.shape, content
    if isinstance(state, tuple | list | deque):
        return kind, getattr(state, "maxlen", None), *map(_identity, state)
    if isinstance(state, Mapping):
        return kind, *map(_identity, state.items())
    if isinstance(state, set | frozenset):
        return kind, frozenset(map(_identity, state))
    return kind, cloudpickle.dumps(state)


def _flat(action: Any) -> Hashable:
    """Return the same value for an action as a number, a list or an array."""
    if isinstance(action, Mapping):
        return frozenset((name, _flat(part)) for name, part in action.items())
    if hasattr(action, "tolist"):
        action = action.tolist()
    if isinstance(action, tuple | list):
        return _flat(action[0]) if len(action) == 1 else tuple(map(_flat, action))
    return action if isinstance(action, Hashable) else repr(action)
