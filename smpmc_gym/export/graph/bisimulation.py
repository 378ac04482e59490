"""Merge the states of a graph that look the same and have the same future."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.export.graph.choices import Choices, first_equal, group_sums, hashes
from smpmc_gym.export.graph.result import StateGraph
from smpmc_gym.model.mdp import Ints, offsets

_ROUNDS, _FREE_WORK = 40, 1_000_000
"""Merging is only a saving, so it is given up where it would cost more than the export did."""
_CHANCE_UNIT = 2.0**52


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
    while (is_shared := np.bincount(block, minlength=len(block))[block] > 1).any():
        deadline.check()
        choices = choices.take(np.flatnonzero(is_shared[choices.state]))
        if (work := work - len(choices.target) - len(states) // 4) < 0:
            return None
        finer = _firsts(hashes(block, _futures(choices, block)))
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
