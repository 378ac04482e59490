"""Run the modules of a PRISM program side by side, synchronised on the labels that they share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from operator import add, eq, not_

import numpy as np

from smpmc_gym._deadline import polled
from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.colors import ALWAYS, Cases, merged, product
from smpmc_gym.formats.sketch.language.syntax import Command, Definition, Module, ParsedProgram
from smpmc_gym.formats.sketch.program.commands import (
    PENDING_BITS,
    Applying,
    CommandCompiler,
    PendingChange,
    RuleIndex,
    reward_rule,
)
from smpmc_gym.formats.sketch.program.declarations import (
    declare_holes,
    declare_variables,
    initial_state,
)
from smpmc_gym.formats.sketch.scope import Scope
from smpmc_gym.formats.sketch.system import STAY, UNLABELLED, CompiledMove, Moves, View, mixed
from smpmc_gym.formats.sketch.terms import (
    Memo,
    Numbering,
    StateTable,
    Term,
    all_of,
    any_of,
    applied,
)
from smpmc_gym.model.mdp import NONE
from smpmc_gym.model.tree import Longs

_Action = tuple[str, tuple[tuple[int, Applying], ...], tuple[Applying, ...]]
"""A label, the commands that each of its modules offers, and the items that each reward pays."""

_FEW_BRANCHES = 100


class Composition:
    """A PRISM program with holes, as a `System`."""

    def __init__(self, program: ParsedProgram, widen_ranges: bool) -> None:
        _check_assignments(program)
        self.path, self.kind, self.scope = program.path, program.kind, Scope()
        self.reward_names = tuple(program.rewards)
        self.scope.define(program.definitions)
        self.holes = declare_holes(program.holes, self.scope)
        variables = declare_variables(program, self.scope, widen_ranges)
        self.initial = initial_state(program, variables, self.scope)
        self._program, self._pending = program, _pending_fields(program, self.scope)
        compilers = [CommandCompiler(self.scope, variables, field) for field in self._pending]
        self._modules = [
            RuleIndex([compiler.rule(command) for command in module.commands], None)
            for module, compiler in zip(program.modules, compilers, strict=True)
        ]
        self.unfinished = sum(pending.mask for pending in self._pending)
        self._rewards: list[RuleIndex] = []
        self._sharers: dict[str, list[int]] = {}
        for i, module in enumerate(program.modules):
            for label in {command.label for command in module.commands}:
                self._sharers.setdefault(label, []).append(i)
        self._observables = {d.name: self._observable(d) for d in program.observables}
        self._situations: Numbering[tuple[_Action, ...]] = Numbering()
        self._situation_of_parts = Memo(self._situation)
        self._steps = Memo(self._steps_of)
        self.scope.provide('"deadlock"', self._deadlock)
        self.scope.provide('"init"', self._is_initial)
        for name in self._observables:  # As in PRISM, a property may use one as it does a label.
            self.scope.provide(f'"{name}"', partial(self._observables.__getitem__, name))

    def prepare(self, reward_names: Sequence[str | None], counts_steps: bool) -> None:
        for pending in self._pending:
            pending.is_allowed = self.kind == "dtmc" and not counts_steps
        blocks = [[] if name is None else self._program.rewards[name] for name in reward_names]
        for item in (item for block in blocks for item in block):
            if item.label and item.label not in self._sharers:
                item.place.fail(f"no command has the label {item.label}.")
        rules = [[reward_rule(item, self.scope) for item in block] for block in blocks]
        self._rewards = [RuleIndex(block, 0.0) for block in rules]

    def situations(self, states: Sequence[int]) -> Iterable[int]:
        parts = [rules.table.numbers(states) for rules in self._modules + self._rewards]
        return map(self._situation_of_parts.__getitem__, zip(*parts, strict=True))

    def moves(self, situation: int) -> Moves:
        moves: Moves = {}
        actions = self._situations.items_in_order[situation]
        for action in actions:
            name = action[0] or self._name_of_unlabelled(action, actions)
            moves[name] = moves.get(name, ()) + self._steps[action]
        return moves

    def finish(self, state: int) -> Cases[CompiledMove]:
        pending = next(pending for pending in self._pending if state & pending.mask)
        unpaid = (0.0,) * len(self._rewards)
        return tuple(
            (color, CompiledMove(STAY, unpaid, f"{self.path}: {change}"))
            if isinstance(change, str)
            else (color, CompiledMove(((change, 1.0),), unpaid))
            for color, change in pending.made(state)
        )

    def view(self, states: Sequence[int]) -> View:
        if self.kind == "dtmc":
            return View(np.full(len(states), NONE), (), np.zeros((0, 0), np.int64))
        terms = self._observables if self.kind == "pomdp" else self._changing_variables()
        words = np.array(states, np.int64) if max(states) < 2**63 else None
        columns = [self._column(name, term, states, words) for name, term in terms.items()]
        features = np.array(columns, np.int64).reshape(len(columns), len(states)).T
        if self.kind == "mdp":
            return View(np.arange(len(states)), tuple(terms), features)
        _, first, group = np.unique(features, axis=0, return_index=True, return_inverse=True)
        in_order_of_states = np.argsort(np.argsort(first))
        return View(in_order_of_states[group], tuple(terms), features[np.sort(first)])

    def describe(self, state: int) -> str:
        fields = self.scope.fields.items()
        return ", ".join(f"{name}={str(f.term().evaluate(state)).lower()}" for name, f in fields)

    def _situation(self, parts: tuple[int, ...]) -> int:
        """Leave out the commands that no action can use, so that more states come out alike."""
        offers: dict[str, dict[int, Applying]] = {}
        for i, (module, number) in enumerate(zip(self._modules, parts, strict=False)):
            for entry in module.table.values[number]:
                offered = offers.setdefault(module.rules[entry[0]].label or "", {})
                offered[i] = (*offered.get(i, ()), entry)
        paid = parts[len(self._modules) :]
        actions: list[_Action] = []
        for label, offered in offers.items():
            if not label:
                alone = [((i, (entry,)),) for i, entries in offered.items() for entry in entries]
                actions += [(label, command, self._items(label, paid)) for command in alone]
            elif len(offered) == len(self._sharers[label]):
                actions.append((label, tuple(offered.items()), self._items(label, paid)))
        return self._situations[tuple(actions)]

    def _items(self, label: str, numbers: tuple[int, ...]) -> tuple[Applying, ...]:
        return tuple(
            tuple(e for e in rules.table.values[n] if rules.rules[e[0]].label in (None, label))
            for rules, n in zip(self._rewards, numbers, strict=True)
        )

    def _steps_of(self, action: _Action) -> Cases[CompiledMove]:
        _, offers, items = action
        by_module = [
            tuple(case for entry in entries for case in self._modules[i].effect(*entry))
            for i, entries in offers
        ]
        steps: Cases[CompiledMove] = ((ALWAYS, CompiledMove(STAY, ())),)
        for rules, entries in zip(self._rewards, items, strict=True):
            steps = product(self._paying, steps, _total(rules, entries))
        for cases in sorted(by_module, key=lambda cases: len(cases) > 1):
            steps = product(_synchronised, steps, cases)
        return steps

    def _paying(self, step: CompiledMove, reward: float) -> CompiledMove:
        fault = None if math.isfinite(reward) else f"{self.path}: a reward is {reward}"
        return CompiledMove(
            step.branches, (*step.rewards, 0.0 if fault else reward), step.fault or fault
        )

    def _name_of_unlabelled(self, action: _Action, actions: tuple[_Action, ...]) -> str:
        """Name it by its place, as PAYNT does, unless it is alone or holes decide who is there."""
        places = [(i, entries[0][0]) for label, ((i, entries), *_), _ in actions if not label]
        if len(actions) == 1 or any(self._modules[i].rules[at].guard.hole for i, at in places):
            return UNLABELLED
        ((i, ((place, _),)),) = action[1]
        earlier = sum(len(module.rules) for module in self._modules[:i])
        return f"{self._program.modules[i].name}_cmd_{earlier + place}"

    def _observable(self, observable: Definition) -> Term:
        with observable.place.blamed():
            term = self.scope.term(observable.value or "", None)
        if term.hole:
            observable.place.fail(
                f"the hole {term.hole} may not stand in an observable. Copy it into a variable, "
                f"with init {term.hole}, and use that."
            )
        return term

    def _changing_variables(self) -> dict[str, Term]:
        assigned = {name for _, name, _ in _assignments(self._program)}
        starts = [state for _, state in self.initial.cases(0)]
        return {
            name: field.term()
            for name, field in sorted(self.scope.fields.items())
            if name in assigned or len({state & field.mask for state in starts}) > 1
        }

    def _column(self, name: str, term: Term, states: Sequence[int], words: Longs | None) -> Longs:
        table = StateTable(term.evaluate, term.reads)
        numbers = table.column(states, words)
        if odd := [value for value in table.values if not (value % 1 == 0 and abs(value) < 2**63)]:
            raise SketchError(
                f'{self.path}: "{name}" is {odd[0]} somewhere. Make it a whole number.'
            )
        return np.array([int(value) for value in table.values], np.int64)[numbers]

    def _deadlock(self) -> Term:
        def offers(i: int, label: str) -> Term:
            return any_of([rule.guard for rule in self._modules[i].rules if rule.label == label])

        enabled = [
            (all_of if label else any_of)([offers(i, label) for i in sharers])
            for label, sharers in sorted(self._sharers.items())
        ]
        return applied(not_, [any_of(enabled)], "bool")

    def _is_initial(self) -> Term:
        return applied(eq, [Term(lambda state: state, reads=-1), self.initial], "bool")


def _pending_fields(program: ParsedProgram, scope: Scope) -> list[PendingChange]:
    first = sum(field.width for field in scope.fields.values())
    return [PendingChange(first + i * PENDING_BITS) for i in range(len(program.modules))]


def _synchronised(step: CompiledMove, command: CompiledMove) -> CompiledMove:
    if len(command.branches) == 1:
        ((change, _),) = command.branches
        branches = tuple([(a + change, p) for a, p in step.branches]) if change else step.branches
    else:
        so_far = polled(step.branches) if len(step.branches) > _FEW_BRANCHES else step.branches
        branches = mixed((a + b, p * q) for a, p in so_far for b, q in command.branches)
    return CompiledMove(branches, step.rewards, step.fault or command.fault)


def _total(rules: RuleIndex, entries: Applying) -> Cases[float]:
    total: Cases[float] = ((ALWAYS, 0.0),)
    for entry in entries:
        total = merged(product(add, total, rules.effect(*entry)))
    return total


def _assignments(program: ParsedProgram) -> Iterator[tuple[Module, str, Command]]:
    for module in program.modules:
        for command in module.commands:
            for name in {name for update in command.updates for name, _ in update.assignments}:
                yield module, name, command


def _check_assignments(program: ParsedProgram) -> None:
    """Refuse two modules that set one variable in the same step."""
    shared = {variable.name for variable in program.globals}
    owner = {v.name: module.name for module in program.modules for v in module.variables}
    setter: dict[tuple[str, str], str] = {}
    for module, name, (place, label, *_) in _assignments(program):
        if name not in shared and owner.get(name) != module.name:
            place.fail(f"{name} is no variable of the module {module.name}, which may not set it.")
        if label and setter.setdefault((label, name), module.name) != module.name:
            place.fail(f"two modules set {name} under the label {label}. Let one of them do it.")
