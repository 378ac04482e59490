"""Improve a tree by small edits, each judged by episodes.

All trees play the same *panel* of cases, so that chance cancels out of their differences. An edit
is first held against the features that the present tree met: in a case where it changes no
decision, the episode is known without playing it. In the others it is raced, and dropped as soon as
it is unlikely to win. An edit that grows the tree must win by more than the noise.
"""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.evaluation.agents import global_generators_kept
from smpmc_gym.model.mdp import Floats, offsets
from smpmc_gym.model.tree import Node, count_tests
from smpmc_gym.sampling.edits import Shapes, TreeEditor, decisions
from smpmc_gym.sampling.rating import Aim, Rating, gains_of
from smpmc_gym.sampling.simulator import EpisodeCase, Extremes, Simulator, StepFailed, TreePilot

_LONGEST_WITHOUT_HORIZON = 2_000
_MOST_KEPT_VALUES = 4_000_000
_CHECKS = frozenset((1, 2, 3, 6, 10, 18, 30, 50, 80, 130, 200, 320, 500))
"""After so many episodes, a race looks whether it is lost."""
_DOUBT = 1.0
"""By how many standard errors an edit may be behind in a race."""
_LEAD = {-1: 0.0, 0: 0.7, 1: 1.5}
"""By how many it must win, if it makes the tree smaller, no larger, or larger."""
_MOST_STUMPS = 3
_NOVELTY = 1e-7
_SECONDS_AN_EDIT = 3e-4


class TreeRun(NamedTuple):
    """An episode of a tree."""

    gains: list[float]
    rows: Floats
    """[steps, features + 1]: what the tree read."""
    is_complete: bool = True
    """False if it was ended early, for being far behind."""


def run_of(
    root: Node,
    case: EpisodeCase,
    aims: Sequence[Aim],
    simulator: Simulator,
    deadline: Deadline,
    most_steps: float = math.inf,
) -> TreeRun:
    """Play a tree once. An action that makes `step` raise counts as the worst that can happen."""
    pilot, longest = TreePilot(root), max(extremes.horizon for extremes in simulator.extremes)
    cap = longest if 0 < longest < math.inf else _LONGEST_WITHOUT_HORIZON
    try:
        episode = simulator.play(pilot, case, deadline, min(cap, most_steps))
    except StepFailed:
        largest = [max(-seen.lowest, seen.highest, 1) for seen in simulator.extremes]
        return TreeRun([-2 * cap * size for size in largest], np.array(pilot.rows, np.float64))
    rows = np.array(pilot.rows, np.float64)
    if any(episode.are_cut_off) and most_steps < cap:
        return TreeRun([a.sign * t for a, t in zip(aims, episode.totals, strict=True)], rows, False)
    gains = gains_of(episode, aims, simulator)
    if not episode.is_terminated and not (rows[0] % 1).any():
        # Where no tree gains anything, the one that sees more is the better start.
        gains[0] += _NOVELTY * len(np.unique(rows @ np.sqrt(np.arange(2, rows.shape[1] + 2))))
    return TreeRun(gains, rows)


@dataclass(frozen=True)
class ClimbJob:
    """A piece of the search, which any worker can do."""

    root: Node
    panels: Sequence[Sequence[EpisodeCase]]
    """It climbs on each in turn. A small one is quick, and a later one undoes its luck."""
    rating: Rating
    shapes: Shapes
    seed: int
    seconds: float
    patience: int
    """After so many edits in a row that are no better, it is done with a panel."""
    deadline: Deadline
    tries_stumps: bool = False


class Climbed(NamedTuple):
    """The tree that a climb ended with, and whether that was for lack of better edits."""

    root: Node
    stumps: list[Node]
    """The trees with one new test that were best in their turn, or nearly."""
    is_stuck: bool
    extremes: list[Extremes]


def climb(simulator: Simulator, job: ClimbJob) -> Climbed:
    """Edit a tree until the time or the patience is used up."""
    root, until, is_stuck = job.root, simulator.now() + job.seconds, False
    good_stumps: list[Node] = []
    with suppress(OutOfTime), global_generators_kept():
        for panel in job.panels:
            climber = _Climber(simulator, job, panel, root)
            stumps = [*climber.editor.stumps()] if job.tries_stumps and root is job.root else []
            failures, is_stuck = -len(stumps), False
            while not is_stuck and simulator.now() < until:
                job.deadline.check()
                stump = stumps.pop() if stumps else None
                is_better = climber.offer(stump or climber.editor.neighbour())
                if stump is not None and (is_better or climber.was_close):
                    good_stumps.append(stump)
                root, failures = climber.root, min(failures + 1, 0) if is_better else failures + 1
                is_stuck = failures >= job.patience
            if not is_stuck:
                break
    return Climbed(root, good_stumps[-_MOST_STUMPS:], is_stuck, simulator.extremes)


class _Climber:
    """The present tree, with its run in each case of the panel."""

    def __init__(
        self, simulator: Simulator, job: ClimbJob, panel: Sequence[EpisodeCase], root: Node
    ) -> None:
        self._simulator, self._job, self._panel = simulator, job, panel
        self._chance = random.Random(job.seed + len(panel))
        self._variants = np.unique([case.variant for case in panel], return_inverse=True)[1]
        self._runs: dict[int, TreeRun] = {}
        self._tried = {root}
        self.was_close = False
        """Whether the last tree that was offered kept up for some episodes."""
        self.adopt(root, {})

    def adopt(self, root: Node, runs: dict[int, TreeRun]) -> None:
        """Go on from a tree, which differs from the present one only in these runs."""
        known = self._runs | runs
        places = range(len(self._panel))
        self._runs = {at: known.get(at) or self._run(root, at) for at in places}
        self.root, self._gains = root, np.array([run.gains for run in self._runs.values()])
        self._rating = self._job.rating.of(self._gains, self._variants, count_tests(root))
        ceilings = [
            aim.best(seen)
            for aim, seen in zip(self._job.rating.aims, self._simulator.extremes, strict=True)
        ]
        self._is_flawless = np.asarray((self._gains >= ceilings).all(axis=1))
        traces = [run.rows for run in self._runs.values()]
        stride = 1 + sum(rows.size for rows in traces) // _MOST_KEPT_VALUES
        self._steps = [len(rows) for rows in traces]
        self._rows = np.concatenate([rows[::stride] for rows in traces])
        self._first_row = offsets(np.array([len(rows[::stride]) for rows in traces]))[:-1]
        self._decided = decisions(root, self._rows, self._job.shapes.memory)
        self.editor = TreeEditor(root, self._rows, self._job.shapes, self._chance)

    def offer(self, root: Node) -> bool:
        """Adopt a tree if it is no worse. Return whether it is better."""
        self._simulator.add_work(_SECONDS_AN_EDIT)
        self.was_close = False
        if root in self._tried or not self._job.shapes.allows(root):
            return False
        self._tried.add(root)
        differs = decisions(root, self._rows, self._job.shapes.memory) != self._decided
        places = np.flatnonzero(np.logical_or.reduceat(differs, self._first_row)).tolist()
        growth = count_tests(root) - count_tests(self.root)
        if growth >= 0 and self._is_flawless[places].all():
            return False
        self._chance.shuffle(places)
        places.sort(key=self._is_flawless.__getitem__)
        if (runs := self._race(root, places, growth)) is None:
            return False
        before = self._rating
        self.adopt(root, runs)
        return bool(self._rating > before)

    def _race(self, root: Node, places: list[int], growth: int) -> dict[int, TreeRun] | None:
        """Return the tree's runs in these cases, or None if it loses.

        The cases in which there is something to gain come first. In the rest it can only lose.
        """
        rate, tests, gains = self._job.rating.of, count_tests(root), self._gains.copy()
        ratings, runs = [rate(gains, self._variants, tests)], dict[int, TreeRun]()
        n_open = len(places) - int(self._is_flawless[places].sum())
        for played, at in enumerate(places, start=1):
            runs[at] = self._run_or_give_up(root, at)
            gains[at] = runs[at].gains
            ratings.append(rate(gains, self._variants, tests))
            if played > n_open:
                is_lost = ratings[-1] < self._rating
            else:
                is_due = played in _CHECKS or played == n_open
                is_lost = is_due and self._is_lost(ratings, n_open, growth)
            self.was_close = played >= 3 and all(run.is_complete for run in runs.values())
            if is_lost:
                return None
        for at in [at for at, run in runs.items() if not run.is_complete]:
            runs[at] = self._run(root, at)
            gains[at] = runs[at].gains
            if rate(gains, self._variants, tests) < self._rating:
                return None
        return runs

    def _is_lost(self, ratings: list[float], total: int, growth: int) -> bool:
        """Go by the steps that the rating has made with each episode so far, of so many in all."""
        steps = [after - before for before, after in itertools.pairwise(ratings)]
        played, left, mean = len(steps), total - len(steps), sum(steps) / len(steps)
        deviation = math.sqrt(sum((step - mean) ** 2 for step in steps) / max(played - 1, 1))
        needed = _LEAD[int(np.sign(growth))] * deviation * math.sqrt(total)
        if played < 3:
            deviation = max(deviation, float(self._gains[:, 0].std()) / len(self._gains))
        hope = _DOUBT * deviation * math.sqrt(left * total / played)
        if growth >= 0 and not left and self._is_flawless.any():
            return ratings[-1] <= self._rating
        return ratings[-1] + left * mean + hope < self._rating + needed

    def _run_or_give_up(self, root: Node, at: int) -> TreeRun:
        """End an episode that takes twice as long as the present tree's, and has gained less."""
        run = self._run(root, at, 2 * self._steps[at] + 10)
        is_behind = run.gains[0] < self._gains[at, 0]
        return run if run.is_complete or is_behind else self._run(root, at)

    def _run(self, root: Node, at: int, most_steps: float = math.inf) -> TreeRun:
        job = self._job
        return run_of(
            root, self._panel[at], job.rating.aims, self._simulator, job.deadline, most_steps
        )
