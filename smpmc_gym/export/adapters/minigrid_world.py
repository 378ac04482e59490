"""A MiniGrid world of stock objects as a small value, and what MiniGrid's `step` does to it."""

from __future__ import annotations

import copy
import functools
from typing import Any, NamedTuple

import numpy as np
from minigrid.core import world_object as things
from minigrid.core.constants import DIR_TO_VEC, OBJECT_TO_IDX
from minigrid.core.grid import Grid
from numpy.typing import NDArray

from smpmc_gym.export.adapters.base import CannotSave

EMPTY_CODE = (OBJECT_TO_IDX["empty"], 0, 0)

_STOCK = frozenset(getattr(things, n) for n in "Ball Box Door Floor Goal Key Lava Wall".split())  # noqa: SIM905
_FIELDS = frozenset({"type", "color", "contains", "init_pos", "cur_pos", "is_open", "is_locked"})
_AHEAD = [tuple(vector.tolist()) for vector in DIR_TO_VEC]
_NOTHING, _WALL, _MOST_KINDS = 0, 1, 256


class Scenery(NamedTuple):
    """What no step changes."""

    width: int
    height: int
    view_size: int
    sees_through_walls: bool
    mission: str


World = tuple[bytes, int, int, int, int, Scenery]
"""The kind of each cell, the agent's x, y and direction, and the kind that it carries."""


class Worlds:
    """Numbers the kinds of objects as they occur: two of a kind differ in nothing that is read."""

    def __init__(self) -> None:
        self._kinds: dict[object, int] = {None: _NOTHING}
        self._examples: list[Any] = [None]
        self._by_identity: dict[int, int] = {id(None): _NOTHING}
        self._codes = np.tile(np.array(EMPTY_CODE, np.uint8), (_MOST_KINDS, 1))
        self._is_opaque = np.zeros(_MOST_KINDS, np.bool_)
        self._visible: dict[bytes, NDArray[np.bool_]] = {}
        self._kind(things.Wall())

    def save(self, env: Any) -> World:
        """Return the world. Raises `CannotSave` if it has an object of another class."""
        grid, known = env.grid, self._by_identity.get
        if type(grid) is not Grid:
            raise CannotSave
        cells = bytes([self._kind(t) if (k := known(id(t))) is None else k for t in grid.grid])
        view = int(env.agent_view_size), bool(env.see_through_walls)
        setting = Scenery(int(grid.width), int(grid.height), *view, env.mission)
        x, y = map(int, env.agent_pos)
        return cells, x, y, int(env.agent_dir), self._kind(env.carrying), setting

    def restore(self, env: Any, world: World) -> None:
        """Put a world in place. Only doors and boxes, which a step can change, are made anew."""
        cells, x, y, env.agent_dir, carried, setting = world
        env.grid = Grid(setting.width, setting.height)
        env.grid.grid = [self._thing(kind) for kind in cells]
        env.agent_pos, env.carrying, env.mission = (x, y), self._thing(carried), setting.mission

    def successors(self, world: World) -> list[World | None]:
        """Return the world after each action. None where it pays, ends, or opens something."""
        cells, x, y, direction, carried, setting = world
        dx, dy = _AHEAD[direction]
        if not (0 <= x + dx < setting.width and 0 <= y + dy < setting.height):
            return []
        place = (y + dy) * setting.width + x + dx
        thing, kind = self._examples[cells[place]], type(self._examples[cells[place]])
        forward: World | None = world
        if thing is None or thing.can_overlap():
            is_plain = kind not in (things.Goal, things.Lava)
            forward = (cells, x + dx, y + dy, direction, carried, setting) if is_plain else None
        picked = dropped = world
        if bool(carried) == (thing is None) and (thing is None or thing.can_pickup()):
            swapped = cells[:place] + bytes([carried]) + cells[place + 1 :]
            changed = (swapped, x, y, direction, cells[place], setting)
            picked, dropped = (world, changed) if carried else (changed, world)
        left, right = ((cells, x, y, (direction + t) % 4, carried, setting) for t in (-1, 1))
        toggled = None if kind in (things.Door, things.Box) else world
        return [left, right, forward, picked, dropped, toggled, world]

    def observation(self, world: World) -> dict[str, Any]:
        """Return what `gen_obs` gives."""
        cells, x, y, direction, carried, (width, height, size, sees_through, mission) = world
        places = window(width, height, size, x, y, direction)
        view = np.frombuffer(cells + bytes([_WALL]), np.uint8)[places]
        is_visible = None if sees_through else self._is_visible(self._is_opaque[view])
        view[size // 2, size - 1] = carried
        image = self._codes[view] if is_visible is None else self._codes[view] * is_visible
        return {"image": image, "direction": direction, "mission": mission}

    def _is_visible(self, is_opaque: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return the cells in view. MiniGrid itself says, once for each pattern of walls."""
        if (pattern := is_opaque.tobytes()) not in self._visible:
            size, wall = len(is_opaque), self._examples[_WALL]
            grid = Grid(size, size)
            grid.grid = [wall if flag else None for flag in is_opaque.T.flat]
            self._visible[pattern] = grid.process_vis((size // 2, size - 1))[:, :, None]
        return self._visible[pattern]

    def _kind(self, thing: Any) -> int:
        if thing is None:
            return _NOTHING
        fields = vars(thing)
        if type(thing) not in _STOCK or not _FIELDS.issuperset(fields):
            raise CannotSave
        state = thing.encode(), fields.get("is_open"), fields.get("is_locked")
        name = type(thing), state, self._kind(thing.contains)
        if name not in self._kinds:
            if (kind := len(self._examples)) == _MOST_KINDS:
                raise CannotSave
            self._kinds[name] = kind
            self._examples.append(example := copy.deepcopy(thing))
            self._codes[kind], self._is_opaque[kind] = thing.encode(), not thing.see_behind()
            self._by_identity[id(example)] = kind
        return self._kinds[name]

    def _thing(self, kind: int) -> Any:
        example = self._examples[kind]
        return copy.deepcopy(example) if type(example) in (things.Door, things.Box) else example


@functools.lru_cache(maxsize=8192)
def window(width: int, height: int, size: int, x: int, y: int, direction: int) -> NDArray[np.intp]:
    """Return for each cell of the agent's view its place in the grid, or -1 if it is outside."""
    dx, dy = _AHEAD[direction]
    right, back = np.meshgrid(np.arange(size) - size // 2, np.arange(size), indexing="ij")
    ahead = size - 1 - back
    column, row = x + dx * ahead - dy * right, y + dy * ahead + dx * right
    is_inside = (column >= 0) & (column < width) & (row >= 0) & (row < height)
    return np.where(is_inside, row * width + column, -1)
