"""Branch and bound over small trees, from the root down.

Where rows are many and each matters a little, conflicts are long and cost more than they save.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from smpmc_gym.model.tree import Leaf, Node, Split
from smpmc_gym.solve.portfolio.strategy import Strategy, share_alternate
from smpmc_gym.solve.workspace import Workspace

_MOST_REMEMBERED = 1_000_000


class Bud(NamedTuple):
    """A subtree still to be chosen. Place 1 is the root; `2p` and `2p + 1` are below `p`."""

    tests: int
    place: int
    rows: int


class Sprout(NamedTuple):
    """The trees with so many tests that complete `nodes`. With no `buds` yet, larger ones too."""

    tests: int
    buds: tuple[Bud, ...] | None = None
    nodes: tuple[tuple[int, Leaf | tuple[int, int]], ...] = ()
    picks: int = 0
    has_new_leaf: bool = False
    portion: float = 1.0
    """Roughly, its part of all trees of its size."""


class Growing(Strategy[Sprout]):
    seeks_trees, is_complete = True, True

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._failed: set[bytes] = set()
        self._failed_at = -math.inf
        self._history: list[tuple[int, int, float]] = []

    def start(self) -> list[Sprout]:
        return [Sprout(0)]

    def is_open(self, part: Sprout) -> bool:
        return part.tests <= min(self.board.max_tests, self.workspace.trees.most_tests)

    def promise(self, parts: list[Sprout], spent: int) -> float:
        """Unlike Z3, this search can tell at its recent pace how long the size will take."""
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

    def share(self, parts: list[Sprout], takers: int) -> list[Sprout]:
        if parts[-1].buds is None and takers > 1:
            parts[-1:] = self._children(parts[-1])
        current = [part for part in parts if part.tests == parts[-1].tests]
        taken = share_alternate(current, takers)
        parts[len(parts) - len(current) - len(taken) :] = current
        return taken

    def put_back(self, parts: list[Sprout], returned: list[Sprout]) -> None:
        parts[:] = sorted(parts + returned, key=lambda part: -part.tests)

    def advance(self, parts: list[Sprout], until: int) -> None:
        meter = self.workspace.meter
        while parts and self.is_open(parts[-1]) and meter.spent < until:
            parts[-1:] = children = self._children(parts[-1])
            meter.charge((8_000 + len(self.workspace.trees.rows) // 4) * (1 + len(children)))

    def _children(self, sprout: Sprout) -> list[Sprout]:
        trees = self.workspace.trees
        if sprout.buds is None:
            whole = Sprout(sprout.tests, (Bud(sprout.tests, 1, trees.everything),))
            return [Sprout(sprout.tests + 1), whole]
        if sprout.tests < self.board.fewest_tests:
            return []
        if not sprout.buds:
            return [sprout] if self._is_found(sprout) else []
        # A bound costs a few chains, so it pays only while a test is still to be chosen.
        if sprout.has_new_leaf and sprout.buds[-1].tests and self._is_hopeless(sprout):
            return []
        bud, rest = sprout.buds[0], sprout.buds[1:]
        children = list((self._tested if bud.tests else self._labelled)(sprout, bud, rest))
        return [Sprout(*child[:-1], sprout.portion / len(children)) for child in children]

    def _labelled(self, sprout: Sprout, bud: Bud, rest: tuple[Bud, ...]) -> Iterator[Sprout]:
        trees = self.workspace.trees
        for leaf in trees.leaves:
            if not bud.rows & ~trees.may_take(leaf):
                picks = sprout.picks | trees.picks(leaf, bud.rows)
                yield Sprout(sprout.tests, rest, (*sprout.nodes, (bud.place, leaf)), picks, True)

    def _tested(self, sprout: Sprout, bud: Bud, rest: tuple[Bud, ...]) -> Iterator[Sprout]:
        trees, seen = self.workspace.trees, {0, bud.rows}
        room = 2 ** min(self.board.question.max_depth - bud.place.bit_length(), 60) - 1
        sizes = range(max(0, bud.tests - 1 - room), min(bud.tests - 1, room) + 1)
        for test in trees.tests:
            if (left := bud.rows & trees.goes_left(*test)) in seen:
                continue
            seen |= {left, bud.rows ^ left}
            for size in sizes:
                below = Bud(size, 2 * bud.place, left)
                beside = Bud(bud.tests - 1 - size, 2 * bud.place + 1, bud.rows ^ left)
                nodes = (*sprout.nodes, (bud.place, test))
                yield Sprout(
                    sprout.tests, tuple(sorted((below, beside, *rest))), nodes, sprout.picks
                )

    def _is_hopeless(self, sprout: Sprout) -> bool:
        assert sprout.buds is not None
        workspace, trees = self.workspace, self.workspace.trees
        picks = sprout.picks | trees.anything(sum(bud.rows for bud in sprout.buds))
        if self._has_failed(picks):
            return True
        box = trees.box(picks) & workspace.rules.box
        for witness in workspace.binding(box):
            if not witness.model.restrict(box).reaches(self.board.tree_cutoff, hastily=True):
                workspace.promote(witness)
                self._failed.add(trees.digest(picks))
                return True
        return False

    def _is_found(self, sprout: Sprout) -> bool:
        workspace, trees = self.workspace, self.workspace.trees
        if self._has_failed(sprout.picks) or not workspace.rules.allows(trees.box(sprout.picks)):
            return False
        tree = trees.pruned(_assembled(dict(sprout.nodes), 1))
        if workspace.offer(trees.box(sprout.picks), self.board.tree_cutoff, tree) is None:
            return True
        self._failed.add(trees.digest(sprout.picks))
        return False

    def _has_failed(self, picks: int) -> bool:
        if self.board.tree_cutoff < self._failed_at or len(self._failed) > _MOST_REMEMBERED:
            self._failed.clear()
        self._failed_at = self.board.tree_cutoff
        return self.workspace.trees.digest(picks) in self._failed


def _assembled(nodes: dict[int, Leaf | tuple[int, int]], place: int) -> Node:
    if isinstance(node := nodes[place], Leaf):
        return node
    return Split(*node, _assembled(nodes, 2 * place), _assembled(nodes, 2 * place + 1))
