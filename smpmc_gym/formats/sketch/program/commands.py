"""Compile the commands and rewards of a program, and look up those that apply in a state.

A command with holes in several branches may be taken as two steps: first the chance, then the
holes. `0.5:(x'=a) + 0.5:(x'=b)` has a choice for each pair of options. With a state in between that
notes the `PendingChange`, it has one for each option. That keeps the value of a chain, unless its
steps are counted.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce
from operator import or_
from typing import Any, NamedTuple

from smpmc_gym.formats.sketch.colors import Cases, product
from smpmc_gym.formats.sketch.language.expressions import Expression
from smpmc_gym.formats.sketch.language.syntax import Command, Reward
from smpmc_gym.formats.sketch.language.tokens import Mistake, Place
from smpmc_gym.formats.sketch.program.declarations import StateVariable, total_change
from smpmc_gym.formats.sketch.scope import Scope, as_double
from smpmc_gym.formats.sketch.system import STAY, CompiledMove, fault_of_probabilities, mixed
from smpmc_gym.formats.sketch.terms import (
    Memo,
    Numbering,
    StateTable,
    Term,
    applied,
    conditional,
    remembered,
    second,
)

_MOST_COMBINATIONS = 64
"""Up to here, one step is no larger than two, and gives tighter bounds."""
PENDING_BITS = 32

Change = int | str
"""What is added to the state, or why that cannot be done."""
Applying = tuple[tuple[int, int], ...]
"""The rules that apply in a state: the place of each, and the number of what it does there."""


class PendingChange:
    """A field of the state in which a module notes a change that it has yet to make, or 0."""

    def __init__(self, shift: int) -> None:
        self.is_allowed = False
        self.mask = ((1 << PENDING_BITS) - 1) << shift
        self._shift = shift
        self._changes: Numbering[Cases[Change]] = Numbering()

    def is_worthwhile(self, changes: Sequence[Term]) -> Term:
        """Return a test of whether the branches of a command have too many combinations."""

        def test(state: int) -> bool:
            return self.is_allowed and _has_many_combinations(
                [change.cases(state) for change in changes]
            )

        return Term(test, reduce(or_, (change.reads for change in changes)), type="bool")

    def noted(self, change: Term) -> Term:
        """Return the change of the state that only notes this one."""

        def note(state: int) -> Change:
            if len(cases := change.cases(state)) == 1:
                return cases[0][1]
            return (self._changes[cases] + 1) << self._shift

        return Term(note, change.reads)

    def made(self, state: int) -> Cases[Change]:
        """Return the change that a state has noted, which also clears the note."""
        note = state & self.mask
        cases = self._changes.items_in_order[(note >> self._shift) - 1]
        return tuple((color, c if isinstance(c, str) else c - note) for color, c in cases)


def _has_many_combinations(branches: list[Cases[Change]]) -> bool:
    holes = {(hole, every) for cases in branches for color, _ in cases for hole, _, every in color}
    assignments = math.prod(every.bit_length() for _, every in holes)
    combinations = min(assignments, math.prod(map(len, branches)))
    return combinations > max(_MOST_COMBINATIONS, 2 * sum(map(len, branches)))


class Rule(NamedTuple):
    """A command, whose effect is a step, or an item of a reward, whose effect is a number."""

    label: str | None
    guard: Term
    effect: Term


class RuleIndex:
    """The rules of a module or of a reward, indexed by the values that their guards ask for.

    `otherwise` is the effect of a rule where its guard fails: no step, or a reward of 0.
    """

    def __init__(self, rules: Sequence[Rule], otherwise: float | None) -> None:
        self.rules = rules
        self._effects = [_effects(rule, otherwise) for rule in rules]
        self._index: dict[int, dict[int, list[int]]] = {}
        for place, rule in enumerate(rules):
            mask, bits = rule.guard.needs
            self._index.setdefault(mask, {}).setdefault(bits, []).append(place)
        self._asked = reduce(or_, self._index, 0)
        self._reads, self._known = Memo(self._reads_of_candidates), Memo(self._applying)
        self.table = StateTable(self._recalled, reduce(or_, (e.reads for e in self._effects), 0))

    def effect(self, place: int, number: int) -> Cases[Any]:
        return self._effects[place].values[number]

    def _candidates(self, state: int) -> list[int]:
        index = self._index.items()
        return sorted(place for mask, places in index for place in places.get(state & mask, ()))

    def _reads_of_candidates(self, state: int) -> int:
        return reduce(or_, (self._effects[at].reads for at in self._candidates(state)), self._asked)

    def _recalled(self, state: int) -> Applying:
        """The rules together may read nearly all of a state, but its candidates seldom do."""
        return self._known[state & self._reads[state & self._asked]]

    def _applying(self, state: int) -> Applying:
        found = []
        for place in self._candidates(state):
            effects = self._effects[place]
            if effects.values[number := effects.number(state)]:
                found.append((place, number))
        return tuple(found)


def _effects(rule: Rule, otherwise: float | None) -> StateTable[Cases[Any]]:
    guard, effect = rule.guard, rule.effect

    def cases(state: int) -> Cases[Any]:
        tests = guard.cases(state)
        if not (holding := tuple([case for case in tests if case[1]])):
            return ()
        found = product(second, holding, effect.cases(state)) if guard.hole else effect.cases(state)
        if otherwise is None:
            return found
        return found + tuple((color, otherwise) for color, holds in tests if not holds)

    return StateTable(cases, guard.reads | effect.reads)


def reward_rule(item: Reward, scope: Scope) -> Rule:
    """Compile an item of a reward."""
    with item.place.blamed():
        return Rule(item.label, scope.term(item.guard, "bool"), _double(item.value, scope))


def _double(expression: Expression, scope: Scope) -> Term:
    return applied(as_double, [scope.term(expression, "double")])


class CommandCompiler:
    """Compiles the commands of a module. What many of them assign is compiled once."""

    def __init__(
        self, scope: Scope, variables: dict[str, StateVariable], pending: PendingChange
    ) -> None:
        self._scope, self._variables, self._pending = scope, variables, pending
        self._changes, self._assignments = Memo(self._change), Memo(self._assignment)

    def rule(self, command: Command) -> Rule:
        with command.place.blamed():
            guard = self._scope.term(command.guard, "bool")
            chances = [_double(update.probability, self._scope) for update in command.updates]
            changes = [self._changes[update.assignments] for update in command.updates]
        effect = _effect(command.place, changes, chances)
        if sum(change.hole is not None for change in changes) > 1:
            noted = _effect(command.place, list(map(self._pending.noted, changes)), chances)
            effect = conditional(self._pending.is_worthwhile(changes), noted, effect)
        return Rule(command.label, guard, effect)

    def _change(self, assignments: tuple[tuple[str, Expression], ...]) -> Term:
        names = [name for name, _ in assignments]
        if len(set(names)) < len(names):
            raise Mistake(f"an update sets {max(names, key=names.count)} twice.")
        return total_change([self._assignments[assignment] for assignment in assignments])

    def _assignment(self, assignment: tuple[str, Expression]) -> Term:
        name, value = assignment
        old = self._scope.term(name, None)
        return remembered(self._variables[name].change(old, self._scope.term(value, old.type)))


def _effect(place: Place, changes: Sequence[Term], chances: Sequence[Term]) -> Term:
    branches = [applied(_branch, pair) for pair in zip(changes, chances, strict=True)]
    return applied(partial(_step, place), branches)


def _branch(change: Change, probability: float) -> tuple[Change, float]:
    return (change, probability) if probability else (0, 0.0)


def _step(place: Place, *branches: tuple[Any, float]) -> CompiledMove:
    possible = [branch for branch in branches if branch[1] > 0]
    faults = [change for change, _ in possible if isinstance(change, str)]
    if fault := fault_of_probabilities([p for _, p in branches]) or next(iter(faults), None):
        return CompiledMove(STAY, (), f"{place}: {fault}")
    total = math.fsum(p for _, p in possible)
    return CompiledMove(mixed((change, p / total) for change, p in possible), ())
