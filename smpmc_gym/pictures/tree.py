"""A tree as boxes and lines: downwards while it is narrow, and sideways once it is wide."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch
from matplotlib.textpath import text_to_path

from smpmc_gym.model.mdp import Floats
from smpmc_gym.model.tree import LEAF, Tree
from smpmc_gym.pictures.canvas import COLORS, GREY, Picture, drawing, label
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.output import PathLike
from smpmc_gym.policy.text import leaf_words, test_words

MOST_NODES_DRAWN = 1_001

# Lengths are in inches.
_FONT = 10
_LINE = 0.17
_PADDING = 0.08
_GAP = 0.1
_LEVEL_GAP = 0.5
_MARGIN = 0.15
_WIDEST_DOWNWARDS = 10.0


def draw_tree(policy: Policy, tree: Tree, path: PathLike | None) -> Picture:
    line = 26 if tree.depth < 7 else 16
    texts = [label(_node_words(policy, tree, node), line, 12) for node in range(tree.n_nodes)]
    sizes = np.array([_box_size(text) for text in texts])
    downwards = _layout(tree, sizes, 1)
    along = 1 if (downwards + sizes / 2)[:, 0].max() <= _WIDEST_DOWNWARDS else 0
    centres = _layout(tree, sizes, along) + _MARGIN
    width, height = (centres + sizes / 2).max(axis=0) + _MARGIN
    with drawing(width, height, path) as (picture, axes):
        picture.set_layout_engine("none")
        axes.set(position=(0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
        axes.set_axis_off()
        for node, text in enumerate(texts):
            _draw_box(axes, centres[node], sizes[node], text, int(tree.action[node]))
        for node in np.flatnonzero(tree.feature != LEAF).tolist():
            for child, word in ((tree.left[node], "yes"), (tree.right[node], "no")):
                _draw_branch(axes, centres[[node, child]], sizes[child], along, word)
    return picture


def _node_words(policy: Policy, tree: Tree, node: int) -> str:
    if tree.feature[node] == LEAF:
        return leaf_words(policy, int(tree.action[node]), int(tree.next_memory[node]))
    return test_words(policy, int(tree.feature[node]), int(tree.threshold[node]))


def _box_size(text: str) -> tuple[float, float]:
    font = FontProperties(family="DejaVu Sans", size=_FONT)
    lines = text.split("\n")
    points = max(text_to_path.get_text_width_height_descent(s, font, False)[0] for s in lines)
    return max(0.4, 1.04 * points / 72 + 2 * _PADDING), len(lines) * _LINE + 1.5 * _PADDING


def _layout(tree: Tree, sizes: Floats, along: int) -> Floats:
    """Return the centre of each box. Each subtree has a strip of its own, so none overlap."""
    across = 1 - along
    tests = np.flatnonzero(tree.feature != LEAF)
    strips = sizes[:, across] + _GAP
    for node in tests[::-1]:
        strips[node] = max(strips[node], strips[tree.left[node]] + strips[tree.right[node]])
    starts, depths = np.zeros(tree.n_nodes), np.zeros(tree.n_nodes, np.int64)
    for node in tests:
        left, right = tree.left[node], tree.right[node]
        starts[[left, right]] = starts[node], starts[node] + strips[node] - strips[right]
        depths[[left, right]] = depths[node] + 1
    centres = np.zeros_like(sizes)
    centres[:, across] = starts + strips / 2
    for node in tests[::-1]:
        between = centres[[tree.left[node], tree.right[node]], across].mean()
        slack = (strips[node] - sizes[node, across] - _GAP) / 2
        centres[node, across] += np.clip(between - centres[node, across], -slack, slack)
    levels = np.zeros(depths.max() + 1)
    np.maximum.at(levels, depths, sizes[:, along] + _LEVEL_GAP)
    centres[:, along] = (np.cumsum(levels) - levels)[depths] + sizes[:, along] / 2
    return centres


def _draw_box(axes: Axes, centre: Floats, size: Floats, text: str, action: int) -> None:
    edge = GREY if action < 0 else COLORS[action % len(COLORS)]
    fill = (1, 1, 1) if action < 0 else tuple(0.8 + 0.2 * np.array(to_rgb(edge)))
    shape = "round,pad=0,rounding_size=0.06"
    left, top = centre - size / 2
    axes.add_patch(FancyBboxPatch((left, top), size[0], size[1], shape, fc=fill, ec=edge, zorder=2))
    axes.text(centre[0], centre[1], text, ha="center", va="center", size=_FONT, zorder=3)


def _draw_branch(axes: Axes, ends: Floats, size: Floats, along: int, word: str) -> None:
    """Join a parent to its child with right angles, which turn in the gap between the levels."""
    corners = ends.copy()
    edge = ends[1, along] - size[along] / 2
    corners[:, along] = edge - 0.75 * _LEVEL_GAP
    line = np.array([ends[0], *corners, ends[1]])
    axes.plot(line[:, 0], line[:, 1], color=GREY, linewidth=1, zorder=1)
    spot = ends[1].copy()
    spot[along] = edge - 0.375 * _LEVEL_GAP
    backing = {"facecolor": "white", "linewidth": 0, "pad": 1}
    axes.text(spot[0], spot[1], word, ha="center", va="center", size=8, bbox=backing)
