"""Collect rocks that cannot be seen, on a slippery grid."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym._arguments import real_number, whole_number
from smpmc_gym.envs.family import EnvFamily
from smpmc_gym.envs.worlds.drawing import FLOOR, Tile
from smpmc_gym.envs.worlds.layouts import block, placed, regions_to_vary
from smpmc_gym.envs.worlds.world import Cell, World, world_family

_ROCK = Tile("R", (150, 110, 70))


class Rocks(World):
    """Start at (1, 1), and collect each rock by ending a step on it.

    With probability `slip`, a step goes to the left of the chosen direction. The agent sees its
    position and which rocks it has. By default, one rock lies in the middle of each quadrant.
    """

    def __init__(
        self,
        size: int = 6,
        rocks: Any = None,
        slip: float = 0.1,
        render_mode: str | None = None,
        **each_rock: Any,
    ) -> None:
        size = whole_number("size", size, least=2)
        super().__init__(size, size, render_mode)
        self.slip = real_number("slip", slip, least=0, most=1)
        middles = [cells[len(cells) // 2] for cells in _quadrants(size)]
        self.rocks = placed("rock", rocks, each_rock, default=middles, size=size)
        if not (count := len(self.rocks)):
            raise ValueError("rocks is empty. Give at least one cell.")
        self.collected = (False,) * count
        self.feature_names = ("x", "y", *(f"has_{name}" for name in self.rocks))
        self.observation_space = gym.spaces.MultiDiscrete(
            [size, size] + [2] * count, start=[1, 1] + [0] * count
        )

    def _begin(self) -> None:
        super()._begin()
        self.collected = (False,) * len(self.rocks)

    def _act(self, action: int) -> bool | None:
        self.position = self._neighbor(self._slipped(action, self.slip, turns=(1,)))
        self.collected = tuple(
            has or bool(self.rocks[name] == self.position)
            for name, has in zip(self.rocks, self.collected, strict=True)
        )
        return all(self.collected) or None

    def _observe(self) -> Any:
        return np.array([*self.position, *self.collected], np.int64)

    def _tile(self, cell: Cell) -> Tile:
        rocks = zip(self.rocks.values(), self.collected, strict=True)
        return _ROCK if (cell, False) in rocks else FLOOR


def rocks_family(size: int = 6, regions: Any = "quadrants", **kwargs: Any) -> EnvFamily:
    """Return Rocks with an unknown layout. Further arguments go to `EnvFamily`.

    `regions` lists, for each rock, the cells where it may lie. "quadrants" puts one rock in each
    quadrant, and "anywhere" lets each of four lie on any cell.
    """
    size = whole_number("size", size, least=2)
    if isinstance(regions, str):
        side = range(1, size + 1)
        named = {"quadrants": _quadrants(size), "anywhere": [block(side, side)] * 4}
        if regions not in named:
            raise ValueError(
                f'regions must be "quadrants", "anywhere" or lists of cells, not {regions!r}.'
            )
        regions = named[regions]
    return world_family("Rocks", regions_to_vary("rock", regions, size=size), size=size, **kwargs)


def _quadrants(size: int) -> list[list[Cell]]:
    halves = range(1, size // 2 + 1), range(size // 2 + 1, size + 1)
    return [block(xs, ys) for xs in halves for ys in halves]
