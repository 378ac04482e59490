"""Move through a model and its real environment together, as an agent does or freely."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from typing import TypeAlias

from smpmc_gym.errors import ExportError
from smpmc_gym.export.conformance.play import RealPlay
from smpmc_gym.export.conformance.tape import FAIR, WORD_BYTES, Recipe
from smpmc_gym.export.conformance.view import ModelMove
from smpmc_gym.model.mdp import END, NONE, START

Player: TypeAlias = Callable[[int, int, tuple[int, ...]], tuple[int, int]]
"""An agent. From an observation, a memory state and the actions on offer: its action and memory."""
Place: TypeAlias = tuple[int, int, int]
"""A state, the agent's memory, and the time if that counts."""
Hop: TypeAlias = tuple[ModelMove, int, Place]
"""A move, one of its branches, and where that leads."""

_CUT_TAIL = 1e-15
"""A move with so rare a branch may draw from an endless law, whose tail the model leaves out."""


class Walker:
    """Takes moves in a real play, as an agent does or freely, and knows its place."""

    def __init__(
        self, play: RealPlay, chance: random.Random, player: Player | None, is_timed: bool = False
    ) -> None:
        self.play, self.track, self.view = play, play.lead, play.lead.view
        self.chance, self._player, self._is_timed = chance, player, is_timed
        self.start: Place = (START, 0, NONE if is_timed else 0)
        self._memory = 0
        self._hops: dict[Place, list[Hop]] = {}

    def timed(self) -> Walker:
        """Return a walker of the same play, to whom a state at another time is another place."""
        return Walker(self.play, self.chance, self._player, is_timed=True)

    @property
    def place(self) -> Place | None:
        """Where the episode is, or None if that is hidden or it is over."""
        if (state := self.track.state) is None or state == END:
            return None
        return state, self._memory, self.play.time if self._is_timed else 0

    def begin(self) -> None:
        """End the episode, so that the next move is `reset`."""
        self.play.begin()
        self._memory = 0

    def moves(self, state: int, memory: int) -> tuple[list[ModelMove], int]:
        """Return the moves that may be taken in a state, and the memory after them."""
        moves = self.view.moves(state)
        if self._player is None or state == START or not moves:
            return list(moves.values()), memory
        action, memory = self._player(self.view.observation[state], memory, tuple(moves))
        if action not in moves:
            self.play.fail("the agent took an action that the model has masked")
        return [moves[action]], memory

    def hops(self, place: Place) -> list[Hop]:
        """Return the ways on from a place."""
        if (hops := self._hops.get(place)) is None:
            moves, memory = self.moves(*place[:2])
            time, target = place[2] + self._is_timed, self.view.target
            hops = self._hops[place] = [
                (move, branch, (target[branch], memory, time))
                for move in moves
                for branch in move.branches
                if target[branch] != END
            ]
        return hops

    def take(self, move: ModelMove, recipe: Recipe) -> None:
        """Take a move. One that was steered off the end of an endless law just ends the episode."""
        if self._player is not None:
            self._memory = self.moves(next(iter(self.track.states)), self._memory)[1]
        try:
            self.play.take(move.action, recipe)
        except ExportError:
            if not recipe or min(self.view.probability[b] for b in move.branches) > _CUT_TAIL:
                raise
            self.track.state, self.track.branch = END, None

    def hop(self, move: ModelMove, branch: int, *, varies: bool = False) -> bool:
        """Take a move toward one of its branches. Return whether it may have led there.

        If it `varies`, one word of the recipe is new, which may change cards that are turned later.
        """
        if not self.may_take(move):
            return False
        is_left_to_chance = len(move.branches) == 1 or self.track.state is None
        recipe = FAIR if is_left_to_chance else self.track.ledger.recipes.get(branch, FAIR)
        if varies and recipe:
            at = self.chance.randrange(0, len(recipe), WORD_BYTES)
            recipe = recipe[:at] + self.chance.randbytes(WORD_BYTES) + recipe[at + WORD_BYTES :]
        self.take(move, recipe)
        target, state = self.view.target[branch], self.track.state
        return target in self.track.belief if state is None else target == state

    def may_take(self, move: ModelMove) -> bool:
        """Whether a move of one of the states that the episode may be in is masked in none."""
        others = self.track.belief if self.track.state is None else ()
        return all(move.action in self.view.moves(state) for state in others)

    def wander(self) -> bool:
        """Take some move by chance, seldom one that is sure to end. Return whether there is any."""
        states = list(self.track.states)
        moves = self.moves(self.chance.choice(states), self._memory)[0]
        moves = list(filter(self.may_take, moves))
        if self.chance.random() < 0.9:
            moves = [m for m in moves if len(m.showing) > (END in m.showing)] or moves
        if moves:
            self.take(self.chance.choice(moves), FAIR)
        return bool(moves)

    def roam(self, steps: int) -> None:
        """Play some steps by chance, in one episode or more."""
        for _ in range(steps):
            if self.track.state == END or not self.wander():
                self.begin()
        self.begin()

    def last(self, steps: int) -> None:
        """Play an episode of so many steps, or as long a one as a depth-first search finds."""
        self.begin()
        for move, branch, _ in self._lasting(steps):
            if not self.hop(move, branch):
                break
        while self.track.state != END and self.play.time < steps and self.wander():
            pass

    def _lasting(self, steps: int) -> Iterator[Hop]:
        """Yield the hops of a route of so many steps, if there is one."""
        played, route = self.track.ledger.played, list[Hop]()
        depth, dead, ways = {self.start: 0}, set[Place](), [iter(self.hops(self.start))]
        while ways and len(route) <= steps:
            if (
                hop := next((h for h in ways[-1] if h[1] in played and h[2] not in dead), None)
            ) is None:
                ways.pop()
                dead.add(route.pop()[2] if route else self.start)
            elif hop[2] in depth:
                route.append(hop)
                loop = route[depth[hop[2]] :]
                route += loop * (steps // len(loop) + 1)
            else:
                route.append(hop)
                depth[hop[2]] = len(route)
                ways.append(iter(self.hops(hop[2])))
        yield from route[: steps + 1]
