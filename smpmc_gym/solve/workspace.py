"""A problem made ready for searching, with the test that every candidate goes through.

A policy must hold in all variants, but searches bound it only on a few, the *witnesses*. `offer`
tries a candidate on those, and then verifies it over the whole family. It either records the
policy, or makes a witness of the variant that it failed in. The family is finite, so this ends.
"""

from __future__ import annotations

import math
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.check import normal_form
from smpmc_gym.check.advice import round_off
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.check.meter import Meter
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import Floats, Ints
from smpmc_gym.model.problem import Box, Condition, Problem
from smpmc_gym.model.tree import Node
from smpmc_gym.solve.criteria import Criterion
from smpmc_gym.solve.exact.symmetry import MemorySymmetry
from smpmc_gym.solve.knowledge import Found, Knowledge, Question, key_of
from smpmc_gym.solve.lagrangian import lagrangian
from smpmc_gym.solve.rules import Rules
from smpmc_gym.solve.tree_space import TreeSpace
from smpmc_gym.solve.witnesses import Penalty, Witness
from smpmc_gym.solve.worst_case import Verifier, Worst

_SAMPLE = 12


class Trial(NamedTuple):
    """A candidate under verification, with the boxes of variants that are still to be seen."""

    policy: Box
    tree: Node | None
    cutoff: float
    worst: Worst
    boxes: list[Box]


class Unfinished(Exception):
    """Ends a worker's turn, so that a long verification can be shared out."""

    def __init__(self, trial: Trial) -> None:
        super().__init__()
        self.trial = trial


class Workspace:
    """The models, rules and witnesses of one problem, for all strategies in one process.

    Each worker has its own. It holds caches, and the `knowledge` that comes with each task.
    """

    def __init__(self, problem: Problem, seed: int, deadline: Deadline | None = None) -> None:
        load_kernels(with_horizon=problem.has_horizon)
        self.problem, self.seed = problem, seed
        self.meter = Meter(deadline)
        self.space = Space(problem.mdp)
        self.rules = Rules(problem, self.space, self.meter)
        asked: list[Problem | Condition] = [problem, *problem.conditions]
        self.criteria = [Criterion(number, part, self.meter) for number, part in enumerate(asked)]
        self.objective, *self.conditions = self.criteria
        self.model = self.objective.model
        self.knowledge = Knowledge(Question(tree=False))
        self.penalty = Penalty(lambda: self._of_conditions, lambda: self.knowledge)
        self.rng = np.random.default_rng(seed)
        self.patience = math.inf
        """How much work `offer` may put into one verification."""
        self.strategies: dict[type, Any] = {}
        self._witnesses: dict[tuple[int, bytes], Witness] = {}
        self._order: list[Witness] = []

    def __reduce__(self) -> tuple[type, tuple[Problem, int]]:
        return Workspace, (self.problem, self.seed)

    def close(self) -> None:
        """Drop the caches that refer back to this. Each Z3 context in them holds megabytes."""
        for cache in (self.strategies, self._witnesses, self._order):
            cache.clear()
        del self.penalty

    @cached_property
    def trees(self) -> TreeSpace:
        """The trees over the problem's rows."""
        assert self.problem.rows is not None
        return TreeSpace(self.problem.rows, self.space, self.rules.box, self.problem.template)

    @cached_property
    def symmetry(self) -> MemorySymmetry:
        """The tables that a search may skip."""
        return MemorySymmetry(self.problem, self.rules.box)

    @cached_property
    def prior(self) -> Floats:
        """By option: what it loses over all states, to a scheduler that picks the variant too."""
        box, model = self.rules.box, self.objective.numeric
        loss = normal_form.smoothed(model, 0.99).deviations(box, box, spread=1.0).loss
        return loss + 1e6 * self.model.frame.scale * self.rules.cost

    @property
    def witnesses(self) -> list[Witness]:
        """Those of the objective. The one that last failed a candidate comes first."""
        return [witness for witness in self._all if witness.has_values]

    def binding(self, box: Box) -> list[Witness]:
        """Return the objective's witnesses that every policy in the box must answer for."""
        return [witness for witness in self.obligations(box) if witness.has_values]

    def obligations(self, box: Box) -> list[Witness]:
        """Return all witnesses that every policy in the box must answer for.

        These are the objective's, the side conditions' and the ceilings. Each says what it `needs`.
        """
        if not self.rules.has_ties:
            return self._all.copy()
        return [w for w in self._all if self.rules.escapes(box, w.variant) is not None]

    def reached_parameters(self, box: Box) -> Ints:
        """Return the parameters that can matter to a policy in the box, in any variant."""
        return reduce(np.union1d, (c.model.restrict(box).parameters() for c in self.criteria))

    def rounded(self, box: Box, score: Floats) -> Box:
        """Return the policy in the box that gives each parameter its option of lowest score."""
        return round_off(self.space.start, box, score)[0] | ~self.space.of_policy

    def promote(self, witness: Witness) -> None:
        """Try this witness first from now on."""
        self._order.remove(witness)
        self._order.insert(0, witness)

    def offer(self, policy: Box, cutoff: float, tree: Node | None = None) -> Witness | None:
        """Record an allowed policy that meets the cutoff and conditions, or return a witness.

        `tree` is any that acts as the policy does. The one that is recorded fits the template.
        """
        chains = []
        for witness in self.obligations(policy):
            if witness.is_ceiling:
                continue
            if not (chain := witness.model.restrict(policy)).reaches(witness.needs(cutoff)):
                self.promote(witness)
                return witness
            if not witness.is_condition:
                chains.append((chain, witness.variant))
        for condition in self.conditions:
            if (failed := self._failed_variant(condition, policy)) is not None:
                return self._witness(condition, failed)
        values = (Worst(chain.bound(), variant) for chain, variant in chains)
        worst = min(values, key=lambda w: w.value) if chains else self._any_variant(policy)
        tree = None if tree is None else self.trees.conformed(tree)
        trial = Trial(policy, tree, cutoff, worst, [policy])
        if self._has_other_variants(self.objective, policy):
            trial = self.verify(trial, self.patience, sample=_SAMPLE)
            if trial.boxes:
                raise Unfinished(trial)
        return self.conclude(trial)

    def verify(self, trial: Trial, work: float, sample: int = 0) -> Trial:
        """Go on with a verification for about so much work, after trying a random `sample`."""
        policy, _, cutoff, worst, boxes = trial
        verifier = self._verifier(self.objective, policy, worst, cutoff, sample)
        boxes = verifier.run(boxes, self.meter.spent + work)
        return trial._replace(worst=verifier.worst, boxes=boxes)

    def conclude(self, trial: Trial) -> Witness | None:
        """Record a verified candidate, or else return the witness that it failed in."""
        value, variant = trial.worst
        if value < trial.cutoff:
            return self._witness(self.objective, variant)
        collected = self.objective.collected(trial.policy & variant, value)
        self.knowledge.record(Found(trial.policy, trial.tree, value, variant, collected))
        return None

    @property
    def _all(self) -> list[Witness]:
        for key, variant in self.knowledge.witnesses.items():
            if key not in self._witnesses:
                penalty = self.penalty if self.conditions and key[0] == 0 else None
                witness = Witness(self.criteria[key[0]], variant, self.rules.box, penalty)
                self._witnesses[key] = witness
                self._order.insert(0, witness)
                if witness.is_condition:
                    self._add_ceiling(witness)
        return self._order

    def _add_ceiling(self, witness: Witness) -> None:
        if not (self.objective.is_numeric and witness.criterion.is_numeric):
            return
        plain = self.model.restrict(witness.domain).contracted()
        ceiling = lagrangian(plain, witness.model, witness.level, self.space.of_policy)
        if ceiling is not None:
            box = self.rules.box
            self._order.insert(0, Witness(self.objective, witness.variant, box, ceiling=ceiling))

    @property
    def _of_conditions(self) -> list[Witness]:
        return [witness for witness in self._all if witness.is_condition]

    def _witness(self, criterion: Criterion, variant: Box) -> Witness:
        self.knowledge.add_witness(variant, criterion.number)
        key = criterion.number, key_of(variant)
        return next(witness for witness in self._all if witness is self._witnesses[key])

    def _has_other_variants(self, criterion: Criterion, policy: Box) -> bool:
        """Return whether passing the criterion's witnesses may leave variants to verify."""
        known = sum(number == criterion.number for number, _ in self._witnesses)
        n_variants = 1 if criterion.is_mean else self.space.n_variants(policy)
        return self.rules.has_ties or n_variants > known

    def _failed_variant(self, condition: Criterion, policy: Box) -> Box | None:
        if not self._has_other_variants(condition, policy):
            return None
        assert condition.floor is not None
        # Starting from the floor lets the verifier pass over all that is no worse.
        harmless = Worst(condition.floor, policy)
        verifier = self._verifier(condition, policy, harmless, condition.floor, _SAMPLE)
        verifier.run([policy])
        return verifier.worst.variant if verifier.worst.value < condition.floor else None

    def _verifier(
        self, criterion: Criterion, policy: Box, worst: Worst, cutoff: float, sample: int
    ) -> Verifier:
        chains = criterion.model.restrict(policy).contracted()
        verifier = Verifier(self.space, chains, policy, worst, cutoff, self.rules.satisfiable)
        if cutoff > -math.inf and self.space.n_variants(policy) > 4 * sample:
            for _ in range(sample):
                verifier.test(self.space.random_variant(policy, self.rng))
        return verifier

    def _any_variant(self, policy: Box) -> Worst:
        variant = self.rules.some_variant(policy, self.rng)
        return Worst(self.model.restrict(policy & variant).bound(), variant)
