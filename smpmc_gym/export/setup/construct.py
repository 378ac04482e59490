"""Make the environments of an export, and see that a variant is the same each time."""

from __future__ import annotations

import contextlib
import enum
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import gymnasium as gym

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.instances import FixedLayout, layers
from smpmc_gym.envs.parameters import Parameters
from smpmc_gym.envs.record import FamilyRecord
from smpmc_gym.errors import ExportError
from smpmc_gym.export.replay.script import Stop
from smpmc_gym.export.standins.generators import GENERATORS
from smpmc_gym.export.standins.parameter import MustList, OpenParameter
from smpmc_gym.export.state import snapshot
from smpmc_gym.export.state.discovery import UNSEEN

_REMAKE_SECONDS = 1.0

Partial = tuple[int | None, ...]
"""An option of each listed parameter, and None for those that are left open."""


class Unlisted(Exception):
    """Carries to the caller the parameters that turned out to need listing."""


def make(family: FamilyRecord, partial: Partial, used: set[int] | None = None) -> gym.Env:
    """Return a new environment. `used` collects the open parameters that it looks at."""
    params = {
        name: OpenParameter(i, values, set() if used is None else used)
        if at is None
        else values[at]
        for i, ((name, values), at) in enumerate(zip(family.options.items(), partial, strict=True))
    }
    if "render_mode" in params or "render_mode" in family.source.kwargs:
        params["render_mode"] = None
    try:
        env = family.source.make(params)
    except ExportError:
        raise
    except Exception as error:
        raise _not_made(family, partial, error) from error
    return env


def variant_words(family: FamilyRecord, partial: Partial, env: gym.Env | None = None) -> str:
    """An id says most. The name of a function says less than the class that it makes."""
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
    fixed = {family.source.seed_name, *family.source.options, "render_mode"}
    unread = {i for i, name in enumerate(family.options) if name not in fixed}
    if not unread or not any(_parameters_in(make(family, first))):
        return frozenset()
    while unread and (used := _used_of(family, first, unread)):
        unread -= used
    return frozenset(unread)


def _used_of(family: FamilyRecord, first: Partial, unread: set[int]) -> set[int]:
    partial = tuple(None if i in unread else option for i, option in enumerate(first))
    used: set[int] = set()
    try:
        env = make(family, partial, used)
        held = {value.parameter for found in _parameters_in(env) for value in _open_in(found)}
        return used or (unread - held) or _tested_by_identity(family, partial, digest(env))
    except (MustList, Exception):
        return used or set(unread)


def _tested_by_identity(family: FamilyRecord, partial: Partial, when_open: Hashable) -> set[int]:
    """Nothing shows `argument is None` to the argument, so make those options for real."""
    return {
        i
        for i, values in enumerate(family.options.values())
        for option, value in enumerate(values)
        if partial[i] is None and (value is None or isinstance(value, bool | enum.Enum))
        if digest(make(family, (*partial[:i], option, *partial[i + 1 :]))) != when_open
    }


def _parameters_in(env: gym.Env) -> Iterator[Parameters]:
    values = [value for layer in layers(env) for value in vars(layer).values()]
    plain = [value for value in values if type(value) is not OpenParameter]
    nested = [part for value in plain for part in getattr(value, "__dict__", {}).values()]
    return (value for value in plain + nested if issubclass(type(value), Parameters))


def _open_in(parameters: Parameters) -> list[OpenParameter]:
    return [value for value in parameters._values.values() if type(value) is OpenParameter]


def other_makes(remake: Callable[[], gym.Env], tries: int, deadline: Deadline) -> Iterator[gym.Env]:
    """Yield new environments whose data differs from that of all before them."""
    seen, start = [], time.monotonic()
    for count in range(tries):
        deadline.check()
        if count > 1 and time.monotonic() - start > _REMAKE_SECONDS:
            return
        if isinstance(env := remake(), FixedLayout):
            with contextlib.suppress(Exception):  # The export itself reports it.
                env.reset()
        if (data := digest(env)) not in seen:
            seen.append(data)
            yield env


def digest(env: gym.Env) -> Hashable:
    """Return something that is equal for environments that are alike in all their data."""
    freezer = _Digester()
    chain = layers(env)
    freezer.seen = {id(layer): (i, layer) for i, layer in enumerate(chain)}
    fields = [{k: v for k, v in vars(layer).items() if k not in UNSEEN} for layer in chain]
    try:
        return [type(layer).__qualname__ for layer in chain], freezer.value(fields, "")  # type: ignore[return-value]
    except (Stop, RecursionError):
        return object()


class _Digester(snapshot.Freezer):
    def special(self, value: Any, path: str) -> Any:
        kind = type(value)
        if issubclass(kind, gym.Space):
            return repr(value).partition(" at 0x")[0]
        if issubclass(kind, (*GENERATORS, Parameters, OpenParameter)):
            return kind.__name__
        return super().special(value, path)
