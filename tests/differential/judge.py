"""Hold an answer against brute force. Like it, this imports nothing from the package.

Two values are equal within a margin. A claim must be right for values within half of it, and for
values beyond twice it; in between, rounding may decide either way.
"""

from __future__ import annotations

import math
import random
from dataclasses import dataclass, field
from fractions import Fraction

from tests.differential.brute_force import BruteForce

SURELY, PERHAPS = Fraction(1, 2), Fraction(2)


@dataclass(frozen=True)
class Answer:
    """What the package said, with values as gains."""

    verdict: str  # "sat", "unsat", "unknown", or "endless" for a loop that gains for ever
    table: tuple = ()
    nodes: int | None = None
    depth: int | None = None
    value: float = math.nan
    worst_variant: tuple = ()
    values: dict = field(default_factory=dict)
    bound: float = math.nan
    optimal: bool = False
    minimal: bool = False


class Judge:
    def __init__(self, case, values=None):
        self.case, self.oracle = case, BruteForce(case, values)
        self.is_endless = self.oracle.gains_for_ever()
        self._scale = self.oracle.largest_gain()
        tables = [] if self.is_endless else list(self.oracle.tables())
        self._policies = [(self.oracle.worst_value(t), self._size(t)) for t in tables]
        most = case.max_nodes or 99
        self._policies = [(value, size) for value, size in self._policies if size <= most]
        self.best = max((value for value, _ in self._policies), default=None)
        self.threshold = self._pick_threshold(random.Random(case.seed))

    def faults(self, answer):
        """Yield what is wrong with an answer, in words."""
        if answer.verdict not in self.verdicts():
            yield f"the verdict is {answer.verdict}, not {' or '.join(self.verdicts())}"
        elif answer.verdict == "sat":
            if not self.oracle.allows(answer.table):
                yield f"the policy {answer.table} breaks a constraint"
                return
            value = self.oracle.worst_value(answer.table)
            claims = self._values(answer, value) | self._policy(answer, value)
            claims |= self._flags(answer, value)
            yield from (f"not true: {claim}" for claim, holds in claims.items() if not holds)

    def verdicts(self):
        if self.is_endless:
            return ["endless"]
        if self.best is None:
            return ["unsat"]
        if self.threshold is None or self._meets(self.best, SURELY):
            return ["sat"]
        return ["sat", "unsat"] if self._meets(self.best, PERHAPS) else ["unsat"]

    def _size(self, table):
        return 0 if self.case.row == "table" else self.oracle.tree_size(table, self.case.max_depth)

    def _pick_threshold(self, rng):
        """Mostly the optimum, or ten margins to either side; else the value of another policy."""
        row = self.case.row
        if row in ("neither", "size") or (row == "table" and rng.random() < 0.5):
            return None
        finite = [value for value, _ in self._policies if math.isfinite(value)] or [Fraction(0)]
        value = max(finite) if rng.random() < 0.7 else rng.choice(finite)
        threshold = value + rng.choice([-10, 0, 0, 10]) * self._margin(value)
        if self.case.goal.kind == "reach":
            threshold = rng.choice([min(max(threshold, 0), 1)] * 5 + [1])
        return Fraction(float(threshold))

    def _values(self, answer, value):
        table, admitted = answer.table, self.oracle.admitted(answer.table)
        exact = {variant: self.oracle.value(table, variant) for variant in admitted}
        return {
            f"the value {answer.value} is {float(value)}": self._equal(answer.value, value),
            f"the worst variant is {answer.worst_variant}": answer.worst_variant in exact
            and self._equal(exact[answer.worst_variant], value),
            f"Storm checked all of {admitted}": answer.values.keys() == exact.keys(),
            f"the values by variant are {answer.values}": all(
                self._equal(claimed, exact.get(variant, math.nan))
                for variant, claimed in answer.values.items()
            ),
            f"the bound {answer.bound} is at least {float(self.best)}": self._at_least(
                answer.bound, self.best, PERHAPS
            ),
        }

    def _policy(self, answer, value):
        case = self.case
        claims = {f"{float(value)} meets the demand": self._demand(value, PERHAPS)}
        if case.row == "table":
            return claims
        most_depth = math.inf if case.max_depth is None else case.max_depth
        return claims | {
            f"{answer.nodes} nodes are allowed": answer.nodes <= (case.max_nodes or math.inf),
            f"depth {answer.depth} is allowed": answer.depth <= most_depth,
            f"{answer.nodes} nodes can act so": answer.nodes >= self._size(answer.table),
        }

    def _flags(self, answer, value):
        """A flag that is set must be true, and a search that finishes must set what it sought."""
        row, claims = self.case.row, {}
        if answer.optimal:
            floor = self._floor() if row == "neither" else self.best
            claims[f"optimal, as {float(value)} beside {float(self.best)}"] = self._at_least(
                value, floor, PERHAPS
            )
        elif self.threshold is None:
            claims["optimal is left unproved for lack of time"] = False
        if answer.minimal and row != "table":
            fewest = min((s for v, s in self._policies if self._demand(v, SURELY)), default=99)
            claims[f"minimal, as {answer.nodes} nodes beside {fewest}"] = answer.nodes <= fewest
        elif row in ("neither", "size", "threshold"):
            claims["minimal is left unproved for lack of time"] = False
        return claims

    def _demand(self, value, slack):
        if self.threshold is not None:
            return self._meets(value, slack)
        return self._at_least(
            value, self._floor() if self.case.row == "neither" else self.best, slack
        )

    def _floor(self):
        if math.isinf(self.best):
            return self.best
        return self.best - Fraction(self.case.tolerance) * abs(self.best)

    def _meets(self, value, slack):
        if self.case.goal.kind == "reach" and self.threshold in (0, 1):
            return value >= self.threshold
        return self._at_least(value, self.threshold, slack)

    def _at_least(self, value, floor, slack):
        return value >= floor or value >= floor - slack * self._margin(floor)

    def _equal(self, value, exact):
        return value == exact or abs(value - exact) <= self._margin(exact)

    def _margin(self, value):
        return 0 if math.isinf(value) else max(abs(value) / 10**6, self._scale / 10**9)
