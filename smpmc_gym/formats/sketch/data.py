"""The names of a project's files, and what reading them gives."""

from __future__ import annotations

from dataclasses import dataclass

from smpmc_gym.model.mdp import ColoredMDP
from smpmc_gym.model.tree import Longs

MODEL, PROPERTY, COSTS = "sketch.templ", "sketch.props", "sketch.costs"
VALUATIONS = "state-valuations.json"


@dataclass(frozen=True, eq=False)
class Requirement:
    """A property, as a model whose value it is, and the threshold on that if there is one."""

    name: str
    mdp: ColoredMDP
    """Its parameters are the holes, none of them controllable yet."""
    threshold: float | None
    strict: bool


@dataclass(frozen=True, eq=False)
class Sketch:
    """A PAYNT project. The models of its properties have the same states, choices and colours."""

    requirements: tuple[Requirement, ...]
    """The optimum, if one is asked for, and then the thresholds in the order of the file."""
    is_chain: bool
    is_partially_observable: bool
    action_names: tuple[str, ...]
    feature_names: tuple[str, ...]
    features: Longs  # [observations, features]
