"""Refit a tree to what each action loses on the states that the tree itself reaches."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smpmc_gym.model.mdp import Floats, Ints
from smpmc_gym.model.problem import Box
from smpmc_gym.model.tree import count_tests, depth_of
from smpmc_gym.solve.local.distilling import by_leaf, fitted
from smpmc_gym.solve.local.fitting import Fitter
from smpmc_gym.solve.local.guidance import Guide
from smpmc_gym.solve.local.reshaping import walking
from smpmc_gym.solve.local.reshaping.base import Editing, EditingState
from smpmc_gym.solve.local.reshaping.edits import new_editor
from smpmc_gym.solve.local.reshaping.flat import HIGH, SIZE

_PATIENCE = 25
"""In rounds."""
_FIRST_PRICE = 1e-4
_FITTING_SHARE = 0.5
_MEMORY = 0.6
"""The share of the losses that a round passes on to the next."""
_SPREAD = 1e-3
"""The flow that starts off the tree's own runs, so that the states beside them count a little."""
_LOSS_ON_THE_WAY, _LEAST_WAY = 0.25, 25
"""The share of the value that the discount takes on the longest way, and its fewest steps."""
_MANY_TESTS, _HEAD_START = 40, 4
_HEAT = 0.25
_NEGLIGIBLE = 0.01
"""In tests: a row that no leaf costs more is left out."""
_PROHIBITIVE = 1000.0
_LEAST_WORK, _MOST_WORK = 5_000_000, 150_000_000


@dataclass
class Refit(EditingState):
    """What one round passes on to the next."""

    loss: Floats | None = None
    """By option: a running mean over the latest trees."""
    price: float = _FIRST_PRICE
    """Of a test, as a share of the value. It rises while trees pass, and falls while they fail."""
    stride: float = 1.0
    """The logarithm of the price's last change."""
    round_work: int = 0
    discount: float = 1.0
    """Under which this run takes its losses."""


class Refitting(Editing[Refit]):
    """Policy iteration in which each step is a tree, annealed on first-order losses.

    A round values just one tree however much it changes, which suits models that are dear to solve.
    The losses of earlier rounds fade slowly, so that a mistake once seen is not made again at once.

    Where steps are free, a step the wrong way loses nothing by itself, though two that lead to each
    other lose all. So most runs then take their losses under a discount, which gives each step a
    direction. Trees are still judged by their true value.
    """

    def start(self) -> list[Refit]:
        return [Refit(self.workspace.rng.spawn(1)[0])] if self.workspace.trees.tests else []

    def is_open(self, part: Refit) -> bool:
        return super().is_open(part) and self.knowledge.best is not None

    def promise(self, parts: list[Refit], spent: int) -> float:
        """Return more while a tree is too large for single edits, and a discount leads the way."""
        is_led = self._hurry < 1 and self.knowledge.max_tests > _MANY_TESTS
        return super().promise(parts, spent) * (
            _HEAD_START if is_led and self.knowledge.trees else 1
        )

    def step(self, part: Refit) -> bool:
        workspace, before = self.workspace, self.workspace.meter.spent
        if part.tree is None or part.is_stale(_PATIENCE * part.round_work):
            part.tree = self._first_tree(part)
        work = min(_MOST_WORK, max(_LEAST_WORK, int(_FITTING_SHARE * part.round_work)))
        part.tree = self._refitted(part, part.tree, work)
        tree = self.coding.nested(part.tree)
        whole = workspace.trees.conformed(tree)
        is_too_large = count_tests(whole) > self.knowledge.max_tests
        is_too_large |= depth_of(whole) > self.knowledge.question.max_depth
        policy, passes = workspace.trees.policy(tree), False
        if workspace.trees.misfits(tree) or not workspace.rules.allows(policy):
            self._reprice(part, rising=False)
        else:
            if not is_too_large:
                passes = workspace.offer(policy, self.knowledge.tree_cutoff, tree) is None
            self._reprice(part, rising=is_too_large or (passes and self.knowledge.question.shrink))
            assert part.loss is not None
            part.loss = _MEMORY * part.loss + (1 - _MEMORY) * self._losses(part, policy)
        part.round_work = workspace.meter.spent - before
        return passes

    def _first_tree(self, part: Refit) -> Ints:
        """Begin with a greedy fit to the best table, or every other time with the best tree."""
        knowledge, trees = self.knowledge, self.workspace.trees
        assert knowledge.best is not None
        part.runs, part.spent_at_restart = part.runs + 1, part.spent
        part.discount = self._hurry if part.runs % 6 in (1, 2, 4, 5) else 1.0
        if part.runs % 2 == 0 and knowledge.trees:
            known = knowledge.smallest(knowledge.tree_cutoff) or knowledge.trees[-1]
            assert known.tree is not None
            part.loss = self._losses(part, known.policy)
            return self.coding.flat(known.tree)
        # The best table may wander, so the first run under a discount follows the best schedulers.
        is_fresh = part.runs == 1 and part.discount < 1
        part.loss = self._losses(
            part, self.workspace.rules.box if is_fresh else knowledge.best.policy
        )
        fitter = Fitter(trees.leaves, 1.0, 0, self.workspace.meter)
        return self.coding.flat(fitted(trees, fitter, self._costs(part)))

    @cached_property
    def _hurry(self) -> float:
        """A discount that is mild over the longest way, or 1 where time has its price already."""
        mdp = self.workspace.problem.mdp
        if not mdp.has_free_steps:
            return 1.0
        return 1 - _LOSS_ON_THE_WAY / max(_LEAST_WAY, sum(1 for _ in mdp.levels()))

    def _losses(self, part: Refit, policy: Box) -> Floats:
        return Guide(self.workspace, part.discount).losses(policy, spread=_SPREAD)

    def _costs(self, part: Refit) -> Floats:
        """Return what each leaf costs each row beyond its best, in tests."""
        workspace, best = self.workspace, self.knowledge.best
        assert best is not None and part.loss is not None
        size = abs(best.value) if 0 < abs(best.value) < math.inf else workspace.model.frame.scale
        allowed = workspace.rules.around(best.policy)
        cost = by_leaf(workspace.trees, np.where(allowed, part.loss / (part.price * size), np.inf))
        workspace.meter.charge(50 * cost.size)
        cost -= cost.min(axis=1, keepdims=True)
        return np.where(np.isfinite(cost), cost, _PROHIBITIVE * (1 + cost[np.isfinite(cost)].max()))

    def _refitted(self, part: Refit, tree: Ints, work: int) -> Ints:
        cost, fuel = self._costs(part), np.zeros(2, np.int64)
        editor = new_editor(self.coding.ranks, cost.shape[1], 2 * len(tree) + 100)
        editor.cost[:] = cost
        rows = np.flatnonzero(cost.max(axis=1) > _NEGLIGIBLE)
        editor.tree[: len(tree)], editor.seed[0] = tree, part.rng.integers(2**63)
        editor.rows[: len(rows)], editor.tree[0, HIGH] = rows, len(rows)
        walking.refit(editor, _HEAT, self.max_depth, work, fuel)
        self.workspace.meter.charge(int(fuel[0]))
        return editor.tree[: editor.tree[0, SIZE]].copy()

    def _reprice(self, part: Refit, *, rising: bool) -> None:
        """Take longer strides while they go one way, and shorter ones after each turn."""
        stride = abs(part.stride) * (1.3 if rising == (part.stride > 0) else 0.4)
        part.stride = min(0.7, max(0.05, stride)) * (1 if rising else -1)
        part.price = min(10.0, max(1e-12, part.price * math.exp(part.stride)))
