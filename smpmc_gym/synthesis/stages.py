"""Take a checked request through its stages: export, problem, search, and policy."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._progress import Progress
from smpmc_gym._workers import Workers
from smpmc_gym.export import FamilyModel, family_model
from smpmc_gym.export.conformance.checks import check_policy
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import Ints
from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.problem import Problem
from smpmc_gym.policy import Policy
from smpmc_gym.solve.anytime import Answer, answer_in_time
from smpmc_gym.synthesis.causes import Diagnosis
from smpmc_gym.synthesis.models import Models, export_models
from smpmc_gym.synthesis.notes import Explained, explained, failure_notes, warn
from smpmc_gym.synthesis.problem import problem_of, tightened
from smpmc_gym.synthesis.refusals import refusal, undecided
from smpmc_gym.synthesis.request import Request
from smpmc_gym.synthesis.result import policy_of
from smpmc_gym.synthesis.start import read_start

_LEAST_SECONDS_FOR_CAUSE = 3.0
_SECONDS_FOR_NOTES, _OVERTIME_FOR_NOTES = 10.0, 0.7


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

    def run(self) -> Policy:
        """Return the certified policy. Raises `Infeasible`, `Undecided` or `ExportError`."""
        request, deadline = self.request, self.deadline
        try:
            models = export_models(request, self._export, deadline)
            problem, group = problem_of(request, models, deadline)
            if self.start is not None:
                start = read_start(self.start, models, problem, group, deadline)
                problem = replace(problem, start=start)
            deadline.check()
        except OutOfTime:
            raise undecided(deadline, "before the model was ready") from None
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
            warn(told.notes)
        return policy

    def _check_in_real_play(
        self, policy: Policy, models: Models, problem: Problem, answer: Answer
    ) -> None:
        """Hold the policy's real episodes against each model that its certificate rests on."""
        assert answer.outcome.solution is not None
        worst = Space(problem.mdp).assignment(answer.outcome.solution.worst_variant)
        seconds = (time.monotonic() - self.began) / len(models.exported)
        for part in models.exported:
            check_policy(part.model, policy, worst, seconds)

    def _answer(self, problem: Problem, deadline: Deadline | None = None) -> Answer:
        return answer_in_time(
            problem,
            deadline or self.deadline,
            seed=self.seed,
            full=self.certifies_all,
            workers=self.workers,
            progress=self.progress,
        )

    def _export(self, objective: Objective, deadline: Deadline | None = None) -> FamilyModel:
        return family_model(
            self.request.family,
            objective,
            self.request.features,
            deadline=deadline or self.deadline,
            workers=self.workers,
            progress=self.progress.say,
        )
