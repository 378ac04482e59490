"""Decide which policies in a box a problem's constraints allow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import z3

from smpmc_gym.check.meter import Meter
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import Bools, Ints
from smpmc_gym.model.problem import (
    Assertion,
    Box,
    Constraint,
    CostLimit,
    Exclusion,
    Problem,
    option_name,
)
from smpmc_gym.model.tree import HOLE
from smpmc_gym.solve.smpmc.z3_solver import OptionSolver, any_of, cost_ceiling, no

_NO_OPTIONS = np.zeros(0, np.int32)
_MOST_ANSWERS = 50_000


class Rules:
    """A problem's exclusions, cost limits and formulas, as tests on boxes.

    A formula that names uncontrollable parameters *ties* policies to the variants that they admit.
    """

    def __init__(self, problem: Problem, space: Space, meter: Meter) -> None:
        self._space, self._meter, self._admitted = space, meter, problem.mdp.admitted
        self._all = problem.constraints
        if problem.rows is not None and problem.template != HOLE:
            self._all += (
                Exclusion("the template", problem.rows.options_against(problem.template)),
            )
        self._limits = [c for c in self._all if isinstance(c, CostLimit)]
        self._formulas = [c for c in self._all if isinstance(c, Assertion)]
        self._ties = [c for c in self._formulas if not space.controllable[list(c.parameters)].all()]
        self.box = space.everything()
        """What the exclusions leave."""
        for constraint in self._all:
            if isinstance(constraint, Exclusion):
                self.box[constraint.options] = False
        self.constrained = self._parameters([*self._limits, *self._formulas])
        """The parameters that cannot be set each by itself."""
        self.cost = sum((limit.cost for limit in self._limits), np.zeros(len(self.box)))
        self._in_formulas = self._parameters(self._formulas)[space.parameter]
        self._answers: dict[bytes, bool] = {}

    @property
    def has_ties(self) -> bool:
        """Whether the variants that a policy answers for depend on the policy."""
        return bool(self._ties)

    def narrow(self, box: Box) -> Box | None:
        """Drop options that cost too much. Return None if the box holds no allowed policy."""
        for limit in self._limits:
            cheapest = np.minimum.reduceat(
                np.where(box, limit.cost, np.inf), self._space.start[:-1]
            )
            spare = cost_ceiling(limit) - cheapest.sum()
            if spare < 0:
                return None
            box = box & (limit.cost - cheapest[self._space.parameter] <= spare)
        return box if self.satisfiable(box) else None

    def allows(self, policy: Box) -> bool:
        """Return whether a policy meets the constraints."""
        return self.narrow(policy) is not None

    def satisfiable(self, box: Box) -> bool:
        """Return whether the formulas hold for some policy and some variant in the box."""
        if not self._formulas:
            return True
        key = box[self._in_formulas].tobytes()
        if key not in self._answers:
            if len(self._answers) > _MOST_ANSWERS:
                self._answers.clear()
            self._answers[key] = self._positive.decide(self._outside(self._positive, box))
        return self._answers[key]

    def some_variant(self, box: Box, rng: np.random.Generator) -> Box:
        """Return a variant that some policy in the box admits. There must be one."""
        if not self._ties:
            return self._space.random_variant(box, rng)
        self._positive.decide(self._outside(self._positive, box))
        return self._positive.model().narrow(self._space, box) | self._space.of_policy

    def escapes(self, box: Box, variant: Box) -> Ints | None:
        """Return None unless every policy in the box admits the variant.

        Otherwise, return options outside the box, one of which a policy needs to avoid it.
        """
        if not self._ties:
            return _NO_OPTIONS
        smt, options = self._negative, np.flatnonzero(self._in_formulas & ~(box & variant))
        assumptions = self._outside(smt, box & variant)
        if smt.decide(assumptions):
            return None
        core = {term.get_id() for term in smt.solver.unsat_core()}
        needed = options[np.array([term.get_id() in core for term in assumptions], np.bool_)]
        return needed[self._space.of_policy[needed]].astype(np.int32)

    def around(self, policy: Box) -> Box:
        """Return a box of policies that are all allowed, and admit what this one admits."""
        box = self.box & (policy | ~(self._in_formulas & self._space.of_policy))
        for limit in self._limits:
            paid = np.add.reduceat(limit.cost * policy, self._space.start[:-1])
            box &= limit.cost <= paid[self._space.parameter]
        return box

    def impose(self, smt: OptionSolver, introduce: Callable[[int], None]) -> None:
        """Assert all but the exclusions, which go with each parameter as it is introduced."""
        for parameter in np.flatnonzero(self.constrained).tolist():
            introduce(parameter)
        self._assert(smt, [*self._limits, *self._formulas])

    def contradiction(self) -> tuple[str, ...]:
        """Return the names of constraints that cannot hold together, none of them needlessly."""
        if self._consistent(self._all):
            return ()
        needed = list(self._all)
        for constraint in self._all:
            if not self._consistent(rest := [c for c in needed if c is not constraint]):
                needed = rest
        return tuple(constraint.name for constraint in needed)

    def _consistent(self, constraints: Sequence[Constraint]) -> bool:
        box = self._space.everything()
        for exclusion in (c for c in constraints if isinstance(c, Exclusion)):
            box[exclusion.options] = False
        if not self._space.counts(box).all():
            return False
        others = [c for c in constraints if not isinstance(c, Exclusion)]
        if not others:
            return True
        smt = self._solver(self._parameters(others))
        for option in np.flatnonzero(~box & smt.known[self._space.parameter]):
            smt.require(no(option_name(option)))
        self._assert(smt, others)
        return smt.decide([])

    @cached_property
    def _positive(self) -> OptionSolver:
        smt = self._solver(self._parameters(self._formulas))
        self._assert(smt, self._formulas)
        return smt

    @cached_property
    def _negative(self) -> OptionSolver:
        smt = self._solver(self._parameters(self._formulas))
        smt.solver.add(z3.Not(z3.And(*map(smt.formula, self._ties), smt.context)))
        return smt

    def _solver(self, parameters: Bools) -> OptionSolver:
        smt = OptionSolver(self._space, self._meter)
        for parameter in np.flatnonzero(parameters).tolist():
            smt.introduce(parameter)
        return smt

    def _assert(self, smt: OptionSolver, constraints: Sequence[Constraint]) -> None:
        for constraint in constraints:
            smt.solver.add(smt.formula(constraint))
        if self._admitted is not None and any(c in self._ties for c in constraints):
            first = self._space.first_of_variant
            variants = (" ".join(map(option_name, first + at)) for at in self._admitted.members())
            smt.require(any_of(f"(and true {picks})" for picks in variants))

    def _outside(self, smt: OptionSolver, box: Box) -> list[z3.BoolRef]:
        options = np.flatnonzero(self._in_formulas & ~box).tolist()
        return [smt.negation(option_name(option)) for option in options]

    def _parameters(self, constraints: Sequence[Constraint]) -> Bools:
        named = np.zeros(len(self._space.controllable), np.bool_)
        for constraint in constraints:
            if isinstance(constraint, CostLimit):
                named[self._space.parameter[constraint.cost != 0]] = True
            elif isinstance(constraint, Assertion):
                named[list(constraint.parameters)] = True
                named[self._space.uncontrollable] |= constraint in self._ties
        return named
