"""Gather the rows of many runs into branches, and build each different outcome once.

A chance that is a polynomial in a `Range` goes in as one branch for each of its coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.export.batch.columns.rows import Array, Indices, distinct
from smpmc_gym.export.batch.driver import FinishedRun
from smpmc_gym.export.batch.stacking import OutcomeForm, filled
from smpmc_gym.export.batch.stepping import Stepped
from smpmc_gym.export.replay.branches import Case
from smpmc_gym.export.replay.chances import marks_of, read_mark
from smpmc_gym.export.replay.script import Masks
from smpmc_gym.export.state.snapshot import Frozen
from smpmc_gym.model.polynomials import Polynomial, Term, coefficients, common_degrees, has_room

_TOLERANCE = 1e-14
MOST_COEFFICIENTS = 32
"""Each one copies the rows of a run."""
_GOLDEN = (math.sqrt(5) - 1) / 2


class Branches(NamedTuple):
    """Branches in order of choice, `state * actions + action`. No two differ only in chance."""

    choice: Indices
    outcome: Indices
    score: Array
    chance: Array

    def take(self, rows: Array | slice) -> Branches:
        return Branches(*[column[rows] for column in self])


class Pool(NamedTuple):
    """Outcomes that differ only in numbers, each once."""

    form: OutcomeForm
    columns: list[Array]
    size: int

    def fill(self, frozen: Frozen, rows: Indices) -> list[Frozen]:
        return filled(frozen, [column[rows] for column in self.columns], len(rows))


def pooled(results: Sequence[Stepped]) -> tuple[list[Pool], list[Indices]]:
    """Number the different outcomes, pool after pool. Return the number in each row of each run."""
    members: dict[OutcomeForm, list[tuple[int, Indices | slice, list[Array]]]] = {}
    for run, result in enumerate(results):
        for form, rows, columns in _by_ending(result):
            members.setdefault(form, []).append((run, rows, columns))
    pools, numbers, first = [], [np.empty(len(result.ends), np.intp) for result in results], 0
    for form, pieces in members.items():
        sizes = [len(numbers[run][rows]) for run, rows, _ in pieces]
        columns = list(map(np.concatenate, zip(*[piece[2] for piece in pieces], strict=True)))
        examples, which = distinct(columns or [np.zeros(sum(sizes), bool)])
        for (run, rows, _), end, size in zip(pieces, np.cumsum(sizes), sizes, strict=True):
            numbers[run][rows] = which[end - size : end] + first
        pools.append(Pool(form, [column[examples] for column in columns], len(examples)))
        first += len(examples)
    return pools, numbers


def _by_ending(result: Stepped) -> Iterator[tuple[OutcomeForm, Indices | slice, list[Array]]]:
    if not result.ends.any():
        yield result.form, slice(None), result.columns
        return
    rows, observed = np.flatnonzero(result.ends), result.columns[: result.observed]
    yield result.form._replace(state=None), rows, [column[rows] for column in observed]
    if len(rows := np.flatnonzero(~result.ends)):
        yield result.form, rows, [column[rows] for column in result.columns]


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


class Slots:
    """Gives each choice the same slots: one for numbers, and one for each coefficient."""

    def __init__(self, factors: list[tuple[Indices, Term]], n_choices: int) -> None:
        """`factors` has for each run the choices of its rows, and what their chances lack."""
        self._degrees = common_degrees([factor for _, factor in factors])
        count = math.prod(degree + 1 for _, degree in self._degrees)
        self.are_few = count <= MOST_COEFFICIENTS and has_room(self._degrees)
        self.marks: list[Masks] = [{}]
        if self._degrees and self.are_few:
            self.marks += marks_of(self._degrees)
        self._varies = np.zeros(n_choices, np.bool_)
        for choices, factor in factors:
            self._varies[choices] |= isinstance(factor, Polynomial)

    def __len__(self) -> int:
        return len(self.marks)

    def spread(self, branches: Branches, factor: Term) -> Iterator[Branches]:
        """Yield the branches of one run, with `choice * len(self) + slot` as their choice."""
        varies = self._varies[branches.choice]
        if not isinstance(factor, Polynomial):
            yield self._into(branches.take(~varies) if self._degrees else branches, 0, factor)
        if varies.any():
            weights, varying = coefficients(factor, self._degrees).ravel(), branches.take(varies)
            yield from (self._into(varying, 1 + k, w) for k, w in enumerate(weights) if w)

    def joined(self, cases: Iterable[Case]) -> list[Case]:
        """Return cases at one point that is nothing special, where other degrees do not show."""
        variables = {variable.parameter for variable, _ in self._degrees}
        laws: dict[tuple[tuple[int, int], ...], dict[Any, float]] = {}
        for masks, outcomes in cases:
            weight = math.prod(_weight(p, masks[p]) for p in variables & masks.keys())
            law = laws.setdefault(tuple(i for i in masks.items() if i[0] not in variables), {})
            for outcome, chance in outcomes.items():
                law[outcome] = law.get(outcome, 0.0) + weight * chance
        return [Case(dict(masks), law) for masks, law in laws.items()]

    def _into(self, branches: Branches, slot: int, weight: float) -> Branches:
        choice = branches.choice * len(self) + slot
        return branches._replace(choice=choice, chance=branches.chance * weight)


def _weight(parameter: int, mark: int) -> float:
    (degree, place), at = read_mark(mark), 0.3 + 0.4 * (_GOLDEN * (parameter + 1) % 1)
    return math.comb(degree, place) * at**place * (1 - at) ** (degree - place)
