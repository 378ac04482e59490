"""Cross a slippery grid without running into obstacles that cannot be seen."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym._arguments import real_number, whole_number
from smpmc_gym.envs.family import EnvFamily
from smpmc_gym.envs.worlds.drawing import FLOOR, GOAL, HAZARD, Tile
from smpmc_gym.envs.worlds.layouts import block, lies_at, placed, regions_to_vary
from smpmc_gym.envs.worlds.world import Cell, World, world_family


class Obstacles(World):
    """Go from (1, 1) to the far corner. A step that ends on an obstacle ends the episode.

    With probability `slip`, a step goes in a random one of the other three directions. The agent
    sees its position. By default, one obstacle lies in the middle.
    """

    feature_names: tuple[str, ...] = ("x", "y")

    def __init__(
        self,
        size: int = 6,
        obstacles: Any = None,
        slip: float = 0.09,
        render_mode: str | None = None,
        **each_obstacle: Any,
    ) -> None:
        size = whole_number("size", size, least=3)
        super().__init__(size, size, render_mode)
        self.slip = real_number("slip", slip, least=0, most=1)
        default = self._default_obstacles()
        self.obstacles = placed("obstacle", obstacles, each_obstacle, default=default, size=size)
        self.observation_space = gym.spaces.MultiDiscrete([size, size], start=[1, 1])

    def _default_obstacles(self) -> list[Cell]:
        return [(self.width // 2 + 1, self.height // 2 + 1)]

    def _act(self, action: int) -> bool | None:
        self.position = self._neighbor(self._slipped(action, self.slip, turns=(1, 2, 3)))
        return self._outcome()

    def _outcome(self) -> bool | None:
        if lies_at(self.obstacles, self.position):
            return False
        return self.position == (self.width, self.height) or None

    def _observe(self) -> Any:
        return np.array(self.position, np.int64)

    def _tile(self, cell: Cell) -> Tile:
        if lies_at(self.obstacles, cell):
            return HAZARD
        return GOAL if cell == (self.width, self.height) else FLOOR


def obstacles_family(size: int = 6, regions: Any = None, **kwargs: Any) -> EnvFamily:
    """Return Obstacles with an unknown layout. Further arguments go to `EnvFamily`.

    `regions` lists, for each obstacle, the cells where it may lie. By default, one obstacle lies
    on any cell off the border.
    """
    size = whole_number("size", size, least=3)
    regions = [block(range(2, size), range(2, size))] if regions is None else regions
    layouts = regions_to_vary("obstacle", regions, size=size)
    return world_family("Obstacles", layouts, size=size, **kwargs)
