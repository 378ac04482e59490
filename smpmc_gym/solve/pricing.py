"""Propose tables for a problem with side conditions, by putting a price on each of them.

For the objective f and the conditions g[i] >= floor[i], the Lagrangian is

    f + sum over i of price[i] * (g[i] - floor[i]).

A table that is best for it tends to be good for the real question, and policy iteration finds one.
A price rises while such tables fail its condition and falls otherwise, in ever shorter steps. Each
table is verified like any other candidate, so the prices prove nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from smpmc_gym.model.problem import Box
from smpmc_gym.solve.portfolio.strategy import Strategy

_DISCOUNTS = (0.999, 0.99, 0.9999)
_ROUNDS_PER_DISCOUNT = 24
_IMPROVEMENTS = 8
_MOST_ADVISERS = 4


@dataclass
class PriceSearch:
    """The state of the search for prices. Each has a factor, which is below 1 while it falls."""

    policy: Box | None = None
    rounds: int = 0
    factors: dict[int, float] = field(default_factory=dict)


class Pricing(Strategy[PriceSearch]):
    """Policy iteration on the Lagrangian, within a bisection of its multipliers."""

    seeks_trees, is_complete = False, False

    def start(self) -> list[PriceSearch]:
        return [PriceSearch()] if self.workspace.space.controllable.any() else []

    def promise(self, parts: list[PriceSearch], spent: int) -> float:
        """Once the prices have settled for each discount, there is little more to find."""
        return 1.0 if parts[0].rounds < _ROUNDS_PER_DISCOUNT * len(_DISCOUNTS) else 0.05

    def advance(self, parts: list[PriceSearch], until: int) -> None:
        search, workspace = parts[0], self.workspace
        while self.knowledge.wants_table and workspace.meter.spent < until:
            discount = _DISCOUNTS[search.rounds // _ROUNDS_PER_DISCOUNT % len(_DISCOUNTS)]
            search.policy = policy = self._improved(search.policy, discount)
            search.rounds += 1
            if workspace.rules.allows(policy):
                workspace.offer(policy, self.knowledge.table_cutoff)
            self._reprice(search, policy)

    def _improved(self, policy: Box | None, discount: float) -> Box:
        workspace = self.workspace
        if policy is None:
            policy = workspace.rounded(workspace.rules.box, workspace.prior)
        for _ in range(_IMPROVEMENTS):
            workspace.meter.charge(50_000)
            loss = np.where(policy, 0.0, 1e-12 * workspace.model.frame.scale)  # Ties stay.
            for witness in workspace.witnesses[:_MOST_ADVISERS]:
                loss += witness.guide(discount).deviations(policy, witness.domain, 0.01).loss
            before, policy = policy, workspace.rounded(workspace.rules.box, loss)
            if np.array_equal(before, policy):
                break
        return policy

    def _reprice(self, search: PriceSearch, policy: Box) -> None:
        penalty = self.workspace.penalty
        for shortfall, witness in penalty.shortfalls(policy):
            number, rises = witness.criterion.number, shortfall > 1e-9
            factor = search.factors.get(number, 8.0 if rises else 1 / 8)
            if rises != (factor > 1):
                step = max(1.02, math.sqrt(max(factor, 1 / factor)))
                factor = step if rises else 1 / step
            search.factors[number] = factor
            self.knowledge.prices[number] = min(1e15, max(1e-15, penalty.price(witness) * factor))
        if search.rounds % _ROUNDS_PER_DISCOUNT == 0:
            search.factors = dict.fromkeys(search.factors, 2.0)
