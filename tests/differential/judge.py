"""Hold an answer against brute force. Like it, this imports nothing from the package.

Two values are equal within a relative 1e-6, or within 1e-11 of the rewards that the compared
policies collect. A claim must be right for values within half of the relative margin, and for
values beyond twice the whole margin; in between, rounding may decide either way.
"""

from __future__ import annotations

import math
import random
from dataclasses import dataclass, field
from fractions import Fraction

from tests.differential.brute_force import BruteForce

SURELY, PERHAPS = Fraction(1, 2), Fraction(2)
SURELY_KEPT = Fraction(1, 20)
"""A side condition gets a tenth of the margin, where that leaves a policy."""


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
    is_mended: bool = False  # chosen for the variants with hope, among equal worst cases
    sides: tuple = ()
    tree: tuple | None = None


class Judge:
    def __init__(self, case, values=None):
        self.case, self.oracle = case, BruteForce(case, values)
        self._sides = [(side, BruteForce(case, values, side.goal)) for side in case.sides]
        oracles = [self.oracle, *(oracle for _, oracle in self._sides)]
        self.is_endless = any(oracle.gains_for_ever() for oracle in oracles)
        rng, most = random.Random(case.seed), case.max_nodes or 99
        tables = [t for t in self.oracle.tables() if not self.is_endless and self._size(t) <= most]
        self.limits = [self._pick_limit(rng, tables, *side) for side in self._sides]
        """For each side condition, the least that its sign times its gain may be."""
        kept = [table for table in tables if self._keeps(table, SURELY_KEPT)]
        self._is_clear = len(kept) == sum(self._keeps(table, PERHAPS) for table in tables)
        values = [self.oracle.overall(table, case.over) for table in kept]
        self._policies = list(zip(values, map(self._size, kept), strict=True))
        self.best, best = max(zip(values, kept, strict=True), default=(None, None))
        self._collected = 0 if best is None else self.oracle.collected(best)
        self.threshold = self._pick_threshold(rng)

    def faults(self, answer):
        """Yield what is wrong with an answer, in words."""
        if answer.verdict not in self.verdicts():
            yield f"the verdict is {answer.verdict}, not {' or '.join(self.verdicts())}"
        elif answer.verdict == "sat":
            if not self.oracle.allows(answer.table) or not self._keeps(answer.table, PERHAPS):
                yield f"the policy {answer.table} breaks a constraint"
                return
            self._collected = max(self._collected, self.oracle.collected(answer.table))
            value = self.oracle.overall(answer.table, self.case.over)
            claims = self._values(answer, value) | self._side_values(answer)
            if self._is_clear:
                claims |= self._policy(answer, value) | self._flags(answer, value)
            yield from (f"not true: {claim}" for claim, holds in claims.items() if not holds)

    def verdicts(self):
        if self.is_endless:
            return ["endless"]
        if self.best is not None and (self.threshold is None or self._meets(self.best, SURELY)):
            return ["sat"]
        is_close = self.best is not None and self._meets(self.best, PERHAPS)
        return ["sat", "unsat"] if is_close or not self._is_clear else ["unsat"]

    def _pick_limit(self, rng, tables, side, oracle):
        """The value of some table, or ten margins to either side; for a chance, also 0 or 1."""
        values = [
            oracle.overall(t, side.over, side.sign) for t in rng.choices(tables or [()], k=2) if t
        ]
        value = max(filter(math.isfinite, values), default=Fraction(0))
        limit = value + rng.choice([-10, 0, 0, 10]) * max(abs(value) / 10**6, Fraction(1, 10**12))
        if side.goal.kind == "reach":
            chance = min(max(side.sign * limit, 0), 1)
            limit = side.sign * rng.choice([chance] * 7 + [side.sign > 0])
        return Fraction(float(limit))

    def _keeps(self, table, slack):
        for (side, oracle), limit in zip(self._sides, self.limits, strict=True):
            short = limit - oracle.overall(table, side.over, side.sign)
            if short > 0 and side.goal.kind == "reach" and abs(limit) in (0, 1):
                return False
            if short > slack * _margin(limit) and (
                slack < 1 or short > slack * _margin(limit, oracle.collected(table))
            ):
                return False
        return True

    def _side_values(self, answer):
        claims = {}
        for (side, oracle), claimed in zip(self._sides, answer.sides, strict=True):
            exact = side.sign * oracle.overall(answer.table, side.over, side.sign)
            room = _margin(exact, oracle.collected(answer.table))
            holds = claimed == exact or abs(claimed - exact) <= room
            claims[f"the value {claimed} of {side} is {float(exact)}"] = holds
        return claims

    def _size(self, table):
        return 0 if self.case.row == "table" else self.oracle.tree_size(table, self.case.max_depth)

    def _pick_threshold(self, rng):
        """Mostly the optimum, or ten margins to either side; else the value of another policy."""
        row = self.case.row
        if row in ("neither", "size") or (row == "table" and rng.random() < 0.5):
            return None
        finite = [value for value, _ in self._policies if math.isfinite(value)] or [Fraction(0)]
        value = max(finite) if rng.random() < 0.7 else rng.choice(finite)
        threshold = value + rng.choice([-10, 0, 0, 10]) * (
            _margin(value, self._collected) or Fraction(1, 10**12)
        )
        if self.case.over == "regret":
            threshold = max(min(threshold, 0), -1 if self.case.goal.kind == "reach" else -math.inf)
        elif self.case.goal.kind == "reach":
            threshold = rng.choice([min(max(threshold, 0), 1)] * 5 + [1])
        return Fraction(float(threshold))

    def _values(self, answer, value):
        table, admitted = answer.table, self.oracle.admitted(answer.table)
        exact = {variant: self.oracle.value(table, variant) for variant in admitted}
        gains = {variant: self.oracle.gain(table, variant, self.case.over) for variant in admitted}
        return {
            f"the value {answer.value} is {float(value)}": self._equal(answer.value, value),
            f"the worst variant is {answer.worst_variant}": answer.worst_variant in exact
            and self._equal(gains[answer.worst_variant], min(gains.values())),
            f"Storm checked all of {admitted}": answer.values.keys() == exact.keys(),
            f"the values by variant are {answer.values}": all(
                self._equal(claimed, exact.get(variant, math.nan))
                for variant, claimed in answer.values.items()
            ),
            f"the bound {answer.bound} is at least {self.best}": self.best is None
            or self._at_least(answer.bound, self.best, PERHAPS),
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
            f"{answer.tree} fits {case.template}": _fits(answer.tree, case.template),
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
        elif row in ("neither", "size", "threshold") and not answer.is_mended:
            claims["minimal is left unproved for lack of time"] = self._may_shun_dawdling(answer)
        return claims

    def _may_shun_dawdling(self, answer):
        """Whether there is a smaller tree that the default call may have found too slow."""
        goal, limits = self.case.goal, self.case.world.time_limits
        is_unbounded = goal.horizon is None or (goal.horizon == "env" and None in limits)
        has_smaller = any(s < answer.nodes for v, s in self._policies if self._demand(v, PERHAPS))
        return self.case.row == "neither" and goal.discount == 1 and is_unbounded and has_smaller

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
        is_chance = self.case.goal.kind == "reach" and self.case.over != "regret"
        if is_chance and self.threshold in (0, 1):
            return value >= self.threshold
        return self._at_least(value, self.threshold, slack)

    def _at_least(self, value, floor, slack):
        room = _margin(floor, self._collected if slack == PERHAPS else 0)
        return value >= floor or value >= floor - slack * room

    def _equal(self, value, exact):
        return value == exact or abs(value - exact) <= _margin(exact, self._collected)


def _fits(tree, template):
    if template is None or len(template) == 2:
        return template in (None, tree)
    return len(tree) == 4 and tree[:2] == template[:2] and all(map(_fits, tree[2:], template[2:]))


def _margin(value, collected=0):
    return 0 if math.isinf(value) else max(abs(value) / 10**6, Fraction(collected) / 10**11)
