"""A policy as C99, with no allocation and no includes."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

from smpmc_gym.model.tree import Leaf, Tree
from smpmc_gym.policy.code.outline import (
    BeginIf,
    ascii_line,
    entries_of,
    feature_words,
    identifiers,
    preamble,
    statements,
)
from smpmc_gym.policy.record import PolicyRecord
from smpmc_gym.policy.table import Table

_SIGNATURE = "int policy_act(const int *features, int *memory)"
_USAGE = """\
Call policy_act once a step. `features` has POLICY_N_FEATURES values, at the places that the
POLICY_FEATURE_ constants give. Set `*memory` to 0 at the start of an episode: the call updates
it. With one memory state, `memory` may be a null pointer. It returns a POLICY_ACTION_ constant."""

_FILL = "void policy_fill_differences(int *features)"
_FILL_USAGE = "/* Set the other features, call this for the _MINUS_ ones, and then policy_act. */"

_TAKE = """\
static int policy_take(int action, int next_state, int *memory)
{
    if (memory) {
        *memory = next_state;
    }
    return action;
}
"""

_SEARCH = """\
    int low = 0, high = state >= 0 && state < POLICY_N_MEMORY_STATES ? {rows} : 0;
    while (low < high) {{
        const int row = low + (high - low) / 2;
        int i = 0;
        while (i < POLICY_N_FEATURES && policy_rows[row][i] == features[i]) {{
            i++;
        }}
        if (i == POLICY_N_FEATURES) {{
            const int *entry = &policy_rows[row][POLICY_N_FEATURES + 2 * state];
            return policy_take(entry[0], entry[1], memory);
        }}
        if (policy_rows[row][i] < features[i]) {{
            low = row + 1;
        }} else {{
            high = row;
        }}
    }}"""


def c_source(policy: PolicyRecord) -> str:
    """Return the text of the C file."""
    return _Writer(policy).source()


class _Writer:
    def __init__(self, policy: PolicyRecord) -> None:
        self._policy = policy
        self._interface = policy.interface
        self._features = _prefixed("POLICY_FEATURE_", feature_words(policy.interface))
        self._actions = _prefixed("POLICY_ACTION_", policy.interface.action_names)
        self._largest = 0

    def source(self) -> str:
        rule = self._policy.rule
        data, body = ([], self._tree(rule)) if isinstance(rule, Tree) else self._table(rule)
        state = "    const int state = memory ? *memory : 0;"
        function = [_SIGNATURE, "{", state, "    (void)features;", "    (void)state;", *body, "}"]
        heading = [*map(_inert, preamble(self._policy)), "", *_USAGE.splitlines()]
        lines = ["/*", *(f" * {line}".rstrip() for line in heading), " */", "", *self._constants()]
        if self._largest >= 2**15:
            lines += ["typedef char policy_needs_a_32_bit_int[sizeof(int) >= 4 ? 1 : -1];", ""]
        return "\n".join(
            [*lines, f"{_SIGNATURE};", "", *data, _TAKE, *function, *self._filling(), ""]
        )

    def _filling(self) -> list[str]:
        """Return the function that works out the differences of whole numbers, if there are any."""
        columns = self._interface.columns
        places = {c.name: f"features[{n}]" for c, n in zip(columns, self._features, strict=True)}
        lines = [
            f"    {places[c.name]} = {places[first]} - {places[c.minus.name]};"
            for c in columns
            if c.minus is not None and c.levels is None and c.minus.name in places
            if (first := c.name.removesuffix(f" - {c.minus.name}")) in places
        ]
        return ["", _FILL_USAGE, f"{_FILL};", "", _FILL, "{", *lines, "}"] if lines else []

    def _constants(self) -> list[str]:
        interface = self._interface
        sizes = {
            "POLICY_N_FEATURES": len(self._features),
            "POLICY_N_ACTIONS": len(self._actions),
            "POLICY_N_MEMORY_STATES": self._policy.memory,
        }
        # An action that is no single number is returned as its index.
        numbers = [a if isinstance(a, int) else i for i, a in enumerate(interface.actions)]
        return [
            *self._enum((name, size, None) for name, size in sizes.items()),
            *self._enum(
                (self._features[i], i, name) for i, name in enumerate(interface.feature_names)
            ),
            *self._enum(self._named_values()),
            *self._enum(zip(self._actions, numbers, interface.action_names, strict=True)),
        ]

    def _named_values(self) -> list[tuple[str, int, str]]:
        """A category is passed as its number, and a float or a text as its rank."""
        values = [
            (column.name, value, column.value_words(value))
            for column in self._interface.columns
            for value in range(len(column.categories or column.levels or ()))
        ]
        names = _prefixed("POLICY_VALUE_", [f"{name} {words}" for name, _, words in values])
        return [
            (constant, value, f"{name} is {words}")
            for constant, (name, value, words) in zip(names, values, strict=True)
        ]

    def _enum(self, members: Iterable[tuple[str, int, str | None]]) -> list[str]:
        lines = [
            f"    {name} = {self._int(value)},{'' if words is None else f' /* {_inert(words)} */'}"
            for name, value, words in members
        ]
        return ["enum {", *lines, "};", ""] if lines else []

    def _tree(self, tree: Tree) -> list[str]:
        columns = [*(f"features[{name}]" for name in self._features), "state"]
        lines = []
        for depth, statement in statements(tree):
            if isinstance(statement, BeginIf):
                feature, operator, threshold = statement
                line = f"if ({columns[feature]} {operator} {self._int(threshold)}) {{"
            else:
                line = self._take(*statement) if isinstance(statement, Leaf) else "}"
            lines.append("    " * (depth + 1) + line)
        return lines

    def _table(self, table: Table) -> tuple[list[str], list[str]]:
        fallback = f"    {self._take(table.fallback, 'state')}"
        if not (rows := sorted(_by_features(table).items())):
            return [], [fallback]
        data = [
            "/* In order of features. Then come the action and the next state, by memory state. */",
            "static const int policy_rows[][POLICY_N_FEATURES + 2 * POLICY_N_MEMORY_STATES] = {",
        ]
        for values, entries in rows:
            cells = [*map(self._int, values), *(f"{self._actions[a]}, {m}" for a, m in entries)]
            data += textwrap.wrap(
                f"{{{', '.join(cells)}}},", 100, initial_indent=" " * 4, subsequent_indent=" " * 5
            )
        return [*data, "};", ""], [_SEARCH.format(rows=self._int(len(rows))), fallback]

    def _take(self, action: int, next_state: int | str) -> str:
        return f"return policy_take({self._actions[action]}, {next_state}, memory);"

    def _int(self, value: int) -> str:
        if not -(2**31) <= value < 2**31:
            raise ValueError(
                f"The policy holds the number {value}, which does not fit a C int. Synthesize "
                f"it with features= that gives smaller numbers."
            )
        self._largest = max(self._largest, abs(value))
        return str(value)


def _by_features(table: Table) -> dict[tuple[int, ...], list[tuple[int, int]]]:
    rows: dict[tuple[int, ...], list[tuple[int, int]]] = {}
    for values, entries in zip(map(tuple, table.features.tolist()), entries_of(table), strict=True):
        if rows.setdefault(values, entries) != entries:
            raise ValueError(
                f"policy_act sees features alone, and this table acts differently on two "
                f"observations with the features {values}. Synthesize a tree, or pass features= "
                f"that tell all observations apart."
            )
    return rows


def _prefixed(prefix: str, names: Sequence[str]) -> list[str]:
    return [prefix + identifier for identifier in identifiers(list(names))]


def _inert(text: str) -> str:
    """Break up whatever would end a comment, start one, join lines or be a trigraph."""
    line = ascii_line(text).replace("*/", "* /").replace("/*", "/ *").replace("??", "? ? ")
    return line + "." if line.endswith("\\") else line
