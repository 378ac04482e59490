"""Read Storm's explicit format, DRN, and the values of the states' variables that go with it."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from smpmc_gym._deadline import poll
from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.colors import ALWAYS, Cases
from smpmc_gym.formats.sketch.language.tokens import Mistake, Place
from smpmc_gym.formats.sketch.scope import Scope
from smpmc_gym.formats.sketch.system import (
    UNLABELLED,
    CompiledMove,
    Moves,
    View,
    fault_of_probabilities,
    mixed,
)
from smpmc_gym.formats.sketch.terms import Term, constant
from smpmc_gym.model.mdp import Parameter

_STATE = re.compile(
    r"state\s+(\d{1,9})\b\s*(?:\{(\d{1,9})\})?\s*(?:\[([^]]*)\])?\s*(?:\{(\d{1,9})\})?(.*)"
)
_ACTION = re.compile(r"action\s+([^[]+?)\s*(?:\[([^]]*)\])?")
_BRANCH = re.compile(r"(\d{1,9})\s*:\s*(\S+)")


@dataclass
class _Action:
    line: int
    name: str
    rewards: list[float]
    branches: list[tuple[int, float]] = field(default_factory=list)


@dataclass
class _State:
    observation: int
    rewards: list[float]
    labels: list[str]
    actions: list[_Action] = field(default_factory=list)


def is_drn(text: str) -> bool:
    """Return whether a text is in Storm's explicit format, rather than a PRISM program."""
    return re.search(r"^[ \t]*@type", text, re.MULTILINE) is not None


class ExplicitModel:
    """An MDP or POMDP in a DRN file, as a `System` whose states are their own numbers."""

    holes: tuple[Parameter, ...] = ()
    unfinished = 0

    def __init__(self, text: str, path: Path) -> None:
        self.path, self.scope = path, Scope()
        lines = _lines(text)
        header = _header(lines)
        self.kind = "".join(header.get("@type", [])).lower()
        if self.kind not in ("mdp", "pomdp") or header.get("@parameters"):
            raise SketchError(
                f"{path}: a DRN file must hold an MDP or a POMDP, with no parameters."
            )
        self.reward_names = tuple(header.get("@reward_models", []))
        words = header.get("@placeholders", [])
        self._placeholders = dict(zip(words[::2], words[1::2], strict=False))
        self._states: list[_State] = []
        self._read_states(lines)
        self._check_counts(header)
        self._counted: list[int | None] = []
        self._variables: dict[str, list[int]] = {}
        self.initial = constant(self._add_labels())

    def add_valuations(self, text: str, path: Path) -> None:
        """Make the states' variables the features of an MDP, and names that properties may use."""
        self._variables = _valuations(text, path, len(self._states))
        for name, column in self._variables.items():
            type = "bool" if all(isinstance(value, bool) for value in column) else "int"
            self.scope.provide(name, partial(Term, column.__getitem__, -1, None, type))

    def prepare(self, reward_names: Sequence[str | None], counts_steps: bool) -> None:
        self._counted = [None if n is None else self.reward_names.index(n) for n in reward_names]

    def finish(self, state: int) -> Cases[CompiledMove]:
        return ()

    def situations(self, states: Sequence[int]) -> Iterable[int]:
        return states

    def moves(self, situation: int) -> Moves:
        moves: Moves = {}
        for action in self._states[situation].actions:
            step = self._step(situation, action)
            moves[action.name] = (*moves.get(action.name, ()), (ALWAYS, step))
        return moves

    def view(self, states: Sequence[int]) -> View:
        if self.kind == "pomdp":
            seen = [self._states[state].observation for state in states]
            values, observation = np.unique(seen, return_inverse=True)
            return View(observation, ("observation",), values[:, None])
        columns = self._variables or {"state": list(range(len(self._states)))}
        features = np.array(list(columns.values()), np.int64).T[list(states)]
        return View(np.arange(len(states)), tuple(columns), features)

    def describe(self, state: int) -> str:
        return str(state)

    def _step(self, state: int, action: _Action) -> CompiledMove:
        own, probabilities = self._states[state].rewards, [p for _, p in action.branches]
        fault = fault_of_probabilities(probabilities)
        if not fault and (last := max(action.branches)[0]) >= len(self._states):
            fault = f"there is no state {last}"
        if fault:
            Place(self.path, action.line).fail(f"{fault}.")
        total = math.fsum(probabilities)
        branches = mixed((target - state, p / total) for target, p in action.branches if p > 0)
        paying = [each for each in (own, action.rewards) if each]
        rewards = tuple(
            0.0 if i is None else sum((r[i] for r in paying), 0.0) for i in self._counted
        )
        return CompiledMove(branches, rewards)

    def _read_states(self, lines: Iterable[tuple[int, str]]) -> None:
        for number, line in lines:
            try:
                self._read_line(number, line)
            except Mistake as mistake:
                Place(self.path, number).fail(str(mistake))

    def _read_line(self, number: int, line: str) -> None:
        states = self._states
        if (match := _BRANCH.fullmatch(line)) and states and states[-1].actions:
            states[-1].actions[-1].branches.append((int(match[1]), self._number(match[2])))
        elif (match := _ACTION.fullmatch(line)) and states:
            name = UNLABELLED if match[1] == "__NOLABEL__" else match[1]
            states[-1].actions.append(_Action(number, name, self._rewards(match[2])))
        elif (match := _STATE.fullmatch(line)) and int(match[1]) == len(states):
            if (observation := match[2] or match[4]) is None and self.kind == "pomdp":
                raise Mistake("a state of a POMDP needs an observation, such as {0}.")
            labels = [label.strip('"') for label in re.findall(r'"[^"]*"|\S+', match[5])]
            states.append(_State(int(observation or 0), self._rewards(match[3]), labels))
        else:
            raise Mistake(f"expected state {len(states)}, an action, or a line such as 3 : 0.5.")

    def _rewards(self, text: str | None) -> list[float]:
        if not text:
            return []
        rewards = [self._number(word.strip()) for word in text.split(",")]
        # Storm gives these names to rewards that have none.
        self.reward_names = self.reward_names or tuple(f"rew{i}" for i in range(len(rewards)))
        if len(rewards) != len(self.reward_names):
            raise Mistake(f"expected one reward for each of {list(self.reward_names)}.")
        return rewards

    def _number(self, word: str) -> float:
        word = self._placeholders.get(word, word)
        with suppress(ValueError, ArithmeticError):
            if math.isfinite(number := float(Fraction(word) if "/" in word else word)):
                return number
        raise Mistake(f"expected a number such as 0.5 or 1/3, and found {word[:40]!r}.")

    def _check_counts(self, header: dict[str, list[str]]) -> None:
        choices = sum(len(state.actions) for state in self._states)
        for key, found in (("@nr_states", len(self._states)), ("@nr_choices", choices)):
            if header.get(key, [str(found)]) != [str(found)]:
                raise SketchError(
                    f"{self.path}: {key} is {' '.join(header[key])}, but the file has {found}. "
                    f"Is it cut short?"
                )

    def _add_labels(self) -> int:
        """Return the initial state."""
        labelled: dict[str, set[int]] = {"init": set(), "deadlock": set()}
        for number, state in enumerate(self._states):
            for label in state.labels if state.actions else [*state.labels, "deadlock"]:
                labelled.setdefault(label, set()).add(number)
        for label, states in labelled.items():
            self.scope.provide(f'"{label}"', partial(Term, states.__contains__, -1, None, "bool"))
        if len(starts := labelled["init"]) != 1:
            raise SketchError(
                f"{self.path}: there are {len(starts)} initial states. Label one with init."
            )
        return min(starts)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), start=1):
        poll()
        if content := line.partition("//")[0].strip():
            yield number, content


def _header(lines: Iterator[tuple[int, str]]) -> dict[str, list[str]]:
    """Read up to `@model`, and return the words under each heading."""
    header: dict[str, list[str]] = {}
    words: list[str] = []
    for _, line in lines:
        if heading := re.match(r"(@\w+)\s*:?(.*)", line):
            if heading[1] == "@model":
                break
            words, line = header.setdefault(heading[1], []), heading[2]
        words += line.replace(":", " ").split()
    return header


def _valuations(text: str, path: Path, n_states: int) -> dict[str, list[int]]:
    """Return a column for each variable. The file lists the names and values of each state."""
    try:
        states = [dict(pairs) for pairs in json.loads(text)]
    except json.JSONDecodeError as error:
        Place(path, error.lineno).fail(f"this is not JSON: {error.msg}.")
    except (TypeError, ValueError):
        raise SketchError(f'{path}: give each state a list such as [["x", 0], ["y", 3]].') from None
    if len(states) != n_states:
        raise SketchError(f"{path} has {len(states)} states, and the model has {n_states}.")
    names = dict.fromkeys(name for state in states for name in state)
    columns: dict[str, list[Any]] = {name: [state.get(name) for state in states] for name in names}
    for name, column in columns.items():
        for number, value in enumerate(column):
            if not (isinstance(value, int | float) and value % 1 == 0 and abs(value) < 2**63):
                raise SketchError(
                    f"{path}: state {number} needs a whole number, true or false for {name!r}, "
                    f"and has {json.dumps(value)[:40]}."
                )
    return {str(name): column for name, column in columns.items()}
