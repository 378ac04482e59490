"""What every task of one export needs to know."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.record import FamilyRecord
from smpmc_gym.export.adapters.base import Adapter
from smpmc_gym.export.adapters.registry import registered
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.model.objectives import Horizon, Objective, undiscounted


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

    @property
    def horizon(self) -> Horizon:
        """The horizon of all the objectives."""
        return self.objectives[0].horizon

    @property
    def channels(self) -> list[Objective]:
        """The objectives that score steps. One that differs only by its discount is left out."""
        kinds = list(map(undiscounted, self.objectives))
        return [o for at, o in enumerate(self.objectives) if kinds.index(kinds[at]) == at]

    def channel_of(self, objective: Objective) -> int:
        """Return the place in `channels` that has an objective's scores."""
        return list(map(undiscounted, self.channels)).index(undiscounted(objective))

    def __getstate__(self) -> dict[str, Any]:
        """Send the deadline as a time of day, which machines share."""
        return vars(self) | {"progress": None, "deadline": time.time() + self.deadline.remaining}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The caller keeps the time. This only ends abandoned tasks, so it allows for clock skew.
        left = state["deadline"] - time.time()
        vars(self).update(state, deadline=Deadline(max(left, 0) + 2 if left < math.inf else left))
