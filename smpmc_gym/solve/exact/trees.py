"""Branch and bound over small trees, from the root down.

A partial tree fixes the options of the rows that come to its leaves, and leaves the other rows
free. That is a box, whose bound holds for each way to complete the tree. Nothing is learned from a
failure, which suits models with many rows that each matter a little: there, conflicts are long and
cost more than they save.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from smpmc_gym.model.tree import HOLE, Leaf, Node, Split, count_tests, has_holes
from smpmc_gym.solve.knowledge import ANY_SIZE
from smpmc_gym.solve.portfolio.strategy import Strategy, share_alternate
from smpmc_gym.solve.workspace import Workspace

_MOST_REMEMBERED = 1_000_000


class OpenSubtree(NamedTuple):
    """A subtree still to be chosen. Place 1 is the root; `2p` and `2p + 1` are below `p`."""

    tests: int
    place: int
    rows: int
    template: Node = HOLE
    """The part of the template that it must fit."""


class PartialTree(NamedTuple):
    """The trees with so many tests that complete `nodes`. With no `gaps` yet, larger ones too."""

    tests: int
    gaps: tuple[OpenSubtree, ...] | None = None
    nodes: tuple[tuple[int, Leaf | tuple[int, int]], ...] = ()
    picks: int = 0
    has_new_leaf: bool = False
    portion: float = 1.0
    """Roughly, its part of all trees of its size."""


class TreeBranching(Strategy[PartialTree]):
    """Takes the sizes in turn, and drops a partial tree once a witness bounds it too low."""

    seeks_trees, is_complete = True, True

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._failed: set[bytes] = set()
        self._failed_at = -math.inf
        self._history: list[tuple[int, int, float]] = []

    def start(self) -> list[PartialTree]:
        return [PartialTree(self.workspace.trees.fewest_tests)]

    def is_open(self, part: PartialTree) -> bool:
        return part.tests <= min(self.knowledge.max_tests, self.workspace.trees.most_tests)

    def promise(self, parts: list[PartialTree], spent: int) -> float:
        """Return more if, at its recent pace, this search will soon finish the size."""
        tests = min(part.tests for part in parts)
        left = sum(part.portion for part in parts if part.tests == tests)
        self._history = [mark for mark in self._history if mark[0] == tests] + [
            (tests, spent, left)
        ]
        _, then, left_then = next(mark for mark in self._history if 3 * mark[1] >= 2 * spent)
        if then >= spent:
            return 1.0
        pace = (left_then - left) / (spent - then)
        return min(3.0, max(0.2, 4 * spent * pace / max(left, 1e-9)))

    def share(self, parts: list[PartialTree], takers: int) -> list[PartialTree]:
        if parts[-1].gaps is None and takers > 1:
            parts[-1:] = self._children(parts[-1])
        current = [part for part in parts if part.tests == parts[-1].tests]
        taken = share_alternate(current, takers)
        parts[len(parts) - len(current) - len(taken) :] = current
        return taken

    def put_back(self, parts: list[PartialTree], returned: list[PartialTree]) -> None:
        parts[:] = sorted(parts + returned, key=lambda part: -part.tests)

    def advance(self, parts: list[PartialTree], until: int) -> None:
        meter = self.workspace.meter
        while parts and self.is_open(parts[-1]) and meter.spent < until:
            parts[-1:] = children = self._children(parts[-1])
            meter.charge((8_000 + len(self.workspace.trees.rows) // 4) * (1 + len(children)))

    def _children(self, partial: PartialTree) -> list[PartialTree]:
        trees = self.workspace.trees
        if partial.gaps is None:
            whole = OpenSubtree(partial.tests, 1, trees.everything, trees.template)
            return [PartialTree(partial.tests + 1), PartialTree(partial.tests, (whole,))]
        if partial.tests < self.knowledge.fewest_tests:
            return []
        if not partial.gaps:
            return [partial] if self._is_found(partial) else []
        # A bound costs a few chains, so it pays only while a test is still to be chosen.
        if partial.has_new_leaf and partial.gaps[-1].tests and self._is_hopeless(partial):
            return []
        gap, rest = partial.gaps[0], partial.gaps[1:]
        children = list((self._tested if gap.tests else self._labelled)(partial, gap, rest))
        return [PartialTree(*child[:-1], partial.portion / len(children)) for child in children]

    def _labelled(
        self, partial: PartialTree, gap: OpenSubtree, rest: tuple[OpenSubtree, ...]
    ) -> Iterator[PartialTree]:
        trees = self.workspace.trees
        assert isinstance(gap.template, Leaf)
        leaves = trees.leaves if gap.template == HOLE else [gap.template]
        for leaf in leaves if gap.rows else leaves[:1]:
            if not gap.rows & ~trees.may_take(leaf):
                picks = partial.picks | trees.picks(leaf, gap.rows)
                yield PartialTree(
                    partial.tests, rest, (*partial.nodes, (gap.place, leaf)), picks, True
                )

    def _tested(
        self, partial: PartialTree, gap: OpenSubtree, rest: tuple[OpenSubtree, ...]
    ) -> Iterator[PartialTree]:
        room = 2 ** min(self.knowledge.question.max_depth - gap.place.bit_length(), 60) - 1
        sizes = range(max(0, gap.tests - 1 - room), min(gap.tests - 1, room) + 1)
        below = gap.template[2:] if isinstance(gap.template, Split) else (HOLE, HOLE)
        on_left, on_right = map(_sizes_that_fit, below)
        fitting = [size for size in sizes if size in on_left and gap.tests - 1 - size in on_right]
        for test, left in self._first_tests(gap):
            for size in fitting:
                first = OpenSubtree(size, 2 * gap.place, left, below[0])
                second = OpenSubtree(
                    gap.tests - 1 - size, 2 * gap.place + 1, gap.rows ^ left, below[1]
                )
                nodes = (*partial.nodes, (gap.place, test))
                yield PartialTree(
                    partial.tests, tuple(sorted((first, second, *rest))), nodes, partial.picks
                )

    def _first_tests(self, gap: OpenSubtree) -> Iterator[tuple[tuple[int, int], int]]:
        """Yield the template's test, or else one for each way to part the rows, with its left."""
        trees, seen = self.workspace.trees, {0, gap.rows}
        if isinstance(gap.template, Split):
            yield gap.template[:2], gap.rows & trees.goes_left(*gap.template[:2])
            return
        for test in trees.tests:
            if (left := gap.rows & trees.goes_left(*test)) not in seen:
                seen |= {left, gap.rows ^ left}
                yield test, left

    def _is_hopeless(self, partial: PartialTree) -> bool:
        assert partial.gaps is not None
        workspace, trees = self.workspace, self.workspace.trees
        picks = partial.picks | trees.anything(sum(gap.rows for gap in partial.gaps))
        if self._has_failed(picks):
            return True
        box = trees.box(picks) & workspace.rules.box
        for witness in workspace.obligations(box):
            needed = witness.needs(self.knowledge.tree_cutoff)
            if not witness.model.restrict(box).reaches(needed, hastily=True):
                workspace.promote(witness)
                self._failed.add(trees.digest(picks))
                return True
        return False

    def _is_found(self, partial: PartialTree) -> bool:
        workspace, trees = self.workspace, self.workspace.trees
        if self._has_failed(partial.picks) or not workspace.rules.allows(trees.box(partial.picks)):
            return False
        tree = _assembled(dict(partial.nodes), 1)
        if workspace.offer(trees.box(partial.picks), self.knowledge.tree_cutoff, tree) is None:
            return True
        self._failed.add(trees.digest(partial.picks))
        return False

    def _has_failed(self, picks: int) -> bool:
        if self.knowledge.tree_cutoff < self._failed_at or len(self._failed) > _MOST_REMEMBERED:
            self._failed.clear()
        self._failed_at = self.knowledge.tree_cutoff
        return self.workspace.trees.digest(picks) in self._failed


def _sizes_that_fit(template: Node) -> range:
    """Return how many tests a tree that fits a template can have."""
    fewest = count_tests(template)
    return range(fewest, ANY_SIZE if has_holes(template) else fewest + 1)


def _assembled(nodes: dict[int, Leaf | tuple[int, int]], place: int) -> Node:
    if isinstance(node := nodes[place], Leaf):
        return node
    return Split(*node, _assembled(nodes, 2 * place), _assembled(nodes, 2 * place + 1))
