"""A problem made ready for searching, with the test that every candidate goes through."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.check import normal_form
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.check.meter import Meter
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import ColoredMDP, Floats, Ints
from smpmc_gym.model.problem import Box, Problem
from smpmc_gym.model.tree import Node
from smpmc_gym.solve.knowledge import Found, Knowledge, Question
from smpmc_gym.solve.rules import Rules
from smpmc_gym.solve.tree_space import TreeSpace
from smpmc_gym.solve.worst_case import Verifier, Worst

Form = Callable[[ColoredMDP, Meter], SubMDP]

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


class Witness:
    """A variant that candidates are held against first."""

    def __init__(self, variant: Box, space: Workspace) -> None:
        self.variant, self._workspace = variant, space
        self.model = space.model.restrict(variant & space.rules.box).contracted()
        self._guides: dict[float, SubMDP] = {}

    def guide(self, discount: float) -> SubMDP:
        """Return finite values for heuristics to follow: the true ones, where 1 gives such."""
        if discount not in self._guides:
            frame = self._numeric.frame
            is_finite = frame.always_ends or min(frame.horizons) > 0
            smoothed = normal_form.smoothed(self._numeric, min(discount, 1 - 1e-5))
            self._guides[discount] = self._numeric if discount == 1 and is_finite else smoothed
        return self._guides[discount]

    @cached_property
    def _numeric(self) -> SubMDP:
        workspace = self._workspace
        if workspace.numeric is workspace.model:
            return self.model
        return workspace.numeric.restrict(self.variant & workspace.rules.box).contracted()


class Workspace:
    """Each worker has its own. It holds caches, and the `knowledge` that comes with each task."""

    def __init__(self, problem: Problem, form: Form, seed: int) -> None:
        load_kernels()
        self.problem, self._form, self.seed = problem, form, seed
        self.meter = Meter()
        self.space = Space(problem.mdp)
        self.rules = Rules(problem, self.space, self.meter)
        self.model = form(problem.mdp, self.meter).contracted()
        self.knowledge = Knowledge(Question(tree=False), problem.mdp.largest_reward)
        self.rng = np.random.default_rng(seed)
        self.patience = math.inf
        """How much work `offer` may put into one verification."""
        self.strategies: dict[type, Any] = {}
        self._witnesses: dict[bytes, Witness] = {}
        self._order: list[Witness] = []

    def __reduce__(self) -> tuple[type, tuple[Problem, Form, int]]:
        return Workspace, (self.problem, self._form, self.seed)

    def close(self) -> None:
        """Drop the caches that refer back to this. Each Z3 context in them holds megabytes."""
        for cache in (self.strategies, self._witnesses, self._order):
            cache.clear()

    @cached_property
    def trees(self) -> TreeSpace:
        """The trees over the problem's rows."""
        assert self.problem.rows is not None
        return TreeSpace(self.problem.rows, self.space, self.rules.box)

    @cached_property
    def numeric(self) -> SubMDP:
        """The model with its values, also where `model` asks only what is sure or possible."""
        if self._form is normal_form.values:
            return self.model
        return normal_form.values(self.problem.mdp, self.meter).contracted()

    @cached_property
    def prior(self) -> Floats:
        """By option: what it loses over all states, to a scheduler that picks the variant too."""
        box = self.rules.box
        loss = normal_form.smoothed(self.numeric, 0.99).deviations(box, box, spread=1.0).loss
        return loss + 1e6 * self.model.frame.scale * self.rules.cost

    @property
    def witnesses(self) -> list[Witness]:
        """The one that last failed a candidate comes first."""
        for key, variant in self.knowledge.witnesses.items():
            if key not in self._witnesses:
                self._witnesses[key] = Witness(variant, self)
                self._order.insert(0, self._witnesses[key])
        return self._order

    def binding(self, box: Box) -> list[Witness]:
        """Return the witnesses that every policy in the box must answer for."""
        if not self.rules.has_ties:
            return self.witnesses.copy()
        return [w for w in self.witnesses if self.rules.escapes(box, w.variant) is not None]

    def reached_parameters(self, box: Box) -> Ints:
        """Return the parameters that can matter to a policy in the box, in any variant."""
        return self.model.restrict(box).parameters()

    def promote(self, witness: Witness) -> None:
        """Try this witness first from now on."""
        self._order.remove(witness)
        self._order.insert(0, witness)

    def offer(self, policy: Box, cutoff: float, tree: Node | None = None) -> Witness | None:
        """Record an allowed policy if it always meets the cutoff, or else return a witness."""
        chains = []
        for witness in self.binding(policy):
            chains.append((witness.model.restrict(policy), witness.variant))
            if not chains[-1][0].reaches(cutoff):
                self.promote(witness)
                return witness
        values = (Worst(chain.bound(), variant) for chain, variant in chains)
        worst = min(values, key=lambda w: w.value) if chains else self._any_variant(policy)
        trial = Trial(policy, tree, cutoff, worst, [policy])
        if self.rules.has_ties or self.space.n_variants(policy) > len(chains):
            trial = self.verify(trial, self.patience, sample=_SAMPLE)
            if trial.boxes:
                raise Unfinished(trial)
        return self.conclude(trial)

    def verify(self, trial: Trial, work: float, sample: int = 0) -> Trial:
        """Go on with a verification for about so much work, after trying a random `sample`."""
        policy, _, cutoff, worst, boxes = trial
        chains = self.model.restrict(policy).contracted()
        verifier = Verifier(self.space, chains, policy, worst, cutoff, self.rules.satisfiable)
        if cutoff > -math.inf and self.space.n_variants(policy) > 4 * sample:
            for _ in range(sample):
                verifier.test(self.space.random_variant(policy, self.rng))
        boxes = verifier.run(boxes, self.meter.spent + work)
        return trial._replace(worst=verifier.worst, boxes=boxes)

    def conclude(self, trial: Trial) -> Witness | None:
        """Record a verified candidate, or else return the witness that it failed in."""
        variant = trial.worst.variant
        if trial.worst.value >= trial.cutoff:
            self.knowledge.record(Found(trial.policy, trial.tree, *trial.worst))
            return None
        self.knowledge.add_witness(variant)
        return next(w for w in self.witnesses if np.array_equal(w.variant, variant))

    def _any_variant(self, policy: Box) -> Worst:
        variant = self.rules.some_variant(policy, self.rng)
        return Worst(self.model.restrict(policy & variant).bound(), variant)
