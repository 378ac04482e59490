"""Search for a tree by episodes: keep the best proposals, and send climbs out from them.

Any proposer may offer a tree. All offers play the same *selection* cases, which no climb has seen,
and the best of those is the leader. Climbs take turns: one refines the leader on a panel that grows
whenever it is stuck, and the next starts anew, or from the leader with some tests cut away.
"""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Shared
from smpmc_gym.evaluation.agents import global_generators_kept
from smpmc_gym.model.mdp import Floats, Ints
from smpmc_gym.model.tree import Node, Split, count_tests
from smpmc_gym.sampling.bounds import expected_loss
from smpmc_gym.sampling.climbing import ClimbJob, climb, run_of
from smpmc_gym.sampling.edits import Shapes, TreeEditor, replaced
from smpmc_gym.sampling.rating import Aim, Rating, value_of
from smpmc_gym.sampling.simulator import EpisodeCase, Simulator, StepFailed, TreePilot

_FEWEST_CASES, _MOST_CASES, _MOST_KEPT = 6, 1_500, 4
_FIRST_PANEL, _LARGEST_PANEL, _RESTART_PANELS = 12, 192, (4, 12)
_MOST_HARD_CASES = 24
_PATIENCE, _PATIENCE_A_TEST = 50, 15
_SHARE_FOR_AN_OFFER, _SHARE_FOR_A_CLIMB = 0.025, 0.12
"""Of the time for the whole search."""
_IDLE_CLIMBS, _IDLE_CLIMBS_AT_THE_GOAL = 24, 8
"""After so many climbs that leave the leader in its place, the search is done."""
_LENIENT = 0.01
_PRICE_WITHIN_A_SIZE = 5e-4


@dataclass
class Contender:
    """A tree, and how it did in the first of the selection cases."""

    root: Node
    gains: list[list[float]] = field(default_factory=list)
    seconds: float = 0.0
    rows: Floats | None = None
    """What it read in its first episode."""

    @property
    def tests(self) -> int:
        return count_tests(self.root)

    @property
    def seconds_an_episode(self) -> float:
        return max(self.seconds / len(self.gains), 1e-6)


@dataclass(frozen=True)
class Outlook:
    """What the last test of a tree will be, so that the search can leave room for its doubt."""

    risk: float
    """For each aim."""
    seconds: float


class TreeSearch:
    """The best trees so far. `seconds` is about how long the whole search may take."""

    def __init__(
        self,
        simulator: Simulator,
        aims: Sequence[Aim],
        shapes: Shapes,
        call: Call,
        *,
        seconds: float,
        tolerance: float | None,
    ) -> None:
        """`tolerance` is the share of the value to give for size. With None, a size is set."""
        self.simulator, self.aims, self.shapes = simulator, aims, shapes
        self.outlook: Outlook | None = None
        self._slowdown = 1.0
        self.call, self._seconds, self._tolerance = call, seconds, tolerance
        self._shared, self._chance = Shared(simulator), random.Random(f"search {call.seed}")
        self._selection: list[EpisodeCase] = []
        self._contenders: list[Contender] = []
        self._offered: set[Node] = set()
        self._hard: list[EpisodeCase] = []
        self._caution, self._strictness = 1.0, _LENIENT
        self._bold: Contender | None = None
        self._stumps: list[Node] = []
        self._panel_size, self._climbs, self._idle_climbs = _FIRST_PANEL, 0, 0
        self._lowest, self._highest = math.inf, -math.inf
        """Of the objective's gains in any selection episode."""

    @property
    def leader(self) -> Contender:
        """The smallest tree that is good enough, or else the best. One must have been offered."""
        count = min(len(each.gains) for each in self._contenders)
        ratings = [self._rated(each, count) for each in self._contenders]
        best = self._contenders[int(np.argmax(ratings))]
        if self.aims[0].least is None:
            room = (self._tolerance or 0) * min(abs(self.values(best)[0]), self._scale)
            pairs = zip(self._contenders, ratings, strict=True)
            good = [each for each, rating in pairs if rating >= max(ratings) - room - 1e-6 * room]
        else:
            good = [each for each in self._contenders if self.is_safe(each)]
        return min(good or [best], key=lambda each: (each.tests, -self._rated(each, count)))

    @property
    def has_leader(self) -> bool:
        return bool(self._contenders)

    @property
    def leading_root(self) -> Node:
        """The leader's tree or, if time was too short to play any, the frame."""
        return self.leader.root if self._contenders else self.shapes.frame

    @property
    def is_done(self) -> bool:
        """Whether more climbs are unlikely to help."""
        if not self.shapes.holes:
            return True
        if not self.is_at_goal:
            return self._idle_climbs >= _IDLE_CLIMBS
        any_size_will_do = self._tolerance is None and self.aims[0].least is not None
        is_smallest = self.leader.tests <= 1 or self._idle_climbs >= _IDLE_CLIMBS_AT_THE_GOAL
        return any_size_will_do or is_smallest

    @property
    def is_at_goal(self) -> bool:
        """Whether the leader reaches the threshold, or is flawless. Only its size is open."""
        is_safe = self.has_leader and self.is_safe(self.leader)
        return is_safe and (self.aims[0].least is not None or self._is_perfect)

    @property
    def is_flat(self) -> bool:
        """Whether all trees so far have had the same gain in every episode."""
        return self._highest - self._lowest < 1e-3 * max(1.0, abs(self._highest))

    def is_safe(self, contender: Contender) -> bool:
        """Return whether a tree is likely to be shown to meet all limits."""
        triples = zip(self.aims, self.values(contender), self._margins(contender), strict=True)
        return all(a.least is None or value - margin >= a.least for a, value, margin in triples)

    def offer(self, root: Node) -> bool:
        """Play a tree for as long as it may be of use. Return whether it is the new leader."""
        return root not in self._offered and self.shapes.allows(root) and self._keep(root)

    def _offer_in_haste(self, root: Node) -> None:
        """Judge the tree of a climb that Ctrl-C has ended, which may be most of the work so far."""
        new, count = Contender(root), min(len(each.gains) for each in self._contenders)
        self._offered.add(root)
        with suppress(OutOfTime):
            self._extend(new, count, Deadline(budget.SECONDS_FOR_LAST_OFFER))
        if new.gains and self.shapes.allows(root):
            self._contenders.append(new)

    def _keep(self, root: Node) -> bool:
        self._offered.add(root)
        new, count = Contender(root), 0
        while count < (enough := self._enough_for(new)):
            self._extend_new(new, count := min(max(_FEWEST_CASES, 2 * count), enough))
            if self._is_beaten(new):
                self._note_if_bold(new)
                return False
        self._contenders.append(new)
        for each in self._contenders:
            self._extend(each, min(count, 2 * self._enough_for(each)))
        self._drop_the_beaten()
        self._note_if_bold(new)
        if (leader := self._contenders[0]) is new:
            self._idle_climbs = 0
            self._note_hard_cases(new)
        return leader is new

    def _extend_new(self, new: Contender, count: int) -> None:
        """A tree that is not beaten when Ctrl-C comes stays in the running."""
        try:
            self._extend(new, count)
        except OutOfTime:
            if new.gains and self.call.deadline.interrupted:
                self._contenders.append(new)
            raise

    def edit(self, seconds: float, *, refines: bool = False) -> None:
        """Climb for some time, unless the search is done. `refines` leaves out new starts."""
        until, call = self.simulator.now() + seconds, self.call
        if not self._contenders:
            self._keep(self.shapes.frame)
        while (left := until - self.simulator.now()) > 0 and not self.is_done:
            jobs = [self._next_climb(left, refines) for _ in range(call.workers.size)]
            results = call.workers.map(climb, self._shared, jobs, call.deadline)
            if call.deadline.interrupted:
                self._offer_in_haste(results[0].root)
            for job, climbed in zip(jobs, results, strict=True):
                for ours, theirs in zip(self.simulator.extremes, climbed.extremes, strict=True):
                    ours.join(theirs)
                if climbed.is_stuck and len(job.panels) == 1:
                    self._panel_size = min(2 * self._panel_size, _LARGEST_PANEL)
                self._idle_climbs += climbed.is_stuck
                for root in (climbed.root, *climbed.stumps, *self._crossed(climbed.stumps)):
                    if self.simulator.now() < until or root is climbed.root:
                        self.offer(root)
            call.progress.say(self._status())

    def settle(self, seconds: float) -> None:
        """Play more selection cases, for as long as it is unclear which tree should lead."""
        until, count = self.simulator.now() + seconds, len(self.leader.gains)
        while len(self._contenders) > 1 and count < _MOST_CASES and self.simulator.now() < until:
            count = min(count + max(_FEWEST_CASES, count // 8), _MOST_CASES)
            for each in self._contenders:
                self._extend(each, count)
            self._drop_the_beaten()

    def time_a_test(self) -> None:
        """Learn how much slower than the search a test plays, as it may take no shortcut."""
        pilot, cases = TreePilot(self.leader.root), self._selection[:_FEWEST_CASES]
        with global_generators_kept(), suppress(OutOfTime, StepFailed):
            self._slowdown = self.simulator.slowdown(pilot, cases, self.call.deadline)

    def episodes_in_a_test(self, contender: Contender, seconds: float) -> float:
        """Return about how many episodes so long a test will play."""
        return seconds * self.call.workers.size / contender.seconds_an_episode / self._slowdown

    def expected_loss(self, contender: Contender, at: int, seconds: float, risk: float) -> float:
        """Return about how far below an aim's estimate the claim of so long a test will lie."""
        aim, gains = self.aims[at], np.array(contender.gains)[:, at]
        streams = 1 if aim.demand.mean else self.simulator.family.size
        count = int(self.episodes_in_a_test(contender, seconds) / streams)
        excess = max(0.0, float(gains.mean()) - aim.worst(self.simulator.extremes[at]))
        return expected_loss(excess, float(gains.std()), count, risk)

    def failures(self) -> list[EpisodeCase]:
        """Return the selection cases where the leader gains less than its mean, worst first."""
        gains = np.array(self.leader.gains)[:, 0]
        return [self._selection[at] for at in np.argsort(gains) if gains[at] < gains.mean()]

    def be_more_careful(self) -> None:
        """Ask for more room before a limit counts as met, and go on searching."""
        self._caution, self._idle_climbs = 2 * self._caution, 0
        self._panel_size = min(2 * self._panel_size, _LARGEST_PANEL)
        if self._contenders:
            self._note_hard_cases(self.leader)

    def new_cases(self, count: int, first: int = 0) -> list[EpisodeCase]:
        """Draw cases. Variants take turns, or are drawn where they are many."""
        size, draw = self.simulator.family.size, self._chance.randrange
        places = range(first, first + count)
        return [
            EpisodeCase(at % size if size <= 2 * count + 8 else draw(size), draw(2**32))
            for at in places
        ]

    def _next_climb(self, seconds: float, refines: bool) -> ClimbJob:
        self._climbs += 1
        leader, is_first = self.leader, self._climbs == 1
        root, sizes, tries_stumps = leader.root, [self._panel_size], False
        rating = self._rating(leader)
        if (bold := self._bold) is not None and (self._climbs % 3 or not self.is_safe(leader)):
            self._bold, self._strictness = None, 2 * self._strictness
            root, rating = bold.root, replace(self._rating(bold), strictness=self._strictness)
        elif (is_first and leader.root == self.shapes.frame) or (self._climbs % 2 and not refines):
            sizes = [size * min(self.simulator.family.size, 3) for size in _RESTART_PANELS]
            self._strictness = _LENIENT
            rating = replace(rating, strictness=_LENIENT)
            if is_first or self._chance.random() < 0.4:
                root, tries_stumps = self.shapes.frame, True
            else:
                for _ in range(self._chance.randint(1, 1 + leader.tests // 2)):
                    assert leader.rows is not None
                    root = TreeEditor(
                        root, leader.rows, self.shapes, self._chance
                    ).pruned_at_random()
        panels = [self.new_cases(size) for size in sizes]
        panels[-1] += self._hard
        return ClimbJob(
            root,
            panels,
            rating,
            self.shapes,
            seed=self._chance.randrange(2**32),
            seconds=min(seconds, _SHARE_FOR_A_CLIMB * self._seconds),
            patience=_PATIENCE + _PATIENCE_A_TEST * leader.tests,
            deadline=self.call.deadline,
            tries_stumps=tries_stumps,
        )

    def _crossed(self, stumps: list[Node]) -> Iterator[Node]:
        """Yield each new stump with an earlier good one in one of its leaves."""
        for stump in (s for s in stumps if s not in self._stumps and self.shapes.holes == ((),)):
            for other, side in itertools.product(self._stumps[-2:], (True, False)):
                if isinstance(stump, Split) and isinstance(other, Split) and stump[0] != other[0]:
                    yield replaced(stump, (side,), other)
            self._stumps.append(stump)

    def _rating(self, leader: Contender) -> Rating:
        """A test has to earn half of the tolerance, so that no tree grows for a trifle."""
        share = _PRICE_WITHIN_A_SIZE if self._tolerance is None else self._tolerance / 2
        price = 0.0 if self.is_flat else share * min(abs(self.values(leader)[0]), self._scale)
        return Rating(self.aims, self._margins(leader), self._scale, max(price, 5e-8))

    def _rated(self, contender: Contender, count: int) -> float:
        rating = Rating(self.aims, self._margins(contender), self._scale)
        return rating.of(np.array(contender.gains[:count]), self._variants(count), tests=0)

    def values(self, contender: Contender) -> list[float]:
        """Return a tree's estimate for each aim, as a gain."""
        gains, variants = np.array(contender.gains), self._variants(len(contender.gains))
        return [value_of(gains[:, at], variants, aim) for at, aim in enumerate(self.aims)]

    def _margins(self, contender: Contender) -> list[float]:
        """Return for each limit the doubt of the last test, and that of the estimate so far."""
        errors = self._caution * np.std(contender.gains, axis=0) / math.sqrt(len(contender.gains))
        if (outlook := self.outlook) is None:
            return errors.tolist()
        return [
            0.0
            if aim.least is None
            else errors[at] + self.expected_loss(contender, at, outlook.seconds, outlook.risk)
            for at, aim in enumerate(self.aims)
        ]

    def _variants(self, count: int) -> Ints:
        return np.unique([case.variant for case in self._selection[:count]], return_inverse=True)[1]

    @property
    def _scale(self) -> float:
        return 1.0 if self.is_flat else self._highest - self._lowest

    @property
    def _is_perfect(self) -> bool:
        """Whether the leader had in every episode the most that the steps so far allow."""
        best = self.aims[0].best(self.simulator.extremes[0])
        return all(gains[0] >= best for gains in self.leader.gains)

    def _enough_for(self, contender: Contender) -> int:
        """Return how many selection cases time allows. A limit or a flawless start needs more."""
        if not contender.gains:
            return _FEWEST_CASES
        first = contender.gains[0][0]
        is_even = all(abs(gains[0] - first) < 1e-3 for gains in contender.gains)
        is_delicate = len(self.aims) > 1 or (is_even and first > self._lowest + 1e-3)
        seconds = _SHARE_FOR_AN_OFFER * self._seconds * (3 if is_delicate else 1)
        if is_even and not is_delicate:
            return 4 * _FEWEST_CASES if contender.seconds < seconds / 4 else _FEWEST_CASES
        return int(np.clip(seconds / contender.seconds_an_episode, 2 * _FEWEST_CASES, _MOST_CASES))

    def _extend(self, contender: Contender, count: int, deadline: Deadline | None = None) -> None:
        simulator, known = self.simulator, len(self._selection)
        deadline = deadline or self.call.deadline
        self._selection += self.new_cases(max(0, _MOST_CASES - known), known)
        with global_generators_kept():
            for case in self._selection[len(contender.gains) : count]:
                began = simulator.now()
                run = run_of(contender.root, case, self.aims, simulator, deadline)
                contender.gains.append(run.gains)
                contender.seconds += simulator.now() - began
                contender.rows = run.rows if contender.rows is None else contender.rows
                self._lowest = min(self._lowest, run.gains[0])
                self._highest = max(self._highest, run.gains[0])

    def _note_if_bold(self, new: Contender) -> None:
        """Keep a tree that is worth more than the leader but misses a side condition, to mend it.

        Often the only safe tree nearby does nothing at all. So climbs begin lenient, and each time
        that their result is still unsafe, a miss costs twice as much.
        """
        is_worth_more = self.values(new)[0] > self.values(self.leader)[0] + 1e-3 * self._scale
        if len(self.aims) > 1 and is_worth_more and self._bold is None:
            self._bold = new

    def _drop_the_beaten(self) -> None:
        """Keep the leader, first, and a few trees that may yet be better."""
        leader = self.leader
        others = [c for c in self._contenders if c is not leader and not self._is_beaten(c)]
        others.sort(key=lambda each: -self._rated(each, len(each.gains)))
        self._contenders = [leader, *others[: _MOST_KEPT - 1]]

    def _is_beaten(self, new: Contender) -> bool:
        """Return whether another tree is clearly better, by more than size makes up for."""
        for old in (each for each in self._contenders if each is not new):
            count = min(len(new.gains), len(old.gains))
            differences = np.subtract(new.gains[:count], old.gains[:count])
            if len(self.aims) > 1 and count < len(old.gains) and not self._misses_clearly(new):
                continue  # So few episodes say little of a rare risk.
            room = 2 * float(differences[:, 0].std()) / math.sqrt(count)
            if new.tests < old.tests:
                value, least = self.values(old)[0], self.aims[0].least
                spare = (self._tolerance or 0) * abs(value) if least is None else value - least
                room += max(0.0, spare)
            elif count == len(old.gains) and not differences.any():
                return True
            if self._rated(new, count) + room < self._rated(old, count):
                return True
        return False

    def _misses_clearly(self, contender: Contender) -> bool:
        errors = np.std(contender.gains, axis=0) / math.sqrt(len(contender.gains))
        hoped = np.add(self.values(contender), 2 * errors).tolist()
        return Rating(self.aims, [0.0] * len(self.aims)).missed(hoped) > 0

    def _note_hard_cases(self, leader: Contender) -> None:
        """A failure that is too rare to be on a panel is put there."""
        gains = np.array(leader.gains)
        for at in range(1 if self.is_safe(leader) else len(self.aims)):
            is_failure = gains[:, at] < gains[:, at].max() - 1e-3
            if is_failure.mean() < 0.1:
                self._hard += [self._selection[case] for case in np.flatnonzero(is_failure)[:6]]
        self._hard = list(dict.fromkeys(self._hard))[-_MOST_HARD_CASES:]

    def _status(self) -> str:
        value, nodes = self.aims[0].sign * self.values(self.leader)[0], 2 * self.leader.tests + 1
        return f"playing episodes, best estimate {value:.6g} with {nodes} nodes"
