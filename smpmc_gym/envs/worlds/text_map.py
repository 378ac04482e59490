"""Read the map of a gridworld, as people type it or save it from an editor or a spreadsheet."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

from smpmc_gym._text import read_text

FLOOR, WALL, START, GOAL, HAZARD, UNCERTAIN = ".#SGH?"

MapSource: TypeAlias = str | os.PathLike[str] | Sequence[str] | Sequence[Sequence[str]]

_LEGEND = ". floor, # wall, S start, G goal, H hazard, ? perhaps blocked"
# F is the floor of FrozenLake, so that its maps read as they are.
_CELLS = {spelling: cell for cell in ".#SGH?" for spelling in (cell, cell.lower())}
_CELLS |= {"F": FLOOR, "f": FLOOR}
_GAP = re.compile(r"\s*[,;|]\s*|\s+")
_NO_ROW = re.compile(r"|```\w*|sep=")  # Blank, a Markdown fence, or the first line of Excel's CSV.
_PADDING = " \t,;|"
_DROPPED = "\"'\u2018\u2019\u201c\u201d\x1a"  # Quotes, and the end-of-file mark of DOS.
_LARGEST_FILE = 2**24


def read_map(source: MapSource, *, needs_goal: bool = True) -> tuple[str, ...]:
    """Return the rows of a map, top row first, with one character of the legend for each cell.

    `source` is the map's text, a list of its rows, or the path of a file.
    """
    text, origin = _text_of(source)
    lines = {number: _tidy(line) for number, line in enumerate(text.splitlines(), start=1)}
    lines = {number: line for number, line in lines.items() if not _NO_ROW.fullmatch(line)}
    if not lines:
        raise ValueError(f"{origin} is empty. Draw it with: {_LEGEND}.")
    spaced = any(_GAP.search(line) for line in lines.values())
    rows = {n: _cells(line, spaced, f"{origin}, line {n}") for n, line in lines.items()}
    _check_shape(rows, origin)
    for cell, name in [(START, "start"), *[(GOAL, "goal")] * needs_goal]:
        if not any(cell in row for row in rows.values()):
            raise ValueError(f"{origin} has no {name}. Mark a cell with {cell}.")
    return tuple(rows.values())


def _text_of(source: object) -> tuple[str, str]:
    """Return the text of a map, and what to call it in an error."""
    if isinstance(source, os.PathLike) or (isinstance(source, str) and _names_a_file(source)):
        return _read_file(Path(os.path.expanduser(source))), f"The map {source}"
    if isinstance(source, str):
        return source, "The map"
    if isinstance(source, Iterable) and not isinstance(source, bytes):
        return "\n".join(_row_text(row) for row in source), "The map"
    raise TypeError(f"A map is text, a list of rows or the path of a file, not {source!r}.")


def _names_a_file(text: str) -> bool:
    """Whether text is a path: one line, that exists as a file or is not drawn in the legend."""
    drawn = set(_GAP.sub("", _tidy(text))) <= _CELLS.keys()
    one_line = len(text.strip().splitlines()) == 1 and "\0" not in text
    return one_line and (os.path.isfile(text) or not drawn)


def _read_file(path: Path) -> str:
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"The map {path} is over {_LARGEST_FILE >> 20} MiB. Is it a text map?")
        return read_text(path)
    except OSError as error:
        raise ValueError(
            f"Cannot read the map {str(path)!r}: {error.strerror}. Give the path of a file, or "
            f"the map itself, drawn with: {_LEGEND}."
        ) from None


def _row_text(row: object) -> str:
    if isinstance(row, str | bytes):
        return row.decode("latin-1") if isinstance(row, bytes) else row
    if isinstance(row, Iterable):
        return "".join(_row_text(cell) for cell in row)
    raise TypeError(f"The rows of a map hold characters ({_LEGEND}), not {row!r}.")


def _tidy(line: str) -> str:
    """Undo what editors do: three dots made one character, odd spaces, quotes, padding."""
    plain = unicodedata.normalize("NFKC", line)
    kept = (c for c in plain if c not in _DROPPED and unicodedata.category(c) != "Cf")
    return "".join(kept).strip(_PADDING)


def _cells(line: str, spaced: bool, place: str) -> str:
    """Read one row. In a `spaced` map, a gap stands between every two cells."""
    words = _GAP.split(line)
    if unknown := [c for c in "".join(words) if c not in _CELLS]:
        raise ValueError(f"{place}: {unknown[0]!r} is not a cell. Cells are: {_LEGEND}.")
    if spaced and any(len(word) != 1 for word in words):
        raise ValueError(
            f"{place}: the map has gaps between some cells and not between others. A blank is "
            f"never a cell: write floor as '.', and separate all cells or none."
        )
    return "".join(_CELLS[c] for c in "".join(words))


def _check_shape(rows: dict[int, str], origin: str) -> None:
    first = min(rows)
    for number, row in rows.items():
        if len(row) != len(rows[first]):
            raise ValueError(
                f"{origin}, line {number}: the row has {len(row)} cells, but that of line {first} "
                f"has {len(rows[first])}. Fill it up with '.' for floor or '#' for wall."
            )
