"""The choices of a graph as flat arrays, and the ways to reorder, join and compare them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.model.mdp import END, NONE, Bools, Floats, Ints, gather, offsets, owners

OF_CHOICE = ("state", "action", "color", "masked")
OF_BRANCH = ("target", "probability", "reward", "clock_row")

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
    def join(cls, parts: Sequence[Choices]) -> Choices:
        """Return the choices of all parts, in order."""
        if len(parts) == 1:
            return parts[0]
        columns = {n: np.concatenate([getattr(p, n) for p in parts]) for n in OF_CHOICE + OF_BRANCH}
        counts = np.concatenate([np.diff(part.branch_start) for part in parts])
        return cls(branch_start=offsets(counts), **columns)

    def take(self, places: NDArray[np.integer]) -> Choices:
        """Return the choices at these places."""
        if len(places) == len(self) and (places == np.arange(len(self))).all():
            return self
        start, branches = gather(self.branch_start, places)
        columns = {name: getattr(self, name)[places] for name in OF_CHOICE}
        columns |= {name: getattr(self, name)[branches] for name in OF_BRANCH}
        return Choices(branch_start=start, **columns)

    def led_to(self, number: Ints) -> Choices:
        """Return the choices with `number[target]` in place of each target."""
        return replace(self, target=np.append(number, END).astype(np.int32)[self.target])

    def tidied(self) -> Choices:
        """Return the choices with their branches in order, one for each target and reward."""
        choice = owners(self.branch_start)
        place = choice.astype(np.int64) << 32 | (self.target + 1)
        is_timed = bool((self.clock_row >= 0).any())
        order = np.lexsort((self.reward, *[self.clock_row] * is_timed, place))
        columns = {name: getattr(self, name)[order] for name in OF_BRANCH}
        is_first = np.ones(len(order), np.bool_)
        is_first[1:] = np.diff(place[order]) != 0
        for name in ("reward", "clock_row"):
            is_first[1:] |= columns[name][1:] != columns[name][:-1]
        first = np.flatnonzero(is_first)
        sums = np.add.reduceat(columns["probability"], first) if len(first) else np.zeros(0)
        columns = {name: column[first] for name, column in columns.items()}
        columns["probability"] = np.minimum(sums, 1.0)
        counts = np.bincount(choice[first], minlength=len(self))
        return replace(self, branch_start=offsets(counts), **columns)

    def first_equal(self, *beside: NDArray[Any]) -> Ints:
        """Return for each choice the first that is the same, also in the columns `beside`."""
        of_choice = [self.action, self.color, self.masked, *beside]
        return first_equal(self.branch_start, [getattr(self, n) for n in OF_BRANCH], of_choice)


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
    twins = start[first[group[members]]] + position[members]
    for column in of_member:
        differs[group[members[column[members] != column[twins]]]] = True
    return np.where(differs, np.arange(len(first), dtype=np.int32), first)


def hashes(*columns: NDArray[Any]) -> NDArray[np.uint64]:
    """Return one well-mixed number for each row."""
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
