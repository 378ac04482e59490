"""Turn an exploration into plain arrays, and merge the states that have the same future.

The merging is by bisimulation. It begins with one block of states for each observation, and splits
blocks by a hash of what their states can do, until none splits. Hashes can collide, so the blocks
are then checked exactly, and a graph that fails stays as it was.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.export.graph.choices import (
    Choices,
    distances,
    first_equal,
    group_sums,
    hashes,
    successors,
)
from smpmc_gym.export.graph.explore import Explorer
from smpmc_gym.export.graph.log import ChoiceLog, Color
from smpmc_gym.model.mdp import END, NONE, START, Bools, Ints, Measure, gather, offsets, owners
from smpmc_gym.policy.spaces import Key

_LONG_EPISODE = 1_000
_ROUNDS, _FREE_WORK = 40, 1_000_000
"""Merging is only a saving, so it is given up where it would cost more than the export did."""
_CHANCE_UNIT = 2.0**52


@dataclass(frozen=True, eq=False)
class StateGraph:
    """Numbered as a `ColoredMDP` is: `START` is first, choices are in order of state, and tidy."""

    observation: Ints  # [states]: a place in `observations`, or NONE
    choices: Choices
    start_places: Ints  # [choices of START]: which of the explored starts each belongs to
    observations: dict[Key, Any]
    colors: list[Color]
    clock_rows: list[bytes]
    horizon: int | None
    origin: Ints  # [states]: equal for those that differ only in their observation

    def keeping(self, is_kept: Bools) -> StateGraph:
        """Return the graph of some states, which lead to no others."""
        number = np.cumsum(is_kept, dtype=np.int32) - 1
        choices = self.choices.take(np.flatnonzero(is_kept[self.choices.state])).led_to(number)
        choices = replace(choices, state=number[choices.state])
        return replace(
            self,
            observation=self.observation[is_kept],
            choices=choices,
            origin=self.origin[is_kept],
        )


class Edge(Enum):
    """What stands for the part of a graph that was not explored. It always ends the episode."""

    ENDS = "it pays nothing"
    MASKED = "an action that was never tried is marked as masked, so that no one takes it unseen"
    GUESSED = "it pays as if each step that is left cost what a typical step does"


def graph_of(
    explorer: Explorer, channel: int, edge: Edge, only: Collection[int] | None = None
) -> StateGraph:
    """Return a channel's graph so far, or that of `only` some states.

    A step to a state in which no action was tried leads to `END`. In a complete graph, those are
    the states that only the last step leads to.
    """
    log, nodes = explorer.logs[channel], explorer.nodes
    found = log.choices()
    if only is not None:
        found = found.take(np.flatnonzero(np.isin(found.state, list(only))))
    is_guessed = edge is Edge.GUESSED and not explorer.is_complete
    measure = explorer.runner.scorer.channels[channel]._measure
    unexplored_pay = (
        _guess(found, measure, explorer.timing.limit or _LONG_EPISODE) if is_guessed else 0.0
    )
    found = _with_all_actions(found, log.n_actions, unexplored_pay, edge is Edge.MASKED)
    order = np.lexsort((found.action, found.state))
    counts = np.bincount(found.state, minlength=len(nodes.states))
    state = np.array(nodes.state)
    kept = np.flatnonzero(counts[state])
    start, places = gather(offsets(counts), state[kept])
    number = np.full(len(nodes), END, np.int32)
    number[kept] = np.arange(len(kept)) + 1
    starts = _start_choices(explorer)

    def parts() -> Iterator[Choices]:
        yield starts.led_to(number).tidied()
        for steps in found.slices(order[places]):
            if unexplored_pay:
                leaves = (steps.target != END) & (number[steps.target] == END)
                steps = replace(steps, reward=steps.reward + unexplored_pay * leaves)
            yield steps.led_to(number).tidied()

    size = len(starts.target) + int(found.count_branches(order[places]).sum())
    owner = np.append(starts.state, owners(start) + 1)
    known, seen = explorer.runner.scorer.observations, np.array(nodes.observation)[kept]
    listed: Iterable[int] = range(len(known.keys))
    if only is not None:  # A search would have a row for each observation of the rest.
        used, seen = np.unique(seen, return_inverse=True)
        listed = used.tolist()
    graph = StateGraph(
        np.append(NONE, seen).astype(np.int32),
        replace(Choices.join(parts(), size), state=owner.astype(np.int32)),
        np.array([place for place, *_ in explorer.starts], np.int32),
        {known.keys[number]: known.values[number] for number in listed},
        list(log.colors),
        list(explorer.timing.clock_rows),
        explorer.timing.limit,
        np.append(NONE, state[kept]),
    )
    return _reachable(graph) if len(explorer.logs) > 1 else graph


def _reachable(graph: StateGraph) -> StateGraph:
    """Return the graph without the states that only other channels reach."""
    choices, n_states = graph.choices, len(graph.observation)
    source = choices.state[owners(choices.branch_start)]
    return graph.keeping(distances(successors(source, choices.target, n_states), START) < n_states)


def _start_choices(explorer: Explorer) -> Choices:
    log = ChoiceLog(1, explorer.log.colors)
    for _, color, branches in explorer.starts:
        log.add(START, 0, color, False, branches)
    choices = log.choices()
    return replace(choices, action=np.full(len(choices), NONE, np.int32))


def _with_all_actions(found: Choices, n_actions: int, pay: float, masked: bool) -> Choices:
    """Add a choice that ends the episode for each action that an explored state has not tried."""
    tried = np.zeros((found.state.max(initial=0) + 1, n_actions), np.bool_)
    tried[found.state, found.action] = True
    state, action = np.nonzero(~tried & tried.any(axis=1, keepdims=True))
    if not len(state):
        return found
    endings = Choices.certain(state, action, np.full(len(state), END), pay)
    endings = replace(endings, masked=np.full(len(state), masked))
    return Choices.join([found, endings], len(found.target) + len(state))


def _guess(found: Choices, measure: Measure, limit: int) -> float:
    """Return what the unexplored pays. It is no gain, so that a policy keeps to what is known."""
    if measure.is_probability or not len(found):
        return 0.0
    typical = float(np.average(found.reward, weights=found.probability))
    steps = min(limit, 1 / (1 - measure.discount)) if measure.discount < 1 else limit
    return steps * (min(typical, 0.0) if measure.maximize else max(typical, 0.0))


def quotient(graph: StateGraph, deadline: Deadline) -> StateGraph:
    """Return the graph with one state for each class of bisimilar ones."""
    block = _blocks(graph, deadline)
    if block is not None:
        parts = (part.led_to(block).tidied() for part in graph.choices.slices())
        choices = Choices.join(parts, len(graph.choices.target))
        if _are_bisimilar(choices, block):
            return replace(graph, choices=choices).keeping(block == np.arange(len(block)))
    return graph


def _blocks(graph: StateGraph, deadline: Deadline) -> Ints | None:
    """Return for each state the first that seems bisimilar, by hashes. None: there is no other."""
    block, states = _firsts(graph.observation), np.arange(len(graph.observation))
    choices, work = graph.choices, _ROUNDS * len(graph.choices.target) + _FREE_WORK
    first = _firsts(graph.origin)  # It has the choices of all with its origin.
    while (is_shared := np.bincount(block, minlength=len(block))[block] > 1).any():
        deadline.check()
        choices = choices.take(
            np.flatnonzero(np.bincount(first[is_shared], minlength=len(block))[choices.state])
        )
        if (work := work - len(choices.target) - len(states) // 4) < 0:
            return None
        finer = _firsts(hashes(block, _futures(choices, block)[first]))
        if np.array_equal(finer, block):
            return block
        block = finer
    return None


def _futures(choices: Choices, block: Ints) -> np.ndarray:
    """Hash what each state can do. The hash is linear in the chances, so that branches add up."""
    kinds = hashes(choices.led_to(block).target, choices.reward + 0.0, choices.clock_row)
    weights = np.rint(choices.probability * _CHANCE_UNIT).astype(np.uint64)
    sums = group_sums(choices.branch_start, kinds * weights)
    each = hashes(sums, choices.action, choices.color, choices.masked)
    return group_sums(offsets(np.bincount(choices.state, minlength=len(block))), each)


def _firsts(values: np.ndarray) -> Ints:
    _, first, kind = np.unique(values, return_index=True, return_inverse=True)
    return first[kind].astype(np.int32)


def _are_bisimilar(choices: Choices, block: Ints) -> bool:
    """Check exactly that each state has the choices of the first in its block."""
    start = offsets(np.bincount(choices.state, minlength=len(block)))
    return bool((first_equal(start, [choices.first_equal()], [block]) == block).all())
