"""Collect the states and choices that an exploration finds, in any order."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

from smpmc_gym.export.graph.choices import OF_BRANCH, OF_CHOICE, Choices
from smpmc_gym.export.state.store import State
from smpmc_gym.model.mdp import END, NONE, Bools, Ints, gather

Branch: TypeAlias = tuple[int, float, float, int]
"""The target, the probability, the reward, and the clock row of rewards by time."""
Color: TypeAlias = tuple[tuple[int, int], ...]
"""Some parameters, each with the mask of its options."""


class Nodes:
    """Numbers the states, and the nodes: a node is a state with an observation of it."""

    def __init__(self) -> None:
        self.states: list[State] = []
        self.depth = array("i")
        """For each state, the steps on the way by which it was found."""
        self.state = array("i")
        self.observation = array("i")
        self._first: dict[State, int] = {}
        self._others: dict[tuple[int, int], int] = {}

    def __len__(self) -> int:
        return len(self.state)

    def number(self, state: State, observation: int, depth: int) -> int:
        """Return a node's number. A new state is at `depth`."""
        node = self._first.setdefault(state, len(self.state))
        if node == len(self.state):
            self.state.append(len(self.states))
            self.states.append(state)
            self.depth.append(depth)
        elif self.observation[node] == observation:
            return node
        else:
            known = self.state[node]
            node = self._others.setdefault((known, observation), len(self.state))
            if node < len(self.state):
                return node
            self.state.append(known)
        self.observation.append(observation)
        return node


class ChoiceLog:
    """Choices whose `state` is one of `Nodes.states`, and whose targets are nodes."""

    def __init__(self, n_actions: int, colors: dict[Color, int]) -> None:
        self.n_actions = n_actions
        self.colors = colors
        """Numbers the colours. The first is no condition."""
        codes = zip(OF_CHOICE + OF_BRANCH, "iiibiddi", strict=True)
        self._columns: dict[str, array[Any]] = {name: array(code) for name, code in codes}
        self._of_choice = [self._columns[name].append for name in OF_CHOICE]
        self._of_branch = [self._columns[name].append for name in OF_BRANCH]
        self._branch_start = array("i", [0])
        self._first = array("i")
        """For each state and action, its first choice or NONE. The others come right after it."""

    @property
    def n_branches(self) -> int:
        return self._branch_start[-1]

    @property
    def last_branch(self) -> Branch:
        """The branch that was added last."""
        target, probability, reward, row = (self._columns[name][-1] for name in OF_BRANCH)
        return target, probability, reward, row

    def has(self, state: int, action: int) -> bool:
        """Whether an action has been tried in a state."""
        place = state * self.n_actions + action
        return place < len(self._first) and self._first[place] != NONE

    def has_any(self, state: int) -> bool:
        """Whether some action has been tried in a state."""
        first = state * self.n_actions
        return max(self._first[first : first + self.n_actions], default=NONE) != NONE

    def tried(self, states: Ints) -> Bools:
        """Return whether each action has been tried in each of these states."""
        return self._firsts_of(states) != NONE  # type: ignore[no-any-return]

    def has_all(self, state: int) -> bool:
        """Whether every action has been tried in a state."""
        firsts = self._first[state * self.n_actions : (state + 1) * self.n_actions]
        return len(firsts) == self.n_actions and NONE not in firsts

    def add(
        self, state: int, action: int, color: Color, masked: bool, branches: Iterable[Branch]
    ) -> None:
        """Add one choice. Those of one state and action must come together."""
        place = state * self.n_actions + action
        if place >= len(self._first):
            self._make_room(state)
        if self._first[place] == NONE:
            self._first[place] = len(self._branch_start) - 1
        add_state, add_action, add_color, add_masked = self._of_choice
        add_state(state)
        add_action(action)
        add_color(self.colors.setdefault(color, len(self.colors)))
        add_masked(masked)
        add_target, add_probability, add_reward, add_row = self._of_branch
        for target, probability, reward, row in branches:
            add_target(target)
            add_probability(probability)
            add_reward(reward)
            add_row(row)
        self._branch_start.append(len(self._columns["target"]))

    def add_many(self, choices: Choices) -> None:
        """Like `add`, for whole arrays."""
        if not len(choices):
            return
        self._make_room(int(choices.state.max()))
        places = choices.state.astype(np.int64) * self.n_actions + choices.action
        numbers = np.arange(len(choices)) + len(self._branch_start) - 1
        is_first = np.diff(places, prepend=-1) != 0
        np.frombuffer(self._first, np.int32)[places[is_first]] = numbers[is_first]
        ends = choices.branch_start[1:] + self.n_branches
        self._branch_start.frombytes(ends.astype(np.int32).tobytes())
        for name, column in self._columns.items():
            column.frombytes(getattr(choices, name).astype(column.typecode, copy=False).tobytes())

    def branches(self, state: int, action: int) -> Iterator[tuple[int, float, float]]:
        """Yield the target, probability and reward of each branch, under all colours."""
        columns = self._columns
        first = last = self._first[state * self.n_actions + action]
        states, actions = columns["state"], columns["action"]
        while last < len(states) and states[last] == state and actions[last] == action:
            last += 1
        span = slice(self._branch_start[first], self._branch_start[last])
        return zip(*(columns[name][span] for name in OF_BRANCH[:3]), strict=True)

    def targets(self, states: Ints) -> Ints:
        """Return the nodes that any action leads to from these states, which have tried all."""
        state, action, target = (
            np.asarray(self._columns[n]) for n in ("state", "action", "target")
        )
        found = [self._firsts_of(states).ravel()]
        while len(found[-1]):  # The next colour of each action, where it has one more.
            after = found[-1][found[-1] + 1 < len(state)] + 1
            is_same = (state[after] == state[after - 1]) & (action[after] == action[after - 1])
            found.append(after[is_same])
        nodes = target[gather(np.asarray(self._branch_start), np.concatenate(found))[1]]
        return np.unique(nodes[nodes != END])

    def choices(self) -> Choices:
        """Return all so far. The branches are views: while they live, the log cannot grow."""
        columns = {name: np.array(self._columns[name]) for name in OF_CHOICE}
        columns |= {name: np.asarray(self._columns[name]) for name in OF_BRANCH}
        columns["masked"] = columns["masked"].astype(np.bool_)
        return Choices(branch_start=np.array(self._branch_start), **columns)

    def _firsts_of(self, states: Ints) -> Ints:
        self._make_room(int(states.max()))
        places = states[:, None].astype(np.int64) * self.n_actions + np.arange(self.n_actions)
        return np.frombuffer(self._first, np.int32)[places]

    def _make_room(self, state: int) -> None:
        missing = (state + 1) * self.n_actions - len(self._first)
        if missing > 0:
            self._first.extend(array("i", [NONE]) * max(missing, len(self._first) // 4))
