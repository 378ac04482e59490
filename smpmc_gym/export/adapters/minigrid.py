"""MiniGrid with its views remembered, objects placed by one draw, and a compact state."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import gymnasium as gym
import numpy as np
from minigrid.core.actions import Actions
from minigrid.core.grid import Grid
from minigrid.core.world_object import Wall
from minigrid.minigrid_env import MiniGridEnv

from smpmc_gym.envs.instances import layers
from smpmc_gym.export.adapters.base import Adapter, Host
from smpmc_gym.export.adapters.minigrid_code import stock_names
from smpmc_gym.export.adapters.minigrid_placing import Placer
from smpmc_gym.export.adapters.minigrid_stage import Stage
from smpmc_gym.export.adapters.minigrid_world import EMPTY_CODE, World, Worlds, window
from smpmc_gym.export.replay.script import active, refuse
from smpmc_gym.export.standins.tripwire import Tripwire

_OUTSIDE = Wall()
_KEPT_IMAGES = 50_000


class MiniGridAdapter(Adapter):
    """Speeds up the views and the placing of objects in any MiniGrid.

    The state is found as for any environment, so a subclass's own attributes count.
    """

    def _prepare(self, env: Any, host: Host) -> None:
        remember_views(env)
        self._placer = Placer(env)

    def reset(self, env: Any, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self._placer.is_resetting = True
        return super().reset(env, **arguments)

    def step(self, env: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if type(env).__name__ == "DynamicObstaclesEnv" and env.n_obstacles > 1:
            refuse(
                f"moves {env.n_obstacles} obstacles at random in each step, which makes too many "
                f"states and branches to replay. Pass n_obstacles=1"
            )
        self._placer.is_resetting = False
        return type(env).step(env, action)  # type: ignore[no-any-return]


class StockMiniGridAdapter(MiniGridAdapter):
    """Also saves the world as a value and knows the rules, where only MiniGrid's code steps.

    `reset` runs on real objects. Whatever else holds one of them then gets its lasting object.
    """

    _saved = ("grid", "agent_pos", "agent_dir", "carrying", "mission")

    @staticmethod
    def fits(env: gym.Env) -> bool:
        """Whether a step runs only the code of MiniGrid, and of wrappers that ship."""
        *wrappers, core = layers(env)
        homes = {type(layer).__module__.partition(".")[0] for layer in wrappers}
        return (
            homes <= {"gymnasium", "minigrid", "smpmc_gym"}
            and not any(callable(value) for layer in wrappers for value in vars(layer).values())
            and type(type(core)) is type(MiniGridEnv)
            and stock_names(core, "step") is not None
        )

    def _prepare(self, env: Any, host: Host) -> None:
        self._host, self._level = host, type(env)
        methods = (stock_names(env, "step") or frozenset[str]()) & {*dir(self._level)} - {"step"}
        super()._prepare(env, host)
        self._shadows = {name: vars(env).get(name) for name in methods}
        self._has_own_step = self._level.step is not MiniGridEnv.step
        self._worlds = Worlds(host, tells_twins_apart=self._has_own_step)
        self._rules = self._stage = Stage(self._level, self._worlds, host)
        self._as_made = {name: getattr(env, name, None) for name in self._saved}
        for name in ("grid", "carrying"):  # Runs of `reset` that used these would share them.
            if self._as_made[name] is not None:
                self._as_made[name] = Tripwire(host.give_up)
        self._grid: Grid | None = None

    def reset(self, env: Any, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        env.__class__, self._worlds.met, self._grid = self._level, {}, None
        vars(env).update(self._as_made)
        return super().reset(env, **arguments)

    def step(self, env: Any, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if type(env) is self._level:  # A wrapper steps within `reset`.
            return super().step(env, action)
        return self._stage.step(env, action)

    def save(self, env: Any) -> World:
        if type(env) is not self._level:
            return self._stage.world
        is_shadowed = any(vars(env).get(name) is not old for name, old in self._shadows.items())
        if is_shadowed or env.actions is not Actions or env.render_mode is not None:
            self._host.give_up()
        self._grid = env.grid
        return self._worlds.read(env)

    def restore(self, env: Any, state: World) -> None:
        self._worlds.met, self._grid = {}, None
        self._stage.restore(env, state)

    def _own(self, value: object) -> object | None:
        if self._grid is not None and (value is self._grid or value is self._grid.grid):
            self._host.give_up()
        if (letter := self._worlds.met.get(id(value))) is None:
            return value if self._worlds.is_lasting(value) else None
        if self._has_own_step and type(value) is Wall:  # All plain walls are one object.
            self._host.give_up()
        return self._worlds.pieces[letter].thing  # type: ignore[no-any-return]

    def _unsaved(self, env: Any) -> list[object]:
        if type(env) is not self._level:
            return [self._stage.world]
        return [
            value for name in self._saved if (value := vars(env)[name]) is not self._as_made[name]
        ]


def remember_views(env: Any) -> None:
    """Let an environment build its observations from remembered views, if they are MiniGrid's."""
    if names := stock_names(env, "gen_obs"):
        views = _Views(env, names - {"gen_obs"})
        env.gen_obs = lambda: views.observe()


class _Views:
    """Builds observations from the cells in view. MiniGrid says what each wall hides."""

    def __init__(self, env: Any, names: frozenset[str]) -> None:
        self._env = env
        self._methods = names & vars(MiniGridEnv).keys()
        self._visible: dict[Hashable, Any] = {}
        self._images: dict[Hashable, Any] = {}

    def observe(self) -> dict[str, Any]:
        """Return what `gen_obs` gives. That runs itself where an object draws to show itself."""
        env, grid, script = self._env, self._env.grid, active.script
        is_stock = type(grid) is Grid and vars(env).keys().isdisjoint(self._methods)
        if not is_stock or (script and script.seeded is not None):
            return MiniGridEnv.gen_obs(env)  # type: ignore[no-any-return]
        pick = window(grid.width, grid.height, env.agent_view_size, *env.agent_pos, env.agent_dir)
        things, forks = (
            pick([*grid.grid, env.carrying or None, _OUTSIDE]),
            script and script.position,
        )
        codes = tuple([EMPTY_CODE if thing is None else tuple(thing.encode()) for thing in things])
        clear = () if env.see_through_walls else [not t or bool(t.see_behind()) for t in things]
        if script and script.position != forks:
            return MiniGridEnv.gen_obs(env)  # type: ignore[no-any-return]
        if (image := self._images.get(key := (codes, tuple(clear[:-1])))) is None:
            if len(self._images) >= _KEPT_IMAGES:
                self._images.clear()
            image = self._images[key] = self._image(*key)
        return {"image": image.copy(), "direction": env.agent_dir, "mission": env.mission}

    def _image(self, codes: tuple[Any, ...], clear: tuple[bool, ...]) -> Any:
        size = self._env.agent_view_size
        if (size, clear) not in self._visible:
            self._visible[size, clear] = self._env.gen_obs_grid()[1][:, :, None]
        cells = np.array(codes[:-1], np.uint8).reshape(size, size, 3)
        cells[size // 2, size - 1] = codes[-1]
        return cells * self._visible[size, clear]
