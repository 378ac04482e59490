"""Read the agent that a user gives as `start`, as a policy for the engine to begin with."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.evaluation.agents import Agent, global_generators_kept
from smpmc_gym.evaluation.controller import (
    AgentController,
    Allowed,
    Decisions,
    Unverifiable,
    likeliest,
)
from smpmc_gym.evaluation.product import product
from smpmc_gym.export import FamilyModel
from smpmc_gym.model.mdp import NONE, Ints
from smpmc_gym.model.problem import Rows, Start
from smpmc_gym.model.tree import Leaf, Tree
from smpmc_gym.policy import Policy
from smpmc_gym.sources.problem import Posed

_MOST_VARIANTS = 100


def read_start(agent: Agent, posed: Posed, deadline: Deadline) -> Start:
    """Ask the agent wherever its own decisions lead. All other rows are left open."""
    rows = posed.problem.rows
    assert rows is not None
    decisions = np.full((len(rows), 2), NONE)
    with global_generators_kept():
        for part in posed.models.exported:
            first_rows = posed.group[part.numbers] * rows.memory
            imitator = _Imitator(agent, part.model, first_rows, rows.memory, decisions)
            with suppress(Unverifiable):  # What has been filled in by then is still of use.
                product(part.model.mdp, imitator, deadline, _MOST_VARIANTS)
    if (tree := _own_tree(agent, rows, decisions)) is not None:
        decisions = _decisions_of(tree, rows)
    box = np.ones(posed.problem.mdp.option_start[-1], np.bool_)
    decided = decisions[:, 0] != NONE
    for options, picks in zip((rows.action_option, rows.memory_option), decisions.T, strict=True):
        is_other = decided[:, None] & (np.arange(options.shape[1]) != picks[:, None])
        box[options[is_other & (options != NONE)]] = False
    return Start(box, tree)


class _Imitator:
    """A controller that fills in each row with the agent's first decision there, and keeps to it.

    The memory of one of our policies is followed, where it fits. Any other agent is taken to act
    everywhere as it does at the start of an episode.
    """

    def __init__(
        self, agent: Agent, model: FamilyModel, first_rows: Ints, memory: int, decisions: Ints
    ) -> None:
        self._first_rows, self._decisions = first_rows, decisions
        self._controller = AgentController(agent, model)
        self._all_actions = tuple(range(len(model.interface.actions)))
        self._remembers = isinstance(agent, Policy) and agent.memory <= memory
        self.takes_masks = self._controller.takes_masks

    def decide(self, observation: int, memory: int, allowed: Allowed = None) -> Decisions:
        decision = self._decisions[self._first_rows[observation] + memory]
        if decision[0] == NONE:
            allowed = self._all_actions if allowed == () else allowed
            action, next_memory = likeliest(self._controller.decide(observation, memory, allowed))
            decision[:] = action, next_memory if self._remembers else 0
        return ((Leaf(*decision.tolist()), 1.0),)


def _own_tree(agent: object, rows: Rows, decisions: Ints) -> Tree | None:
    """Return the agent's tree, if on our features it decides as the agent did."""
    if not isinstance(agent, Policy) or not isinstance(tree := agent.rule, Tree):
        return None
    limits = rows.features.shape[1], rows.n_actions, rows.memory
    columns = tree.feature, tree.action, tree.next_memory
    if any(column.max() >= limit for column, limit in zip(columns, limits, strict=True)):
        return None
    is_same = (_decisions_of(tree, rows) == decisions) | (decisions == NONE)
    return tree if is_same.all() else None


def _decisions_of(tree: Tree, rows: Rows) -> Ints:
    leaves = tree.leaves(rows.features)
    return np.column_stack([tree.action[leaves], tree.next_memory[leaves]])
