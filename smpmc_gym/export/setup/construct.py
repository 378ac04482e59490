"""Make the environments of an export, and find the arguments that they read lazily.

A parameter is *listed* if each of its options gets an environment of its own, and *open* if one
environment serves them all. To find the open ones, the constructor is given a stand-in for every
parameter. Those that it looks at, or does not put in a `Parameters`, are listed, and the rest are
tried again until none is left to list.
"""

from __future__ import annotations

import enum
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import gymnasium as gym

from smpmc_gym._deadline import OutOfTime, polled
from smpmc_gym.envs.instances import ResetArguments, layers, packages_of
from smpmc_gym.envs.parameters import Parameters
from smpmc_gym.envs.record import FamilyRecord
from smpmc_gym.envs.user_code import reached_by_name
from smpmc_gym.errors import ExportError
from smpmc_gym.export.setup.comparing import compare
from smpmc_gym.export.standins.parameter import MustList, OpenParameter
from smpmc_gym.export.state.locations import shared_state_kept

Partial = tuple[int | None, ...]
"""An option of each listed parameter, and None for those that are left open."""

_MOST_TRIED_ALONE = 64


def make(family: FamilyRecord, partial: Partial, used: set[int] | None = None) -> gym.Env:
    """Return what the factory makes. `used` collects the open parameters that it looks at."""
    params = _params(family, partial, set() if used is None else used)
    if "render_mode" in params or "render_mode" in family.source.kwargs:
        params["render_mode"] = None
    try:
        return family.source.construct(params)
    except ExportError:
        raise
    except Exception as error:
        raise _not_made(family, partial, error) from error


def start_of(family: FamilyRecord, partial: Partial) -> ResetArguments:
    """Return what a variant passes to `reset`."""
    return family.source.start(_params(family, partial, set()))


def _params(family: FamilyRecord, partial: Partial, used: set[int]) -> dict[str, Any]:
    pairs = enumerate(zip(family.options.items(), partial, strict=True))
    return {
        name: OpenParameter(i, values, used) if at is None else values[at]
        for i, ((name, values), at) in pairs
    }


def variant_words(family: FamilyRecord, partial: Partial, env: gym.Env | None = None) -> str:
    """Name a variant in a message: by its id or else its class, with its listed arguments."""
    name = family.source.name
    if env is not None and name not in gym.registry:
        name = type(env.unwrapped).__name__
    pairs = zip(family.options.items(), partial, strict=True)
    given = [f"{name}={values[at]!r:.60}" for (name, values), at in pairs if at is not None]
    return name + (f" ({', '.join(given)})" if given else "")


def _not_made(family: FamilyRecord, partial: Partial, error: Exception) -> Exception:
    text = f"{variant_words(family, partial)} cannot be made: {type(error).__name__}: {error}"
    is_misspelt = isinstance(error, TypeError) and "unexpected keyword" in str(error)
    is_ours = "must return a gymnasium.Env" in str(error)
    return TypeError(error) if is_ours else (ValueError if is_misspelt else ExportError)(text)


def unread_parameters(family: FamilyRecord) -> frozenset[int]:
    """Return the parameters that the constructor only passes on to `Parameters`."""
    first = next(family.assignments())
    fixed = {*family.source.start_names, *family.source.options, "render_mode"}
    unread = {i for i, name in enumerate(family.options) if name not in fixed}
    if not unread or not any(_parameters_in(example := make(family, first))):
        return frozenset()
    while unread:
        with shared_state_kept(example, family.source.factory):
            if not (used := _used_of(family, first, unread)):
                break
        unread -= used
    return frozenset(unread)


def _used_of(family: FamilyRecord, first: Partial, unread: set[int]) -> set[int]:
    partial = tuple(None if i in unread else option for i, option in enumerate(first))
    used: set[int] = set()
    try:
        env = make(family, partial, used)
        held = {value.parameter for found in _parameters_in(env) for value in _open_in(found)}
        used = used or (unread - held) or _left_behind(family, env)
        return used or _tested_by_identity(family, partial, env)
    except OutOfTime:
        raise
    except (MustList, Exception):
        return used or set(unread)


def _left_behind(family: FamilyRecord, env: gym.Env) -> set[int]:
    """Return the open parameters that a constructor has put in a module or a class."""
    roots, own = [family.source.factory, *map(type, layers(env))], set(map(id, layers(env)))
    reached = reached_by_name(roots, packages_of(env), stop=own).values()
    left = {value.parameter for value in reached if type(value) is OpenParameter}
    return left if family.size <= family.max_variants else set()


def _tested_by_identity(family: FamilyRecord, partial: Partial, when_open: gym.Env) -> set[int]:
    """Return the open parameters for which a real `None`, boolean or enum makes a difference.

    No stand-in sees `argument is None`, so those options are made for real and compared. Very many
    are first tried in groups, since each trial takes time for every parameter.
    """

    def differs(real: dict[int, int]) -> bool:
        options = tuple(real.get(i, at) for i, at in enumerate(partial))
        return bool(compare(make(family, options), when_open).differing)

    suspects = {
        i: [at for at, v in enumerate(values) if v is None or isinstance(v, bool | enum.Enum)]
        for i, values in enumerate(family.options.values())
        if partial[i] is None
    }
    trials = [(i, option) for i, options in suspects.items() for option in options]
    if len(trials) > _MOST_TRIED_ALONE:
        with suppress(ExportError):  # A constructor may refuse options that no variant combines.
            if not any(map(differs, polled(_groups(suspects)))):
                return set()
    return {i for i, option in polled(trials) if differs({i: option})}


def _groups(suspects: dict[int, list[int]]) -> Iterator[dict[int, int]]:
    """Yield options for some parameters, so that of any two, each is tried without the other.

    That takes two groups for each bit of a parameter's number, and not one for each parameter.
    """
    for place in range(max(map(len, suspects.values()))):
        options = {i: each[place] for i, each in suspects.items() if place < len(each)}
        for bit in range(max(options).bit_length() + 1):
            for side in (0, 1):
                yield {i: option for i, option in options.items() if i >> bit & 1 == side}


def _parameters_in(env: gym.Env) -> Iterator[Parameters]:
    values = [value for layer in layers(env) for value in vars(layer).values()]
    plain = [value for value in values if type(value) is not OpenParameter]
    nested = [part for value in plain for part in getattr(value, "__dict__", {}).values()]
    return (value for value in plain + nested if issubclass(type(value), Parameters))


def _open_in(parameters: Parameters) -> list[OpenParameter]:
    return [value for value in parameters._values.values() if type(value) is OpenParameter]
