"""Read the action mask that an environment publishes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from smpmc_gym.envs.instances import layers
from smpmc_gym.model.mdp import Bools


def read_mask(env: gym.Env, info: Mapping[str, Any]) -> Bools | None:
    """Return `action_masks()`, or else the `action_mask` of the last `info`, as one flat array."""
    method = next((e.action_masks for e in layers(env) if hasattr(e, "action_masks")), None)
    mask = method() if callable(method) else info.get("action_mask")
    if mask is None:
        return None
    return np.concatenate([np.ravel(part) for part in mask]).astype(np.bool_)


def open_mask(space: gym.Space[Any]) -> Bools:
    """Return the mask that allows every action."""
    return np.ones(spaces.flatdim(_as_choices(space)), np.bool_)


def allows(mask: Bools, space: gym.Space[Any], action: Any) -> bool:
    """Whether a mask allows an action.

    A mask has one entry for each value of each part of the action, as in Stable-Baselines3.
    """
    taken = np.asarray(spaces.flatten(_as_choices(space), action), np.bool_)
    if len(mask) != len(taken):
        raise ValueError(
            f"The action mask has {len(mask)} entries, but {space} needs {len(taken)}."
        )
    return bool(mask[taken].all())


def _as_choices(space: gym.Space[Any]) -> gym.Space[Any]:
    is_binary = isinstance(space, spaces.MultiBinary)
    return spaces.MultiDiscrete(np.full(space.shape or (), 2)) if is_binary else space
