"""Compare two environments that were made alike, and say where their data differs."""

from __future__ import annotations

import pickle
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from types import CellType, FunctionType
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from smpmc_gym.envs import kinds
from smpmc_gym.envs.instances import layers
from smpmc_gym.envs.parameters import Parameters, UndecidedParameter
from smpmc_gym.export.replay.script import Stop
from smpmc_gym.export.standins.base import is_plain, is_stand_in
from smpmc_gym.export.standins.global_generators import state_of
from smpmc_gym.export.state.discovery import UNSEEN
from smpmc_gym.export.state.references import is_inert

Address: TypeAlias = tuple[Hashable, ...]
"""The number of a layer, and then the names and keys that lead from it to a value."""


@dataclass
class Differences:
    """Addresses that are good in any environment that is made alike."""

    differing: set[Address] = field(default_factory=set)
    """Each is as deep as it can be, and names something that can be assigned."""
    seeded: set[Address] = field(default_factory=set)
    """Generators that each has made for itself, and that are in the same state."""


def compare(first: gym.Env, second: gym.Env) -> Differences:
    """Compare all that the two hold. An empty address says that their wrappers differ."""
    found, chains = Differences(), (layers(first), layers(second))
    if list(map(_name, chains[0])) != list(map(_name, chains[1])):
        return Differences({()})
    seen = set(map(id, chains[0]))
    waiting: list[tuple[Any, Any, Address, Address]] = [
        (*pair, (i,), (i,)) for i, pair in enumerate(zip(*chains, strict=True))
    ]
    while waiting:
        one, other, address, assignable = waiting.pop()
        if kinds.kind_of(one) is kinds.kind_of(other) is kinds.GENERATOR:
            if type(one) is type(other) and state_of(one) == state_of(other) is not None:
                found.seeded.add(address)
            continue
        parts, others = _parts_of(one), _parts_of(other)
        if parts is None or others is None or _name(one) != _name(other):
            found.differing |= set() if _are_equal(one, other) else {assignable}
            continue
        is_assignable = type(one) in (list, dict) or kinds.kind_of(one) is kinds.OBJECT
        if parts.keys() != others.keys():
            found.differing.add(assignable)
            continue
        for key, part in parts.items():
            if (
                part is not others[key]
                and id(part) not in seen
                and not _same_data(part, others[key])
            ):
                seen.update([] if is_plain(part) else [id(part)])
                inner = (*address, key)
                waiting.append((part, others[key], inner, inner if is_assignable else assignable))
    return found


def _parts_of(value: Any) -> Mapping[Hashable, Any] | None:
    """Return what a value holds, by name or key. None if it is to be compared whole."""
    cls, kind = type(value), kinds.kind_of(value)
    if is_stand_in(value) or issubclass(cls, UndecidedParameter | Parameters | gym.Space):
        return None
    if kind is not kinds.FUNCTION and is_inert(value):
        return None
    if kind is kinds.DICT:
        value = (
            value
            if cls is dict
            else dict(kinds.dict_class(value).items(value)) | (kinds.attributes(value))
        )
        return value if all(map(is_plain, value)) else dict(enumerate(value.items()))
    if cls is np.ndarray and value.dtype == object:
        return dict(enumerate(value.flat))
    if kind.is_ordered:
        return dict(enumerate(kind.children(value)))
    if kind is not kinds.OBJECT:
        return None
    unseen = UNSEEN | {"_np_random"} if isinstance(value, gym.Env) else ()
    return {name: part for name, part in kinds.attributes(value).items() if name not in unseen}


def value_at(env: gym.Env, address: Address) -> Any:
    """Return the value at an address."""
    return [*_along(env, address)][-1]


def assign(env: gym.Env, address: Address, value: object) -> None:
    """Store a value at an address that `compare` gave as differing."""
    holder = value_at(env, address[:-1])
    if type(holder) in (list, dict):
        holder[address[-1]] = value
    else:
        kinds.put_attribute(holder, str(address[-1]), value)


def path_of(env: gym.Env, address: Address) -> str:
    """Return an address as users would write it in `ignore`."""
    holders = list(_along(env, address[:-1]))
    names = [
        str(key) for holder, key in zip(holders, address[1:], strict=True) if _is_named(holder)
    ]
    is_wrapper = isinstance(holders[0], gym.Wrapper)
    return ".".join([type(holders[0]).__name__] * is_wrapper + names)


def _along(env: gym.Env, address: Address) -> Iterator[Any]:
    value = layers(env)[address[0]]  # type: ignore[call-overload]
    yield value
    for key in address[1:]:
        value = (_parts_of(value) or {})[key]
        yield value


def _is_named(value: Any) -> bool:
    return kinds.kind_of(value) is kinds.OBJECT and type(value) is not CellType


def _name(value: Any) -> str:
    """Name a value's class. Classes cannot be compared, as a factory may define them anew."""
    return value.__qualname__ if type(value) is FunctionType else type(value).__qualname__


def _same_data(one: Any, other: Any) -> bool:
    """Whether two containers are plainly equal, so that a large table need not be walked."""
    try:
        return type(one) is type(other) and type(one) in (list, dict, tuple) and one == other
    except (Stop, Exception):
        return False


def _are_equal(one: Any, other: Any) -> bool:
    if any(issubclass(type(v), UndecidedParameter | Parameters) for v in (one, other)):
        return True
    if _name(one) != _name(other) or is_stand_in(one) or is_stand_in(other):
        return False
    if isinstance(one, gym.Space):
        return repr(one).partition(" at 0x")[0] == repr(other).partition(" at 0x")[0]
    if is_plain(one) or type(one) in (set, frozenset):
        return bool(one == other or repr(one) == repr(other))
    if is_inert(one):
        return True
    try:
        if (kind := kinds.kind_of(one)) is kinds.FRAME and kind.saver is not None:
            return bool(kind.saver.save(one)[0] == kind.saver.save(other)[0])
        return pickle.dumps(one) == pickle.dumps(other)
    except Exception:  # What cannot be saved is refused if a step uses it.
        return True
