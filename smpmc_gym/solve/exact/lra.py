"""The paper's baseline: the whole question as one formula of linear real arithmetic.

It is exact and slow, and uses none of the engine's bounds or encodings, so it serves as a second
oracle. The universal quantifier is written out, with one copy of the chain for each variant.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import TypeAlias

import numpy as np
import z3

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.equality import margin
from smpmc_gym.model.mdp import END, NONE, START
from smpmc_gym.model.problem import (
    Assertion,
    Box,
    CostLimit,
    Exclusion,
    Problem,
    Verdict,
    option_name,
)

_Node: TypeAlias = tuple[int, int, int]
"""A state, the steps taken, and the horizon. Without a horizon, steps are not counted."""


def solve_lra(problem: Problem, deadline: Deadline) -> tuple[Verdict, Box | None]:
    """Decide whether a policy within the size reaches the threshold, and return it if so."""
    if problem.threshold is None:
        raise ValueError("SMT(LRA) decides a threshold, and this problem has none.")
    if problem.conditions or problem.mean:
        raise ValueError("SMT(LRA) decides one worst-case threshold, with no side conditions.")
    encoding = _Encoding(problem)
    solver = z3.Solver(ctx=encoding.context)
    try:
        for formula in encoding.formulas():
            deadline.check()
            solver.add(formula)
    except OutOfTime:
        return Verdict.UNKNOWN, None
    if math.isfinite(deadline.remaining):
        solver.set(timeout=min(2**31, math.ceil(1000 * deadline.remaining) + 1))
    verdict = Verdict(str(solver.check()))
    if verdict != Verdict.SAT:
        return verdict, None
    model = solver.model()
    picked = [z3.is_true(model.eval(option, model_completion=True)) for option in encoding.option]
    return verdict, np.array(picked, np.bool_) | ~encoding.space.of_policy


class _Encoding:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = Space(problem.mdp)
        self.context = z3.Context()
        self.option = [
            z3.Bool(option_name(i), self.context) for i in range(len(self.space.parameter))
        ]

    def formulas(self) -> Iterator[z3.BoolRef]:
        for parameter in np.flatnonzero(self.space.controllable).tolist():
            yield z3.PbEq([(option, 1) for option in self.option[self.space.options(parameter)]], 1)
        yield from self._constraints()
        if self.problem.tree:
            yield from self._tree()
        yield from self._every_variant()

    def number(self, value: Fraction) -> z3.ArithRef:
        return z3.RealVal(str(value), self.context)

    def _constraints(self) -> Iterator[z3.BoolRef]:
        for constraint in self.problem.constraints:
            if isinstance(constraint, Exclusion):
                yield from (z3.Not(self.option[option]) for option in constraint.options)
            elif isinstance(constraint, CostLimit):
                zero = self.number(Fraction(0))
                costs = zip(self.option, constraint.cost, strict=True)
                paid = [z3.If(option, self.number(_exact(c)), zero) for option, c in costs if c]
                yield z3.Sum(zero, *paid) <= self.number(_exact(constraint.limit))

    def _tree(self) -> Iterator[z3.BoolRef]:
        """Test `j` hangs the nodes `2j + 1` and `2j + 2` below the node `parent[j]`, if any."""
        rows, max_depth = self.problem.rows, self.problem.max_depth
        assert rows is not None
        n_tests = max(0, min(len(rows) - 1, ((self.problem.max_nodes or 2 * len(rows)) - 1) // 2))
        n_tests = n_tests if max_depth is None else min(n_tests, 2**max_depth - 1)
        parent, feature, threshold, depth, action, memory = (
            z3.IntVector(name, 2 * n_tests + 1, self.context)
            for name in ("parent", "feature", "threshold", "depth", "action", "memory")
        )
        for j in range(n_tests):
            yield z3.And(parent[j] <= 2 * j, feature[j] >= 0, feature[j] < rows.features.shape[1])
            if max_depth is not None:
                yield z3.And(depth[j] >= 1, depth[j] <= max_depth)
                for node in range(1, 2 * j + 1):
                    yield z3.Implies(parent[j] == node, depth[j] > depth[(node - 1) // 2])
        for row, values in enumerate(rows.features.tolist()):
            visits = [z3.BoolVal(True, self.context)]
            for j in range(n_tests):
                asked = z3.Or([z3.And(parent[j] == n, at) for n, at in enumerate(visits)])
                tests = [z3.And(feature[j] == f, threshold[j] >= v) for f, v in enumerate(values)]
                visits += [z3.And(asked, z3.Or(tests)), z3.And(asked, z3.Not(z3.Or(tests)))]
            for node, at in enumerate(visits):
                ends = z3.And(at, *(parent[j] != node for j in range(n_tests)))
                yield z3.Implies(ends, self._picks(action[node], rows.action_option[row]))
                if rows.memory > 1:
                    yield z3.Implies(ends, self._picks(memory[node], rows.memory_option[row]))

    def _picks(self, index: z3.ArithRef, options: np.ndarray) -> z3.BoolRef:
        return z3.Or(
            [z3.And(index == i, self.option[o]) for i, o in enumerate(options) if o != NONE]
        )

    def _every_variant(self) -> Iterator[z3.BoolRef]:
        """Require that some variant meets the assertions, and that the policy holds in all such."""
        scripts = [c.script for c in self.problem.constraints if isinstance(c, Assertion)]
        parts = [part for s in scripts for part in z3.parse_smt2_string(s, ctx=self.context)]
        asserted = z3.And(*parts, self.context)
        uncontrollable = np.flatnonzero(~self.space.of_policy)
        admissions = []
        for number, variant in enumerate(self._variants()):
            known = [(self.option[i], z3.BoolVal(variant[i], self.context)) for i in uncontrollable]
            admissions.append(z3.substitute(asserted, *known))
            yield from _Chain(self, variant, str(number)).formulas(admissions[-1])
        yield z3.Or(admissions)

    def _variants(self) -> Iterator[Box]:
        mdp = self.problem.mdp
        sides = [range(len(mdp.parameters[p].options)) for p in self.space.uncontrollable]
        for assignment in itertools.product(*sides):
            if mdp.admitted is None or assignment in mdp.admitted:
                yield self.space.variant(assignment)


class _Chain:
    """Says that the policy's gain in one variant, which is minus a cost, reaches the threshold.

    Each node that the policy reaches has a `gain` of at most what its choice gives. That makes it a
    lower bound, except in a loop that is never left. There, a falling `rank` rules out false hopes.
    """

    def __init__(self, encoding: _Encoding, variant: Box, name: str) -> None:
        self._encoding, self._variant, self._name = encoding, variant, name
        self._mdp, self._context = encoding.problem.mdp, encoding.context
        self._sign = 1 if self._mdp.measure.maximize else -1

    def formulas(self, admitted: z3.BoolRef) -> Iterator[z3.BoolRef]:
        start = (START, 0, NONE)
        yield z3.Implies(admitted, z3.And(self._flag("reached", start), self._suffices(start)))
        seen, waiting = {start}, [start]
        while waiting:
            node = waiting.pop()
            for choice in range(*self._mdp.choice_start[node[0] : node[0] + 2]):
                if (color := self._color(choice)) is not None:
                    branches = list(self._branches(node, choice))
                    taken = z3.And(self._flag("reached", node), *color)
                    yield z3.Implies(taken, self._step(node, branches))
                    waiting += (new := {to for *_, to in branches if to is not None} - seen)
                    seen |= new

    def _suffices(self, start: _Node) -> z3.BoolRef:
        problem, gain = self._encoding.problem, self._real("gain", start)
        assert problem.threshold is not None
        on_graph = self._mdp.measure.is_probability and problem.threshold in (0, 1)
        tie = Fraction(0 if on_graph else margin(problem.threshold))
        floor = self._sign * _exact(problem.threshold)
        if problem.strict:
            return gain > self._encoding.number(floor + tie)
        return gain >= self._encoding.number(floor - tie)

    def _color(self, choice: int) -> list[z3.BoolRef] | None:
        """Return what the policy must pick for a choice, or None if the variant rules it out."""
        mdp, needs = self._mdp, []
        for literal in mdp.color_literal[slice(*mdp.color_start[choice : choice + 2])]:
            options = mdp.literal_option[slice(*mdp.literal_start[literal : literal + 2])]
            if not self._variant[options].any():
                return None
            if self._encoding.space.of_policy[options[0]]:
                needs.append(z3.Or([self._encoding.option[option] for option in options]))
        return needs

    def _branches(
        self, node: _Node, choice: int
    ) -> Iterator[tuple[Fraction, Fraction, _Node | None]]:
        """Yield probabilities that sum to exactly 1, each with its gain and where it leads."""
        mdp, (state, steps, horizon) = self._mdp, node
        after = (0, int(mdp.horizon[choice])) if state == START else (steps, horizon)
        after = (steps + 1, horizon) if horizon != NONE else after
        branches = range(*mdp.branch_start[choice : choice + 2])
        total = sum(_exact(mdp.probability[branch]) for branch in branches)
        for branch in branches:
            reward = _exact(mdp.reward[branch])
            if mdp.clock_row is not None and mdp.clock_row[branch] != NONE:
                reward += _exact(mdp.clock_reward[mdp.clock_row[branch], steps])
            target = int(mdp.target[branch])
            to = None if target == END or after[0] == after[1] else (target, *after)
            yield _exact(mdp.probability[branch]) / total, self._sign * reward, to

    def _step(
        self, node: _Node, branches: list[tuple[Fraction, Fraction, _Node | None]]
    ) -> z3.BoolRef:
        measure, number = self._mdp.measure, self._encoding.number
        discount = 1 if node[0] == START else _exact(measure.discount)
        onward = [(p, to) for p, _, to in branches if to is not None]
        now = number(sum((p * gain for p, gain, _ in branches), Fraction(0)))
        later = [number(p * discount) * self._real("gain", to) for p, to in onward]
        bounded = z3.And(
            self._real("gain", node) <= z3.Sum(now, *later),
            *(self._flag("reached", to) for _, to in onward),
        )
        if len(onward) < len(branches) or discount < 1 or node[2] != NONE:
            return z3.And(bounded, z3.Not(self._flag("trapped", node)))
        if measure.must_end and measure.maximize:  # Never to end is worth infinity: no bound holds.
            trap = [self._flag(f, to) for _, to in onward for f in ("trapped", "reached")]
            return z3.If(self._flag("trapped", node), z3.And(trap), bounded)
        nearer = z3.Or([self._real("rank", to) < self._real("rank", node) for _, to in onward])
        if measure.must_end:
            return z3.And(bounded, nearer)
        if any(gain > 0 for _, gain, _ in branches):
            return bounded
        return z3.And(bounded, z3.Or(nearer, self._real("gain", node) <= 0))

    def _real(self, kind: str, node: _Node) -> z3.ArithRef:
        return z3.Real(f"{kind} {self._name} {node}", self._context)

    def _flag(self, kind: str, node: _Node) -> z3.BoolRef:
        return z3.Bool(f"{kind} {self._name} {node}", self._context)


def _exact(value: float) -> Fraction:
    """Return the simple fraction that a float was rounded from, if there is one: it is faster."""
    simple = Fraction(value).limit_denominator(10**7)
    return simple if math.isclose(simple, value, rel_tol=1e-15) else Fraction(value)
