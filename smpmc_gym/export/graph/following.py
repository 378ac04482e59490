"""Explore only where one agent goes, and from there outward."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from smpmc_gym.export.graph.explore import Explorer
from smpmc_gym.export.graph.log import ChoiceLog
from smpmc_gym.export.replay.script import TooManyStates
from smpmc_gym.model.mdp import END

Question: TypeAlias = tuple[int, int]
"""The number of an observation, and a memory state."""
Reply: TypeAlias = tuple[int | tuple[int, ...], int]
"""An agent's action, or all that it may draw, and its next memory state."""
Ask: TypeAlias = Callable[[list[Question]], Iterable[Reply]]

_STATES_AT_ONCE = 500


def follow(explorer: Explorer, ask: Ask, watch: Callable[[int], None]) -> list[set[int]]:
    """Add the states that an agent can reach in time, and return those of each channel.

    `watch` is told now and then how many they are.
    """
    answers: dict[Question, Reply] = {}
    return [_follow_in(explorer, log, ask, answers, watch) for log in explorer.logs]


def _follow_in(
    explorer: Explorer,
    log: ChoiceLog,
    ask: Ask,
    answers: dict[Question, Reply],
    watch: Callable[[int], None],
) -> set[int]:
    nodes, deadline = explorer.nodes, explorer.runner.stepping.deadline
    layer = [(node, 0) for node in explorer.start_nodes]
    seen, depth = set(layer), 0
    states: set[int] = set()
    while layer and depth != explorer.timing.limit:
        questions = {(nodes.observation[node], memory): None for node, memory in layer}
        if new := [question for question in questions if question not in answers]:
            answers.update(zip(new, ask(new), strict=True))
        steps = [
            (nodes.state[node], action, after)
            for node, memory in layer
            for actions, after in [answers[nodes.observation[node], memory]]
            for action in (actions if isinstance(actions, tuple) else (actions,))
        ]
        explorer.expand_quickly([step[0] for step in steps], [step[1] for step in steps])
        following = []
        for state, action, memory in steps:
            explorer.expand(state, action)
            states.add(state)
            for target, _, _ in log.branches(state, action):
                if target != END and (target, memory) not in seen:
                    seen.add((target, memory))
                    following.append((target, memory))
            watch(len(states))
        deadline.check()
        layer, depth = following, depth + 1
    return states


def cover(explorer: Explorer, log: ChoiceLog, actions: Sequence[int], most: float) -> set[int]:
    """Add the states that some of the actions can reach in time, and return them, if few enough."""
    nodes, states, depth = explorer.nodes, set[int](), 0
    found = explorer.start_nodes
    while depth != explorer.timing.limit and (new := {nodes.state[n] for n in found} - states):
        layer, found = sorted(new), []
        for action in actions:
            explorer.runner.stepping.deadline.check()
            explorer.expand_quickly(layer, [action] * len(layer))
            for state in layer:
                explorer.expand(state, action)
                found += [target for target, _, _ in log.branches(state, action) if target != END]
        states, depth = states | new, depth + 1
        if len(nodes.states) > most:
            raise TooManyStates(f"has over {most:,} states that some actions reach")
    return states


def spread(explorer: Explorer, log: ChoiceLog, origins: Iterable[int], most_new: int) -> None:
    """Try every action in some states, and so on outward, until so many new ones are explored."""
    nodes, limit = explorer.nodes, explorer.timing.limit
    waiting = deque(sorted(origins))
    seen, actions = set(waiting), range(log.n_actions)
    while waiting and most_new > 0:
        explorer.runner.stepping.deadline.check()
        states = [waiting.popleft() for _ in range(min(len(waiting), _STATES_AT_ONCE))]
        most_new -= sum(not all(log.has(state, a) for a in actions) for state in states)
        explorer.expand_quickly(states)
        for state, action in ((state, action) for state in states for action in actions):
            explorer.expand(state, action)
            for target, _, _ in log.branches(state, action):
                if target != END and (after := nodes.state[target]) not in seen:
                    seen.add(after)
                    waiting += [after] if limit is None or nodes.depth[after] < limit else []
