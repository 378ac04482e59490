"""Take a checked request through its stages: export, problem, search, and policy."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._progress import Progress
from smpmc_gym._warnings import warn
from smpmc_gym._workers import Workers
from smpmc_gym.constraints import Formula
from smpmc_gym.errors import Undecided
from smpmc_gym.export import FamilyModel, family_model
from smpmc_gym.export.conformance.checks import SHARE_OF_THE_CALL, check_policy
from smpmc_gym.export.family import new_job, warn_about
from smpmc_gym.export.on_demand import OnDemandExport
from smpmc_gym.export.variant import TooLargeError
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import Ints
from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.problem import Problem
from smpmc_gym.policy import Policy
from smpmc_gym.solve.anytime import Answer, answer_in_time
from smpmc_gym.synthesis.causes import Diagnosis
from smpmc_gym.synthesis.models import Models, export_models
from smpmc_gym.synthesis.notes import Explained, explained, failure_notes
from smpmc_gym.synthesis.on_demand import OnDemandSynthesis
from smpmc_gym.synthesis.problem import problem_of, tightened
from smpmc_gym.synthesis.refusals import refusal, undecided
from smpmc_gym.synthesis.request import Request
from smpmc_gym.synthesis.result import policy_of
from smpmc_gym.synthesis.start import read_start

_LEAST_SECONDS_FOR_CAUSE = 3.0
_SECONDS_FOR_NOTES, _OVERTIME_FOR_NOTES = 10.0, 0.7
_OVERTIME_FOR_PLAY = 0.5


class _TooLarge(Exception):
    """The whole model does not fit the time, or `max_states`."""


@dataclass(frozen=True)
class Synthesis:
    """One call of `synthesize`: what is asked, and the means to answer it."""

    request: Request
    start: object | None
    seed: int
    certifies_all: bool
    deadline: Deadline
    workers: Workers
    progress: Progress
    began: float = field(default_factory=time.monotonic)
    _exports: list[tuple[Objective, OnDemandExport]] = field(default_factory=list)

    def run(self) -> Policy:
        """Return the certified policy. Raises `Infeasible`, `Undecided` or `ExportError`."""
        request, deadline = self.request, self.deadline
        try:
            models = export_models(request, self._whole_model, deadline)
            self._warn_about([part.model for part in models.exported])
            problem, group = problem_of(request, models, deadline)
            if self.start is not None:
                start = read_start(self.start, models, problem, group, deadline)
                problem = replace(problem, start=start)
            deadline.check()
        except _TooLarge:
            return self._on_demand()
        except OutOfTime:
            raise self._undecided_in_export() from None
        started = time.monotonic()
        answer = self._answer(problem)
        if answer.outcome.solution is None:
            seconds = max(_LEAST_SECONDS_FOR_CAUSE, 2 * (time.monotonic() - started))
            raise refusal(problem, answer.outcome, self.workers, deadline, seconds)
        if (tighter := tightened(problem, answer.outcome.solution)) is not None:
            second = self._answer(tighter)
            found = second.outcome.solution
            if found is not None and (found.optimal or problem.threshold is not None):
                answer = second
        return self._policy(models, problem, group, answer)

    def _whole_model(self, objective: Objective) -> FamilyModel:
        """Constraints on all observations need the whole model, however long that takes."""
        may_give_up = len(self.request.constraints) == len(self.request.side_conditions)
        if (model := self._explored(objective).whole(may_give_up=may_give_up)) is None:
            raise _TooLarge
        return model

    def _explored(self, objective: Objective) -> OnDemandExport:
        request = self.request
        for known, export in self._exports:
            if known == objective:
                return export
        job = new_job(request.family, objective, request.features, self.deadline, self.progress.say)
        self._exports.append((objective, OnDemandExport(job, request.features, self.workers)))
        return self._exports[-1][1]

    def _on_demand(self) -> Policy:
        too_large = next(
            (export.too_large for _, export in self._exports if export.too_large), None
        )
        rounds = OnDemandSynthesis(
            self.request, self.start, self._explored, self._answer, self.deadline
        )
        try:
            policy, solved = rounds.run()
        except TooLargeError as error:
            raise too_large or error from None
        if solved is None:
            raise too_large or self._undecided_in_export() from None
        if policy is None:
            outcome = solved.answer.outcome
            raise refusal(
                solved.problem, outcome, self.workers, self.deadline, _LEAST_SECONDS_FOR_CAUSE
            ) from None
        self._check_in_real_play(policy, solved.models, solved.problem, solved.answer)
        return policy

    def _undecided_in_export(self) -> Undecided:
        size = f" ({self._exports[-1][1].words()})" if self._exports else ""
        advice = (
            "Raise time_limit, vary less, or name in ignore= what does not matter to the dynamics"
        )
        if self.start is None:
            advice += ". With an agent as start=, only what is near its paths is explored"
        return undecided(self.deadline, f"in export{size}", advice)

    def _policy(self, models: Models, problem: Problem, group: Ints, answer: Answer) -> Policy:
        """Return the answer's policy with its notes, after the last check."""
        request, solution = self.request, answer.outcome.solution
        assert solution is not None
        seconds = max(_SECONDS_FOR_NOTES, time.monotonic() - self.began)
        deadline = self.deadline.overtime(_OVERTIME_FOR_NOTES).within(seconds)
        diagnosis = Diagnosis(request, models, problem, solution, self._export, deadline)
        told = explained(diagnosis, answer, self._answer)
        policy = policy_of(request, models, problem, group, told.answer, told.notes)
        if not told.notes and (
            notes := failure_notes(request, policy, problem.mdp, self._export, deadline)
        ):
            told = Explained(answer, notes, warns=True)
            policy = policy_of(request, models, problem, group, answer, notes)
        self._check_in_real_play(policy, models, problem, told.answer)
        if told.warns:
            self._warn(told.notes)
        return policy

    def _warn_about(self, models: list[FamilyModel]) -> None:
        warn_about(*models)

    def _warn(self, notes: tuple[str, ...]) -> None:
        warn(" ".join(notes))

    def _check_in_real_play(
        self, policy: Policy, models: Models, problem: Problem, answer: Answer
    ) -> None:
        """Hold the policy's real episodes against each model that its certificate rests on."""
        assert answer.outcome.solution is not None
        worst = Space(problem.mdp).assignment(answer.outcome.solution.worst_variant)
        affordable = (self.deadline.remaining + _OVERTIME_FOR_PLAY) / SHARE_OF_THE_CALL
        seconds = min(time.monotonic() - self.began, affordable) / len(models.exported)
        # A formula may excuse the policy from some variants.
        has_formula = any(isinstance(c, Formula) for c in self.request.constraints)
        among = list(answer.values) if has_formula else None
        for part in models.exported:
            check_policy(part.model, policy, worst, seconds, among)

    def _answer(self, problem: Problem, deadline: Deadline | None = None) -> Answer:
        """Within the call's own deadline, leave time for the check in real play."""
        limit = time.monotonic() - self.began + self.deadline.remaining
        return answer_in_time(
            problem,
            deadline or self.deadline,
            seed=self.seed,
            full=self.certifies_all,
            workers=self.workers,
            progress=self.progress,
            reserve=SHARE_OF_THE_CALL * limit if deadline is None and limit < math.inf else 0.0,
        )

    def _export(self, objective: Objective, deadline: Deadline | None = None) -> FamilyModel:
        return family_model(
            self.request.family,
            objective,
            self.request.features,
            deadline=deadline or self.deadline,
            workers=self.workers,
            progress=self.progress.say,
            warns=False,
        )
