"""Turn an occupancy grid into the rows of a gridworld's map."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpmc_gym._arguments import real_number
from smpmc_gym.envs.worlds.text_map import FLOOR, GOAL, START, UNCERTAIN, WALL

FREE, UNKNOWN, OCCUPIED = range(3)
"""In this order, a cell is the highest of its pixels."""
Pixels = NDArray[np.int8]
Place = tuple[int, int]

_FREE_BELOW, _OCCUPIED_ABOVE = 0.196, 0.65
_MOST_CELLS = 1_000_000
_LARGEST_CLOSED_PATCH = 25
_ROUNDING = 1e-6
"""In pixels. It makes 0.3 m six pixels of 0.05 m, where division gives 5.999999999999999."""


@dataclass(frozen=True)
class OccupancyGrid:
    """Pixels that are `FREE`, `UNKNOWN` or `OCCUPIED`. Cells are counted from the first."""

    pixels: Pixels
    resolution: float
    """The side of a pixel, in the units of `cell_size`."""
    locate: Callable[[float, float], tuple[float, float]]
    """From a user's point to its row and column in `pixels`, with their fractions."""
    point_words: str
    """How users give a point, and where the map lies."""
    first_row_is_bottom: bool

    def rows(self, cell_size: object, start: object, goal: object) -> tuple[str, ...]:
        """Return the map, top row first. A cell is a wall if it touches an occupied pixel."""
        side = self._pixels_a_cell(cell_size)
        cells = np.array([FLOOR, UNCERTAIN, WALL])[_coarsened(self.pixels, side)]
        starts = self._mark(cells, side, "start", start, START)
        self._mark(cells, side, "goal", goal, GOAL)
        _close_the_outside(cells, starts)
        return tuple(map("".join, (cells[::-1] if self.first_row_is_bottom else cells).tolist()))

    def _pixels_a_cell(self, cell_size: object) -> float:
        size = self.resolution if cell_size is None else real_number("cell_size", cell_size)
        if (side := size / self.resolution) < 1 - _ROUNDING:
            raise ValueError(
                f"cell_size must be at least one pixel, which is {self.resolution:g}, not {size:g}."
            )
        if (count := self.pixels.size / side**2) > _MOST_CELLS:
            least = 2 * size * math.sqrt(count / _MOST_CELLS)
            raise ValueError(
                f"The map has {count:,.0f} cells, and a gridworld at most {_MOST_CELLS:,}. Coarsen "
                f"it, with cell_size={least:.2g} or more."
            )
        return min(max(side, 1.0), max(self.pixels.shape))

    def _mark(
        self, cells: NDArray[np.str_], side: float, name: str, points: object, letter: str
    ) -> list[Place]:
        places = []
        for point in self._read_points(name, points):
            pixel = np.array(self.locate(*point)) + _ROUNDING
            if not ((pixel >= 0) & (pixel < self.pixels.shape)).all():
                raise ValueError(f"{name}={point} is off the map. Give {self.point_words}.")
            if self.pixels[int(pixel[0]), int(pixel[1])] == OCCUPIED:
                raise ValueError(f"{name}={point} is occupied. Give {self.point_words}.")
            row, column = np.minimum(pixel // side, np.array(cells.shape) - 1).astype(int).tolist()
            if cells[row, column] not in (FLOOR, UNCERTAIN, letter):
                what = "an obstacle" if cells[row, column] == WALL else "the start"
                advice = "Move it, or lower cell_size" if side > 1 else "Move it"
                raise ValueError(f"{name}={point} shares its cell with {what}. {advice}.")
            cells[row, column] = letter
            places.append((row, column))
        return places

    def _read_points(self, name: str, points: object) -> list[tuple[float, float]]:
        array = _numbers_in(points)
        if array is None or array.shape[-1:] != (2,) or array.ndim > 2 or not array.size:
            given = "is missing" if points is None else f"cannot be {points!r:.80}"
            raise ValueError(f"{name} {given}. Give {self.point_words}, or a list of such.")
        return [(first, second) for first, second in array.reshape(-1, 2).tolist()]


def classified(occupancy: NDArray[np.floating], free_below: float, occupied_above: float) -> Pixels:
    """Sort probabilities into `FREE`, `UNKNOWN` and `OCCUPIED`. NaN is unknown."""
    pixels = np.full(occupancy.shape, UNKNOWN, np.int8)
    pixels[occupancy < free_below] = FREE
    pixels[occupancy > occupied_above] = OCCUPIED
    return pixels


def is_occupancy_array(source: object) -> bool:
    """Tell an array or nested lists of numbers from a text map."""
    while isinstance(source, list | tuple) and source:
        source = source[0]
    if isinstance(source, np.ndarray | np.generic):
        return source.dtype.kind in "biuf"
    return isinstance(source, numbers.Real)


def read_array(source: Any) -> OccupancyGrid:
    """Read probabilities from 0 to 1, or ROS's percentages. -1 and NaN are unknown."""
    array = _numbers_in(source)
    if array is None or array.ndim != 2 or not array.size:
        shape = "rows that differ" if array is None else f"the shape {array.shape}"
        raise ValueError(f"An occupancy array has rows and columns of numbers, not {shape}.")
    is_unknown = (array == -1) | np.ma.getmaskarray(source)
    occupancy = np.where(is_unknown, np.nan, array.astype(np.float64))
    known = occupancy[~np.isnan(occupancy)]
    least, most = known.min(initial=0), known.max(initial=0)
    # Codes such as 2 for a shelf would read as 2 %, and the white of an image as occupied.
    if least < 0 or most > 100 or 1 < most < 100 * _FREE_BELOW:
        raise ValueError(
            f"The occupancy array holds {least if least < 0 else most:g}. It takes 0 for free, "
            f"either 1 or 100 for occupied, and -1 for unknown. For an image, give its YAML file."
        )
    pixels = classified(occupancy / (100 if most > 1 else 1), _FREE_BELOW, _OCCUPIED_ABOVE)
    words = f"(row, col) in the array, from (0, 0) to {tuple(n - 1 for n in array.shape)}"
    return OccupancyGrid(pixels, 1.0, lambda row, col: (row, col), words, False)


def _numbers_in(value: object) -> NDArray[Any] | None:
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None


def _coarsened(pixels: Pixels, side: float) -> Pixels:
    """Return the highest pixel of each cell. A pixel that two cells share counts in both."""
    for _ in range(2):
        count = math.ceil((len(pixels) - _ROUNDING) / side)
        spans = (
            slice(int(cell * side + _ROUNDING), math.ceil((cell + 1) * side - _ROUNDING))
            for cell in range(count)
        )
        pixels = np.array([pixels[span].max(axis=0) for span in spans]).T
    return pixels


def _close_the_outside(cells: NDArray[np.str_], starts: Sequence[Place]) -> None:
    """Make walls of the large unknown areas that no robot can get to, which changes no value."""
    uncertain = _places(cells == UNCERTAIN)
    if len(uncertain) > _LARGEST_CLOSED_PATCH:
        closed = uncertain - set(_take_connected(_places(cells != WALL), starts))
        while closed:
            patch = list(_take_connected(closed, [closed.pop()]))
            if len(patch) > _LARGEST_CLOSED_PATCH:
                cells[tuple(zip(*patch, strict=True))] = WALL


def _places(chosen: NDArray[np.bool_]) -> set[Place]:
    return {(row, column) for row, column in np.argwhere(chosen).tolist()}


def _take_connected(places: set[Place], seeds: Sequence[Place]) -> Iterator[Place]:
    """Yield the seeds and all that they lead to through `places`, from which those are removed."""
    waiting = list(seeds)
    while waiting:
        yield (place := waiting.pop())
        row, column = place
        sides = {(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)}
        waiting += sides & places
        places -= sides
