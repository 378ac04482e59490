"""Constraints on a policy, in the words of its environment."""

from smpmc_gym.constraints.kinds import Budget, DifferentAction, Forbid, Formula, SameAction
from smpmc_gym.model.conditions import AtLeast, AtMost

__all__ = ["AtLeast", "AtMost", "Budget", "DifferentAction", "Forbid", "Formula", "SameAction"]
