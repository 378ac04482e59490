"""State a request as the engine's problem: the policy becomes a part of each model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.check.normal_form import sign
from smpmc_gym.constraints.lowering import lower
from smpmc_gym.constraints.vocabulary import Vocabulary
from smpmc_gym.model.equality import margin
from smpmc_gym.model.mdp import NONE, ColoredMDP, Ints
from smpmc_gym.model.problem import Condition, Problem, Solution
from smpmc_gym.model.tree import Longs
from smpmc_gym.model.unfolding import with_one_policy
from smpmc_gym.synthesis.models import Models
from smpmc_gym.synthesis.request import Request

_MOST_BRANCHES = 200_000_000
_ROOM = 0.1
"""The share of the margin of equality that a side condition gets, where that leaves a policy."""


def problem_of(request: Request, models: Models, deadline: Deadline) -> tuple[Problem, Ints]:
    """Return the problem, and for each observation the one that stands for it there."""
    mdps = [models.main.mdp, *(condition.mdp for condition in models.conditions)]
    if sum(len(mdp.target) for mdp in mdps) * request.memory**2 > _MOST_BRANCHES:
        raise ValueError(
            f"memory={request.memory} makes the model too large. Use fewer memory states."
        )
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
    conditions = zip(models.conditions, others, strict=True)
    problem = Problem(
        mdp,
        rows,
        lower(request.constraints, vocabulary, mdp),
        threshold=request.threshold,
        tree=request.tree,
        max_nodes=request.max_nodes,
        max_depth=request.max_depth,
        tolerance=request.tolerance,
        conditions=tuple(replace(condition, mdp=other) for condition, other in conditions),
        mean=request.over == "mean",
        prefers_quick=True,
    )
    return problem, group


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
