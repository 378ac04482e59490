"""The means that one call of a public function works with: its time, effort, workers and seed."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from smpmc_gym._arguments import real_number, seconds, whole_number
from smpmc_gym._budget import Allowance
from smpmc_gym._deadline import Deadline, OutOfTime, current_deadline, limited_by
from smpmc_gym._progress import Progress, ProgressArgument
from smpmc_gym._workers import ExecutorLike, Workers, open_workers
from smpmc_gym.errors import Undecided


@dataclass
class Effort:
    """The counted work that searches may do, where 1 is about a second. `Effort()` has no end.

    Unlike time, work is the same in each run, and so is the point at which it stops a search.
    """

    limit: float = math.inf
    spent: float = 0.0
    whole: Effort | None = None
    """The one that this is a part of, which is charged too."""

    @property
    def remaining(self) -> float:
        return max(0.0, self.limit - self.spent)

    def charge(self, work: float) -> None:
        """Add work that was done."""
        self.spent += work
        if self.whole is not None:
            self.whole.charge(work)

    def check(self) -> None:
        """Raise `OutOfTime` if none remains."""
        if not self.remaining:
            raise OutOfTime

    def part(self, share: float, most: float = math.inf) -> Effort:
        """Return a share of what remains. An effort with no end has no `most`."""
        limit = self.limit if self.limit == math.inf else min(share * self.remaining, most)
        return Effort(limit, whole=self)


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
    effort: Effort = field(default_factory=Effort)

    @property
    def repeats(self) -> bool:
        """Whether effort alone limits the call, so that nothing in it may go by the clock."""
        return self.effort.limit < math.inf == self.deadline.remaining

    def seconds_left(self, with_no_limit: float) -> float:
        """Return the time or the effort that is left, whichever is less, if either has a limit."""
        left = min(self.deadline.remaining, self.effort.remaining)
        return with_no_limit if left == math.inf else left

    def within(self, allowance: Allowance) -> Call:
        """Return the call for a stage that begins now, with its part of the time and the effort."""
        deadline = self.deadline if self.repeats else allowance.of(self.deadline)
        effort = self.effort.part(allowance.share, allowance.most)
        return replace(self, deadline=deadline, effort=effort)

    def to_explain(self, least: float) -> Call:
        """Return the call for an explanation, which may take as long as all before, or `least`."""
        if self.repeats:
            return replace(self, effort=Effort(max(least, self.effort.spent)))
        deadline = self.deadline.within(max(least, self.elapsed))
        return replace(self, deadline=deadline, effort=Effort())

    @property
    def elapsed(self) -> float:
        """The seconds since the call began."""
        return time.monotonic() - self.began

    def undecided(self, when: str, advice: str) -> Undecided:
        """Return the error for a deadline that came too soon."""
        if self.deadline.interrupted:
            return Undecided(f"Ctrl-C came {when}.")
        if not self.effort.remaining:
            return Undecided(
                f"The effort was spent {when}. {advice.replace('time_limit', 'effort')}."
            )
        return Undecided(f"Time ran out {when}. {advice}.")


@contextmanager
def open_call(
    time_limit: float | None,
    workers: int | None,
    executor: ExecutorLike | None = None,
    progress: ProgressArgument = False,
    seed: int = 0,
    certify: str = "auto",
    effort: float | None = None,
) -> Iterator[Call]:
    """Check the arguments that say how a call is to work, and start its clock.

    A call within another ends with that one at the latest.
    """
    deadline = current_deadline().within(seconds("time_limit", time_limit))
    seed = whole_number("seed", seed, least=0)
    if not isinstance(certify, str) or certify not in ("auto", "full"):
        raise ValueError(f'certify must be "auto" or "full", not {certify!r}.')
    work = math.inf if effort is None else real_number("effort", effort)
    if work <= 0:
        raise ValueError(f"effort must be a positive number, or None, not {effort}.")
    with Progress(progress) as display, open_workers(workers, executor) as pool:
        call = Call(deadline, pool, display, seed, certify == "full", effort=Effort(work))
        try:
            with limited_by(deadline):
                yield call
        except OutOfTime:
            raise call.undecided("before there was an answer", "Raise time_limit") from None
        except MemoryError:
            advice = "Vary less, or use fewer memory states"
            raise Undecided(f"The machine's memory ran out. {advice}.") from None
