"""Build the smallest automaton that says at which step a formula is first fulfilled.

A formula holds from a step on if some condition on that step's labels and on *promises* does. A
promise says that there is a next step, and that some subformula holds from there on. `F a` is thus
`a`, or the promise of `F a`. What is left to do after some steps is a condition on promises: a
state. To take a step, put in for each promise what it means one step later. The steps so far fulfil
the formula if the state is true with every promise broken, as it would be were the episode to end.

Conditions are binary decision diagrams, with the labels on top. Equal states are thus one node, and
the top of a state's next step is a decision tree over labels with states as its leaves. That spares
listing all sets of labels. Moore's refinement then merges the states that no steps tell apart.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence

from smpmc_gym.envs.staged import Automaton
from smpmc_gym.missions.formula import Subformula

MOST_STATES = 10_000
_MOST_OPERATIONS = 400_000
_FALSE, _TRUE = 0, 1
_LAST = sys.maxsize
"""The variable of the two constants, which lie below all tests."""


def smallest_automaton(formula: Subformula, labels: Sequence[str]) -> Automaton:
    """Return the automaton of a formula. Its tests name the labels by their place in `labels`."""
    progression = _Progression(formula, labels)
    steps = progression.explore()
    if _TRUE not in steps:
        raise ValueError("No episode can fulfil the mission, as its formula contradicts itself.")
    classes, count = {state: int(state == _TRUE) for state in steps}, 0
    while count < (count := len(set(classes.values()))):
        table = _Table(progression, classes, count)
        numbers: dict[tuple[int, int], int] = {}
        classes = {
            state: numbers.setdefault((classes[state], table.add(step)), len(numbers))
            for state, step in steps.items()
        }
    return _numbered(progression, steps, classes)


class _Diagrams:
    """Reduced, ordered decision diagrams. A node is a variable, and a node for each answer."""

    def __init__(self) -> None:
        self.nodes = [(_LAST, _FALSE, _FALSE), (_LAST, _TRUE, _TRUE)]
        self._numbers: dict[tuple[int, int, int], int] = {}
        self._choices: dict[tuple[int, int, int], int] = {}

    def node(self, variable: int, no: int = _FALSE, yes: int = _TRUE) -> int:
        """Return the diagram that tests a variable, which must come before those of both sides."""
        if no == yes:
            return no
        number = self._numbers.setdefault((variable, no, yes), len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append((variable, no, yes))
        return number

    def choice(self, test: int, yes: int, no: int) -> int:
        """Return the diagram of `yes if test else no`."""
        if test in (_FALSE, _TRUE) or yes == no:
            return yes if test == _TRUE else no
        if (found := self._choices.get(key := (test, yes, no))) is None:
            if len(self._choices) > _MOST_OPERATIONS:
                raise _too_large()
            nodes = self.nodes
            top = min(nodes[test][0], nodes[yes][0], nodes[no][0])
            sides = [nodes[n][1:] if nodes[n][0] == top else (n, n) for n in key]
            found = self._choices[key] = self.node(top, *map(self.choice, *sides))
        return found


class _Progression:
    """The states of one formula. The first variables are its labels, and the others promises."""

    def __init__(self, formula: Subformula, labels: Sequence[str]) -> None:
        self._diagrams = _Diagrams()
        self._variables = {Subformula(label): at for at, label in enumerate(labels)}
        self._promised: dict[Subformula, int] = {}
        self._formulas: dict[int, Subformula] = {}
        self._meanings: dict[Subformula, int] = {}
        self._steps = {_FALSE: _FALSE, _TRUE: _TRUE}
        self._start = self._promise(formula)

    def explore(self) -> dict[int, int]:
        """Return the step of each state, the start's first. `_TRUE` stands for all that fulfil."""
        steps, seen = {}, set[int]()
        states = [self._start]
        known = set(states)
        for state in states:
            steps[state] = self._step(state)
            new = [s for s in dict.fromkeys(self._leaves(steps[state], seen)) if s not in known]
            states += new
            known.update(new)
            if len(states) > MOST_STATES:
                raise _too_large()
        return steps

    def test_at(self, node: int) -> tuple[int, int, int] | None:
        """Return the label that a node of a step tests, with its two sides. None at a leaf."""
        test = self._diagrams.nodes[node]
        return test if test[0] < len(self._variables) else None

    def state_at(self, leaf: int) -> int:
        """Return the state that a leaf of a step stands for."""
        node = leaf
        while node > _TRUE:
            node = self._diagrams.nodes[node][1]
        return _TRUE if node == _TRUE else leaf

    def _leaves(self, node: int, seen: set[int]) -> Iterator[int]:
        waiting = [node]
        while waiting:
            if (node := waiting.pop()) not in seen:
                seen.add(node)
                if test := self.test_at(node):
                    waiting += test[2], test[1]
                else:
                    yield self.state_at(node)

    def _step(self, state: int) -> int:
        if state not in self._steps:
            promise, broken, kept = self._diagrams.nodes[state]
            meaning = self._meaning(self._formulas[promise])
            self._steps[state] = self._diagrams.choice(
                meaning, self._step(kept), self._step(broken)
            )
        return self._steps[state]

    def _promise(self, formula: Subformula) -> int:
        variable = self._promised.setdefault(formula, len(self._variables) + len(self._promised))
        self._formulas[variable] = formula
        return self._diagrams.node(variable)

    def _meaning(self, formula: Subformula) -> int:
        """Return the condition on labels and promises under which a formula holds from now on."""
        if formula not in self._meanings:
            self._meanings[formula] = self._unfolded(formula)
        return self._meanings[formula]

    def _unfolded(self, formula: Subformula) -> int:
        choice, (word, operands) = self._diagrams.choice, formula
        if not operands:
            return self._diagrams.node(self._variables[formula])
        if word == "X":
            return self._promise(operands[0])
        if word == "G":
            return self._meaning(Subformula("!", (Subformula("F", (Subformula("!", operands),)),)))
        again = self._promise(formula) if word in ("F", "U") else _FALSE
        first, last = self._meaning(operands[0]), self._meaning(operands[-1])
        if word == "U":
            return choice(last, _TRUE, choice(first, again, _FALSE))
        if_true, if_false = {
            "!": (_FALSE, _TRUE),
            "&": (last, _FALSE),
            "|": (_TRUE, last),
            "->": (last, _TRUE),
            "F": (_TRUE, again),
        }[word]
        return choice(first, if_true, if_false)


class _Table:
    """Copies of steps that have classes for states. Equal copies get one number."""

    def __init__(self, progression: _Progression, classes: Mapping[int, int], count: int) -> None:
        self.tests: dict[tuple[int, int, int], int] = {}
        """The number of each test. Those below `count` are the classes."""
        self._progression, self._classes, self._count = progression, classes, count
        self._copies: dict[int, int] = {}

    def add(self, node: int) -> int:
        """Return the number of a step's copy."""
        if node not in self._copies:
            self._copies[node] = self._copy(node)
        return self._copies[node]

    def _copy(self, node: int) -> int:
        if (test := self._progression.test_at(node)) is None:
            return self._classes[self._progression.state_at(node)]
        no, yes = self.add(test[1]), self.add(test[2])
        if no == yes:
            return no
        return self.tests.setdefault((test[0], no, yes), self._count + len(self.tests))


def _numbered(
    progression: _Progression, steps: Mapping[int, int], classes: Mapping[int, int]
) -> Automaton:
    """Number the classes as they were met, but for the fulfilled one and then the hopeless one."""
    step_of = {classes[state]: step for state, step in steps.items()}
    table, done = _Table(progression, classes, len(step_of)), classes[_TRUE]
    hopeless = [each for each, step in step_of.items() if each != done and table.add(step) == each]
    order = [each for each in step_of if each != done and each not in hopeless] + [done, *hopeless]
    stages = {each: stage for stage, each in enumerate(order)}
    table = _Table(progression, {s: stages[each] for s, each in classes.items()}, len(order))
    first = tuple(table.add(step_of[each]) for each in order)
    return Automaton(first, tuple(table.tests), stages[done])


def _too_large() -> ValueError:
    return ValueError(
        f"The mission is too large: an automaton may have {MOST_STATES:,} states. Each goal that "
        f"may come in any order doubles them, and so may each X. Put goals in an order."
    )
