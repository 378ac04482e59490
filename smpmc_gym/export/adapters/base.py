"""Adapters: what a user knows about one kind of environment, and export would be slow to find."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any


class Adapter:
    """Override what helps. Each method gets the unwrapped environment; wrappers still run.

    An adapter is trusted as the environment is, so run `check_export` on it.
    """

    ignore: Collection[str] = ()
    """Names of attributes that are no part of the state."""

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
