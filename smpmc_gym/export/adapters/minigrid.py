"""MiniGrid with its views remembered, objects placed by one draw, and a compact state."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable
from operator import itemgetter
from typing import Any

import gymnasium as gym
import numpy as np
from minigrid.core.actions import Actions
from minigrid.core.grid import Grid
from minigrid.core.world_object import Wall
from minigrid.minigrid_env import MiniGridEnv

from smpmc_gym.envs.instances import layers
from smpmc_gym.export.adapters.base import Adapter
from smpmc_gym.export.adapters.minigrid_world import EMPTY_CODE, World, Worlds, window
from smpmc_gym.export.replay.script import NEGLIGIBLE, refuse

_MAKE_THE_VIEW = ("gen_obs", "gen_obs_grid", "get_view_exts")
_OUTSIDE = Wall()
_KEPT_IMAGES = 50_000
_RARELY_NO_LAYOUT = 1e-9
"""A `reset` that gives up starts no episode, so the model is of those that do start."""


class MiniGridAdapter(Adapter):
    """Speeds up the views and the placing of objects in any MiniGrid.

    The state is found as for any environment, so a subclass's own attributes count.
    """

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


class StockMiniGridAdapter(MiniGridAdapter):
    """Also saves the state compactly and knows the rules, for a subclass that only lays out."""

    _saved = ("grid", "agent_pos", "agent_dir", "carrying", "mission")

    def __init__(self) -> None:
        super().__init__()
        self._rules = self._worlds = Worlds()

    @staticmethod
    def fits(env: gym.Env) -> bool:
        """Whether each step is MiniGrid's own, under wrappers that keep none of its objects."""
        core: Any = env.unwrapped
        homes = {type(layer).__module__.partition(".")[0] for layer in layers(env)[:-1]}
        views = ("front_pos", "dir_vec", "right_vec")
        return (
            homes <= {"gymnasium", "minigrid", "smpmc_gym"}
            and not any(callable(v) for w in layers(env)[:-1] for v in vars(w).values())
            and _inherits(core, "step", "_reward", *_MAKE_THE_VIEW)
            and MiniGridEnv.step.__globals__["__name__"] == MiniGridEnv.__module__
            and all(getattr(type(core), name) is getattr(MiniGridEnv, name) for name in views)
            and core.actions is Actions
        )

    def save(self, env: Any) -> World:
        return self._worlds.save(env)

    def restore(self, env: Any, state: World) -> None:
        self._worlds.restore(env, state)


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
        place = (grid.width, grid.height, env.agent_view_size, *env.agent_pos, env.agent_dir)
        pick = self._windows.get(place)
        if pick is None:
            pick = self._windows[place] = itemgetter(*window(*place).ravel().tolist(), -2)
        things = pick([*grid.grid, env.carrying, _OUTSIDE])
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
        cells = np.array([code or EMPTY_CODE for code in codes[:-1]], np.uint8).reshape(
            size, size, 3
        )
        cells[size // 2, size - 1] = codes[-1] or EMPTY_CODE
        return cells * self._visible[case]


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
