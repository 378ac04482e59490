"""Gather the rows of many runs into branches, and build each different outcome once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smpmc_gym.export.batch.columns.rows import Array, Indices, distinct
from smpmc_gym.export.batch.driver import FinishedRun
from smpmc_gym.export.batch.stacking import Sight, filled
from smpmc_gym.export.batch.stepping import Stepped
from smpmc_gym.export.state.snapshot import Frozen

_TOLERANCE = 1e-14


class Branches(NamedTuple):
    """Sorted by choice, which is `state * actions + action`. No two differ only in chance."""

    choice: Indices
    outcome: Indices
    score: Array
    chance: Array

    def take(self, rows: Array | slice) -> Branches:
        return Branches(*[column[rows] for column in self])


class Pool(NamedTuple):
    """Outcomes that differ only in numbers, each once."""

    sight: Sight
    columns: list[Array]
    size: int

    def fill(self, frozen: Frozen, rows: Indices) -> list[Frozen]:
        return filled(frozen, [column[rows] for column in self.columns], len(rows))


def pooled(results: Sequence[Stepped]) -> tuple[list[Pool], list[Indices]]:
    """Number the different outcomes, pool after pool. Return the number in each row of each run."""
    members: dict[Sight, list[tuple[int, Indices | slice, list[Array]]]] = {}
    for run, result in enumerate(results):
        for sight, rows, columns in _by_ending(result):
            members.setdefault(sight, []).append((run, rows, columns))
    pools, numbers, first = [], [np.empty(len(result.ends), np.intp) for result in results], 0
    for sight, pieces in members.items():
        sizes = [len(numbers[run][rows]) for run, rows, _ in pieces]
        columns = list(map(np.concatenate, zip(*[piece[2] for piece in pieces], strict=True)))
        examples, which = distinct(columns or [np.zeros(sum(sizes), bool)])
        for (run, rows, _), end, size in zip(pieces, np.cumsum(sizes), sizes, strict=True):
            numbers[run][rows] = which[end - size : end] + first
        pools.append(Pool(sight, [column[examples] for column in columns], len(examples)))
        first += len(examples)
    return pools, numbers


def _by_ending(result: Stepped) -> Iterator[tuple[Sight, Indices | slice, list[Array]]]:
    if not result.ends.any():
        yield result.sight, slice(None), result.columns
        return
    rows, observed = np.flatnonzero(result.ends), result.columns[: result.observed]
    yield result.sight._replace(state=None), rows, [column[rows] for column in observed]
    if len(rows := np.flatnonzero(~result.ends)):
        yield result.sight, rows, [column[rows] for column in result.columns]


def merged(choice: Indices, outcome: Indices, score: Array, chance: Array) -> Branches:
    """Sort branches, and add up the chances of those that are the same."""
    examples, which = distinct([choice, outcome, score + 0.0])  # That makes one of the two zeros.
    return Branches(
        choice[examples], outcome[examples], score[examples], np.bincount(which, chance)
    )


def hang_on_guesses(
    leaves: Sequence[tuple[int, FinishedRun]], outcomes: Sequence[Indices]
) -> Iterator[tuple[Indices, int]]:
    """Yield states, and an action, in which a test of untracked attributes makes a difference."""
    tests: dict[tuple[object, int], list[tuple[Array, ...]]] = {}
    factors: dict[object, int] = {}
    for (action, (part, _, result)), outcome in zip(leaves, outcomes, strict=True):
        for at, guess in enumerate(part.guesses):
            if not any(later.answer for later in part.guesses[at + 1 :]):
                signed = -part.chance if guess.answer else part.chance
                factor = np.full(len(signed), factors.setdefault(part.factor, len(factors)))
                piece = (part.origin, guess.rows, outcome, result.score + 0.0, factor, signed)
                tests.setdefault((guess.test, action), []).append(piece)
    for (_, action), pieces in tests.items():
        origin, *same, signed = map(np.concatenate, zip(*pieces, strict=True))
        yield origin[differing(same, signed)], action


def differing(keys: Sequence[Array], signed: Array) -> Indices:
    """Return a row for each key whose positive and negative chances do not cancel."""
    examples, which = distinct(keys)
    sums, sizes = np.bincount(which, signed), np.bincount(which, np.abs(signed))
    return examples[np.abs(sums) > _TOLERANCE * sizes]  # type: ignore[no-any-return]
