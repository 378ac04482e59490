"""The tree that another tool has found, as an agent."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from smpmc_gym.comparison.baselines.course import Senses
from smpmc_gym.model.mdp import Floats
from smpmc_gym.model.tree import Leaf, Node, Split, count_tests

ANY_ACTION = Leaf(-1)
"""dtPAYNT's leaf that draws an action uniformly."""


@dataclass(frozen=True, repr=False)
class PeerTree:
    """A tree over the same features as ours. It has no certificate."""

    root: Node
    senses: Senses

    @property
    def size(self) -> tuple[int, str]:
        return 2 * count_tests(self.root) + 1, "node"

    def __call__(self, observation: Any) -> Any:
        return self.senses.action(self.leaf(observation).action)

    def probabilities(self, observation: Any) -> Floats:
        """Return how likely it takes each action."""
        leaf, count = self.leaf(observation), self.senses.n_actions
        return np.full(count, 1 / count) if leaf == ANY_ACTION else np.eye(count)[leaf.action]

    def leaf(self, observation: Any) -> Leaf:
        """Return the leaf that an observation ends in."""
        node, values = self.root, self.senses.read(observation)
        while isinstance(node, Split):
            node = node.left if values[node.feature] <= node.threshold else node.right
        return node

    def __repr__(self) -> str:
        return "\n".join(self._lines(self.root, ""))

    def _lines(self, node: Node, indent: str) -> Iterator[str]:
        interface = self.senses.interface
        if isinstance(node, Leaf):
            yield indent + ("random" if node == ANY_ACTION else interface.action_names[node.action])
            return
        if interface.columns[node.feature].real:
            test = f"{interface.feature_names[node.feature]} <= {node.threshold:.6g}"
        else:
            test = interface.test_words(node.feature, int(node.threshold // 1))
        yield f"{indent}if {test}:"
        yield from self._lines(node.left, indent + "    ")
        yield f"{indent}else:"
        yield from self._lines(node.right, indent + "    ")
