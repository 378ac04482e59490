"""Adapters: what a user knows about one kind of environment, and export would be slow to find."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any, Protocol


class CannotSave(Exception):
    """An adapter that ships has met a state that it cannot save. Export then finds the state."""


class PlainSteps(Protocol):
    """The steps that draw nothing, pay nothing, end nothing, and change only what `save` gives."""

    def successors(self, saved: Any) -> Sequence[Hashable | None]:
        """Return what is saved after each action, or None if that is no such step."""

    def observation(self, saved: Any) -> Any:
        """Return the observation that comes with a state."""


class Adapter:
    """Override what helps. Each method gets the unwrapped environment; wrappers still run.

    An adapter is trusted as the environment is, so run `check_export` on it.
    """

    ignore: Collection[str] = ()
    """Names of attributes that are no part of the state."""

    _saved: Collection[str] = ()
    """The attributes that `save` stands for, if not all. Export finds the state in the others."""
    _rules: PlainSteps | None = None

    def _prepare(self, env: Any) -> None:
        """Change an environment that export has made for itself, before it is watched."""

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
