"""Hold how often each thing has come, in steps that were left to chance, against its probability.

A count less its mean is a martingale, so Freedman's inequality bounds it, however the steps were
chosen and whenever they stop. A count that is far out and yet within that bound is *suspect*, and
the audit takes more samples there.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from smpmc_gym._deadline import Deadline
from smpmc_gym.export.conformance.view import Sight, VariantView
from smpmc_gym.model.mdp import END

ANY = -2
"""In an event: whatever the observation. A score of infinity is whatever the score."""

_FALSE_ALARM = 1e-9
"""The chance that the test fails on a right model."""
_SPANS_OF_VARIANCE = 64


class Situation(NamedTuple):
    """All that the chances of a step's sights depend on."""

    belief: tuple[tuple[int, float], ...]
    action: int
    time: int
    origin: int
    """The last choice that was made in a known state."""


class Event(NamedTuple):
    """A sight after an action at an observation."""

    seen: int
    action: int
    sight: Sight


@dataclass
class Tally:
    """How often an event has come, and the mean and the variance of that in the model."""

    count: float = 0.0
    mean: float = 0.0
    variance: float = 0.0
    origins: set[int] = field(default_factory=set)

    def is_beyond(self, level: float, slack: float) -> bool:
        """Whether the count is so far out that the chance of that is about `exp(-level)`."""
        return abs(self.count - self.mean) > math.sqrt(2 * self.variance * level) + slack


class Frequencies:
    """The sights that came in each situation of one variant."""

    def __init__(self, view: VariantView) -> None:
        self._view = view
        self._branches: dict[Situation, list[int]] = defaultdict(list)

    def add(self, situation: Situation, branch: int) -> None:
        """Count the sight of a branch."""
        self._branches[situation].append(branch)

    def judged(
        self, deadline: Deadline, is_wary: bool
    ) -> tuple[list[tuple[Event, Tally]], set[int]]:
        """Return the events that refute the model, and the choices that lead to suspect ones.

        If it `is_wary`, even a right model often has some of those.
        """
        tallies = self._tallies(deadline)
        doubt = math.log(2 * max(len(tallies), 1))
        proof = doubt + math.log(_SPANS_OF_VARIANCE / _FALSE_ALARM)
        doubt += -1 if is_wary else 1
        suspect = {event: t for event, t in tallies.items() if t.is_beyond(doubt, 0.5)}
        refuted = [(event, t) for event, t in suspect.items() if t.is_beyond(proof, proof)]
        return refuted, {origin for tally in suspect.values() for origin in tally.origins}

    def _tallies(self, deadline: Deadline) -> dict[Event, Tally]:
        """Sum up the situations, or as many of the earliest as there is time for."""
        tallies: dict[Event, Tally] = defaultdict(Tally)
        for situation, branches in self._branches.items():
            if not deadline.remaining:
                break
            for event, (count, chance) in self._pooled(situation, Counter(branches)).items():
                tally = tallies[event]
                tally.count += count
                tally.mean += len(branches) * chance
                tally.variance += len(branches) * max(chance * (1 - chance), 0.0)
                tally.origins.add(situation.origin)
        return tallies

    def _pooled(self, situation: Situation, counts: Counter[int]) -> dict[Event, list[float]]:
        """Return the count and the chance of each event in one situation."""
        view, (belief, action, time, _) = self._view, situation
        seen = view.observation[belief[0][0]]
        pooled: dict[Event, list[float]] = defaultdict(lambda: [0.0, 0.0])
        for state, weight in belief:
            for branch in view.moves(state)[action].branches:
                for event in _events(seen, action, view.sight(branch, time)):
                    pooled[event][0] += counts[branch]
                    pooled[event][1] += weight * view.probability[branch]
        return pooled


def _events(seen: int, action: int, sight: Sight) -> Iterator[Event]:
    """Yield a sight's own event, and vaguer ones, which add up over many states."""
    ending = END if sight.observation == END else ANY
    yield Event(seen, action, sight)
    yield Event(ANY, action, Sight(ending, sight.score))
    yield Event(ANY, action, Sight(ending, math.inf))
