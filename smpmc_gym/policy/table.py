"""Moved to `record`."""

from smpmc_gym.policy.record import Table

__all__ = ["Table"]
