"""Constraints on a policy, in the words of its environment."""

from smpmc_gym.constraints.kinds import (
    AtLeast,
    AtMost,
    Budget,
    DifferentAction,
    Forbid,
    Formula,
    SameAction,
)

__all__ = ["AtLeast", "AtMost", "Budget", "DifferentAction", "Forbid", "Formula", "SameAction"]
