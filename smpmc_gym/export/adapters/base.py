"""Adapters: what a user knows about one kind of environment, and export would be slow to find."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple, NoReturn, Protocol, TypeAlias

Probe: TypeAlias = Callable[[Any, Any], tuple[Any, Hashable]]
"""From what is saved and an argument, it gives what is saved afterwards, and an answer."""
Trail: TypeAlias = list[tuple[Probe, Hashable, Hashable]]
"""The probes of one run, each with its argument and its answer."""


class ProbedState(Protocol):
    """An adapter's state that `step` can read and change only through probes."""

    trails: list[Trail] | None
    """Unless it is None, each run adds its trail."""

    def ask(self, probe: Probe, argument: Hashable = None) -> Any:
        """Apply a probe to the state of this run, and return its answer."""

    def setting(self, saved: Any) -> Hashable:
        """Return the part of a state that `step` can read with no probe."""

    def view(self, saved: Any) -> Hashable:
        """Return something quick that decides the observation of a state."""

    def observation(self, view: Any) -> Any:
        """Return the observation that a view stands for."""


class Host(NamedTuple):
    """What export offers to an adapter that ships."""

    holds: Callable[[object], bool]
    """Whether an object is older than the episode, so that anything may refer to it."""
    give_up: Callable[[], NoReturn]
    """Starts the export again, with the state found as for any environment."""


class Adapter:
    """Override what helps. Each method gets the unwrapped environment; wrappers still run.

    An adapter is trusted as the environment is, so run `check_export` on it.
    """

    ignore: Collection[str] = ()
    """Names of attributes that are no part of the state."""

    _saved: Collection[str] = ()
    """The attributes that `save` stands for, if not all. Export finds the state in the others."""
    _rules: ProbedState | None = None

    def _prepare(self, env: Any, host: Host) -> None:
        """Change an environment that export has made for itself, before it is watched."""

    def _own(self, value: object) -> object | None:
        """Return the lasting object that takes a value's place, if `save` has just saved that."""
        return None

    def _unsaved(self, env: Any) -> list[object]:
        """Return what the attributes of `_saved` hold, in the middle of a call."""
        return []

    def reset(self, env: Any, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        """Do as `env.reset`, perhaps with fewer draws from `env.np_random`."""
        return type(env).reset(env, **arguments)

    def step(self, env: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Do as `env.step`, perhaps with fewer draws from `env.np_random`."""
        return type(env).step(env, action)

    def save(self, env: Any) -> Hashable:
        """Return the whole state. Environments that give equal values must act alike."""
        raise NotImplementedError

    def restore(self, env: Any, state: Any) -> None:
        """Put the environment in a state that `save` gave."""
        raise NotImplementedError


def saves_state(adapter: Adapter | None) -> bool:
    """Whether an adapter takes the place of the search for attributes."""
    return adapter is not None and type(adapter).save is not Adapter.save
