"""The mapping through which an environment reads what tells its variants apart."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

T = TypeVar("T")


class UndecidedParameter:
    """What export passes in place of a varied argument, to leave it undecided."""

    def bind(self, convert: Callable[[Any], Any] | None) -> UndecidedParameter:
        """Return this parameter as `Parameters` stores it, with `convert` run on each option."""
        raise NotImplementedError

    def read(self, function: Callable[[Any], Any] | None) -> Any:
        """Return `function(value)` for the option that this run takes, or else a stand-in."""
        raise NotImplementedError


class Parameters(Mapping[str, Any]):
    """Keyword arguments that an environment reads only when it needs them.

    A family of such an environment is exported once, not variant by variant. Each transition
    depends on just the parameters that its step read, so millions of variants make a small model.

    The constructor puts its arguments here unread, under any names, and keeps the mapping in an
    attribute. An argument that it uses in any other way is exported option by option, which is
    just as exact. To check or normalize values, pass `convert(name, value)`.

    >>> class Minefield(gym.Env):                                        # doctest: +SKIP
    ...     def __init__(self, mine=(1, 1)):
    ...         self.params = Parameters({"mine": mine}, convert=lambda name, cell: tuple(cell))
    ...     def step(self, action):
    ...         ...
    ...         if self.params["mine"] == self.position:
    ...             ...

    In play, a read gives the value. In export it gives a stand-in: a comparison, after any
    arithmetic or indexing, splits the options in two, and any other use (`hash`, `int`, a method)
    splits them into all their values. `read` splits them by the answer to any question.
    """

    def __init__(
        self, values: Mapping[str, Any], *, convert: Callable[[str, Any], Any] | None = None
    ) -> None:
        self._values = {name: _stored(name, value, convert) for name, value in values.items()}

    def __getitem__(self, name: str) -> Any:
        value = self._values[name]
        return value.read(None) if _is_open(value) else value

    def read(self, name: str, function: Callable[[Any], T]) -> T:
        """Return `function(self[name])`. It must change nothing, and draw nothing."""
        value = self._values[name]
        return value.read(function) if _is_open(value) else function(value)

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"Parameters({self._values!r})"


def _stored(name: str, value: Any, convert: Callable[[str, Any], Any] | None) -> Any:
    if _is_open(value):
        return value.bind(functools.partial(convert, name) if convert else None)
    return convert(name, value) if convert else value


def _is_open(value: object) -> bool:
    # `isinstance` would ask the value for its class, which counts as a use of it.
    return issubclass(type(value), UndecidedParameter)
