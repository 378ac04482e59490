"""Walk a real environment to every place of a model that has an errand, with no restoring.

The places are taken breadth first, along branches that have been played, so that each has a
shortest route whose recipes are known. An episode follows the route to the first place with an open
errand, and then does whatever errands lie near. An errand that keeps failing is put off to the next
round, which has more patience. The tour is given up once it has long found nothing new.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sized

from smpmc_gym.export.conformance.errands import Errand
from smpmc_gym.export.conformance.tape import FAIR
from smpmc_gym.export.conformance.view import ModelMove
from smpmc_gym.export.conformance.walker import Hop, Place, Walker
from smpmc_gym.model.mdp import END, NONE

_FIRST_PATIENCE, _MORE_PATIENCE = 12, 4
_TRIES_ON_ONE_ROUTE, _SHARE_VARIED = 4, 0.4
_LEAST_IDLE_STEPS = 4_000
_NEAR = 12
"""A search for the next errand looks at so many places, and one for each step since the start."""
_LONGEST_WANDER = 300


class Tour:
    """Does the errands that `errand_for` gives for each move and time.

    It goes on while `found` keeps growing or, with none, until the audit's `last_step`.
    """

    def __init__(
        self,
        walker: Walker,
        errand_for: Callable[[ModelMove, int], Errand | None],
        found: Sized | None,
        last_step: float = math.inf,
    ) -> None:
        self._walker, self._errand_for = walker, errand_for
        self._found, self._last_step = found, last_step
        self._track, self._stint = walker.track, walker.play.stint
        self._errands: dict[Place, list[Errand]] = {}
        self._patience = _FIRST_PATIENCE
        self._began = self._last_news = self._stint.steps
        self._n_found = len(found or ())

    def run(self) -> bool:
        """Return whether every errand was done."""
        while not self._round():
            if self._is_idle():
                return False
            self._patience *= _MORE_PATIENCE
        return True

    def around(self, steps: float) -> None:
        """Do the errands near the place where the episode is, for some steps at most."""
        walker, end = self._walker, self._stint.steps + steps
        wandered = 0
        while self._track.state != END and self._stint.steps < end:
            if (place := walker.place) is None:
                if (wandered := wandered + 1) > self._longest_wander or not walker.wander():
                    return
            elif (errand := self._open_at(place)) is not None:
                self._try(errand)
            elif not (route := self._route_to_errand(place)):
                return
            elif not self._follow(route) or walker.place is None:
                self._fail_at(route[-1][2])

    def toward(self, move: ModelMove, branch: int) -> None:
        """Take a move with the recipe for one of its branches, or else with its errand's next."""
        place = self._walker.place
        if place is not None and branch not in self._track.ledger.recipes and self._open_at(place):
            for errand in self._errands[place]:
                if errand.move is move and errand.is_open():
                    self._try(errand)
                    return
        self._walker.hop(move, branch)

    @property
    def _longest_wander(self) -> int:
        return max(_LONGEST_WANDER, min(self._walker.view.horizon or 0, 10 * _LONGEST_WANDER))

    def _round(self) -> bool:
        walker, played = self._walker, self._track.ledger.played
        came_by: dict[Place, tuple[Place, Hop] | None] = {walker.start: None}
        waiting, is_done = deque([(walker.start, NONE)]), True
        while waiting:
            self._stint.deadline.check()
            place, time = waiting.popleft()
            route = None
            while (errand := self._open_at(place)) is not None:
                if self._is_idle():
                    return False
                self._episode(errand, route := route or _route_to(place, came_by))
            is_done = is_done and not self._errands[place]
            for hop in () if walker.view.is_last(time) else walker.hops(place):
                if hop[2] not in came_by and hop[1] in played:
                    came_by[hop[2]] = place, hop
                    waiting.append((hop[2], time + 1))
        return is_done

    def _episode(self, errand: Errand, route: list[Hop]) -> None:
        """Go to an errand. For one that keeps failing, the draws on the way are varied too."""
        walker, varied = self._walker, None
        if errand.tries >= _TRIES_ON_ONE_ROUTE and walker.chance.random() < _SHARE_VARIED:
            varied = walker.chance.choice([h for h in route if len(h[0].branches) > 1] or [None])
        walker.begin()
        if not all(walker.hop(hop[0], hop[1], varies=hop is varied) for hop in route):
            errand.tries += 1
        elif self._track.state is None:  # It may be there. What follows will tell.
            errand.tries += 1
            walker.hop(errand.move, errand.move.branches[0])
        self.around(min(_LEAST_IDLE_STEPS, self._last_step - self._stint.steps))
        self._walker.begin()

    def _follow(self, route: list[Hop]) -> bool:
        return all(self._walker.hop(move, branch) for move, branch, _ in route)

    def _try(self, errand: Errand) -> None:
        errand.tries += 1
        self._walker.take(errand.move, errand.recipe())
        errand.note(self._walker.play.drawn or FAIR, self._track.branch)

    def _fail_at(self, place: Place) -> None:
        if (errand := self._open_at(place)) is not None:
            errand.tries += 1

    def _open_at(self, place: Place) -> Errand | None:
        """Return the errand to do first at a place: one that may end the episode comes last."""
        if (errands := self._errands.get(place)) is None:
            moves = self._walker.moves(*place[:2])[0]
            made = (self._errand_for(move, place[2]) for move in moves)
            errands = self._errands[place] = [errand for errand in made if errand is not None]
            self._walker.chance.shuffle(errands)
            errands.sort(key=lambda errand: END not in errand.move.showing)
        for at in range(len(errands) - 1, -1, -1):
            if not errands[at].is_open():
                del errands[at]
            elif errands[at].tries < self._patience:
                return errands[at]
        return None

    def _route_to_errand(self, origin: Place) -> list[Hop]:
        """Return the route to the nearest place with an open errand, if one is near."""
        walker, played = self._walker, self._track.ledger.played
        came_by: dict[Place, tuple[Place, Hop] | None] = {origin: None}
        waiting, most = deque([(origin, walker.play.time)]), _NEAR + min(walker.play.time, 200)
        while waiting and len(came_by) < most:
            place, time = waiting.popleft()
            for hop in () if walker.view.is_last(time) else walker.hops(place):
                if hop[2] not in came_by and hop[1] in played:
                    came_by[hop[2]] = place, hop
                    if self._errands.get(hop[2], True) and self._open_at(hop[2]) is not None:
                        return _route_to(hop[2], came_by)
                    waiting.append((hop[2], time + 1))
        return []

    def _is_idle(self) -> bool:
        """Whether nothing new was found for as long as it took to find all the rest."""
        if self._found is None:
            return self._stint.steps >= self._last_step
        if (count := len(self._found)) != self._n_found:
            self._n_found, self._last_news = count, self._stint.steps
        idle = self._stint.steps - self._last_news
        return idle > _LEAST_IDLE_STEPS + self._last_news - self._began


def _route_to(place: Place, came_by: dict[Place, tuple[Place, Hop] | None]) -> list[Hop]:
    route = []
    while (step := came_by[place]) is not None:
        place, hop = step
        route.append(hop)
    return route[::-1]
