"""The ways in which a comparison obtains its agents."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

from smpmc_gym.comparison.baselines import deep, q_learning
from smpmc_gym.comparison.baselines.checkpoints import Checkpoints
from smpmc_gym.comparison.baselines.masking import Shielded, shielded
from smpmc_gym.comparison.baselines.q_learning import QTable
from smpmc_gym.envs.family import EnvFamily, at_points, record_of
from smpmc_gym.envs.record import Variant
from smpmc_gym.evaluation.episodes import global_generators_kept
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.interface import InterfaceFeatures
from smpmc_gym.policy.table import Table
from smpmc_gym.synthesis import synthesize

LEARNERS = ("q-learning", "ppo", "dqn")
METHODS = ("tree", "mean-tree", "table", *LEARNERS, "nominal", "random", "oracle")

_TREE_OPTIONS = ("max_nodes", "max_depth", "threshold", "tolerance")
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "tree": {},
    "mean-tree": {"over": "mean"},
    "table": {"tree": False, "without": _TREE_OPTIONS},
}


class Obtained(NamedTuple):
    """One agent for each run, and the mean time of a run."""

    agents: tuple[Any, ...]
    seconds: float | None


@dataclass(frozen=True)
class AgentMaker:
    """Synthesizes or trains the agents of each method, and times that."""

    setting: Setting
    steps: int
    runs: int
    seed: int
    options: dict[str, Any]
    """Further arguments of `synthesize`."""

    @property
    def nominal_variant(self) -> Variant:
        """The one with the middle option of each parameter, or else the middle one."""
        family = self.setting.family
        record = record_of(family)
        middle = tuple((count - 1) // 2 for count in record.shape)
        return (
            record.variant(middle) if record.is_variant(middle) else family[(record.size - 1) // 2]
        )

    def obtain(self, method: str) -> Obtained:
        """Return the agents of a method that makes any."""
        if method in LEARNERS:
            return _timed([partial(self._learn, method, self.seed + r) for r in range(self.runs)])
        if method == "nominal":
            return _timed([lambda: shielded(self._nominal(), self.setting)])
        return _timed([partial(self.synthesize, **_ARGUMENTS[method])])

    def tree_within(self, max_nodes: int) -> Policy:
        """Return the best tree of at most this size."""
        return self.synthesize(without=_TREE_OPTIONS, max_nodes=max_nodes)

    def synthesize(self, without: tuple[str, ...] = (), **given: Any) -> Policy:
        """Call `synthesize` with the user's options, but for those in `without`."""
        setting = self.setting
        options = {name: value for name, value in self.options.items() if name not in without}
        options |= {"features": setting.features, "seed": self.seed, **given}
        with warnings.catch_warnings():
            # A poor answer is a finding here, and the export has given its warnings already.
            warnings.simplefilter("ignore", UserWarning)
            family = at_points(setting.family) if options.get("over") == "mean" else setting.family
            return synthesize(family, setting.objective, **options)

    def _learn(self, method: str, seed: int) -> Any:
        checkpoints = Checkpoints(self.setting, self.steps, self.options.get("over") == "mean")
        with global_generators_kept():
            if method != "q-learning":
                return shielded(deep.train(method, checkpoints, seed), self.setting)
            return shielded(q_learning.train(checkpoints, seed), self.setting)

    def _nominal(self) -> Policy:
        """The best table for one variant. It takes the family's interface, to act in all."""
        interface, family = self.setting.model().interface, self.setting.family
        one = EnvFamily(
            [self.nominal_variant],
            mask_actions=record_of(family).mask_actions,
            ignore=record_of(family).ignore,
            max_states=record_of(family).max_states,
        )
        alone = replace(
            self, setting=Setting(one, self.setting.objective, InterfaceFeatures(interface))
        )
        best = alone.synthesize(without=(*_TREE_OPTIONS, "constraints", "start"), tree=False)
        return Policy(best.rule, interface, best.memory, best.objective, best.certificate)


def size_of(agent: Any) -> tuple[int | None, str | None]:
    """Return how many nodes, rows or weights an agent has, and which of these."""
    agent = agent.agent if isinstance(agent, Shielded) else agent
    if isinstance(agent, Policy):
        rule = agent.rule
        return (rule.action.size, "row") if isinstance(rule, Table) else (rule.n_nodes, "node")
    if isinstance(agent, QTable):
        return agent.size, "row"
    weights = deep.count_weights(agent)
    return weights, None if weights is None else "weight"


def _timed(makers: list[Callable[[], Any]]) -> Obtained:
    agents, seconds = [], []
    for make in makers:
        start = time.perf_counter()
        agents.append(make())
        seconds.append(time.perf_counter() - start)
    return Obtained(tuple(agents), fmean(seconds))
