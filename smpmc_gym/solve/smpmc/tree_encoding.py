"""All trees with a given number of tests, as clauses. A row gets its own only when it is named.

The first `h` slots are the holes of the template. With no template, slot 0 is the root. The tests
that fill them are numbered breadth first, which gives each shape one numbering. Test `i` has the
slots `h + 2i` (left) and `h + 2i + 1`. A slot holds a later test, or else a leaf.

    in!j!s    test j sits in slot s               leaf!s     slot s holds a leaf
    ge!i!t    test i is number t or later         say!s!c    that leaf picks column c
    deep!i!d  test i has d tests above it         at!r!s     row r comes to slot s
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate

from smpmc_gym.model.mdp import NONE
from smpmc_gym.model.problem import option_name
from smpmc_gym.model.tree import Leaf, Node, Split
from smpmc_gym.solve.smpmc.z3_solver import OptionModel, OptionSolver, no
from smpmc_gym.solve.tree_space import TreeSpace


class TreeEncoding:
    """Adds the clauses of one size of tree to a solver, and reads trees from its models."""

    def __init__(self, smt: OptionSolver, trees: TreeSpace, n_tests: int, max_depth: int) -> None:
        """`n_tests` leaves out those of the template."""
        self._smt, self._trees, self._n = smt, trees, n_tests
        self._slots = range(len(trees.holes) + 2 * n_tests)
        self._first_test = [0, *accumulate(map(len, trees.thresholds))]
        self._shape()
        self._labels()
        for test in range(n_tests):
            smt.declare(self.later(test, t) for t in range(1, len(trees.tests)))
            for t in range(1, len(trees.tests) - 1):
                smt.clause(no(self.later(test, t + 1)), self.later(test, t))
        if max_depth < n_tests + max((hole.depth for hole in trees.holes), default=0):
            self._limit_depth(max_depth)

    def later(self, test: int, number: int) -> str:
        """Return the literal that says that a test is this one of `trees.tests`, or a later one."""
        if 0 < number < len(self._trees.tests):
            return f"ge!{test}!{number}"
        return "true" if number <= 0 else "false"

    def add_row(self, row: int) -> None:
        """Make the row's options, which must be declared, follow the leaf that it comes to."""
        smt = self._smt
        smt.declare(f"at!{row}!{slot}" for slot in self._slots)
        for slot, hole in enumerate(self._trees.holes):
            smt.require(f"at!{row}!{slot}" if hole.rows >> int(row) & 1 else no(f"at!{row}!{slot}"))
        for test in range(self._n):
            self._route(row, test)
        for column, option in enumerate(self._trees.options[row].tolist()):
            pick = "false" if option == NONE else option_name(option)
            for slot in self._slots:
                arrives, says = f"at!{row}!{slot}", f"say!{slot}!{column}"
                smt.clause(no(arrives), no(says), pick)
                if option != NONE:
                    smt.clause(no(arrives), no(f"leaf!{slot}"), says, no(pick))

    def tree(self, model: OptionModel) -> Node:
        """Return the tree that a model describes."""
        return self._trees.filled(lambda hole: self._slot(model, self._trees.holes.index(hole)))

    def _test(self, model: OptionModel, test: int) -> Node:
        numbers = range(1, len(self._trees.tests))
        number = bisect_left(numbers, True, key=lambda t: not model.holds(self.later(test, t)))
        below = (self._slot(model, slot) for slot in self._below(test))
        return Split(*self._trees.tests[number], *below)

    def _slot(self, model: OptionModel, slot: int) -> Node:
        for test in range(self._n):
            if slot in self._homes(test) and model.holds(f"in!{test}!{slot}"):
                return self._test(model, test)
        return self._leaf(model, slot)

    def _leaf(self, model: OptionModel, slot: int) -> Leaf:
        says = ([model.holds(f"say!{slot}!{c}") for c in group] for group in self._groups())
        return Leaf(*(flags.index(True) for flags in says))

    def _homes(self, test: int) -> range:
        return range(test, self._below(test)[0])

    def _below(self, test: int) -> tuple[int, int]:
        left = len(self._trees.holes) + 2 * test
        return left, left + 1

    def _groups(self) -> Iterator[range]:
        n_actions, n_columns = self._trees.rows.n_actions, self._trees.options.shape[1]
        yield range(n_actions)
        if n_columns > n_actions:
            yield range(n_actions, n_columns)

    def _shape(self) -> None:
        smt = self._smt
        smt.declare(f"leaf!{slot}" for slot in self._slots)
        for j in range(self._n):
            smt.declare(names := [f"in!{j}!{slot}" for slot in self._homes(j)])
            smt.exactly_one(names)
            for slot in self._homes(j) if j else ():
                before = [f"in!{j - 1}!{s}" for s in self._homes(j - 1) if s < slot]
                smt.clause(no(f"in!{j}!{slot}"), *before)
        for slot in self._slots:
            guests = [f"in!{j}!{slot}" for j in range(self._n) if slot in self._homes(j)]
            smt.exactly_one([f"leaf!{slot}", *guests])

    def _labels(self) -> None:
        smt, columns = self._smt, range(self._trees.options.shape[1])
        for slot in self._slots:
            smt.declare(f"say!{slot}!{column}" for column in columns)
            for group in self._groups():
                smt.exactly_one([no(f"leaf!{slot}"), *(f"say!{slot}!{c}" for c in group)])
        # Two equal leaves under one test make a tree that a smaller size covers.
        for test in range(self._n):
            for leaf in self._trees.leaves:
                says = self._trees.columns(leaf)
                smt.clause(*(no(f"say!{slot}!{c}") for slot in self._below(test) for c in says))

    def _limit_depth(self, max_depth: int) -> None:
        smt, holes = self._smt, self._trees.holes
        smt.declare(f"deep!{j}!{d}" for j in range(self._n) for d in range(max_depth + 1))
        for j in range(self._n):
            smt.require(no(f"deep!{j}!{max_depth}"))
            for slot in self._homes(j):
                if slot < len(holes):
                    smt.clause(
                        no(f"in!{j}!{slot}"), f"deep!{j}!{min(holes[slot].depth, max_depth)}"
                    )
                    continue
                for d in range(max_depth):
                    above = f"deep!{(slot - len(holes)) // 2}!{d}"
                    smt.clause(no(f"in!{j}!{slot}"), no(above), f"deep!{j}!{d + 1}")

    def _route(self, row: int, test: int) -> None:
        smt, trees = self._smt, self._trees
        comes, left = f"comes!{row}!{test}", f"left!{row}!{test}"
        smt.declare([comes, left])
        for slot in self._homes(test):
            smt.clause(no(f"in!{test}!{slot}"), no(f"at!{row}!{slot}"), comes)
            smt.clause(no(f"in!{test}!{slot}"), f"at!{row}!{slot}", no(comes))
        for slot, side in zip(self._below(test), (left, no(left)), strict=True):
            smt.clause(no(comes), no(side), f"at!{row}!{slot}")
            smt.clause(no(f"at!{row}!{slot}"), comes)
            smt.clause(no(f"at!{row}!{slot}"), side)
        # The tests of a feature send the row right up to its value, and left from there on.
        for feature, value in enumerate(trees.rows.features[row].tolist()):
            first, end = self._first_test[feature : feature + 2]
            turn = first + bisect_left(trees.thresholds[feature], value)
            if first < turn:
                smt.clause(no(self.later(test, first)), self.later(test, turn), no(left))
            if turn < end:
                smt.clause(no(self.later(test, turn)), self.later(test, end), left)
