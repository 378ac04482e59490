"""MiniGrid with its views remembered, and with objects placed by one draw."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable
from operator import itemgetter
from typing import Any

import numpy as np
from minigrid.core.constants import OBJECT_TO_IDX
from minigrid.core.grid import Grid
from minigrid.core.world_object import Wall
from minigrid.minigrid_env import MiniGridEnv

from smpmc_gym.export.adapters.base import Adapter
from smpmc_gym.export.replay.script import NEGLIGIBLE, refuse

_MAKE_THE_VIEW = ("gen_obs", "gen_obs_grid", "get_view_exts")
_OUTSIDE, _EMPTY = Wall(), (OBJECT_TO_IDX["empty"], 0, 0)
_KEPT_IMAGES = 50_000
_RARELY_NO_LAYOUT = 1e-9
"""A `reset` that gives up starts no episode, so the model is of those that do start."""


class MiniGridAdapter(Adapter):
    """The state is found as for any environment, so a subclass's own attributes count."""

    def __init__(self) -> None:
        self._negligible = NEGLIGIBLE

    def _prepare(self, env: Any) -> None:
        if _inherits(env, *_MAKE_THE_VIEW):
            views = _Views(env)
            env.gen_obs = lambda: views.observe()
        if _inherits(env, "place_obj", "_rand_int"):
            env.place_obj = lambda *arguments, **named: self._place(env, *arguments, **named)

    def reset(self, env: Any, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self._negligible = _RARELY_NO_LAYOUT
        return super().reset(env, **arguments)

    def step(self, env: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if type(env).__name__ == "DynamicObstaclesEnv" and env.n_obstacles > 1:
            refuse(
                f"moves {env.n_obstacles} obstacles at random in each step, which makes too many "
                f"states and branches to replay. Pass n_obstacles=1"
            )
        self._negligible = NEGLIGIBLE
        return type(env).step(env, action)  # type: ignore[no-any-return]

    def _place(self, env: Any, *arguments: Any, **named: Any) -> Any:
        if type(env.np_random) is np.random.Generator:  # A seed's layout needs the very draws.
            return MiniGridEnv.place_obj(env, *arguments, **named)
        return _place(env, self._negligible, *arguments, **named)


class _Views:
    """Builds observations from the cells in view. MiniGrid says what each wall hides."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self._windows: dict[Hashable, Callable[[list[Any]], tuple[Any, ...]]] = {}
        self._visible: dict[Hashable, Any] = {}
        self._images: dict[Hashable, Any] = {}

    def observe(self) -> dict[str, Any]:
        env, grid = self._env, self._env.grid
        if type(grid) is not Grid:
            return MiniGridEnv.gen_obs(env)  # type: ignore[no-any-return]
        place = (*env.agent_pos, env.agent_dir, env.agent_view_size, grid.width, grid.height)
        window = self._windows.get(place) or self._windows.setdefault(place, _window(env))
        things = window([*grid.grid, _OUTSIDE, env.carrying])
        codes = tuple([thing and thing.encode() for thing in things])
        hides = () if env.see_through_walls else tuple([t and t.see_behind() for t in things])
        if (image := self._images.get((codes, hides))) is None:
            if len(self._images) >= _KEPT_IMAGES:
                self._images.clear()
            image = self._images[codes, hides] = self._image(codes, hides)
        return {"image": image.copy(), "direction": env.agent_dir, "mission": env.mission}

    def _image(self, codes: tuple[Any, ...], hides: tuple[Any, ...]) -> Any:
        size = self._env.agent_view_size
        if (
            case := (size, tuple([seen is None or bool(seen) for seen in hides]))
        ) not in self._visible:
            self._visible[case] = self._env.gen_obs_grid()[1][:, :, None]
        cells = np.array([code or _EMPTY for code in codes[:-1]], np.uint8).reshape(size, size, 3)
        cells[size // 2, size - 1] = codes[-1] or _EMPTY
        return cells * self._visible[case]


def _window(env: Any) -> Callable[[list[Any]], tuple[Any, ...]]:
    """Return what picks the view, column by column, from the cells, a wall and what is carried."""
    width, height, size = env.grid.width, env.grid.height, env.agent_view_size
    left, top, _, _ = env.get_view_exts()
    x, y = np.meshgrid(np.arange(size) + left, np.arange(size) + top, indexing="ij")
    is_inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    places = np.where(is_inside, y * width + x, -2)
    return itemgetter(*np.rot90(places, -(env.agent_dir + 1)).ravel().tolist(), -1)


def _inherits(env: Any, *names: str) -> bool:
    return all(getattr(getattr(env, n), "__func__", None) is getattr(MiniGridEnv, n) for n in names)


def _place(
    env: Any,
    negligible: float,
    obj: Any,
    top: Any = None,
    size: Any = None,
    reject_fn: Any = None,
    max_tries: float = math.inf,
) -> tuple[int, int]:
    """Pick among the free cells, or give up as often as `max_tries + 1` blind tries would."""
    limits = env.grid.width, env.grid.height
    corner = [max(start, 0) for start in top] if top is not None else (0, 0)
    spans = zip(corner, limits if size is None else size, limits, strict=True)
    cells = list(itertools.product(*(range(a, min(a + n, limit)) for a, n, limit in spans)))
    free = [
        cell
        for cell in cells
        if env.grid.get(*cell) is None
        and cell != tuple(env.agent_pos)
        and not (reject_fn and reject_fn(env, cell))
    ]
    giving_up = (1 - len(free) / len(cells)) ** (max_tries + 1)

    if giving_up > negligible and env.np_random.random() < giving_up:
        raise RecursionError("rejection sampling failed in place_obj")
    cell = free[env.np_random.integers(len(free))]
    env.grid.set(*cell, obj)
    if obj is not None:
        obj.init_pos = obj.cur_pos = cell
    return cell
