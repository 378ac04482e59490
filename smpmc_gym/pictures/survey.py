"""Find out what a policy does in each cell of a grid, and where its episodes really go."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs.instances import layers
from smpmc_gym.envs.staged import Staged
from smpmc_gym.envs.worlds.drawing import FLOOR, GOAL, HAZARD, WALL, Tile
from smpmc_gym.envs.worlds.floor_plan import MapFrame
from smpmc_gym.envs.worlds.gridworld import Gridworld
from smpmc_gym.envs.worlds.world import World
from smpmc_gym.evaluation.agents import Actor
from smpmc_gym.evaluation.episodes import moves
from smpmc_gym.pictures.scene import (
    BLOCKED,
    NoPicture,
    Place,
    agent_place,
    is_minigrid,
    own_rendering,
    read_scene,
)
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.spaces import all_values, count_values
from smpmc_gym.policy.table import Table
from smpmc_gym.policy.text import counted

Heading = tuple[int, int]
"""To the right and down. (0, 0) for an action that is no move."""
Mark = tuple[int, Heading]
"""An action, and where it leads."""

CLOCKWISE = ((1, 0), (0, 1), (-1, 0), (0, -1))
_HEADINGS = dict(zip(("right", "down", "left", "up"), CLOCKWISE, strict=True))
_HEADINGS |= zip(("east", "south", "west", "north"), CLOCKWISE, strict=True)
_EPISODES, _MOST_STEPS = 100, 40_000
_LONGEST_EPISODE, _ROUNDS = 200, 4
"""An episode is cut off after so many steps or, if that is more, so many times round the grid."""
_MOST_CELLS, _MOST_ASKED = 10_000, 200_000


@dataclass
class Panel:
    """What happens at one stage of a mission, or else in all of an episode."""

    marks: dict[Place, set[Mark]] = field(default_factory=lambda: defaultdict(set))
    ways: list[list[Place]] = field(default_factory=list)
    """The cells of each stretch that an episode has spent at this stage."""
    arrivals: set[Place] = field(default_factory=set)
    """Where the mission has moved on from this stage."""
    failures: set[Place] = field(default_factory=set)
    """Where an episode is known to have ended in failure."""

    @property
    def visits(self) -> Counter[Place]:
        """In how many of the ways each cell lies."""
        return Counter(place for way in self.ways for place in set(way))


def _frame_of(core: gym.Env) -> MapFrame | None:
    """Return the frame of a map whose users think in x and y, and not in rows and columns."""
    if isinstance(core, Gridworld) and (core.frame.in_metres or "x" in core.feature_names):
        return core.frame
    return None


class GridSurvey:
    """The grid of an environment, and a panel for each stage."""

    def __init__(self, policy: Policy, env: gym.Env) -> None:
        self._policy, self._env = policy, env
        self._staged = next((layer for layer in layers(env) if isinstance(layer, Staged)), None)
        self.has_mission = self._staged is not None
        self.panels = [Panel() for _ in range(self._staged.done if self._staged else 1)]
        self.note = ""
        self.frame = _frame_of(env.unwrapped)
        env.reset(seed=0)
        self.rendering, scene = own_rendering(env), read_scene(env)
        if scene is None and self._place_features() is None:
            raise NoPicture(
                "plot_grid needs a grid: a lake, a cliff, a MiniGrid, one of the worlds, or the "
                "features row and col. Use plot_tree."
            )
        self.caption = self._run(0 if scene is None else len(scene.tiles) + len(scene.tiles[0]))
        self.tiles = self._blank_tiles() if scene is None else scene.tiles
        for panel in self.panels:
            panel.marks = {at: marks for at, marks in panel.marks.items() if self._is_open(at)}

    def _run(self, half_round: int) -> str:
        """Fill the panels, and return what they show."""
        played, self.note = self._play(max(_LONGEST_EPISODE, 2 * _ROUNDS * half_round))
        if not (cells := self._observations_of_cells()):
            return f"The actions taken in {played}"
        rule, interface = self._policy.rule, self._policy.interface
        for stage, place, observation in cells:
            if not isinstance(rule, Table) or rule.entry(interface.key(observation), 0):
                self.panels[stage].marks[place].add(self._mark(self._policy(observation), None))
        return f"The action in each cell, and where {played} went"

    def _play(self, longest: int) -> tuple[str, str]:
        """Return words for the episodes, and for those that were cut off.

        A seed lays out a MiniGrid, so there it stays 0.
        """
        lengths: list[int] = []
        while len(lengths) < _EPISODES and sum(lengths) < _MOST_STEPS:
            lengths.append(
                self._episode(0 if is_minigrid(self._env) else len(lengths), longest + 1)
            )
        cut_off = sum(length > longest for length in lengths)
        note = f"{cut_off} had not ended after {longest:,} steps" if cut_off else ""
        return counted(len(lengths), "episode"), note

    def _episode(self, seed: int, longest: int) -> int:
        """Enter one episode in the panels, and return its steps."""
        start = self._env.reset(seed=seed)
        panel, facing, steps = self.panels[0], self._facing(), 0
        panel.ways.append(way := [self._place(start[0])])
        for move in itertools.islice(moves(self._env, Actor(self._policy), start), longest):
            panel.marks[way[-1]].add(self._mark(move.action, facing))
            way.append(place := self._place(move.observation))
            facing, steps = self._facing(), steps + 1
            if move.terminated and not move.reward and self._pays_for_success():
                panel.failures.add(place)
            elif self._staged and move.reward:
                panel.arrivals.add(place)
            elif self._staged and self.panels[self._staged.stage] is not panel:
                panel.arrivals.add(place)
                panel = self.panels[self._staged.stage]
                panel.ways.append(way := [place])
        return steps

    def _pays_for_success(self) -> bool:
        return self.has_mission or isinstance(self._env.unwrapped, World)

    def _observations_of_cells(self) -> list[tuple[int, Place, Any]]:
        """Return each stage and cell with its observation, if the policy sees nothing else."""
        interface, core = self._policy.interface, self._env.unwrapped
        names = [column.name for column in interface.columns if column.minus is None]
        names = names[:-1] if self.has_mission else names
        if self._policy.memory > 1 or interface.user_features is not None:
            return []
        if names == ["row", "col"] and count_values(interface.observation_space) <= _MOST_ASKED:
            pairs = ((interface.features(o), o) for o in all_values(interface.observation_space))
            found = [(f[2] if self.has_mission else 0, (f[0], f[1]), o) for f, o in pairs]
            return [each for each in found if each[0] < len(self.panels)]
        is_pose = isinstance(core, Gridworld) and names == list(core.feature_names) == ["x", "y"]
        return list(self._poses(core)) if is_pose else []  # type: ignore[arg-type]

    def _poses(self, world: Gridworld) -> Iterator[tuple[int, Place, Any]]:
        shape = len(self.panels), world.height, world.width
        for stage, row, column in np.ndindex(shape) if np.prod(shape) <= _MOST_ASKED else ():
            pose = np.array([world.frame.x(column + 0.5), world.frame.y(world.height - row - 0.5)])
            seen = {"observation": pose, "stage": stage} if self.has_mission else pose
            yield stage, (row, column), seen

    def _is_open(self, place: Place) -> bool:
        row, column = place
        is_on_grid = 0 <= row < len(self.tiles) and 0 <= column < len(self.tiles[0])
        return is_on_grid and self.tiles[row][column] not in (WALL, BLOCKED, GOAL, HAZARD)

    def _blank_tiles(self) -> list[list[Tile]]:
        seen = (place for panel in self.panels for place in (*panel.marks, *panel.visits))
        places = np.array([(0, 0), *seen])
        rows, columns = places.max(axis=0) + 1
        if places.min() < 0 or rows * columns > _MOST_CELLS:
            raise NoPicture(
                f"plot_grid draws rows and columns from 0, up to {_MOST_CELLS:,} cells."
            )
        return [[FLOOR] * columns for _ in range(rows)]

    def _place_features(self) -> tuple[int, int] | None:
        endings = [name.lower().rpartition("_")[2] for name in self._policy.feature_names]
        column = "col" if "col" in endings else "column"
        is_there = "row" in endings and column in endings
        return (endings.index("row"), endings.index(column)) if is_there else None

    def _place(self, observation: Any) -> Place:
        if (place := agent_place(self._env)) is not None:
            return place
        values = self._policy.interface.features(observation)
        row, column = self._place_features() or (0, 0)
        return values[row], values[column]

    def _facing(self) -> Heading | None:
        """Return where a MiniGrid's agent looks. There, left and right are turns."""
        env = self._env
        return CLOCKWISE[env.get_wrapper_attr("agent_dir")] if is_minigrid(env) else None

    def _mark(self, action: Any, facing: Heading | None) -> Mark:
        index = self._policy.interface.action_index(action)
        name = self._policy.interface.action_names[index].lower()
        headings = _HEADINGS if facing is None else {"forward": facing}
        return index, headings.get(name, (0, 0))
