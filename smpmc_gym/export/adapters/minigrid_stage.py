"""Run a MiniGrid level's own `step` on a world that is a value, and note all that it reads.

While it steps, the environment is of a subclass of its level. There the rules take the place of
`MiniGridEnv.step`, and the grid and the agent are properties that probe the world. The shortcut is
given up as soon as one of them is written, or is read by code that is not MiniGrid's.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np
from minigrid.core.actions import Actions
from minigrid.core.grid import Grid
from minigrid.minigrid_env import MiniGridEnv

from smpmc_gym.export.adapters.base import Host, Probe, Trail
from smpmc_gym.export.adapters.minigrid_world import World, Worlds
from smpmc_gym.export.replay.script import AttributeMatters, halt
from smpmc_gym.export.standins.tripwire import Tripwire
from smpmc_gym.export.standins.untracked import UntrackedValue

Result: TypeAlias = tuple[Any, Any, bool, bool, dict[str, Any]]

_MAY_READ = ("minigrid.", "smpmc_gym.export.")


class Stage:
    """Holds the world of the present run. It offers `ProbedState`."""

    def __init__(self, level: type[MiniGridEnv], worlds: Worlds, host: Host) -> None:
        self.trails: list[Trail] | None = None
        self.view, self.observation = worlds.view, worlds.observation
        self.world: World
        self._worlds, self._host = worlds, host
        self._trail: Trail = []
        self._unseen = Tripwire(host.give_up)
        """Is the observation until the level's `step` has passed it on."""
        self._grid = Grid(3, 3)
        self._grid.grid = _Cells(lambda place: self._thing(self._read(_cell, place)), self)
        self.staged = self._subclass(level)

    def restore(self, env: MiniGridEnv, world: World) -> None:
        """Begin a run in a world."""
        env.__class__, self.world, self._trail = self.staged, world, []
        self._grid.width, self._grid.height, *_ = world[-1]
        self._worlds.show(world[-2])
        if self.trails is not None:
            self.trails.append(self._trail)

    def step(self, env: MiniGridEnv, action: object) -> Result:
        """Run the level's `step`. An error may be ours, so plain replay is left to report it."""
        try:
            observation, reward, terminated, truncated, info = self.staged.step(env, action)
        except Exception:
            self._host.give_up()
        if observation is not self._unseen or not self._worlds.is_shown(self.world):
            self._host.give_up()
        return self.observation(self.view(self.world)), reward, terminated, truncated, info

    def ask(self, probe: Probe, argument: Hashable = None) -> Any:
        """Apply a probe to the world of this run, and return its answer."""
        self.world, answer = probe(self.world, argument)
        self._trail.append((probe, argument, answer))
        return answer

    @staticmethod
    def setting(world: World) -> Hashable:
        """Return the scenery and the doors, which a level may hold and read at any time."""
        return world[-2:]

    def refuse_write(self, *_: object) -> None:
        """Give up, since only the rules may change the world."""
        self._host.give_up()

    def _subclass(self, level: type[MiniGridEnv]) -> type[MiniGridEnv]:
        ruled = type("Ruled", (MiniGridEnv,), {"step": lambda env, a: self._stock_step(env, a)})
        readers: dict[str, Callable[[object], object]] = {
            "agent_pos": lambda _: self._read(_part, slice(1, 3)),
            "agent_dir": lambda _: self._read(_part, 3),
            "carrying": lambda _: self._thing(self._read(_part, 4)),
            "grid": lambda _: self._grid,
            "mission": lambda _: self.world[-1].mission,
        }
        members = {name: property(read, self.refuse_write) for name, read in readers.items()}
        return type(level.__name__, (level, ruled), members | {"__module__": level.__module__})

    def _stock_step(self, env: Any, action: object) -> Result:
        if not isinstance(action, int | np.integer) or action not in range(len(Actions)):
            self._host.give_up()
        for count in (env.step_count, env.max_steps):
            if type(count) is UntrackedValue:  # Both decide the end, so they matter.
                halt(AttributeMatters(count.paths))
        env.step_count += 1
        ending, doors = self.ask(self._worlds.step, int(action))
        self._worlds.show(doors)
        reward = env._reward() if ending == "goal" else 0
        return self._unseen, reward, ending is not None, bool(env.step_count >= env.max_steps), {}

    def _read(self, probe: Probe, argument: Any) -> Any:
        """Answer the code that has asked for a part of the world, if that is MiniGrid's."""
        frame = sys._getframe(1)
        while frame.f_globals is globals():
            frame = frame.f_back  # type: ignore[assignment]
        if not frame.f_globals.get("__name__", "").startswith(_MAY_READ):
            self._host.give_up()
        return self.ask(probe, argument)

    def _thing(self, letter: str) -> object:
        return self._worlds.pieces[letter].thing


class _Cells:
    """Takes the place of a grid's list of cells."""

    def __init__(self, get: Callable[[int], object], stage: Stage) -> None:
        self._get, self._stage = get, stage

    def __getitem__(self, place: int) -> object:
        return self._get(place)

    def __setitem__(self, place: int, thing: object) -> None:
        self._stage.refuse_write()

    def __len__(self) -> int:
        return len(self._stage.world[0])


def _part(world: World, index: int | slice) -> tuple[World, Hashable]:
    return world, world[index]


def _cell(world: World, place: int) -> tuple[World, str]:
    return world, world[0][place]
