"""The comments that open an exported file, by which it is known again."""

from __future__ import annotations

from pathlib import Path

HEADER = "// Written by smpmc-gym export."
FORALL_NOTE = "// For the worst variant, quantify over these holes: "


def is_exported(path: Path) -> bool:
    """Return whether `export_sketch` wrote this file."""
    return _first_lines(path)[0] == HEADER


def variant_holes(folder: Path) -> str | None:
    """Return the pattern of the holes that pick the variant, if `export_sketch` wrote any."""
    second_line = _first_lines(folder / "sketch.templ")[1]
    return second_line.removeprefix(FORALL_NOTE) if second_line.startswith(FORALL_NOTE) else None


def _first_lines(path: Path) -> tuple[str, str]:
    if not path.is_file():
        return "", ""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline(200).strip(), file.readline(200).strip()
