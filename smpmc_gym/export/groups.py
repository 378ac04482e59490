"""Divide a family into the groups of variants that one exploration can serve."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from smpmc_gym.envs.record import FamilyRecord
from smpmc_gym.errors import ExportError
from smpmc_gym.export.replay.script import Masks
from smpmc_gym.export.setup.construct import Partial


class VariantGroup(NamedTuple):
    """Variants that are made alike, and differ only in what they pass to `reset`."""

    members: tuple[Partial, ...]

    @property
    def common(self) -> Partial:
        """The options that all members have."""
        return tuple(
            axis[0] if len(set(axis)) == 1 else None for axis in zip(*self.members, strict=True)
        )


def variant_groups(family: FamilyRecord, unread: Collection[int]) -> list[VariantGroup]:
    """Return the groups of a family whose `unread` parameters are left open."""
    is_made_with = [name not in family.source.start_names for name in family.options]
    groups: dict[Partial, list[Partial]] = {}
    for partial in _listed(family, unread):
        groups.setdefault(tuple(itertools.compress(partial, is_made_with)), []).append(partial)
    return [VariantGroup(tuple(members)) for members in groups.values()]


def open_options(family: FamilyRecord, partial: Partial) -> Masks:
    """Return the options of open parameters that some variant like `partial` has, if not all."""
    if None not in partial or family.admitted is None:
        return {}
    starts = [name in family.source.start_names for name in family.options]
    admitted, sides = family.admitted, zip(partial, starts, strict=True)
    kept = admitted.narrowed(admitted.keeping([None if s else at for at, s in sides]))
    masks = {}
    for axis, occurs in enumerate(np.split(kept, admitted.first)[1:]):
        if partial[axis] is None and not occurs.all():
            masks[axis] = sum(1 << option for option in np.flatnonzero(occurs).tolist())
    return masks


def _listed(family: FamilyRecord, unread: Collection[int]) -> list[Partial]:
    listed = [i for i in range(len(family.shape)) if i not in unread]
    if family.admitted is None:
        count = math.prod(family.shape[i] for i in listed)
        members: Iterator[Partial] = itertools.product(*(range(family.shape[i]) for i in listed))
    else:
        projected = family.admitted.projected(listed)
        count, members = projected.count(), projected.members()
    if count > family.max_variants:
        raise _too_many(family, unread, count)
    named = (dict(zip(listed, member, strict=True)) for member in members)
    return [tuple(map(options.get, range(len(family.shape)))) for options in named]


def _too_many(family: FamilyRecord, unread: Collection[int], count: int) -> ExportError:
    listed = [name for i, name in enumerate(family.options) if i not in unread]
    return ExportError(
        f"{family.source.name} has {count:,} variants to export one by one, from "
        f"{', '.join(listed)}. Let the environment read them through Parameters, vary less, or "
        f"raise max_variants in EnvFamily from {family.max_variants:,}."
    )
