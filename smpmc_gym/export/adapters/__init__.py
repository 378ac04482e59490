"""The adapters that ship."""

from __future__ import annotations

import sys

import gymnasium as gym

from smpmc_gym.export.adapter import Adapter


def built_in(env: gym.Env) -> type[Adapter] | None:
    """Return the adapter for an environment. A package that is not imported has none."""
    if type(env.unwrapped).__module__ == "gymnasium.envs.toy_text.blackjack":
        from smpmc_gym.export.adapters.blackjack import BlackjackAdapter

        return BlackjackAdapter
    if is_minigrid(env):
        from smpmc_gym.export.adapters.minigrid import MiniGridAdapter

        return MiniGridAdapter
    return None


def is_minigrid(env: gym.Env) -> bool:
    module = sys.modules.get("minigrid.minigrid_env")
    return module is not None and isinstance(env.unwrapped, module.MiniGridEnv)
