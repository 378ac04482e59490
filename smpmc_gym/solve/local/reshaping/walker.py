"""Anneal trees on the witnesses, with weights that keep them near the size that is of use."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from smpmc_gym.check.meter import Meter
from smpmc_gym.model.mdp import Bools, Floats, Ints
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.knowledge import key_of
from smpmc_gym.solve.local.reshaping import walking
from smpmc_gym.solve.local.reshaping.base import Editing, EditingState
from smpmc_gym.solve.local.reshaping.edits import new_editor
from smpmc_gym.solve.local.reshaping.flat import HIGH, SIZE, Coding
from smpmc_gym.solve.local.reshaping.testbed import Testbed, block_of, joined
from smpmc_gym.solve.local.reshaping.walking import Goal
from smpmc_gym.solve.witnesses import Witness
from smpmc_gym.solve.workspace import Workspace

_MOST_NODES = 1000
_LONGEST_EPOCH = 60_000_000
_EDITS_PER_NODE = 30
_PATIENCE = 1_000_000_000
_FIRST_WEIGHT = 10
"""A witness's whole value is at first worth so many times the tree's tests."""
_STRIDE = 0.1
"""The logarithm of the factor by which an epoch changes a weight."""
_HEAT, _HOPE, _ON_TRUST = 0.3, 0.4, 0.2
_ROUNDING = 1e-9

Key = tuple[int, bytes]


@dataclass
class Walk(EditingState):
    """A walk's tree, and what it has learnt of each witness."""

    weights: dict[Key, float] = field(default_factory=dict)
    """How many tests a unit of the witness's value is worth."""
    errors: dict[Key, float] = field(default_factory=dict)
    """By how much the kernel overrated the last hit that failed there."""
    was_too_large: bool = False
    is_hovering: bool = False
    """Whether this run has come to the size of use from both sides."""


class _Bench:
    """The arrays that the kernel needs for one list of witnesses."""

    def __init__(self, witnesses: list[Witness], bed: Testbed, coding: Coding, box: Box) -> None:
        self.witnesses, self.bed, self.box = witnesses, bed, box
        self.keys = [(w.criterion.number, key_of(w.variant)) for w in witnesses]
        self.is_objective = np.array([w.has_values and w.criterion.is_numeric for w in witnesses])
        self.levels = np.array([w.level for w in witnesses])
        """What each must reach, unless it is of the objective."""
        self.editor = new_editor(coding.ranks, bed.choice.shape[1], _MOST_NODES)
        self.survey = walking.new_survey(bed, self.editor, coding.fits(box))

    def walk(self, tree: Ints, goal: Goal, seed: int, meter: Meter) -> Ints:
        """Return the tree that an epoch ends with."""
        editor = self.editor
        editor.tree[: len(tree)], editor.seed[0] = tree, seed
        editor.tree[0, HIGH], self.survey.blocks[:] = 0, 0
        n_edits = _EDITS_PER_NODE * (len(tree) + 20)
        task = self.bed, editor, self.survey, goal, n_edits, _LONGEST_EPOCH
        meter.charge(300_000)
        meter.run(walking.walk, *task, size=len(self.bed.row))
        return editor.tree[: editor.tree[0, SIZE]].copy()


class Reshaping(Editing[Walk]):
    """Values each edit on the chain that it reaches, and sums what the witnesses lack.

    So it has a slope where the worst case is flat. A witness that stays unsolved gains weight until
    it is worth the tests that it takes, and all lose weight while the tree is too large.
    """

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._blocks: dict[Witness, Testbed] = {}
        self._bench: _Bench | None = None

    def start(self) -> list[Walk]:
        return [Walk(self.workspace.rng.spawn(1)[0])] if self.workspace.trees.tests else []

    def step(self, part: Walk) -> bool:
        if part.tree is None or part.is_stale(int(_PATIENCE * math.sqrt(part.runs))):
            part.tree = self._first_tree(part)
        bench = self._current_bench()
        goal = self._goal(part, bench, len(part.tree))
        seed = int(part.rng.integers(2**63))
        part.tree = bench.walk(part.tree, goal, seed, self.workspace.meter)
        fails = bench.survey.runs.value < goal.need
        weight = self._reweighted(part, goal, len(part.tree) // 2, fails)
        part.weights = dict(zip(bench.keys, weight.tolist(), strict=True))
        return bool(bench.survey.hit[0, SIZE]) and self._brings_news(part, bench)

    def _first_tree(self, part: Walk) -> Ints:
        """Begin with a leaf, or with the best tree that is known."""
        knowledge, leaves = self.knowledge, self.workspace.trees.leaves
        part.runs, part.spent_at_restart = part.runs + 1, part.spent
        part.weights, part.is_hovering = {}, False
        if knowledge.trees and part.rng.random() < 0.5:
            known = knowledge.smallest(knowledge.tree_cutoff) or knowledge.trees[-1]
            if known.tree is not None and 2 * known.tests < _MOST_NODES:
                return self.coding.flat(known.tree)
        return self.coding.flat(leaves[part.rng.integers(len(leaves))])

    def _current_bench(self) -> _Bench:
        workspace = self.workspace
        witnesses = [w for w in workspace.obligations(workspace.rules.box) if not w.is_ceiling]
        witnesses = witnesses or workspace.witnesses[:1]
        rules, best, bench = workspace.rules, self.knowledge.best, self._bench
        # The kernel knows no rule that ties rows together, so it stays near a table that keeps all.
        box = rules.around(best.policy) if best and rules.constrained.any() else rules.box
        if bench is None or len(witnesses) != len(bench.witnesses) or (box != bench.box).any():
            for witness in witnesses:
                if witness not in self._blocks:
                    self._blocks[witness] = block_of(witness, workspace.trees)
            bed = joined([self._blocks[witness] for witness in witnesses])
            workspace.meter.charge(10 * (bed.choice.size + len(bed.target)))
            bench = self._bench = _Bench(witnesses, bed, self.coding, box)
        return bench

    def _goal(self, part: Walk, bench: _Bench, n_nodes: int) -> Goal:
        knowledge, bed, scale = self.knowledge, bench.bed, self.workspace.model.frame.scale
        level = np.where(bench.is_objective, knowledge.tree_cutoff, bench.levels).clip(-1e30, 1e30)
        seeks_value = knowledge.question.floor is None and knowledge.question.tolerance is None
        rises, tops = bench.is_objective & seeks_value, bed.ceiling[bed.block_start[:-1]]
        # Rounding must not make a tie fail, nor make it pass for an improvement.
        need = level + np.where(rises, _ROUNDING, -_ROUNDING) * scale
        need += [part.errors.get(key, 0.0) for key in bench.keys]
        aim = np.where(rises, np.maximum(tops[rises].min(initial=math.inf), need), need)
        if part.weights:
            weight = np.array([part.weights.get(key, math.nan) for key in bench.keys])
            weight[np.isnan(weight)] = np.median(list(part.weights.values()))
        else:
            size = np.where(np.abs(aim) > 1e-6 * scale, np.abs(aim), scale)
            weight = _FIRST_WEIGHT * (1 + n_nodes // 2) / size
        # The values of a tree that fails for sure say little, and are dear where it reaches little.
        by_own_values = len(bed.target) > 1.5 * len(bed.reward) or len(need) == 1
        return Goal(
            need=need,
            aim=aim,
            weight=weight,
            rises=rises,
            max_tests=min(knowledge.max_tests, _MOST_NODES),
            max_depth=self.max_depth,
            heat=_HEAT,
            hope=_HOPE,
            by_own_values=by_own_values,
            on_trust=_ON_TRUST if by_own_values else 1.0,
        )

    def _reweighted(self, part: Walk, goal: Goal, tests: int, fails: Bools) -> Floats:
        is_too_large = tests > goal.max_tests or not fails.any()
        part.is_hovering |= bool(part.weights) and is_too_large != part.was_too_large
        part.was_too_large = is_too_large
        change = np.where(fails, -0.5, -1) if is_too_large else np.where(fails, 1, -0.1)
        weight = goal.weight * np.exp(change * _STRIDE * (1 if part.is_hovering else 3))
        scale = self.workspace.model.frame.scale
        return np.clip(weight, max(1e-4 * weight.max(), 1e-9 / scale), 1e9 / scale)

    def _brings_news(self, part: Walk, bench: _Bench) -> bool:
        """Offer the epoch's hit. If it fails where the kernel let it pass, ask for more there."""
        workspace, tree = self.workspace, self.coding.nested(bench.survey.hit)
        if not workspace.rules.allows(policy := workspace.trees.policy(tree)):
            return False
        failed = workspace.offer(policy, self.knowledge.tree_cutoff, tree)
        if failed in bench.witnesses:
            at, value = bench.witnesses.index(failed), failed.numeric.restrict(policy).bound()
            if math.isfinite(error := bench.survey.hit_values[at] - value):
                size = abs(value) + 2 * workspace.model.frame.scale
                part.errors[bench.keys[at]] = error + _ROUNDING * size
        return failed not in bench.witnesses
