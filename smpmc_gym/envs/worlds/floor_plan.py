"""Cut an occupancy grid into the cells of a gridworld, for a robot that has a body."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smpmc_gym._arguments import real_number
from smpmc_gym.envs.worlds.clearance import Place, clearance, narrowest, sides_of
from smpmc_gym.envs.worlds.occupancy import (
    OCCUPIED,
    ROUNDING,
    UNKNOWN,
    OccupancyGrid,
    Point,
    highest_in_squares,
    numbers_in,
)
from smpmc_gym.envs.worlds.text_map import FLOOR, GOAL, START, UNCERTAIN, WALL
from smpmc_gym.model.mdp import Bools

_MOST_CELLS = 1_000_000
_LARGEST_CLOSED_PATCH = 25


class MapFrame(NamedTuple):
    """Where a gridworld's cells lie: their lower left corner, the side of one, and their turn."""

    left: float = 0.0
    bottom: float = 0.0
    cell: float = 1.0
    yaw: float = 0.0
    in_metres: bool = False

    def x(self, cells: float) -> float:
        """Return the x that lies so many cells from the left, rounded so that it prints well."""
        return round(self.left + cells * self.cell, 9) + 0.0

    def y(self, cells: float) -> float:
        """Return the y that lies so many cells from the bottom."""
        return round(self.bottom + cells * self.cell, 9) + 0.0


class FloorPlan:
    """The cells of an occupancy grid. They are counted off from its first pixel.

    A cell is a wall if any point of it is occupied, kept out of, or within `radius` of either.
    Otherwise it is uncertain if any point is unknown, or within `radius` of that.
    """

    def __init__(
        self, grid: OccupancyGrid, cell_size: object, radius: object, keepout: OccupancyGrid | None
    ) -> None:
        self._grid = grid
        self._side = _pixels_a_cell(grid, cell_size)
        self._shape = tuple(math.ceil((n - ROUNDING) / self._side) for n in grid.pixels.shape)
        self._radius = real_number("radius", radius, least=0)
        self._reach = self._radius / grid.resolution
        walls = grid.pixels == OCCUPIED
        self._is_occupied = self._highest(walls)
        # The room is the largest radius that fits in a cell, in pixels, and -1 in a wall.
        self._room = self._room_beside(walls | grid.covered_by(keepout) if keepout else walls)

    @property
    def frame(self) -> MapFrame:
        """Where the cells lie. An array's lower left corner is (0, 0), and an entry is 1 wide."""
        grid = self._grid
        if grid.origin is None:
            return MapFrame(0.0, len(grid.pixels) - self._shape[0] * self._side, self._side)
        left, bottom, yaw = grid.origin
        return MapFrame(left, bottom, self._side * grid.resolution, yaw, in_metres=True)

    def rows(self, start: object, goal: object, *, needs_goal: bool) -> tuple[str, ...]:
        """Return the map in the letters of a text map, top row first."""
        is_uncertain = self._is_too_tight(self._room_beside(self._grid.pixels == UNKNOWN))
        cells = np.where(is_uncertain, UNCERTAIN, FLOOR)
        cells[self._is_too_tight(self._room)] = WALL
        starts = self._mark(cells, "start", start, START)
        goals = self._mark(cells, "goal", goal, GOAL) if needs_goal or goal is not None else []
        if self._radius and goals:
            self._check_the_way(cells, starts, goals)
        _close_the_outside(cells, starts)
        return tuple(map("".join, (cells if self._grid.origin is None else cells[::-1]).tolist()))

    def _highest(self, values: NDArray[Any]) -> NDArray[Any]:
        return highest_in_squares(values, self._side, (0, 0), self._shape)

    def _room_beside(self, obstacles: Bools) -> NDArray[Any]:
        room = -self._highest(-clearance(obstacles, self._reach)) if self._reach else 0.0
        return np.where(self._highest(obstacles), -1.0, room)

    def _is_too_tight(self, room: NDArray[Any]) -> Bools:
        return room < self._reach - ROUNDING

    def _mark(self, cells: NDArray[np.str_], name: str, points: object, letter: str) -> list[Place]:
        places = []
        for point in self._read_points(name, points):
            place = self._place_of(name, point)
            if cells[place] not in (FLOOR, UNCERTAIN, letter):
                advice = "Move it, or lower cell_size" if self._side > 1 else "Move it"
                raise ValueError(f"{name}={point} {self._obstacle_words(place)}. {advice}.")
            cells[place] = letter
            places.append(place)
        return places

    def _read_points(self, name: str, points: object) -> list[Point]:
        array = numbers_in(points)
        if array is None or array.shape[-1:] != (2,) or array.ndim > 2 or not array.size:
            given = "is missing" if points is None else f"cannot be {points!r:.80}"
            raise ValueError(f"{name} {given}. Give {self._grid.point_words}, or a list of such.")
        return [(first, second) for first, second in array.reshape(-1, 2).tolist()]

    def _place_of(self, name: str, point: Point) -> Place:
        grid = self._grid
        pixel = np.array(grid.locate(point)) + ROUNDING
        if not ((pixel >= 0) & (pixel < grid.pixels.shape)).all():
            raise ValueError(f"{name}={point} is off the map. Give {grid.point_words}.")
        if grid.pixels[int(pixel[0]), int(pixel[1])] == OCCUPIED:
            raise ValueError(f"{name}={point} is occupied. Give {grid.point_words}.")
        row, column = np.minimum(pixel // self._side, np.array(self._shape) - 1).astype(int)
        return int(row), int(column)

    def _obstacle_words(self, place: Place) -> str:
        if self._is_occupied[place]:
            return "shares its cell with an obstacle"
        if self._room[place] < 0:
            return "shares its cell with what keepout forbids"
        if self._is_too_tight(self._room[place]):
            return f"is too near a wall for radius={self._radius:g}: {self._room_words(place)}"
        return "shares its cell with the start"

    def _room_words(self, place: Place) -> str:
        room = math.floor(self._room[place] * self._grid.resolution * 1000 + ROUNDING) / 1000
        return f"its cell has room for radius={room:g}"

    def _check_the_way(
        self, cells: NDArray[np.str_], starts: Sequence[Place], goals: Sequence[Place]
    ) -> None:
        """Raise if a start leads to a goal only for a smaller body."""
        served = set(_take_connected(_places(cells != WALL), goals))
        for start in (start for start in starts if start not in served):
            if (place := narrowest(self._room, start, set(goals))) is not None:
                where = self._grid.words_for(*((index + 0.5) * self._side for index in place))
                advice = "Lower radius or cell_size" if self._side > 1 else "Lower radius"
                raise ValueError(
                    f"radius={self._radius:g} closes the way from start to goal. The widest way is "
                    f"narrowest at {where}: {self._room_words(place)}. {advice}."
                )


def _pixels_a_cell(grid: OccupancyGrid, cell_size: object) -> float:
    size = grid.resolution if cell_size is None else real_number("cell_size", cell_size)
    if (side := size / grid.resolution) < 1 - ROUNDING:
        raise ValueError(
            f"cell_size must be at least one pixel, which is {grid.resolution:g}, not {size:g}."
        )
    if (count := grid.pixels.size / side**2) > _MOST_CELLS:
        least = 2 * size * math.sqrt(count / _MOST_CELLS)
        raise ValueError(
            f"The map has {count:,.0f} cells, and a gridworld at most {_MOST_CELLS:,}. Coarsen "
            f"it, with cell_size={least:.2g} or more."
        )
    return min(max(side, 1.0), max(grid.pixels.shape))


def _close_the_outside(cells: NDArray[np.str_], starts: Sequence[Place]) -> None:
    """Make walls of the large unknown areas that no robot can get to, which changes no value."""
    uncertain = _places(cells == UNCERTAIN)
    if len(uncertain) > _LARGEST_CLOSED_PATCH:
        closed = uncertain - set(_take_connected(_places(cells != WALL), starts))
        while closed:
            patch = list(_take_connected(closed, [closed.pop()]))
            if len(patch) > _LARGEST_CLOSED_PATCH:
                cells[tuple(zip(*patch, strict=True))] = WALL


def _places(chosen: Bools) -> set[Place]:
    return {(row, column) for row, column in np.argwhere(chosen).tolist()}


def _take_connected(places: set[Place], seeds: Sequence[Place]) -> Iterator[Place]:
    """Yield the seeds and all that they lead to through `places`, from which those are removed."""
    waiting = list(seeds)
    while waiting:
        yield (place := waiting.pop())
        sides = sides_of(place)
        waiting += sides & places
        places -= sides
