"""What all reports share: a printed table, records, CSV, JSON and a notebook's display."""

from __future__ import annotations

import csv
import html
import io
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.certificate import VariantKey
from smpmc_gym.policy.file.document import json_number
from smpmc_gym.policy.output import PathLike, write_text
from smpmc_gym.policy.text import printable, shortened

_SHOWN_ROWS = 40
_CELL_WIDTH = 72


class Display(NamedTuple):
    """A report in words: a headline, a table whose first column names the row, and notes."""

    headline: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]


class Checkpoint(NamedTuple):
    """A learner's worst and mean value over the variants, after so many steps of training."""

    steps: int
    worst: float
    mean: float


class Series(NamedTuple):
    """One agent's value in each variant, for a chart."""

    name: str
    values: Mapping[VariantKey, float]
    held_out: Mapping[VariantKey, float]
    maximize: bool
    curves: Sequence[Sequence[Checkpoint]] = ()
    """One for each training run."""
    figures: tuple[float, float] | None = None
    """The worst and the mean value, where they are not just those of `values`."""


class Report(ABC):
    """The base of what `evaluate`, `verify` and `compare` return."""

    @abstractmethod
    def records(self) -> list[dict[str, Any]]:
        """Return one dictionary for each row, as `pandas.DataFrame` takes them."""

    @abstractmethod
    def _data(self) -> dict[str, Any]: ...

    @abstractmethod
    def _display(self) -> Display: ...

    @abstractmethod
    def _series(self) -> list[Series]: ...

    def _trees_by_size(self) -> Mapping[int, Policy]:
        return {}

    def to_data(self) -> dict[str, Any]:
        """Return the whole report as data for strict JSON: an infinite value is `"inf"`."""
        return _strict(self._data())

    def to_json(self, path: PathLike | None = None) -> str:
        """Return the whole report as JSON, and write it to `path` if there is one."""
        return _written(json.dumps(self.to_data(), indent=2) + "\n", path)

    def to_csv(self, path: PathLike | None = None) -> str:
        """Return the records as CSV, and write them to `path` if there is one."""
        records = self.records()
        columns = list(dict.fromkeys(name for record in records for name in record))
        rows: list[list[Any]] = [
            columns,
            *([record.get(name) for name in columns] for record in records),
        ]
        text = io.StringIO()
        csv.writer(text).writerows([_csv_cell(cell) for cell in row] for row in rows)
        return _written(text.getvalue(), path)

    def __repr__(self) -> str:
        display = self._shortened_display()
        table = [[shortened(printable(c), _CELL_WIDTH) for c in row] for row in display.rows]
        notes = ["", *map(printable, display.notes)] if display.notes else []
        lines = _aligned([list(display.header), *table])
        return "\n".join([printable(display.headline), "", *lines, *notes])

    def _repr_html_(self) -> str:
        display = self._shortened_display()
        rows = "".join(_html_row("td", row) for row in display.rows)
        notes = "".join(f"<p><small>{_escaped(note)}</small></p>" for note in display.notes)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{_escaped(display.headline)}</p>'
            f"<table><thead>{_html_row('th', display.header)}</thead><tbody>{rows}</tbody></table>"
            f"{notes}</div>"
        )

    def _shortened_display(self) -> Display:
        display = self._display()
        if (more := len(display.rows) - _SHOWN_ROWS) <= 0:
            return display
        note = f"Rows not shown: {more:,}. records() and to_csv() give all."
        return display._replace(rows=display.rows[:_SHOWN_ROWS], notes=[note, *display.notes])


def _aligned(rows: list[list[str]]) -> list[str]:
    first, *others = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([name.ljust(first), *map(str.rjust, cells, others)]).rstrip()
        for name, *cells in rows
    ]


def _html_row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _csv_cell(cell: Any) -> Any:
    """A spreadsheet runs a text that starts like a formula, unless an apostrophe comes first."""
    if cell is None or isinstance(cell, int | float):
        return cell
    text = printable(cell if isinstance(cell, str) else json.dumps(_strict(cell)))
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(name): _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return json_number(value) if isinstance(value, float) else value


def _written(text: str, path: PathLike | None) -> str:
    if path is not None:
        write_text(path, text)
    return text
