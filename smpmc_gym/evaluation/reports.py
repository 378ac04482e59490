"""What `evaluate` and `verify` return."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, TypeAlias

from smpmc_gym.evaluation.tabular import Display, Report, Series
from smpmc_gym.policy.certificate import ByVariant, VariantKey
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
    """An agent's exact values."""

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

    def records(self) -> list[dict[str, Any]]:
        return [{"variant": key.params, "value": value} for key, value in self.values.items()]

    def _series(self) -> list[Series]:
        return [Series("exact value", self.values, {}, self.maximize)]

    def _data(self) -> dict[str, Any]:
        worst = {"value": self.value, "worst_variant": self.worst_variant.params}
        data = {**worst, "mean": self.mean, "n_variants": self.n_variants, "values": self.records()}
        return data | ({"curves": dict(self.curves), "notes": self.notes} if self.curves else {})

    def _display(self) -> Display:
        worst = f"{number_words(self.value)}, in {variant_words(self.worst_variant)}"
        ordered = sorted(self.values.items(), key=lambda item: item[1], reverse=not self.maximize)
        rows = [[variant_words(variant), number_words(value)] for variant, value in ordered]
        sampled = (
            f"The first is the worst of all {self.n_variants:,} variants. The rest is a sample."
        )
        notes = [sampled] if len(self.values) < self.n_variants else []
        headline = f"Worst value {worst}. {_mean_words(bool(notes))} is {number_words(self.mean)}."
        return Display(
            self._proved_words() if self.curves else headline,
            ["variant", "exact value"],
            rows,
            [*self.notes, *notes],
        )

    def _proved_words(self) -> str:
        spans = (
            f"every {name} from {c[0][0]:g} to {c[-1][0]:g}" for name, c in self.curves.items()
        )
        return (
            f"At {'least' if self.maximize else 'most'} {number_words(self.value)} for "
            f"{' and '.join(spans)}, and worst near {variant_words(self.worst_variant)}. The mean "
            f"over some even points is {number_words(self.mean)}."
        )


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
