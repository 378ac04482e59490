"""A policy's tree or table, its objective and its certificate as JSON data, and back.

What is read is checked, so that acting on it cannot fail. A reader raises `ValueError`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.model.conditions import AtLeast, AtMost, SideCondition, SideConditions
from smpmc_gym.model.objectives import Objective, Return
from smpmc_gym.model.tree import LEAF, Tree
from smpmc_gym.policy.certificate import Certificate, VariantKey
from smpmc_gym.policy.file.document import Field, json_number
from smpmc_gym.policy.record import SavedObjective, outline
from smpmc_gym.policy.sides import Sides
from smpmc_gym.policy.spaces import Key
from smpmc_gym.policy.table import Table

MAX_NODES = 200_000
MAX_DEPTH = 1_000
MAX_VARIANTS = 100_000
MAX_CERTIFICATE_MIB = 16
MAX_CONDITIONS = 10_000

_NUMBERS_OF_VERSION_3 = ("audited", "confidence", "estimate", "worst_episode")


class RuleLimits(NamedTuple):
    """How many of each there are for a rule to name."""

    features: int
    actions: int
    memory: int


def tree_data(tree: Tree, sides: Mapping[int, Sides]) -> list[dict[str, Any]]:
    """Return one object for each node."""

    def node(index: int) -> dict[str, Any]:
        is_leaf = tree.feature[index] == LEAF
        names = ("action", "next_memory") if is_leaf else ("feature", "threshold", "left", "right")
        numbers = {name: int(getattr(tree, name)[index]) for name in names}
        return numbers | ({"sides": list(map(list, sides[index]))} if index in sides else {})

    return [node(index) for index in range(tree.n_nodes)]


def read_tree(field: Field, counts: RuleLimits) -> Tree:
    """Return the tree that `tree_data` wrote."""
    nodes = [_read_node(node, counts) for node in field.items(1, MAX_NODES)]
    _check_shape(nodes)
    return Tree(*np.array(nodes, np.int64).T.copy())


def read_sides(field: Field, counts: RuleLimits) -> dict[int, Sides]:
    """Return the sides that the nodes of a tree have."""
    found = {}
    for index, node in enumerate(field.items()):
        if "sides" in node:
            node["feature"].integer(0, counts.features - 1)
            names = (tuple(n.text() for n in side.items()) for side in node["sides"].items(2, 2))
            found[index] = Sides(*names)
            if not any(found[index]):
                node["sides"].refuse("two lists with some name")
    return found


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
    """Return the table that `table_data` wrote."""
    n = len(keys := _read_keys(field["observations"]))
    features = field["features"].integers(n * counts.features)
    action = field["action"].integers(n * counts.memory, 0, counts.actions - 1)
    next_memory = field["next_memory"].integers(n * counts.memory, 0, counts.memory - 1)
    return Table(
        keys,
        features.reshape(n, counts.features),
        action.reshape(n, counts.memory),
        next_memory.reshape(n, counts.memory),
        field["fallback"].integer(0, counts.actions - 1),
    )


def _read_node(node: Field, counts: RuleLimits) -> list[int]:
    if "feature" not in node:
        action = node["action"].integer(0, counts.actions - 1)
        return [LEAF, 0, -1, -1, action, node["next_memory"].integer(0, counts.memory - 1)]
    # The column after the features is the memory state.
    test = node["feature"].integer(0, counts.features), node["threshold"].integer()
    return [*test, node["left"].integer(), node["right"].integer(), -1, -1]


def _check_shape(nodes: list[list[int]]) -> None:
    """Check that each node but the root has one parent, which comes before it."""
    depths = {0: 0}
    for index, (feature, _, left, right, _, _) in enumerate(nodes):
        if index not in depths:
            raise ValueError(f"tree[{index}] is not a branch of any earlier node.")
        if depths[index] > MAX_DEPTH:
            raise ValueError(f"the tree is over {MAX_DEPTH:,} tests deep, which is the limit.")
        for child in () if feature == LEAF else (left, right):
            if not 0 <= child < len(nodes):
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


def objective_data(objective: Objective | SavedObjective) -> dict[str, Any]:
    """Return all of an objective but its functions, which are not saved."""
    saved = outline(objective)
    data = {"kind": saved.kind, "discount": saved.discount, "horizon": saved.horizon}
    return data if saved.worst is None else data | {"worst": saved.worst}


def read_objective(field: Field) -> Objective | SavedObjective:
    """Return a `Return`, or the outline of an objective that had functions."""
    kind = field["kind"].one_of("Return", "Reach", "Cost")
    horizon = field["horizon"]
    steps = horizon.value if horizon.value in ("env", None) else horizon.integer(1)
    worst = field["worst"].number() if "worst" in field else None
    checked = Return(field["discount"].number(), steps, worst)
    return checked if kind == "Return" else replace(outline(checked), kind=kind)


def conditions_data(conditions: Sequence[SideCondition]) -> list[dict[str, Any]]:
    """Return the side conditions that need no function."""
    return [
        {
            "kind": "AtLeast" if condition.is_floor else "AtMost",
            "objective": objective_data(condition.objective),
            "value": condition.value,
            "over": condition.over,
        }
        for condition in conditions
        if isinstance(condition.objective, Return)
    ]


def read_conditions(field: Field) -> SideConditions:
    """Return what `conditions_data` wrote."""
    return SideConditions(map(_read_condition, field.items(0, MAX_CONDITIONS)))


def _read_condition(field: Field) -> SideCondition:
    kind = AtLeast if field["kind"].one_of("AtLeast", "AtMost") == "AtLeast" else AtMost
    if not isinstance(objective := read_objective(field["objective"]), Return):
        field["objective"].refuse("a Return")
    over: Any = field["over"].one_of("worst", "mean")
    return kind(objective, field["value"].number(), over)


def certificate_data(certificate: Certificate) -> dict[str, Any]:
    """Return all that is claimed, with the value in each variant that was checked."""
    numbers = {name: getattr(certificate, name) for name in (*_NUMBERS_OF_VERSION_3, "episodes")}
    return {
        "value": json_number(certificate.value),
        "bound": json_number(certificate.bound),
        "optimal": certificate.optimal,
        "minimal": certificate.minimal,
        **later_claims(certificate),
        **{name: json_number(number) for name, number in numbers.items() if number is not None},
        "worst_variant": _variant_data(certificate.worst_variant),
        "values": [
            {"variant": _variant_data(variant), "value": json_number(value)}
            for variant, value in certificate.values.items()
        ],
    }


def later_claims(certificate: Certificate) -> dict[str, Any]:
    """Return what version 2 added, and its checksum covers. Adding 0.0 turns -0.0 into 0.0."""
    claims = {
        "over": None if certificate.over == "worst" else certificate.over,
        "constraints": [json_number(value + 0.0) for value in certificate.constraints],
        "conditions": list(certificate.conditions),
        "ranges": {name: [end + 0.0 for end in ends] for name, ends in certificate.ranges.items()},
        "reset_options": list(certificate.reset_options),
    }
    return {name: claim for name, claim in claims.items() if claim}


def read_certificate(field: Field) -> Certificate:
    """Return the certificate of any format version."""
    field.check_size(MAX_CERTIFICATE_MIB)
    entries = field["values"].items(0, MAX_VARIANTS)
    over: Any = field.get("over", "worst").one_of("worst", "mean", "regret")
    numbers = {name: field[name].number() for name in _NUMBERS_OF_VERSION_3 if name in field}
    for name in ("audited", "confidence"):
        if not 0 <= numbers.get(name, 0) <= 1:
            field[name].refuse("between 0 and 1")
    return Certificate(
        value=field["value"].number(),
        worst_variant=_read_variant(field["worst_variant"]),
        values={_read_variant(e["variant"]): e["value"].number() for e in entries},
        bound=field["bound"].number(),
        optimal=field["optimal"].flag(),
        minimal=field["minimal"].flag(),
        constraints=tuple(value.number() for value in field.get("constraints", []).items()),
        over=over,
        conditions=tuple(words.text() for words in field.get("conditions", []).items()),
        ranges={name: _read_range(r) for name, r in field.get("ranges", {}).entries().items()},
        reset_options=tuple(name.text() for name in field.get("reset_options", []).items()),
        episodes=field["episodes"].integer(0) if "episodes" in field else None,
        **numbers,
    )


def _read_range(field: Field) -> tuple[float, float]:
    low, high = (end.number() for end in field.items(2, 2))
    if not -math.inf < low <= high < math.inf:
        field.refuse("a low and a high end")
    return low, high


def _variant_data(variant: VariantKey) -> dict[str, Any]:
    return {name: _tagged(value) for name, value in variant.items()}


def _read_variant(field: Field) -> VariantKey:
    if not isinstance(field.value, dict):
        field.refuse("an object")
    try:
        return VariantKey({name: _untagged(value) for name, value in field.value.items()})
    except (TypeError, ValueError):
        field.refuse("the parameters of a variant")


def _tagged(value: Any) -> Any:
    """Mark what JSON would change, so that `gym.make(id, **worst_variant)` works after loading."""
    if isinstance(value, list):
        return [_tagged(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [_tagged(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[_tagged(key), _tagged(item)] for key, item in value.items()]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def _untagged(value: Any) -> Any:
    match value:
        case list():
            return [_untagged(item) for item in value]
        case {"tuple": list(items)}:
            return tuple(map(_untagged, items))
        case {"dict": list(pairs)}:
            return {_untagged(key): _untagged(item) for key, item in pairs}
        case {"float": str(text)}:
            return float(text)
        case dict():
            raise ValueError(value)
    return value
