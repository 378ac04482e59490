"""Run the searches on a problem, and work out what their results prove.

The strategies take turns until a complete one has nothing left to try, or time runs out. The best
tree within a size takes two rounds: one raises the value until no tree beats it, and the next holds
that value and lowers the size.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from smpmc_gym._call import Effort
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Shared, Workers
from smpmc_gym.check import normal_form
from smpmc_gym.check.meter import SECOND
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.equality import ALLOWANCE, are_equal
from smpmc_gym.model.problem import Box, Outcome, Problem, Proven, Solution, Start, Verdict
from smpmc_gym.model.tree import Tree, count_tests, depth_of
from smpmc_gym.solve.criteria import Criterion
from smpmc_gym.solve.knowledge import ANY_SIZE, Found, Question
from smpmc_gym.solve.local.distilling import as_tree
from smpmc_gym.solve.portfolio import lineup
from smpmc_gym.solve.portfolio.dispatch import Dispatcher
from smpmc_gym.solve.portfolio.schedule import Portfolio
from smpmc_gym.solve.workspace import Workspace
from smpmc_gym.solve.worst_case import Verifier, Worst


class Status(NamedTuple):
    """How a search stands, in the objective's units."""

    trying_nodes: int | None
    nodes: int | None
    value: float | None
    bound: float | None

    def __str__(self) -> str:
        parts = ["searching" if self.trying_nodes is None else f"trying {self.trying_nodes} nodes"]
        if self.value is not None:
            size = "" if self.nodes is None else f" with {self.nodes} nodes"
            parts.append(f"best value {self.value:.6g}{size}")
        if self.bound is not None and math.isfinite(self.bound):
            parts.append(f"bound {self.bound:.6g}")
        return ", ".join(parts)


class Search:
    """One run of the engine. `outcome` may be asked for at any moment."""

    def __init__(
        self,
        problem: Problem,
        seed: int = 0,
        strategies: Collection[str] | None = None,
        deadline: Deadline | None = None,
        effort: Effort | None = None,
    ) -> None:
        """Make the models ready. Raises `OutOfTime` if the deadline passes meanwhile."""
        self._problem, self._strategies, self._effort = problem, strategies, effort or Effort()
        self._workspace = Workspace(problem, seed, deadline)
        objective = self._workspace.objective
        self._sign, self._is_numeric = objective.sign, objective.is_numeric
        self._shared, self._knowledge = Shared(self._workspace), self._workspace.knowledge
        self._knowledge.question = self._question = _question(problem, objective.floor)
        self._portfolio: Portfolio | None = None
        self._as_tree: tuple[Found, Found] | None = None
        self._values: tuple[Found, list[Proven]] | None = None
        """With `_as_tree`, what was last worked out for an answer. It does not steer the search."""
        self._contradiction: tuple[str, ...] = ()
        self._ceiling = math.inf
        """No policy of the requested kind is worth more."""

    def run(self, workers: Workers, deadline: Deadline, on_turn: Callable[[], None]) -> None:
        """Search until the question is settled, or until the deadline or the end of the effort."""
        workspace, knowledge = self._workspace, self._knowledge
        workspace.meter.deadline = deadline

        with suppress(OutOfTime):
            self._contradiction = workspace.rules.contradiction()
            if self._contradiction:
                return
            variant = workspace.rules.some_variant(workspace.rules.box, workspace.rng)
            for criterion in workspace.criteria:
                knowledge.add_witness(variant, criterion.number)
            if self._problem.start is not None:
                self._begin_with(self._problem.start)
            self._settle(workers, on_turn)
            if self._asks_best_tree and knowledge.trees:
                self._ceiling = knowledge.trees[-1].value
                floor = self._equal_to_best_tree
                knowledge.question = replace(self._question, floor=floor, shrink=True)
                self._settle(workers, on_turn)

    def close(self) -> None:
        """Free the solvers and caches."""
        self._workspace.close()

    @property
    def work(self) -> int:
        """The work that this process has done so far, in the units of `Meter`."""
        return self._workspace.meter.spent

    @property
    def witnesses(self) -> list[Box]:
        """The variants that all refutations so far rest on."""
        return list(self._knowledge.witnesses.values())

    @property
    def leading_policy(self) -> Box | None:
        """The policy that would be the answer now."""
        return None if (found := self._leader()) is None else found.policy

    @property
    def has_policy(self) -> bool:
        return self._leader() is not None

    def within_tolerance(self, gain: float | None) -> float:
        """Return the cutoff of the trees that come close enough to a gain, or to the best table."""
        knowledge = self._knowledge
        return knowledge.tree_cutoff if gain is None else knowledge.within_tolerance(gain)

    def status(self) -> Status:
        """Return how the search stands, for a line of progress."""
        found = self._leader()
        trying = 2 * self._knowledge.fewest_tests + 1 if self._question.tree else None
        nodes = 2 * found.tests + 1 if found and found.tree is not None and trying else None
        if not self._is_numeric:
            return Status(trying, nodes, None, None)
        value = None if found is None else self._sign * found.value
        return Status(trying, nodes, value, self._sign * self._bound())

    def outcome(self, deadline: Deadline, bound_by: Deadline | None = None) -> Outcome:
        """Return the best so far. Raises `OutOfTime` if not even that can be put together.

        If no bound is known by `bound_by`, the solution's is infinite.
        """
        self._workspace.meter.deadline, searching = deadline, self._workspace.meter.deadline
        try:
            if (found := self._answer()) is not None:
                return Outcome(Verdict.SAT, self._solution(found, bound_by or deadline))
        finally:
            self._workspace.meter.deadline = searching
        if self._contradiction or (self._portfolio and self._is_settled()):
            return Outcome(Verdict.UNSAT, contradiction=self._contradiction)
        return Outcome(Verdict.UNKNOWN)

    @property
    def _asks_best_tree(self) -> bool:
        question = self._question
        return question.tree and question.floor is None and question.tolerance is None

    @property
    def _equal_to_best_tree(self) -> float:
        best = self._knowledge.trees[-1]
        return self._knowledge.equal_to(best.value, best.collected)

    def _begin_with(self, start: Start) -> None:
        workspace = self._workspace
        space, box = workspace.space, start.box & workspace.rules.box
        tree = start.tree.nested() if start.tree is not None and (box == start.box).all() else None
        if not (counts := space.counts(box)).all():  # Where it is forbidden, let the prior choose.
            box |= workspace.rules.box & (counts == 0)[space.parameter]
        if (space.counts(box)[space.controllable] > 1).any():
            box = workspace.rounded(box, workspace.prior)
        if workspace.rules.allows(box):
            workspace.offer(box, self._knowledge.table_cutoff, tree)

    def _settle(self, workers: Workers, on_turn: Callable[[], None]) -> None:
        weights = lineup.weights(self._workspace, self._strategies)
        self._portfolio = portfolio = Portfolio(self._workspace, weights)
        runner = portfolio if workers.is_local else Dispatcher(portfolio, self._shared, workers)
        try:
            while not self._is_settled():
                on_turn()
                self._effort.check()
                before = portfolio.spent
                runner.take_turn()
                self._effort.charge((portfolio.spent - before) / SECOND)
        finally:
            workers.abandon()

    def _is_settled(self) -> bool:
        assert self._portfolio is not None
        knowledge, question = self._knowledge, self._knowledge.question
        no_tables = self._portfolio.has_exhausted(trees=False)
        if not question.tree:
            return no_tables or not knowledge.wants_table
        if no_tables and (knowledge.best is None or knowledge.best.value < knowledge.tree_cutoff):
            return True
        if not self._portfolio.has_exhausted(trees=True):
            return False
        if (
            question.tolerance is None
            or (tree := knowledge.smallest(knowledge.tree_cutoff)) is None
        ):
            return True
        return tree.value >= knowledge.within_tolerance(self._bound())

    def _leader(self) -> Found | None:
        """Return the policy that would be the answer now, though it may not be a tree yet."""
        knowledge, question = self._knowledge, self._question
        if not question.tree:
            return knowledge.best
        if self._asks_best_tree:
            return knowledge.smallest(self._equal_to_best_tree) if knowledge.trees else None
        return knowledge.smallest(knowledge.tree_cutoff) or (
            knowledge.best if question.shrink else None
        )

    def _answer(self) -> Found | None:
        found = self._leader()
        if found is not None and self._question.tree and found.tree is None:
            if self._as_tree is None or self._as_tree[0] is not found:
                self._as_tree = found, as_tree(self._workspace, found)
            return self._as_tree[1]
        return found

    def _bound(self) -> float:
        best = self._knowledge.best.value if self._knowledge.best else -math.inf
        tables = self._portfolio.table_bound if self._portfolio else math.inf
        certain = self._sign * self._problem.mdp.limit_of_value if self._is_numeric else math.inf
        return min(self._ceiling, max(best, min(tables, certain)))

    def _solution(self, found: Found, bound_by: Deadline) -> Solution:
        workspace = self._workspace
        witnesses = tuple(witness.variant for witness in workspace.binding(found.policy))
        if self._values is None or self._values[0] is not found:
            self._values = found, [self._proven(c, found) for c in workspace.criteria]
        proven, *conditions = self._values[1]
        value = self._sign * proven.value
        searched, bound = (
            found.value if self._is_numeric else value,
            self._finite_bound(found, bound_by),
        )
        if self._question.tolerance is None:
            optimal = are_equal(searched, bound, found.collected)
        else:
            optimal = searched >= self._knowledge.within_tolerance(bound)
        is_met = bound <= searched or bound - searched <= ALLOWANCE * found.collected < math.inf
        return Solution(
            policy=found.policy,
            tree=Tree.of(found.tree) if self._question.tree and found.tree is not None else None,
            value=proven.value,
            worst_variant=proven.worst_variant,
            witnesses=witnesses,
            bound=self._sign * (value if is_met else bound) + 0.0,
            optimal=optimal,
            minimal=self._is_minimal(found),
            conditions=tuple(conditions),
        )

    def _finite_bound(self, found: Found, deadline: Deadline) -> float:
        """Where no search has a bound yet, try for that of one variant until the deadline."""
        workspace = self._workspace
        if not self._is_numeric:
            return max(self._sign, 0.0)
        has_none = self._portfolio is None or self._portfolio.table_bound == math.inf
        is_near = found.value >= self._knowledge.within_tolerance(self._bound())
        if has_none and not is_near and self._ceiling == math.inf:
            workspace.meter.deadline, box = deadline, workspace.rules.box
            with suppress(OutOfTime):
                witnesses = [w for w in workspace.obligations(box) if not w.is_condition]
                models = [w.model for w in witnesses if w.is_ceiling or w is witnesses[0]]
                bounds = (model.restrict(box).bound() for model in models or [workspace.model])
                return min(self._bound(), *bounds)
        return self._bound()

    def _is_minimal(self, found: Found) -> bool:
        if not self._question.tree:
            return False
        # While the best value is open, sizes are refuted only for values above that of `found`.
        is_open = self._asks_best_tree and self._knowledge.question.floor is None
        fewest = 0 if is_open else self._knowledge.fewest_tests
        return found.tests <= max(fewest, count_tests(self._problem.template))

    def _proven(self, criterion: Criterion, found: Found) -> Proven:
        asked, policy, variant = criterion.asked, found.policy, found.worst_variant
        if not criterion.is_numeric and not asked.strict:  # The graph has shown it to be 0 or 1.
            return Proven(max(criterion.sign, 0.0), variant)
        if criterion.number == 0 and criterion.is_numeric:
            value = found.value
        elif criterion.is_mean:
            value = criterion.numeric.restrict(policy).bound()
        else:
            value, variant = self._worst(criterion.numeric, policy, variant)
        value = criterion.without_allowance(policy & variant, value)
        if criterion.is_mean:
            every = normal_form.values(asked.mdp, self._workspace.meter)
            variant = self._worst(every, policy, variant).variant
        return Proven(criterion.sign * value + 0.0, variant)

    def _worst(self, model: SubMDP, policy: Box, variant: Box) -> Worst:
        workspace, chains = self._workspace, model.restrict(policy).contracted()
        first = Worst(chains.restrict(variant).bound(), variant)
        admits = workspace.rules.satisfiable
        verifier = Verifier(workspace.space, chains, policy, first, admits=admits)
        verifier.run([policy])
        return verifier.worst


def _question(problem: Problem, floor: float | None) -> Question:
    if not problem.tree:
        return Question(tree=False, floor=floor, max_tests=lineup.SHORTCUT_TESTS)
    if problem.max_nodes is None and problem.max_depth is None:
        tolerance = problem.tolerance if floor is None else None
        return Question(tree=True, floor=floor, tolerance=tolerance, shrink=True)
    max_tests = ANY_SIZE if problem.max_nodes is None else (problem.max_nodes - 1) // 2
    max_depth = ANY_SIZE if problem.max_depth is None else problem.max_depth
    max_tests = min(max_tests, 2 ** min(max_depth, 60) - 1)
    if depth_of(problem.template) > max_depth:
        max_tests = -1
    return Question(tree=True, floor=floor, max_tests=max_tests, max_depth=max_depth)
