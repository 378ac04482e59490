"""Place MiniGrid's objects and its agent by one draw, where MiniGrid draws until a place fits.

That has the same law only if all tries are alike and independent. A user's `reject_fn` may draw or
count, a user's generator may be uneven, and a seed needs the very draws: MiniGrid's loop then runs.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from minigrid.core.constants import DIR_TO_VEC
from minigrid.core.grid import Grid
from minigrid.core.roomgrid import RoomGrid
from minigrid.core.world_object import WorldObj
from minigrid.minigrid_env import MiniGridEnv

from smpmc_gym.export.adapters.minigrid_code import is_minigrids, stock_names
from smpmc_gym.export.replay.script import NEGLIGIBLE, current
from smpmc_gym.export.standins.generators import SCRIPTED

Cell: TypeAlias = tuple[int, int]

_AHEAD = [tuple(vector.tolist()) for vector in DIR_TO_VEC]
_TRIES_IN_A_ROOM = 1001
_RARELY_NO_LAYOUT = 1e-9
"""A `reset` that gives up starts no episode, so the model is of those that do start."""


class Placer:
    """Takes over the placing in one environment, as far as that is MiniGrid's own."""

    def __init__(self, env: Any) -> None:
        self.is_resetting = False
        self._env = env
        is_in_rooms = type(env).place_agent is RoomGrid.place_agent
        if is_in_rooms and stock_names(env, "place_agent"):
            env.place_agent = lambda *arguments, **named: self.place_agent(*arguments, **named)
        if stock_names(env, "place_obj"):
            env.place_obj = lambda *arguments, **named: self.place_obj(*arguments, **named)

    def place_obj(
        self,
        obj: WorldObj | None,
        top: Cell | None = None,
        size: Cell | None = None,
        reject_fn: Callable[[MiniGridEnv, Cell], bool] | None = None,
        max_tries: float = math.inf,
    ) -> Cell:
        """Pick among the free cells, or give up as often as `max_tries + 1` blind tries would."""
        env = self._env
        if not (self._draws_evenly() and (reject_fn is None or is_minigrids(reject_fn))):
            return MiniGridEnv.place_obj(env, obj, top, size, reject_fn, max_tries)  # type: ignore[no-any-return]
        cells, agent = self._cells(top, size), tuple(env.agent_pos)
        empty = [cell for cell in cells if env.grid.get(*cell) is None and cell != agent]
        free = [cell for cell in empty if not (reject_fn and reject_fn(env, cell))]
        giving_up = (1 - len(free) / len(cells)) ** (max_tries + 1)
        if giving_up > self._negligible and env.np_random.random() < giving_up:
            raise RecursionError("rejection sampling failed in place_obj")
        cell = free[env.np_random.integers(len(free))]
        env.grid.set(*cell, obj)
        if obj is not None:
            obj.init_pos = obj.cur_pos = cell
        return cell  # type: ignore[no-any-return]

    def place_agent(
        self, i: int | None = None, j: int | None = None, rand_dir: bool = True
    ) -> Cell:
        """Pick among a room's free cells and directions in which the agent faces no object."""
        env = self._env
        i = env._rand_int(0, env.num_cols) if i is None else i
        j = env._rand_int(0, env.num_rows) if j is None else j
        poses = self._poses(env.room_grid[j][i]) if rand_dir and self._draws_evenly() else []
        if not poses:
            return RoomGrid.place_agent(env, i, j, rand_dir)  # type: ignore[no-any-return]
        env.agent_pos, direction = poses[env.np_random.integers(len(poses))]
        env.agent_dir = np.int64(direction)
        return env.agent_pos  # type: ignore[no-any-return]

    @property
    def _negligible(self) -> float:
        return _RARELY_NO_LAYOUT if self.is_resetting else NEGLIGIBLE

    def _poses(self, room: Any) -> list[tuple[Cell, int]]:
        """Return the poses that fit, or none if MiniGrid's loop might fail to find one."""
        grid, cells = self._env.grid, self._cells(room.top, room.size)
        free = [cell for cell in cells if grid.get(*cell) is None]
        is_inside = all(0 < x < grid.width - 1 and 0 < y < grid.height - 1 for x, y in free)
        giving_up = (1 - len(free) / len(cells)) ** _TRIES_IN_A_ROOM
        if not is_inside or 4 * len(free) * giving_up > self._negligible:
            return []
        return [
            ((x, y), direction)
            for x, y in free
            for direction, (dx, dy) in enumerate(_AHEAD)
            if (ahead := grid.get(x + dx, y + dy)) is None or ahead.type == "wall"
        ]

    def _cells(self, top: Cell | None, size: Cell | None) -> list[Cell]:
        limits = self._env.grid.width, self._env.grid.height
        corner = (0, 0) if top is None else [max(start, 0) for start in top]
        spans = zip(corner, limits if size is None else size, limits, strict=True)
        across, down = (range(start, min(start + count, end)) for start, count, end in spans)
        return list(itertools.product(across, down))

    def _draws_evenly(self) -> bool:
        env = self._env
        is_scripted = env.np_random is SCRIPTED[np.random.Generator] and current().seeded is None
        return is_scripted and type(env.grid) is Grid and "_rand_int" not in vars(env)
