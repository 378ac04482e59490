"""Hold a saved policy to its certificate, in an environment that may have changed since."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import smpmc_gym as sg
from smpmc_gym.envs.family import EnvFamily, record_of
from smpmc_gym.evaluation.setting import features_of
from smpmc_gym.model.conditions import SideCondition
from smpmc_gym.model.equality import margin
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy import Policy
from smpmc_gym.policy.text import number_words, variant_words

if TYPE_CHECKING:
    from smpmc_gym.evaluation.reports import Verification

_LIMIT = re.compile(r', [^,()]+(?=(, over="mean")?\)$)')
_PLAYED_VARIANTS, _FEWEST_EPISODES, _MOST_EPISODES = 100, 100, 2_000
_NAMES = {"worst": "The worst value", "mean": "The mean value", "regret": "The largest regret"}


class Finding(NamedTuple):
    """One claim, and what has become of it."""

    claim: str
    value: float
    is_met: bool
    by: str = "proof"
    """Or "bound", a statistical one; or "episodes", whose mean `value` is, and which can refute."""

    def __str__(self) -> str:
        met, unmet, measure = {
            "proof": ("holds", "FAILS", ""),
            "bound": ("holds", "is NOT SHOWN", "a sampled bound of "),
            "episodes": ("is not refuted", "FAILS", "a sampled mean of "),
        }[self.by]
        verdict = met if self.is_met else unmet
        return f"{self.claim} {verdict}, with {measure}{number_words(self.value)}."


@dataclass(frozen=True)
class Inspection:
    """A policy and what it is held to. `options` are further arguments of `verify`."""

    policy: Policy
    family: EnvFamily
    objective: Objective
    threshold: float | None
    conditions: Sequence[SideCondition]
    options: dict[str, Any]

    def run(self) -> tuple[list[Finding], Verification]:
        """Return the finding on the value, and then that on each side condition.

        The value is put to `verify` as one more side condition, so that ties, means and ranges are
        decided as they were for the certificate.
        """
        over, limit = self.policy.certificate.over, self._limit
        maximize = self.objective._measure.maximize and over != "regret"
        claim = f"{_NAMES[over]} of at {'least' if maximize else 'most'} {number_words(limit)}"
        is_condition = over != "regret" and math.isfinite(limit)
        kind = sg.AtLeast if maximize else sg.AtMost
        own = (
            [kind(self.objective, limit, "mean" if over == "mean" else "worst")]
            if is_condition
            else []
        )
        report = self._verify(sides := [*own, *self.conditions])
        findings = [self._finding(side, at, report, side in own) for at, side in enumerate(sides)]
        if is_condition:
            return [findings[0]._replace(claim=claim), *findings[1:]], report
        value = report.value if over != "regret" else _regret_in(report)
        is_met = value >= limit if maximize else value <= limit + margin(_size(report, limit))
        return [Finding(claim, value, is_met), *findings], report

    @property
    def _limit(self) -> float:
        return self.policy.certificate.value if self.threshold is None else self.threshold

    def _verify(self, sides: list[SideCondition]) -> Verification:
        options: dict[str, Any] = self.options | {"constraints": sides}
        if self.policy.certificate.over != "regret":
            return sg.verify(self.policy, self.family, self.objective, **options)
        objectives = [self.objective, *(side.objective for side in sides)]
        shared: dict[str, Any] = {name: options.get(name) for name in ("time_limit", "workers")}
        features = features_of(self.policy.interface, objectives)
        model = sg.build_model(self.family, *objectives, features=features, **shared)
        options["max_variants"] = record_of(self.family).size
        return sg.verify(self.policy, model, self.objective, **options)

    def _finding(self, side: SideCondition, at: int, report: Verification, is_own: bool) -> Finding:
        """Half of the time a sampled bound is not shown again, so it fails only if refuted."""
        value, is_met = report.constraints[at], bool(report.met[at])
        if report.confidence is None:
            return Finding(repr(side), value, is_met)
        is_demand = self.policy.certificate.confidence is None or (
            is_own and self.threshold is not None
        )
        return (
            Finding(repr(side), value, is_met, "bound")
            if is_met or is_demand
            else self._played(side)
        )

    def _played(self, side: SideCondition) -> Finding:
        count = min(record_of(self.family).size, _PLAYED_VARIANTS)
        each = (self.policy.certificate.episodes or 0) // count
        options = {n: v for n, v in self.options.items() if n not in ("time_limit", "confidence")}
        options["episodes"] = min(max(each, _FEWEST_EPISODES), _MOST_EPISODES)
        report = sg.evaluate(
            self.policy, self.family, side.objective, max_variants=count, **options
        )
        sign = 1 if side.is_floor else -1
        ends = [(sign * (e.high if side.is_floor else e.low), e.mean) for e in report]
        best, mean = min(ends)
        if side.over == "mean":
            best, mean = sum(end for end, _ in ends) / len(ends), report.mean
        return Finding(repr(side), mean, best >= sign * side.value, "episodes")


def all_conditions(policy: Policy, given: Sequence[SideCondition]) -> list[SideCondition]:
    """Return the given side conditions, and those of the file that they do not replace.

    One replaces another that differs only in its limit. Raises `ValueError` if one is missing.
    """
    subjects = [_subject(repr(side)) for side in given]
    sides = [*(s for s in policy.side_conditions if _subject(repr(s)) not in subjects), *given]
    certificate = policy.certificate
    missing = Counter(map(_subject, certificate.conditions)) - Counter(
        _subject(repr(s)) for s in sides
    )
    if missing or len(sides) < len(certificate.constraints):
        words = [w for w in certificate.conditions if _subject(w) in missing] or [
            "a side condition"
        ]
        raise ValueError(
            f"The certificate has {' and '.join(words)}, which a file cannot hold. Pass it again, "
            f"as in --at-most FILE.py:NAME VALUE."
        )
    return sides


def summary(findings: Sequence[Finding], report: Verification) -> str:
    """Return a line for each finding, and then the verdict."""
    lines = [*map(str, findings), *dict.fromkeys(report.notes)]
    if report.n_variants > 1:
        lines.append(f"The value is worst in {variant_words(report.worst_variant)}.")
    is_met = all(finding.is_met for finding in findings)
    return "\n".join([*lines, "The check is passed." if is_met else "The check has FAILED."])


def _subject(condition: str) -> str:
    return _LIMIT.sub("", condition)


def _regret_in(report: Verification) -> float:
    if report.regret is None:
        raise ValueError("The policy's value is a regret, which a Range has not. List some values.")
    return report.regret


def _size(report: Verification, limit: float) -> float:
    """A regret is a difference, so it is only as precise as the values are."""
    return max(filter(math.isfinite, map(abs, (0.0, report.lowest, report.highest, limit))))
