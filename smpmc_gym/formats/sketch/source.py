"""Bring the text of a sketch into the layout that PAYNT's line-by-line reading expects."""

from __future__ import annotations

import re

from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.data import PROPERTY

_HOLE = re.compile(r"\bhole\s+(\w+)\s+(\w+)\s+in\s*\{([^}]*)\}\s*;")
_OBSERVABLES = re.compile(r"\bobservables\b(.*?)\bendobservables\b", re.DOTALL)
_LINES_PER_HOLE = 3


def prepared(text: str) -> tuple[str, list[int]]:
    """Return the text with each hole on a line of its own.

    With it comes, for each line that Storm will see, the line of the user's file.
    """
    text = _OBSERVABLES.sub(_as_declarations, _without_comments(text))
    text = _HOLE.sub(_set_apart, text)
    rows, lines = [], []
    for number, line in enumerate(text.split("\n"), start=1):
        for row in line.split("\0"):
            rows.append(row)
            lines += [number] * (_LINES_PER_HOLE if _HOLE.match(row) else 1)
    return "\n".join(rows) + "\n", lines


def property_line(text: str) -> tuple[int, str]:
    """Return the line number and the text of the one property."""
    rows = [(n, row.strip()) for n, row in enumerate(_without_comments(text).split("\n"), start=1)]
    found = [(n, part.strip()) for n, row in rows for part in row.split(";") if part.strip()]
    if not found:
        raise SketchError(f'{PROPERTY} has no property. Write one, such as P>=0.9 [F "goal"].')
    if len(found) > 1:
        raise SketchError(f"{PROPERTY}, line {found[1][0]}: keep one property, on one line.")
    return found[0]


def _without_comments(text: str) -> str:
    return re.sub(r"//.*", "", text).replace("\xa0", " ").replace("\t", " ")


def _as_declarations(match: re.Match[str]) -> str:
    names = re.findall(r"\w+", match[1])
    return "".join(f'observable "{name}" = {name}; ' for name in names) + "\n" * match[0].count(
        "\n"
    )


def _set_apart(match: re.Match[str]) -> str:
    options = "".join(match[3].split())
    return f"\0hole {match[1]} {match[2]} in {{{options}}};\0" + "\n" * match[0].count("\n")
