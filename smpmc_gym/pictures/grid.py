"""A policy on its grid: its action in each cell, and where it really goes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.transforms import Affine2D

from smpmc_gym.envs.record import Variant
from smpmc_gym.envs.worlds.drawing import FLOOR, GOAL, WALL
from smpmc_gym.evaluation.agents import global_generators_kept
from smpmc_gym.evaluation.episodes import play_seeded
from smpmc_gym.pictures.canvas import COLORS, GREY, INK, Picture, add_legend, drawing, label
from smpmc_gym.pictures.scene import BLOCKED, Place
from smpmc_gym.pictures.survey import CLOCKWISE, GridSurvey, Mark, Panel
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.output import PathLike
from smpmc_gym.policy.text import LONGEST_VALUE, variant_words

_MOST_IN_LEGEND = 12
_MOST_IN_TITLE = 6
_MOST_PANELS = 12
_LEAST_FOR_ARROWS = 0.2
"""In inches. A smaller cell is filled with the colour of its action."""
_LEAST_FOR_LETTERS = 0.4
_MARKERS = dict(zip(CLOCKWISE, ">v<^", strict=True))
_VISITED = (1.0, 0.85, 0.25)
_SPOTS: dict[str, dict[str, Any]] = {
    "start": {"marker": "o", "mfc": "none", "mec": INK, "mew": 1.8},
    "goal": {"marker": "s", "mfc": "#009e73", "mec": INK, "mew": 1.2},
    "stage done": {"marker": "*", "mfc": "#f0e442", "mec": INK, "mew": 0.8},
    "failure": {"marker": "x", "mec": "#c1121f", "mew": 1.8},
}


def draw_grid(policy: Policy, variant: Variant, path: PathLike | None) -> Picture:
    """Draw a policy on a variant's grid, and write it to `path` if there is one."""
    with global_generators_kept():
        survey = play_seeded(variant.make, np.random.default_rng(0), partial(GridSurvey, policy))
    stages, rows, columns = _stages_to_show(survey), len(survey.tiles), len(survey.tiles[0])
    across = min(math.ceil(math.sqrt(len(stages) * rows / columns)), len(stages))
    down = math.ceil(len(stages) / across)
    cell = min(0.7, (9 if len(stages) == 1 else 12) / max(rows * down, columns * across))
    width = max((cell * columns + 0.6) * across + 2.2, 5.6)
    height = max((cell * rows + 0.8) * down + 0.6, 2.8)
    with drawing(width, height, path) as (picture, first):
        first.remove()
        keys: dict[str, Line2D] = {}
        for at, stage in enumerate(stages, start=1):
            axes = picture.add_subplot(down, across, at)
            keys |= _Painter(axes, survey, cell).draw(survey.panels[stage])
            unvisited = "" if survey.panels[stage].ways else ", in no episode"
            axes.set_title(f"stage {stage}{unvisited}" if survey.has_mission else "")
        title = label(_variant_title(variant), int(width * 10), 2)
        picture.suptitle("\n".join(filter(None, [survey.caption, title, survey.note])), size=10)
        _draw_legend(picture.axes[across - 1], policy, survey.panels, keys)
    return picture


def _stages_to_show(survey: GridSurvey) -> list[int]:
    """Return all stages or, if they are many, those that episodes came to most often."""
    stages = sorted(range(len(survey.panels)), key=lambda stage: -len(survey.panels[stage].ways))
    if len(stages) > _MOST_PANELS:
        stages = [stage for stage in stages[:_MOST_PANELS] if survey.panels[stage].ways]
    return sorted(stages)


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


class _Painter:
    """Draws one panel. It counts in columns and rows, which a map's frame turns into x and y."""

    def __init__(self, axes: Axes, survey: GridSurvey, cell: float) -> None:
        self._axes, self._survey, self._cell = axes, survey, cell
        self._rows, self._columns = len(survey.tiles), len(survey.tiles[0])
        self._has_arrows = cell >= _LEAST_FOR_ARROWS or survey.rendering is not None
        self._to_data = Affine2D()
        if (frame := survey.frame) is not None:
            self._to_data.scale(1, -1).translate(0.5, self._rows - 0.5).scale(frame.cell)
            self._to_data.rotate(frame.yaw).translate(frame.left, frame.bottom)
        self._in_cells: dict[str, Any] = {"transform": self._to_data + axes.transData}

    def draw(self, panel: Panel) -> dict[str, Line2D]:
        """Draw a panel, and return the legend's key to each thing in it but the actions."""
        self._draw_floor(panel)
        keys = self._draw_cells(panel) if self._has_arrows else self._draw_ways(panel)
        spots = {"start": {way[0] for way in panel.ways}, "stage done": panel.arrivals}
        spots |= {"goal": self._goals(), "failure": panel.failures}
        keys |= {name: self._draw_spots(name, places) for name, places in spots.items() if places}
        self._draw_axes()
        return keys

    def _draw_floor(self, panel: Panel) -> None:
        pixels: Any = self._survey.rendering
        if pixels is None:
            colors = np.array([[tile.color for tile in row] for row in self._survey.tiles]) / 255
            pixels = 0.55 + 0.45 * colors if self._has_arrows else colors
            for place, marks in () if self._has_arrows else panel.marks.items():
                pixels[place] = 0.6 + 0.4 * np.array(to_rgb(_color(min(marks)[0])))
        self._draw_image(pixels, alpha=None if self._survey.rendering is None else 0.8)

    def _draw_image(self, pixels: Any, alpha: float | None = None) -> None:
        extent = (-0.5, self._columns - 0.5, self._rows - 0.5, -0.5)
        self._axes.imshow(
            pixels, extent=extent, alpha=alpha, interpolation="nearest", **self._in_cells
        )

    def _draw_cells(self, panel: Panel) -> dict[str, Line2D]:
        """Shade each cell by how many episodes came there, and draw its letter and its actions."""
        shade, visits = np.tile([*_VISITED, 0.0], (self._rows, self._columns, 1)), panel.visits
        for place, count in visits.items():
            shade[place][3] = 0.1 + 0.45 * count / len(panel.ways)
        self._draw_image(shade)
        if self._survey.rendering is None:
            self._draw_lattice()
        for place, marks in panel.marks.items():
            self._draw_marks(place, sorted(marks), alpha=1.0 if visits[place] else 0.3)
        return {"visited": Line2D([], [], ls="", marker="s", color=_VISITED, alpha=0.6)}

    def _draw_lattice(self) -> None:
        rows, columns = np.arange(self._rows + 1) - 0.5, np.arange(self._columns + 1) - 0.5
        self._axes.hlines(rows, -0.5, columns[-1], GREY, linewidth=0.5, **self._in_cells)
        self._axes.vlines(columns, -0.5, rows[-1], GREY, linewidth=0.5, **self._in_cells)
        looks: dict[str, Any] = {
            "ha": "left",
            "va": "top",
            "size": 15 * self._cell,
            "color": INK,
        } | self._in_cells
        for row, column in np.ndindex(self._rows, self._columns):
            if (tile := self._survey.tiles[row][column]) not in (FLOOR, WALL, BLOCKED):
                self._axes.text(column - 0.43, row - 0.42, tile.letter, **looks)

    def _draw_ways(self, panel: Panel) -> dict[str, Line2D]:
        ways = [np.array(way)[:, ::-1] for way in panel.ways]
        alpha = max(0.06, 1 / max(len(ways), 1))
        self._axes.add_collection(LineCollection(ways, color=INK, alpha=alpha, **self._in_cells))
        return {"episodes": Line2D([], [], color=INK)}

    def _goals(self) -> set[Place]:
        """Return the goals of a grid whose cells are too small for letters."""
        cells = () if self._cell >= _LEAST_FOR_LETTERS else np.ndindex(self._rows, self._columns)
        return {(r, c) for r, c in cells if self._survey.tiles[r][c] == GOAL}

    def _draw_spots(self, name: str, places: Iterable[Place]) -> Line2D:
        rows, columns = np.array(sorted(places)).T
        size = max(10, 60 * self._cell) if name == "start" else max(7, 24 * self._cell)
        size *= 1.6 if name == "stage done" else 1
        looks: dict[str, Any] = _SPOTS[name] | {"ls": "", "clip_on": False, "zorder": 4}
        self._axes.plot(columns, rows, markersize=size, label=name, **looks, **self._in_cells)
        return Line2D([], [], markersize=9, **looks)

    def _draw_axes(self) -> None:
        axes, frame = self._axes, self._survey.frame
        edges = [(x, y) for x in (-0.51, self._columns - 0.49) for y in (-0.51, self._rows - 0.49)]
        xs, ys = self._to_data.transform(edges).T
        axes.set(xlim=(xs.min(), xs.max()), ylim=(ys.min(), ys.max()))
        if frame is None:
            step = max(1, round(0.4 / self._cell))
            axes.set(xticks=range(0, self._columns, step), yticks=range(0, self._rows, step))
            axes.set(xlabel="col", ylabel="row")
            axes.invert_yaxis()
        else:
            axes.set(xlabel="x" + " (m)" * frame.in_metres, ylabel="y" + " (m)" * frame.in_metres)
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)

    def _draw_marks(self, place: Place, marks: list[Mark], alpha: float) -> None:
        """Draw a cell's actions: one arrow across it, several from its middle, or else dots."""
        (row, column), cell = place, self._cell
        looks: dict[str, Any] = self._in_cells | {"alpha": alpha}
        arrows = [mark for mark in marks if mark[1] != (0, 0)]
        back, length = (0.27, 0.54) if len(arrows) == 1 else (0.0, 0.4)
        shape: dict[str, Any] = {
            "width": 0.05,
            "head_width": 0.2,
            "head_length": 0.17,
            "linewidth": 0.6 * cell,
        }
        shape |= {"ec": "white", "length_includes_head": True}
        for action, (right, down) in arrows:
            x, y = column - back * right, row - back * down
            self._axes.arrow(
                x, y, length * right, length * down, fc=_color(action), **shape, **looks
            )
        dots = [action for action, heading in marks if heading == (0, 0)]
        looks |= {"markersize": 12 * cell, "mec": "white", "mew": 0.8 * cell}
        for index, action in enumerate(dots):
            left = min(0.18, 0.7 / len(dots)) * index
            self._axes.plot(column + 0.35 - left, row + 0.35, "o", color=_color(action), **looks)


def _color(action: int) -> str:
    return COLORS[action % len(COLORS)]


def _draw_legend(
    axes: Axes, policy: Policy, panels: list[Panel], others: dict[str, Line2D]
) -> None:
    marks = {mark for panel in panels for marks in panel.marks.values() for mark in marks}
    markers = {action: _MARKERS.get(heading, "o") for action, heading in sorted(marks)}
    shown = sorted(markers)[:_MOST_IN_LEGEND]
    keys = [Line2D([], [], color=_color(action), ls="", marker=markers[action]) for action in shown]
    names = [label(policy.interface.action_names[action], 18) for action in shown]
    add_legend(axes, [*keys, *others.values()], [*names, *others])
