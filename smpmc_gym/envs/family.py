"""`EnvFamily`, with which users say which variants of an environment a policy must handle."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any, TypeAlias, cast

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from smpmc_gym._arguments import function, whole_number
from smpmc_gym.envs.ranges import Range
from smpmc_gym.envs.record import MOST_COPIED, FamilyRecord, FewTrue, Variant
from smpmc_gym.envs.sources import as_source
from smpmc_gym.envs.staged import MissionLike

EnvLike: TypeAlias = str | EnvSpec | gym.Env | Callable[..., gym.Env]
"""One environment: its id or spec, itself, or a class or function that makes it."""

_MOST_FILTERED = 2**25
_MOST_OPTIONS = 10**8


class EnvFamily:
    """Environments of which a policy must handle the worst.

    Args:
        env: A Gymnasium id, a callable that returns an environment, or, with nothing to vary, an
            environment or a list of them.
        vary: The options of each keyword argument. The variants are their product. A
            probability may be a `Range`.
        vary_options: Likewise for the entries of `reset(options=...)`.
        seeds: Makes what `reset(seed=s)` lays out part of the variant. Chance in `step` stays.
        where: Keeps the variants for whose `params` it is true.
        mission: A `Mission`, which gives each variant its rewards, its end and the feature `stage`.
        ignore: Attributes that are no part of the state, such as "log" or "robot.log".
        mask_actions: Whether `action_masks()` or `info["action_mask"]` binds the policy.
        max_states: The most states of one variant. One hidden attribute may take a tenth as
            many values.
        max_variants: The most variants that are exported one by one.
        max_branches: The most ways in which the draws of one `step` or `reset` can fall.
        **kwargs: Keyword arguments that all variants share.
    """

    def __init__(
        self,
        env: EnvLike | Sequence[EnvLike | Variant],
        *,
        vary: Mapping[str, Iterable[Any] | Range] | None = None,
        vary_options: Mapping[str, Iterable[Any]] | None = None,
        seeds: Iterable[int] | None = None,
        where: Callable[[Mapping[str, Any]], object] | None = None,
        mission: MissionLike | None = None,
        ignore: Iterable[str] = (),
        mask_actions: bool = False,
        max_states: int = 250_000,
        max_variants: int = 100_000,
        max_branches: int = 50_000,
        **kwargs: Any,
    ) -> None:
        if where is not None:
            function("where", where, example='lambda params: params["size"] > 3')
        if mission is not None and not isinstance(mission, MissionLike):
            kwargs["mission"], mission = mission, None  # An environment may have such an argument.
        _refuse_ranges_in(kwargs)
        options = _read_vary("vary", vary, kwargs)
        source = as_source(env, options, kwargs)
        source.mission = mission
        options |= source.options
        reset_options = _read_vary("vary_options", vary_options, options)
        source.option_names = tuple(reset_options)
        options |= reset_options
        if not isinstance(mask_actions, bool | np.bool_):
            raise TypeError(f"mask_actions must be True or False, not {mask_actions!r}.")
        if seeds is not None:
            source.seed_name = "reset_seed" if "seed" in options else "seed"
            options[source.seed_name] = _read_seeds(seeds)
        self._record = record = FamilyRecord(
            source,
            options,
            where,
            _read_ignore(ignore),
            whole_number("max_states", max_states, least=1),
            whole_number("max_variants", max_variants, least=1),
            whole_number("max_branches", max_branches, least=1),
            bool(mask_actions),
            {name: span for name, span in (vary or {}).items() if isinstance(span, Range)},
        )
        if record.n_filtered > _MOST_FILTERED:
            raise ValueError(
                f"where is called on every combination, and {record.n_filtered:,} are more "
                f"than {_MOST_FILTERED:,}. Leave it out, or give fewer options."
            )
        if next(record.assignments(), None) is None:
            raise ValueError("The family is empty: where is false for every variant. Loosen it.")

    def __len__(self) -> int:
        return self._record.size

    def __iter__(self) -> Iterator[Variant]:
        return map(self._record.variant, self._record.assignments())

    def __getitem__(self, index: int) -> Variant:
        """Return a variant by its place in the order of iteration, without listing the others."""
        if isinstance(index, bool) or not isinstance(index, int | np.integer):
            raise TypeError(f"A family is indexed by a whole number, not {index!r}.")
        size = self._record.size
        if not -size <= index < size:
            raise IndexError(f"The family has {size:,} variants, so there is no variant {index}.")
        return self._record.variant(self._record.assignment_at(int(index) % size))

    def __repr__(self) -> str:
        record = self._record
        counts = "".join(
            f", {name}={record.ranges[name]}" if name in record.ranges else f", {count} x {name}"
            for name, count in zip(record.options, record.shape, strict=True)
        )
        return f"EnvFamily({record.source.name}{counts})"


FamilyLike: TypeAlias = EnvFamily | EnvLike | Sequence[EnvLike | Variant]
"""What users may pass as a family: an `EnvFamily`, one environment, or a list of them."""


def as_family(family: object) -> EnvFamily:
    """Return a `FamilyLike` as an `EnvFamily`. Anything else is a `TypeError`."""
    return family if isinstance(family, EnvFamily) else EnvFamily(cast("EnvLike", family))


def record_of(family: object) -> FamilyRecord:
    """Return the record of anything that `as_family` reads, or a record itself."""
    return family if isinstance(family, FamilyRecord) else as_family(family)._record


def restricted(family: EnvFamily, where: Callable[[Mapping[str, Any]], object]) -> EnvFamily:
    """Return a family like this one, with another `where`. Of a range, it has the points."""
    if isinstance(old := family._record.where, FewTrue):
        where = replace(old, where=where)
    return family_of(replace(family._record, where=where, ranges={}))


def at_points(family: EnvFamily) -> EnvFamily:
    """Return a family like this one, which has of each range just its five points."""
    return family_of(replace(family._record, ranges={}))


def family_of(record: FamilyRecord) -> EnvFamily:
    """Return the family that has this record."""
    family = object.__new__(EnvFamily)
    family._record = record
    return family


def with_masks(family: EnvFamily) -> EnvFamily:
    """Return a family like this one, in which action masks bind."""
    return family_of(replace(family._record, mask_actions=True))


def _read_vary(argument: str, vary: object, taken: Collection[str]) -> dict[str, Sequence[Any]]:
    if vary is None:
        return {}
    if not isinstance(vary, Mapping) or not all(isinstance(name, str) for name in vary):
        raise TypeError(
            f'{argument} must map names to options, as in {{"size": [4, 8]}}, not {vary!r}.'
        )
    if twice := sorted(set(vary) & set(taken)):
        places = "both varied and fixed" if argument == "vary" else "in both vary and vary_options"
        raise ValueError(f"{twice[0]} is {places}. Give it in one place.")
    if argument == "vary":
        vary = {
            n: given.points() if isinstance(given, Range) else given for n, given in vary.items()
        }
    _refuse_ranges_in(vary)
    return {name: _read_options(f"{argument}[{name!r}]", values) for name, values in vary.items()}


def _refuse_ranges_in(arguments: Mapping[str, object]) -> None:
    for name, given in arguments.items():
        if Range in map(type, given if isinstance(given, list | tuple) else [given]):
            raise TypeError(
                f"{name} cannot take a Range there. It goes by itself into vary, as in "
                f'vary={{"{name}": Range(0.1, 0.3)}}.'
            )


def _read_options(name: str, values: object) -> tuple[Any, ...]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of options, such as [{values!r}], not {values!r}.")
    if isinstance(values, Sized) and len(values) > _MOST_OPTIONS:
        raise ValueError(f"{name} has {len(values):,} options, too many to list. Give fewer.")
    # The order of a set of strings differs from run to run.
    options = tuple(sorted(values, key=repr) if isinstance(values, set | frozenset) else values)
    if not options:
        raise ValueError(f"The family is empty: {name} has no options. Give at least one.")
    return options


def _read_seeds(seeds: object) -> Sequence[int]:
    if isinstance(seeds, range) and seeds[MOST_COPIED:]:
        whole_number("A seed", min(seeds[0], seeds[-1]), least=0)
        return seeds
    if isinstance(seeds, int):
        raise TypeError(f"seeds must be a list, such as range({seeds}) or [{seeds}], not {seeds}.")
    return tuple(whole_number("A seed", seed, least=0) for seed in _read_options("seeds", seeds))


def _read_ignore(ignore: Any) -> frozenset[str]:
    names = [ignore] if isinstance(ignore, str) or not isinstance(ignore, Iterable) else [*ignore]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f'ignore must list attribute names, such as ["log"], not {ignore!r}.')
    return frozenset(names)
