"""Score the agents of a comparison: exactly where that is possible, and else by rollouts."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline
from smpmc_gym.check import oracle_values
from smpmc_gym.comparison.baselines.masking import Shield, UniformAmongAllowed
from smpmc_gym.comparison.plan import Plan
from smpmc_gym.comparison.standings import Score, Span
from smpmc_gym.errors import ExportError
from smpmc_gym.evaluation.agents import Agent
from smpmc_gym.evaluation.chains import Chains, Summary, summary_in
from smpmc_gym.evaluation.controller import UniformController, Unverifiable
from smpmc_gym.evaluation.product import product
from smpmc_gym.evaluation.reports import Evaluation
from smpmc_gym.evaluation.rollouts import evaluate
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.policy.certificate import ByVariant

MOST_VARIANTS = 1_000


@dataclass(frozen=True)
class Evaluator:
    """Measures agents, chance and the oracle on one family."""

    setting: Setting
    plan: Plan

    def of_runs(self, agents: Sequence[Agent]) -> Score:
        """Return the mean score of the agents of several training runs."""
        return _averaged([self._of_agent(agent) for agent in agents])

    def of_chance(self) -> Score:
        """Return the score of uniformly random actions, among those that are not masked."""
        if (shield := Shield.of(self.setting)) is not None:
            return self._by_rollouts(UniformAmongAllowed(shield))
        model = self.setting.model
        mdp = product(model.mdp, UniformController(len(model.interface.actions)), Deadline())
        return _exact(Chains(model, mdp, Call()).summary(MOST_VARIANTS))

    def of_oracle(self) -> Score:
        """Return the best value in each variant, with the state and the clock in view."""
        model, variants = self.setting.model, self.setting.variants(MOST_VARIANTS)
        best = oracle_values(model.mdp, list(map(model.assignment, variants)))
        worst = min(best) if self.setting.maximize else max(best)
        return _exact(Summary(worst, fmean(best), ByVariant(zip(variants, best, strict=True))))

    @cached_property
    def _has_model(self) -> bool:
        try:
            return self.setting.model is not None
        except ExportError:
            return False

    def _of_agent(self, agent: Agent) -> Score:
        with warnings.catch_warnings():
            # Meeting observations that it was not made for is what a table is measured on here.
            warnings.filterwarnings("ignore", "The table has no entry")
            if self._has_model:
                with suppress(Unverifiable):
                    return _exact(summary_in(self.setting, agent, MOST_VARIANTS))
            return self._by_rollouts(agent)

    def _by_rollouts(self, agent: Agent) -> Score:
        setting = self.setting
        options = {
            "features": setting.features,
            "max_variants": MOST_VARIANTS,
            **self.plan.parallel,
        }
        options |= {"episodes": self.plan.episodes, "seed": self.plan.seed}
        return _estimated(evaluate(agent, setting.family, setting.objective, **options))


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

    shared = [key for key in scores[0].values if all(key in score.values for score in scores)]
    return Score(
        worst=over_runs([score.worst for score in scores]),
        mean=over_runs([score.mean for score in scores]),
        values=ByVariant((key, fmean(score.values[key] for score in scores)) for key in shared),
        exact=all(score.exact for score in scores),
    )
