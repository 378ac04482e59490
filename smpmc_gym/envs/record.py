"""What the other layers need of a family: its variants, how to make them, and its limits."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs.sources import Source
from smpmc_gym.model.mdp import Bools, Ints

Assignment = tuple[int, ...]
"""One option of each parameter, counted from 0."""


class Variant:
    """One environment of a family. `params` has its varied arguments, and its `seed` if any."""

    def __init__(self, source: Source, params: dict[str, Any], assignment: Assignment) -> None:
        self.params = params
        self._source = source
        self._assignment = assignment

    def make(self) -> gym.Env:
        """Return a new environment."""
        return self._source.make(self.params)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Variant):
            return NotImplemented
        return self._source is other._source and self._assignment == other._assignment

    def __hash__(self) -> int:
        return hash(self._assignment)

    def __repr__(self) -> str:
        return f"Variant({', '.join(f'{name}={value!r}' for name, value in self.params.items())})"


@dataclass(frozen=True, eq=False)
class FamilyRecord:
    """The checked arguments of an `EnvFamily`. `options` has the values of each parameter."""

    source: Source
    options: Mapping[str, tuple[Any, ...]]
    where: Callable[[Mapping[str, Any]], object] | None
    ignore: frozenset[str]
    max_states: int
    max_variants: int
    max_branches: int
    mask_actions: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of options of each parameter."""
        return tuple(map(len, self.options.values()))

    @property
    def size(self) -> int:
        """The number of variants, even where it is too large for `len`."""
        return math.prod(self.shape) if self.admitted is None else len(self._places)

    @cached_property
    def admitted(self) -> Bools | None:
        """Which assignments are variants, with one axis for each parameter. None: all."""
        if self.where is None:
            return None
        verdicts = map(self._admits, itertools.product(*self.options.values()))
        admitted = np.fromiter(verdicts, np.bool_).reshape(self.shape)
        return None if admitted.all() else admitted

    def is_variant(self, assignment: Sequence[int]) -> bool:
        """Return whether `where` keeps an assignment."""
        return self.admitted is None or bool(self.admitted[tuple(assignment)])

    def assignments(self) -> Iterator[Assignment]:
        """Yield the assignment of each variant, the last parameter changing fastest."""
        verdicts = map(self._admits, itertools.product(*self.options.values()))
        return itertools.compress(itertools.product(*map(range, self.shape)), verdicts)

    def assignment_at(self, index: int) -> Assignment:
        """Return the assignment at a place in `assignments`, without listing those before it."""
        place = index if self.admitted is None else int(self._places[index])
        options = []
        for count in reversed(self.shape):
            place, option = divmod(place, count)
            options.append(option)
        return tuple(reversed(options))

    def assignment_of(self, variant: Variant) -> Assignment:
        """Return the options that a variant of this family has."""
        return variant._assignment

    def variant(self, assignment: Sequence[int]) -> Variant:
        """Return the variant with these options."""
        pairs = zip(self.options.items(), assignment, strict=True)
        params = {name: values[option] for (name, values), option in pairs}
        return Variant(self.source, params, tuple(map(int, assignment)))

    @cached_property
    def _places(self) -> Ints:
        assert self.admitted is not None
        return np.flatnonzero(self.admitted)

    def _admits(self, values: Iterable[Any]) -> bool:
        params = dict(zip(self.options, values, strict=True))
        try:
            return self.where is None or bool(self.where(params))
        except KeyError as error:
            raise ValueError(
                f"where asked for {error}, but a variant has only {list(self.options)}."
            ) from error
