"""A Z3 solver over options, which learns of a parameter only when something names it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import combinations

import numpy as np
import z3

from smpmc_gym.check.meter import Meter
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.problem import (
    Assertion,
    Box,
    Constraint,
    CostLimit,
    Exclusion,
    option_name,
)

_WORK_PER_RESOURCE = 150
"""Z3 counts its effort in units that, unlike seconds, are the same in each run."""
_LONGEST_CHECK = 500_000_000
_BLIND_WORK, _BLIND_TEXT = 15_000_000, 1_000_000
"""How much Z3 may do, and on how many characters, while nothing watches the clock or Ctrl-C."""
_MOST_UNREAD = 10_000
"""Reading cannot be interrupted, so Z3 gets so many statements at a time."""


class OptionSolver:
    """A Z3 solver with a Boolean for each option, whose work is counted.

    Assertions are SMT-LIB text, which Z3 reads far faster than Python can build terms.
    """

    def __init__(self, space: Space, meter: Meter, seed: int = 0) -> None:
        self.context = z3.Context()  # Contexts must not be shared between threads.
        self.solver = z3.SimpleSolver(ctx=self.context)
        self.solver.set(ctrl_c=False, relevancy=0, random_seed=seed % 2**31)
        self.known = np.zeros(len(space.controllable), np.bool_)
        self._space, self._meter = space, meter
        self._text: list[str] = []
        self._constants: dict[str, z3.BoolRef] = {}
        self._resources = self._text_read = 0

    def declare(self, names: Iterable[str]) -> None:
        """Declare Boolean constants."""
        self._text += [f"(declare-const {name} Bool)" for name in names]

    def require(self, formula: str) -> None:
        """Assert a formula in SMT-LIB."""
        self._text.append(f"(assert {formula})")
        if len(self._text) >= _MOST_UNREAD:
            self.flush()
            self._meter.deadline.check()

    def clause(self, *literals: str) -> None:
        """Assert that at least one of the literals holds."""
        self.require(any_of(literals))

    def exactly_one(self, names: Sequence[str]) -> None:
        """Assert that just one of the literals holds."""
        self.clause(*names)
        if len(names) > 8:
            self.require(f"((_ at-most 1) {' '.join(names)})")
            return
        for first, second in combinations(names, 2):
            self.clause(no(first), no(second))

    def introduce(self, parameter: int) -> None:
        """Declare a parameter's options, of which exactly one holds, unless that is done."""
        if not self.known[parameter]:
            self.known[parameter] = True
            names = [option_name(o) for o in range(*self._space.start[parameter : parameter + 2])]
            self.declare(names)
            self.exactly_one(names)

    def formula(self, constraint: Constraint) -> z3.BoolRef:
        """Return a constraint as a term. Its parameters must be known."""
        if isinstance(constraint, Exclusion):
            picks = [self.constant(option_name(option)) for option in constraint.options]
            return z3.Not(z3.Or(*picks, self.context))
        if isinstance(constraint, Assertion):
            return z3.And(*z3.parse_smt2_string(constraint.script, ctx=self.context), self.context)
        return self._within(constraint)

    def constant(self, name: str) -> z3.BoolRef:
        """Return the term of a declared constant."""
        if name not in self._constants:
            self._constants[name] = z3.Bool(name, self.context)
        return self._constants[name]

    def negation(self, name: str) -> z3.BoolRef:
        """Return the negated term of a declared constant."""
        if (literal := no(name)) not in self._constants:
            self._constants[literal] = z3.Not(self.constant(name))
        return self._constants[literal]

    def flush(self) -> None:
        """Hand Z3 the text that has gathered."""
        if self._text:
            self.solver.from_string(text := "".join(self._text))
            self._text.clear()
            self._text_read += len(text)
            self._meter.spent += 100 * len(text)

    def check(self, assumptions: Sequence[z3.BoolRef], work: int) -> bool | None:
        """Return whether there is a model, or None if `work` does not suffice to tell."""
        self.flush()
        blind = min(work, _BLIND_WORK) if self._text_read <= _BLIND_TEXT else None
        if blind is not None:
            answer = self._check(assumptions, blind)
            if answer is not None or blind == work:
                return answer
        return self._meter.deadline.watch(
            lambda: self._check(assumptions, work - (blind or 0)), self.solver.interrupt
        )

    def _check(self, assumptions: Sequence[z3.BoolRef], work: int) -> bool | None:
        self.solver.set(rlimit=max(1000, min(work, _LONGEST_CHECK) // _WORK_PER_RESOURCE))
        array = (z3.Ast * len(assumptions))(*(term.ast for term in assumptions))
        answer = z3.Z3_solver_check_assumptions(
            self.context.ref(), self.solver.solver, len(array), array
        )
        before, self._resources = self._resources, self._count_resources()
        self._meter.spent += 200_000 + _WORK_PER_RESOURCE * (self._resources - before)
        return None if answer == z3.Z3_L_UNDEF else answer == z3.Z3_L_TRUE

    def decide(self, assumptions: Sequence[z3.BoolRef]) -> bool:
        """Return whether there is a model, however long that takes. Raises `OutOfTime`."""
        while (answer := self.check(assumptions, _LONGEST_CHECK)) is None:
            self._meter.deadline.check()
            if "incomplete" in (reason := self.solver.reason_unknown()):
                raise ValueError(f"Z3 cannot decide a formula {reason}. Keep it linear.")
        return answer

    def model(self) -> OptionModel:
        """Return the assignment that the last check found."""
        return OptionModel(self)

    def _count_resources(self) -> int:
        return int(self.solver.statistics().get_key_value("rlimit count"))

    def _within(self, limit: CostLimit) -> z3.BoolRef:
        options = np.flatnonzero(limit.cost)
        costs = limit.cost[options].tolist()
        picks = [self.constant(option_name(option)) for option in options]
        ceiling = cost_ceiling(limit)
        size = sum(map(abs, costs)) + abs(ceiling)
        if picks and size < 2**30 and all(cost.is_integer() for cost in costs):
            return z3.PbLe(list(zip(picks, map(int, costs), strict=True)), int(ceiling // 1))
        zero = z3.RealVal(0, self.context)
        terms = [z3.If(p, self._real(cost), zero) for p, cost in zip(picks, costs, strict=True)]
        return z3.Sum(zero, *terms) <= self._real(ceiling)

    def _real(self, number: float) -> z3.ArithRef:
        return z3.RealVal(str(Fraction(repr(number))), self.context)


class OptionModel:
    """The satisfying assignment of a solver's last check."""

    def __init__(self, smt: OptionSolver) -> None:
        self._smt, self._model = smt, smt.solver.model()
        self._answer = (z3.Ast * 1)()

    def holds(self, name: str) -> bool:
        """Return the value of a constant."""
        context, term = self._smt.context.ref(), self._smt.constant(name).ast
        z3.Z3_model_eval(context, self._model.model, term, True, self._answer)
        return bool(z3.Z3_get_bool_value(context, self._answer[0]) == z3.Z3_L_TRUE)

    def narrow(self, space: Space, box: Box) -> Box:
        """Return the box with each known parameter as the model sets it."""
        narrowed = box.copy()
        for option in np.flatnonzero(box & self._smt.known[space.parameter]).tolist():
            narrowed[option] = self.holds(option_name(option))
        return narrowed


def cost_ceiling(limit: CostLimit) -> float:
    """Return the limit with room for rounding, so that 0.1 + 0.2 is within 0.3."""
    return float(limit.limit + 1e-12 * (abs(limit.limit) + np.abs(limit.cost).max(initial=0.0)))


def no(literal: str) -> str:
    """Return the negation of a literal, in SMT-LIB."""
    return {"true": "false", "false": "true"}.get(literal) or f"(not {literal})"


def any_of(literals: Iterable[str]) -> str:
    """Return a disjunction, in SMT-LIB."""
    return f"(or false {' '.join(literals)})"
