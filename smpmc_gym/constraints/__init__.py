"""Constraints on a policy, in the words of its environment."""

from smpmc_gym.constraints.kinds import Budget, DifferentAction, Forbid, Formula, SameAction

__all__ = ["Budget", "DifferentAction", "Forbid", "Formula", "SameAction"]
