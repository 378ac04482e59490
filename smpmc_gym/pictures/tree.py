"""A tree as boxes and lines: downwards, or sideways where that fits a screen better."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, Patch
from matplotlib.textpath import text_to_path

from smpmc_gym.model.mdp import Floats
from smpmc_gym.model.tree import LEAF, Tree
from smpmc_gym.pictures.canvas import COLORS, GREY, Picture, drawing, label
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.output import PathLike
from smpmc_gym.policy.text import (
    CategoryQuestion,
    leaf_words,
    questions_of,
    test_words,
    worth_words,
)

MOST_NODES_DRAWN = 1_001

_LINE_LETTERS = 20
_MOST_CATEGORIES = 5

# Lengths are in inches.
_FONT = 10
_LINE = 0.17
_PADDING = 0.08
_GAP = 0.1
_LEVEL_GAP = 0.44
_MARGIN = 0.15
_SCREEN = (14.0, 11.0)


def draw_tree(policy: Policy, tree: Tree, path: PathLike | None) -> Picture:
    """Draw a tree, and write it to `path` if there is one.

    A sampled tree has dashed boxes and a caption with its claim, so that none takes it for proved.
    """
    boxes = _boxes(policy, tree)
    texts = [label(box.words, _LINE_LETTERS, 6) for box in boxes]
    sizes = np.array([_box_size(text) for text in texts])
    layouts = [_layout(tree, sizes, along) + _MARGIN for along in (0, 1)]
    sideways, downwards = ((c + sizes / 2).max(axis=0) / _SCREEN for c in layouts)
    along = 1 if downwards.max() <= max(1, sideways.max()) else 0
    centres = layouts[along]
    width, height = (centres + sizes / 2).max(axis=0) + _MARGIN
    is_proof = policy.certificate.confidence is None
    caption = "" if is_proof else f"Sampled: {worth_words(policy)}"
    if caption:
        size = _box_size(caption)
        centres[:, 0] += max(0, size[0] - width) / 2
        width, height = max(width, size[0]), height + size[1]
    with drawing(width, height, path) as (picture, axes):
        picture.set_layout_engine("none")
        axes.set(position=(0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))
        axes.set_axis_off()
        if caption:
            axes.text(width / 2, height - _MARGIN, caption, ha="center", size=_FONT, style="italic")
        for node, text in enumerate(texts):
            box = _draw_box(axes, centres[node], sizes[node], text, int(tree.action[node]))
            box.set_linestyle("solid" if is_proof else "dashed")
        for node in np.flatnonzero(tree.feature != LEAF).tolist():
            children = tree.left[node], tree.right[node]
            for child, word in zip(children, boxes[node].answers, strict=True):
                _draw_branch(axes, centres[[node, child]], sizes[child], along, word)
    return picture


class _Box(NamedTuple):
    words: str
    answers: tuple[str, str] = ("yes", "no")
    """What leads to the left and to the right."""


def _boxes(policy: Policy, tree: Tree) -> list[_Box]:
    """Label each node. A test of a category asks for the shorter side."""
    questions = dict(_questions_by_order(policy, tree)) | questions_of(policy, tree)

    def box(node: int) -> _Box:
        if node in questions:
            return _category_box(questions[node])
        if tree.feature[node] == LEAF:
            return _Box(leaf_words(policy, int(tree.action[node]), int(tree.next_memory[node])))
        return _Box(test_words(policy, int(tree.feature[node]), int(tree.threshold[node])))

    return list(map(box, range(tree.n_nodes)))


def _questions_by_order(policy: Policy, tree: Tree) -> Iterator[tuple[int, CategoryQuestion]]:
    """Name the values that the tests above leave, for a tree that does not know its sides."""
    columns = policy.interface.columns
    left_over = {0: {i: range(len(c.categories)) for i, c in enumerate(columns) if c.categories}}
    for node in np.flatnonzero(tree.feature != LEAF).tolist():
        feature, threshold = int(tree.feature[node]), int(tree.threshold[node])
        spans = left_over[tree.left[node]] = left_over[tree.right[node]] = left_over[node]
        if threshold in (span := spans.get(feature, range(0)))[:-1]:
            left, right = range(span.start, threshold + 1), range(threshold + 1, span.stop)
            left_over[tree.left[node]] = spans | {feature: left}
            left_over[tree.right[node]] = spans | {feature: right}
            is_left = len(left) <= len(right)
            names = map(columns[feature].value_words, left if is_left else right)
            yield node, CategoryQuestion(columns[feature].name, tuple(names), is_left)


def _category_box(question: CategoryQuestion) -> _Box:
    *names, last = question.values
    if len(names) >= _MOST_CATEGORIES:
        names, last = names[: _MOST_CATEGORIES - 1], f"{len(names) - _MOST_CATEGORIES + 2} more"
    words = f"{question.feature} is " + " or ".join(filter(None, [", ".join(names), last]))
    return _Box(words) if question.yes_is_left else _Box(words, ("no", "yes"))


def _box_size(text: str) -> tuple[float, float]:
    font = FontProperties(family="DejaVu Sans", size=_FONT)
    lines = text.split("\n")
    points = max(text_to_path.get_text_width_height_descent(s, font, False)[0] for s in lines)
    return max(0.4, 1.04 * points / 72 + 2 * _PADDING), len(lines) * _LINE + 1.5 * _PADDING


def _layout(tree: Tree, sizes: Floats, along: int) -> Floats:
    """Return the centre of each box. Subtrees move together until they touch on some level.

    An outline has, for each level of a subtree, its two edges as seen from its root's centre.
    """
    halves = (sizes[:, 1 - along] + _GAP) / 2
    outlines = [np.array([[-half, half]]) for half in halves]
    spread, tests = np.zeros(tree.n_nodes), np.flatnonzero(tree.feature != LEAF)
    for node in tests[::-1]:
        left, right = outlines[tree.left[node]], outlines[tree.right[node]]
        shared = min(len(left), len(right))
        spread[node] = (left[:shared, 1] - right[:shared, 0]).max() / 2
        left, right = left - spread[node], right + spread[node]
        both = np.column_stack([left[:shared, 0], right[:shared, 1]])
        outlines[node] = np.vstack([outlines[node], both, left[shared:], right[shared:]])
    across, depths = np.full(tree.n_nodes, -outlines[0].min()), np.zeros(tree.n_nodes, np.int64)
    for node in tests:
        children = [tree.left[node], tree.right[node]]
        across[children] = across[node] - spread[node], across[node] + spread[node]
        depths[children] = depths[node] + 1
    levels = np.zeros(depths.max() + 1)
    np.maximum.at(levels, depths, sizes[:, along] + _LEVEL_GAP)
    lengthwise = (np.cumsum(levels) - levels)[depths] + sizes[:, along] / 2
    return np.column_stack([across, lengthwise] if along else [lengthwise, across])


def _draw_box(axes: Axes, centre: Floats, size: Floats, text: str, action: int) -> Patch:
    edge = GREY if action < 0 else COLORS[action % len(COLORS)]
    fill = (1, 1, 1) if action < 0 else tuple(0.8 + 0.2 * np.array(to_rgb(edge)))
    shape = "round,pad=0,rounding_size=0.06"
    left, top = centre - size / 2
    axes.text(centre[0], centre[1], text, ha="center", va="center", size=_FONT, zorder=3)
    return axes.add_patch(
        FancyBboxPatch((left, top), size[0], size[1], shape, fc=fill, ec=edge, zorder=2)
    )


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
