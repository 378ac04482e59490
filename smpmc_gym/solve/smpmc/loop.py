"""Satisfiability modulo probabilistic model checking: Z3 proposes, and the theory bounds.

The question is whether some policy that meets the constraints reaches the cutoff in all variants.
Z3 searches the policy's options, and the theory solver cuts off each partial assignment whose bound
fails in some witness. A full assignment that survives is verified over all variants, and a variant
that it fails in is a new witness, with a conflict that rules the candidate out. Conflicts exclude
only policies that fail, so `unsat` proves that there is none.
"""

from __future__ import annotations

import math
from itertools import islice
from statistics import fmean
from typing import NamedTuple

import numpy as np
import z3

from smpmc_gym.model.mdp import NONE
from smpmc_gym.model.problem import Box, option_name
from smpmc_gym.model.tree import Node
from smpmc_gym.solve.knowledge import Conflict
from smpmc_gym.solve.portfolio.strategy import Part, Strategy
from smpmc_gym.solve.smpmc.theory import Theory, explain
from smpmc_gym.solve.smpmc.tree_encoding import TreeEncoding
from smpmc_gym.solve.smpmc.z3_solver import OptionSolver, no
from smpmc_gym.solve.workspace import Workspace

_PASSES_PER_CONFLICT = 2_000
_LONG_CONFLICT = 500
_SPLITS_WELL = 4
"""The most tests for which splitting the search among workers by the root test saves time."""


class Candidate(NamedTuple):
    """A proposed policy, with its tree if trees are sought."""

    policy: Box
    tree: Node | None


class CandidateSolver:
    """Proposes policies that meet the constraints, and that no known conflict covers."""

    def __init__(self, workspace: Workspace, n_tests: int | None) -> None:
        self.is_exhausted = False
        self.lowest_cutoff = -math.inf
        """The conflicts that are asserted hold for no cutoff below this."""
        self._workspace, self._space = workspace, workspace.space
        self._smt = OptionSolver(workspace.space, workspace.meter, workspace.seed)
        self._theory = Theory(workspace, self._smt)
        self._asserted: set[bytes] = set()
        self._unwatched: list[int] = []
        self._encoding = None
        if n_tests is not None:
            max_depth = workspace.knowledge.question.max_depth
            n_tests -= workspace.trees.fewest_tests
            self._encoding = TreeEncoding(self._smt, workspace.trees, n_tests, max_depth)
        workspace.rules.impose(self._smt, self._introduce)

    def propose(self, cutoff: float, until: int, roots: range = range(0)) -> Candidate | None:
        """Return None when there is none left (`is_exhausted`), or when the meter reads `until`."""
        knowledge, self.is_exhausted = self._workspace.knowledge, False
        while self._workspace.meter.spent < until:
            self._workspace.meter.deadline.check()
            if not self._catch_up(cutoff, until):
                break
            answer = self._theory.check(self._with_root_in(roots), cutoff, until)
            while self._theory.found:
                knowledge.add_conflict(conflict := self._theory.found.pop())
                self._note(conflict)
            if not answer:
                self.is_exhausted = answer is False
                break
            if (candidate := self._tree() if self._encoding else self._table()) is not None:
                return candidate
        return None

    def _catch_up(self, cutoff: float, until: int) -> bool:
        """Assert the conflicts that are new. Return False if the turn ends first."""
        conflicts, meter = self._workspace.knowledge.conflicts, self._workspace.meter
        for key in sorted(conflicts.keys() - self._asserted):
            if conflicts[key].rules_out(cutoff):
                for parameter in self._space.parameter[conflicts[key].escapes].tolist():
                    if meter.spent >= until:
                        return False
                    self._introduce(parameter)
                self._assert(conflicts[key])
        self._smt.flush()
        self._theory.watch(self._unwatched)
        self._unwatched.clear()
        return True

    def _assert(self, conflict: Conflict) -> None:
        self._smt.clause(*map(option_name, conflict.escapes.tolist()))
        self._asserted.add(conflict.escapes.tobytes())
        self._note(conflict)

    def _note(self, conflict: Conflict) -> None:
        """Raise `lowest_cutoff` for a conflict that Z3 has learned."""
        if not conflict.is_absolute:
            self.lowest_cutoff = max(self.lowest_cutoff, math.nextafter(conflict.bound, math.inf))

    def _introduce(self, parameter: int) -> None:
        if self._smt.known[parameter]:
            return
        if self._encoding is None or not self._space.controllable[parameter]:
            self._declare(parameter)
        else:
            self._add_row(self._workspace.trees.row_of[parameter])

    def _add_row(self, row: int) -> None:
        assert self._encoding is not None
        options = self._workspace.trees.options[row]
        for parameter in np.unique(self._space.parameter[options[options != NONE]]).tolist():
            self._declare(parameter)
        self._encoding.add_row(row)

    def _declare(self, parameter: int) -> None:
        self._smt.introduce(parameter)
        for option in range(*self._space.start[parameter : parameter + 2]):
            if not self._workspace.rules.box[option]:
                self._smt.require(no(option_name(option)))
            elif self._space.of_policy[option]:
                self._unwatched.append(option)

    def _with_root_in(self, roots: range) -> list[z3.BoolRef]:
        if self._encoding is None or not roots:
            return []
        first, end = self._encoding.later(0, roots.start), self._encoding.later(0, roots.stop)
        lower = [] if first == "true" else [self._smt.constant(first)]
        return lower + ([] if end == "false" else [self._smt.negation(end)])

    def _tree(self) -> Candidate | None:
        assert self._encoding is not None
        trees, tree = self._workspace.trees, self._encoding.tree(self._smt.model())
        if not (misfits := trees.misfits(tree)):
            return Candidate(trees.policy(tree), tree)
        for rows in misfits:
            self._add_row(int(self._workspace.rng.choice(trees.members(rows))))
        return None

    def _table(self) -> Candidate:
        """Return Z3's table, with the parameters that it does not know set by best schedulers."""
        workspace, space = self._workspace, self._space
        box = self._smt.model().narrow(space, workspace.rules.box) | ~space.of_policy
        score = np.zeros(len(box))
        for witness in workspace.obligations(box):
            part = witness.model.restrict(box)
            advice = part.advise(box & witness.variant)
            loss = advice.loss + 1e-9 * part.frame.scale * advice.missed
            score += workspace.penalty.price(witness) * loss
        return Candidate(workspace.rounded(box, score), None)


def find_robust(
    workspace: Workspace, candidates: CandidateSolver, cutoff: float, until: int, roots: range
) -> bool:
    """Look for a policy that meets the cutoff in every variant, and return whether one is found."""
    while (candidate := candidates.propose(cutoff, until, roots)) is not None:
        witness = workspace.offer(candidate.policy, cutoff, candidate.tree)
        if witness is None:
            return True
        workspace.knowledge.add_conflict(explain(workspace, witness, candidate.policy, cutoff))
    return False


class _WithZ3(Strategy[Part]):
    """A strategy that runs Z3, with a solver for each of the latest sizes."""

    is_complete = True

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._solvers: dict[int | None, CandidateSolver] = {}

    def refutes(self, n_tests: int | None, cutoff: float, until: int, roots: range) -> bool:
        """Search trees of one size, or tables for None. Return whether none meets the cutoff."""
        solver = self._solvers.get(n_tests)
        if solver is None or cutoff < solver.lowest_cutoff:
            near = range((n_tests or 0) - 1, (n_tests or 0) + 2)
            self._solvers = {n: s for n, s in self._solvers.items() if n in near}
            solver = self._solvers[n_tests] = CandidateSolver(self.workspace, n_tests)
        return not find_robust(self.workspace, solver, cutoff, until, roots) and solver.is_exhausted

    @property
    def entry_cost(self) -> int:
        """The work of one conflict, which takes many bounds on all that a witness can reach."""
        return _PASSES_PER_CONFLICT * max(
            witness.model.size for witness in self.workspace.witnesses
        )

    def promise(self, parts: list[Part], spent: int) -> float:
        """Return less while conflicts are long: they rule out little, and each row is encoded."""
        latest = islice(reversed(self.knowledge.conflicts.values()), 8)
        length = fmean([len(conflict.escapes) for conflict in latest] or [0])
        return max(0.02, (_LONG_CONFLICT / max(length, _LONG_CONFLICT)) ** 2)


class SmpmcTables(_WithZ3[None]):
    """Z3 with the theory solver, on tables."""

    seeks_trees = False

    def start(self) -> list[None]:
        return [None]

    def promise(self, parts: list[None], spent: int) -> float:
        """Return less without constraints, where Z3 seldom finishes before branch and bound."""
        factor = 1 if self.workspace.rules.constrained.any() else 0.3
        return factor * super().promise(parts, spent)

    def advance(self, parts: list[None], until: int) -> None:
        while parts and self.knowledge.wants_table and self.workspace.meter.spent < until:
            if self.refutes(None, self.knowledge.table_cutoff, until, range(0)):
                parts.clear()


class Size(NamedTuple):
    """The trees with so many tests whose first is among `roots`; with None, larger ones too."""

    tests: int
    roots: range | None = None


class SmpmcTrees(_WithZ3[Size]):
    """Z3 with the theory solver, on trees of each size in turn. Conflicts carry over."""

    seeks_trees = True

    def start(self) -> list[Size]:
        return [Size(self.workspace.trees.fewest_tests)]

    def is_open(self, part: Size) -> bool:
        return part.tests <= min(self.knowledge.max_tests, self.workspace.trees.most_tests)

    def prefer(self, parts: list[Size], familiar: list[Size]) -> None:
        """Put the worker's last parts on top, since Z3 keeps what it learned only there."""
        parts.sort(key=lambda part: (-part.tests, part in familiar))

    def share(self, parts: list[Size], takers: int) -> list[Size]:
        self._unfold(parts)
        tests, roots = parts.pop()
        assert roots is not None
        spare = takers - (1 if tests <= _SPLITS_WELL else 2)
        if len(roots) > 1 and sum(part.tests == tests for part in parts) < spare:
            parts.append(Size(tests, roots[len(roots) // 2 :]))
            roots = roots[: len(roots) // 2]
        return [Size(tests, roots)]

    def put_back(self, parts: list[Size], returned: list[Size]) -> None:
        parts[:] = sorted(parts + returned, key=lambda part: -part.tests)

    def advance(self, parts: list[Size], until: int) -> None:
        while parts and self.is_open(parts[-1]) and self.workspace.meter.spent < until:
            self._unfold(parts)
            tests, roots = parts[-1]
            cutoff = self.knowledge.tree_cutoff
            is_done = tests < self.knowledge.fewest_tests
            if is_done or self.refutes(tests, cutoff, until, roots or range(0)):
                parts.pop()

    def _unfold(self, parts: list[Size]) -> None:
        if parts[-1].roots is None:
            tests, trees = parts[-1].tests, self.workspace.trees
            roots = range(len(trees.tests) if tests > trees.fewest_tests else 0)
            parts[-1:] = [Size(tests + 1), Size(tests, roots)]
