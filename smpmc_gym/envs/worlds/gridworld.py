"""A robot on a map of the user's, some of whose cells may be blocked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from smpmc_gym._arguments import function, real_number, whole_number
from smpmc_gym.envs.family import EnvFamily
from smpmc_gym.envs.parameters import Parameters
from smpmc_gym.envs.record import FewTrue
from smpmc_gym.envs.worlds import drawing
from smpmc_gym.envs.worlds.floor_plan import FloorPlan, MapFrame
from smpmc_gym.envs.worlds.occupancy import OccupancyGrid, is_occupancy_array, read_array
from smpmc_gym.envs.worlds.ros_map import is_ros_map, read_ros_map
from smpmc_gym.envs.worlds.text_map import (
    FLOOR,
    GOAL,
    HAZARD,
    START,
    UNCERTAIN,
    WALL,
    MapSource,
    read_map,
)
from smpmc_gym.envs.worlds.world import Cell, World, world_family

_ROOM = ("S..?.", ".#...", ".?.H.", "....G")
_POSITION = ("row", "col")
_NEIGHBORS: tuple[str, ...] = ("left", "down", "right", "up")
_SENSORS = {"position": _POSITION, "neighbors": _NEIGHBORS, "both": _POSITION + _NEIGHBORS}
_SENSORS["pose"] = ("x", "y")
_ARGUMENTS = ("map", "slip", "sensors", "render_mode", "contact", "frame", "needs_goal")
# In this order, one test tells the cells to enter from those to keep out of.
_READINGS = ("goal", "free", "wall", "hazard")
_TILES = (drawing.GOAL, drawing.FLOOR, drawing.WALL, drawing.HAZARD)
_GOAL, _FREE, _WALL, _HAZARD, _UNCERTAIN = range(5)
_KINDS = {GOAL: _GOAL, FLOOR: _FREE, START: _FREE, WALL: _WALL, HAZARD: _HAZARD}
_KINDS[UNCERTAIN] = _UNCERTAIN


class Gridworld(World):
    """Go from an `S` of the map to a `G`, without stepping on an `H`.

    Args:
        map: Text, a list of rows, or the path of a file. With several `S`, an episode starts on
            a random one.
        slip: The probability that a step goes to the left or the right of the chosen direction.
        sensors: "position" (row and column), "neighbors" (what lies on each side), "both", or
            "pose" (the x and y of the cell's centre).
        contact: A step into a wall `#` or off the map goes nowhere. With "fails" it also ends the
            episode, and with "free" it does not. `info["contact"]` tells of it.
        frame: The x and y of the map's lower left corner, and the side of a cell.
        needs_goal: False allows a map with no `G`, for a mission.
        **blocked: `blocked_1_2=True` makes a wall of the `?` in row 1, column 2, counted from 0
            at the top left. Any other `?` is floor.
    """

    def __init__(
        self,
        map: MapSource = _ROOM,
        slip: float = 0.0,
        sensors: str = "position",
        render_mode: str | None = None,
        *,
        contact: str = "free",
        frame: tuple[Any, ...] = (0.0, 0.0, 1.0),
        needs_goal: bool = True,
        **blocked: bool,
    ) -> None:
        self.rows = read_map(map, needs_goal=needs_goal)
        super().__init__(len(self.rows[0]), len(self.rows), render_mode)
        self.slip = real_number("slip", slip, least=0, most=1)
        if contact not in ("free", "fails"):
            raise ValueError(f'contact must be "free" or "fails", not {contact!r}.')
        self.contact_fails = contact == "fails"
        self.frame = MapFrame(*frame)
        self.blocked = _blocked_cells(self.rows, blocked)
        self._kinds = _walled_in(self.rows)
        self.starts = tuple((c + 1, self.height - r) for r, c in _places(self.rows, START))
        self.feature_names = _sensed(sensors)
        self.observation_space = self._sense_pose() if sensors == "pose" else self._sense_cells()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        return super().reset(seed=seed, options=options)[0], {"contact": False}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        # With numbers for kinds, and no `if`, export takes this step in many cells at once.
        ahead = self._ahead(self._slipped(self._checked(action), self.slip, turns=(1, 3)))
        kind = self._kind(ahead)
        arrives, contact = kind == _GOAL, kind == _WALL
        self.position = self.position if contact else ahead
        ends = arrives or kind == _HAZARD or (contact and self.contact_fails)
        return self._observe(), float(arrives), ends, False, {"contact": contact}

    def _sense_cells(self) -> gym.Space[Any]:
        """Name what the neighbours can be, and return the observation space."""
        self.feature_categories = {n: _READINGS for n in self.feature_names if n in _NEIGHBORS}
        sizes = {"row": self.height, "col": self.width}
        return gym.spaces.MultiDiscrete([sizes.get(n, len(_READINGS)) for n in self.feature_names])

    def _sense_pose(self) -> gym.Space[Any]:
        """Work out the centres and the borders of the cells, and return the observation space."""
        if self.frame.yaw:
            raise ValueError(
                f'sensors="pose" needs cells that lie along x and y, and this map is turned by '
                f'{self.frame.yaw:g} rad. Save it with a yaw of 0, or use sensors="position".'
            )
        xs = tuple(self.frame.x(half / 2) for half in range(2 * self.width + 1))
        ys = tuple(self.frame.y(half / 2) for half in range(2 * self.height + 1))
        self._xs, self._ys = xs[1::2], ys[1::2]
        self.feature_borders = {"x": xs[2::2], "y": ys[2::2]}
        low, high = np.array([xs[0], ys[0]]), np.array([xs[-1], ys[-1]])
        return gym.spaces.Box(low, high, dtype=np.float64)

    def _begin(self) -> None:
        self.position = self.starts[self.np_random.integers(len(self.starts))]

    def _observe(self) -> Any:
        if "x" in self.feature_names:
            return np.array([self._xs[self.position[0] - 1], self._ys[self.position[1] - 1]])
        values = list(self._row_and_column(self.position)) if "row" in self.feature_names else []
        if "left" in self.feature_names:
            values += [self._kind(self._ahead(direction)) for direction in range(len(_NEIGHBORS))]
        return np.array(values, np.int64)

    def _tile(self, cell: Cell) -> drawing.Tile:
        return _TILES[self._kind(cell)]

    def _kind(self, cell: Cell) -> int:
        kind = int(self._kinds[cell])
        if kind == _UNCERTAIN:
            return _WALL if self.blocked.read(_name(*self._row_and_column(cell)), bool) else _FREE
        return kind


def gridworld_family(
    map: MapSource | ArrayLike = _ROOM,
    cell_size: float | None = None,
    start: ArrayLike | None = None,
    goal: ArrayLike | None = None,
    *,
    radius: float = 0,
    keepout: MapSource | ArrayLike | None = None,
    max_blocked: int | None = None,
    **kwargs: Any,
) -> EnvFamily:
    """Return a map with each `?` free or blocked, at most `max_blocked` of them at once.

    Args:
        map: A text map, the YAML file of a ROS map, or an occupancy array. In the last two, the
            unknown cells are the `?`.
        cell_size: Coarsens a ROS map to cells of so many metres, or an array to cells of so many
            entries a side. A cell with anything occupied in it is a wall.
        start: (x, y) in metres on a ROS map, or (row, col) in an array. Or a list of such.
        goal: Likewise. With a `mission`, there need be none.
        radius: The robot's, in metres or entries. Walls and unknown space grow by it before the
            cells are made.
        keepout: A second ROS map or array, whose occupied space is wall.
        max_blocked: By default, any number may be.
        **kwargs: `slip`, `sensors`, `contact`, and arguments of `EnvFamily`. A `?` passed by name
            is fixed.

    Example:
        gridworld_family("hall.yaml", 0.25, (1, 1), (9, 4), radius=0.2, sensors="pose")
    """
    needs_goal = kwargs.get("mission") is None
    if (grid := _read_grid(map)) is None:
        rows = read_map(cast("MapSource", map), needs_goal=needs_goal)
        _refuse_for_text(
            cell_size=cell_size, start=start, goal=goal, radius=radius or None, keepout=keepout
        )
    else:
        plan = FloorPlan(grid, cell_size, radius, _read_keepout(keepout))
        rows = plan.rows(start, goal, needs_goal=needs_goal)
        kwargs["frame"] = plan.frame
    names = [_name(*place) for place in _places(rows, UNCERTAIN)]
    layouts = {name: (False, True) for name in names if name not in kwargs}
    if max_blocked is not None:
        fixed = sum(bool(kwargs.get(name)) for name in names)
        if (most := whole_number("max_blocked", max_blocked, least=0) - fixed) < 0:
            raise ValueError(f"max_blocked={max_blocked}, but {fixed} cells are passed as blocked.")
        if most < len(layouts):
            kwargs["where"] = _few_blocked(tuple(layouts), most, kwargs)
    return world_family("Gridworld", layouts, map=rows, needs_goal=needs_goal, **kwargs)


def _read_grid(source: Any) -> OccupancyGrid | None:
    if is_ros_map(source):
        return read_ros_map(source)
    return read_array(source) if is_occupancy_array(source) else None


def _read_keepout(keepout: object) -> OccupancyGrid | None:
    if (grid := _read_grid(keepout)) is None and keepout is not None:
        raise ValueError(
            f"keepout must be a ROS map's YAML file or an occupancy array, not {keepout!r:.80}."
        )
    return grid


def _refuse_for_text(**placing: object) -> None:
    if given := [name for name, value in placing.items() if value is not None]:
        raise ValueError(
            f"{given[0]} is for a ROS map or an occupancy array. A text map has its own cells, "
            f"with S for the start, G for the goal and # for a wall."
        )


def _few_blocked(names: tuple[str, ...], most: int, kwargs: Mapping[str, Any]) -> FewTrue:
    where, vary = kwargs.get("where"), kwargs.get("vary")
    if where is not None:
        function("where", where, example='lambda params: params["slip"] < 0.2')
    plain = tuple(name for name in names if not isinstance(vary, Mapping) or name not in vary)
    # Cells to which `vary` gives options of its own are counted variant by variant.
    return FewTrue(plain, most, where if plain == names else FewTrue(names, most, where))


def _walled_in(rows: tuple[str, ...]) -> NDArray[np.int8]:
    """Return the kind of each cell by its x and y, with a wall all round the map."""
    kinds = np.pad([[_KINDS[cell] for cell in row] for row in rows], 1, constant_values=_WALL)
    return np.ascontiguousarray(kinds[::-1].T, np.int8)


def _places(rows: tuple[str, ...], kind: str) -> list[tuple[int, int]]:
    return [(r, c) for r, row in enumerate(rows) for c, cell in enumerate(row) if cell == kind]


def _name(row: int, column: int) -> str:
    return f"blocked_{row}_{column}"


def _blocked_cells(rows: tuple[str, ...], given: Mapping[str, Any]) -> Parameters:
    free = {_name(*place): False for place in _places(rows, UNCERTAIN)}
    if wrong := [name for name in given if name not in free]:
        known = ", ".join([*_ARGUMENTS, *list(free)[:20]])
        raise ValueError(
            f"Gridworld takes no argument {wrong[0]!r}. With this map it takes: {known}."
        )
    return Parameters(free | dict(given), convert=_true_or_false)


def _true_or_false(name: str, value: Any) -> bool:
    if value not in (False, True):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _sensed(sensors: object) -> tuple[str, ...]:
    name = "neighbors" if sensors == "neighbours" else sensors
    if not isinstance(name, str) or name not in _SENSORS:
        raise ValueError(
            f'sensors must be "pose", "position", "neighbors" or "both", not {sensors!r}.'
        )
    return _SENSORS[name]
