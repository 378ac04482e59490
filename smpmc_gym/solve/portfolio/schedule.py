"""Give the strategies turns, and say what they have proved between them.

This is weighted fair queuing. Each strategy has a clock, which a turn moves on by its work over the
strategy's weight, and the one that is furthest behind goes next. Weights follow how a strategy is
getting on, but stay above 0, so a complete search always comes to its end.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from smpmc_gym.model.tree import count_tests
from smpmc_gym.solve.exact.tables import Refinement
from smpmc_gym.solve.portfolio.strategy import Kind, Strategy, strategy_of
from smpmc_gym.solve.workspace import Workspace

_SHORTEST_TURN = 2_000_000
_LONGEST_TURN = 200_000_000
_TESTS_IN_REACH = 3
"""A proof is within reach if at most so many sizes lie between those refuted and the last."""
_TRIAL_WORK = 100_000_000
_LEAST_PROSPECT = 0.05


@dataclass
class Track:
    """A strategy, and the parts of its search that are still to do."""

    strategy: Strategy[Any]
    weight: float
    parts: list[Any]
    away: dict[int, list[Any]] = field(default_factory=dict)
    """The parts that workers have at the moment."""
    spent: int = 0
    clock: float = 0.0
    """The work so far, over the weight that it had. The track that is behind goes next."""

    @property
    def all_parts(self) -> list[Any]:
        """The parts that are left, here and on workers."""
        return self.parts + [part for parts in self.away.values() for part in parts]

    @property
    def is_exhausted(self) -> bool:
        """Whether this is a complete search with nothing left to try that could be of use."""
        strategy, parts = self.strategy, self.all_parts
        is_open = any(map(strategy.is_open, parts)) if strategy.seeks_trees else bool(parts)
        return strategy.is_complete and not is_open

    @property
    def turn_length(self) -> int:
        """The work of the next turn. It grows with the work so far, so switching costs little."""
        return min(_LONGEST_TURN, max(_SHORTEST_TURN, self.spent // 4))

    def charge(self, work: int) -> None:
        """Move the track's clock on by the work of a turn."""
        self.spent += work
        promise = self.strategy.promise(self.all_parts, self.spent)
        self.clock += work / (self.weight * promise * self._prospect)

    @property
    def _prospect(self) -> float:
        """A factor on the share of a complete search of trees, low while many sizes lie ahead.

        Each size takes several times as long as the one before, so it then makes way for local
        searches.
        """
        strategy, knowledge = self.strategy, self.strategy.knowledge
        if not (strategy.seeks_trees and strategy.is_complete):
            return 1.0
        last = min(knowledge.max_tests, strategy.workspace.trees.most_tests)
        beyond = max(0, last - knowledge.fewest_tests - _TESTS_IN_REACH)
        return max(_LEAST_PROSPECT, 0.4**beyond, 0.5 ** (self.spent / _TRIAL_WORK))


class Portfolio:
    """The strategies of one question, which take turns in this process.

    Turns are measured in work, not in time, so that one process repeats itself exactly.
    """

    def __init__(self, workspace: Workspace, weights: Mapping[Kind, float]) -> None:
        self.workspace = workspace
        self.tracks: dict[Kind, Track] = {}
        workspace.knowledge.fewest_tests = count_tests(workspace.problem.template)
        for kind, weight in weights.items():
            strategy = strategy_of(workspace, kind)
            clock = strategy.entry_cost / weight
            self.tracks[kind] = Track(strategy, weight, strategy.start(), clock=clock)

    def has_exhausted(self, *, trees: bool) -> bool:
        """Return whether a complete search of trees, or of tables, has nothing left to try."""
        return any(t.is_exhausted for t in self.tracks.values() if t.strategy.seeks_trees == trees)

    @property
    def spent(self) -> int:
        """The work of all turns so far, here and on workers."""
        return sum(track.spent for track in self.tracks.values())

    @property
    def table_bound(self) -> float:
        """No table is worth more than this, or than the table cutoff."""
        if self.has_exhausted(trees=False):
            return -math.inf
        track = self.tracks.get(Refinement)
        return max(region.bound for region in track.all_parts) if track else math.inf

    def next_track(self) -> Track | None:
        """Return the track that is furthest behind, of those that have work to hand out."""
        is_done = {trees: self.has_exhausted(trees=trees) for trees in (False, True)}
        ready = [
            track
            for track in self.tracks.values()
            if track.parts and track.strategy.is_open(track.parts[-1])
            if not is_done[track.strategy.seeks_trees]
        ]
        # Only a tree is an answer within a size, and on a large model one turn can take seconds.
        question = self.workspace.knowledge.question
        first = question.tree and not question.shrink
        return min(ready, key=lambda t: (t.clock, t.strategy.seeks_trees != first), default=None)

    def take_turn(self) -> None:
        """Give the next track one turn in this process."""
        track, meter = self.next_track(), self.workspace.meter
        assert track is not None, "a question that is not settled has work left"
        before = meter.spent
        meter.charge(100_000)
        track.strategy.advance(track.parts, before + track.turn_length)
        track.charge(meter.spent - before)
        self.note_fewest_tests()

    def note_fewest_tests(self) -> None:
        """Share the sizes that a complete search of trees has refuted, so others skip them."""
        knowledge = self.workspace.knowledge
        for track in self.tracks.values():
            if track.strategy.seeks_trees and track.strategy.is_complete:
                knowledge.fewest_tests = max(
                    knowledge.fewest_tests, min(p.tests for p in track.all_parts)
                )
