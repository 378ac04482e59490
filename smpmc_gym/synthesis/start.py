"""Read the agent that a user gives as `start`, as a policy for the engine to begin with."""

from __future__ import annotations

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.evaluation.controller import AgentController
from smpmc_gym.evaluation.episodes import global_generators_kept
from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP, Ints, gather
from smpmc_gym.model.problem import Problem, Rows, Start
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy import Policy
from smpmc_gym.synthesis.models import Exported, Models

_MOST_AGENT_STATES = 2**31


def read_start(
    agent: object, models: Models, problem: Problem, group: Ints, deadline: Deadline
) -> Start:
    """Ask the agent wherever its own decisions lead. All other rows are left open."""
    rows = problem.rows
    assert rows is not None
    decisions = np.full((len(rows), 2), NONE)
    with global_generators_kept():
        for part in models.exported:
            _Walk(agent, part, group[part.numbers], rows.memory, decisions).run(deadline)
    if (tree := _own_tree(agent, rows, decisions)) is not None:
        decisions = _decisions_of(tree, rows)
    box, decided = np.ones(problem.mdp.option_start[-1], np.bool_), decisions[:, 0] != NONE
    for options, picks in zip((rows.action_option, rows.memory_option), decisions.T, strict=True):
        is_other = decided[:, None] & (np.arange(options.shape[1]) != picks[:, None])
        box[options[is_other & (options != NONE)]] = False
    return Start(box, tree)


class _Walk:
    """Fills in the action and the next memory state of each row that the agent reaches.

    The memory of one of our policies is followed, where it fits. Any other agent is taken to act
    everywhere as it does at the start of an episode.
    """

    def __init__(
        self, agent: object, part: Exported, group: Ints, memory: int, decisions: Ints
    ) -> None:
        self._model, self._mdp = part.model, part.model.mdp
        self._first_row, self._memory, self._decisions = group * memory, memory, decisions
        self._controller = AgentController(agent, part.model, _MOST_AGENT_STATES)
        self._policy = agent if isinstance(agent, Policy) and 1 < agent.memory <= memory else None

    def run(self, deadline: Deadline) -> None:
        mdp = self._mdp
        seen = np.zeros(mdp.n_states * self._memory, np.bool_)
        choices = np.arange(mdp.choice_start[START + 1])
        nodes = self._successors(choices, np.zeros_like(choices))
        while len(nodes := np.unique(nodes[~seen[nodes]])):
            seen[nodes] = True
            states, memories = np.divmod(nodes, self._memory)
            rows = self._first_row[mdp.observation[states]] + memories
            for at in np.flatnonzero(self._decisions[rows, 0] == NONE).tolist():
                deadline.check()
                if self._decisions[rows[at], 0] == NONE:
                    self._decisions[rows[at]] = self._ask(int(states[at]), int(memories[at]))
            start, choices = gather(mdp.choice_start, states)
            action, memory = np.repeat(self._decisions[rows], np.diff(start), axis=0).T
            is_taken = mdp.action[choices] == action
            nodes = self._successors(choices[is_taken], memory[is_taken])

    def _successors(self, choices: Ints, memories: Ints) -> Ints:
        start, branches = gather(self._mdp.branch_start, choices)
        targets = self._mdp.target[branches].astype(np.int64)
        return (targets * self._memory + np.repeat(memories, np.diff(start)))[targets != END]

    def _ask(self, state: int, memory: int) -> tuple[int, int]:
        observation = int(self._mdp.observation[state])
        if self._policy is not None:
            action, memory = self._policy._decide(self._model.observations[observation], memory)
            return self._model.interface.action_index(
                self._policy.interface.actions[action]
            ), memory
        allowed = _unmasked(self._mdp, state) if self._controller.takes_masks else None
        return self._controller.decide(observation, 0, allowed)[0], 0


def _unmasked(mdp: ColoredMDP, state: int) -> tuple[int, ...]:
    choices = slice(*mdp.choice_start[state : state + 2])
    actions = mdp.action[choices]
    free = actions if mdp.masked is None else actions[~mdp.masked[choices]]
    return tuple(np.unique(free if len(free) else actions).tolist())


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
