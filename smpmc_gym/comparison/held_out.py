"""Keep some variants away from training and synthesis."""

from __future__ import annotations

import numbers
import random
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym

from smpmc_gym.envs.family import EnvFamily, record_of, restricted
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.policy.certificate import VariantKey, variant_key
from smpmc_gym.policy.text import variant_words

_MOST_LISTED = 100_000


def split(setting: Setting, held_out: object, seed: int) -> tuple[Setting, Setting | None]:
    """Read the `held_out` argument. Return the setting to learn from, and the one held out."""
    family = setting.family
    if held_out is None:
        return setting, None
    if not isinstance(held_out, numbers.Real):
        others = Setting.of(None, held_out, setting.objective, setting.features)
        _check_apart(family, others.family)
        return setting, others
    size = record_of(family).size
    if not 0 < float(held_out) < 1:
        raise ValueError(f"held_out must be a family, or a share between 0 and 1, not {held_out}.")
    keys = list(dict.fromkeys(map(variant_key, family))) if size <= _MOST_LISTED else []
    if len(keys) < 2:
        raise ValueError(
            f"A share can be held out of 2 to {_MOST_LISTED:,} variants, and this family has "
            f"{size:,}. Pass a second family as held_out."
        )
    count = min(max(1, round(float(held_out) * len(keys))), len(keys) - 1)
    chosen = set(random.Random(seed).sample(keys, count))
    return _part(setting, set(keys) - chosen), _part(setting, chosen)


def _part(setting: Setting, keys: set[VariantKey]) -> Setting:
    family = restricted(setting.family, partial(_is_among, keys))
    return replace(setting, family=family, held=setting.held and setting.held._part(family))


def _is_among(keys: set[VariantKey], params: Mapping[str, Any]) -> bool:
    return variant_key(params) in keys


def _check_apart(family: EnvFamily, others: EnvFamily) -> None:
    """Variants can be recognised where both families come from one id or one function."""
    ours, theirs = record_of(family).source, record_of(others).source
    is_alike = ours.factory is theirs.factory or ours.name == theirs.name in gym.registry
    if not is_alike or max(record_of(family).size, record_of(others).size) > _MOST_LISTED:
        return
    ranges = record_of(family).ranges

    def key(params: Mapping[str, Any]) -> VariantKey:
        inside = {
            name: span
            for name, span in ranges.items()
            if isinstance(at := params.get(name), numbers.Real)
            and span.low <= float(at) <= span.high
        }
        return variant_key({**params, **inside})

    known = {key(ours.kwargs | variant.params) for variant in family}
    for variant in others:
        if key(theirs.kwargs | variant.params) in known:
            raise ValueError(
                f"held_out shares a variant with the family ({variant_words(variant.params)}), so "
                f"that one is not held out. Remove it from one of the two."
            )
