"""What `compare` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.evaluation.tabular import Checkpoint, Display, Report, Series
from smpmc_gym.pictures import write_html
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.certificate import ByVariant
from smpmc_gym.policy.output import PathLike
from smpmc_gym.policy.record import outline
from smpmc_gym.policy.text import counted, value_name

_COLUMNS = ("worst", "mean", "held_out_worst", "held_out_mean")


class Span(NamedTuple):
    """A value, and the ends of its range over training runs or of its 95 % interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Score:
    """How an agent does on one family. With several training runs, each figure is their mean."""

    worst: Span
    mean: Span
    values: ByVariant[float]
    exact: bool
    """False where the figures come from rollouts."""
    worst_margin: float | None = None
    """Half the width of the 95 % interval of `worst.value`, over two training runs or more."""
    mean_margin: float | None = None


@dataclass(frozen=True)
class Standing:
    """One row of a comparison."""

    name: str
    score: Score
    held_out: Score | None = None
    """Measured on variants that no certificate covers."""
    size: int | None = None
    unit: str | None = None
    seconds: float | None = None
    """The time to obtain one agent. None for one that was given."""
    agents: tuple[Any, ...] = field(default=(), repr=False)
    """One for each training run."""
    curves: tuple[tuple[Checkpoint, ...], ...] = field(default=(), repr=False)
    """For each training run, the `steps`, `worst` and `mean` of its checkpoints."""
    sampled: Standing | None = field(default=None, repr=False)
    """The same learner, where it draws its actions as it does in training."""

    def margins(self) -> dict[str, float | None]:
        """Return for each column half the width of its 95 % interval over the training runs."""
        scores = self.score, self.held_out
        pairs = [(s.worst_margin, s.mean_margin) if s else (None, None) for s in scores]
        return dict(zip(_COLUMNS, (*pairs[0], *pairs[1]), strict=True))

    def spans(self) -> dict[str, Span | None]:
        """Return the figure of each column of the table."""
        held_out = (
            (None, None) if self.held_out is None else (self.held_out.worst, self.held_out.mean)
        )
        return dict(zip(_COLUMNS, (self.score.worst, self.score.mean, *held_out), strict=True))


@dataclass(frozen=True, repr=False)
class Comparison(Report):
    """Agents side by side. It yields a `Standing` for each, and `comparison[name]` is one.

    A learner's `sampled` standing, such as `comparison["ppo-sampled"]`, is a line of the table too.
    """

    standings: tuple[Standing, ...]
    by_size: Mapping[int, Policy]
    """The best tree within each of the `sizes` asked for."""
    n_held_out: int
    notes: tuple[str, ...]
    _setting: Setting
    ranges: tuple[str, ...] = ()
    """The parameters that are a `Range`, of which only some points were measured."""

    @property
    def policy(self) -> Policy | None:
        """The first of our policies among the agents: the tree, where one was synthesized."""
        ours = (agent for row in self if row.name != "nominal" for agent in row.agents)
        return next((agent for agent in ours if isinstance(agent, Policy)), None)

    @property
    def maximize(self) -> bool:
        return self._setting.maximize

    def __iter__(self) -> Iterator[Standing]:
        return iter(self.standings)

    def __len__(self) -> int:
        return len(self.standings)

    def __getitem__(self, name: str) -> Standing:
        if name not in (rows := {row.name: row for row in reversed(self._lines)}):
            raise KeyError(f"There is no agent {name!r}. The agents: {', '.join(reversed(rows))}.")
        return rows[name]

    def records(self) -> list[dict[str, Any]]:
        return [self._record(row) for row in self]

    def to_html(self, path: PathLike) -> None:
        """Write one self-contained page with the tree, its certificate, the plots and the table."""
        write_html(path, self.policy, self._setting.family, self)

    @property
    def _lines(self) -> list[Standing]:
        return [line for row in self for line in (row, row.sampled) if line is not None]

    def _series(self) -> list[Series]:
        def series(row: Standing) -> Series:
            held_out = row.held_out.values if row.held_out else ByVariant[float]()
            figures = row.score.worst.value, row.score.mean.value
            return Series(row.name, row.score.values, held_out, self.maximize, row.curves, figures)

        return list(map(series, self._lines))

    def _trees_by_size(self) -> Mapping[int, Policy]:
        return self.by_size

    def _record(self, row: Standing) -> dict[str, Any]:
        record: dict[str, Any] = {"agent": row.name}
        for name, span in row.spans().items():
            record |= zip((name, f"{name}_low", f"{name}_high"), span or (None,) * 3, strict=True)
        sampled = dict.fromkeys(_COLUMNS) if row.sampled is None else row.sampled.spans()
        return record | {
            "held_out_certified": False if self.n_held_out else None,
            "exact": row.score.exact and (row.held_out is None or row.held_out.exact),
            "runs": max(1, len(row.agents)),
            "size": row.size,
            "unit": row.unit,
            "seconds": row.seconds,
            **{f"{name}_margin": margin for name, margin in row.margins().items()},
            **{f"sampled_{name}": span and span.value for name, span in sampled.items()},
        }

    def _data(self) -> dict[str, Any]:
        def listed(score: Score | None) -> list[dict[str, Any]]:
            values = {} if score is None else score.values
            return [{"variant": key.params, "value": value} for key, value in values.items()]

        def described(row: Standing) -> dict[str, Any]:
            return self._record(row) | {
                "values": listed(row.score),
                "held_out": listed(row.held_out),
                "curves": [[point._asdict() for point in curve] for curve in row.curves],
                "sampled": row.sampled and described(row.sampled),
            }

        agents = list(map(described, self))
        sizes = [
            {"max_nodes": n, "value": tree.certificate.value, "optimal": tree.certificate.optimal}
            for n, tree in self.by_size.items()
        ]
        counts = {"n_variants": self._setting.n_variants, "n_held_out": self.n_held_out}
        return {**counts, "agents": agents, "by_size": sizes, "notes": list(self.notes)}

    def _display(self) -> Display:
        what = value_name(outline(self._setting.objective)).capitalize()
        headline = (
            f"{what} over {counted(self._setting.n_variants, 'variant')}. "
            f"{'Higher' if self.maximize else 'Lower'} is better."
        )
        figures = ["worst", "mean", "held-out worst*", "held-out mean*"][
            : 4 if self.n_held_out else 2
        ]
        rows = [_cells(row, len(figures)) for row in self._lines]
        return Display(headline, ["agent", *figures, "size", "seconds"], rows, self.notes)


def _cells(row: Standing, n_figures: int) -> list[str]:
    scores = (row.score, row.score, row.held_out, row.held_out)
    figures = list(map(_span_words, row.spans().values(), scores, row.margins().values()))[
        :n_figures
    ]
    size = "-" if row.size is None else counted(row.size, row.unit or "")
    return [row.name, *figures, size, "-" if row.seconds is None else f"{row.seconds:.1f}"]


def _span_words(span: Span | None, score: Score | None, margin: float | None) -> str:
    if span is None or score is None:
        return "-"
    value, low, high = f"{span.value:.4g}", f"{span.low:.3g}", f"{span.high:.3g}"
    if margin is not None and low != high:
        value += f" ±{float(f'{margin:.2g}'):g}"
    if not score.exact:
        return f"~{value} ({low} to {high})"
    return value if low == high else f"{value} [{low}, {high}]"
