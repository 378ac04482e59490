"""What `evaluate` and `verify` return."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, TypeAlias

from smpmc_gym.evaluation.tabular import Display, Report, Series
from smpmc_gym.policy.certificate import ByVariant, VariantKey, percent
from smpmc_gym.policy.text import counted, number_words, variant_words

Curve: TypeAlias = tuple[tuple[float, float], ...]
"""Points of a range, each with the value there."""


@dataclass(frozen=True)
class Estimate:
    """The mean over the episodes of one variant. `low` to `high` is its 95 % interval."""

    variant: VariantKey
    mean: float
    low: float
    high: float
    episodes: int
    cut_off: int
    """How many episodes `max_steps` stopped. Each counts with what it had by then."""
    worst_seed: int | None = None
    """`variant.make().reset(seed=worst_seed)` begins the worst episode that was played."""


@dataclass(frozen=True, repr=False)
class Evaluation(Report):
    """Rollouts in each variant. It yields an `Estimate` for each, and `report[variant]` is one."""

    estimates: ByVariant[Estimate]
    n_variants: int
    """The size of the family. Where it is large, `estimates` holds a sample."""
    maximize: bool
    ranges: tuple[str, ...] = ()
    """The parameters that are a `Range`, of which only some points were played."""

    @property
    def worst(self) -> Estimate:
        """The variant with the worst mean: the lowest, or for a `Cost` the highest."""
        return (min if self.maximize else max)(self, key=lambda estimate: estimate.mean)

    @property
    def mean(self) -> float:
        """The mean over the variants that were played."""
        return fmean(estimate.mean for estimate in self)

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self.estimates.values())

    def __len__(self) -> int:
        return len(self.estimates)

    def __getitem__(self, variant: Any) -> Estimate:
        return list(self)[variant] if isinstance(variant, int) else self.estimates[variant]

    def records(self) -> list[dict[str, Any]]:
        return [_record(estimate) for estimate in self]

    def _series(self) -> list[Series]:
        means = {estimate.variant: estimate.mean for estimate in self}
        return [Series("mean of rollouts", means, {}, self.maximize)]

    def _data(self) -> dict[str, Any]:
        summary = {"worst": _record(self.worst), "mean": self.mean, "n_variants": self.n_variants}
        return {**summary, "variants": self.records()}

    def _display(self) -> Display:
        worst = self.worst
        headline = (
            f"Worst mean {worst.mean:.4g}, in {variant_words(worst.variant)}, from "
            f"{counted(worst.episodes, 'episode')} in each variant. "
            f"{_mean_words(len(self) < self.n_variants)} is {self.mean:.4g}."
        )
        rows = [
            [variant_words(e.variant), f"{e.mean:.4g}", f"{e.low:.4g} to {e.high:.4g}"]
            for e in sorted(self, key=lambda e: e.mean, reverse=not self.maximize)
        ]
        return Display(headline, ["variant", "mean", "95 % interval"], rows, self._notes())

    def _notes(self) -> list[str]:
        notes = []
        if cut_off := sum(estimate.cut_off for estimate in self):
            notes.append(f"{counted(cut_off, 'episode')} did not end, and were cut off.")
        if len(self) < self.n_variants:
            notes.append(
                f"These are {len(self):,} of the {self.n_variants:,} variants. Others may be worse."
            )
        return notes + points_notes(self.ranges)


@dataclass(frozen=True, repr=False)
class Verification(Report):
    """An agent's exact values or, where `confidence` is set, statistical bounds on them."""

    value: float
    """The value in the worst variant of the family. With a `Range`, a bound for every point."""
    worst_variant: VariantKey
    values: ByVariant[float]
    """The value in each variant or, where the family is large, in the worst and in a sample."""
    mean: float
    """The mean over the variants, or over the sample."""
    n_variants: int
    maximize: bool
    curves: Mapping[str, Curve] = field(default_factory=dict)
    """For each `Range`, the value along it, with all else as in the worst variant."""
    notes: tuple[str, ...] = ()
    lowest: float = math.nan
    """No variant has a lower value. It is `value`, but for a `Cost`."""
    highest: float = math.nan
    """No variant has a higher value. Of a `Reach` that is a risk, this is the worst case."""
    is_probability: bool = False
    constraints: tuple[float, ...] = ()
    """The value of each `AtLeast` and `AtMost` in its own worst variant, or else its mean."""
    conditions: tuple[str, ...] = ()
    """What each of `constraints` was asked to meet, in words."""
    met: tuple[bool | None, ...] = ()
    """Whether each of them is met. None, with the value NaN, where it could not be checked."""

    regret: float | None = None
    """The most by which a variant falls short of its own best value.

    None unless a `Model` was given, with no `Range` and at most `max_variants` variants.
    """

    confidence: float | None = None
    """With this probability, `value` and all of `constraints` hold together. None for a proof."""
    estimate: float | None = None
    """The mean of the episodes in the variant where that is worst."""
    episodes: int | None = None
    worst_episode: float | None = None
    """A sampled claim counts no episode's total as worse than this."""

    @property
    def holds(self) -> bool | None:
        """Whether all side conditions are met. None if none fails, but one is not checked."""
        return False if False in self.met else None if None in self.met else True

    def records(self) -> list[dict[str, Any]]:
        return [{"variant": key.params, "value": value} for key, value in self.values.items()]

    def _series(self) -> list[Series]:
        return [Series(self._column, self.values, {}, self.maximize)]

    def _data(self) -> dict[str, Any]:
        worst = {"value": self.value, "worst_variant": self.worst_variant.params}
        data = {**worst, "mean": self.mean, "n_variants": self.n_variants, "values": self.records()}
        checked = [None if math.isnan(value) else value for value in self.constraints]
        data |= {"lowest": self.lowest, "highest": self.highest, "notes": self.notes}
        data |= {} if self.regret is None else {"regret": self.regret}
        sampled = "confidence", "estimate", "episodes", "worst_episode"
        data |= {name: getattr(self, name) for name in sampled}
        data |= {"constraints": checked, "conditions": self.conditions, "holds": self.holds}
        return data | ({"curves": dict(self.curves)} if self.curves else {})

    def _display(self) -> Display:
        ordered = sorted(self.values.items(), key=lambda item: item[1], reverse=not self.maximize)
        rows = [[variant_words(variant), number_words(value)] for variant, value in ordered]
        sampled = (
            f"The first is the {'lowest' if self.is_probability else 'worst'} of all "
            f"{self.n_variants:,} variants. The rest is a sample."
        )
        notes = [sampled] if len(self.values) < self.n_variants else []
        mean = "The mean over some even points" if self.curves else _mean_words(bool(notes))
        headline = f"{self._extremes_words()} {mean} is {number_words(self.mean)}."
        headline = headline if self.confidence is None else self._sampled_words(self.confidence)
        lines = [*self._condition_lines(), *self.notes, *notes]
        return Display(headline, ["variant", self._column], rows, lines)

    @property
    def _column(self) -> str:
        return "exact value" if self.confidence is None else "sampled bound"

    def _sampled_words(self, confidence: float) -> str:
        what = "probability" if self.is_probability else "expected value"
        side, worst = "least" if self.maximize else "most", number_words(self.worst_episode or 0)
        risk = f" If it is a risk: it is at most {number_words(self.highest)} (.highest)."
        return (
            f"With {percent(confidence)} confidence, the {what} is at {side} "
            f"{number_words(self.value)} in every variant, by {self.episodes:,} sampled episodes "
            f"with a mean of {number_words(self.estimate or 0)}, counting no episode as worse than "
            f"{worst}.{risk * self.is_probability}"
        )

    def _extremes_words(self) -> str:
        """A probability may be of a goal or of a risk, so neither of its ends is called worst."""
        where, value = variant_words(self.worst_variant), number_words(self.value)
        spans = " and ".join(
            f"every {name} from {c[0][0]:g} to {c[-1][0]:g}" for name, c in self.curves.items()
        )
        if self.is_probability:
            return (
                f"For {spans or 'every variant'}, the probability lies between {value} (.value, "
                f"the lowest) and {number_words(self.highest)} (.highest). If it is a risk, the "
                f"highest is its worst case."
            )
        if spans:
            side = "least" if self.maximize else "most"
            return f"At {side} {value} for {spans}, and worst near {where}."
        return f"Worst value {value}, in {where}."

    def _condition_lines(self) -> list[str]:
        fails = "FAILS" if self.confidence is None else "is NOT SHOWN to hold"
        return [
            f"{words} is not checked."
            if is_met is None
            else f"{words} {'holds' if is_met else fails}, with {number_words(value)}."
            for words, value, is_met in zip(
                self.conditions, self.constraints, self.met, strict=True
            )
        ]


def points_notes(ranges: Iterable[str]) -> list[str]:
    """Say that only some points of these ranges were taken, if there are any."""
    names = " and ".join(ranges)
    note = (
        f"Only five even points of {names} were taken. verify proves a value for the whole range."
    )
    return [note] if names else []


def _mean_words(is_sample: bool) -> str:
    return f"The mean over {'a sample of ' if is_sample else ''}the variants"


def _record(estimate: Estimate) -> dict[str, Any]:
    return {**vars(estimate), "variant": estimate.variant.params}
