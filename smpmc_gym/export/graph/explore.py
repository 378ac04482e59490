"""Explore one environment, breadth first, into the graph of all that it can do."""

from __future__ import annotations

import random
from collections.abc import Callable
from dataclasses import dataclass, field

from smpmc_gym.export.graph.clock import Choice, Timing
from smpmc_gym.export.graph.limits import GrowthLimits
from smpmc_gym.export.replay.branches import Case
from smpmc_gym.export.replay.runner import Runner, Saved
from smpmc_gym.export.replay.script import CLOCK, Masks, Stop
from smpmc_gym.export.state.store import attributes_of
from smpmc_gym.model.mdp import END
from smpmc_gym.policy.spaces import Key

_REHEARSED_STEPS = 4
_STATES_PER_REPORT = 500


@dataclass
class StateGraph:
    """A node is a state with its observation. Outcomes are `(node or END, observation, score)`."""

    starts: list[Case] = field(default_factory=list)
    observation: list[Key] = field(default_factory=list)  # [nodes]
    steps: list[list[list[Case]]] = field(default_factory=list)  # [nodes][actions]
    choices: list[list[Choice]] = field(default_factory=list)  # [nodes]: `steps` with no clock
    horizon: int | None = None
    episode_counters: list[str] = field(default_factory=list)


class Explorer:
    def __init__(self, replay: Runner, masks: Masks, growth: GrowthLimits, timing: Timing) -> None:
        self._replay = replay
        self._masks = masks
        self._growth = growth
        self._timing = timing
        self._graph = StateGraph()
        self._nodes: dict[tuple[Saved, Key], int] = {}
        self._waiting: list[tuple[Saved, int]] = []
        self._first_node: dict[Saved, int] = {}

    def rehearse(self) -> dict[str, set[int | None]]:
        """Take a few steps, and return by how much they changed each attribute.

        They show most of what matters before a costly `reset` is run in every way.
        """
        changes: dict[str, set[int | None]] = {}
        state = self._replay.sample(None, self._masks, random.Random(0))[0]
        for depth in range(min(_REHEARSED_STEPS, self._timing.limit or _REHEARSED_STEPS)):
            if state is None:
                break
            masks, actions = self._masks_at(depth), range(len(self._replay.actions))
            cases = [case for a in actions for case in self._replay.steps(state, a, masks)]
            following = [after for case in cases for after, _, _ in case.outcomes if after]
            for after in following:
                _note_changes(state, after, changes)
            state = following[-1] if following else None
        return changes

    def explore(self, report: Callable[[int], None]) -> StateGraph:
        graph = self._graph
        graph.starts = self._numbered(self._replay.starts(self._masks), 0)
        for node, (state, depth) in enumerate(self._waiting):
            if (twin := self._first_node.setdefault(state, node)) != node:
                graph.steps.append(graph.steps[twin])
                graph.choices.append(graph.choices[twin])
            else:
                self._expand(state, depth)
            self._growth.watch(self._waiting, self._timing.limit)
            if node % _STATES_PER_REPORT == _STATES_PER_REPORT - 1:
                report(node + 1)
        graph.horizon = self._timing.limit
        return graph

    def episode_counters(self) -> list[str]:
        """Return the numbers in the state that a second `reset` sets as no first one does."""
        starts = [state for state, depth in self._waiting if depth == 0]
        known = {item for state in starts for item in attributes_of(state.attributes)}
        try:
            again = self._replay.reset_after(starts[0], self._masks)
        except Stop:  # The stand-ins are made for steps, and `reset` may not take them.
            return []
        items = attributes_of(again.attributes) if again else ()
        return [item[0] for item in items if type(item[1]) in (int, float) and item not in known]

    def _expand(self, state: Saved, depth: int) -> None:
        steps, choices = [], []
        for action in range(len(self._replay.actions)):
            masks = self._masks_at(depth)
            steps.append(self._numbered(self._replay.steps(state, action, masks), depth + 1))
            choices += self._timing.choices(action, steps[-1], masks)
        self._graph.steps.append(steps)
        self._graph.choices.append(choices)

    def _masks_at(self, depth: int) -> Masks:
        """No path reaches a state sooner than the search does."""
        if not self._replay.has_clock:
            return self._masks
        return self._masks | {CLOCK: self._timing.times_from(depth)}

    def _numbered(self, cases: list[Case], depth: int) -> list[Case]:
        numbered = []
        for masks, outcomes in cases:
            chances: dict[tuple[int, Key, object], float] = {}
            for (state, key, score), chance in outcomes.items():
                outcome = (END if state is None else self._node(state, key, depth), key, score)
                chances[outcome] = chances.get(outcome, 0.0) + chance
            numbered.append(Case(masks, chances))
        return numbered

    def _node(self, state: Saved, key: Key, depth: int) -> int:
        node = self._nodes.get((state, key))
        if node is None:
            if depth == self._replay.horizon:
                return END  # Only the last step can lead here.
            node = self._nodes[state, key] = len(self._waiting)
            self._waiting.append((state, depth))
            self._graph.observation.append(key)
        return node


def _note_changes(before: Saved, after: Saved, changes: dict[str, set[int | None]]) -> None:
    earlier = dict(attributes_of(before.attributes))
    for path, value in attributes_of(after.attributes):
        if path in earlier:
            old = earlier[path]
            change = value - old if type(value) is int and type(old) is int else None
            changes.setdefault(path, set()).add(change)
