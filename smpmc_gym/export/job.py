"""Say what an export is to do, and divide the family into groups that one graph serves."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.record import FamilyRecord
from smpmc_gym.envs.stateless import stateless_objective
from smpmc_gym.errors import ExportError
from smpmc_gym.export.adapters.base import Adapter
from smpmc_gym.export.adapters.registry import registered
from smpmc_gym.export.replay.script import Masks, Stop
from smpmc_gym.export.setup.construct import Partial
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.model.objectives import Horizon, Objective, undiscounted


class MustPart(Stop):
    """A time limit is set during the episode, so it may differ in a group. A graph has just one."""


@dataclass
class ExportJob:
    """The question, and what this process has learned of the environment so far."""

    family: FamilyRecord
    objectives: Sequence[Objective]
    """They have the same horizon."""
    features: Callable[[Any], dict[str, Any]] | None
    """What an objective sees as a step's features. None until one asks for them."""
    deadline: Deadline
    progress: Callable[[str], None] | None = None
    unread: frozenset[int] = frozenset()
    """The parameters that the environment reads through `Parameters`. The others are listed."""
    adapters: Mapping[type, type[Adapter]] = field(default_factory=registered)
    schema: StateSchema = field(default_factory=StateSchema)
    is_first: bool = True
    """Whether this process has yet to finish a variant."""
    shares_graphs: bool = True
    """Whether variants that differ only in what they pass to `reset` are explored together."""
    _watched: dict[int, tuple[Objective, Objective]] = field(default_factory=dict)

    @property
    def horizon(self) -> Horizon:
        """The horizon of all the objectives."""
        return self.objectives[0].horizon

    @property
    def channels(self) -> list[Objective]:
        """The objectives that score steps. One that differs only by its discount is left out."""
        kinds = list(map(undiscounted, self.objectives))
        return [o for at, o in enumerate(self.objectives) if kinds.index(kinds[at]) == at]

    @property
    def watched_channels(self) -> list[Objective]:
        """The channels, with functions that refuse to keep state. All variants use the same."""
        for objective in self.channels:
            if id(objective) not in self._watched:
                self._watched[id(objective)] = objective, stateless_objective(objective)
        return [self._watched[id(objective)][1] for objective in self.channels]

    @property
    def groups(self) -> list[VariantGroup]:
        """The groups of the family."""
        groups = variant_groups(self.family, self.unread)
        if self.shares_graphs:
            return groups
        return [VariantGroup((member,)) for group in groups for member in group.members]

    def channel_of(self, objective: Objective) -> int:
        """Return the place in `channels` that has an objective's scores."""
        return list(map(undiscounted, self.channels)).index(undiscounted(objective))

    def __getstate__(self) -> dict[str, Any]:
        """Send the deadline as a time of day, which machines share."""
        deadline = time.time() + self.deadline.remaining
        return vars(self) | {"progress": None, "deadline": deadline, "_watched": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The caller keeps the time. This only ends abandoned tasks, so it allows for clock skew.
        left = state["deadline"] - time.time()
        vars(self).update(state, deadline=Deadline(max(left, 0) + 2 if left < math.inf else left))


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
    projected = None if family.admitted is None else family.admitted.projected(listed)
    shape = [family.shape[i] for i in listed]
    count = math.prod(shape) if projected is None else projected.count()
    if count > family.max_variants:
        raise _too_many(family, unread, count)
    members = itertools.product(*map(range, shape)) if projected is None else projected.members()
    named = (dict(zip(listed, member, strict=True)) for member in members)
    return [tuple(map(options.get, range(len(family.shape)))) for options in named]


def _too_many(family: FamilyRecord, unread: Collection[int], count: int) -> ExportError:
    listed = [name for i, name in enumerate(family.options) if i not in unread]
    return ExportError(
        f"{family.source.name} has {count:,} variants to export one by one, from "
        f"{', '.join(listed)}. Let the environment read them through Parameters, vary less, or "
        f"raise max_variants in EnvFamily from {family.max_variants:,}."
    )
