"""Families of environments, and their variants."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym._arguments import function, whole_number
from smpmc_gym.envs.sources import Source, as_source
from smpmc_gym.model.mdp import Bools

Assignment = tuple[int, ...]
"""One option of each parameter, counted from 0."""

_MOST_FILTERED = 2**25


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


class EnvFamily:
    """Environments of which a policy must handle the worst.

    Args:
        env: A Gymnasium id, a callable that returns an environment, or, with nothing to vary, an
            environment or a list of them.
        vary: The options of each keyword argument. The variants are their product.
        seeds: Makes what `reset(seed=s)` lays out part of the variant. Chance in `step` stays.
        where: Keeps the variants for whose `params` it is true.
        ignore: Names of attributes that are no part of the state.
        max_states: The most states of one variant. One hidden attribute may take a tenth as
            many values.
        max_variants: The most variants that are exported one by one.
        max_branches: The most ways in which the draws of one `step` or `reset` can fall.
        **kwargs: Keyword arguments that all variants share.
    """

    def __init__(
        self,
        env: Any,
        *,
        vary: Mapping[str, Iterable[Any]] | None = None,
        seeds: Iterable[int] | None = None,
        where: Callable[[Mapping[str, Any]], object] | None = None,
        ignore: Iterable[str] = (),
        max_states: int = 250_000,
        max_variants: int = 100_000,
        max_branches: int = 50_000,
        **kwargs: Any,
    ) -> None:
        if where is not None:
            function("where", where, example='lambda params: params["size"] > 3')
        self._options = _read_vary(vary, kwargs)
        self._source = as_source(env, self._options, kwargs)
        self._options |= self._source.options
        if seeds is not None:
            self._source.seed_name = "reset_seed" if "seed" in self._options else "seed"
            self._options[self._source.seed_name] = _read_seeds(seeds)
        self._where = where
        self._ignore = _read_ignore(ignore)
        self._max_states = whole_number("max_states", max_states, least=1)
        self._max_variants = whole_number("max_variants", max_variants, least=1)
        self._max_branches = whole_number("max_branches", max_branches, least=1)
        self._models: list[Any] = []
        if where is not None and math.prod(self._shape) > _MOST_FILTERED:
            raise ValueError(
                f"where is called on every combination, and {math.prod(self._shape):,} are more "
                f"than {_MOST_FILTERED:,}. Leave it out, or give fewer options."
            )
        if next(self._assignments(), None) is None:
            raise ValueError("The family is empty: where is false for every variant. Loosen it.")

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Variant]:
        return map(self._variant, self._assignments())

    def __getitem__(self, index: int) -> Variant:
        """Return a variant by its place in the order of iteration, without listing the others."""
        if isinstance(index, bool) or not isinstance(index, int | np.integer):
            raise TypeError(f"A family is indexed by a whole number, not {index!r}.")
        size = self._size
        if not -size <= index < size:
            raise IndexError(f"The family has {size:,} variants, so there is no variant {index}.")
        place = int(index) % size if self._admitted is None else int(self._places[index])
        assignment: list[int] = []
        for count in reversed(self._shape):
            place, option = divmod(place, count)
            assignment.insert(0, option)
        return self._variant(assignment)

    def __repr__(self) -> str:
        counts = "".join(f", {len(values)} x {name}" for name, values in self._options.items())
        return f"EnvFamily({self._source.name}{counts})"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the exported models behind when the family goes to a worker."""
        return vars(self) | {"_models": []}

    @property
    def _size(self) -> int:
        """The number of variants, even where it is too large for `len`."""
        return math.prod(self._shape) if self._admitted is None else len(self._places)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self._options.values()))

    @cached_property
    def _admitted(self) -> Bools | None:
        """Which assignments are variants, with one axis for each parameter. None: all."""
        if self._where is None:
            return None
        verdicts = map(self._admits, itertools.product(*self._options.values()))
        admitted = np.fromiter(verdicts, np.bool_).reshape(self._shape)
        return None if admitted.all() else admitted

    @cached_property
    def _places(self) -> Any:
        return np.flatnonzero(self._admitted)  # type: ignore[arg-type]

    def _admits(self, values: Iterable[Any]) -> bool:
        params = dict(zip(self._options, values, strict=True))
        try:
            return self._where is None or bool(self._where(params))
        except KeyError as error:
            raise ValueError(
                f"where asked for {error}, but a variant has only {list(self._options)}."
            ) from error

    def _assignments(self) -> Iterator[Assignment]:
        verdicts = map(self._admits, itertools.product(*self._options.values()))
        return itertools.compress(itertools.product(*map(range, self._shape)), verdicts)

    def _variant(self, assignment: Sequence[int]) -> Variant:
        pairs = zip(self._options.items(), assignment, strict=True)
        params = {name: values[option] for (name, values), option in pairs}
        return Variant(self._source, params, tuple(map(int, assignment)))


def as_family(family: Any) -> EnvFamily:
    """Read a family, one environment, an id, a callable or a list of environments."""
    return family if isinstance(family, EnvFamily) else EnvFamily(family)


def _read_vary(vary: object, kwargs: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    if vary is None:
        return {}
    if not isinstance(vary, Mapping) or not all(isinstance(name, str) for name in vary):
        raise TypeError(f'vary must map names to options, as in {{"size": [4, 8]}}, not {vary!r}.')
    if twice := sorted(set(vary) & set(kwargs)):
        raise ValueError(f"{twice[0]} is both varied and fixed. Give it in one place.")
    return {name: _read_options(f"vary[{name!r}]", values) for name, values in vary.items()}


def _read_options(name: str, values: object) -> tuple[Any, ...]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of options, such as [{values!r}], not {values!r}.")
    # The order of a set of strings differs from run to run.
    options = tuple(sorted(values, key=repr) if isinstance(values, set | frozenset) else values)
    if not options:
        raise ValueError(f"The family is empty: {name} has no options. Give at least one.")
    return options


def _read_seeds(seeds: object) -> tuple[int, ...]:
    if isinstance(seeds, int):
        raise TypeError(f"seeds must be a list, such as range({seeds}) or [{seeds}], not {seeds}.")
    return tuple(whole_number("A seed", seed, least=0) for seed in _read_options("seeds", seeds))


def _read_ignore(ignore: Any) -> frozenset[str]:
    names = [ignore] if isinstance(ignore, str) or not isinstance(ignore, Iterable) else [*ignore]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f'ignore must list attribute names, such as ["log"], not {ignore!r}.')
    return frozenset(names)
