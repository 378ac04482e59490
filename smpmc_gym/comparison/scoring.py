"""Score the agents of a comparison: exactly where that is possible, and else by rollouts."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from smpmc_gym.check import oracle_values
from smpmc_gym.comparison.baselines.course import Course
from smpmc_gym.comparison.baselines.masking import uniform
from smpmc_gym.comparison.plan import Plan
from smpmc_gym.comparison.standings import Score, Span
from smpmc_gym.envs.family import at_points
from smpmc_gym.errors import ExportError, Undecided
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.evaluation.chains import MaskedAction, Summary, summary_in
from smpmc_gym.evaluation.controller import Unverifiable
from smpmc_gym.evaluation.intervals import student_margin
from smpmc_gym.evaluation.reports import Evaluation
from smpmc_gym.evaluation.rollouts import evaluate
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.certificate import ByVariant
from smpmc_gym.verification import verify

MOST_VARIANTS = 1_000


@dataclass(frozen=True)
class Evaluator:
    """Measures agents, chance and the oracle on one family."""

    course: Course
    plan: Plan

    @property
    def setting(self) -> Setting:
        return self.course.setting

    def of_runs(self, agents: Sequence[Agent]) -> Score:
        """Return the mean score of the agents of several training runs."""
        return _averaged([self._of_agent(agent) for agent in agents])

    def of_chance(self) -> Score:
        """Return the score of uniformly random actions, among those that are not masked."""
        agent = uniform(self.course.senses.n_actions, self.course.shield)
        return self._of_agent(agent) if self.course.has_model else self._by_rollouts(agent)

    def of_oracle(self) -> Score | None:
        """Return the best value in each variant, with the state and the clock in view."""
        if not self.course.has_model:
            return None
        model, variants = self.setting.model, self.setting.variants(MOST_VARIANTS)
        best = oracle_values(model.mdp, list(map(model.assignment, variants)))
        worst = min(best) if self.setting.maximize else max(best)
        return _exact(Summary(worst, fmean(best), ByVariant(zip(variants, best, strict=True))))

    def _of_agent(self, agent: Agent) -> Score:
        with warnings.catch_warnings():
            # Meeting observations that it was not made for is what a table is measured on here.
            warnings.filterwarnings("ignore", "The table has no entry")
            with suppress(Unverifiable, ExportError, Undecided):
                if self.course.has_model:
                    with suppress(MaskedAction):  # `verify` knows whether the mask binds.
                        return _exact(summary_in(self.setting, agent, MOST_VARIANTS))
                if self.course.has_model or not self.plan.may_sample:
                    return self._on_own_chain(agent)
            return self._by_rollouts(agent)

    def _on_own_chain(self, agent: Agent) -> Score:
        setting = self.setting
        result = verify(
            agent,
            at_points(setting.family),
            setting.objective,
            constraints=[],
            features=setting.features,
            time_limit=self.plan.time_limit,
            max_variants=MOST_VARIANTS,
            **self.plan.parallel,
        )
        return _exact(Summary(result.value, result.mean, result.values))

    def _by_rollouts(self, agent: Agent) -> Score:
        setting, plan = self.setting, self.plan
        report = evaluate(
            agent,
            setting.family,
            setting.objective,
            features=setting.features,
            episodes=plan.episodes,
            seed=plan.seed,
            max_variants=MOST_VARIANTS,
            **plan.parallel,
        )
        return _estimated(report)


def certified_score(policy: Policy) -> Score:
    """Return the score of a policy in the variants that Storm has checked, with the worst."""
    values = ByVariant(policy.certificate.values.items())
    return _exact(Summary(values[policy.certificate.worst_variant], fmean(values.values()), values))


def _exact(result: Summary) -> Score:
    return Score(Span(*[result.value] * 3), Span(*[result.mean] * 3), result.values, exact=True)


def _estimated(report: Evaluation) -> Score:
    """The variants' errors are independent, so those of the mean add in squares."""
    below = math.hypot(*(each.mean - each.low for each in report)) / len(report)
    above = math.hypot(*(each.high - each.mean for each in report)) / len(report)
    worst = Span(report.worst.mean, report.worst.low, report.worst.high)
    mean = Span(report.mean, report.mean - below, report.mean + above)
    values = ByVariant((each.variant, each.mean) for each in report)
    return Score(worst, mean, values, exact=False)


def _averaged(scores: list[Score]) -> Score:
    def over_runs(spans: list[Span]) -> Span:
        values, lows, highs = zip(*spans, strict=True)
        return Span(fmean(values), min(lows), max(highs))

    def margin(spans: list[Span]) -> float | None:
        values = np.array([span.value for span in spans])
        return student_margin(values) if len(values) > 1 and np.isfinite(values).all() else None

    shared = [key for key in scores[0].values if all(key in score.values for score in scores)]
    return Score(
        worst=over_runs([score.worst for score in scores]),
        mean=over_runs([score.mean for score in scores]),
        values=ByVariant((key, fmean(score.values[key] for score in scores)) for key in shared),
        exact=all(score.exact for score in scores),
        worst_margin=margin([score.worst for score in scores]),
        mean_margin=margin([score.mean for score in scores]),
    )
