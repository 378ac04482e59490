"""What a comparison is asked to do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from smpmc_gym.evaluation.agents import Agent

SEARCHES = ("tree", "mean-tree", "table")
LEARNERS = ("q-learning", "ppo", "dqn")
METHODS = (*SEARCHES, *LEARNERS, "nominal", "random", "oracle")


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The checked arguments of `compare`, but for what the agents are measured on."""

    methods: list[str]
    given: dict[str, Agent]
    sizes: list[int]
    steps: int
    runs: int
    episodes: int
    seed: int
    options: dict[str, Any]
    """Further arguments of `synthesize`."""
    parallel: dict[str, Any]
    """The `workers` and `executor` arguments."""
    shows_progress: bool
