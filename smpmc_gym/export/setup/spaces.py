"""Read off environments their spaces, and their own names for features and actions."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from smpmc_gym.envs.copying import clone
from smpmc_gym.envs.instances import layers
from smpmc_gym.envs.staged import Staged
from smpmc_gym.envs.stateless import stateless_features
from smpmc_gym.errors import ExportError
from smpmc_gym.export.replay.script import refuse
from smpmc_gym.export.setup import names
from smpmc_gym.policy.features import Feature, Features, UserFeatures, call_features
from smpmc_gym.policy.interface import MOST_ACTIONS, Interface, InterfaceFeatures
from smpmc_gym.policy.relative import differences
from smpmc_gym.policy.spaces import (
    MOST_ENTRIES,
    Group,
    Key,
    Numbers,
    Space,
    Text,
    all_values,
    count_values,
    kinds,
    union,
)

_MOST_ENTRIES = 20_000


@dataclass(frozen=True)
class Description:
    """The spaces of one or more variants, and the names that they give."""

    observation_space: Space
    action_space: Space
    action_names: tuple[str, ...] | None
    columns: tuple[Feature, ...] | None
    """The environment's own reading, if it has one."""

    @property
    def named_columns(self) -> tuple[Feature, ...]:
        """The environment's own reading, or else a feature for each entry, named by its place."""
        entries = () if self.columns else self.observation_space.entries("")
        plain = map(Feature, _distinct(entry.name for entry in entries), itertools.count())
        return self.columns or tuple(plain)

    @property
    def named_actions(self) -> tuple[str, ...]:
        """The environment's own names, or else the actions written out."""
        return self.action_names or tuple(map(_words, all_values(self.action_space)))

    def join(self, other: Description) -> Description:
        """Return what holds for the variants of both."""
        if self == other:
            return self
        if self.action_space != other.action_space:
            raise ExportError("The variants have different action spaces, so no policy fits all.")
        if (space := union(self.observation_space, other.observation_space)) is None:
            raise ExportError(
                "The variants' observations differ in shape or kind, so no policy fits all. Wrap "
                "them to one shape: their bounds may differ."
            )
        action_names = self.action_names if self.action_names == other.action_names else None
        columns = self.columns if self.columns == other.columns else None
        return Description(space, self.action_space, action_names, columns)

    def interface(self, observations: Mapping[Key, Any], features: Features | None) -> Interface:
        """Return the interface of a model with these observations, for a `features` argument."""
        common = (self.observation_space, self.action_space, self.named_actions)
        if not callable(features):
            return Interface(*common, self._ranked_columns(observations, features == "relative"))
        if isinstance(features, InterfaceFeatures):
            return _borrowed(features.interface, Interface(*common, ()), observations)
        found, table, watched = None, {}, stateless_features(features)
        for key, observation in observations.items():
            found, table[key] = call_features(watched, observation, found)
        return Interface(*common, tuple(map(Feature, found or ())), UserFeatures(table, features))

    def _ranked_columns(self, keys: Collection[Key], relative: bool) -> tuple[Feature, ...]:
        entries = self.observation_space.entries("")
        columns = [
            column
            if entries[column.entry].kind is int
            else replace(column, levels=column.levels or ())
            for column in self.named_columns
        ]
        # Tests lie on the borders that an environment declares, and a difference would have none.
        columns += differences([c for c in columns if not c.levels], entries) if relative else []
        return tuple(_ranked(column, keys, entries[column.entry].kind) for column in columns)


def _borrowed(lender: Interface, ours: Interface, observations: Mapping[Key, Any]) -> Interface:
    """Return our spaces with the features of another interface, which must read all we show."""
    for observation in observations.values():
        lender.key(observation)
    if lender.user_features is None:
        return replace(ours, columns=lender.columns)
    table = {key: lender.features(observation) for key, observation in observations.items()}
    user_features = replace(lender.user_features, table={**lender.user_features.table, **table})
    return replace(ours, columns=lender.columns, user_features=user_features)


def _ranked(column: Feature, keys: Collection[Key], kind: type) -> Feature:
    if kind is int or column.levels:
        return column
    levels = tuple(sorted(set(map(column.unranked, keys))))
    return replace(column, levels=levels, categories=levels if kind is str else None)


def describe(env: gym.Env, most_entries: int = _MOST_ENTRIES) -> Description:
    """Read one environment. Refuses spaces that no exact model can have."""
    for name in ("observation_space", "action_space"):
        if not isinstance(getattr(env, name, None), gym.Space):
            refuse(f"has no {name} of Gymnasium's. Set one in its constructor")
    action_space = _read_actions(env.action_space)
    observation_space = read_space(env.observation_space, "observation", partial(_first_seen, env))
    if (size := _largest_array(observation_space)) > most_entries:
        refuse(f"has {size:,} entries in its observation, and an exact model 1 to {most_entries:,}")
    wrappers = layers(env)[:-1]
    same_actions = not _changed(wrappers, gym.ActionWrapper, "action_space")
    return Description(
        observation_space,
        action_space,
        names.action_names(env, int(count_values(action_space))) if same_actions else None,
        _own_columns(env, observation_space),
    )


def _own_columns(env: gym.Env, space: Space) -> tuple[Feature, ...] | None:
    """Return the features that the environment names, unless a wrapper has others."""
    for wrapper in layers(env)[:-1]:
        if isinstance(wrapper, Staged):
            inner = describe(wrapper.env, MOST_ENTRIES).named_columns
            name = _distinct([*(column.name for column in inner), "stage"])[-1]
            return *inner, Feature(name, len(kinds(space)) - 1)
        if _changed([wrapper], gym.ObservationWrapper, "observation_space"):
            return None
    return names.columns(env.unwrapped, space)


def read_space(space: Any, role: str, example: Callable[[], Any] | None = None) -> Space:
    """Return a space as plain data. One of the author's own is read off an `example` of a value."""

    def read_part(name: str | int) -> Space:
        return read_space(space[name], role, example and (lambda: example()[name]))

    if isinstance(space, spaces.Discrete):
        first = int(space.start)
        return Numbers((), "int64", (first,), (first + int(space.n) - 1,))
    if isinstance(space, spaces.MultiDiscrete):
        return _numbers(space, space.start, space.start + (space.nvec - 1), role)
    if isinstance(space, spaces.MultiBinary):
        return _numbers(space, np.zeros(space.shape, int), np.ones(space.shape, int), role)
    if isinstance(space, spaces.Box):
        return _numbers(space, space.low, space.high, role)
    if isinstance(space, spaces.Tuple) and space.spaces:
        return Group(tuple(map(read_part, range(len(space)))))
    if isinstance(space, spaces.Dict) and space.spaces:
        return Group(tuple(map(read_part, space.spaces)), tuple(space.spaces))
    if isinstance(space, spaces.Text) or type(space).__name__.endswith("MissionSpace"):
        return Text()
    if example is not None and not type(space).__module__.startswith("gymnasium."):
        return _space_like(example(), role)
    return refuse(
        f"has a {type(space).__name__} as its {role} space, which has no fixed entries. Wrap it "
        f"to a Discrete, MultiDiscrete, MultiBinary, Box, Tuple or Dict"
    )


def _largest_array(space: Space) -> int:
    if isinstance(space, Group):
        return max(map(_largest_array, space.parts))
    return 1 if isinstance(space, Text) else len(space.low)


def _first_seen(env: gym.Env) -> Any:
    return clone(env).reset(seed=0)[0]


def _space_like(value: Any, role: str) -> Space:
    """Return the space of all values of this build. One of another build is then refused."""
    if isinstance(value, str):
        return Text()
    if isinstance(value, Mapping) and value and all(type(name) in (str, int) for name in value):
        return Group(tuple(_space_like(part, role) for part in value.values()), tuple(value))
    if isinstance(value, tuple | list) and value:
        return Group(tuple(_space_like(part, role) for part in value))
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        refuse(
            f"has a space of its own, and the {role} {value!r:.80}. Wrap it to give numbers or "
            f"strings, alone or in tuples and dicts"
        )
    bound, dtype = (np.inf, array.dtype) if array.dtype.kind == "f" else (2**62, np.int64)
    return read_space(spaces.Box(-bound, bound, array.shape, dtype), role)  # type: ignore[arg-type]


def _numbers(space: Any, low: Any, high: Any, role: str) -> Numbers:
    if not 0 < low.size <= MOST_ENTRIES:
        refuse(f"has {low.size:,} entries in its {role}, and a policy takes 1 to {MOST_ENTRIES:,}")
    kind = float if space.dtype.kind == "f" else int
    bounds = [tuple(map(kind, side.ravel().tolist())) for side in (low, high)]
    return Numbers(tuple(map(int, space.shape)), space.dtype.name, *bounds)


def _read_actions(space: gym.Space) -> Space:
    read = read_space(space, "action")
    if set(kinds(read)) != {int}:
        refuse(
            f"has a continuous action space, {space}. A tree chooses among finitely many actions, "
            f"so offer a few through an ActionWrapper"
        )
    if (count := count_values(read)) > MOST_ACTIONS:
        refuse(f"has {count:,.0f} actions, and an exact model at most {MOST_ACTIONS:,}")
    return read


def _changed(wrappers: Sequence[Any], changing: type, space: str) -> bool:
    return any(
        isinstance(wrapper, changing)
        or (
            getattr(wrapper, space) is not (inner := getattr(wrapper.env, space))
            and getattr(wrapper, space) != inner
        )
        for wrapper in wrappers
    )


def _distinct(labels: Iterable[str]) -> list[str]:
    found: dict[str, None] = {}
    for label in labels:
        while label in found:
            label += "_"
        found[label] = None
    return list(found)


def _words(action: Any) -> str:
    if isinstance(action, tuple):
        return f"({', '.join(map(_words, action))})"
    if isinstance(action, dict):
        return ", ".join(f"{name}={_words(part)}" for name, part in action.items())
    return str(action.tolist() if isinstance(action, np.ndarray) else action)
