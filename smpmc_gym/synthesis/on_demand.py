"""Find a policy where the whole model does not fit the time, and claim only what is proved.

Each round searches the explored part, follows the candidate through every variant until its chain
closes, and certifies it on that chain. Then it explores where the candidate did worst.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.envs.record import Assignment
from smpmc_gym.evaluation.controller import AgentGuide
from smpmc_gym.export.graph.result import Edge
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.on_demand import Guide, OnDemandExport
from smpmc_gym.export.variant import TooLargeError
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.equality import margin
from smpmc_gym.model.mdp import NONE, Ints
from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.problem import Box, Exclusion, Problem, Start, Verdict
from smpmc_gym.policy import Policy
from smpmc_gym.policy.interface import InterfaceFeatures
from smpmc_gym.solve.anytime import Answer
from smpmc_gym.synthesis.models import Export, Models, export_models
from smpmc_gym.synthesis.problem import problem_of
from smpmc_gym.synthesis.request import Request
from smpmc_gym.synthesis.result import policy_of
from smpmc_gym.synthesis.start import read_start

_SEARCH_SHARE, _EXPLORE_SHARE = 0.3, 0.25
"""Of the time that is left, in each round."""
_LONGEST_STAGE = 20.0
_MOST_IDLE_ROUNDS = 4
_MOST_NEW_WITNESSES = 4
_NOTE = (
    "The family was too large to export whole, so the search saw only a part of it. The value is "
    "exact, and a better or smaller policy may exist."
)


class Solved(NamedTuple):
    """An answer, with what it is an answer to."""

    models: Models
    problem: Problem
    group: Ints
    answer: Answer


@dataclass
class OnDemandSynthesis:
    """`exports` gives what is explored for an objective, and `answer` runs the engine."""

    request: Request
    start: object | None
    exports: Callable[[Objective], OnDemandExport]
    answer: Callable[[Problem, Deadline], Answer]
    deadline: Deadline

    def run(self) -> tuple[Policy | None, Solved | None]:
        """Return the best policy with its chain's answer. With no policy, a proof may be there."""
        self._best: tuple[Policy | None, Solved | None] = None, None
        self._used: list[OnDemandExport] = []
        with suppress(OutOfTime):
            self._rounds()
        return self._best

    def _rounds(self) -> None:
        guide: Guide = _any_action if self.start is None else AgentGuide(self.start, 2**31, False)
        self._first_guide, idle = guide, 0
        if self.start is not None and self._imitate():
            return
        while idle < _MOST_IDLE_ROUNDS:
            began, before = time.monotonic(), self._best[0]
            search, is_bound = self._search()
            worst: list[Assignment] = []
            if search.answer.outcome.solution is not None:
                candidate = policy_of(self.request, *search)
                guide, exact = _guide_of(candidate), self._certified(candidate)
                if self._keep(candidate, exact, is_bound):
                    return
                worst = self._worst_variants(exact)
            elif is_bound and search.answer.outcome.verdict is Verdict.UNSAT:
                self._best = self._best if self._best[0] else (None, search)
                return
            if self._best[0] and self.deadline.remaining < (time.monotonic() - began) / 2:
                return
            share = _EXPLORE_SHARE / len(self._used)
            has_grown = [export.widen(guide, worst, self._share(share)) for export in self._used]
            goes_on = self._best[0] is not before or any(has_grown) or self._is_timed
            idle = 0 if goes_on else idle + 1

    def _imitate(self) -> bool:
        """Search on the start's own chain, which is small. Return whether that is enough."""

        def followed(objective: Objective) -> FamilyModel:
            export = self.exports(objective)
            return export.followed(self._first_guide, self.request.features, Edge.MASKED)

        with suppress(TooLargeError):
            search = self._solved(followed)
            if search.answer.outcome.solution is not None:
                candidate = policy_of(self.request, *search)
                return self._keep(candidate, self._certified(candidate), is_bound=False)
        return False

    @property
    def _is_timed(self) -> bool:
        """Whether the deadline alone ends the rounds, since there is no policy yet."""
        return self._best[0] is None and self.deadline.remaining < math.inf

    def _share(self, share: float) -> Deadline:
        return self.deadline.within(min(share * self.deadline.remaining, _LONGEST_STAGE))

    def _search(self) -> tuple[Solved, bool]:
        """Return the answer on the explored part, and whether that bounds the whole family."""
        exact = []

        def explored(objective: Objective) -> FamilyModel:
            if (export := self.exports(objective)) not in self._used:
                self._used.append(export)
                self._begin(export)
            model, is_exact = export.explored()
            exact.append(is_exact)
            return model

        search = self._solved(explored)
        has_mean = search.problem.mean or any(c.mean for c in search.problem.conditions)
        return search, all(exact) and not has_mean

    def _begin(self, export: OnDemandExport) -> None:
        """With no start to follow, what the whole export has left is enough for a first policy."""
        has_enough = self.start is None and export.has_a_large_part
        for share in (0.0 if has_enough else _EXPLORE_SHARE, 1 - _SEARCH_SHARE):
            export.widen(self._first_guide, [], self._share(share))
            if not export.is_empty:
                return

    def _solved(self, export: Export) -> Solved:
        models = export_models(self.request, export, self.deadline)
        problem, group = problem_of(self.request, models, self.deadline)
        if (start := self._best[0] or self.start) is not None:
            problem = replace(
                problem, start=read_start(start, models, problem, group, self.deadline)
            )
        return Solved(models, problem, group, self.answer(problem, self._share(_SEARCH_SHARE)))

    def _certified(self, candidate: Policy) -> Solved:
        """Solve the problem in which the candidate is the only policy, on its closed chain."""
        features, guide = InterfaceFeatures(candidate.interface), _guide_of(candidate)
        request = replace(self.request, tree=False, max_nodes=None, max_depth=None, threshold=None)

        def followed(objective: Objective) -> FamilyModel:
            return self.exports(objective).followed(guide, features, Edge.ENDS)

        models = export_models(request, followed, self.deadline)
        problem, group = problem_of(request, models, self.deadline)
        box = _box_of(candidate, models, problem)
        only = Exclusion("the candidate", np.flatnonzero(~box).astype(np.int32))
        problem = replace(problem, constraints=(only,), start=Start(box), prefers_quick=False)
        return Solved(models, problem, group, self.answer(problem, self.deadline))

    def _keep(self, candidate: Policy, exact: Solved, is_bound: bool) -> bool:
        """Keep the candidate if it is the best so far. Return whether no more rounds are needed."""
        if exact.answer.outcome.solution is None:
            return False
        request, best = self.request, self._best[0]
        policy, claimed = policy_of(request, *exact), candidate.certificate
        sign = 1 if request.objective._measure.maximize else -1
        value = policy.certificate.value
        if request.threshold is not None and sign * (request.threshold - value) > 0:
            return False
        is_equal = is_bound and abs(value - claimed.value) <= margin(value) / 2
        has_demand = (request.threshold, request.max_nodes, request.max_depth) != (None,) * 3
        certificate = replace(
            policy.certificate,
            bound=claimed.bound if is_bound else _trivial_bound(request.objective),
            optimal=is_equal and claimed.optimal,
            minimal=claimed.minimal
            and has_demand
            and (is_equal or (is_bound and request.threshold is not None)),
        )
        rule = candidate.rule if request.tree else policy.rule
        notes = () if certificate.optimal else (_NOTE,)
        policy = Policy(
            rule, policy.interface, request.memory, request.objective, certificate, notes
        )
        if best is None or certificate.optimal or self._is_better(policy, best, sign):
            self._best = policy, exact
        return certificate.optimal or request.threshold is not None

    def _is_better(self, policy: Policy, best: Policy, sign: int) -> bool:
        gain = sign * (policy.certificate.value - best.certificate.value)
        is_tie = abs(gain) <= margin(best.certificate.value)
        return (policy.n_nodes or 0) < (best.n_nodes or 0) if is_tie else gain > 0

    def _worst_variants(self, exact: Solved) -> list[Assignment]:
        """Where the candidate fails a side condition, no values are known, so any will do."""
        if (solution := exact.answer.outcome.solution) is None:
            chance = np.random.default_rng(len(exact.problem.mdp.target))
            space = Space(exact.problem.mdp)
            variants = (space.random_variant(space.everything(), chance) for _ in range(4))
            return list(map(space.assignment, variants))
        values = exact.answer.values
        ranked = sorted(
            values, key=values.__getitem__, reverse=not exact.problem.mdp.measure.maximize
        )
        worst = Space(exact.problem.mdp).assignment(solution.worst_variant)
        ties = [a for a in ranked if abs(values[a] - solution.value) <= margin(solution.value)]
        return [worst, *ties[:: max(len(ties) // _MOST_NEW_WITNESSES, 1)]][:_MOST_NEW_WITNESSES]


def _guide_of(policy: Policy) -> Guide:
    return lambda description, key, observation, memory: policy._decide(observation, memory)


def _any_action(*_: Any) -> tuple[int, int]:
    return 0, 0


def _box_of(policy: Policy, models: Models, problem: Problem) -> Box:
    """Return the options that a policy picks, in a problem with a row for each observation."""
    rows = problem.rows
    assert rows is not None
    situations = zip(rows.observation.tolist(), rows.features[:, -1].tolist(), strict=True)
    with warnings.catch_warnings(action="ignore"):  # A table warns of what it has not seen.
        picks = np.array([policy._decide(models.observations.values[o], m) for o, m in situations])
    box = np.ones(problem.mdp.option_start[-1], np.bool_)
    for options, picked in zip((rows.action_option, rows.memory_option), picks.T, strict=True):
        box[options[(np.arange(options.shape[1]) != picked[:, None]) & (options != NONE)]] = False
    return box


def _trivial_bound(objective: Objective) -> float:
    measure = objective._measure
    return 1.0 if measure.is_probability else math.inf if measure.maximize else -math.inf
