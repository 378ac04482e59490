"""Measure agents: rollouts, exact values, baselines, comparisons and pictures."""

from smpmc_gym.evaluate.comparison import compare
from smpmc_gym.evaluate.pictures import (
    animate,
    plot_grid,
    plot_sizes,
    plot_tree,
    plot_values,
    write_html,
)
from smpmc_gym.evaluate.rollouts import evaluate
from smpmc_gym.evaluate.verification import verify

__all__ = [
    "animate",
    "compare",
    "evaluate",
    "plot_grid",
    "plot_sizes",
    "plot_tree",
    "plot_values",
    "verify",
    "write_html",
]
