"""Follow a real episode through a model, and note which of its branches were played.

Real play shows no hidden state, so a step may fit several branches. The track then keeps a belief,
and looks back once the state is known again or the episode is over. A branch counts as played if it
is the only one that fits all that came after. Its recipe then tells the hidden state from the next
time on. A branch that nothing ever gives away counts once chance has all but surely taken it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from smpmc_gym.export.conformance.frequencies import Frequencies, Situation
from smpmc_gym.export.conformance.tape import Recipe
from smpmc_gym.export.conformance.view import ModelMove, Sight, VariantView
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.model.mdp import END, START

Belief: TypeAlias = dict[int, float]
"""The chance of each state."""
Shown: TypeAlias = tuple[int, int, float]
"""An action, the observation that came of it or `END`, and the score."""

_LEAST_DOUBT = 1e-3
"""A hidden branch counts as played once the chance that it was not is below this."""


class _Way(NamedTuple):
    source: int
    branch: int
    target: int
    weight: float


class _UnsureStep(NamedTuple):
    ways: list[_Way]
    time: int
    drawn: Recipe | None


class EpisodeTrack:
    """Where in one variant of one model the episode is."""

    def __init__(
        self, model: FamilyModel, assignment: tuple[int, ...], poll: Callable[[], None]
    ) -> None:
        self.model, self.view = model, VariantView(model, assignment, poll)
        self.ledger, self.frequencies = model.ledger, Frequencies(self.view)
        self.played = self.ledger.played_in.setdefault(assignment, set())
        self.probed = self.ledger.probed_in.setdefault(assignment, set())
        self._n_branches = len(model.mdp.target) if model.notes.has_clock else 0
        self.begin()

    def begin(self) -> None:
        """Begin an episode."""
        self.state: int | None = START
        """None while there are several, and `END` once the objective has ended."""
        self.belief: Belief = {}
        """While there are several states."""
        self.branch: int | None = None
        """That of the last step, if it is known."""
        self._origin = START
        self._is_fair = True
        """Whether the chances in the belief are true, since nothing hidden was steered."""
        self._unsure: list[_UnsureStep] = []
        self._history: list[Shown] = []
        self._presumed: list[int] = []
        """The choices at which a recipe has told a hidden state."""

    @property
    def states(self) -> Belief:
        """The chance of each state, whether there is one or there are several."""
        return self.belief if self.state is None else {self.state: 1.0}

    def follow(
        self, shown: Shown, time: int, seen: int | None, is_steered: bool, drawn: Recipe | None
    ) -> bool:
        """Take a step, and return whether the model has it.

        `seen` is the observation even of a last step. With no `drawn`, nothing counts as played.
        """
        self._history.append(shown)
        if (state := self.state) is None:
            return self._follow_belief(shown, time, is_steered, drawn)
        view, (action, observation, score) = self.view, shown
        move = view.moves(state)[action]
        self._origin = move.choice
        if not (branches := view.fitting(move, time, observation, score)):
            return False
        if not is_steered and len(move.branches) > 1 and not self._presumed:
            situation = Situation(((state, 1.0),), action, view.when(time), move.choice)
            self.frequencies.add(situation, branches[0])
        if len(branches) > 1 and observation != END:
            branches = self._told_by(move, branches, drawn)
            if len({view.target[branch] for branch in branches}) > 1:
                self._is_fair = not is_steered
                ways = [_Way(state, b, view.target[b], view.probability[b]) for b in branches]
                self._go_on(ways, time, drawn)
                return True
        elif len(branches) > 1 and seen is not None:
            alike = ([b for b in move.showing.get(key, ()) if b in branches] for key in (seen, END))
            branches = next(filter(None, alike), branches)
        for branch in branches:
            self._credit(branch, time, drawn)
        self.branch, self.state = branch, END if observation == END else view.target[branch]
        return True

    def expected(self, action: int, time: int) -> list[Sight]:
        """Return all that the model allows of the next step."""
        moves = (self.view.moves(state)[action] for state in self.states)
        return list({self.view.sight(b, time): None for move in moves for b in move.branches})

    def is_excused(self) -> bool:
        """Whether a step that did not fit would have, had no recipe told a hidden state.

        Chance that is not steered may have had a say, so those recipes are trusted no more.
        """
        states, view = {START}, self.view
        for time, (action, *sight) in enumerate(self._history if self._presumed else (), -1):
            moves = [move for state in states if (move := view.moves(state).get(action))]
            states = {view.target[b] for move in moves for b in view.fitting(move, time, *sight)}  # type: ignore[arg-type]
        self.ledger.untold.update(self._presumed)
        return bool(self._presumed and states)

    def look_back(self) -> None:
        """Count what the unsure steps so far have played, given all that came after them."""
        later: Belief | None = None
        for ways, time, drawn in reversed(self._unsure):
            self.view.poll()
            if later is not None:
                ways = _given(ways, later)
            later = {}
            total = sum(way.weight for way in ways) or 1.0
            is_sure = len({(way.source, way.target) for way in ways}) == 1
            for source, branch, _, weight in ways:
                later[source] = later.get(source, 0.0) + weight / total
                if is_sure:
                    self._credit(branch, time, drawn)
                elif self._is_fair and drawn is not None:
                    self._lessen_doubt(branch, time, weight / total)
        self._unsure = []

    def _follow_belief(
        self, shown: Shown, time: int, is_steered: bool, drawn: Recipe | None
    ) -> bool:
        view, (action, observation, score) = self.view, shown
        ways = [
            _Way(state, b, END if observation == END else view.target[b], p * view.probability[b])
            for state, p in self.belief.items()
            for b in view.fitting(view.moves(state)[action], time, observation, score)
        ]
        if not ways:
            return False
        self._is_fair &= not is_steered
        if self._is_fair and not self._presumed:
            situation = Situation(tuple(self.belief.items()), action, view.when(time), self._origin)
            self.frequencies.add(situation, ways[0].branch)
        self._go_on(ways, time, drawn)
        return True

    def _go_on(self, ways: list[_Way], time: int, drawn: Recipe | None) -> None:
        self._unsure.append(_UnsureStep(ways, time, drawn))
        total = sum(way.weight for way in ways) or 1.0
        self.belief = {}
        for way in ways:
            self.belief[way.target] = self.belief.get(way.target, 0.0) + way.weight / total
        self.branch, self.state = None, ways[0].target if len(self.belief) == 1 else None
        if self.state is not None:
            self.look_back()

    def _told_by(self, move: ModelMove, branches: list[int], drawn: Recipe | None) -> list[int]:
        """Return the branch that these very draws are known to lead down, or else all."""
        if drawn and move.choice not in self.ledger.untold:
            told = [branch for branch in branches if self.ledger.recipes.get(branch) == drawn]
            if told:
                self._presumed.append(move.choice)
                return told
        return branches

    def _credit(self, branch: int, time: int, drawn: Recipe | None) -> None:
        if drawn is not None:
            self.ledger.recipes[branch] = drawn
            self._count(branch, time)

    def _count(self, branch: int, time: int) -> None:
        self.played.add(branch)
        self.ledger.played.add(branch)
        if self._n_branches:
            self.ledger.timed.add(branch + (time + 1) * self._n_branches)

    def _lessen_doubt(self, branch: int, time: int, chance: float) -> None:
        name, doubts = branch + (time + 1) * self._n_branches, self.ledger.doubts
        doubts[name] = doubts.get(name, 1.0) * (1 - chance)
        if doubts[name] < _LEAST_DOUBT:
            self._count(branch, time)


def _given(ways: Sequence[_Way], later: Belief) -> list[_Way]:
    """Return the ways to the states of a belief, each with its share of its target's chance."""
    arriving: Belief = {}
    for way in ways:
        arriving[way.target] = arriving.get(way.target, 0.0) + way.weight
    return [
        way._replace(weight=later[way.target] * way.weight / (arriving[way.target] or 1.0))
        for way in ways
        if way.target in later
    ]
