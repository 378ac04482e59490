"""Value by variant, against tree size, and against training steps."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from smpmc_gym.evaluation.reports import Evaluation, Verification
from smpmc_gym.evaluation.tabular import Report, Series
from smpmc_gym.model.mdp import Floats
from smpmc_gym.pictures.canvas import COLORS, GREY, Picture, add_legend, drawing, label
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.certificate import VariantKey
from smpmc_gym.policy.output import PathLike
from smpmc_gym.policy.record import outline
from smpmc_gym.policy.text import number_words, value_name, variant_labels, variant_words

_MOST_NAMED_VARIANTS = 24
_MARKERS = "osD^vPX*<>p"
_MARKS_A_LINE = 4
_INFINITE = "Infinite values are not drawn."


def draw_values(report: Report, path: PathLike | None) -> Picture:
    """Give each of a few variants a row. Of many, draw each agent's values from worst to best."""
    if isinstance(report, Verification) and report.curves:
        return _draw_curves(report, path)
    agents = report._series()
    rows = [(key, False) for key in dict.fromkeys(k for a in agents for k in a.values)]
    rows += [(key, True) for key in dict.fromkeys(k for a in agents for k in a.held_out)]
    are_few = len(rows) <= _MOST_NAMED_VARIANTS
    height = 1.2 + len(rows) * max(0.42, 0.08 * len(agents)) if are_few else 4.2
    with drawing(8.5, max(height, 1 + 0.24 * len(agents)), path) as (picture, axes):
        if are_few:
            _draw_rows(axes, agents, rows)
        else:
            _draw_ranks(axes, agents)
        if are_few and isinstance(report, Evaluation):
            ends = np.array([(estimate.low, estimate.high) for estimate in report]).T
            low, high = np.where(np.isfinite(ends), ends, np.nan)
            axes.hlines(range(len(rows)), low, high, COLORS[0])
        values = [value for a in agents for value in (*a.values.values(), *a.held_out.values())]
        ranges = " and ".join(getattr(report, "ranges", ()))
        points = label(f", at five even points of {ranges}", 60) * bool(ranges)
        axes.set_title(_noted(f"Value by variant{points}.", values))
        keys = [line for line in axes.lines if line.get_gid() == "agent"]
        add_legend(axes, keys, [label(agent.name, 24) for agent in agents])
    return picture


def draw_sizes(trees: Mapping[int, Policy], path: PathLike | None) -> Picture:
    """Draw each tree's value over its limit of nodes, and the bound where it is not proved best."""
    sizes = np.array(sorted(trees))
    proofs = [trees[size].certificate for size in sizes]
    values = np.array([proof.value for proof in proofs])
    bounds = np.array([proof.bound for proof in proofs])
    proved = np.array([proof.optimal for proof in proofs])
    with drawing(6.5, 3.9, path) as (picture, axes):
        axes.plot(sizes, values, color=COLORS[0], linewidth=1)
        if proved.any():
            axes.plot(sizes[proved], values[proved], "o", color=COLORS[0], label="proved best")
        if not proved.all():
            found = sizes[~proved], values[~proved]
            axes.plot(*found, "o", color=COLORS[0], markerfacecolor="white", label="best found")
            axes.plot(
                sizes[~proved], bounds[~proved], "_", color=GREY, markersize=12, label="bound"
            )
        figure = "mean" if proofs[0].over == "mean" else "worst-case"
        axes.set_title(_noted(f"Best {figure} value by size.", values.tolist()))
        what = value_name(outline(trees[sizes[0]].objective))
        axes.set(xlabel="most nodes allowed", ylabel=what)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if np.diff(sizes).min(initial=sizes[-1]) * 20 >= sizes[-1]:
            axes.set_xticks(sizes)
        picture.legend(loc="outside lower center", ncols=3)
    return picture


def draw_learning(report: Report, path: PathLike | None) -> Picture:
    """Draw a learner as the mean of its runs, in a band from the lowest to the highest."""
    agents = report._series()
    figures = ("worst", "mean") if any(len(a.values) > 1 for a in agents) else ("worst",)
    with drawing(3.5 + 4 * len(figures), max(4, 1 + 0.24 * len(agents)), path) as (picture, first):
        first.remove()
        panels = picture.subplots(1, len(figures), sharey=True, squeeze=False)[0]
        for axes, figure in zip(panels, figures, strict=True):
            keys = [_draw_learner(axes, agents, at, figure) for at in range(len(agents))]
            axes.set_title(f"{figure.capitalize()} value" if len(figures) > 1 else "Value")
            axes.set(xlabel="training steps (band: lowest to highest run)", xlim=(0, None))
            axes.xaxis.set_major_locator(MaxNLocator(5))
        add_legend(panels[-1], keys, [label(agent.name, 24) for agent in agents])
    return picture


def _draw_learner(axes: Axes, agents: list[Series], index: int, figure: str) -> Line2D:
    """An agent that does not learn is a level line, whose markers have places of their own."""
    agent, color, marker = (
        agents[index],
        COLORS[index % len(COLORS)],
        _MARKERS[index % len(_MARKERS)],
    )
    if not agent.curves:
        assert agent.figures is not None
        end = max(other.curves[0][-1].steps for other in agents if other.curves)
        places = [0, *(end * _places(index, len(agents))), end]
        levels, inner = [agent.figures[figure == "mean"]] * len(places), slice(1, -1)
        return axes.plot(places, levels, "--", color=color, marker=marker, markevery=inner, lw=1)[0]
    steps = [point.steps for point in agent.curves[0]]
    runs = np.array([[getattr(point, figure) for point in curve] for curve in agent.curves])
    runs = np.where(np.isfinite(runs), runs, np.nan)
    axes.fill_between(steps, runs.min(axis=0), runs.max(axis=0), color=color, alpha=0.15, lw=0)
    return axes.plot(steps, runs.mean(axis=0), color=color, marker=marker, mfc="none")[0]


def _places(index: int, count: int) -> Floats:
    """Return where one of several lines has its markers, as shares of its length."""
    return (np.arange(_MARKS_A_LINE) + (index + 0.5) / count) / _MARKS_A_LINE


def _draw_curves(report: Verification, path: PathLike | None) -> Picture:
    """Give each range a panel, in which all else is as in the worst variant."""
    count, worst = len(report.curves), report.worst_variant
    side = "at least" if report.maximize else "at most"
    with drawing(7, 0.6 + 3.2 * count, path) as (picture, first):
        first.remove()
        for place, (name, curve) in enumerate(report.curves.items(), start=1):
            axes, (points, values) = picture.add_subplot(count, 1, place), zip(*curve, strict=True)
            axes.plot(points, values, color=COLORS[0], label="exact value")
            axes.plot(worst[name], report.values[worst], "o", color=COLORS[0], label="worst found")
            proved = f"proved: {side} {number_words(report.value)}"
            axes.plot(points, [report.value] * len(points), "--", color=COLORS[1], label=proved)
            others = {other: value for other, value in worst.items() if other != name}
            fixed = f", with {variant_words(others)}" * bool(others)
            axes.set_title(_noted(label(f"Value over {name}{fixed}.", 70, 2), list(values)))
            axes.set(xlabel=label(name, 60), ylabel="value")
        picture.legend(handles=list(axes.lines), loc="outside lower center", ncols=3)
    return picture


def _draw_rows(axes: Axes, agents: list[Series], rows: list[tuple[VariantKey, bool]]) -> None:
    for index, agent in enumerate(agents):
        values = [(agent.held_out if out else agent.values).get(key, math.nan) for key, out in rows]
        heights = np.arange(len(rows)) + 0.75 * ((index + 0.5) / len(agents) - 0.5)
        marker, color = _MARKERS[index % len(_MARKERS)], COLORS[index % len(COLORS)]
        axes.plot(values, heights, marker, color=color, markersize=5, gid="agent")
    names = [label(words, 40, 2) for words in variant_labels([key for key, _ in rows])]
    axes.set_yticks(range(len(rows)), names, size=8)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    for row in range(1, len(rows)):
        axes.axhline(row - 0.5, color=GREY, linewidth=0.4)
    if held_out := sum(out for _, out in rows):
        axes.axhspan(len(rows) - held_out - 0.5, len(rows) - 0.5, color="#eef0f2", zorder=0)
    axes.set_xlabel("value (shaded: held out, no certificate)" if held_out else "value")


def _draw_ranks(axes: Axes, agents: list[Series]) -> None:
    """Each agent has markers at places of its own, so that lines which coincide stay visible."""
    for index, agent in enumerate(agents):
        color, marker = COLORS[index % len(COLORS)], _MARKERS[index % len(_MARKERS)]
        for values, style, gid in ((agent.values, "-", "agent"), (agent.held_out, ":", None)):
            ordered = sorted(values.values(), reverse=not agent.maximize)
            edges = np.linspace(0, 100, len(ordered) + 1)[: 2 * len(ordered)]
            looks: dict[str, Any] = {"color": color, "marker": marker, "markersize": 6}
            steps = edges, ordered + ordered[-1:], style
            axes.plot(*steps, gid=gid, ds="steps-post", markevery=[], **looks)
            if ordered:
                places = _places(2 * index + (gid is None), 2 * len(agents))
                heights = np.array(ordered)[(places * len(ordered)).astype(int)]
                axes.plot(
                    100 * places, heights, ls="", mfc=color if gid else "white", zorder=3, **looks
                )
    dotted = " (dotted: held out, no certificate)" if any(a.held_out for a in agents) else ""
    axes.set(xlabel=f"% of variants, from each agent's worst to its best{dotted}", ylabel="value")


def _noted(title: str, values: list[float]) -> str:
    return title.rstrip(".") if all(map(math.isfinite, values)) else f"{title} {_INFINITE}"
