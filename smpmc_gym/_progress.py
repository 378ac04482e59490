"""One line of progress on standard error, for runs that take a while."""

from __future__ import annotations

import math
import shutil
import sys
import time
from collections.abc import Callable
from typing import Self, TypeAlias

ProgressArgument: TypeAlias = bool | Callable[[str], object] | None

_PATIENCE = 1.0


class Progress:
    """Rewrites its line on a terminal or in a notebook, and writes whole lines elsewhere."""

    def __init__(self, progress: ProgressArgument) -> None:
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(
                f"progress must be True, False, None or a function of a line of text, "
                f"not {progress!r}."
            )
        self._is_live = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._write = progress if callable(progress) else self._print
        self._pause = 0.2 if self._is_live or callable(progress) else 2.0
        self._started, self._width, self._has_spoken = time.monotonic(), 0, False
        self._due = self._started + (0.0 if progress else _PATIENCE)
        if not (self._is_live if progress is None else progress):
            self._due = math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._width:
            print(f"\r{' ' * self._width}\r", end="", file=sys.stderr, flush=True)

    def say(self, text: str) -> None:
        """Show a line, unless the last one is too recent."""
        if (now := time.monotonic()) >= self._due:
            self._due, self._has_spoken = now + self._pause, True
            self._write(f"{now - self._started:.0f} s: {text}")

    def next_stage(self) -> None:
        """Let the next line through at once, if lines are being shown."""
        if self._has_spoken:
            self._due = 0.0

    def show(self, status: Callable[[], object]) -> None:
        """Like `say`, for a line that takes work to find out."""
        if time.monotonic() >= self._due:
            self.say(str(status()))

    def _print(self, line: str) -> None:
        if self._is_live:
            line = line[: shutil.get_terminal_size().columns - 1].ljust(self._width)
            self._width = len(line)
            print(f"\r{line}", end="", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)
