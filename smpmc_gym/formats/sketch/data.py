"""What a sketch holds, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from smpmc_gym.model.mdp import ColoredMDP
from smpmc_gym.model.tree import Longs

MODEL, PROPERTY, COSTS = "sketch.templ", "sketch.props", "sketch.costs"
RESULT = "result.pickle"


@dataclass(frozen=True, eq=False)
class Sketch:
    mdp: ColoredMDP
    """Its parameters are the holes, none of them controllable yet."""
    threshold: float | None
    strict: bool
    is_chain: bool
    is_partially_observable: bool
    action_names: tuple[str, ...]
    feature_names: tuple[str, ...]
    features: Longs  # [observations, features]
