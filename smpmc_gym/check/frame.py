"""The data that all sub-MDPs of one model share: colours, horizons and the work meter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from smpmc_gym.check.graph import Colors
from smpmc_gym.check.horizon import Clock
from smpmc_gym.check.meter import Meter
from smpmc_gym.model.mdp import Bools, Ints


@dataclass(frozen=True, eq=False)
class Frame:
    """Everything about a model in normal form but its graph."""

    colors: Colors
    clock: Clock
    horizon: Ints  # [choices of the start]
    horizons: tuple[int, ...]  # the different ones
    endless: float
    """What a run that never ends is worth: infinity, minus infinity, or 0 for its sum."""
    always_ends: bool
    """Every scheduler ends for sure and all rewards are finite, so loops need no look."""
    only_infinities: bool
    """All finite rewards are 0, so the graph decides."""
    scale: float
    """The size of a reward that matters."""
    meter: Meter

    @cached_property
    def any_start(self) -> Bools:
        """The mask that lets a selection take each choice of the start."""
        return np.ones(len(self.horizon), np.bool_)
