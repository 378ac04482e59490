"""Let every loop of the reader stop at the deadline, without handing that to each of them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from smpmc_gym._deadline import Deadline

_deadline: ContextVar[Deadline] = ContextVar("deadline")


@contextmanager
def limited_by(deadline: Deadline) -> Iterator[None]:
    """Set the deadline that `poll` checks, in this thread."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def poll() -> None:
    """Raise `OutOfTime` if the deadline has passed."""
    if (deadline := _deadline.get(None)) is not None:
        deadline.check()
