"""Take the plain steps of a state from an adapter that knows the rules, with no replay."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np

from smpmc_gym.export.adapters.base import PlainSteps
from smpmc_gym.export.graph.choices import Choices
from smpmc_gym.export.graph.log import ChoiceLog, Nodes
from smpmc_gym.export.replay.runner import StateHead
from smpmc_gym.export.replay.scoring import SeenObservations
from smpmc_gym.export.state.store import State


class RuleFollower:
    """Logs the steps that the rules give. Starts are left to replay, which finds their limits."""

    def __init__(
        self, rules: PlainSteps, nodes: Nodes, log: ChoiceLog, seen: SeenObservations
    ) -> None:
        self._rules, self._nodes, self._log, self._seen = rules, nodes, log, seen
        self._known: dict[State, dict[Hashable, int]] = {}
        """By the attributes that the adapter does not save, the node of each value that it does."""

    def expand(self, states: Iterable[int]) -> None:
        """Add what the rules say of these states, unless some of their choices are known."""
        nodes, log, steps = self._nodes, self._log, list[int]()
        for number in states:
            if not (depth := nodes.depth[number]) or log.has_any(number):
                continue
            head, *rest = nodes.states[number]
            known = self._known.setdefault(tuple(rest), {})
            successors = self._rules.successors(head.adapted)[: log.n_actions]
            for action, saved in enumerate(successors):
                if saved is None:
                    continue
                if (node := known.get(saved)) is None:
                    seen = self._seen.number(self._rules.observation(saved))
                    node = nodes.number((StateHead(saved, None), *rest), seen, depth + 1)
                    known[saved] = node
                steps += number, action, node
        state, action_taken, target = np.array(steps, np.int32).reshape(-1, 3).T
        log.add_many(Choices.certain(state, action_taken, target, 0.0))
