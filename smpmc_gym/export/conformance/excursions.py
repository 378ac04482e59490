"""Reach into a model that is too large to play whole: each kind of branch, and then a sample.

A tour would never get far from the start. So an excursion heads for one goal, down the model's
distances to it, and does the errands around it. Branches of one kind have the same action, chance,
score and ending, which is all that a model shows of the path through the code that made them. The
rarest kinds come first.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from smpmc_gym.export.conformance.tour import Tour
from smpmc_gym.export.conformance.view import ModelMove
from smpmc_gym.export.conformance.walker import Walker
from smpmc_gym.export.graph.choices import distances, hashes, successors
from smpmc_gym.model.mdp import END, START, Ints, gather, owners

_SECONDS_PER_BRANCH = 1e-6
"""Finding the kinds and a few routes takes about so long."""
_SHARE_FOR_KINDS = 0.5
_STEPS_AT_A_KIND, _MISSES_PER_GOAL = 12, 12
_BRANCHES_PER_STEP = 200
"""A goal costs a pass over the model, so one of the sample gets a number of steps in proportion."""
_MOST_GOALS = 40


class Excursions:
    """Heads for goals in one variant, and has a tour do the errands there."""

    def __init__(self, walker: Walker, tour: Tour) -> None:
        self._walker, self._tour, self._mdp = walker, tour, walker.view.mdp
        self._stint = walker.play.stint

    def run(self) -> None:
        """Make the excursions, unless the model is too large even to find their routes."""
        mdp, choices = self._mdp, self._walker.view.choices
        if min(self._stint.deadline.remaining / _SECONDS_PER_BRANCH, self._affordable) < len(
            mdp.target
        ):
            return
        choices = choices if mdp.masked is None else choices[~mdp.masked[choices]]
        start, branches = gather(mdp.branch_start, choices)
        choice, target = choices[owners(start)], mdp.target[branches]
        source = owners(mdp.choice_start)[choice]
        self._backward = successors(target[target != END], source[target != END], mdp.n_states)
        for at in self._kinds(branches, choice):
            self._visit(int(source[at]), _STEPS_AT_A_KIND)
        for _ in range(_MOST_GOALS):
            steps = max(len(branches) // _BRANCHES_PER_STEP, _STEPS_AT_A_KIND)
            self._visit(int(source[self._walker.chance.randrange(len(source))]), steps)

    @property
    def _affordable(self) -> float:
        return (self._stint.most_steps - self._stint.steps) * _BRANCHES_PER_STEP

    def _kinds(self, branches: Ints, choice: Ints) -> Iterator[int]:
        """Yield the place of one branch of each kind that is unplayed, for a share of the time."""
        mdp, played = self._mdp, self._walker.track.ledger.played
        until = self._stint.deadline.within(_SHARE_FOR_KINDS * self._stint.deadline.remaining)
        columns = mdp.probability[branches], mdp.reward[branches], mdp.target[branches] == END
        kinds = hashes(mdp.action[choice], *columns)
        _, first, counts = np.unique(kinds, return_index=True, return_counts=True)
        for at in first[np.argsort(counts, kind="stable")].tolist():
            if not until.remaining:
                return
            if branches[at] not in played:
                yield at

    def _visit(self, goal: int, steps: int) -> None:
        self._stint.deadline.check()
        distance = distances(self._backward, goal, self._stint.deadline).data
        end, misses = self._stint.steps + distance[START] + steps, 0
        while misses < _MISSES_PER_GOAL:
            if not self._arrives(distance):
                misses += 1
                continue
            arrived = self._stint.steps
            self._tour.around(max(end - arrived, _STEPS_AT_A_KIND))
            if not arrived < self._stint.steps < end:
                break
        self._walker.begin()

    def _arrives(self, distance: memoryview) -> bool:
        walker, track, far = self._walker, self._walker.track, self._mdp.n_states
        walker.begin()
        for _ in range(4 * min(distance[START], far - 1) + _STEPS_AT_A_KIND):
            if track.state == END:
                return False
            state = max(track.states, key=track.states.__getitem__)
            if distance[state] in (0, far):
                return not distance[state]
            if (way := self._best(state, distance)) is None:
                return False
            self._tour.toward(*way)
        return False

    def _best(self, state: int, distance: memoryview) -> tuple[ModelMove, int] | None:
        """Return the likeliest of the branches that lead nearest to the goal."""
        view, states = self._walker.view, self._walker.track.states
        ways = [
            (distance[view.target[branch]], -view.probability[branch], branch, move)
            for move in view.moves(state).values()
            if all(move.action in view.moves(other) for other in states)
            for branch in move.branches
            if view.target[branch] != END
        ]
        best = min(ways, default=None)
        return best and (best[3], best[2])
