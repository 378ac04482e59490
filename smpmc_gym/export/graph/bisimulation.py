"""Merge the nodes of a graph that look the same and have the same future."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from smpmc_gym._deadline import Deadline
from smpmc_gym.export.graph.clock import Choice
from smpmc_gym.model.mdp import END

_WORK_PER_NODE = 12
"""Merging is only a saving, so it is given up where it would cost more than the export did."""


def blocks(
    observation: Sequence[Hashable], choices: Sequence[Sequence[Choice]], deadline: Deadline
) -> list[int]:
    """Return for each node the first node that is bisimilar to it."""
    first: dict[Hashable, int] = {}
    block = [first.setdefault(key, node) for node, key in enumerate(observation)]
    members: dict[int, list[int]] = {}
    for node, leader in enumerate(block):
        members.setdefault(leader, []).append(node)
    groups = [group for group in members.values() if len(group) > 1]
    work = _WORK_PER_NODE * len(block) + 1_000
    while groups:
        work -= sum(map(len, groups))
        if work < 0:
            return list(range(len(block)))
        parts = [part for group in groups for part in _split(group, choices, block, deadline)]
        if len(parts) == len(groups):
            break
        groups = [part for part in parts if len(part) > 1]
    return block


def _split(
    group: list[int], choices: Sequence[Sequence[Choice]], block: list[int], deadline: Deadline
) -> list[list[int]]:
    parts: dict[Hashable, list[int]] = {}
    for node in group:
        deadline.check()
        future = tuple([renumbered(choice, block) for choice in choices[node]])
        parts.setdefault(future, []).append(node)
    for part in parts.values():
        for node in part:
            block[node] = part[0]
    return list(parts.values())


def renumbered(choice: Choice, number: Sequence[int]) -> Choice:
    """Return a choice with new targets, one branch for each target and reward, in order."""
    merged: dict[tuple[int, float], float] = {}
    for target, reward, chance in choice.branches:
        branch = (END if target == END else number[target], reward)
        merged[branch] = merged.get(branch, 0.0) + chance
    branches = sorted([(target, reward, min(p, 1.0)) for (target, reward), p in merged.items()])
    return Choice(choice.action, choice.color, tuple(branches), choice.by_time)
