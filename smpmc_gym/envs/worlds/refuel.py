"""Cross a grid on a small tank, with no sense of position."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym._arguments import whole_number
from smpmc_gym.envs.family import EnvFamily
from smpmc_gym.envs.worlds.drawing import FLOOR, Tile
from smpmc_gym.envs.worlds.layouts import as_cells, block, regions_to_vary
from smpmc_gym.envs.worlds.obstacles import Obstacles
from smpmc_gym.envs.worlds.world import Cell, world_family

_STATION = Tile("F", (86, 180, 233))


class Refuel(Obstacles):
    """Go from (1, 1) to the far corner before the tank is empty, and past the obstacles.

    A step takes one unit of fuel, and with probability `slip` goes two cells and jumps the first.
    One that ends on a station fills the tank. The agent sees its fuel, and which edges of the grid
    it touches. By default, a station lies on every other cell of the diagonal.
    """

    feature_names = ("fuel", "edge_left", "edge_down", "edge_right", "edge_up")

    def __init__(
        self,
        size: int = 5,
        obstacles: Any = None,
        stations: Any = None,
        capacity: int = 4,
        slip: float = 0.2,
        render_mode: str | None = None,
        **each_obstacle: Any,
    ) -> None:
        super().__init__(size, obstacles, slip, render_mode, **each_obstacle)
        self.stations = _stations(stations, self.width)
        self.fuel = self.capacity = whole_number("capacity", capacity, least=1)
        self.observation_space = gym.spaces.MultiDiscrete([self.capacity + 1, 2, 2, 2, 2])

    def _default_obstacles(self) -> list[Cell]:
        return [(self.width - 1, self.height - 1)]

    def _begin(self) -> None:
        super()._begin()
        self.fuel = self.capacity

    def _act(self, action: int) -> bool | None:
        self.position = self._neighbor(action)
        if self.slip and self.np_random.random() < self.slip:
            self.position = self._neighbor(action)
        self.fuel = self.capacity if self.position in self.stations else max(self.fuel - 1, 0)
        outcome = self._outcome()
        return False if outcome is None and not self.fuel else outcome

    def _observe(self) -> Any:
        edges = [self._neighbor(direction) == self.position for direction in range(4)]
        return np.array([self.fuel, *edges], np.int64)

    def _tile(self, cell: Cell) -> Tile:
        tile = super()._tile(cell)
        return _STATION if tile == FLOOR and cell in self.stations else tile


def refuel_family(size: int = 5, regions: Any = None, **kwargs: Any) -> EnvFamily:
    """Return Refuel with an unknown layout. Further arguments go to `EnvFamily`.

    `regions` lists, for each obstacle, the cells where it may lie. By default, one obstacle lies
    in the top two rows, on any cell but the goal.
    """
    size = whole_number("size", size, least=3)
    if regions is None:
        regions = [block(range(1, size + 1), range(size - 1, size + 1))[:-1]]
    layouts = regions_to_vary("obstacle", regions, size=size)
    return world_family("Refuel", layouts, size=size, **kwargs)


def _stations(given: Any, size: int) -> frozenset[Cell]:
    diagonal = [(i, i) for i in range(1, size, 2)]
    return frozenset(as_cells("stations", diagonal if given is None else given, size=size))
