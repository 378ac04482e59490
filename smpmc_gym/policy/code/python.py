"""A policy as a Python module with no imports."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from smpmc_gym.model.tree import Leaf, Tree
from smpmc_gym.policy.code.outline import (
    BeginIf,
    ascii_line,
    entries_of,
    feature_words,
    identifiers,
    preamble,
    real_column,
    statements,
)
from smpmc_gym.policy.features import DIFFERENCE_DECIMALS, Feature
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.record import PolicyRecord
from smpmc_gym.policy.spaces import Group, Numbers, Space
from smpmc_gym.policy.table import Table

_NARROW_BITS = {"float16": 11, "float32": 24}

_ACTING = '''\
_memory = [0]


def reset():
    """Go back to memory state 0. Call it at the start of each episode."""
    _memory[0] = 0


def act(observation):
    """Return the action for an observation, and move on to the next memory state."""
    action, _memory[0] = {decision}
    return ACTIONS[action]


def policy_act(features, memory=None):
    """Act on features, as in C. `memory` is a list of one state, which the call updates."""
    if memory is None and N_MEMORY_STATES > 1:
        raise ValueError("This policy has memory. Pass a list that is [0] as an episode starts.")
    memory = [0] if memory is None else memory
    action, memory[0] = _decide(features, memory[0])
    return ACTIONS[action]
'''

_ENTRIES = """\
def _entries(observation):
    entries = []
    for path, bits in _PARTS:
        part = observation
        for name in path:
            part = part[name]
        entries += _flat(part.tolist() if hasattr(part, "tolist") else part, bits)
    return tuple(entries)


def _flat(value, bits):
    if isinstance(value, (list, tuple)):
        return [entry for part in value for entry in _flat(part, bits)]
    value = value.item() if hasattr(value, "item") else value
    return [_rounded(value, bits) if bits else value]


def _rounded(value, bits):
    # Round as a float32 (24 bits) or a float16 (11 bits) does, to the nearest and ties to even.
    if not abs(value) < 1e200:
        return value
    value = float(value)
    exponent = max(int(value.hex().split("p")[1]), -126 if bits == 24 else -14)
    step = 2.0 ** (exponent + 1 - bits)
    return round(value / step) * step
"""

_USER_FEATURES = '''\
def features(observation):
    """Return the features of an observation of the model. For others, call policy_act."""
    entries = _entries(observation)
    if entries not in _FEATURES:
        raise ValueError("The features of %r are not known. Call policy_act." % (observation,))
    return list(_FEATURES[entries])
'''

_USER_REALS = '''\
def features(observation):
    """The policy's features come from a function of yours. Give its values to policy_act."""
    raise ValueError("Work out %s, and pass them to policy_act." % ", ".join(FEATURE_NAMES))
'''

_LOOK_UP = """\
_BY_FEATURES = {{}}
for _values, _row in _TABLE.values():
    _BY_FEATURES.setdefault(_values, set()).add(_row)


def _look_up(observation, state):
    found = _TABLE.get(_entries(observation))
    return {unlisted} if found is None else found[1][state]


def _decide(features, state):
    rows = list(_BY_FEATURES.get({row}, ()))
    if len(rows) > 1:
        raise ValueError("The table acts on more than these features. Call act(observation).")
    return rows[0][state] if rows else ({fallback}, state)
"""


def python_source(policy: PolicyRecord) -> str:
    """Return the text of the module."""
    interface, rule = policy.interface, policy.rule
    features = [f"FEATURE_{name}" for name in _constant_names(feature_words(interface))]
    actions = [f"ACTION_{name}" for name in _constant_names(interface.action_names)]
    if isinstance(rule, Tree):
        decision, deciding = (
            "_decide(features(observation)",
            _tree(rule, interface, features, actions),
        )
    else:
        decision, deciding = "_look_up(observation", _table(rule, interface, actions)
    constants = [
        *(f"# {ascii_line(line)}".rstrip() for line in _heading(policy)),
        "",
        f"FEATURE_NAMES = {_literal(policy.interface.feature_names)}",
        f"ACTION_NAMES = {_literal(interface.action_names)}",
        f"ACTIONS = {_literal(interface.actions)}",
        f"N_MEMORY_STATES = {policy.memory}",
        "\n# Places in a list of features, and in ACTIONS.",
        *(f"{name} = {index}" for names in (features, actions) for index, name in enumerate(names)),
        "",
        _ACTING.format(decision=f"{decision}, _memory[0])"),
    ]
    parts = f"_PARTS = {_literal(_parts(interface.observation_space, ()))}\n"
    return "\n\n".join(["\n".join(constants), deciding, _features(interface), parts, _ENTRIES])


def _heading(policy: PolicyRecord) -> list[str]:
    """Python reads `coding: x` in the first two lines as an order, so no name may stand there."""
    usage = "A policy. Call reset() as an episode starts, and act(observation) once a step."
    return [usage, "", *preamble(policy)]


def _constant_names(names: Iterable[str]) -> list[str]:
    """Return distinct names for constants, other than `FEATURE_NAMES` and `ACTION_NAMES`."""
    return identifiers(["names", *names])[1:]


def _tree(tree: Tree, interface: Interface, features: list[str], actions: list[str]) -> str:
    columns = [*(f"features[{name}]" for name in features), "state"]
    lines = ["def _decide(features, state):"]
    for depth, statement in statements(tree):
        indent = "    " * (depth + 1)
        if isinstance(statement, BeginIf):
            feature, operator, threshold = statement
            left, right = columns[feature], str(threshold)
            if column := real_column(interface, feature):
                left, right = (_rounded(n, column) for n in (left, column.value_words(threshold)))
            lines.append(f"{indent}if {left} {operator} {right}:")
        elif isinstance(statement, Leaf):
            lines.append(f"{indent}return {actions[statement.action]}, {statement.next_memory}")
    return "\n".join(lines) + "\n"


def _rounded(number: str, column: Feature) -> str:
    bits = _NARROW_BITS.get(column.real or "")
    return f"_rounded({number}, {bits})" if bits else number


def _table(table: Table, interface: Interface, actions: list[str]) -> str:
    lines = ["# Observation: its features, and the action and next state by memory state."]
    lines.append("_TABLE = {")
    for key, values, row in zip(table.keys, table.features, entries_of(table), strict=True):
        entries = " ".join(f"({actions[action]}, {memory})," for action, memory in row)
        lines.append(f"    {_literal(key)}: ({_literal(tuple(values))}, ({entries})),")
    fallback = actions[table.fallback]
    unlisted, row_key = f"({fallback}, state)", "tuple(features)"
    if interface.has_reals:  # A position is looked up by its cell.
        cells = (_cell(f"features[{at}]", column) for at, column in enumerate(interface.columns))
        unlisted, row_key = "_decide(features(observation), state)", f"({', '.join(cells)},)"
    return "\n".join(
        [*lines, "}", _LOOK_UP.format(fallback=fallback, unlisted=unlisted, row=row_key)]
    )


def _cell(value: str, column: Feature) -> str:
    return _rank(_rounded(value, column), column) if column.real else value


def _rank(value: str, column: Feature) -> str:
    return f"sum(level < {value} for level in {_literal(column.levels)})"


def _features(interface: Interface) -> str:
    if interface.user_features is not None and interface.has_reals:
        return _USER_REALS
    if interface.user_features is not None:
        table = interface.user_features.table
        rows = [f"    {_literal(key)}: {_literal(values)}," for key, values in table.items()]
        return "\n".join(["_FEATURES = {", *rows, "}", "", "", _USER_FEATURES])
    lines = [
        "def features(observation):",
        '    """Return the features of an observation, in the order of FEATURE_NAMES."""',
        "    entries = _entries(observation)",
        "    return [",
        *(f"        {_reading(column)}," for column in interface.columns),
    ]
    return "\n".join([*lines, "    ]\n"])


def _reading(column: Feature) -> str:
    value = _unranked(column)
    if column.minus is not None:
        value = f"{value} - {_unranked(column.minus)}"
    if column.levels is None or column.real:
        return value
    return _rank(f"round({value}, {DIFFERENCE_DECIMALS})" if column.minus else value, column)


def _unranked(column: Feature) -> str:
    entry = f"entries[{column.entry}]"
    if column.levels is not None:
        return entry
    value = f"(int({entry}) - {column.offset})" if column.offset else f"int({entry})"
    value += f" // {column.divisor}" if column.divisor != 1 else ""
    return value if column.modulus is None else f"{value} % {column.modulus}"


def _parts(space: Space, path: tuple[Any, ...]) -> list[tuple[tuple[Any, ...], int]]:
    """Return the way to each number, array or text, and for narrow floats their precision."""
    if isinstance(space, Group):
        return [found for name, part in space.members for found in _parts(part, (*path, name))]
    return [(path, _NARROW_BITS.get(space.dtype, 0) if isinstance(space, Numbers) else 0)]


def _literal(value: Any) -> str:
    if isinstance(value, np.ndarray | np.generic):
        return _literal(value.tolist())
    if isinstance(value, tuple):
        return f"({', '.join(map(_literal, value))}{',' if len(value) == 1 else ''})"
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_literal(k)}: {_literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    return ascii(value)
