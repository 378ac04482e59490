"""Compile the commands and rewards of a program, and look up those that apply in a state."""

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
from smpmc_gym.formats.sketch.operators import as_double
from smpmc_gym.formats.sketch.program.factoring import Change, PendingChange
from smpmc_gym.formats.sketch.program.variables import StateVariable, total_change
from smpmc_gym.formats.sketch.scope import Scope
from smpmc_gym.formats.sketch.system import STAY, Move, fault_of_probabilities, mixed
from smpmc_gym.formats.sketch.terms import (
    Memo,
    StateTable,
    Term,
    applied,
    conditional,
    remembered,
    second,
)

Applying = tuple[tuple[int, int], ...]
"""The rules that apply in a state: the place of each, and the number of what it does there."""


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
        self.table = StateTable(self._applying, reduce(or_, (e.reads for e in self._effects), 0))

    def effect(self, place: int, number: int) -> Cases[Any]:
        return self._effects[place].values[number]

    def _applying(self, state: int) -> Applying:
        found = []
        for mask, places in self._index.items():
            for place in places.get(state & mask, ()):
                effects = self._effects[place]
                if effects.values[number := effects.number(state)]:
                    found.append((place, number))
        return tuple(sorted(found))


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


def _step(place: Place, *branches: tuple[Any, float]) -> Move:
    possible = [branch for branch in branches if branch[1] > 0]
    faults = [change for change, _ in possible if isinstance(change, str)]
    if fault := fault_of_probabilities([p for _, p in branches]) or next(iter(faults), None):
        return Move(STAY, (), f"{place}: {fault}")
    total = math.fsum(p for _, p in possible)
    return Move(mixed((change, p / total) for change, p in possible), ())
