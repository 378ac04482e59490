"""Read a deterministic agent as a finite controller, by asking it.

An agent's state may be anything that `predict` returns. The controller numbers those states as
they appear, and asks the agent once for each observation, memory state and mask. The product with
a model, export along the agent's chain and real play all read these same answers.
"""

from __future__ import annotations

import copy
import pickle
import random
from collections import deque
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import cloudpickle
import numpy as np

from smpmc_gym.evaluation.agents import Actor, Agent
from smpmc_gym.export import FamilyModel
from smpmc_gym.export.setup.spaces import Description
from smpmc_gym.model.mdp import Bools
from smpmc_gym.model.tree import Leaf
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


class _Question(NamedTuple):
    seen: int | Key
    """An observation's number in the model or, where there is no model yet, its key."""
    memory: int
    allowed: Allowed


class AgentController:
    """Any deterministic agent as a `Controller`, and as export's `Guide`.

    Memory state 0 is the start of an episode, and those of a `Policy` keep their numbers. With no
    model, only `guide` can be used.
    """

    start: Spread = ((0, 1.0),)

    def __init__(
        self,
        agent: Agent,
        model: FamilyModel | None = None,
        max_memory: int = 2**31,
        has_masks: bool = True,
    ) -> None:
        if not hasattr(agent, "predict") and hasattr(agent, "reset"):
            raise Unverifiable(
                "The agent has reset(), so it keeps a state that verify cannot follow. Give it a "
                "predict() that takes and returns the state, or use evaluate. If it has no "
                "state, pass lambda obs: agent(obs)."
            )
        self._actor = Actor(agent)
        self.takes_masks = has_masks and self._actor.takes_masks
        self._model, self._max_memory = model, max_memory
        self._description: Description | None = None
        self._is_ours = isinstance(agent, Policy)
        self._states: list[Any] = [None]
        self._numbers: dict[Hashable, int] = {}
        self._bytes = 0
        self._observations: dict[int | Key, Any] = {}
        self._answers: dict[_Question, Leaf] = {}

    def decide(self, observation: int, memory: int, allowed: Allowed = None) -> tuple[int, Spread]:
        """Return the index of the action on one of the model's observations, and the next state."""
        assert self._model is not None
        question = _Question(observation, memory, allowed)
        action, memory = self._answer(question, self._model.observations[observation])
        return action, ((memory, 1.0),)

    def guide(self, description: Description, key: Key, observation: Any, memory: int) -> Leaf:
        """Decide on an observation that export has just found."""
        self._description = description
        return self._answer(_Question(key, memory, None), observation)

    def recheck(self) -> None:
        """Raise `Unverifiable` unless the agent repeats its answers when asked in another order.

        That shows up chance, and a state that the agent hides.
        """
        if self._is_ours or not self._answers:
            return
        questions = list(self._answers) * -(-_LEAST_RECHECKS // len(self._answers))
        random.Random(0).shuffle(questions)
        for question in questions:
            if self._ask(question) != self._answers[question]:
                raise Unverifiable(
                    "verify needs a deterministic agent, and this one gave two answers to the "
                    f"observation {self._observations[question.seen]!r:.200}. Use evaluate. If "
                    "it has a memory, return that from predict() as its state."
                )

    @cached_property
    def _interface(self) -> Interface:
        if self._model is not None:
            return self._model.interface
        assert self._description is not None
        return self._description.interface({}, None)

    @cached_property
    def _actions(self) -> dict[Hashable, int]:
        return {_flat(action): index for index, action in enumerate(self._interface.actions)}

    def _answer(self, question: _Question, observation: Any) -> Leaf:
        if question not in self._answers:
            self._observations[question.seen] = observation
            self._answers[question] = self._ask(question)
        return self._answers[question]

    def _ask(self, question: _Question) -> Leaf:
        seen, memory = self._observations[question.seen], question.memory
        # The agent gets copies, since it may change them.
        state = memory if self._is_ours else copy.deepcopy(self._states[memory])
        shown = seen if self._is_ours else copy.deepcopy(seen)
        mask = None if question.allowed is None else self._mask(question.allowed)
        action, state = self._actor(shown, state, memory == 0, mask)
        if (index := self._actions.get(_flat(action))) is None:
            raise ValueError(
                f"The agent chose {action!r:.80} on the observation {seen!r:.200}. That is not "
                f"one of the environment's {len(self._actions)} actions."
            )
        return Leaf(index, state if self._is_ours else self._number(state))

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
