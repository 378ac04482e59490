"""What the other layers need of a family: its variants, how to make them, and its limits."""

from __future__ import annotations

import itertools
import math
import random
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import gymnasium as gym

from smpmc_gym._deadline import polled
from smpmc_gym.envs.ranges import Range
from smpmc_gym.envs.sources import EnvSource
from smpmc_gym.model.admitted import Admitted, FewOf, Listed

Assignment = tuple[int, ...]
"""One option of each parameter, counted from 0."""

MOST_COPIED = 2**20
"""A longer range of seeds is never written out."""


class Variant:
    """One environment of a family. `params` has its varied arguments, and its `seed` if any."""

    def __init__(self, source: EnvSource, params: dict[str, Any], assignment: Assignment) -> None:
        self.params = params
        self._source = source
        self._assignment = assignment
        self._point: dict[str, float] = {}

    def make(self) -> gym.Env:
        """Return a new environment."""
        return self._source.make(self.params)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Variant):
            return NotImplemented
        is_alike = self._source is other._source and self._assignment == other._assignment
        return is_alike and self._point == other._point

    def __hash__(self) -> int:
        return hash(self._assignment)

    def _at(self, point: Mapping[str, float]) -> Variant:
        """Return the variant with other values of its ranges."""
        moved = Variant(self._source, self.params | dict(point), self._assignment)
        moved._point = dict(point)
        return moved

    def __repr__(self) -> str:
        return f"Variant({', '.join(f'{name}={value!r}' for name, value in self.params.items())})"


@dataclass(frozen=True)
class FewTrue:
    """A `where` that needs no listing: at most `most` of the named parameters are true.

    Each of them has the options (False, True). A further `where` sees only what this one keeps.
    """

    names: tuple[str, ...]
    most: int
    where: Callable[[Mapping[str, Any]], object] | None = None

    def __call__(self, params: Mapping[str, Any]) -> bool:
        are_few = sum(params[name] for name in self.names) <= self.most
        return are_few and (self.where is None or bool(self.where(params)))


@dataclass(frozen=True, eq=False)
class FamilyRecord:
    """The checked arguments of an `EnvFamily`. `options` has the values of each parameter."""

    source: EnvSource
    options: Mapping[str, Sequence[Any]]
    where: Callable[[Mapping[str, Any]], object] | None
    ignore: frozenset[str]
    max_states: int
    max_variants: int
    max_branches: int
    mask_actions: bool
    ranges: Mapping[str, Range] = field(default_factory=dict)
    """The parameters that take every value of a range. Their `options` are only some points."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of options of each parameter."""
        return tuple(map(len, self.options.values()))

    @property
    def size(self) -> int:
        """The number of variants, even where it is too large for `len`."""
        return math.prod(self.shape) if self.admitted is None else self.admitted.count()

    @property
    def n_filtered(self) -> int:
        """The number of combinations that a user's `where` is called on."""
        if isinstance(self.where, FewTrue):
            return 0 if self.where.where is None else self._candidates.count()
        return 0 if self.where is None else math.prod(self.shape)

    @cached_property
    def admitted(self) -> Admitted | None:
        """Which assignments are variants. None: all."""
        if self.where is None:
            return None
        admitted = Listed(self.shape, self.assignments()) if self.n_filtered else self._candidates
        return None if admitted.count() == math.prod(self.shape) else admitted

    def is_variant(self, assignment: Sequence[int]) -> bool:
        """Return whether `where` keeps an assignment."""
        return self.admitted is None or assignment in self.admitted

    def assignments(self) -> Iterator[Assignment]:
        """Yield the assignment of each variant, the last parameter changing fastest."""
        if self.where is None:
            return _combinations(list(map(range, self.shape)))
        if "admitted" in vars(self):  # `where` has had its say.
            admitted = self.admitted
            return admitted.members() if admitted else _combinations(list(map(range, self.shape)))
        if not isinstance(self.where, FewTrue):
            verdicts = map(self._admits, polled(_combinations(list(self.options.values()))))
            return itertools.compress(_combinations(list(map(range, self.shape))), verdicts)
        members = self._candidates.members()
        if not self.n_filtered:
            return members
        return (m for m in polled(members) if self._admits(self.variant(m).params.values()))

    def assignment_at(self, index: int) -> Assignment:
        """Return the assignment at a place in `assignments`, without listing those before it."""
        if self.admitted is not None:
            return self.admitted.member(index)
        options = []
        for count in reversed(self.shape):
            index, option = divmod(index, count)
            options.append(option)
        return tuple(reversed(options))

    def assignment_of(self, variant: Variant) -> Assignment:
        """Return the options that a variant of this family has."""
        return variant._assignment

    def assignment_at_points(self, variant: Variant) -> Assignment:
        """Return the options of a variant whose own family may list other points of the ranges."""
        options = zip(self.options.items(), variant._assignment, strict=True)
        return tuple(
            values.index(variant.params[name]) if name in self.ranges else option
            for (name, values), option in options
        )

    def variant(self, assignment: Sequence[int]) -> Variant:
        """Return the variant with these options."""
        pairs = zip(self.options.items(), assignment, strict=True)
        params = {name: values[option] for (name, values), option in pairs}
        return Variant(self.source, params, tuple(map(int, assignment)))

    def sample(self, most: int, seed: int = 0) -> list[Variant]:
        """Return all variants or, if there are over `most`, a uniform sample of that many."""
        if self.size <= most:
            return list(map(self.variant, self.assignments()))
        chance = random.Random(seed)
        if self.size <= sys.maxsize:
            places = sorted(chance.sample(range(self.size), most))
        else:  # `sample` cannot take a range that is too long for `len`.
            places = [chance.randrange(self.size) for _ in range(most)]
        return [self.variant(self.assignment_at(place)) for place in places]

    @cached_property
    def _candidates(self) -> Admitted:
        few = self.where
        assert isinstance(few, FewTrue)
        return FewOf(self.shape, map(list(self.options).index, few.names), few.most)

    def _admits(self, values: Iterable[Any]) -> bool:
        params = dict(zip(self.options, values, strict=True))
        for name in self.ranges:
            del params[name]
        try:
            return self.where is None or bool(self.where(params))
        except KeyError as error:
            if any(name in self.ranges for name in error.args):
                raise ValueError(
                    f"where asked for {error}, which is a Range: it cannot be tried on every "
                    f"real value. Narrow the Range itself, or list some values."
                ) from None
            raise ValueError(
                f"where asked for {error}, but a variant has only {list(self.options)}."
            ) from error


def _combinations(axes: Sequence[Sequence[Any]]) -> Iterator[tuple[Any, ...]]:
    """Do as `itertools.product` does, which would first copy each axis, however long."""
    if all(len(axis) <= MOST_COPIED for axis in axes):
        return itertools.product(*axes)
    return ((first, *rest) for first in axes[0] for rest in _combinations(axes[1:]))
