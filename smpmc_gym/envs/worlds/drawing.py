"""Draw a grid of tiles with an agent on it, as text or as pixels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_AGENT_COLOR = (25, 25, 35)
_LINE_COLOR = (190, 190, 190)
_TILE_PIXELS = 32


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
    side = _TILE_PIXELS
    colors = np.array([[tile.color for tile in row] for row in rows], np.uint8)
    pixels = np.pad(colors.repeat(side, axis=0).repeat(side, axis=1), [(0, 1), (0, 1), (0, 0)])
    pixels[::side] = pixels[:, ::side] = _LINE_COLOR
    down, right = np.indices((side, side)) - side // 2
    disc = down**2 + right**2 < (side // 3) ** 2
    top, left = side * agent[0], side * agent[1]
    pixels[top : top + side, left : left + side][disc] = _AGENT_COLOR
    return pixels
