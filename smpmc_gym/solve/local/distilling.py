"""Turn the best table into trees, which may take any action that loses little.

Each round fits a tree that minimizes

    sum over the rows of what the row's leaf loses against the table  +  price * tests,

and offers it. The price rises while trees pass and falls while they fail. The states that a failed
tree visited weigh more in later rounds, since the table's own runs may never get there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from smpmc_gym.model.mdp import Floats
from smpmc_gym.model.problem import Box
from smpmc_gym.model.tree import Node, Tree, count_tests, depth_of
from smpmc_gym.solve.knowledge import Found
from smpmc_gym.solve.local.fitting import Fitter
from smpmc_gym.solve.local.guidance import Guide
from smpmc_gym.solve.portfolio.strategy import Strategy
from smpmc_gym.solve.tree_space import TemplateHole, TreeSpace
from smpmc_gym.solve.workspace import Workspace

_DISCOUNTS = (0.999, 0.99, 0.9999, 0.95)
_GRID = 1500
_GRACE = 300_000_000
_ROOMY = 16
"""With room for so many tests, a tree that copies the table may fit."""


def as_tree(workspace: Workspace, found: Found) -> Found:
    """Return a tree that does what a table does wherever that can get, so has the same value.

    Where rows that must differ have the same features, the table comes back as it is.
    """
    trees = workspace.trees
    is_reached = np.zeros(len(workspace.space.controllable), np.bool_)
    is_reached[workspace.reached_parameters(found.policy)] = True
    box = workspace.rules.around(found.policy)
    box &= found.policy | ~is_reached[workspace.space.parameter]
    cost = by_leaf(trees, np.where(box, 0.0, np.inf))
    tree = fitted(trees, Fitter(trees.leaves, 1.0, 0, workspace.meter), cost)
    flat, policy = Tree.of(tree), ~workspace.space.of_policy
    leaf, rows = flat.leaves(trees.rows.features), np.arange(len(trees.rows))
    picked = trees.options[rows, flat.action[leaf]]
    if trees.rows.memory > 1:
        picked = np.append(picked, trees.rows.memory_option[rows, flat.next_memory[leaf]])
    if not np.append(box, False)[picked].all():
        return found
    policy[picked] = True
    return found._replace(policy=policy, tree=tree)


def fitted(trees: TreeSpace, fitter: Fitter, cost: Floats) -> Node:
    """Return the template, with a subtree fitted to the costs of each hole's rows."""

    def subtree(hole: TemplateHole) -> Node:
        rows = trees.members(hole.rows)
        return fitter.fit(trees.rows.features[rows], cost[rows])

    return trees.filled(subtree)


def by_leaf(trees: TreeSpace, cost: Floats) -> Floats:
    """Return what each leaf costs each row, given what each option does."""
    by_column = np.append(cost, np.inf)[trees.options]
    if trees.rows.memory == 1:
        return by_column
    columns = np.array([trees.columns(leaf) for leaf in trees.leaves])
    return by_column[:, columns].sum(axis=2)


@dataclass
class FitProgress:
    """What one round of fitting passes on to the next."""

    rng: np.random.Generator
    rounds: int = 0
    price: float = 1e-4
    """Of a test, as a share of the value. It rises while trees pass, and falls while they fail."""
    factor: float = 8.0
    rising: bool = True
    copied: float = -math.inf
    """The value of the last table that was turned into a tree as it stood."""
    blame: Floats | None = None
    """By option: the losses of the trees that failed, which went where the table does not."""


class Distilling(Strategy[FitProgress]):
    """Fits trees to the best table, at a price for each test that it adapts."""

    seeks_trees, is_complete = True, False

    def start(self) -> list[FitProgress]:
        return [FitProgress(self.workspace.rng.spawn(1)[0])] if self.workspace.trees.tests else []

    def is_open(self, part: FitProgress) -> bool:
        best = self.knowledge.best
        return (
            best is not None
            and best.value >= self.knowledge.tree_cutoff
            and self.knowledge.max_tests > self.workspace.trees.fewest_tests
        )

    def promise(self, parts: list[FitProgress], spent: int) -> float:
        """Return less as work goes on: it is quick to give what it can."""
        is_ahead = self.knowledge.max_tests > self.knowledge.fewest_tests
        return (1.0 if is_ahead else 0.2) * max(0.1, _GRACE / (_GRACE + spent))

    def advance(self, parts: list[FitProgress], until: int) -> None:
        fit = parts[0]
        while self.is_open(fit) and self.workspace.meter.spent < until:
            best, knowledge = self.knowledge.best, self.knowledge
            assert best is not None
            lacks_tree = knowledge.smallest(knowledge.tree_cutoff) is None
            if lacks_tree and knowledge.max_tests >= _ROOMY and best.value > fit.copied:
                knowledge.record(as_tree(self.workspace, best))
                fit.copied = best.value
            else:
                self._round(fit, best.policy)

    def _round(self, fit: FitProgress, table: Box) -> None:
        workspace, knowledge = self.workspace, self.knowledge
        guide = Guide(workspace, _DISCOUNTS[fit.rounds // 12 % len(_DISCOUNTS)])
        tree = self._fitted(fit, table, guide)
        fit.rounds += 1
        if count_tests(tree) > knowledge.max_tests or depth_of(tree) > knowledge.question.max_depth:
            self._reprice(fit, rising=True)
            return
        policy = workspace.trees.policy(tree)
        witness = None
        if not workspace.trees.misfits(tree) and workspace.rules.allows(policy):
            witness = workspace.offer(policy, knowledge.tree_cutoff, tree)
        self._reprice(fit, rising=witness is None and knowledge.question.shrink)
        if witness is not None:
            domain = workspace.rules.box & witness.variant
            flow = witness.guide(0.95).deviations(policy, domain)
            visits = np.maximum(flow.used, flow.missed)
            fit.blame = visits if fit.blame is None else 0.7 * fit.blame + visits

    def _fitted(self, fit: FitProgress, table: Box, guide: Guide) -> Node:
        workspace, trees = self.workspace, self.workspace.trees
        loss = np.maximum(guide.losses(table, spread=10 ** fit.rng.uniform(-4, -1)), 0)
        if fit.blame is not None:
            # Far from the table's own runs, the spread flow alone shows what a step loses.
            everywhere = np.maximum(guide.losses(table, spread=1e6), 0) / 1e6 * len(trees.rows)
            loss += fit.rng.uniform(0, 0.1) * everywhere * np.minimum(fit.blame, 3)
        loss *= np.exp(fit.rng.normal(0, 0.3 * (fit.rounds > 8), len(loss)))
        cost = by_leaf(trees, np.where(workspace.rules.around(table), loss, np.inf))
        height = guide.height(table)
        size = abs(height) if math.isfinite(height) and height else workspace.model.frame.scale
        fitter = Fitter(trees.leaves, fit.price * size, _GRID, workspace.meter)
        return fitted(trees, fitter, cost)

    def _reprice(self, fit: FitProgress, *, rising: bool) -> None:
        if rising != fit.rising:
            fit.factor = max(1.3, math.sqrt(fit.factor))
        fit.rising = rising
        fit.price = min(10.0, max(1e-12, fit.price * fit.factor ** (1 if rising else -1)))
