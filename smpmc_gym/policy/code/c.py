"""A policy as C99, with no allocation and no includes."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Sequence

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
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.record import PolicyRecord
from smpmc_gym.policy.table import Table

_SIGNATURE = "int policy_act(const {} *features, int *memory)"
_USAGE = """\
Call policy_act once a step. `features` has POLICY_N_FEATURES values, at the places that the
POLICY_FEATURE_ constants give. Set `*memory` to 0 at the start of an episode: the call updates
it. With one memory state, `memory` may be a null pointer. It returns a POLICY_ACTION_ constant."""
_REAL_USAGE = """
Pass real numbers as they are observed, and no NaN. policy_act_float takes them as floats."""

_FILL = "void policy_fill_differences({} *features)"
_FILL_USAGE = "/* Set the other features, call this for the _MINUS_ ones, and then policy_act. */"

_MINUS = """\
/* A difference beyond the range of an int is capped, which leaves the outcome of each test. */
static int policy_minus(int first, int second)
{
    const long long most = ~0u >> 1, difference = (long long)first - second;
    return (int)(difference > most ? most : difference < -most - 1 ? -most - 1 : difference);
}"""

_FROM_FLOATS = """\
int policy_act_float(const float *features, int *memory);

int policy_act_float(const float *features, int *memory)
{{
    double wide[POLICY_N_FEATURES];
    for (int i = 0; i < POLICY_N_FEATURES; i++) {{
        wide[i] = features[i];
    }}
{filling}    return policy_act(wide, memory);
}}"""

_CELL = """\
static int policy_cell(double value, const double *borders, int count)
{
    int cell = 0;
    while (cell < count && borders[cell] < value) {
        cell++;
    }
    return cell;
}
"""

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
        while (i < POLICY_N_FEATURES && policy_rows[row][i] == {key}[i]) {{
            i++;
        }}
        if (i == POLICY_N_FEATURES) {{
            const int *entry = &policy_rows[row][POLICY_N_FEATURES + 2 * state];
            return policy_take(entry[0], entry[1], memory);
        }}
        if (policy_rows[row][i] < {key}[i]) {{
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
        self._number = "double" if policy.interface.has_reals else "int"
        self._largest = 0

    def source(self) -> str:
        rule = self._policy.rule
        data, body = ([], self._tree(rule)) if isinstance(rule, Tree) else self._table(rule)
        signature = _SIGNATURE.format(self._number)
        state = "    const int state = memory ? *memory : 0;"
        function = [signature, "{", state, "    (void)features;", "    (void)state;", *body, "}"]
        functions = [_TAKE, *function, *self._others()]
        usage = _USAGE + (_REAL_USAGE if self._interface.has_reals else "")
        heading = [*map(_inert, preamble(self._policy)), "", *usage.splitlines()]
        lines = ["/*", *(f" * {line}".rstrip() for line in heading), " */", "", *self._constants()]
        return "\n".join([*lines, *self._size_checks(), f"{signature};", "", *data, *functions, ""])

    def _size_checks(self) -> Iterator[str]:
        """Yield what stops a compiler whose numbers are too narrow for the policy."""
        if self._largest >= 2**15:
            yield "typedef char policy_needs_a_32_bit_int[sizeof(int) >= 4 ? 1 : -1];\n"
        if any(column.real == "float64" for column in self._interface.columns):
            yield "typedef char policy_needs_a_64_bit_double[sizeof(double) >= 8 ? 1 : -1];\n"

    def _others(self) -> list[str]:
        """Return the functions that work out differences, and that take floats, where needed."""
        lines, differences = [], self._differences()
        if differences:
            fill = _FILL.format(self._number)
            lines += [] if self._interface.has_reals else ["", _MINUS]
            lines += ["", _FILL_USAGE, f"{fill};", "", fill, "{", *differences, "}"]
        if self._interface.has_reals:
            filling = "    policy_fill_differences(wide);\n" if differences else ""
            lines += ["", _FROM_FLOATS.format(filling=filling)]
        return lines

    def _differences(self) -> list[str]:
        """Return a statement for each difference that does not go in as a rank."""
        columns, lines = self._interface.columns, []
        places = {column.name: at for at, column in enumerate(columns)}
        for at, column in enumerate(columns):
            if column.minus is None or (column.levels is not None and not column.real):
                continue
            names = column.name.removesuffix(f" - {column.minus.name}"), column.minus.name
            if all(name in places for name in names):
                a, b = (self._value(places[name]) for name in names)
                value = (
                    f"(double){a} - {b}" if self._interface.has_reals else f"policy_minus({a}, {b})"
                )
                lines.append(f"    features[{self._features[at]}] = {value};")
        return lines

    def _value(self, feature: int) -> str:
        """Return what a test reads. A real number is first rounded as the policy rounds it."""
        if feature == len(self._features):
            return "state"
        if (dtype := self._interface.columns[feature].real) == "float16":
            raise ValueError(
                "C has no float16, in which the policy compares its features. Synthesize it for "
                "float32 observations, as Gymnasium's DtypeObservation gives them."
            )
        return f"{'(float)' if dtype == 'float32' else ''}features[{self._features[feature]}]"

    def _threshold(self, feature: int, threshold: int) -> str:
        if column := real_column(self._interface, feature):
            return _real(column, threshold)
        if feature < len(self._features) and self._interface.columns[feature].minus:
            self._int(threshold + 1)  # A difference that is capped must still be above it.
        return self._int(threshold)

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
        """A category is passed as its number, and a text or a listed float as its rank."""
        values = [
            (column.name, value, column.value_words(value))
            for column in self._interface.columns
            if not column.real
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
        lines = []
        for depth, statement in statements(tree):
            if isinstance(statement, BeginIf):
                feature, operator, threshold = statement
                limit = self._threshold(feature, threshold)
                line = f"if ({self._value(feature)} {operator} {limit}) {{"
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
        has_reals = self._interface.has_reals
        borders, placing = self._cells() if has_reals else ([], [])
        search = _SEARCH.format(rows=self._int(len(rows)), key="cells" if has_reals else "features")
        return [*data, "};", "", *borders], [*placing, search, fallback]

    def _cells(self) -> tuple[list[str], list[str]]:
        """Return the borders of real features, and the statements that find a position's cell."""
        data, body = [_CELL], ["    int cells[POLICY_N_FEATURES];"]
        for at, column in enumerate(self._interface.columns):
            cell, count = f"(int){self._value(at)}", len(column.levels or ())
            if column.real and count:
                borders = ", ".join(_real(column, rank) for rank in range(count))
                line = f"static const double policy_borders_{at}[] = {{{borders}}};"
                data += [
                    *textwrap.wrap(line, 100, subsequent_indent=" " * 4, break_on_hyphens=False),
                    "",
                ]
                cell = f"policy_cell({self._value(at)}, policy_borders_{at}, {count})"
            body.append(f"    cells[{self._features[at]}] = {cell};")
        return data, body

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


def _real(column: Feature, rank: int) -> str:
    """Return the threshold of a real feature as a literal of its own precision."""
    words = column.value_words(rank)
    words += "" if "." in words or "e" in words else ".0"
    return words + ("f" if column.real == "float32" else "")


def _prefixed(prefix: str, names: Sequence[str]) -> list[str]:
    return [prefix + identifier for identifier in identifiers(list(names))]


def _inert(text: str) -> str:
    """Break up whatever would end a comment, start one, join lines or be a trigraph."""
    line = ascii_line(text).replace("*/", "* /").replace("/*", "/ *").replace("??", "? ? ")
    return line + "." if line.endswith("\\") else line
