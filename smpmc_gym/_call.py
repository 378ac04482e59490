"""The means that one call of a public function works with: its time, its workers and its seed."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from smpmc_gym._arguments import seconds, whole_number
from smpmc_gym._deadline import Deadline, OutOfTime, current_deadline, limited_by
from smpmc_gym._progress import Progress, ProgressArgument
from smpmc_gym._workers import ExecutorLike, Workers, open_workers
from smpmc_gym.errors import Undecided


@dataclass(frozen=True)
class Call:
    """What every stage of a call shares. `Call()` works in this process, with no limit."""

    deadline: Deadline = field(default_factory=Deadline)
    workers: Workers = field(default_factory=Workers)
    progress: Progress = field(default_factory=lambda: Progress(False))
    seed: int = 0
    certifies_all: bool = False
    """Whether Storm checks every variant, however many there are."""
    began: float = field(default_factory=time.monotonic)

    @property
    def elapsed(self) -> float:
        """The seconds since the call began."""
        return time.monotonic() - self.began

    def undecided(self, when: str, advice: str) -> Undecided:
        """Return the error for a deadline that came too soon."""
        if self.deadline.interrupted:
            return Undecided(f"Ctrl-C came {when}.")
        return Undecided(f"Time ran out {when}. {advice}.")


@contextmanager
def open_call(
    time_limit: float | None,
    workers: int | None,
    executor: ExecutorLike | None = None,
    progress: ProgressArgument = False,
    seed: int = 0,
    certify: str = "auto",
) -> Iterator[Call]:
    """Check the arguments that say how a call is to work, and start its clock.

    A call within another ends with that one at the latest.
    """
    deadline = current_deadline().within(seconds("time_limit", time_limit))
    seed = whole_number("seed", seed, least=0)
    if not isinstance(certify, str) or certify not in ("auto", "full"):
        raise ValueError(f'certify must be "auto" or "full", not {certify!r}.')
    with Progress(progress) as display, open_workers(workers, executor) as pool:
        call = Call(deadline, pool, display, seed, certify == "full")
        try:
            with limited_by(deadline):
                yield call
        except OutOfTime:
            raise call.undecided("before there was an answer", "Raise time_limit") from None
        except MemoryError:
            advice = "Vary less, or use fewer memory states"
            raise Undecided(f"The machine's memory ran out. {advice}.") from None
