"""Pictures of policies and reports."""

from smpmc_gym.pictures.plots import (
    animate,
    plot_grid,
    plot_learning,
    plot_sizes,
    plot_tree,
    plot_values,
    write_html,
)

__all__ = [
    "animate",
    "plot_grid",
    "plot_learning",
    "plot_sizes",
    "plot_tree",
    "plot_values",
    "write_html",
]
