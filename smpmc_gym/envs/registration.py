"""Make the worlds known to Gymnasium, without importing them."""

from __future__ import annotations

import gymnasium as gym

_WORLDS = ("Beetle", "Gridworld", "Obstacles", "Refuel", "Rocks")


def register_worlds() -> None:
    """Register each world as `smpmc/<Name>-v0`. None has a time limit of its own."""
    for name in _WORLDS:
        if (env_id := f"smpmc/{name}-v0") not in gym.registry:
            gym.register(env_id, entry_point=f"smpmc_gym.envs.worlds.{name.lower()}:{name}")
