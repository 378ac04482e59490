"""Read the grid of an environment, and the agent's cell on it."""

from __future__ import annotations

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv
from numpy.typing import NDArray

from smpmc_gym.envs.worlds.drawing import FLOOR, GOAL, HAZARD, WALL, Tile
from smpmc_gym.envs.worlds.gridworld import Gridworld
from smpmc_gym.envs.worlds.text_map import UNCERTAIN
from smpmc_gym.envs.worlds.world import World

Place = tuple[int, int]
"""Row and column, counted from 0 at the top left."""

BLOCKED = Tile(WALL.letter, (94, 60, 153))
"""A wall that other variants lack."""

_LAKE = {b"H": HAZARD, b"G": GOAL}
_MINIGRID = {"wall": WALL, "goal": GOAL, "lava": HAZARD}
_OTHER_THING = (240, 228, 66)


class NoPicture(ValueError):
    """The environment has nothing to draw."""


class Scene(NamedTuple):
    """The tiles of a grid, top row first, and the agent's cell."""

    tiles: list[list[Tile]]
    agent: Place


def read_scene(env: gym.Env) -> Scene | None:
    """Return the grid as it is now, for the kinds of environment whose layout is known."""
    place = agent_place(env)
    return None if place is None else Scene(_tiles_of(env.unwrapped), place)


def agent_place(env: gym.Env) -> Place | None:
    """Return the agent's cell, for the kinds of environment whose layout is known."""
    core: Any = env.unwrapped
    if isinstance(core, World):
        return core._row_and_column(core.position)
    if isinstance(core, FrozenLakeEnv):
        return divmod(int(core.s), core.ncol)
    if isinstance(core, CliffWalkingEnv):
        return divmod(int(core.s), core.shape[1])
    return (int(core.agent_pos[1]), int(core.agent_pos[0])) if is_minigrid(env) else None


def _tiles_of(core: Any) -> list[list[Tile]]:
    if isinstance(core, World):
        columns, rows = range(1, core.width + 1), range(core.height, 0, -1)
        tiles = [[core._tile((x, y)) for x in columns] for y in rows]
        if isinstance(core, Gridworld):
            for row, column in np.argwhere(np.array([*map(list, core.rows)]) == UNCERTAIN):
                tiles[row][column] = BLOCKED if tiles[row][column] == WALL else FLOOR
        return tiles
    if isinstance(core, FrozenLakeEnv):
        return [[_LAKE.get(cell, FLOOR) for cell in row] for row in np.asarray(core.desc).tolist()]
    if isinstance(core, CliffWalkingEnv):
        tiles = [[HAZARD if cell else FLOOR for cell in row] for row in core._cliff]
        tiles[-1][-1] = GOAL
        return tiles
    things = [[core.grid.get(x, y) for x in range(core.width)] for y in range(core.height)]
    return [[_minigrid_tile(thing) for thing in row] for row in things]


def own_rendering(env: gym.Env) -> NDArray[np.uint8] | None:
    """Return MiniGrid's picture of its grid as it is now, or None for another environment."""
    core: Any = env.unwrapped
    return core.get_frame(highlight=False, tile_size=48) if is_minigrid(env) else None


def is_minigrid(env: gym.Env) -> bool:
    return any(kind.__name__ == "MiniGridEnv" for kind in type(env.unwrapped).__mro__)


def _minigrid_tile(thing: Any) -> Tile:
    if thing is None:
        return FLOOR
    return _MINIGRID.get(thing.type, Tile(thing.type[0].upper(), _OTHER_THING))
