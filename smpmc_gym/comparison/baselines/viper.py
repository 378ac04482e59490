"""VIPER (Bastani, Pu and Solar-Lezama, 2018): distil a network into a tree.

The network plays first, and from then on the latest tree. The network labels each observation that
comes up with its own action, and weighs it by the gap between its best and its worst score there,
which is what a wrong action may cost. Each round draws from all observations so far by that weight,
and fits a tree to them with CART. The best tree of all rounds is kept.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from smpmc_gym._arguments import whole_number
from smpmc_gym.comparison.baselines.course import Course, Snapshot, TrainingEnv
from smpmc_gym.comparison.baselines.deep import Network
from smpmc_gym.comparison.baselines.trees import PeerTree
from smpmc_gym.evaluation.agents import Actor, Agent
from smpmc_gym.evaluation.episodes import moves
from smpmc_gym.model.mdp import Floats
from smpmc_gym.model.tree import Leaf, Node, Split


@dataclass(frozen=True)
class ViperSettings:
    """What `options` may set."""

    teacher: str | None = None
    """None: of the "ppo" and "dqn" among the methods, the better one in each run, or else "ppo"."""
    max_nodes: int | None = None
    """None: as many as our tree has."""
    rounds: int = 10
    steps_per_round: int = 1_000

    def __post_init__(self) -> None:
        if self.teacher not in (None, "ppo", "dqn"):
            raise ValueError(f'viper\'s teacher must be "ppo" or "dqn", not {self.teacher!r}.')
        for name in ("rounds", "steps_per_round", *["max_nodes"] * (self.max_nodes is not None)):
            whole_number(name, getattr(self, name), least=1)


def distil(
    teacher: Network, course: Course, nodes: int, seed: int, settings: ViperSettings
) -> Iterator[Snapshot]:
    """Yield the tree of each round, of at most so many nodes."""
    chance, rows, scores = np.random.default_rng(seed), [], []
    player: Agent = teacher
    with TrainingEnv(course) as env:
        env.reset(seed=seed)
        for _ in range(settings.rounds):
            for observation in islice(_observations(env, player), settings.steps_per_round):
                rows.append(course.senses.read(observation))
                scores.append(teacher.scores(observation))
            player = PeerTree(
                _fitted(np.array(rows), np.array(scores), nodes, chance), course.senses
            )
            yield Snapshot(len(rows), player)


def _observations(env: TrainingEnv, player: Agent) -> Iterator[Any]:
    """Yield those on which the player acts, in episode after episode."""
    actor = Actor(player)
    while True:
        start = env.reset()
        yield start[0]
        yield from (move.observation for move in moves(env, actor, start) if not move.ends)


def _fitted(rows: Floats, scores: Floats, nodes: int, chance: np.random.Generator) -> Node:
    from sklearn.tree import DecisionTreeClassifier

    weights = np.ptp(scores, axis=1) + 1e-12
    drawn = chance.choice(len(rows), len(rows), p=weights / weights.sum())
    actions = scores[drawn].argmax(axis=1)
    if nodes < 3:
        return Leaf(int(np.bincount(actions).argmax()))
    seed = int(chance.integers(2**31))
    cart = DecisionTreeClassifier(max_leaf_nodes=(nodes + 1) // 2, random_state=seed)
    return _nested(cart.fit(rows[drawn], actions), 0)


def _nested(cart: Any, at: int) -> Node:
    """Return a subtree of scikit-learn's, without the tests that make no difference."""
    tree = cart.tree_
    if tree.children_left[at] < 0:
        return Leaf(int(cart.classes_[tree.value[at].argmax()]))
    left, right = _nested(cart, tree.children_left[at]), _nested(cart, tree.children_right[at])
    return left if left == right else Split(int(tree.feature[at]), tree.threshold[at], left, right)
