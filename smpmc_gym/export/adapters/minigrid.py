"""MiniGrid with its views remembered, and with objects placed by one draw."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from minigrid.minigrid_env import MiniGridEnv

from smpmc_gym.export.adapters.base import Adapter
from smpmc_gym.export.replay.branches import NEGLIGIBLE
from smpmc_gym.export.replay.script import refuse

_MAKE_THE_VIEW = ("gen_obs", "gen_obs_grid", "get_view_exts")
_RARELY_NO_LAYOUT = 1e-9
"""A `reset` that gives up starts no episode, so the model is of those that do start."""


class MiniGridAdapter(Adapter):
    """The state is found as for any environment, so a subclass's own attributes count."""

    def __init__(self) -> None:
        self._views: dict[Any, Any] = {}

    def reset(self, env: Any, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        if arguments.get("seed") is not None:  # The layout depends on the very draws made.
            return super().reset(env, **arguments)
        with self._shortcuts(env, _RARELY_NO_LAYOUT):
            return super().reset(env, **arguments)

    def step(self, env: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if type(env).__name__ == "DynamicObstaclesEnv" and env.n_obstacles > 1:
            refuse(
                f"moves {env.n_obstacles} obstacles at random in each step, which makes too many "
                f"states and branches to replay. Pass n_obstacles=1"
            )
        with self._shortcuts(env, NEGLIGIBLE):
            return super().step(env, action)

    @contextmanager
    def _shortcuts(self, env: Any, negligible: float) -> Iterator[None]:
        shortcuts: dict[str, Any] = {}
        if _inherits(env, *_MAKE_THE_VIEW):
            shortcuts["gen_obs"] = functools.partial(self._observe, env)
        if _inherits(env, "place_obj", "_rand_int"):
            shortcuts["place_obj"] = functools.partial(_place, env, negligible)
        vars(env).update(shortcuts)
        try:
            yield
        finally:
            for name in shortcuts:
                del vars(env)[name]

    def _observe(self, env: Any) -> dict[str, Any]:
        things = (*env.grid.grid, env.carrying)
        cells = tuple([thing and (type(thing), thing.encode()) for thing in things])
        view = (env.agent_view_size, bool(env.see_through_walls), env.grid.width)
        key = (cells, view, *env.agent_pos, env.agent_dir)
        if key not in self._views:
            self._views[key] = MiniGridEnv.gen_obs(env)["image"]
        return {
            "image": self._views[key].copy(),
            "direction": env.agent_dir,
            "mission": env.mission,
        }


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
