"""A policy as arrows on the grid."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from itertools import islice
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from smpmc_gym.envs.record import Variant
from smpmc_gym.envs.worlds.drawing import FLOOR, GOAL, HAZARD, WALL, Tile
from smpmc_gym.evaluation.agents import Actor, global_generators_kept
from smpmc_gym.evaluation.episodes import moves, play_seeded
from smpmc_gym.pictures.canvas import COLORS, GREY, INK, Picture, add_legend, drawing, label
from smpmc_gym.pictures.scene import (
    BLOCKED,
    NoPicture,
    Place,
    is_minigrid,
    own_rendering,
    read_scene,
)
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.output import PathLike
from smpmc_gym.policy.spaces import all_values, count_values
from smpmc_gym.policy.table import Table
from smpmc_gym.policy.text import LONGEST_VALUE, variant_words

_EPISODES = 100
_LONGEST_EPISODE = 200
_MOST_CELLS = 10_000
_MOST_IN_LEGEND = 12
_MOST_IN_TITLE = 6
_Heading = tuple[int, int]
"""To the right and down. (0, 0) for an action that is no move."""
_CLOCKWISE = ((1, 0), (0, 1), (-1, 0), (0, -1))
_MARKERS = dict(zip(_CLOCKWISE, ">v<^", strict=True))
_HEADINGS = dict(zip(("right", "down", "left", "up"), _CLOCKWISE, strict=True))
_HEADINGS |= zip(("east", "south", "west", "north"), _CLOCKWISE, strict=True)


def draw_grid(policy: Policy, variant: Variant, path: PathLike | None) -> Picture:
    """Draw a policy on a variant's grid, and write it to `path` if there is one."""
    with global_generators_kept():
        survey = play_seeded(variant.make, np.random.default_rng(0), partial(_Survey, policy))
    tiles, caption, rendering = survey.tiles, survey.caption, survey.rendering
    rows, columns = len(tiles), len(tiles[0])
    cell = min(0.7, 9 / max(rows, columns))
    width = max(cell * columns + 2.6, 5.6)
    with drawing(width, cell * rows + 1.3, path) as (picture, axes):
        if rendering is None:
            _draw_tiles(axes, tiles, cell)
        else:
            axes.imshow(rendering, extent=(-0.5, columns - 0.5, rows - 0.5, -0.5), alpha=0.8)
        _draw_axes(axes, rows, columns, cell)
        for place, marks in survey.marks.items():
            _draw_marks(axes, place, sorted(marks), cell)
        title = label(_variant_title(variant), int(width * 10), 2)
        picture.suptitle(f"{caption}\n{title}".strip(), size=10)
        _draw_legend(axes, policy, {mark for marks in survey.marks.values() for mark in marks})
    return picture


def _variant_title(variant: Variant) -> str:
    """Name a variant, without the maps and long lists of cells that the picture shows anyway."""
    short = {
        n: v for n, v in variant.params.items() if len(variant_words({"": v})) <= LONGEST_VALUE
    }
    blocked = [value for name, value in short.items() if name.startswith("blocked_")]
    if sum(value is True for value in blocked) > _MOST_IN_TITLE:
        others = {name: value for name, value in short.items() if not name.startswith("blocked_")}
        short = others | {"blocked": f"{sum(blocked)} of {len(blocked)}"}
    return variant_words(short) if short else ""


class _Survey:
    """Finds what the policy does in each cell."""

    def __init__(self, policy: Policy, env: gym.Env) -> None:
        self.policy, self.env = policy, env
        self.marks: dict[Place, set[tuple[int, _Heading]]] = defaultdict(set)
        env.reset(seed=0)
        self.rendering = own_rendering(env)
        self.tiles, self.caption = self._run()

    def _run(self) -> tuple[list[list[Tile]], str]:
        scene = read_scene(self.env)
        if scene is None and self._place_features() is None:
            raise NoPicture(
                "plot_grid needs a grid: a lake, a cliff, a MiniGrid, one of the worlds, or the "
                "features row and col. Use plot_tree."
            )
        caption = self._ask_everywhere() if self._sees_place_alone() else self._play()
        if scene is None:
            return self._blank_tiles(), caption
        for row, column in list(self.marks):
            on_grid = row < len(scene.tiles) and column < len(scene.tiles[0])
            if not on_grid or scene.tiles[row][column] in (WALL, BLOCKED, GOAL, HAZARD):
                del self.marks[row, column]
        return scene.tiles, caption

    def _blank_tiles(self) -> list[list[Tile]]:
        places = np.array([(0, 0), *self.marks])
        rows, columns = places.max(axis=0) + 1
        if places.min() < 0 or rows * columns > _MOST_CELLS:
            raise NoPicture(
                f"plot_grid draws rows and columns from 0, up to {_MOST_CELLS:,} cells."
            )
        return [[FLOOR] * columns for _ in range(rows)]

    def _place_features(self) -> tuple[int, int] | None:
        endings = [name.lower().rpartition("_")[2] for name in self.policy.feature_names]
        column = "col" if "col" in endings else "column"
        is_there = "row" in endings and column in endings
        return (endings.index("row"), endings.index(column)) if is_there else None

    def _sees_place_alone(self) -> bool:
        interface = self.policy.interface
        is_plain = self.policy.memory == 1 and interface.user_features is None
        names = [column.name for column in interface.columns if column.minus is None]
        is_place = is_plain and names == ["row", "col"]
        return is_place and count_values(interface.observation_space) <= _MOST_CELLS

    def _ask_everywhere(self) -> str:
        rule, interface = self.policy.rule, self.policy.interface
        for observation in all_values(interface.observation_space):
            if not isinstance(rule, Table) or rule.entry(interface.key(observation), 0):
                row, column = interface.features(observation)[:2]
                self._mark(self.policy(observation), (row, column), self._facing())
        return "The action in each cell"

    def _play(self) -> str:
        """Mark the actions of many episodes. A seed lays out a MiniGrid, so there it stays 0."""
        for episode in range(_EPISODES):
            start = self.env.reset(seed=0 if is_minigrid(self.env) else episode)
            place, facing = self._place(start[0]), self._facing()
            for move in islice(moves(self.env, Actor(self.policy), start), _LONGEST_EPISODE):
                self._mark(move.action, place, facing)
                if not move.ends:
                    place, facing = self._place(move.observation), self._facing()
        return f"The actions taken in {_EPISODES} episodes"

    def _place(self, observation: Any) -> Place:
        if (scene := read_scene(self.env)) is not None:
            return scene.agent
        values = self.policy.interface.features(observation)
        row, column = self._place_features() or (0, 0)
        return values[row], values[column]

    def _facing(self) -> _Heading | None:
        """Return where a MiniGrid's agent looks. There, left and right are turns."""
        return _CLOCKWISE[self.env.get_wrapper_attr("agent_dir")] if is_minigrid(self.env) else None

    def _mark(self, action: Any, place: Place, facing: _Heading | None) -> None:
        index = self.policy.interface.action_index(action)
        name = self.policy.interface.action_names[index].lower()
        headings = _HEADINGS if facing is None else {"forward": facing}
        self.marks[place].add((index, headings.get(name, (0, 0))))


def _draw_tiles(axes: Axes, tiles: list[list[Tile]], cell: float) -> None:
    colors = np.array([[tile.color for tile in row] for row in tiles]) / 255
    rows, columns = colors.shape[:2]
    axes.imshow(0.55 + 0.45 * colors, interpolation="none")
    axes.hlines(np.arange(rows + 1) - 0.5, -0.5, columns - 0.5, GREY, linewidth=0.5)
    axes.vlines(np.arange(columns + 1) - 0.5, -0.5, rows - 0.5, GREY, linewidth=0.5)
    for row, column in np.ndindex(rows, columns):
        if (tile := tiles[row][column]) not in (FLOOR, WALL, BLOCKED):
            corner = (column - 0.43, row - 0.42)
            axes.text(*corner, tile.letter, ha="left", va="top", size=15 * cell, color=INK)


def _draw_axes(axes: Axes, rows: int, columns: int, cell: float) -> None:
    step = max(1, round(0.4 / cell))
    axes.set(xticks=range(0, columns, step), yticks=range(0, rows, step))
    axes.set(xlim=(-0.51, columns - 0.49), ylim=(rows - 0.49, -0.51), xlabel="col", ylabel="row")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _draw_marks(axes: Axes, place: Place, marks: list[tuple[int, _Heading]], cell: float) -> None:
    """Draw a cell's actions: one arrow across it, several from its middle, or else dots."""
    row, column = place
    arrows = [mark for mark in marks if mark[1] != (0, 0)]
    back, length = (0.27, 0.54) if len(arrows) == 1 else (0.0, 0.4)
    for action, (right, down) in arrows:
        start = (column - back * right, row - back * down)
        shape = {"width": 0.05, "head_width": 0.2, "head_length": 0.17, "linewidth": 0.6 * cell}
        color = COLORS[action % len(COLORS)]
        axes.arrow(
            *start,
            length * right,
            length * down,
            fc=color,
            ec="white",
            length_includes_head=True,
            **shape,
        )
    dots = [action for action, heading in marks if heading == (0, 0)]
    for index, action in enumerate(dots):
        left = min(0.18, 0.7 / len(dots)) * index
        color = COLORS[action % len(COLORS)]
        spot = (column + 0.35 - left, row + 0.35)
        axes.plot(*spot, "o", color=color, markersize=12 * cell, mec="white", mew=0.8 * cell)


def _draw_legend(axes: Axes, policy: Policy, marks: set[tuple[int, _Heading]]) -> None:
    markers = {action: _MARKERS.get(heading, "o") for action, heading in sorted(marks)}
    shown = sorted(markers)[:_MOST_IN_LEGEND]
    keys = [Line2D([], [], color=COLORS[a % len(COLORS)], ls="", marker=markers[a]) for a in shown]
    names = [label(policy.interface.action_names[action], 18) for action in shown]
    if shown:
        add_legend(axes, keys, names)
