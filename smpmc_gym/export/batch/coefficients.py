"""Let batches carry chances that are polynomials, as one case for each of their coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from smpmc_gym.export.batch.columns.rows import Indices
from smpmc_gym.export.batch.pooling import Branches
from smpmc_gym.export.replay.branches import Case
from smpmc_gym.export.replay.chances import marks_of, read_mark
from smpmc_gym.export.replay.script import Masks
from smpmc_gym.model.polynomials import Polynomial, Term, coefficients, common_degrees, has_room

MOST_COEFFICIENTS = 32
"""Each one copies the rows of a run."""
_GOLDEN = (math.sqrt(5) - 1) / 2


class Slots:
    """Each choice has the same slots. It uses the first, or else one for each coefficient."""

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
