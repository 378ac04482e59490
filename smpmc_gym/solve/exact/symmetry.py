"""Find the tables that differ only in how they use their memory, so a search can skip them.

An observation *writes* the memory state that the next one *reads*. Writers and readers that meet,
directly or through others, share a *register*. Each register's states can be renamed by themselves.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from smpmc_gym.model.mdp import END, NONE, ColoredMDP, Ints, owners
from smpmc_gym.model.problem import Box, Exclusion, Problem, Rows

_MOST_STATES = 8


class _Swap(NamedTuple):
    """Two states of a register trade places, which sends the `moved` options to their `images`."""

    moved: Ints
    images: Ints


class MemorySymmetry:
    """What a search of tables may leave out. Trees are not like that: their size would change."""

    def __init__(self, problem: Problem, allowed: Box) -> None:
        self.box = allowed
        """For each allowed table, this holds one that acts the same."""
        self._rows, self._swaps = problem.rows, dict[int, list[_Swap]]()
        rows = problem.rows
        if rows is None or rows.memory == 1 or not _treats_states_alike(problem, rows, allowed):
            self._rows = None
            return
        # Observations are numbered by their first rows. The last number is all that has no row.
        n, state = len(rows), rows.features[:, -1]
        first = np.arange(n) - state
        self._remembers = np.isin(first, first[state > 0])
        models = [problem.mdp, *(condition.mdp for condition in problem.conditions)]
        writer, reader = np.hstack([_steps(mdp, rows, self._remembers) for mdp in models])
        links = list(zip(writer.tolist(), (reader + n + 1).tolist(), strict=True))
        register = _components(2 * n + 1, links)
        writers = np.unique(writer)
        alone = writers[(np.bincount(register[writers])[register[writers]] == 1) & (writers < n)]
        # A lone writer may as well pass its own state on: the readers can work out the rest.
        passes = np.isin(first, alone)
        self.box = allowed.copy()
        self.box[rows.memory_option[passes]] = state[passes, None] == np.arange(rows.memory)
        register = _components(2 * n + 1, links + [(w, w + n + 1) for w in alone.tolist()])
        self._written, self._read = register[first], register[first + n + 1]
        self._of_start = register[n]
        self._options = np.hstack([rows.action_option, rows.memory_option])
        self._row_of = np.full(len(allowed), NONE)
        self._row_of[self._options[self._options != NONE]] = np.nonzero(self._options != NONE)[0]

    def images(self, box: Box, options: Ints) -> Ints:
        """Return what each swap that leaves the box as it is makes of some options of a parameter.

        A table in the box that picks an image has an equal that picks one of the given options.
        """
        if self._rows is None or (row := self._row_of[options[0]]) == NONE:
            return options
        found = [options]
        for register in {self._written[row], self._read[row]}:
            if register not in self._swaps:
                self._swaps[register] = self._swaps_of(self._rows, register)
            for moved, images in self._swaps[register]:
                if np.array_equal(box[moved], box[images]):
                    found.append(images[np.isin(moved, options)])
        return np.concatenate(found)

    def _swaps_of(self, rows: Rows, register: int) -> list[_Swap]:
        reads, writes = (self._read == register) & self._remembers, self._written == register
        touched = np.flatnonzero(reads | writes)
        options, state, swaps = self._options[touched], rows.features[touched, -1], []
        states = range(int(register == self._of_start), min(rows.memory, _MOST_STATES))
        for pair in combinations(states, 2):
            renamed = np.arange(rows.memory)
            renamed[list(pair)] = pair[::-1]
            images = self._options[touched + (renamed[state] - state) * reads[touched]]
            moves = images[:, rows.n_actions :]
            moves[writes[touched]] = moves[writes[touched]][:, renamed]
            swaps.append(_Swap(options[options != images], images[options != images]))
        return swaps


def _treats_states_alike(problem: Problem, rows: Rows, allowed: Box) -> bool:
    if not all(isinstance(constraint, Exclusion) for constraint in problem.constraints):
        return False
    actions = np.append(allowed, False)[rows.action_option]
    first = np.arange(len(rows)) - rows.features[:, -1]
    return bool(allowed[rows.memory_option].all() and (actions == actions[first]).all())


def _steps(mdp: ColoredMDP, rows: Rows, remembers: Box) -> Ints:
    """Return each writer with each of its readers, as two lines of first rows."""
    n, firsts = len(rows), np.flatnonzero(rows.features[:, -1] == 0)
    row = np.full(max(mdp.observation.max(), rows.observation.max(initial=0)) + 2, n)
    row[rows.observation[firsts]] = firsts
    of_state = row[mdp.observation]
    writer = np.repeat(of_state[owners(mdp.choice_start)], np.diff(mdp.branch_start))
    reader = of_state[mdp.target]
    counts = (mdp.target != END) & np.append(remembers, False)[reader]
    return np.array(np.divmod(np.unique(writer[counts] * (n + 1) + reader[counts]), n + 1))


def _components(size: int, links: Iterable[tuple[int, int]]) -> Ints:
    """Return for each node one that stands for all that it is linked to."""
    leader = list(range(size))

    def find(node: int) -> int:
        while leader[node] != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    for one, other in links:
        leader[find(one)] = find(other)
    return np.array([find(node) for node in range(size)])
