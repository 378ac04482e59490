"""The running example of the paper: a beetle that sees only the colour of the floor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from smpmc_gym.envs.family import EnvFamily
from smpmc_gym.envs.parameters import Parameters
from smpmc_gym.envs.worlds.drawing import Tile
from smpmc_gym.envs.worlds.world import Cell, World, world_family

_TILES = {
    "red": Tile("r", (220, 90, 80)),
    "green": Tile("g", (110, 190, 110)),
    "blue": Tile("b", (100, 140, 230)),
    "yellow": Tile("y", (240, 215, 90)),
    "target": Tile("T", (255, 255, 255)),
    "fountain": Tile("*", (170, 230, 240)),
}
_FLOOR = (
    ("blue", "blue", "target"),
    ("blue", "fountain", "yellow"),
    ("yellow", "red", "green"),
)
_SEEN = ("red", "green", "blue", "yellow", "target")
_CORNERS = {"bottom_left": (1, 1), "bottom_right": (3, 1), "top_left": (1, 3)}


class Beetle(World):
    """Reach the target at the top right of a 3x3 floor, from the corner `start`.

    The fountain in the middle at once sprays the beetle onto a random one of its four neighbours.
    """

    action_names = ("NORTH", "WEST", "SOUTH", "EAST")
    feature_names = ("color",)
    feature_categories = {"color": _SEEN}  # noqa: RUF012

    def __init__(self, start: str = "bottom_left", render_mode: str | None = None) -> None:
        super().__init__(3, 3, render_mode)
        self.params = Parameters({"start": start}, convert=_corner)
        self.observation_space = gym.spaces.Discrete(len(_SEEN))

    def _begin(self) -> None:
        self.position = self.params.read("start", tuple)

    def _act(self, action: int) -> bool | None:
        self.position = self._neighbor(action - 1)  # North is the last of the world's directions.
        if self._floor(self.position) == "fountain":
            self.position = self._neighbor(int(self.np_random.integers(4)))
        return self._floor(self.position) == "target" or None

    def _observe(self) -> int:
        return _SEEN.index(self._floor(self.position))

    def _tile(self, cell: Cell) -> Tile:
        return _TILES[self._floor(cell)]

    def _floor(self, cell: Cell) -> str:
        row, column = self._row_and_column(cell)
        return _FLOOR[row][column]


def beetle_family(starts: Sequence[str] = tuple(_CORNERS), **kwargs: Any) -> EnvFamily:
    """Return the beetle with an unknown start. Further arguments go to `EnvFamily`."""
    corners = list(starts) if isinstance(starts, list | tuple) else [starts]
    for corner in corners:
        _corner("Each of starts", corner)
    return world_family("Beetle", {"start": corners}, **kwargs)


def _corner(name: str, value: object) -> Cell:
    if not isinstance(value, str) or value not in _CORNERS:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, _CORNERS))}, not {value!r}.")
    return _CORNERS[value]
