"""Occupancy grids: pixels that are free, unknown or occupied, and where they lie."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.model.mdp import Bools

FREE, UNKNOWN, OCCUPIED = range(3)
"""In this order, a cell is the highest of its pixels."""
Pixels = NDArray[np.int8]
Point = tuple[float, float]
"""As users give it: (x, y) in metres on a ROS map, and (row, col) in an array."""

ROUNDING = 1e-6
"""In pixels. It makes 0.3 m six pixels of 0.05 m, where division gives 5.999999999999999."""
_FREE_BELOW, _OCCUPIED_ABOVE = 0.196, 0.65


@dataclass(frozen=True)
class OccupancyGrid:
    """Pixels that are `FREE`, `UNKNOWN` or `OCCUPIED`. A ROS map has its bottom row first."""

    pixels: Pixels
    resolution: float = 1.0
    """The side of a pixel, in the units of `cell_size` and `radius`."""
    origin: tuple[float, float, float] | None = None
    """The x, y and yaw of a ROS map's lower left corner. None for an array."""

    def locate(self, point: Point) -> tuple[float, float]:
        """Return the row and column of a point in `pixels`, with their fractions."""
        if self.origin is None:
            return point
        left, bottom, yaw = self.origin
        east, north = (point[0] - left) / self.resolution, (point[1] - bottom) / self.resolution
        cos, sin = math.cos(yaw), math.sin(yaw)
        return north * cos - east * sin, east * cos + north * sin

    def words_for(self, row: float, column: float) -> str:
        """Return a place in `pixels` as users would give it."""
        if self.origin is None:
            return f"({int(row)}, {int(column)})"
        left, bottom, yaw = self.origin
        cos, sin = self.resolution * math.cos(yaw), self.resolution * math.sin(yaw)
        x, y = left + column * cos - row * sin, bottom + column * sin + row * cos
        return f"({x:z.2f}, {y:z.2f})"

    @property
    def point_words(self) -> str:
        """How users give a point, and where the map lies."""
        rows, columns = self.pixels.shape
        if self.origin is None:
            return f"(row, col) in the array, from (0, 0) to {(rows - 1, columns - 1)}"
        left, bottom, yaw = self.origin
        size = f"{columns * self.resolution:g} x {rows * self.resolution:g} m"
        turned = f", turned by {yaw:g} rad" if yaw else ""
        return f"(x, y) in metres, on {size} from ({left:g}, {bottom:g}){turned}"

    def covered_by(self, keepout: OccupancyGrid) -> Bools:
        """Return which pixels overlap an occupied one of a second map."""
        is_occupied = keepout.pixels == OCCUPIED
        if self.origin is None or keepout.origin is None:
            if self.origin != keepout.origin or self.pixels.shape != keepout.pixels.shape:
                shape = self.pixels.shape
                like = "a ROS map's YAML file" if self.origin else f"an array of the shape {shape}"
                raise ValueError(f"keepout must be {like}, as the map is.")
            return is_occupied
        if not math.isclose(self.origin[2], keepout.origin[2], abs_tol=1e-9):
            raise ValueError("keepout is turned against the map. Give both origins the same yaw.")
        corner, side = keepout.locate(self.origin[:2]), self.resolution / keepout.resolution
        covered = highest_in_squares(is_occupied, side, corner, self.pixels.shape)
        if is_occupied.any() and not covered.any():
            raise ValueError(
                "All that keepout forbids lies off the map. Check its origin and its resolution."
            )
        return covered


def highest_in_squares(
    values: NDArray[Any], side: float, corner: tuple[float, float], shape: tuple[int, ...]
) -> NDArray[Any]:
    """Lay a grid of squares over an array, from `corner`, and return the highest value in each.

    An entry that two squares share counts in both. A square that lies off the array is zero.
    """
    for first, count in zip(corner, shape, strict=True):
        borders = first + side * np.arange(count + 1)
        begins = np.floor(borders[:-1] + ROUNDING).clip(0, len(values)).astype(int)
        ends = np.ceil(borders[1:] - ROUNDING).clip(0, len(values)).astype(int)
        nothing = np.zeros_like(values[0])
        spans = zip(begins, ends, strict=True)
        values = np.array([values[a:b].max(axis=0) if a < b else nothing for a, b in spans]).T
    return values


def classified(is_free: Bools, is_occupied: Bools) -> Pixels:
    """Return pixels that are unknown where they are neither, and free where they are both."""
    return np.where(is_free, FREE, np.where(is_occupied, OCCUPIED, UNKNOWN)).astype(np.int8)


def is_occupancy_array(source: object) -> bool:
    """Tell an array or nested lists of numbers from a text map."""
    while isinstance(source, list | tuple) and source:
        source = source[0]
    if isinstance(source, np.ndarray | np.generic):
        return source.dtype.kind in "biuf"
    return isinstance(source, numbers.Real)


def read_array(source: Any) -> OccupancyGrid:
    """Read probabilities from 0 to 1, or ROS's percentages. -1 and NaN are unknown."""
    array = numbers_in(source)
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
    occupancy /= 100 if most > 1 else 1
    return OccupancyGrid(classified(occupancy < _FREE_BELOW, occupancy > _OCCUPIED_ABOVE))


def numbers_in(value: object) -> NDArray[Any] | None:
    """Return a value as an array of numbers, or None if it is none."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None
