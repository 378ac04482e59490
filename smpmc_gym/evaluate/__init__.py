"""Measure agents: rollouts, exact values, baselines, comparisons and pictures."""

from smpmc_gym.evaluate.rollouts import evaluate
from smpmc_gym.evaluate.verification import verify

__all__ = ["evaluate", "verify"]
