"""Draw a grid of tiles with an agent on it, as text or as pixels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_AGENT_COLOR = (25, 25, 35)
_LINE_COLOR = (190, 190, 190)
_TILE_PIXELS = 32
_LEAST_FOR_LINES, _LEAST_RADIUS = 10, 6


class Tile(NamedTuple):
    """How a cell looks as text and as pixels."""

    letter: str
    color: tuple[int, int, int]


FLOOR = Tile(".", (245, 245, 240))
WALL = Tile("#", (90, 90, 100))
GOAL = Tile("G", (0, 158, 115))
HAZARD = Tile("H", (213, 94, 0))


def as_text(rows: Sequence[Sequence[Tile]], agent: tuple[int, int]) -> str:
    """Return a line for each row, with the agent at (row, column) as `@`."""
    letters = [[tile.letter for tile in row] for row in rows]
    letters[agent[0]][agent[1]] = "@"
    return "".join(" ".join(row) + "\n" for row in letters)


def as_pixels(rows: Sequence[Sequence[Tile]], agent: tuple[int, int]) -> NDArray[np.uint8]:
    """Return [height, width, 3] pixels, with the agent at (row, column) as a disc."""
    return with_agent(floor_pixels(rows, _TILE_PIXELS), agent, _TILE_PIXELS)


def floor_pixels(rows: Sequence[Sequence[Tile]], side: int) -> NDArray[np.uint8]:
    """Return the tiles alone, with lines between them where there is room."""
    colors = np.array([[tile.color for tile in row] for row in rows], np.uint8)
    pixels = colors.repeat(side, axis=0).repeat(side, axis=1)
    if side >= _LEAST_FOR_LINES:
        pixels = np.pad(pixels, [(0, 1), (0, 1), (0, 0)])
        pixels[::side] = pixels[:, ::side] = _LINE_COLOR
    return pixels


def with_agent(floor: NDArray[np.uint8], agent: tuple[int, int], side: int) -> NDArray[np.uint8]:
    """Return a copy with a disc at (row, column). On small tiles it is larger than one."""
    pixels, radius = floor.copy(), max(side // 3, _LEAST_RADIUS)
    disc = np.argwhere(np.hypot(*np.indices((2 * radius, 2 * radius)) - radius) < radius) - radius
    spots = (disc + side * np.array(agent) + side // 2).clip(0, np.array(floor.shape[:2]) - 1)
    pixels[tuple(spots.T)] = _AGENT_COLOR
    return pixels
