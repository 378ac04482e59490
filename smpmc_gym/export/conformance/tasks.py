"""The things that an audit does in one variant. Each returns whether it came to its end."""

from __future__ import annotations

from collections.abc import Callable, Collection

from smpmc_gym.export.conformance.errands import Covering, Errand, Sampling
from smpmc_gym.export.conformance.excursions import Excursions
from smpmc_gym.export.conformance.tour import Tour
from smpmc_gym.export.conformance.view import ModelMove
from smpmc_gym.export.conformance.walker import Walker
from smpmc_gym.model.mdp import NONE

_STEPS_WITH_NO_HORIZON, _LONGEST_EPISODE = 100, 100_000
_RESETS_PER_STEP = 12
"""A `reset` needs no route, so it is sampled more often."""
_MOST_FOR_SUSPECTS = 30_000


def new_branches(walker: Walker) -> bool:
    """Play the branches that no variant has played."""
    ledger = walker.track.ledger
    return _covering(walker, ledger.played, ledger.probed).run()


def each_branch(walker: Walker) -> bool:
    """Play all of the variant's branches in this very variant."""
    track = walker.track
    return _covering(walker, track.played, track.probed).run()


def each_time(walker: Walker) -> bool:
    """Play each branch at each time at which it can be taken."""
    timed, track = walker.timed(), walker.track
    done, n_branches = track.ledger.timed, len(track.view.mdp.target)

    def errand(move: ModelMove, time: int) -> Errand:
        return Covering(move, track, walker.chance, done, (time + 1) * n_branches, None)

    return Tour(timed, errand, done).run()


def each_kind(walker: Walker) -> None:
    """Play each kind of branch, and then around states that are drawn at random."""
    ledger = walker.track.ledger
    Excursions(walker, _covering(walker, ledger.played, ledger.probed)).run()


def to_the_horizon(walker: Walker) -> bool:
    """Play one episode for as long as the model lets it last."""
    walker.last(min(walker.view.horizon or _STEPS_WITH_NO_HORIZON, _LONGEST_EPISODE))
    walker.begin()
    return True


def sampler(least_steps: float) -> Callable[[Walker], bool]:
    """Return the task that leaves moves to chance, for some steps, or one for each choice."""

    def samples(walker: Walker) -> bool:
        play, quota, n_choices = walker.play, 1, min(len(walker.view.choices), _MOST_FOR_SUSPECTS)
        end = play.stint.steps + max(least_steps, n_choices)
        while play.stint.steps < end and _sample(walker, None, quota, end):
            quota *= 3
        end, quota = play.stint.steps + _MOST_FOR_SUSPECTS, max(quota // 2, 8)
        suspects = play.suspects(is_wary=True)
        while suspects and _sample(walker, suspects, quota, end):
            suspects, quota = play.suspects(), 2 * quota
        return True

    return samples


def _sample(walker: Walker, among: Collection[int] | None, quota: int, end: float) -> bool:
    """Leave each move with several branches to chance. Return whether there is any, and time."""

    def errand(move: ModelMove, _: int) -> Errand | None:
        if len(move.branches) == 1 or (among is not None and move.choice not in among):
            return None
        return Sampling(move, quota * (_RESETS_PER_STEP if move.action == NONE else 1))

    stint = walker.play.stint
    before = stint.steps
    Tour(walker, errand, None, end).run()
    return before < stint.steps < end


def _covering(walker: Walker, done: set[int], probed: set[int]) -> Tour:
    def errand(move: ModelMove, _: int) -> Errand:
        return Covering(move, walker.track, walker.chance, done, 0, probed)

    return Tour(walker, errand, done)
