"""State a request as the engine's problem: the policy becomes a part of each model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym._support import Use, refuse_clashes
from smpmc_gym.check import variant_values
from smpmc_gym.check.normal_form import sign
from smpmc_gym.check.storm import under
from smpmc_gym.constraints.kinds import Forbid, Formula
from smpmc_gym.constraints.lowering import lower
from smpmc_gym.constraints.observations import Observations
from smpmc_gym.constraints.vocabulary import Vocabulary
from smpmc_gym.loop import Relaxation
from smpmc_gym.model.admitted import Assignment
from smpmc_gym.model.equality import margin
from smpmc_gym.model.mdp import NONE, ColoredMDP, Ints
from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.problem import Assertion, Condition, Problem, Solution
from smpmc_gym.model.tree import HOLE, Longs, Node, Tree
from smpmc_gym.model.unfolding import with_one_policy
from smpmc_gym.policy import Certificate, Policy
from smpmc_gym.policy.certificate import VariantKey
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.record import SavedObjective
from smpmc_gym.policy.table import Table
from smpmc_gym.policy.template import read_template
from smpmc_gym.solve.anytime import Answer
from smpmc_gym.sources.models import Models
from smpmc_gym.sources.regret import as_regret
from smpmc_gym.sources.request import Request

_ROOM = 0.1
"""The share of the margin of equality that a side condition gets, where that leaves a policy."""
_NO_CLAIM = Certificate(math.nan, VariantKey(), {}, math.nan, optimal=False, minimal=False)


@dataclass(frozen=True, kw_only=True)
class Posed(Relaxation):
    """A request as a problem, with what turns a solution back into a policy."""

    request: Request
    models: Models
    group: Ints
    """[observations]: the one that stands for each in the problem."""
    plain: ColoredMDP
    """The problem's model with the objective's own rewards, which it lacks for a regret."""

    @property
    def has_all_variants(self) -> bool:
        """False where a policy may be excused from some, as a formula can do."""
        has_formula = any(isinstance(c, Formula) for c in self.request.constraints)
        main = self.models.main
        return not has_formula and main.mdp.admitted is main.family.admitted

    def policy_of(self, solution: Solution) -> Policy:
        """Return a solution as a policy that acts, but claims nothing."""
        rule, request = solution.tree or self._table(solution), self.request
        interface = self.models.observations.interface
        return unclaimed(rule, interface, request.memory, request.objective)

    def in_own_units(self, answer: Answer) -> dict[Assignment, float]:
        """Return the objective's value in each variant that Storm has checked."""
        if self.request.over != "regret" or (solution := answer.outcome.solution) is None:
            return answer.values
        values = variant_values(under(self.plain, solution.policy), list(answer.values))
        return dict(zip(answer.values, values, strict=True))

    def _table(self, solution: Solution) -> Table:
        rows, observations = self.problem.rows, self.models.observations
        assert rows is not None
        decisions = rows.decisions(solution.policy)
        actions, memories = (each.reshape(-1, rows.memory)[self.group] for each in decisions)
        keys = list(observations.numbers)
        return Table(keys, observations.features, actions, memories, self._fallback())

    def _fallback(self) -> int:
        """Return the action for unknown observations: one that is forbidden nowhere, if any is."""
        interface = self.models.observations.interface
        forbids = [c for c in self.request.constraints if isinstance(c, Forbid)]
        named = {interface.action_index(forbid.action) for forbid in forbids}
        never = {interface.action_index(forbid.action) for forbid in forbids if not forbid.where}
        return min(range(len(interface.actions)), key=lambda a: (a in named, a in never))


def on_observations(policy: Policy, observations: Observations) -> Policy:
    """Return the policy with the interface of these observations. A table gets a row for each."""
    rule = policy.rule
    if isinstance(rule, Table):
        memories = range(policy.memory)
        picks = np.array([[policy._decide(o, m) for m in memories] for o in observations.values])
        keys, features = list(observations.numbers), observations.features
        rule = Table(keys, features, picks[..., 0], picks[..., 1], rule.fallback)
    return unclaimed(rule, observations.interface, policy.memory, policy.objective)


def unclaimed(
    rule: Tree | Table, interface: Interface, memory: int, objective: Objective | SavedObjective
) -> Policy:
    """Return a policy that acts, but claims nothing."""
    policy = Policy(rule, interface, memory, objective, _NO_CLAIM)
    policy._warned = True  # A check is meant to take a table beyond what it has seen.
    return policy


def pose(request: Request, models: Models, deadline: Deadline) -> Posed:
    """Make the policy a part of each model, and restate the constraints over its options."""
    template: Node = HOLE
    if request.template is not None:
        template, request, models = _with_template(request.template, request, models)
    mdps = [models.main.mdp, *(condition.mdp for condition in models.conditions)]
    features = models.observations.features
    group: Ints = np.arange(len(features))
    if request.tree:  # A tree cannot tell apart observations with equal features.
        features, group = _distinct_rows(features)
    (mdp, *others), rows = with_one_policy(
        [_grouped(mdp, group) for mdp in mdps],
        features,
        models.observations.interface.action_names,
        memory=request.memory,
        also_asked=np.ones(len(features), np.bool_),
    )
    deadline.check()
    vocabulary = Vocabulary(models.main, models.observations, models.occurs, rows, group)
    constraints = lower(request.constraints, vocabulary, mdp)
    for formula in (c for c in constraints if isinstance(c, Assertion)):
        if not mdp.controllable[list(formula.parameters)].all():
            refuse_clashes(request.uses | {Use.FORMULA_ON_VARIANTS: formula.name})
    conditions = zip(models.conditions, others, strict=True)
    problem = Problem(
        as_regret(mdp, deadline) if request.over == "regret" else mdp,
        rows,
        constraints,
        threshold=request.threshold,
        tree=request.tree,
        max_nodes=request.max_nodes,
        max_depth=request.max_depth,
        template=template,
        tolerance=request.tolerance,
        conditions=tuple(replace(condition, mdp=other) for condition, other in conditions),
        mean=request.over == "mean",
        prefers_quick=True,
    )
    return Posed(problem, request=request, models=models, group=group, plain=mdp)


def _with_template(text: str, request: Request, models: Models) -> tuple[Node, Request, Models]:
    """Read a template, which may add memory states, and floats for the features to be ranked by."""
    seen, is_whole = models.observations, all(part.model.is_whole for part in models.exported)
    root, interface, memory = read_template(
        text, seen.interface, request.memory, seen.values if is_whole else None
    )
    if interface is not seen.interface:
        features = np.array(list(map(interface.features, seen.values)))
        models = replace(models, observations=Observations(interface, seen.values, features))
    return root, replace(request, memory=memory), models


def tightened(problem: Problem, solution: Solution) -> Problem | None:
    """Return the problem with less room in its side conditions, if the solution uses that room.

    A value within the margin of a limit meets it. But a search for the best policy is drawn to
    those just outside, and one who sets a limit would rather have it kept.
    """
    pairs = zip(problem.conditions, solution.conditions, strict=True)
    if all(sign(c.mdp) * (c.threshold - p.value) <= _ROOM * margin(c.threshold) for c, p in pairs):
        return None
    return replace(problem, conditions=tuple(map(_with_less_room, problem.conditions)))


def _with_less_room(condition: Condition) -> Condition:
    if condition.mdp.measure.is_probability and condition.threshold in (0, 1):
        return condition
    shift = sign(condition.mdp) * (1 - _ROOM) * margin(condition.threshold)
    return replace(condition, threshold=condition.threshold + shift)


def _distinct_rows(features: Longs) -> tuple[Longs, Ints]:
    """Do as `np.unique` does along axis 0, in a tenth of its time."""
    order = np.lexsort(features.T[::-1])
    is_new = np.append(True, (features[order[1:]] != features[order[:-1]]).any(axis=1))
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(is_new) - 1
    return features[order[is_new]], group


def _grouped(mdp: ColoredMDP, group: Ints) -> ColoredMDP:
    return replace(mdp, observation=np.append(group, NONE)[mdp.observation].astype(np.int32))
