"""A deadline that long loops poll, which a time limit or Ctrl-C brings about.

A stage is handed its deadline. Code that lies too deep for that, such as a parser or the listing of
a family, calls `poll`, which checks the deadline of the call that it runs in. Work that cannot poll
at all, such as compiled code, runs in a thread that is watched.
"""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

R = TypeVar("R")

_POLL_SECONDS = 0.05
_SHORT_LOOP_SECONDS = 0.1


class OutOfTime(Exception):
    """Unwinds a loop whose deadline has passed. It never reaches users."""


class Deadline:
    """A moment by which work must end. `Deadline()` never comes."""

    def __init__(
        self, seconds: float = math.inf, *, parent: Deadline | None = None, lag: float = 0.0
    ) -> None:
        self._end = time.monotonic() + seconds
        self._parent, self._lag = parent, lag
        self._is_interrupted = False

    def __reduce__(self) -> tuple[type, tuple[float]]:
        """Another machine has another clock, so send the time that is left."""
        return Deadline, (self.remaining,)

    @property
    def remaining(self) -> float:
        return max(0.0, self._moment() - time.monotonic())

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C has ended this deadline, or one that it was made from."""
        return self._is_interrupted or (self._parent is not None and self._parent.interrupted)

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
        if not self._is_interrupted:
            self._end += seconds
        if self._parent is not None:
            self._parent.postpone(seconds)

    def within(self, seconds: float) -> Deadline:
        """Return a deadline that comes after `seconds`, or with this one if that is sooner."""
        return Deadline(seconds, parent=self)

    def interrupt(self) -> None:
        """Let the moment be now."""
        self._end = min(self._end, time.monotonic())
        self._is_interrupted = True

    def overtime(self, seconds: float) -> Deadline:
        """Return a deadline that comes `seconds` after this one."""
        return Deadline(parent=self, lag=seconds)

    def keep_ahead(self, seconds: float) -> None:
        """Come at least so long before the deadline that this one was made from."""
        self._lag = min(self._lag, -seconds)

    @contextmanager
    def shortened(self, seconds: float) -> Iterator[None]:
        """Come within so long, for a while. That reaches work which holds this very deadline."""
        end = self._end
        self._end = min(end, time.monotonic() + seconds)
        try:
            yield
        finally:
            self._end = self._end if self._is_interrupted else max(end, self._end)

    def watch(self, call: Callable[[], R], stop: Callable[[], object] | None = None) -> R:
        """Run compiled code in a thread, while this one minds the clock and Ctrl-C.

        When time is up, `stop` is called until the code ends. Without it, the code is left to run
        until it next polls.
        """
        with limited_by(self):
            return watched(call, self.check, stop)

    @contextmanager
    def ended_by_ctrl_c(self) -> Iterator[None]:
        """Let the first Ctrl-C end this deadline; a second one raises as usual.

        A `KeyboardInterrupt` would be lost if it were raised inside a callback from Z3. SIGTERM
        ends it too where the program has made that a Ctrl-C. It may come twice, as from `timeout`.
        """
        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
        taken = [n for n in numbers if signal.getsignal(n) is signal.default_int_handler]

        def handle(number: int, _: object) -> None:
            if number == signal.SIGINT:
                signal.signal(number, signal.default_int_handler)
            self.interrupt()

        for number in taken:
            signal.signal(number, handle)
        try:
            yield
        finally:
            for number in taken:
                signal.signal(number, signal.default_int_handler)


_current: ContextVar[Deadline] = ContextVar("deadline")


def current_deadline() -> Deadline:
    """Return the deadline that `poll` checks. Outside any call, it never comes."""
    return _current.get(None) or Deadline()


@contextmanager
def limited_by(deadline: Deadline) -> Iterator[None]:
    """Set the deadline that `poll` checks, in this thread."""
    token = _current.set(deadline)
    try:
        yield
    finally:
        _current.reset(token)


def poll() -> None:
    """Raise `OutOfTime` if the current deadline has passed."""
    if (deadline := _current.get(None)) is not None:
        deadline.check()


def polled(items: Iterable[R]) -> Iterator[R]:
    """Yield the items, and poll now and then.

    A short loop is never cut off, so that the stages after the limit can still run it.
    """
    due = time.monotonic() + _SHORT_LOOP_SECONDS
    for item in items:
        if (now := time.monotonic()) >= due:
            due = now + _POLL_SECONDS
            poll()
        yield item


def watched(
    call: Callable[[], R], check: Callable[[], None], stop: Callable[[], object] | None = None
) -> R:
    """Run `call` in a thread until it ends, or until `check` raises. See `Deadline.watch`."""
    results: list[R] = []
    errors: list[BaseException] = []

    def run() -> None:
        try:
            results.append(call())
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=copy_context().run, args=(run,), daemon=True)
    thread.start()
    try:
        while thread.is_alive():
            check()
            thread.join(_POLL_SECONDS)
    finally:
        while stop is not None and thread.is_alive():
            stop()
            thread.join(_POLL_SECONDS)
    if errors:
        raise errors[0]
    return results[0]
