"""The last test: a fixed agent plays fresh episodes, and each aim gets a confidence bound.

An aim on the worst case has a *stream* of episodes in each variant, and its claim is the least of
their bounds. That is too high only if the bound of the truly worst variant is, so the number of
variants costs no risk. Aims on the mean share one stream, which draws the variant for each episode.

The number of episodes is planned from a pilot run, and played in rounds. Clopper and Pearson's
bound needs a number that is fixed beforehand, so the earlier rounds share a small part of the risk,
and a test that is cut short claims from the last whole round.

Episodes must be independent. An environment is used again only if its constructor draws nothing,
and while its episodes repeat in a newly made one, which shows that its past has no part in them.
"""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Shared
from smpmc_gym.envs.record import Variant
from smpmc_gym.errors import Undecided
from smpmc_gym.evaluation.agents import global_generators_kept
from smpmc_gym.model.conditions import objective_words
from smpmc_gym.model.equality import margin
from smpmc_gym.model.mdp import Floats
from smpmc_gym.sampling import bounds
from smpmc_gym.sampling.rating import Aim
from smpmc_gym.sampling.simulator import (
    LONGEST_EPISODE,
    EpisodeCase,
    Extremes,
    Pilot,
    Simulator,
    StepFailed,
)

_RISK_OF_AN_EARLY_END = 0.05
_FEWEST_EPISODES, _ENOUGH_EPISODES, _MOST_KEPT = 10, 20_000, 100_000
"""In one stream. A fine limit gets more than enough, but a mean then uses only the first."""
_FINE_ENOUGH = 1e-3
"""More episodes are of no use once the bound lies within this share of the estimate."""
_FEWEST_ROUNDS, _SECONDS_A_ROUND, _SECONDS_A_BATCH = 8, 0.5, 0.25
_SHARE_FOR_PILOT = 0.12
_ANY_VARIANT = -1


class TooFewEpisodes(Undecided, ValueError):
    """The time allows fewer episodes than a claim needs."""


class InVariant(NamedTuple):
    """One variant's bound and estimate. The bounds of several do not hold together."""

    variant: Variant
    bound: float
    estimate: float


class Bounded(NamedTuple):
    """What is claimed of one aim, in its objective's units."""

    value: float
    estimate: float
    worst_episode: float
    is_met: bool
    variants: list[InVariant]
    """The worst comes first. For a mean, the one entry stands for the whole family."""
    opposite: float
    """For a probability, the bound from the other side. That holds by itself, not together."""


class Tested(NamedTuple):
    """The result of a test."""

    aims: list[Bounded]
    episodes: int
    cut_off: int
    repeats: bool
    """Whether the episodes repeated in a newly made environment."""
    is_drawn: bool
    """Whether a constructor was seen to take chance."""


@dataclass(frozen=True)
class Examinee:
    """An agent under test, in the environments that it plays in."""

    simulator: Simulator
    pilot: Pilot
    true_pilot: Pilot
    """The agent as the user gets it, if `pilot` is a quicker copy. The two are held together."""


class _Plan(NamedTuple):
    ends: list[int]
    """How many episodes each stream has after each round."""
    expected: int
    cost: float
    """The seconds of an episode."""
    until: float
    """No round begins that would end later."""


class _Batch(NamedTuple):
    stream: int
    episodes: int
    seed: str
    reuses: bool
    deadline: Deadline


class _Played(NamedTuple):
    totals: Floats
    """[episodes, aims], with NaN where the episode was cut off."""
    repeats: bool
    is_drawn: bool
    extremes: list[Extremes]


@dataclass
class _Tally:
    """The gains of one aim in one stream."""

    count: int = 0
    successes: int = 0
    gains: list[Floats] = field(default_factory=list)

    def add(self, gains: Floats, aim: Aim) -> None:
        if aim.is_probability:
            self.successes += int((gains > min(0, aim.sign)).sum())
        elif self.count < _MOST_KEPT:
            self.gains.append(gains)
        self.count += len(gains)


def check_limits(aims: Sequence[Aim], risk: float, variants: int, episodes: float) -> None:
    """Raise `TooFewEpisodes` if even a flawless agent could not be shown to meet the limits."""
    for aim in aims:
        needed, streams = _needed(aim, risk), 1 if aim.demand.mean else variants
        what = objective_words(aim.objective)
        if needed == math.inf:
            raise TooFewEpisodes(
                f"No number of episodes can show that {what} has the probability "
                f"{aim.demand.limit:g}. Allow a small risk, or leave out confidence= for a proof."
            )
        if needed * streams > episodes:
            each = f" in each of {streams:,} variants" * (streams > 1)
            fixes = ["Raise time_limit or workers"] + ["loosen the limit"] * (aim.least is not None)
            fixes += ['ask for over="mean"'] * (streams > 1)
            limit = "" if aim.least is None else f" at the limit {aim.demand.limit:g}"
            raise TooFewEpisodes(
                f"A sampled claim on {what}{limit} needs at least {needed:,.0f} episodes{each}, "
                f"and time allows at most {episodes:,.0f} in all. {', or '.join(fixes)}."
            )


def episodes_needed(aims: Sequence[Aim], risk: float, variants: int) -> float:
    """Return the fewest episodes with which a flawless agent passes."""
    return max(_needed(aim, risk) * (1 if aim.demand.mean else variants) for aim in aims)


def notes_on(tested: Tested, aims: Sequence[Aim]) -> Iterator[str]:
    """Yield what a user should know of the episodes behind a claim."""
    for aim, bounded in zip(aims, tested.aims, strict=True):
        if aim.stated_worst is None:
            yield (
                f"The claim on {objective_words(aim.objective)} counts no episode as worse than "
                f"{bounded.worst_episode:.6g}, which the steps that were seen suggest. If you know "
                f"the worst total of an episode, give it as worst=, which may tighten the bound."
            )
    if tested.cut_off:
        yield (
            f"{tested.cut_off:,} episodes had not ended after {LONGEST_EPISODE:,} steps, and count "
            f"as the worst. Give the objective a horizon."
        )
    if not tested.repeats:
        yield (
            "Episodes did not repeat under the same seed, so each was played in a newly made "
            "environment. The claim averages over what its constructor draws, and is of a first "
            "episode."
        )
    elif tested.is_drawn:
        yield (
            "The constructor takes chance, so each episode was played in a newly made environment, "
            "and the claim averages over what it draws."
        )


def _needed(aim: Aim, risk: float) -> float:
    if not aim.is_probability or aim.least is None:
        return _FEWEST_EPISODES
    share = aim.least - min(0, aim.sign)
    return max(_FEWEST_EPISODES, bounds.episodes_to_show(share, (1 - _RISK_OF_AN_EARLY_END) * risk))


class Examination:
    """One test of one agent. All of its claims hold together, but for the chance `risk`."""

    def __init__(
        self, examinee: Examinee, aims: Sequence[Aim], risk: float, call: Call, name: str
    ) -> None:
        """Tests with different names play different episodes."""
        self._simulator, self._shared = examinee.simulator, Shared(examinee)
        self._aims, self._risk, self._call = aims, risk / len(aims), call
        self._name, self._reuses, self._cut_off = f"{name} {call.seed}", True, 0
        self._is_drawn = False
        self._deadline = budget.LAST_EPISODES.of(call.deadline)

    def run(self, seconds: float) -> Tested:
        """Play for about so long. Raises `OutOfTime` if not even one round is finished."""
        until = self._simulator.now() + seconds
        while (tested := self._test(self._plan(until))) is None:
            self._reuses, self._name = False, f"{self._name} again"
        return tested

    def untested(self) -> Tested:
        """Return what holds with no episode at all: that none is worse than the worst."""
        variant, aims = self._simulator.listed_variant(0), []
        for aim, seen in zip(self._aims, self._simulator.extremes, strict=True):
            worst = aim.sign * aim.worst(seen) + 0.0
            variants = [InVariant(variant, worst, worst)]
            aims.append(Bounded(worst, worst, worst, aim.least is None, variants, math.nan))
        return Tested(aims, episodes=0, cut_off=0, repeats=True, is_drawn=False)

    def _plan(self, until: float) -> _Plan:
        """Choose the number of episodes. With no probability to bound, time alone may end them."""
        cost, gains = self._pilot(until - self._simulator.now())
        allowed = (until - self._simulator.now()) * budget.SHARE_PLANNED / cost
        if not self._call.deadline.interrupted:  # The overtime is there for the first round.
            size = self._simulator.family.size
            check_limits(self._aims, self._risk, size, max(allowed, _FEWEST_EPISODES))
        wanted = int(max(self._wanted(at, gains[:, at]) for at in range(len(self._aims))))
        expected = max(1, min(wanted, int(allowed / len(self._streams))))
        by_time = int(expected * len(self._streams) * cost / _SECONDS_A_ROUND)
        rounds = min(max(_FEWEST_ROUNDS, by_time), max(2, expected // _FEWEST_EPISODES))
        is_fixed = any(aim.is_probability for aim in self._aims)
        most, step = expected if is_fixed else wanted, -(-expected // rounds)
        ends = [*range(step, most, step), most]
        return _Plan(ends, expected, cost, math.inf if is_fixed else until)

    def _pilot(self, seconds: float) -> tuple[float, Floats]:
        """Return the seconds of an episode, with all workers at it, and some episodes' gains."""
        now, parts = self._simulator.now, list[Floats]()
        until = now() + _SHARE_FOR_PILOT * seconds
        for count in (2, 8, 32, 128):
            began, name = now(), f"{self._name} pilot {count}"
            played = _play(
                self._shared.value, _Batch(_ANY_VARIANT, count, name, self._reuses, self._deadline)
            )
            parts.append(self._gains(played))
            self._reuses, taken = self._reuses and played.repeats, max(now() - began, 1e-6)
            if now() + 3 * taken > until:
                break
        return taken / (count + self._reuses) / self._call.workers.size, np.concatenate(parts)

    def _wanted(self, at: int, pilot_gains: Floats) -> float:
        aim = self._aims[at]
        worst = aim.worst(self._simulator.extremes[at])
        if aim.least is not None:
            return max(_ENOUGH_EPISODES, 20 * _needed(aim, self._risk))
        gains = np.nan_to_num(pilot_gains, nan=worst)
        mean, deviation, count = float(gains.mean()), float(gains.std()), 1_000
        while count < _ENOUGH_EPISODES and _FINE_ENOUGH * abs(mean) < bounds.expected_loss(
            mean - worst, deviation, count, self._risk
        ):
            count *= 2
        return min(count, _ENOUGH_EPISODES)

    @property
    def _streams(self) -> Sequence[int]:
        size, means = self._simulator.family.size, {aim.demand.mean for aim in self._aims}
        if size == 1 or means == {True}:
            return [_ANY_VARIANT]
        return range(_ANY_VARIANT if True in means else 0, size)

    def _test(self, plan: _Plan) -> Tested | None:
        """Play the rounds. Return None if it turns out that environments cannot be used again."""
        call, streams, now, self._cut_off = self._call, self._streams, self._simulator.now, 0
        tallies, done = {stream: [_Tally() for _ in self._aims] for stream in streams}, 0
        with suppress(OutOfTime):
            for end in plan.ends:
                began, batches = now(), self._batches(done, end, plan.cost)
                results = call.workers.map(_play, self._shared, batches, self._deadline)
                if not all(played.repeats for played in results):
                    return None
                for batch, played in zip(batches, results, strict=True):
                    self._count(self._gains(played), tallies[batch.stream])
                    self._is_drawn |= played.is_drawn
                done = end
                call.progress.say(f"testing the policy: {done * len(streams):,} episodes")
                if 2 * now() - began > plan.until:
                    break
        if not done:
            raise OutOfTime
        early = _RISK_OF_AN_EARLY_END
        share = 1 - early if done == plan.ends[-1] else early / len(plan.ends)
        aims = [self._bounded(at, tallies, plan.expected, share) for at in range(len(self._aims))]
        return Tested(aims, done * len(streams), self._cut_off, self._reuses, self._is_drawn)

    def _batches(self, first: int, last: int, cost: float) -> list[_Batch]:
        workers = self._call.workers.size
        most = max(32, int(_SECONDS_A_BATCH / (cost * workers)))
        most = min(most, -(-(last - first) * len(self._streams) // workers))
        return [
            _Batch(s, min(most, last - at), f"{self._name} {s} {at}", self._reuses, self._deadline)
            for s in self._streams
            for at in range(first, last, most)
        ]

    def _gains(self, played: _Played) -> Floats:
        """Return the gains of some episodes, none of which may be below a stated worst."""
        gains = played.totals * [aim.sign for aim in self._aims]
        for at, aim in enumerate(self._aims):
            self._simulator.extremes[at].join(played.extremes[at])
            _check_worst(aim, played.totals[:, at])
        return gains

    def _count(self, gains: Floats, tallies: list[_Tally]) -> None:
        self._cut_off += int(np.isnan(gains).any(axis=1).sum())
        for at, aim in enumerate(self._aims):
            tallies[at].add(gains[:, at], aim)

    def _bounded(
        self, at: int, tallies: dict[int, list[_Tally]], planned: int, share: float
    ) -> Bounded:
        aim, simulator = self._aims[at], self._simulator
        worst, found, opposites = aim.worst(simulator.extremes[at]), [], []
        own = [s for s in tallies if len(tallies) == 1 or (s == _ANY_VARIANT) == aim.demand.mean]
        for stream in own:
            tally = tallies[stream][at]
            if aim.is_probability:
                count, risk = tally.count, share * self._risk
                bound = worst + bounds.probability_bound(tally.successes, count, risk)
                estimate = worst + tally.successes / count
                opposites.append(
                    worst + 1 - bounds.probability_bound(count - tally.successes, count, risk)
                )
            else:
                gains = np.maximum(np.nan_to_num(np.concatenate(tally.gains), nan=worst), worst)
                bound = bounds.mean_bound(gains, worst, self._risk, min(planned, _MOST_KEPT))
                estimate = float(gains.mean())
            found.append((bound, estimate, stream))
        found.sort()
        variants = [
            InVariant(
                simulator.listed_variant(max(stream, 0)),
                aim.sign * bound + 0.0,
                aim.sign * estimate + 0.0,
            )
            for bound, estimate, stream in found
        ]
        value, estimate = found[0][0], min(estimate for _, estimate, _ in found)
        is_met = aim.least is None or value >= aim.least - margin(aim.least)
        gains_of_claim = value, estimate, worst, max(opposites, default=math.inf)
        value, estimate, worst, opposite = (aim.sign * gain + 0.0 for gain in gains_of_claim)
        return Bounded(value, estimate, worst, is_met, variants, opposite)


def _check_worst(aim: Aim, totals: Floats) -> None:
    stated = getattr(aim.objective, "worst", None)
    sign = 1 if aim.objective._measure.maximize else -1
    if stated is not None and (is_worse := sign * (totals - stated) < -margin(stated, 1.0)).any():
        raise ValueError(
            f"An episode had the total {totals[is_worse][0]:.9g}, which is worse than worst="
            f"{stated:g} in {objective_words(aim.objective)}. The bound would not hold. Give the "
            f"worst total that one episode can have."
        )


def _play(examinee: Examinee, batch: _Batch) -> _Played:
    """Play a batch, and then its last episode once more, to see that it repeats.

    That is done in a newly made environment, unless each episode has had one already.
    """
    simulator, draw = examinee.simulator, random.Random(batch.seed).randrange
    totals = np.empty((batch.episodes, len(simulator.objectives)))
    pilot = examinee.pilot if batch.reuses else examinee.true_pilot
    is_drawn = False
    try:
        with global_generators_kept():
            for row in totals:
                variant = draw(simulator.family.size) if batch.stream < 0 else batch.stream
                case = EpisodeCase(variant, draw(2**32))
                if not batch.reuses:
                    simulator.close(variant)
                is_drawn |= (is_new := simulator.close_if_drawn(case, batch.deadline))
                episode = simulator.play(pilot, case, batch.deadline)
                row[:] = np.where(episode.are_cut_off, math.nan, episode.totals)
            if not is_new:
                simulator.close(variant)
            repeats = not batch.reuses or episode == simulator.play(
                examinee.true_pilot, case, batch.deadline
            )
    except StepFailed as failure:
        raise failure.__cause__ or failure from None
    return _Played(totals, repeats, is_drawn, simulator.extremes)
