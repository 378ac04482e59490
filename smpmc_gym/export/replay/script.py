"""One run of `step` or `reset`, with each of its forks decided by us, and the ways to stop it.

Stand-ins for chance, parameters, the clock and dropped attributes all fork through the script
that is active in their thread. A script follows a *route*, the options taken at the forks of an
earlier run, and goes on from its end. Running again with each other option visits the whole tree.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NoReturn, TypeAlias

Masks: TypeAlias = dict[int, int]
"""For some parameters, the options that are still possible, as bits."""

CLOCK = -1
"""The parameter whose options are the numbers of steps that may have been taken."""
CLOCK_SPANS = (1_024, 32_768)
"""With no known horizon, how many steps ahead the export looks for the environment's own limit."""

NEGLIGIBLE = 1e-17
"""The tail of an endless draw that is left out: too small to change a sum of probabilities."""

_MOST_GUESSES = 4


class Stop(BaseException):
    """Ends a run from inside the environment's code, whose `except Exception` lets it pass."""


class Refusal(Stop):
    """There is no exact model. The message goes on from "<the environment> "."""

    def __init__(self, reason: str, path: str = "") -> None:
        super().__init__(reason)
        self.path = path
        """The attribute that is to blame, if one is."""


class TooLarge(Refusal):
    """The states are too many, which keeping more attributes would only make worse."""


class TooManyStates(TooLarge):
    """The states may well be finite, but they are more than `max_states`."""


class KeepsGrowing(TooManyStates):
    """One attribute takes so many values that it probably has no last one."""


class Restart(Stop):
    """Something was learned about the attributes, so the states so far are void."""


class AttributeMatters(Stop):
    """These attributes need more of a place in the state than they have."""

    def __init__(self, paths: Collection[str]) -> None:
        super().__init__(paths)
        self.paths = paths


class Device(Enum):
    """A convenience of export that does not fit every environment, and that it can do without."""

    READ_ONLY_ARRAY = "large arrays are locked, so that they need not be compared"
    BYPASSED_TIME_LIMIT = "the horizon takes the place of the `TimeLimit` wrapper"
    PYTHON_ACTION = "actions are Python's integers, and not NumPy's"
    HIDDEN_CARD = "the cards of a shuffled deck stay face down"
    TRIPWIRE = "other libraries' objects are left out of the state until they are used"
    CLOCK = "a count of steps stands for all times at once"
    SHORT_CLOCK = "the environment's own time limit is looked for among the first steps only"


class Unfit(Stop):
    """A device of export does not fit this environment, so the next attempt must do without it."""

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self.device = device


class Kind(Enum):
    """What a fork decides."""

    CHANCE = "labels are probabilities"
    PARAMETER = "labels are masks"
    GUESS = "a test of dropped attributes, which must make no difference"


@dataclass(slots=True, eq=False)
class Fork:
    """A place where a run can go on in several ways, one for each label."""

    kind: Kind
    labels: Sequence[Any]
    subject: Any = None
    """The parameter that is split, or the attributes that are tested."""
    children: list[Any] = field(default_factory=list)
    mass: float = 1.0
    """The chance that a run gets here."""
    heads: dict[Any, Any] | None = None
    """The heads of loops that lead here with no fork between."""
    staying: float = 0.0
    """The chance that a run from here comes back."""


Route: TypeAlias = list[tuple[Fork, int]]
"""The forks of a run, each with the option taken."""


class Script:
    """Follows `route`, and then lets `extend` decide each further fork."""

    def __init__(
        self,
        route: Route,
        masks: Masks,
        extend: Callable[[Script, Fork], int],
        most_branches: int,
    ) -> None:
        self.route = route
        self.masks = dict(masks)
        self.position = 0
        self.seeded: set[int] | None = None
        """In a `reset` with a seed: the ids of the scripted generators that it has seeded."""
        self.on_draw: Callable[[object], None] | None = None
        """Is told of each generator that draws."""
        self.has_continuous_draw = False
        self.tests_bools = False
        """Whether the code has `is True` or `is False`."""
        self.guessed: list[Collection[str]] = []
        self.stop: BaseException | None = None
        self.most_branches = most_branches
        self._extend = extend

    def run(self, function: Callable[[], Any]) -> Any:
        """Call `function`. A stop that the environment swallowed is raised all the same."""
        active.script = self
        try:
            result = function()
        except (Stop, Exception):
            if self.stop is None:
                raise
        finally:
            active.script = None
        if self.stop is not None:
            raise self.stop
        return result

    def draw(self, probabilities: Sequence[float]) -> int:
        """Fork by chance, and return the index of this run's outcome."""
        return self._decide(Kind.CHANCE, probabilities) if len(probabilities) > 1 else 0

    def narrow(self, parameter: int, masks: Sequence[int]) -> int:
        """Fork on groups of a parameter's options, and return the index of this run's."""
        option = self._decide(Kind.PARAMETER, masks, parameter)
        self.masks[parameter] = masks[option]
        return option

    def guess(self, paths: Collection[str]) -> bool:
        """Fork on a test of untracked attributes, and return this run's answer."""
        self.guessed.append(paths)
        if len(self.guessed) > _MOST_GUESSES:
            halt(AttributeMatters(paths))
        return bool(self._decide(Kind.GUESS, (False, True), paths))

    def expect(self, ways: float) -> None:
        """Refuse at once a draw that is known to have too many outcomes."""
        if ways > self.most_branches:
            halt(too_many_branches(self.most_branches))

    def _decide(self, kind: Kind, labels: Sequence[Any], subject: Any = None) -> int:
        if self.stop is not None:
            raise self.stop
        if self.position < len(self.route):
            fork, option = self.route[self.position]
            if fork.labels is not labels and fork.labels != labels:
                halt(diverged())
        else:
            fork = Fork(kind, labels, subject)
            option = self._extend(self, fork)
            self.route.append((fork, option))
        self.position += 1
        return option


def too_many_branches(limit: int) -> Refusal:
    """Return the refusal of a call whose draws have too many outcomes."""
    return Refusal(
        f"has draws that can fall in over {limit:,} ways in one call. Draw each card or "
        f"cell only when it is needed, write an adapter, or raise max_branches in EnvFamily. "
        f"With seeds=, reset is exported for those seeds, and the guarantee is for them alone"
    )


def unsaved(kind: str, path: str, reason: str) -> Refusal:
    """Return the refusal of an object whose state export cannot see."""
    return Refusal(
        f"keeps in `{path}` a {kind}, whose state cannot be saved ({reason}). Keep the state "
        f'in plain Python or NumPy, or if this is none, pass ignore=["{path}"] to EnvFamily',
        path,
    )


def diverged() -> Refusal:
    """Return the refusal of a run that did not follow the route of an earlier one."""
    return Refusal(
        "did two different things from the same state with the same draws. It depends on "
        "something outside its attributes, such as the time, a file or a generator in "
        "compiled code. Draw from self.np_random"
    )


class _Active(threading.local):
    script: Script | None = None
    hides_cards = False
    """Whether a large shuffle may leave its cards face down."""
    in_arrays: set[object] | None = None
    """The polynomials that have been put in an array, where a float becomes NumPy's."""


active = _Active()


def current() -> Script:
    """Return the script of the run that this thread is in."""
    if active.script is None:
        raise RuntimeError("A stand-in of an export was used after the step that it was made for.")
    return active.script


@contextmanager
def unscripted() -> Iterator[None]:
    """Step out of the run for a while, so that generators are real and nothing halts it."""
    script, active.script = active.script, None
    try:
        yield
    finally:
        active.script = script


def halt(stop: BaseException) -> NoReturn:
    """Raise `stop`, and see to it that the run ends with it even under a bare `except`."""
    if active.script is not None and active.script.stop is None:
        active.script.stop = stop
    raise stop


def refuse(reason: str) -> NoReturn:
    """End the export. `reason` goes on from "<the environment> "."""
    halt(Refusal(reason))
