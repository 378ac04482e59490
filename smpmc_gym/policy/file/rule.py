"""Trees and tables as JSON data. What is read is checked, so that acting on it cannot fail."""

from __future__ import annotations

from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.model.tree import LEAF, Tree
from smpmc_gym.policy.file.document import Field
from smpmc_gym.policy.record import Table
from smpmc_gym.policy.spaces import Key

MAX_NODES = 200_000
MAX_DEPTH = 1_000


class RuleLimits(NamedTuple):
    """How many of each there are for a rule to name."""

    features: int
    actions: int
    memory: int


def tree_data(tree: Tree) -> list[dict[str, int]]:
    """Return one object for each node."""

    def node(index: int) -> dict[str, int]:
        is_leaf = tree.feature[index] == LEAF
        names = ("action", "next_memory") if is_leaf else ("feature", "threshold", "left", "right")
        return {name: int(getattr(tree, name)[index]) for name in names}

    return [node(index) for index in range(tree.n_nodes)]


def read_tree(field: Field, counts: RuleLimits) -> Tree:
    rows = [_read_node(node, counts) for node in field.items(1, MAX_NODES)]
    _check_shape(rows)
    return Tree(*np.array(rows, np.int64).T.copy())


def table_data(table: Table) -> dict[str, Any]:
    """Return the table's arrays as flat lists."""
    return {
        "observations": list(table.keys),
        "features": np.ravel(table.features).tolist(),
        "action": np.ravel(table.action).tolist(),
        "next_memory": np.ravel(table.next_memory).tolist(),
        "fallback": int(table.fallback),
    }


def read_table(field: Field, counts: RuleLimits) -> Table:
    rows = len(keys := _read_keys(field["observations"]))
    features = field["features"].integers(rows * counts.features)
    action = field["action"].integers(rows * counts.memory, 0, counts.actions - 1)
    next_memory = field["next_memory"].integers(rows * counts.memory, 0, counts.memory - 1)
    return Table(
        keys,
        features.reshape(rows, counts.features),
        action.reshape(rows, counts.memory),
        next_memory.reshape(rows, counts.memory),
        field["fallback"].integer(0, counts.actions - 1),
    )


def _read_node(node: Field, counts: RuleLimits) -> list[int]:
    if "feature" not in node:
        action = node["action"].integer(0, counts.actions - 1)
        return [LEAF, 0, -1, -1, action, node["next_memory"].integer(0, counts.memory - 1)]
    # The column after the features is the memory state.
    test = node["feature"].integer(0, counts.features), node["threshold"].integer()
    return [*test, node["left"].integer(), node["right"].integer(), -1, -1]


def _check_shape(rows: list[list[int]]) -> None:
    """Each node but the root has one parent, which comes before it. So there is no cycle."""
    depths = {0: 0}
    for index, (feature, _, left, right, _, _) in enumerate(rows):
        if index not in depths:
            raise ValueError(f"tree[{index}] is not a branch of any earlier node.")
        if depths[index] > MAX_DEPTH:
            raise ValueError(f"the tree is over {MAX_DEPTH:,} tests deep, which is the limit.")
        for child in () if feature == LEAF else (left, right):
            if not 0 <= child < len(rows):
                raise ValueError(f"tree[{index}] leads to node {child}, which does not exist.")
            if child in depths:
                raise ValueError(
                    f"tree[{index}] leads to node {child}, which makes a cycle or a shared branch."
                )
            depths[child] = depths[index] + 1


def _read_keys(field: Field) -> list[Key]:
    keys = field.values()
    are_lists = set(map(type, keys)) <= {list}
    if not are_lists or not set(map(type, chain.from_iterable(keys))) <= {int, float, str}:
        field.refuse("a list of lists of numbers and texts")
    if len(unique := dict.fromkeys(map(tuple, keys))) < len(keys):
        raise ValueError(f"{field.place} lists an observation twice.")
    return list(unique)
