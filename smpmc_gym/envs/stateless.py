"""Refuse an objective, a label or a feature that keeps state.

Each is a function of its argument alone. Export asks it about steps in no order of any episode, so
whatever it remembers would be false. All that it holds or names is therefore compared before and
after a call. A call may add to a log or a count that none of its code reads, and a library's object
may fill its caches. Any other change is undone and refused.

Large tables are compared at each call only at first, and then now and again.
"""

from __future__ import annotations

import dataclasses
import dis
import functools
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, GeneratorType
from typing import Any, Self, TypeVar

import numpy as np

from smpmc_gym.envs import kinds, user_code
from smpmc_gym.envs.places import Contents, Pickled, Record, WatchList, shared_places_in
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy.features import OwnFeatures

F = TypeVar("F")

_FEW_ITEMS = 1_000
"""So many items are compared at each call."""
_FREE_SECONDS, _PAUSE = 0.2, 20
"""The others are too, until that has cost so much. Then they get 1 / `_PAUSE` of the time."""
_LOOK_UP_NAMES = frozenset({"getattr", "hasattr", "vars", "globals", "__dict__"})
_ONLY_ADDS = re.compile(
    r"LOAD_(METHOD|ATTR):(append|add|extend) "
    r"|(LOAD_\S+ COPY:2 COPY:2 BINARY_\S+ )?LOAD_(CONST|SMALL_INT):1 BINARY_OP:\+= (SWAP|STORE)"
)
"""What follows the load of `log` in `log.append(...)`, `log += 1` and `log[key] += 1`."""


class Stateless(functools.partial):  # type: ignore[type-arg]
    """Acts as `function`, but raises `ValueError` if a call changes state. `name` names it there.

    It is a partial call, so that export and copies see the function and nothing of the watch.
    """

    _name: str
    _watch: _Watch | None

    def __new__(cls, function: Callable[..., Any], name: str) -> Self:
        made = super().__new__(cls, function)
        made._name, made._watch = name, None
        return made

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        watch = self._watch = self._watch or _Watch([self.func, self.args, self.keywords])
        if watch.is_empty:
            return super().__call__(*arguments, **named)
        watch.before()
        result = super().__call__(*arguments, **named)
        if (changed := watch.after()) is not None:
            raise ValueError(
                f"{self._name} keeps state: a call changes {changed}. It must be a function of its "
                f"argument alone. Keep what it remembers in a Wrapper, which can put it in the "
                f"observation or in info; for a cache, use functools.cache."
            )
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return Stateless, (functools.partial(self.func, *self.args, **self.keywords), self._name)


def stateless_objective(objective: Objective) -> Objective:
    """Return an objective that scores alike, and whose functions refuse to keep state."""
    owner, functions = type(objective).__name__, vars(objective).items()
    watched = {n: Stateless(f, f"The {n} of {owner}") for n, f in functions if callable(f)}
    return dataclasses.replace(objective, **watched)  # type: ignore[arg-type]


def stateless_features(features: F) -> F:
    """Return the `features` argument, watched if it is a function of the user's."""
    is_users = callable(features) and not isinstance(features, OwnFeatures)
    return Stateless(features, "features") if is_users else features  # type: ignore[arg-type, return-value]


class _Watch:
    """The places that some code can change."""

    def __init__(self, roots: list[object]) -> None:
        self._reached = [*user_code.reached_by_name(roots, (), opens_libraries=True).values()]
        functions = [value for value in self._reached if type(value) is FunctionType]
        self._functions = [f for f in functions if user_code.is_users(f.__module__)]
        self._of_libraries = _in_libraries(self._reached, roots)
        self._small, self._large, size = WatchList(), WatchList(), 0
        places = [place for value in self._reached for place in _places_in(value)]
        for place in sorted(places, key=lambda place: (isinstance(place, Contents), _size(place))):
            size += _size(place) + 1
            (self._small if size <= _FEW_ITEMS else self._large).add(place)
        self.is_empty = not places
        self._busy: list[Record | Contents] = []
        """Other code changes these between calls, so each call needs a new `base`."""
        self._n_checks, self._spent, self._due = 0, 0.0, 0.0
        self._checks_large = False

    def before(self) -> None:
        """Take note of what has changed since the last check."""
        self._busy += self._small.take_changed()
        self._checks_large = bool(self._large.members) and time.monotonic() >= self._due
        if self._checks_large:
            began = time.monotonic()
            self._busy += self._large.take_changed()
            self._spent += (cost := 2 * (time.monotonic() - began))
            self._due = began + _PAUSE * cost * (self._spent > _FREE_SECONDS)
        for place in self._busy:
            place.rebase()

    def after(self) -> str | None:
        """Undo what the call has changed, and name it. Return None if that is no state."""
        self._n_checks += 1
        self._busy += self._small.take_changed()
        self._busy += self._large.take_changed() if self._checks_large else []
        if not self._busy:
            return None
        changed = [place for place in self._busy if place.changed()]
        names = [name for place in changed for name in self._state_in(place)]
        for place in changed:
            if names:
                place.undo()
            elif isinstance(place, Contents) and self._n_checks > 1:
                self._busy.remove(place)  # A log or a cache would cost more with each call.
        return names[0] if names else None

    def _state_in(self, place: Record | Contents) -> list[str]:
        """Describe what has changed in a place, but for logs and caches."""
        owner = place.container if isinstance(place, Contents) else getattr(place, "owner", None)
        if isinstance(place, Record):
            owner = place.fields if owner is None else owner
            changed = [name for name in place.changed_names() if name not in place.unseen]
            names = [self._called(place, name) for name in changed]
        else:
            names = [*self._names_of(owner)] or [""]
        if id(owner) not in self._of_libraries:
            names = [name for name in names if not (name and self._is_never_read(name, place))]
        elif self._n_checks == 1 or any("cache" in name for name in names):
            return []
        elif isinstance(place, Record):
            names = [name for name in names if name in place.base]
        return [f"`{name}`" if name else f"a {type(owner).__name__}" for name in names]

    def _called(self, record: Record, name: str) -> str:
        """Return the name by which code knows an attribute, or the variable in a cell."""
        if type(cell := getattr(record, "owner", None)) is not CellType:
            return name
        closures = (
            zip(f.__code__.co_freevars, f.__closure__ or (), strict=True) for f in self._functions
        )
        return next((name for pairs in closures for name, each in pairs if each is cell), "")

    def _names_of(self, container: object) -> Iterator[str]:
        """Yield each name of a container, and "" for each other container that holds it."""
        for place in (*self._small.members, *self._large.members, *self._busy):
            if isinstance(place, Record):
                yield from (self._called(place, n) for n, v in place.base.items() if v is container)
        for value in self._reached:
            if any(part is container for part in kinds.kind_of(value).children(value)):
                yield ""

    def _is_never_read(self, name: str, place: Record | Contents) -> bool:
        """Whether code only assigns a name or adds to it. A container must be added to."""
        uses = [rest for f in self._functions for rest in _after_loads(f.__code__, name)]
        return (bool(uses) or isinstance(place, Record)) and all(map(_ONLY_ADDS.match, uses))


class _Progress(Contents):
    """A source of random numbers or a running generator, by something that shows it move."""

    __slots__ = ()

    def __init__(self, value: object) -> None:
        self.container, self.path = value, ""
        self.base = self.get()

    def get(self) -> object:
        if type(self.container) is not GeneratorType:
            return kinds.BY_PICKLE.save(self.container)
        frame = self.container.gi_frame
        return frame and (frame.f_lasti, *map(id, frame.f_locals.values()))

    def changed(self) -> bool:
        return bool(self.get() != self.base)

    def undo(self) -> None:
        """Leave it: the call is refused."""


def _places_in(value: Any) -> Iterator[Record | Contents]:
    kind = kinds.kind_of(value)
    if kind is kinds.GENERATOR or type(value) is GeneratorType:
        with suppress(Exception):
            yield _Progress(value)
    elif kind is kinds.OPAQUE and hasattr(type(value), "__next__"):
        with suppress(Exception):  # A file has no pickle.
            yield Pickled(value, "")
    else:
        yield from shared_places_in(value, ())


def _in_libraries(reached: list[Any], roots: list[object]) -> set[int]:
    """Return the ids of libraries' objects, of their attributes, and of all that only they hold."""
    own = user_code.reached_by_name(roots, ())
    outer = [value for value in reached if user_code.is_of_a_library(value, ())]
    found = {id(value) for value in reached if id(value) not in own}
    return found | {*map(id, outer)} | {id(getattr(value, "__dict__", None)) for value in outer}


def _size(place: Record | Contents) -> int:
    """Return about what it costs to compare a place, in items of a list."""
    if isinstance(place, Contents) and not kinds.kind_of(place.container).is_data:
        return _FEW_ITEMS + 1
    return place.base.nbytes // 128 if isinstance(place.base, np.ndarray) else len(place.base)


def _words(code: CodeType) -> list[str]:
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    arguments = (step.argrepr if step.opname == "BINARY_OP" else step.argval for step in steps)
    return [f"{s.opname}:{a!s:.40}".replace(" ", "") for s, a in zip(steps, arguments, strict=True)]


@functools.lru_cache(maxsize=1024)
def _after_loads(code: CodeType, name: str) -> list[str]:
    """Return the instructions that follow each load of a variable or an attribute."""
    words = [word for inner in user_code.nested_code(code) for word in _words(inner)]
    by_string = any(word.partition(":")[2] in _LOOK_UP_NAMES for word in words)
    sources = ["GLOBAL", "DEREF", "ATTR", "METHOD", *["CONST"] * by_string]
    loads = [f"LOAD_{source}:{name:.40}" for source in sources]
    return [" ".join(words[at + 1 : at + 9]) for at, word in enumerate(words) if word in loads]
