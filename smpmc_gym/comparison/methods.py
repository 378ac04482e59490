"""The ways in which a comparison obtains its agents."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple, TypeVar

import numpy as np

from smpmc_gym._arguments import seconds
from smpmc_gym._deadline import Deadline, limited_by
from smpmc_gym.comparison.baselines import deep, dtpaynt, q_learning, viper
from smpmc_gym.comparison.baselines.course import Course, Snapshot, TrainingRun
from smpmc_gym.comparison.baselines.masking import Shielded, shielded
from smpmc_gym.comparison.baselines.trees import ANY_ACTION, PeerTree
from smpmc_gym.comparison.plan import LEARNERS, Plan
from smpmc_gym.envs.family import at_points, record_of
from smpmc_gym.envs.record import Assignment, Variant
from smpmc_gym.evaluation.agents import Agent, Stochastic, global_generators_kept
from smpmc_gym.evaluation.tabular import Checkpoint
from smpmc_gym.export import FamilyModel
from smpmc_gym.export.arrays import reachable_states, variant_part
from smpmc_gym.model.mdp import START
from smpmc_gym.model.tree import leaves_of
from smpmc_gym.policy.agent import Policy
from smpmc_gym.policy.table import Table
from smpmc_gym.synthesis import synthesize

T = TypeVar("T")

_OF_TREES = ("max_nodes", "max_depth", "threshold", "tolerance")
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "tree": {},
    "mean-tree": {"over": "mean"},
    "table": {"tree": False, "without": (*_OF_TREES, "template")},
}


class Obtained(NamedTuple):
    """One agent for each run, and the mean time of a run."""

    agents: tuple[Agent, ...]
    size: tuple[int | None, str | None]
    seconds: float | None = None
    curves: tuple[tuple[Checkpoint, ...], ...] = ()
    sampled: Obtained | None = None
    """Of a learner that draws its actions in training: its best agents as they draw."""


class _Training(NamedTuple):
    greedy: TrainingRun
    sampled: TrainingRun | None
    seconds: float


@dataclass(frozen=True)
class AgentMaker:
    """Synthesizes or trains the agents of each method, once, and times that."""

    course: Course
    plan: Plan
    export_seconds: float
    """They count for each method that needs the model to make its agent."""
    ctrl_c: Deadline = field(default_factory=Deadline)
    """It comes if Ctrl-C ends a search."""
    _obtained: dict[str, Obtained] = field(default_factory=dict)
    _trained: dict[str, list[_Training]] = field(default_factory=dict)

    @property
    def nominal_variant(self) -> Variant:
        """The one with the middle option of each parameter, or else the middle one."""
        family = self.course.setting.family
        record = record_of(family)
        middle = tuple((count - 1) // 2 for count in record.shape)
        return (
            record.variant(middle) if record.is_variant(middle) else family[(record.size - 1) // 2]
        )

    def obtain(self, method: str) -> Obtained:
        """Return the agents of a method that makes any."""
        if method not in self._obtained:
            with global_generators_kept():
                self._obtained[method] = self._new(method)
        return self._obtained[method]

    def tree_within(self, max_nodes: int) -> Policy:
        """Return the best tree of at most this size."""
        return self._synthesize(without=_OF_TREES, max_nodes=max_nodes)

    def _new(self, method: str) -> Obtained:
        if method in LEARNERS:
            return self._of_runs(self._trainings(method))
        if method == "viper":
            nodes = self.plan.settings_of(method).get("max_nodes") or self._our_nodes()
            distilled = self._of_runs([self._distil(run, nodes) for run in range(self.plan.runs)])
            return distilled._replace(curves=())
        if method == "dtpaynt":
            return self._dtpaynt()
        if method == "nominal":
            policy, spent = _timed(self._nominal)
            agent = shielded(policy, self.course.shield)
        else:
            arguments = _ARGUMENTS[method] | self.plan.settings_of(method)
            policy, spent = _timed(partial(self._synthesize, **arguments))
            agent = policy
        return Obtained((agent,), size_of(policy), self.export_seconds + spent)

    def _synthesize(
        self, without: tuple[str, ...] = (), family: Any = None, **given: Any
    ) -> Policy:
        """Call `synthesize` with the user's arguments, but for those in `without`."""
        plan, setting = self.plan, self.course.setting
        arguments = {name: value for name, value in plan.arguments.items() if name not in without}
        arguments |= {"seed": plan.seed, **plan.parallel, **given}
        if (model := setting.held) is None:
            arguments["features"] = setting.features
        elif arguments.get("over") in ("mean", "regret") and record_of(model.family).ranges:
            model = model._part(at_points(model.family))
        with self.ctrl_c.ended_by_ctrl_c(), limited_by(self.ctrl_c), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A poor answer is a finding here.
            asked = next(each for each in (family, model, setting.family) if each is not None)
            return synthesize(asked, setting.objective, **arguments)

    def _nominal(self) -> Policy:
        """Return the best table for one variant, with no row for what only the others show.

        Where there is no model, it is the best tree.
        """
        setting, without = self.course.setting, ("constraints", "start", "template", "over")
        if setting.held is None:
            return self._synthesize((*without, "threshold"), [self.nominal_variant])
        variant = setting.model.assignment(self.nominal_variant)
        best = self._synthesize((*without, *_OF_TREES), setting.held._only(variant), tree=False)
        assert isinstance(best.rule, Table)
        table = _rows_of_variant(best.rule, setting.model, variant)
        return Policy(table, best.interface, best.memory, best.objective, best.certificate)

    def _trainings(self, learner: str) -> list[_Training]:
        if learner not in self._trained:
            self._trained[learner] = [self._train(learner, seed) for seed in self.plan.seeds]
        return self._trained[learner]

    def _train(self, learner: str, seed: int) -> _Training:
        course, began = self.course, time.perf_counter()
        steps, settings = self.plan.steps_of(learner), self.plan.settings_of(learner)
        if learner == "q-learning":
            snapshots = list(
                q_learning.train(course, steps, seed, q_learning.QSettings(**settings))
            )
        else:
            snapshots = deep.train(learner, course, steps, seed, settings)
        greedy, spent = course.best_of(snapshots), time.perf_counter() - began
        drawing = (Snapshot(taken, Stochastic(agent.probabilities)) for taken, agent in snapshots)
        return _Training(greedy, None if learner == "dqn" else course.best_of(drawing), spent)

    def _distil(self, run: int, nodes: int) -> _Training:
        """Its time includes that of its teacher."""
        settings = viper.ViperSettings(**self.plan.settings_of("viper"))
        at_hand = [name for name in ("ppo", "dqn") if name in self.plan.methods] or ["ppo"]
        names = at_hand if settings.teacher is None else [settings.teacher]
        teacher = max((self._trainings(name)[run] for name in names), key=lambda t: t.greedy.rating)
        trees = viper.distil(
            teacher.greedy.agent, self.course, nodes, self.plan.seeds[run], settings
        )
        best, spent = _timed(partial(self.course.best_of, trees))
        return _Training(best, None, teacher.seconds + spent)

    def _dtpaynt(self) -> Obtained:
        settings = dtpaynt.PayntSettings(**self.plan.settings_of("dtpaynt"))
        depth = self._our_nodes().bit_length() - 1 if settings.depth is None else settings.depth
        limit = seconds("time_limit", settings.time_limit or self.plan.time_limit)
        tree, spent = _timed(
            partial(dtpaynt.search, self.course, self.nominal_variant, depth, limit)
        )
        draws = any(leaf == ANY_ACTION for leaf, _ in leaves_of(tree.root))
        agent = shielded(Stochastic(tree.probabilities) if draws else tree, self.course.shield)
        return Obtained((agent,), tree.size, self.export_seconds + spent)

    def _our_nodes(self) -> int:
        """Return the size of our tree. If none is among the methods, `max_nodes` will do."""
        ours = [method for method in ("tree", "mean-tree") if method in self.plan.methods]
        if not ours and (most := self.plan.arguments.get("max_nodes")) is not None:
            return int(most)
        nodes = self.obtain(next(iter(ours), "tree")).size[0]
        assert nodes is not None
        return nodes

    def _of_runs(self, trainings: list[_Training]) -> Obtained:
        spent = fmean(training.seconds for training in trainings)

        def obtained(runs: list[TrainingRun], size: tuple[int | None, str | None]) -> Obtained:
            agents = tuple(shielded(run.agent, self.course.shield) for run in runs)
            return Obtained(agents, size, spent, tuple(run.curve for run in runs))

        size = max(training.greedy.agent.size for training in trainings)
        sampled = [training.sampled for training in trainings if training.sampled is not None]
        greedy = obtained([training.greedy for training in trainings], size)
        return greedy._replace(sampled=obtained(sampled, size)) if sampled else greedy


def _rows_of_variant(table: Table, model: FamilyModel, variant: Assignment) -> Table:
    mdp, keys = variant_part(model.mdp, variant), list(model.keys)
    elsewhere = np.setdiff1d(mdp.observation[START + 1 :], mdp.observation[reachable_states(mdp)])
    unseen = {keys[observation] for observation in elsewhere.tolist()}
    rows = [row for row, key in enumerate(table.keys) if key not in unseen]
    decisions = table.features[rows], table.action[rows], table.next_memory[rows]
    return Table([table.keys[row] for row in rows], *decisions, table.fallback)


def size_of(agent: Any) -> tuple[int | None, str | None]:
    """Return how many nodes, rows or weights an agent has, and which of these."""
    agent = agent.agent if isinstance(agent, Stochastic | Shielded) else agent
    if isinstance(agent, Policy):
        rule = agent.rule
        return (rule.action.size, "row") if isinstance(rule, Table) else (rule.n_nodes, "node")
    if isinstance(agent, q_learning.QTable | deep.Network | PeerTree):
        return agent.size
    weights = deep.count_weights(agent)
    return weights, None if weights is None else "weight"


def _timed(make: Callable[[], T]) -> tuple[T, float]:
    began = time.perf_counter()
    return make(), time.perf_counter() - began
