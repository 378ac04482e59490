"""Look up the adapter of an environment, among those registered and those that ship."""

from __future__ import annotations

import sys
from collections.abc import Mapping

import gymnasium as gym

from smpmc_gym.export.adapters.base import Adapter

_REGISTERED: dict[type, type[Adapter]] = {}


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
    """Return the adapters that are registered now, by class."""
    return dict(_REGISTERED)


def adapter_for(
    env: gym.Env, registry: Mapping[type, type[Adapter]], *, may_save: bool
) -> Adapter | None:
    """Return a new adapter. An environment whose own methods were replaced has none."""
    if {"step", "reset"} & vars(env.unwrapped).keys():
        return None
    adapter_class = registry.get(type(env.unwrapped)) or _built_in(env, may_save)
    return adapter_class() if adapter_class else None


def _built_in(env: gym.Env, may_save: bool) -> type[Adapter] | None:
    """Return the adapter for an environment. A package that is not imported has none."""
    kind = type(env.unwrapped)
    homes = {
        getattr(method, "__globals__", {}).get("__name__") for method in (kind.step, kind.reset)
    }
    if homes | {kind.__module__} == {"gymnasium.envs.toy_text.blackjack"}:
        from smpmc_gym.export.adapters.blackjack import BlackjackAdapter

        return BlackjackAdapter
    if is_minigrid(env):
        from smpmc_gym.export.adapters.minigrid import MiniGridAdapter, StockMiniGridAdapter

        return (
            StockMiniGridAdapter if may_save and StockMiniGridAdapter.fits(env) else MiniGridAdapter
        )
    return None


def speed_up(env: gym.Env) -> bool:
    """Make an environment's steps quicker, and say if there was a way. Only a search may use it."""
    if not is_minigrid(env):
        return False
    from smpmc_gym.export.adapters.minigrid import remember_views

    remember_views(env.unwrapped)
    return True


def is_minigrid(env: gym.Env) -> bool:
    """Whether an environment derives from MiniGrid's."""
    module = sys.modules.get("minigrid.minigrid_env")
    return module is not None and isinstance(env.unwrapped, module.MiniGridEnv)
