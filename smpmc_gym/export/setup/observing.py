"""Find a family's interface by playing a few steps, for a policy that has no model."""

from __future__ import annotations

import copy
import functools
import itertools
import math
import random
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any
from unittest import mock

import gymnasium as gym
from gymnasium.utils.env_checker import data_equivalence

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.family import record_of
from smpmc_gym.envs.record import Assignment, FamilyRecord
from smpmc_gym.errors import ExportError
from smpmc_gym.export.replay.script import Refusal
from smpmc_gym.export.setup import construct, wrappers
from smpmc_gym.export.setup.spaces import Description, describe
from smpmc_gym.policy.features import Feature, Features, UserFeatures, call_features, check_features
from smpmc_gym.policy.interface import Interface, InterfaceFeatures
from smpmc_gym.policy.reading import key_of
from smpmc_gym.policy.spaces import MOST_ENTRIES, Key, all_values, kinds, without_bounds

_VARIANTS = 32
_STARTS_FOR_STRINGS = 64
_KEPT_OBSERVATIONS = 4
_SECONDS = 1.0


def observed_interface(family: object, features: Features | None = None) -> Interface:
    """Return the spaces and features of a family, over real numbers and with no export.

    It reads a sample of the variants. Their starts show what a user's function gives, and which
    strings occur. Once a second has passed, it makes do with what it has seen.
    """
    check_features(features)
    record, soon = record_of(family), Deadline(_SECONDS)
    descriptions, keys = [], dict[Key, None]()
    for assignment in _some_variants(record):
        description, seen = _observe(record, assignment, soon)
        descriptions.append(description)
        keys |= dict.fromkeys(seen)
        if len(descriptions) > 1 and soon.remaining <= 0:
            break
    return _interface(functools.reduce(Description.join, descriptions), list(keys), features)


def _some_variants(family: FamilyRecord) -> list[Assignment]:
    """Return the first and the last, whose spaces tend to be the extremes, and then a sample."""
    ends = map(family.assignment_at, (0, family.size - 1))
    return list(dict.fromkeys([*ends, *map(family.assignment_of, family.sample(_VARIANTS))]))


def _observe(
    family: FamilyRecord, assignment: Assignment, soon: Deadline
) -> tuple[Description, list[Key]]:
    """Describe one variant, and return the keys of some of its observations."""
    made = construct.make(family, assignment)
    try:
        description = describe(made, MOST_ENTRIES)
    except Refusal as refusal:
        raise ExportError(f"{construct.variant_words(family, assignment)} {refusal}.") from None
    with closing(construct.start_of(family, assignment).wrap(made)) as env:
        wrappers.prepare_for_play(env, "env")
        if description.columns and _wrappers_change_observations(env, description):
            description = replace(description, columns=None)
        space = without_bounds(description.observation_space)
        count = _STARTS_FOR_STRINGS // min(family.size, _VARIANTS) if str in kinds(space) else 2
        seeds = itertools.takewhile(lambda seed: not seed or soon.remaining > 0, range(count))
        return description, [key_of(space, env.reset(seed=seed)[0]) for seed in seeds]


def _wrappers_change_observations(env: gym.Env, description: Description) -> bool:
    """Return whether a wrapper is seen to alter an observation, which makes its names wrong."""
    if not wrappers.may_change_observations(env):
        return False
    core, inner = env.unwrapped, list[Any]()

    def spying(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def spy(*arguments: Any, **named: Any) -> Any:
            result = method(*arguments, **named)
            inner[:] = [copy.deepcopy(result[0])]
            return result

        return spy

    with mock.patch.multiple(core, step=spying(core.step), reset=spying(core.reset)):
        return not all(data_equivalence([seen], inner) for seen in _episode(env, description))


def _episode(env: gym.Env, description: Description, steps: int = 20) -> Iterator[Any]:
    yield env.reset(seed=0)[0]
    for action in random.Random(0).choices(all_values(description.action_space), k=steps):
        observation, _, terminated, truncated, _ = env.step(action)
        yield observation
        if terminated or truncated:
            return


def _interface(description: Description, keys: list[Key], features: Features | None) -> Interface:
    if not callable(features):
        return description.interface(dict.fromkeys(keys), features).over_reals()
    bare = replace(description, columns=(Feature(""),)).interface({}, None)
    if isinstance(features, InterfaceFeatures):
        lender = features.interface
        return replace(
            bare,
            columns=lender.columns,
            user_features=lender.user_features,
            checks_bounds=lender.checks_bounds,
        ).over_reals()
    names, table = None, {}
    for key in keys[:_KEPT_OBSERVATIONS]:
        names, table[key] = call_features(features, bare.observation(key), names, real=True)
    # A file holds no infinity.
    table = {k: row for k, row in table.items() if not {math.inf, -math.inf} & {*k, *row}}
    columns = tuple(map(Feature, names or ()))
    return replace(bare, columns=columns, user_features=UserFeatures(table, features)).over_reals()
