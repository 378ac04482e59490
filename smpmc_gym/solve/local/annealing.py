"""Local search over trees, by simulated annealing on the witnesses."""

from __future__ import annotations

import math
import random
from dataclasses import dataclass

from smpmc_gym.model.tree import Leaf, Node, Split, count_tests, depth_of
from smpmc_gym.solve.local.guidance import DISCOUNTS, Guide
from smpmc_gym.solve.portfolio.strategy import Strategy
from smpmc_gym.solve.tree_space import TreeSpace
from smpmc_gym.solve.workspace import Workspace

_STEPS_PER_TEST = 60
_MOST_REMEMBERED = 100_000


@dataclass
class Walk:
    """The state of one annealing chain, across its restarts."""

    rng: random.Random
    runs: int = 0
    steps_left: int = 0
    steps: int = 1
    max_tests: int = 0
    heat: float = 0.0
    tree: Node | None = None
    record: float = -math.inf


class Annealing(Strategy[Walk]):
    """Changes a tree at random, and accepts losses less and less."""

    seeks_trees, is_complete = True, False

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._heights: dict[tuple[bytes, float, int], float] = {}
        self._offered: set[tuple[bytes, int]] = set()

    def start(self) -> list[Walk]:
        return [Walk(random.Random(self.workspace.seed))] if self.workspace.trees.tests else []

    def is_open(self, part: Walk) -> bool:
        return self.knowledge.max_tests > 0

    def promise(self, parts: list[Walk], spent: int) -> float:
        """It matters most for the sizes that complete searches are far from."""
        return min(1.5, 0.4 + 0.4 * max(0, self.knowledge.max_tests - self.knowledge.fewest_tests))

    def share(self, parts: list[Walk], takers: int) -> list[Walk]:
        if takers > 1 and len(parts) == 1:
            parts.append(Walk(random.Random(parts[-1].rng.random()), runs=parts[-1].runs))
        return [parts.pop()]

    def advance(self, parts: list[Walk], until: int) -> None:
        walk = parts[-1]
        while self.is_open(walk) and self.workspace.meter.spent < until:
            if (
                walk.tree is None
                or walk.steps_left <= 0
                or walk.max_tests > self.knowledge.max_tests
            ):
                self._restart(walk)
            self._step(walk)

    def _restart(self, walk: Walk) -> None:
        """Start from a leaf with room for a few tests, or from the best tree that is known."""
        knowledge, rng, trees = self.knowledge, walk.rng, self.workspace.trees
        walk.runs, walk.record = walk.runs + 1, -math.inf
        known = knowledge.smallest(knowledge.tree_cutoff) or (
            knowledge.trees[-1] if knowledge.trees else None
        )
        if known is not None and known.tree is not None and rng.random() < 0.6:
            walk.tree, room = known.tree, known.tests + rng.choice([0, 1, 2, 4])
            walk.heat = rng.choice([0.0005, 0.003, 0.02])
        else:
            walk.tree, room = rng.choice(trees.leaves), rng.randint(2, 4 + walk.runs // 2)
            walk.heat = rng.choice([0.01, 0.05, 0.2])
        walk.max_tests = max(1, min(room, knowledge.max_tests))
        while count_tests(walk.tree) > walk.max_tests:
            options = [Moves(trees, rng).cut(walk.tree) for _ in range(8)]
            walk.tree = max(options, key=lambda tree: self._height(walk, tree))
        patience = 1 + math.isqrt(walk.runs) // 2
        walk.steps = walk.steps_left = _STEPS_PER_TEST * min(walk.max_tests, 12) * patience

    def _step(self, walk: Walk) -> None:
        assert walk.tree is not None
        trees, rng = self.workspace.trees, walk.rng
        walk.steps_left -= 1
        tree = Moves(trees, rng).change(walk.tree, walk.max_tests)
        self.workspace.meter.charge((30_000 + len(trees.rows)) * (3 + walk.max_tests) // 2)
        if count_tests(tree) > walk.max_tests or depth_of(tree) > self.knowledge.question.max_depth:
            return
        height = self._height(walk, walk.tree)
        heat = walk.heat * walk.steps_left / walk.steps
        to_beat = height + heat * abs(height) * math.log(1 - rng.random())
        new_height = self._height(walk, tree, to_beat)
        if new_height >= to_beat or height == -math.inf:
            walk.tree, walk.record = tree, max(walk.record, new_height)
            if new_height >= walk.record - 0.02 * abs(walk.record):
                self._offer(tree)

    def _height(self, walk: Walk, tree: Node, to_beat: float = -math.inf) -> float:
        trees, discount = self.workspace.trees, DISCOUNTS[walk.runs % len(DISCOUNTS)]
        if misfits := sum(rows.bit_count() for rows in trees.misfits(tree)):
            return -1e30 * (10 + misfits)
        picks = trees.picks(tree)
        key = trees.digest(picks), discount, len(self.knowledge.witnesses)
        if (height := self._heights.get(key)) is None:
            height = Guide(self.workspace, discount).height(trees.box(picks), to_beat)
            if len(self._heights) > _MOST_REMEMBERED:
                self._heights.clear()
            if height > -math.inf:
                self._heights[key] = height
        return height

    def _offer(self, tree: Node) -> None:
        workspace, trees = self.workspace, self.workspace.trees
        picks = trees.picks(tree)
        key = trees.digest(picks), count_tests(tree)
        if key not in self._offered and not trees.misfits(tree):
            if len(self._offered) > _MOST_REMEMBERED:
                self._offered.clear()
            if workspace.rules.allows(policy := trees.box(picks)):
                workspace.offer(policy, self.knowledge.tree_cutoff, tree)
            self._offered.add(key)


class Moves:
    """Random small changes of a tree."""

    def __init__(self, trees: TreeSpace, rng: random.Random) -> None:
        self._trees, self._rng = trees, rng

    def change(self, tree: Node, max_tests: int) -> Node:
        if count_tests(tree) >= max_tests and self._rng.random() < 0.25:
            tree = self.cut(tree)
        can_grow = count_tests(tree) < max_tests
        return self._trees.pruned(self._somewhere(tree, self._trees.everything, can_grow))

    def cut(self, node: Node) -> Node:
        """Replace some test by one of its branches, most likely the larger."""
        if isinstance(node, Leaf):
            return node
        left, right = count_tests(node.left), count_tests(node.right)
        at = self._rng.randrange(left + right + 1)
        if at < left:
            return node._replace(left=self.cut(node.left))
        if at < left + right:
            return node._replace(right=self.cut(node.right))
        return self._rng.choices([node.left, node.right], [1 + 4 * left, 1 + 4 * right])[0]

    def _somewhere(self, node: Node, rows: int, can_grow: bool) -> Node:
        if isinstance(node, Split):
            left, right = 2 * count_tests(node.left) + 1, 2 * count_tests(node.right) + 1
            to_left = rows & self._trees.goes_left(node.feature, node.threshold)
            at = self._rng.randrange(left + right + 2)
            if at < left:
                return node._replace(left=self._somewhere(node.left, to_left, can_grow))
            if at < left + right:
                return node._replace(right=self._somewhere(node.right, rows ^ to_left, can_grow))
        if can_grow and self._rng.random() < 0.6:
            return self._grown(node, rows)
        return self._leaf(rows) if isinstance(node, Leaf) else self._retested(node, rows)

    def _grown(self, node: Node, rows: int) -> Node:
        test = self._test(rows)
        to_left = rows & self._trees.goes_left(*test)
        if self._rng.random() < 0.5:
            return Split(*test, self._leaf(to_left), node)
        return Split(*test, node, self._leaf(rows ^ to_left))

    def _retested(self, node: Split, rows: int) -> Node:
        kind, values = self._rng.random(), self._trees.thresholds[node.feature]
        if kind < 0.3 and node.threshold in values:
            at = values.index(node.threshold) + self._rng.choice([-1, 1])
            return node._replace(threshold=values[at % len(values)])
        if kind < 0.4:
            return self._rotated(node)
        if kind < 0.45:
            return self.cut(node)
        children = (node.left, node.right) if kind < 0.75 else (node.right, node.left)
        return Split(*self._test(rows), *children)

    def _rotated(self, node: Split) -> Node:
        """Let a child's test come first."""
        side, other = self._rng.sample(["left", "right"], 2)
        child = getattr(node, side)
        if isinstance(child, Leaf):
            return node._replace(left=node.right, right=node.left)
        inner = self._rng.choice([side, other])
        return child._replace(**{inner: node._replace(**{side: getattr(child, inner)})})

    def _test(self, rows: int) -> tuple[int, int]:
        features = [f for f, values in enumerate(self._trees.thresholds) if values]
        for _ in range(8):
            feature = self._rng.choice(features)
            test = feature, self._rng.choice(self._trees.thresholds[feature])
            if rows & self._trees.goes_left(*test) not in (0, rows):
                break
        return test

    def _leaf(self, rows: int) -> Leaf:
        fitting = [leaf for leaf in self._trees.leaves if not rows & ~self._trees.may_take(leaf)]
        return self._rng.choice(fitting or self._trees.leaves)
