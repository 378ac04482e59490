"""What a comparison is asked to do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from smpmc_gym._arguments import seconds
from smpmc_gym.evaluation.agents import Agent

SEARCHES = ("tree", "mean-tree", "table")
LEARNERS = ("q-learning", "ppo", "dqn")
METHODS = (*SEARCHES, *LEARNERS, "viper", "dtpaynt", "nominal", "random", "oracle")

_DEFAULT_SECONDS = 30


def method_name(given: object) -> str:
    """Read the name of a method as users may spell it."""
    return str(given).lower().replace("_", "-")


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
    options: dict[str, dict[str, Any]]
    """The settings of each method that has any."""
    arguments: dict[str, Any]
    """Further arguments of `synthesize`."""
    parallel: dict[str, Any]
    """The `workers` and `executor` arguments."""
    shows_progress: bool

    @property
    def time_limit(self) -> float:
        """The seconds for each search."""
        return seconds("time_limit", self.arguments.get("time_limit", _DEFAULT_SECONDS))

    @property
    def may_sample(self) -> bool:
        """Whether the family may be one that has no exact model."""
        return self.arguments.get("confidence") is not None

    @property
    def seeds(self) -> range:
        """Those of the training runs."""
        return range(self.seed, self.seed + self.runs)

    def steps_of(self, learner: str) -> int:
        """Return the budget of one of a learner's runs."""
        return int(self.options.get(learner, {}).get("steps", self.steps))

    def settings_of(self, method: str) -> dict[str, Any]:
        """Return a method's options, but for its steps."""
        return {name: v for name, v in self.options.get(method, {}).items() if name != "steps"}
