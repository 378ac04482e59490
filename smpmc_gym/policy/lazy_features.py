"""Moved to `features`."""

from smpmc_gym.policy.features import LazyFeatures

__all__ = ["LazyFeatures"]
