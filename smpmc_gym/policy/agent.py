"""`Policy`, which acts on observations, and `load`, which reads one from a file."""

from __future__ import annotations

import copy
import html
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from smpmc_gym._warnings import warn
from smpmc_gym.model.conditions import SideCondition, SideConditions
from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.tree import LEAF, Leaf, Tree
from smpmc_gym.policy import text
from smpmc_gym.policy.certificate import Certificate
from smpmc_gym.policy.code.c import c_source
from smpmc_gym.policy.code.python import python_source
from smpmc_gym.policy.features import Features, check_features
from smpmc_gym.policy.file.format import read_policy, write_policy
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.output import PathLike
from smpmc_gym.policy.record import PolicyRecord, SavedObjective
from smpmc_gym.policy.sides import Sides
from smpmc_gym.policy.table import Table

_LINES_IN_A_NOTEBOOK = 200


class Policy(PolicyRecord):
    """A tree or a table, with or without memory, and what is claimed of it.

    `synthesize` and `load` make one. Call it on an observation to get an action, and print it to
    read it in the environment's words.
    """

    def __init__(
        self,
        rule: Tree | Table,
        interface: Interface,
        memory: int,
        objective: Objective | SavedObjective,
        certificate: Certificate,
        notes: Iterable[str] = (),
        side_conditions: Iterable[SideCondition] = (),
        *,
        arguments: Mapping[str, Any] | None = None,
        made_by: str | None = None,
        sides: Mapping[int, Sides] | None = None,
    ) -> None:
        super().__init__(rule, interface, int(memory), objective, certificate, tuple(notes))
        self.side_conditions = SideConditions(side_conditions)
        self.arguments, self.made_by, self.sides = dict(arguments or {}), made_by, dict(sides or {})
        self._state = 0
        self._warned = False

    @property
    def n_nodes(self) -> int | None:
        """Tests and leaves of a tree. None for a table."""
        return self.rule.n_nodes if isinstance(self.rule, Tree) else None

    @property
    def depth(self) -> int | None:
        """The most tests on the way to a leaf. None for a table."""
        return self.rule.depth if isinstance(self.rule, Tree) else None

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The names of what the policy reads off an observation."""
        return self.interface.feature_names

    def __call__(self, observation: Any) -> Any:
        """Return the action for one observation, and move on to the next memory state."""
        action, self._state = self._decide(observation, self._state)
        return self._action(action)

    def reset(self) -> None:
        """Go back to memory state 0. Call it at the start of each episode."""
        self._state = 0

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """Act as a Stable-Baselines3 model does, on one observation or on a batch.

        Returns the actions and the state to pass to the next call, which is None without memory.
        `episode_start` clears the memory where it is true. The policy's own memory is not touched.
        """
        is_batch = self.interface.is_batch(observation)
        batch = self.interface.split_batch(observation) if is_batch else [observation]
        states = self._states(state, episode_start, len(batch))
        decisions = [self._decide(one, memory) for one, memory in zip(batch, states, strict=True)]
        actions = _stacked([self._action(decision.action) for decision in decisions])
        memories = np.array([decision.next_memory for decision in decisions], np.int64)
        return actions if is_batch else actions[0], memories if self.memory > 1 else None

    def save(self, path: PathLike) -> None:
        """Write a JSON file for `load`. A failure leaves an older file of that name whole."""
        write_policy(self, path)

    def to_python(self) -> str:
        """Return a module with no imports that defines `act(observation)` and `reset()`."""
        return python_source(self)

    def to_c(self) -> str:
        """Return C99 that defines `int policy_act(const int *features, int *memory)`.

        Where some feature is a real number, `features` is an array of `double`.
        """
        return c_source(self)

    def __str__(self) -> str:
        return "\n".join(text.policy_lines(self))

    def __repr__(self) -> str:
        return f"<Policy: {text.kind_words(self)}, {text.worth_words(self)}>"

    def _repr_html_(self) -> str:
        lines = text.policy_lines(self)
        if (more := len(lines) - _LINES_IN_A_NOTEBOOK) > 0:
            lines = [*lines[:_LINES_IN_A_NOTEBOOK], f"... print() shows the other {more:,} lines"]
        rule = html.escape("\n".join(lines))
        claim = html.escape(" ".join([*text.certificate_sentences(self), *self.notes]))
        return f'<div class="tex2jax_ignore mathjax_ignore"><pre>{rule}</pre><p>{claim}</p></div>'

    def _action(self, index: int) -> Any:
        action = self.interface.actions[index]
        return action if isinstance(action, int) else copy.deepcopy(action)

    def _decide(self, observation: Any, state: int) -> Leaf:
        if isinstance(self.rule, Table):
            entry = self.rule.entry(self.interface.key(observation), state)
            if entry is None and self.interface.has_reals:
                entry = self.rule.entry_with(self.interface.features(observation), state)
            return self._fall_back(observation, self.rule, state) if entry is None else entry
        row = (*self.interface.features(observation), state)
        feature, threshold, left, right, action, next_memory = self._nodes[0]
        while feature != LEAF:
            node = self._nodes[left if row[feature] <= threshold else right]
            feature, threshold, left, right, action, next_memory = node
        return Leaf(action, next_memory)

    @cached_property
    def _nodes(self) -> list[list[int]]:
        """The tree as lists, which are several times quicker to walk than arrays."""
        tree = self.rule
        assert isinstance(tree, Tree)
        tests = [tree.feature, tree.threshold, tree.left, tree.right]
        return np.column_stack([*tests, tree.action, tree.next_memory]).tolist()

    def _fall_back(self, observation: Any, table: Table, state: int) -> Leaf:
        if not self._warned:
            self._warned = True
            warn(
                f"The table has no entry for the observation {observation!r:.200}, which no "
                f"variant of its family shows. On all such it takes the action "
                f"{self.interface.action_names[table.fallback]}, with no guarantee."
            )
        return Leaf(table.fallback, state)

    def _states(self, state: Any, episode_start: Any, count: int) -> list[int]:
        if state is None or self.memory == 1:
            return [0] * count
        states = _one_for_each("state", state, count)
        if states.dtype.kind not in "iu" or not ((states >= 0) & (states < self.memory)).all():
            raise ValueError(
                f"state must be None or what predict last returned, with whole numbers from 0 to "
                f"{self.memory - 1}, not {state!r:.80}."
            )
        if episode_start is not None:
            states = np.where(_one_for_each("episode_start", episode_start, count), 0, states)
        return states.tolist()


def load(path: PathLike, features: Features | None = None) -> Policy:
    """Read a policy that `Policy.save` wrote. The file holds data alone: no code in it is run.

    A file knows a user's feature function only on the observations of the model. Pass that
    function as `features`, and the policy acts on other observations too. A sampled policy has no
    model, so it cannot act without its function.
    """
    check_features(features)
    return Policy(**vars(read_policy(path, features)))


def _one_for_each(name: str, value: Any, count: int) -> np.ndarray:
    array = np.asarray(value)
    if array.ndim and array.size != count:
        raise ValueError(
            f"{name} must have one entry for each of the {count} observations, not {array.size}."
        )
    return np.broadcast_to(array.ravel(), count)


def _stacked(actions: list[Any]) -> np.ndarray:
    if actions and isinstance(actions[0], tuple | dict):
        return np.fromiter(actions, object, len(actions))
    return np.array(actions, None if actions else np.int64)
