"""The policy that users hold."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.tree import Leaf, Node, Split, Tree
from smpmc_gym.policy.certificate import Certificate
from smpmc_gym.policy.table import Table

if TYPE_CHECKING:
    from smpmc_gym.policy.interface import Interface


class Policy:
    def __init__(
        self,
        rule: Tree | Table,
        interface: Interface,
        memory: int,
        objective: Objective,
        certificate: Certificate,
    ) -> None:
        self.rule = rule
        self.interface = interface
        self.memory = int(memory)
        self.objective = objective
        self.certificate = certificate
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
        return tuple(self.interface.feature_names)

    def __call__(self, observation: Any) -> Any:
        """Return the action, and move on to the next memory state."""
        action, self._state = self._decide(observation, self._state)
        return self.interface.actions[action]

    def reset(self) -> None:
        """Go back to memory state 0, as at the start of an episode."""
        self._state = 0

    @cached_property
    def _root(self) -> Node:
        assert isinstance(self.rule, Tree)
        return self.rule.nested()

    def _decide(self, observation: Any, state: int) -> Leaf:
        if isinstance(self.rule, Table):
            entry = self.rule.entry(self.interface.key(observation), state)
            return Leaf(self.rule.fallback, state) if entry is None else entry
        row = (*self.interface.features(observation), state)
        node = self._root
        while isinstance(node, Split):
            node = node.left if row[node.feature] <= node.threshold else node.right
        return node
