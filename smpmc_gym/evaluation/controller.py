"""Read an agent as a finite controller, by asking it.

An agent's state may be anything that `predict` returns. The controller numbers those states as
they appear, and asks the agent once for each observation, memory state and mask. The product with
a model, export along the agent's chain and real play all read these same answers.
"""

from __future__ import annotations

import copy
import inspect
import pickle
import random
import sys
from collections import deque
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import cloudpickle
import numpy as np

from smpmc_gym._deadline import polled
from smpmc_gym._warnings import warn
from smpmc_gym.evaluation.agents import Actor, Agent, Odds, Stochastic, advice_on, flat_action
from smpmc_gym.export import FamilyModel
from smpmc_gym.export.setup.spaces import Description
from smpmc_gym.model.mdp import Bools
from smpmc_gym.model.tree import Leaf
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.spaces import Key

_MOST_STATE_BYTES = 2**25
_LEAST_RECHECKS = 200
_AS_STOCHASTIC = (
    "If it draws its action, pass Stochastic(lambda obs: probabilities), with one for each action."
)

Allowed = tuple[int, ...] | None
"""The actions that are not masked. None where the agent is not told."""
Decisions = tuple[tuple[Leaf, float], ...]
"""Indices of actions with their next memory states, each with a probability above 0."""


class Unverifiable(ValueError):
    """The agent is no finite controller with known probabilities. Rollouts can still measure it."""


class Controller(Protocol):
    """An agent with finitely many memory states, on the observations of a model."""

    takes_masks: bool

    def decide(self, observation: int, memory: int, allowed: Allowed = None) -> Decisions:
        """Return what it may do. An episode begins in the memory state 0."""


class Guided(NamedTuple):
    """The actions that an agent may take, and its next memory state, which is the same for all."""

    action: tuple[int, ...]
    next_memory: int


class _Question(NamedTuple):
    seen: int | Key
    """An observation's number in the model or, where there is no model yet, its key."""
    memory: int
    allowed: Allowed


class AgentController:
    """Any agent as a `Controller`, and as export's `Guide`.

    Memory state 0 is the start of an episode, and those of a `Policy` keep their numbers. With no
    model, only `guide` can be used.
    """

    def __init__(
        self,
        agent: Agent,
        model: FamilyModel | None = None,
        max_memory: int = 2**31,
        has_masks: bool = True,
    ) -> None:
        asked = agent.agent if isinstance(agent, Stochastic) else agent
        if not hasattr(asked, "predict") and hasattr(asked, "reset"):
            raise Unverifiable(
                "The agent has reset(), so it keeps a state that verify cannot follow. Give it a "
                "predict() that takes and returns the state, or use evaluate. If it has no "
                "state, pass lambda obs: agent(obs)."
            )
        self._actor, self._asked = Actor(agent), asked
        self.takes_masks = has_masks and self._actor.takes_masks
        self._model, self._max_memory = model, max_memory
        self._description: Description | None = None
        self._is_ours = isinstance(agent, Policy)
        self._states: list[Any] = [None]
        self._numbers: dict[Hashable, int] = {}
        self._bytes = 0
        self._observations: dict[int | Key, Any] = {}
        self._answers: dict[_Question, Decisions] = {}

    def decide(self, observation: int, memory: int, allowed: Allowed = None) -> Decisions:
        """Return what the agent may do on one of the model's observations."""
        assert self._model is not None
        question = _Question(observation, memory, allowed)
        return self._answer(question, self._model.observations[observation])

    def guide(self, description: Description, key: Key, observation: Any, memory: int) -> Guided:
        """Decide on an observation that export has just found."""
        self._description = description
        leaves = [leaf for leaf, _ in self._answer(_Question(key, memory, None), observation)]
        return Guided(tuple(leaf.action for leaf in leaves), leaves[0].next_memory)

    def recheck(self) -> None:
        """Raise `Unverifiable` unless the agent repeats its answers when asked in another order.

        That shows up chance, and a state that the agent hides. Rare chance slips through, so an
        agent that is seen to draw is warned of.
        """
        if self._is_ours or not self._answers:
            return
        questions = list(self._answers) * -(-_LEAST_RECHECKS // len(self._answers))
        random.Random(0).shuffle(questions)
        before = _chance_near(self._asked)
        for question in polled(questions):
            if self._ask(question) != self._answers[question]:
                raise Unverifiable(
                    "verify needs a deterministic agent, and this one gave two answers to the "
                    f"observation {self._observations[question.seen]!r:.200}. {_AS_STOCHASTIC} If "
                    "it has a memory, return that from predict() as its state. Or use evaluate."
                )
        if _chance_near(self._asked) != before:
            warn(
                "The agent draws random numbers. It repeated its answers, so the value is that of "
                f"those, and leaves out whatever it does rarely. {_AS_STOCHASTIC}"
            )

    @cached_property
    def _interface(self) -> Interface:
        if self._model is not None:
            return self._model.interface
        assert self._description is not None
        return self._description.interface({}, None)

    @cached_property
    def _actions(self) -> dict[Hashable, int]:
        return {flat_action(action): index for index, action in enumerate(self._interface.actions)}

    def _answer(self, question: _Question, observation: Any) -> Decisions:
        if question not in self._answers:
            self._observations[question.seen] = observation
            self._answers[question] = self._ask(question)
        return self._answers[question]

    def _ask(self, question: _Question) -> Decisions:
        seen, memory = self._observations[question.seen], question.memory
        # The agent gets copies, since it may change them.
        state = memory if self._is_ours else copy.deepcopy(self._states[memory])
        shown = seen if self._is_ours else copy.deepcopy(seen)
        mask = None if question.allowed is None else self._mask(question.allowed)
        action, state = self._actor(shown, state, memory == 0, mask)
        if isinstance(action, Odds):
            odds, after = action.over(self._interface.actions).tolist(), self._number(state)
            return tuple((Leaf(index, after), p) for index, p in enumerate(odds) if p > 0)
        if (index := self._actions.get(flat_action(action))) is None:
            raise ValueError(
                f"The agent chose {action!r:.80} on the observation {seen!r:.200}. That is not "
                f"one of the environment's {len(self._actions)} actions."
                + advice_on(action, len(self._actions))
            )
        return ((Leaf(index, state if self._is_ours else self._number(state)), 1.0),)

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


def likeliest(decisions: Decisions) -> Leaf:
    """Return the decision with the highest probability, the first among equals."""
    return max(decisions, key=lambda decision: decision[1])[0]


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


def _chance_near(agent: Any) -> bytes:
    """Return the state of the global generators, and of those that an agent holds or names."""
    agent = agent.__self__ if inspect.ismethod(agent) else agent
    near = list(getattr(agent, "__dict__", {}).values())
    if inspect.isfunction(agent):
        with suppress(ValueError):  # A variable of its closure is not set.
            named = inspect.getclosurevars(agent)
            near += [*named.nonlocals.values(), *named.globals.values()]
    kinds = np.random.Generator | np.random.RandomState
    own = [each for each in near if isinstance(each, kinds) or type(each) is random.Random]
    of_torch = sys.modules["torch"].get_rng_state().numpy() if "torch" in sys.modules else None
    return pickle.dumps((random.getstate(), np.random.get_state(), of_torch, own))
