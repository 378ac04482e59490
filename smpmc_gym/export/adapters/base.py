"""Adapters: what a user knows about one kind of environment, and export would be slow to find."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import gymnasium as gym

_REGISTERED: dict[type, type[Adapter]] = {}


class Adapter:
    """Override what helps. Each method gets the unwrapped environment; wrappers still run.

    An adapter is trusted as the environment is, so run `check_export` on it.
    """

    ignore: Collection[str] = ()
    """Names of attributes that are no part of the state."""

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


def register_adapter(env_class: type[gym.Env], adapter_class: type[Adapter] | None) -> None:
    """Export `env_class`, but not its subclasses, through an adapter. `None` takes it back."""
    if not (isinstance(env_class, type) and issubclass(env_class, gym.Env)):
        raise TypeError(f"env_class must be a subclass of gymnasium.Env, not {env_class!r}.")
    if adapter_class is None:
        _REGISTERED.pop(env_class, None)
        return
    if not (isinstance(adapter_class, type) and issubclass(adapter_class, Adapter)):
        raise TypeError(f"adapter_class must be a subclass of Adapter, not {adapter_class!r}.")
    if (adapter_class.save is Adapter.save) != (adapter_class.restore is Adapter.restore):
        raise TypeError(f"{adapter_class.__name__} must define both save and restore, or neither.")
    _REGISTERED[env_class] = adapter_class


def registered() -> dict[type, type[Adapter]]:
    return dict(_REGISTERED)


def adapter_for(env: gym.Env, registry: Mapping[type, type[Adapter]]) -> Adapter | None:
    from smpmc_gym.export.adapters import built_in

    adapter_class = registry.get(type(env.unwrapped)) or built_in(env)
    return adapter_class() if adapter_class else None


def saves_state(adapter: Adapter | None) -> bool:
    return adapter is not None and type(adapter).save is not Adapter.save
