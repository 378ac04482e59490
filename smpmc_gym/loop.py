"""The one loop behind every question, and the one function that makes claims.

A *source* stands for the truth: a whole model, a family that is explored on demand, every point of
a range, a sketch. It offers a *relaxation*, which is a problem that the engine can search. It
*checks* the policy that the search proposes against the truth, and it *refines* the relaxation
where that policy did badly. A source with no model has episodes propose its policies. The loop
keeps the best policy that has passed its check.

A value is claimed from the check alone. The search adds `bound`, `optimal`, `minimal` and proofs
that there is no policy, as far as the relaxation's fit lets them carry over to the truth.
"""

from __future__ import annotations

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

from smpmc_gym._budget import Allowance
from smpmc_gym._call import Call
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.model.equality import are_equal, margin
from smpmc_gym.model.mdp import Measure
from smpmc_gym.model.problem import Problem, Solution, Verdict
from smpmc_gym.solve.anytime import Answer, answer_in_time


class Fit(enum.Enum):
    """How a relaxation stands to the truth."""

    EXACT = enum.auto()
    """Each policy has its true value."""
    BOUND = enum.auto()
    """No policy is worse than it truly is, as when only some of the variants are there."""
    GUESS = enum.auto()
    """Values may err either way, so the search proves nothing."""


def _is_same(first: float, second: float) -> bool:
    """Half of the margin of equality may have been used by the search."""
    return first == second or abs(first - second) <= margin(first) / 2


@dataclass(frozen=True)
class Relaxation:
    """A problem that the engine searches in place of the truth."""

    problem: Problem
    fit: Fit = Fit.EXACT
    allowance: Allowance | None = None
    """The time for its search. None: all that the end of the call can spare."""
    is_near: Callable[[float, float], bool] = _is_same
    """Whether what is proved of one value may be claimed for another."""


@dataclass(frozen=True)
class Evidence:
    """What a check has shown of one policy."""

    value: float
    is_valid: bool = True
    """Whether the policy meets the threshold and the side conditions."""
    nodes: int | None = None


R = TypeVar("R", bound=Relaxation)
E = TypeVar("E", bound=Evidence)


@dataclass(frozen=True)
class Searched(Generic[R]):
    """A relaxation, with the engine's answer to it."""

    relaxation: R
    answer: Answer

    @property
    def solution(self) -> Solution | None:
        return self.answer.outcome.solution

    @property
    def is_refuted(self) -> bool:
        """Whether it is proved that no policy meets the demands."""
        is_unsat = self.answer.outcome.verdict is Verdict.UNSAT
        return is_unsat and self.relaxation.fit is not Fit.GUESS


class Claims(NamedTuple):
    """What is proved of a policy beside its value. The fields are those of a `Certificate`."""

    bound: float
    optimal: bool
    minimal: bool


@dataclass(frozen=True)
class Proposal(Generic[E]):
    """A policy with the evidence on it. No search of a model has proved any more of it."""

    evidence: E
    measure: Measure
    has_threshold: bool

    @property
    def claims(self) -> Claims:
        """Return what holds of any policy. A probability of 1 cannot be beaten."""
        if not self.measure.is_probability:
            return Claims(math.inf if self.measure.maximize else -math.inf, False, False)
        bound = float(self.measure.maximize)
        return Claims(bound, optimal=_is_same(bound, self.evidence.value), minimal=False)

    @property
    def is_final(self) -> bool:
        """Whether the question is answered, so that another round could add only to the claims."""
        return self.evidence.is_valid and (self.has_threshold or self.claims.optimal)

    def replaces(self, old: Proposal[Any] | None) -> bool:
        """Return whether this is the better answer. Of two equals, the later has the best bound."""
        if not self.evidence.is_valid or old is None:
            return self.evidence.is_valid
        ours, theirs = self.evidence, old.evidence
        is_as_small = (ours.nodes or 0) <= (theirs.nodes or 0)
        if self.has_threshold:
            return is_as_small
        if self.claims.optimal or old.claims.optimal:
            return self.claims.optimal
        if are_equal(ours.value, theirs.value):
            return is_as_small
        return (ours.value > theirs.value) == self.measure.maximize


@dataclass(frozen=True, kw_only=True)
class Checked(Proposal[E], Generic[R, E]):
    """A policy that the engine found in a relaxation, with the evidence on it."""

    searched: Searched[R]
    is_as_searched: bool = True
    """False if the policy was swapped for another, which need not be as small."""
    best_table: float | None = None
    """The true value of a table that a tree could copy, if one is known."""

    @property
    def claims(self) -> Claims:
        """Return what the search proves of this policy in truth.

        No policy does better in truth than in a relaxation that bounds it. So the search's bound
        holds as it is, and so does its proof that no smaller tree reaches a threshold. All else
        was shown for the value in the relaxation, and holds if the true value is as good.
        """
        relaxation, solution = self.searched.relaxation, self.searched.solution
        problem, value, is_near = relaxation.problem, self.evidence.value, relaxation.is_near
        if problem.has_one_tree and is_near is _is_same:  # Its value is exact, and it has no rival.
            return Claims(value, optimal=True, minimal=True)
        if solution is None or relaxation.fit is Fit.GUESS:
            return super().claims
        keeps_value = is_near(solution.value, value)
        if problem.threshold is not None:
            keeps_demand = True
        elif relaxation.fit is Fit.EXACT or problem.has_size:
            keeps_demand = keeps_value
        else:  # The demand is to come near the best table, of which only a bound is known.
            attained = [value] if self.best_table is None else [value, self.best_table]
            keeps_demand = keeps_value and any(is_near(solution.bound, v) for v in attained)
        minimal = solution.minimal and keeps_demand and self.is_as_searched
        return Claims(solution.bound, solution.optimal and keeps_value, minimal)

    @property
    def awaits_table(self) -> bool:
        """Whether `minimal` would hold if a table were known to attain the bound."""
        claims = self.claims
        return not claims.minimal and replace(self, best_table=claims.bound).claims.minimal


@dataclass
class Rounds(Generic[E]):
    """What the rounds of the loop have come to."""

    searched: Searched[Any] | None = None
    """The engine's last search, or the last one that refuted the demands."""
    latest: Proposal[E] | None = None
    """The policy of this round, if it has one that could be checked."""
    best: Proposal[E] | None = None

    @property
    def is_refuted(self) -> bool:
        return self.searched is not None and self.searched.is_refuted

    @property
    def is_settled(self) -> bool:
        """Whether the question has its answer."""
        return self.is_refuted or (self.best is not None and self.best.is_final)


class Source(ABC, Generic[E]):
    """Where policies come from, and what they are checked against."""

    def __init__(self, call: Call) -> None:
        self.call = call

    @abstractmethod
    def propose(self, rounds: Rounds[E]) -> Proposal[E] | None:
        """Find a policy and check it. Return None if there is none with a value."""

    def refine(self, rounds: Rounds[E]) -> bool:
        """Learn from the last round. Return whether another is of use."""
        return False

    def run(self) -> Rounds[E]:
        """Propose, check and refine, until that is of no more use or the deadline comes."""
        rounds: Rounds[E] = Rounds()
        with suppress(OutOfTime):
            while True:
                rounds.latest = self.propose(rounds)
                if rounds.latest is not None and rounds.latest.replaces(rounds.best):
                    rounds.best = rounds.latest
                if not (self.call.effort.remaining and self.refine(rounds)):
                    break
        return rounds


class ModelSource(Source[E], Generic[R, E]):
    """A source whose policies the engine finds, in a relaxation of the truth."""

    @abstractmethod
    def relaxation(self, best: E | None) -> R:
        """Return the problem to search next, which starts from the best policy so far."""

    def search(self, relaxation: R) -> Searched[R]:
        """Have the engine answer a relaxation."""
        answer = answer_in_time(relaxation.problem, self.call, relaxation.allowance)
        return Searched(relaxation, answer)

    @abstractmethod
    def check(self, searched: Searched[R]) -> E | None:
        """Return the truth about the policy that a search found, or None if it has no value."""

    def propose(self, rounds: Rounds[E]) -> Proposal[E] | None:
        best = None if rounds.best is None else rounds.best.evidence
        searched = self.search(self.relaxation(best))
        if searched.is_refuted or not rounds.is_refuted:
            rounds.searched = searched
        if searched.solution is None or (evidence := self.check(searched)) is None:
            return None
        problem = searched.relaxation.problem
        has_threshold = problem.threshold is not None
        return Checked(evidence, problem.mdp.measure, has_threshold, searched=searched)


class Given(ModelSource[Relaxation, Evidence]):
    """A problem that is itself the truth, as that of a sketch is."""

    def __init__(self, problem: Problem, call: Call) -> None:
        super().__init__(call)
        self._problem = problem
        load_kernels(call.deadline, with_horizon=problem.has_horizon)

    def relaxation(self, best: Evidence | None) -> Relaxation:
        return Relaxation(self._problem)

    def check(self, searched: Searched[Relaxation]) -> Evidence:
        """The engine has had Storm check its solution."""
        solution = searched.solution
        assert solution is not None
        return Evidence(solution.value, nodes=solution.tree.n_nodes if solution.tree else None)
