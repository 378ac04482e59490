"""An environment's own names for its features and actions. See `policy.features`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym

from smpmc_gym.export.adapters.registry import is_minigrid
from smpmc_gym.export.setup.action_names import found_action_names, names_of
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.spaces import Group, Space, count_values

_STANDS = ("red", "green", "yellow", "blue")
_GRID = ("row", "col")
_CLASSIC = {
    "CartPoleEnv": ("LEFT RIGHT", "cart_position cart_velocity pole_angle pole_velocity"),
    "MountainCarEnv": ("LEFT COAST RIGHT", "position velocity"),
    "AcrobotEnv": (
        "NEGATIVE_TORQUE NO_TORQUE POSITIVE_TORQUE",
        "joint1_cos joint1_sin joint2_cos joint2_sin joint1_velocity joint2_velocity",
    ),
    "LunarLander": (
        "NOTHING LEFT_ENGINE MAIN_ENGINE RIGHT_ENGINE",
        "x y x_velocity y_velocity angle angular_velocity left_leg right_leg",
    ),
}
"""The actions and the features of Gymnasium's control tasks."""


def _toy_text(env: Any) -> dict[str, Any]:
    """Return the attributes that Gymnasium's own environments would have if they knew of them."""
    kinds = {k.__name__ for k in type(env).__mro__ if k.__module__.startswith("gymnasium.envs.toy")}
    if "FrozenLakeEnv" in kinds:
        actions = ("LEFT", "DOWN", "RIGHT", "UP")
        return {"action_names": actions, "feature_names": _GRID, "feature_sizes": env.desc.shape}
    if "CliffWalkingEnv" in kinds:
        actions = ("UP", "RIGHT", "DOWN", "LEFT")
        return {"action_names": actions, "feature_names": _GRID, "feature_sizes": env.shape}
    if "TaxiEnv" in kinds:
        return {
            "action_names": ("SOUTH", "NORTH", "EAST", "WEST", "PICKUP", "DROPOFF"),
            "feature_names": ("taxi_row", "taxi_col", "passenger", "destination"),
            "feature_sizes": (5, 5, 5, 4),
            "feature_categories": {"passenger": (*_STANDS, "in taxi"), "destination": _STANDS},
        }
    if "BlackjackEnv" in kinds:
        features = ("player_sum", "dealer_card", "usable_ace")
        return {"action_names": ("STICK", "HIT"), "feature_names": features}
    return {}


def _classic(env: Any) -> dict[str, Any]:
    """Return the names of a control task. Its features keep `obs_0` and so on as aliases."""
    for kind in type(env).__mro__:
        if kind.__module__.startswith("gymnasium.envs.") and kind.__name__ in _CLASSIC:
            actions, features = _CLASSIC[kind.__name__]
            return {"action_names": actions.split(), "feature_names": features.split()}
    return {}


def _declared(env: Any, name: str) -> Any:
    return getattr(env, name) if hasattr(env, name) else (_toy_text(env) or _classic(env)).get(name)


def action_names(env: gym.Env, count: int) -> tuple[str, ...] | None:
    """Return the names of an environment's `count` actions, or None if it has none that fit."""
    core: Any = env.unwrapped
    names = _declared(core, "action_names")
    if names is None and is_minigrid(core):
        names = [action.name for action in core.actions][:count]
    if isinstance(names, Mapping):
        first = int(getattr(env.action_space, "start", 0)) if not env.action_space.shape else 0
        names = names_of(names, range(first, first + count))
    return tuple(names) if _are_names(names, count) else found_action_names(env)


def columns(env: Any, space: Space) -> tuple[Feature, ...] | None:
    """Return the features that an unwrapped environment names, if they fit its space."""
    names, sizes = _declared(env, "feature_names"), _declared(env, "feature_sizes")
    if names is None and is_minigrid(env):
        return _minigrid_columns(env, space)
    entries = space.entries("")
    if not _are_names(names, len(entries if sizes is None else sizes)):
        return None
    if sizes is None:
        found = [Feature(name, entry) for entry, name in enumerate(names)]
        if _classic(env) and not hasattr(env, "feature_names"):
            found = [replace(feature, alias=entries[feature.entry].name) for feature in found]
    elif len(entries) == 1 and math.prod(sizes) == count_values(space):
        found = list(_digits(names, [int(size) for size in sizes], int(entries[0].low)))
    else:
        return None
    categories = _declared(env, "feature_categories") or {}
    borders = _declared(env, "feature_borders") or {}
    for at, feature in enumerate(found):
        if feature.name in categories:
            found[at] = replace(feature, categories=tuple(map(str, categories[feature.name])))
        elif feature.name in borders and entries[feature.entry].kind is float:
            levels = tuple(sorted(set(map(float, borders[feature.name]))))
            found[at] = replace(feature, levels=levels, real=entries[feature.entry].dtype)
    return tuple(found)


def _are_names(names: Any, count: int) -> bool:
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return is_list and len(names) == len(set(names)) == count


def _digits(names: Sequence[str], sizes: list[int], offset: int) -> Iterator[Feature]:
    """Yield a feature for each digit of a number in mixed radix.

    The first has no modulus, so that grids of one width agree whatever their height.
    """
    for i, name in enumerate(names):
        yield Feature(name, 0, offset, math.prod(sizes[i + 1 :]), sizes[i] if i else None)


def _minigrid_columns(env: Any, space: Space) -> tuple[Feature, ...] | None:
    """Return a feature for each cell of MiniGrid's view, the nearest first.

    The agent stands in the middle of the view's last row, where it sees what it carries.
    """
    from minigrid.core.constants import COLOR_TO_IDX, OBJECT_TO_IDX, STATE_TO_IDX

    size = env.agent_view_size
    if not isinstance(space, Group) or space.names != ("direction", "image", "mission"):
        return None
    if getattr(space.parts[1], "shape", None) != (size, size, 3):
        return None

    def cell(name: str, ahead: int, right: int, channel: int = 0) -> Feature:
        entry = 1 + 3 * ((size // 2 + right) * size + size - 1 - ahead) + channel
        return Feature(
            name, entry, categories=tuple((OBJECT_TO_IDX, COLOR_TO_IDX, STATE_TO_IDX)[channel])
        )

    def detail(subject: str, name: str, ahead: int, channel: int, has_it: Sequence[str]) -> Feature:
        lacking = tuple(number for kind, number in OBJECT_TO_IDX.items() if kind not in has_it)
        described = cell(f"{subject}_{name}", ahead, 0, channel)
        return replace(described, subject=subject, lacking=lacking)

    things = [kind for kind in OBJECT_TO_IDX if kind not in ("unseen", "empty")]
    sides = range(-(size // 2), size // 2 + 1)
    places = sorted(((a, r) for a in range(size) for r in sides), key=lambda p: p[0] + abs(p[1]))
    return (
        Feature("direction", categories=("east", "south", "west", "north")),
        cell("ahead", 1, 0),
        cell("carrying", 0, 0),
        detail("ahead", "state", 1, 2, ["door"]),
        *(cell(_place_name(*place), *place) for place in places if place not in ((0, 0), (1, 0))),
        detail("ahead", "color", 1, 1, things),
        detail("carrying", "color", 0, 1, things),
        Feature("mission", 1 + 3 * size * size),
    )


def _place_name(ahead: int, right: int) -> str:
    steps = (("ahead", ahead), ("right", right), ("left", -right))
    return "_".join(way + (str(count) if count > 1 else "") for way, count in steps if count > 0)
