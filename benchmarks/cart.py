"""The usual way to a small tree, as a peer: fit CART to the best table, and prune it."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from smpmc_gym._deadline import Deadline
from smpmc_gym.model.problem import Problem
from smpmc_gym.solve import solve
from smpmc_gym.solve.workspace import Workspace

TABLE_SECONDS = 20


class Cart:
    """Fits the rows that the table reaches, all alike or weighted by their visits."""

    def __init__(self, problem: Problem) -> None:
        problem = replace(problem, tree=False, max_nodes=None, threshold=None)
        self.table = solve(problem, Deadline(TABLE_SECONDS)).solution
        self._rows, self._workspace = problem.rows, Workspace(problem, seed=0)
        space, policy = self._workspace.space, self.table.policy
        chains, flow = self._workspace.model.restrict(policy), 0.0
        for variant in map(space.variant, space.assignments(policy)):
            flow += chains.restrict(policy & variant).advise(variant).used
        visits = np.append(flow, 0.0)[self._rows.action_option].sum(axis=1)
        reached = visits > 0
        self._data = self._rows.features[reached], self._rows.decisions(policy)[0][reached]
        self._visits = visits[reached]

    def nodes(self, value: float, *, weighted: bool) -> float:
        """Bisect the path of cost-complexity pruning. Infinity means that no fit has the value."""
        weights, value = self._visits if weighted else None, value - 1e-6 * abs(value)

        def fitted(alpha: float) -> DecisionTreeClassifier:
            tree = DecisionTreeClassifier(random_state=0, ccp_alpha=max(alpha, 0.0))
            return tree.fit(*self._data, weights)

        alphas = fitted(0.0).cost_complexity_pruning_path(*self._data, weights).ccp_alphas
        passing = bisect_left(alphas, True, key=lambda a: not self._reaches(fitted(a), value))
        return fitted(alphas[passing - 1]).tree_.node_count if passing else math.inf

    def _reaches(self, tree: DecisionTreeClassifier, value: float) -> bool:
        rows, policy = self._rows, ~self._workspace.space.of_policy
        policy[rows.action_option[np.arange(len(rows)), tree.predict(rows.features)]] = True
        return self._workspace.offer(policy, value) is None
