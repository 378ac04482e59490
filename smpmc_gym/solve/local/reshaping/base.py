"""What the strategies that edit flat trees share: their kernels, and when they get turns."""

from __future__ import annotations

import copy
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.check.compiling import load
from smpmc_gym.model.mdp import NONE, Ints
from smpmc_gym.solve.local.reshaping import walking
from smpmc_gym.solve.local.reshaping.edits import new_editor
from smpmc_gym.solve.local.reshaping.flat import SIZE, VALUE, Coding
from smpmc_gym.solve.local.reshaping.testbed import Testbed
from smpmc_gym.solve.portfolio.strategy import Strategy

_WAIT = 400_000_000
"""A small problem is settled before this counts as spent, and then never needs the kernels."""
_PASSES_TO_BEGIN = 200
_GRACE = 1_000_000_000
_LEAST_PROMISE = 0.1
_MOST_DEPTH = 80
"""A deeper tree is no use to anybody, and may be too deep to walk by recursion."""


@dataclass
class EditingState:
    """The state of one search, across its restarts."""

    rng: np.random.Generator
    tree: Ints | None = None
    runs: int = 0
    spent: int = 0
    spent_at_restart: int = 0
    spent_at_success: int = 0

    def is_stale(self, patience: int) -> bool:
        """Return whether this run has gone on for twice as long as it took to its last success."""
        useful = max(0, self.spent_at_success - self.spent_at_restart)
        return self.tree is None or self.spent - self.spent_at_restart > 2 * useful + patience


Part = TypeVar("Part", bound=EditingState)


class Editing(Strategy[Part]):
    """A local search over flat trees. Its share of the work shrinks while it finds nothing."""

    seeks_trees, is_complete = True, False

    @abstractmethod
    def step(self, part: Part) -> bool:
        """Do a small piece of work, and return whether it has found a tree or a witness."""

    def is_open(self, part: Part) -> bool:
        knowledge = self.knowledge
        lacks_table = knowledge.question.tolerance is not None and knowledge.best is None
        return knowledge.max_tests > self.workspace.trees.fewest_tests and not lacks_table

    @property
    def entry_cost(self) -> int:
        return _WAIT + _PASSES_TO_BEGIN * max(w.model.size for w in self.workspace.witnesses)

    def promise(self, parts: list[Part], spent: int) -> float:
        """Return more while it finds trees, and while complete searches are far from its sizes."""
        ahead = self.knowledge.max_tests - self.knowledge.fewest_tests
        luck = max((part.spent_at_success + _GRACE) / (part.spent + _GRACE) for part in parts)
        return min(2.5, max(0.5, ahead / 4)) * max(_LEAST_PROMISE, luck)

    def share(self, parts: list[Part], takers: int) -> list[Part]:
        load_editing_kernels(self.workspace.meter.deadline)  # Workers then find them in the cache.
        if takers > 1 and len(parts) == 1:
            parts.append(other := copy.deepcopy(parts[-1]))
            other.rng, other.tree = parts[0].rng.spawn(1)[0], None
        return [parts.pop()]

    def advance(self, parts: list[Part], until: int) -> None:
        part, meter = parts[-1], self.workspace.meter
        load_editing_kernels(meter.deadline)
        while self.is_open(part) and meter.spent < until:
            before = meter.spent
            has_found = self.step(part)
            part.spent += meter.spent - before
            if has_found:
                part.spent_at_success = part.spent

    @cached_property
    def coding(self) -> Coding:
        return Coding(self.workspace.trees)

    @property
    def max_depth(self) -> int:
        return min(self.knowledge.question.max_depth, _MOST_DEPTH)


def load_editing_kernels(deadline: Deadline | None = None) -> None:
    """Read the kernels that edit trees from the cache, or compile them and put the deadline off."""
    load(_call_each, "its kernels for large trees", deadline)


def _call_each() -> None:
    index, none, zero = np.zeros(2, np.uint32), np.full(1, NONE, np.int32), np.zeros(1)
    bed = Testbed(
        block_start=np.arange(2, dtype=np.uint32),
        horizon=none,
        row=none,
        ceiling=zero,
        progress=zero,
        choice=np.zeros((1, 1), np.int32),
        branch_start=index,
        target=index,
        probability=zero,
        reward=zero,
        regret=zero,
        clock_row=none,
        clock_change=np.zeros((0, 0)),
    )
    editor, fuel = new_editor(np.zeros((1, 1), np.uint32), 1, 1), np.zeros(2, np.int64)
    editor.tree[0, :VALUE], editor.tree[0, SIZE] = NONE, 1
    survey = walking.new_survey(bed, editor, np.ones((1, 1), np.bool_))
    goal = walking.Goal(zero, zero, zero + 1, zero > 0, 0, 0, 0.0, 0.0, False, 0.0)
    walking.walk(bed, editor, survey, goal, 0, 0, fuel)
    walking.refit(editor, 0.0, 0, 0, fuel)
