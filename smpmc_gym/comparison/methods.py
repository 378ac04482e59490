"""The ways in which a comparison obtains its agents."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.comparison.baselines import deep, q_learning
from smpmc_gym.comparison.baselines.checkpoints import Checkpoints
from smpmc_gym.comparison.baselines.masking import Shielded, shielded
from smpmc_gym.comparison.baselines.q_learning import QTable
from smpmc_gym.comparison.plan import LEARNERS, Plan
from smpmc_gym.envs.family import at_points, record_of
from smpmc_gym.envs.record import Assignment, Variant
from smpmc_gym.evaluation.agents import Agent, global_generators_kept
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.export import FamilyModel
from smpmc_gym.export.arrays import reachable_states, variant_part
from smpmc_gym.model.mdp import START
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.table import Table
from smpmc_gym.synthesis import synthesize

_TREE_OPTIONS = ("max_nodes", "max_depth", "threshold", "tolerance")
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "tree": {},
    "mean-tree": {"over": "mean"},
    "table": {"tree": False, "without": _TREE_OPTIONS},
}


class Obtained(NamedTuple):
    """One agent for each run, and the mean time of a run."""

    agents: tuple[Agent, ...]
    seconds: float | None


@dataclass(frozen=True)
class AgentMaker:
    """Synthesizes or trains the agents of each method, and times that."""

    setting: Setting
    plan: Plan
    export_seconds: float
    """They count for each method that needs the model to make its agent."""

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
            seeds = range(self.plan.seed, self.plan.seed + self.plan.runs)
            return _timed([partial(self._learn, method, seed) for seed in seeds])
        if method == "nominal":
            return _timed([lambda: shielded(self._nominal(), self.setting)], self.export_seconds)
        return _timed([partial(self.synthesize, **_ARGUMENTS[method])], self.export_seconds)

    def tree_within(self, max_nodes: int) -> Policy:
        """Return the best tree of at most this size."""
        return self.synthesize(without=_TREE_OPTIONS, max_nodes=max_nodes)

    def synthesize(self, without: tuple[str, ...] = (), **given: Any) -> Policy:
        """Call `synthesize` with the user's options, but for those in `without`."""
        plan, model = self.plan, self.setting.held
        assert model is not None
        options = {name: value for name, value in plan.options.items() if name not in without}
        options |= {"seed": plan.seed, **plan.parallel, **given}
        if options.get("over") == "mean" and record_of(model.family).ranges:
            model = model._part(at_points(model.family))
        with warnings.catch_warnings():
            # A poor answer is a finding here.
            warnings.simplefilter("ignore", UserWarning)
            return synthesize(model, self.setting.objective, **options)

    def _learn(self, method: str, seed: int) -> Agent:
        checkpoints = Checkpoints(
            self.setting, self.plan.steps, self.plan.options.get("over") == "mean"
        )
        with global_generators_kept():
            if method != "q-learning":
                return shielded(deep.train(method, checkpoints, seed), self.setting)
            return shielded(q_learning.train(checkpoints, seed), self.setting)

    def _nominal(self) -> Policy:
        """Return the best table for one variant, with no row for what only the others show."""
        setting, variant = self.setting, self.setting.model.assignment(self.nominal_variant)
        alone = replace(setting, held=setting.held and setting.held._only(variant))
        without = (*_TREE_OPTIONS, "constraints", "start")
        best = replace(self, setting=alone).synthesize(without, tree=False)
        assert isinstance(best.rule, Table)
        table = _rows_of_variant(best.rule, setting.model, variant)
        return Policy(table, best.interface, best.memory, best.objective, best.certificate)


def _rows_of_variant(table: Table, model: FamilyModel, variant: Assignment) -> Table:
    mdp, keys = variant_part(model.mdp, variant), list(model.keys)
    elsewhere = np.setdiff1d(mdp.observation[START + 1 :], mdp.observation[reachable_states(mdp)])
    unseen = {keys[observation] for observation in elsewhere.tolist()}
    rows = [row for row, key in enumerate(table.keys) if key not in unseen]
    decisions = table.features[rows], table.action[rows], table.next_memory[rows]
    return Table([table.keys[row] for row in rows], *decisions, table.fallback)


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


def _timed(makers: list[Callable[[], Agent]], shared_seconds: float = 0.0) -> Obtained:
    agents, seconds = [], []
    for make in makers:
        start = time.perf_counter()
        agents.append(make())
        seconds.append(time.perf_counter() - start)
    return Obtained(tuple(agents), shared_seconds + fmean(seconds))
