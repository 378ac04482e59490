"""The choices of a graph as flat arrays, and the ways to reorder, join and compare them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpmc_gym._deadline import Deadline
from smpmc_gym.model.mdp import END, NONE, Bools, Floats, Ints, gather, offsets, owners

OF_CHOICE = ("state", "action", "color", "masked")
_BRANCH_TYPES = {"target": np.int32, "probability": float, "reward": float, "clock_row": np.int32}
OF_BRANCH = tuple(_BRANCH_TYPES)

_SLICE = 2**15
_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Choices:
    """Each choice is what one action does in one state, under one colour."""

    state: Ints  # [choices]
    action: Ints  # [choices]
    color: Ints  # [choices]: a place in a list of colours, of which the first is no condition
    masked: Bools  # [choices]
    branch_start: Ints  # [choices + 1]
    target: Ints  # [branches]: a state, or END
    probability: Floats  # [branches]
    reward: Floats  # [branches]
    clock_row: Ints  # [branches]: a place in a list of rewards by time, or NONE

    def __len__(self) -> int:
        return len(self.state)

    @classmethod
    def certain(cls, state: Ints, action: Ints, target: Ints, reward: float) -> Choices:
        """Return choices with one branch each, and no colour."""
        count = len(state)
        return cls(
            state=np.asarray(state, np.int32),
            action=np.asarray(action, np.int32),
            color=np.zeros(count, np.int32),
            masked=np.zeros(count, np.bool_),
            branch_start=np.arange(count + 1, dtype=np.int32),
            target=np.asarray(target, np.int32),
            probability=np.ones(count),
            reward=np.full(count, reward),
            clock_row=np.full(count, NONE, np.int32),
        )

    @classmethod
    def join(cls, parts: Iterable[Choices], most_branches: int) -> Choices:
        """Return the choices of one or more parts, in order. None is kept once it is copied."""
        room = {name: np.empty(most_branches, kind) for name, kind in _BRANCH_TYPES.items()}
        of_choice, end = [], 0
        for part in parts:
            of_choice.append([np.diff(part.branch_start), *(getattr(part, n) for n in OF_CHOICE)])
            for name, column in room.items():
                column[end : end + len(part.target)] = getattr(part, name)
            end += len(part.target)
        counts, *joined = map(np.concatenate, zip(*of_choice, strict=True))
        columns = dict(zip(OF_CHOICE, joined, strict=True))
        return cls(branch_start=offsets(counts), **columns, **{n: c[:end] for n, c in room.items()})

    def slices(self, places: NDArray[np.integer] | None = None) -> Iterator[Choices]:
        """Yield the choices at some places, or all, in parts that fit the processor's cache.

        Working on those is quicker, and needs no temporary copy of a large model.
        """
        places = np.arange(len(self)) if places is None else places
        ends = np.cumsum(self.count_branches(places))
        marks = np.arange(_SLICE, ends[-1] if len(ends) else 0, _SLICE)
        for some in np.split(places, np.unique(np.searchsorted(ends, marks) + 1)):
            yield self._gathered(some)

    def count_branches(self, places: NDArray[np.integer]) -> Ints:
        """Return how many branches each of these choices has."""
        return self.branch_start[places + 1] - self.branch_start[places]

    def take(self, places: NDArray[np.integer]) -> Choices:
        """Return the choices at these places."""
        if len(places) == len(self) and (places == np.arange(len(self))).all():
            return self
        return Choices.join(self.slices(places), int(self.count_branches(places).sum()))

    def _gathered(self, places: NDArray[np.integer]) -> Choices:
        start, branches = gather(self.branch_start, places)
        columns = {name: getattr(self, name)[places] for name in OF_CHOICE}
        columns |= {name: getattr(self, name)[branches] for name in OF_BRANCH}
        return Choices(branch_start=start, **columns)

    def led_to(self, number: Ints) -> Choices:
        """Return the choices with `number[target]` in place of each target."""
        return replace(self, target=np.where(self.target == END, END, number[self.target]))

    def tidied(self) -> Choices:
        """Return the choices with their branches in order, one for each target and reward."""
        choice = owners(self.branch_start)
        place = choice.astype(np.int64) << 32 | (self.target + 1)
        order = np.argsort(place, kind="stable")
        is_first = np.diff(place[order], prepend=-1) != 0
        if len(tied := np.flatnonzero(~is_first | np.append(~is_first[1:], False)[: len(order)])):
            some = order[tied]
            some = some[np.lexsort((self.reward[some], self.clock_row[some], place[some]))]
            order[tied] = some
            for column in (self.reward[some], self.clock_row[some]):
                is_first[tied[1:]] |= column[1:] != column[:-1]
        if is_first.all():
            columns = {name: getattr(self, name)[order] for name in OF_BRANCH}
            counts = np.diff(self.branch_start)
        else:
            first = np.flatnonzero(is_first)
            columns = {name: getattr(self, name)[order[first]] for name in OF_BRANCH}
            columns["probability"] = np.add.reduceat(self.probability[order], first)
            counts = np.bincount(choice[first], minlength=len(self))
        np.minimum(columns["probability"], 1.0, out=columns["probability"])
        return replace(self, branch_start=offsets(counts), **columns)

    def first_equal(self, *beside: NDArray[Any]) -> Ints:
        """Return for each choice the first that is the same, also in the columns `beside`."""
        of_choice = [self.action, self.color, self.masked, *beside]
        first = np.arange(len(self), dtype=np.int32)
        some = self._may_repeat(of_choice) if len(self.target) > _SLICE else first
        part = self.take(some)
        of_branch = [getattr(part, name) for name in OF_BRANCH]
        first[some] = some[first_equal(part.branch_start, of_branch, [c[some] for c in of_choice])]
        return first

    def _may_repeat(self, of_choice: Sequence[NDArray[Any]]) -> NDArray[np.intp]:
        """Return the choices that agree with another in these columns, and in the first branch."""
        leading = [getattr(self, name)[self.branch_start[:-1]] for name in OF_BRANCH]
        _, kinds, counts = np.unique(hashes(*of_choice, *leading), False, True, True)
        return np.flatnonzero(counts[kinds] > 1)


def first_equal(
    start: Ints, of_member: Sequence[NDArray[Any]], of_group: Sequence[NDArray[Any]]
) -> Ints:
    """Return for each group the first with the same values, and the same members in order."""
    group, counts = owners(start), np.diff(start)
    position = np.arange(len(group)) - start[group]
    sums = group_sums(start, hashes(position, *of_member))
    _, firsts, kinds = np.unique(hashes(sums, counts, *of_group), True, True)
    first = firsts[kinds].astype(np.int32)

    # The hashes only suggest. A group that differs after all stays alone.
    differs = np.zeros(len(first), np.bool_)
    for column in (counts, *of_group):
        differs |= column != column[first]
    members = np.flatnonzero(((first != np.arange(len(first))) & ~differs)[group])
    partners = start[first[group[members]]] + position[members]
    for column in of_member:
        differs[group[members[column[members] != column[partners]]]] = True
    return np.where(differs, np.arange(len(first), dtype=np.int32), first)


def hashes(*columns: NDArray[Any]) -> NDArray[np.uint64]:
    """Return one well-mixed number for each place in the columns."""
    mixed = np.full(len(columns[0]), _ODD)
    for column in columns:
        mixed += column.view(np.uint64) if column.dtype.itemsize == 8 else column.astype(np.uint64)
        mixed ^= mixed >> np.uint64(31)
        mixed *= _ODD
        mixed ^= mixed >> np.uint64(29)
    return mixed


def group_sums(start: Ints, values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Sum the members of each group, modulo 2**64."""
    running = np.zeros(len(values) + 1, np.uint64)
    np.cumsum(values, out=running[1:])
    return np.diff(running[start])


def successors(source: Ints, target: Ints, n_states: int) -> tuple[Ints, Ints]:
    """Return the offsets of each state's edges, and their targets. Those to `END` are left out."""
    source, target = source[target != END], target[target != END]
    return offsets(np.bincount(source, minlength=n_states)), target[np.argsort(source)]


def distances(edges: tuple[Ints, Ints], origin: int, deadline: Deadline | None = None) -> Ints:
    """Return the fewest steps to each state. One that is not reached gets the number of states."""
    start, target = edges
    n_states = len(start) - 1
    distance, layer, depth = np.full(n_states, n_states, np.int32), np.array([origin]), 0
    while len(layer):
        if deadline is not None:
            deadline.check()
        distance[layer] = depth
        following = target[gather(start, layer)[1]]
        layer, depth = np.unique(following[distance[following] == n_states]), depth + 1
    return distance
