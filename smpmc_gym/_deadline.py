"""A deadline that long loops poll, which a time limit or Ctrl-C brings about."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

R = TypeVar("R")

_POLL_SECONDS = 0.05


class OutOfTime(Exception):
    """Unwinds a loop whose deadline has passed. It never reaches users."""


class Deadline:
    """A moment by which work must end. `Deadline()` never comes."""

    def __init__(
        self, seconds: float = math.inf, *, parent: Deadline | None = None, lag: float = 0.0
    ) -> None:
        self._end = time.monotonic() + seconds
        self._parent, self._lag = parent, lag
        self.interrupted = False

    def __reduce__(self) -> tuple[type, tuple[float]]:
        """Another machine has another clock, so send the time that is left."""
        return Deadline, (self.remaining,)

    @property
    def remaining(self) -> float:
        return max(0.0, self._moment() - time.monotonic())

    def check(self) -> None:
        """Raise `OutOfTime` if the moment has come."""
        if time.monotonic() >= self._moment():
            raise OutOfTime

    def _moment(self) -> float:
        if self._parent is None:
            return self._end
        inherited = self._parent._moment() + self._lag
        return inherited if inherited < self._end else self._end

    def postpone(self, seconds: float) -> None:
        """Move the moment back, with those that it was made from, unless Ctrl-C has come."""
        if not self.interrupted:
            self._end += seconds
        if self._parent is not None:
            self._parent.postpone(seconds)

    def within(self, seconds: float) -> Deadline:
        """Return a deadline that comes after `seconds`, or with this one if that is sooner."""
        return Deadline(seconds, parent=self)

    def interrupt(self) -> None:
        """Let the moment be now."""
        self._end = min(self._end, time.monotonic())
        self.interrupted = True

    def overtime(self, seconds: float) -> Deadline:
        """Return a deadline that comes `seconds` after this one."""
        return Deadline(parent=self, lag=seconds)

    def keep_ahead(self, seconds: float) -> None:
        """Come at least so long before the deadline that this one was made from."""
        self._lag = min(self._lag, -seconds)

    def watch(self, call: Callable[[], R], stop: Callable[[], object] | None = None) -> R:
        """Run compiled code in a thread, while this one minds the clock and Ctrl-C.

        When time is up, `stop` is called until the code ends. Without it, the code is left to run.
        """
        results: list[R] = []
        errors: list[BaseException] = []

        def run() -> None:
            try:
                results.append(call())
            except BaseException as error:
                errors.append(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            while thread.is_alive():
                self.check()
                thread.join(_POLL_SECONDS)
        finally:
            while stop is not None and thread.is_alive():
                stop()
                thread.join(_POLL_SECONDS)
        if errors:
            raise errors[0]
        return results[0]

    @contextmanager
    def ended_by_ctrl_c(self) -> Iterator[None]:
        """Let the first Ctrl-C end this deadline; a second one raises as usual.

        A `KeyboardInterrupt` would be lost if it were raised inside a callback from Z3.
        """
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def handle(*_: object) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self.interrupt()

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
