"""Read a template: a tree as `print(policy)` writes it, with `?` for each subtree that is open.

The text is parsed and never run. `read_outline` finds its blocks, which needs no environment.
`read_template` then looks up each name in an interface, and turns each test into comparisons of the
form `feature <= threshold`, which are all that a tree has. A test that takes two of those, such as
`ahead is key`, repeats one of its branches.
"""

from __future__ import annotations

import difflib
import itertools
import math
import operator
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smpmc_gym.model.tree import HOLE, Leaf, Longs, Node, Split
from smpmc_gym.policy.features import DIFFERENCE_DECIMALS, NONE_WORD, Feature
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.text import printable, shortened

_MOST_NODES, _MOST_DEPTH, _MOST_NAMED = 30_000, 200, 40
_LARGEST = 2**62
_COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_ORDERS = ("<=", "<", ">", ">=")
_SPELLINGS = {"\N{LESS-THAN OR EQUAL TO}": "<=", "\N{GREATER-THAN OR EQUAL TO}": ">=", "=": "=="}
_RELATION = re.compile(rf"\s*({'|'.join([*_COMPARISONS, *_SPELLINGS])}|(?<=\s)is\s)\s*(.+)")
_HEADER = re.compile(r"(?:(if|elif)\s+(.+?)|(else))\s*:\s*(?:#.*)?")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


class Template(NamedTuple):
    """A tree with holes, and what it takes to act on it."""

    root: Node
    """Each `?` is the leaf `HOLE`. A float's threshold is a rank, as in any tree."""
    interface: Interface
    """The given one, with each float or string that a test names among the `levels`."""
    memory: int


class _Line(NamedTuple):
    number: int
    indent: int
    text: str

    def error(self, words: str) -> ValueError:
        return ValueError(
            f"Line {self.number} of the template, {shortened(self.text, 80)!r}: {words}"
        )


class _Branching(NamedTuple):
    line: _Line
    test: str
    then: _Line | _Branching
    otherwise: _Line | _Branching


def read_template(
    text: str, interface: Interface, memory: int = 1, observations: Sequence[object] | None = None
) -> Template:
    """Return the tree that a text stands for. Raises `ValueError`, which names the line.

    Args:
        text: A tree as it prints, in which `?` may stand for a subtree.
        interface: Has the names. Its `levels` may be incomplete, or empty.
        memory: The number of memory states. If it is 1, the text may name more.
        observations: All that can occur, if they are known. A test of a category then spends no
            node on a value that it does not name and that never comes to it.
    """
    names, outline = _Names(interface, memory), read_outline(text)
    parts = list(_parts(outline))
    tests = {part.line: names.test(part) for part in parts if isinstance(part, _Branching)}
    leaves = {part: names.leaf(part) for part in parts if isinstance(part, _Line)}
    interface, memory = _with_levels(interface, list(tests.values())), names.memory
    rows = None
    if observations is not None and any(test.relation not in _ORDERS for test in tests.values()):
        rows = np.array([(*interface.features(o), m) for o in observations for m in range(memory)])
    root = _Expansion(interface, tests, leaves).of(outline, {}, rows, depth=0)
    return Template(root, interface, memory)


# Blocks


def read_outline(text: object) -> _Line | _Branching:
    """Return the blocks of a template, with its tests and leaves still as text."""
    if not isinstance(text, str):
        raise TypeError(
            f"template must be the text of a tree, as str(policy) or path.read_text() gives it, "
            f"not {text!r:.80}."
        )
    lines = list(_lines(text))[::-1]
    if not lines:
        raise ValueError("The template is empty. Write a tree as it prints, or ? for any tree.")
    outline = _block(lines, depth=0)
    if lines:
        raise lines[-1].error(
            "the tree has ended before this line. Check its indentation, or remove it."
        )
    return outline


def _lines(text: str) -> Iterator[_Line]:
    for number, line in enumerate(re.split(r"\r\n?|\n", text.removeprefix("\ufeff")), start=1):
        plain = re.sub(r"\s", " ", line.expandtabs(4))  # A web page may have its own kind of space.
        if (words := plain.strip()) and not words.startswith("#"):
            yield _Line(number, plain.index(words), words)


def _block(lines: list[_Line], depth: int, keyword: str = "if") -> _Line | _Branching:
    """Take one subtree off the end of the list, which has the lines in reverse."""
    line = lines.pop()
    if (header := _HEADER.fullmatch(line.text)) is None:
        if re.match(r"(if|elif)\s|else\s*:", line.text):
            raise line.error("end it with a colon, and put what follows on a line of its own.")
        return line
    if header[1] != keyword:
        raise line.error("there is no `if` for this at the same indentation.")
    if depth >= _MOST_DEPTH:
        raise line.error(f"a tree may have at most {_MOST_DEPTH} tests on the way to a leaf.")
    then = _body(line, lines, depth + 1)
    if lines and lines[-1].indent > line.indent:
        raise lines[-1].error("a branch holds one action or one `if`, and this is a second.")
    word = re.match(r"elif\s|else\b", lines[-1].text) if lines else None
    if word is None or lines[-1].indent != line.indent:
        raise line.error(
            "it has no `else:` at the same indentation. Add one, with ? below it if need be."
        )
    if word[0] != "else":
        return _Branching(line, header[2], then, _block(lines, depth + 1, "elif"))
    if _HEADER.fullmatch((last := lines.pop()).text) is None:
        raise last.error("write `else:` or `elif ...:`, and put what follows on a line of its own.")
    return _Branching(line, header[2], then, _body(last, lines, depth + 1))


def _body(header: _Line, lines: list[_Line], depth: int) -> _Line | _Branching:
    if not lines or lines[-1].indent <= header.indent:
        raise header.error("nothing is indented below it. Put an action there, or ?.")
    return _block(lines, depth)


def _parts(outline: _Line | _Branching) -> Iterator[_Line | _Branching]:
    yield outline
    if isinstance(outline, _Branching):
        yield from _parts(outline.then)
        yield from _parts(outline.otherwise)


# Names


class _Test(NamedTuple):
    feature: int
    relation: str
    """A comparison, or `is` or `is not`."""
    values: tuple[float | str, ...]
    others: tuple[float | str, ...] = ()
    """Those that are named as failing the test."""


class _Names:
    """Looks up the features, values and actions that the lines name."""

    def __init__(self, interface: Interface, memory: int) -> None:
        self.memory, self._may_grow = memory, memory == 1
        self._entries = list(interface.observation_space.entries(""))
        self._memory_name = "(memory state)" if "memory" in interface.feature_names else "memory"
        self._columns = (*interface.columns, Feature(self._memory_name))
        self._features = [printable(column.name).strip() for column in self._columns]
        self._actions = [printable(name).strip() for name in interface.action_names]
        self._move = re.compile(rf"(.+?)\s*,\s*{re.escape(self._memory_name)}\s*=\s*(\d+)")

    def leaf(self, line: _Line) -> Node:
        """Return a hole or a leaf. One that names no memory state goes to state 0."""
        for text in (line.text, re.sub(r"\s+#.*", "", line.text)):
            if text == "?":
                return HOLE
            move = None if text in self._actions else self._move.fullmatch(text)
            if (name := move[1] if move else text) in self._actions:
                if self._actions.count(name) > 1:
                    raise line.error(
                        "several actions have this name. Give each its own in action_names."
                    )
                return Leaf(
                    self._actions.index(name), self._state(line, int(move[2]) if move else 0)
                )
        if name == "?":
            raise line.error(
                "a ? stands for a whole subtree, with its memory states. Write it alone."
            )
        raise line.error(_unknown(name, "action", self._actions))

    def test(self, branching: _Branching) -> _Test:
        """A name may hold any character, so the longest that fits is taken."""
        line, text = branching.line, branching.test
        for name in sorted(filter(text.startswith, self._features), key=len, reverse=True):
            if found := _RELATION.fullmatch(text, len(name)):
                relation = _SPELLINGS.get(found[1], found[1].strip())
                return self._test(line, self._features.index(name), relation, found[2])
        if (found := _RELATION.search(text)) is None:
            raise line.error("a test reads like `row <= 3` or `ahead is wall | door`.")
        known = self._features if self.memory > 1 else self._features[:-1]
        raise line.error(_unknown(text[: found.start()], "feature", known))

    def _state(self, line: _Line, state: int) -> int:
        if state >= self.memory and not self._may_grow:
            raise line.error(
                f"with memory={self.memory}, the last memory state is {self.memory - 1}."
            )
        self.memory = max(self.memory, state + 1)
        return state

    def _test(self, line: _Line, feature: int, relation: str, text: str) -> _Test:
        column = self._columns[feature]
        if (dtype := self._dtype(column)) and relation not in _ORDERS:
            raise line.error(f"{column.name} is a float, so compare it with <=, <, > or >=.")
        if relation == "is":
            return self._membership(line, feature, text)
        value = self._value(line, feature, text)
        if dtype and relation in ("<", ">="):
            relation, value = "<=" if relation == "<" else ">", _before(column, dtype(value))
        return _Test(feature, relation, (value,))

    def _membership(self, line: _Line, feature: int, text: str) -> _Test:
        def values(words: str) -> tuple[float | str, ...]:
            return tuple(self._value(line, feature, w) for w in self._listed(feature, words))

        if text not in self._words(feature):
            if both := re.fullmatch(r"(.*?)\s*\(not (.*)\)", text):
                named, others = values(both[1]), values(both[2])
                if set(named) & set(others):
                    raise line.error("it names a value on both sides.")
                return _Test(feature, "is", named, others)
            if text.startswith("not "):
                return _Test(feature, "is not", values(text[4:].strip()))
        return _Test(feature, "is", values(text))

    def _listed(self, feature: int, text: str) -> Iterator[str]:
        """Split at each bar that is no part of a name."""
        known, pieces = self._words(feature), text.split("|")
        while pieces:
            ends = (n for n in range(len(pieces), 0, -1) if "|".join(pieces[:n]).strip() in known)
            end = next(ends, 1)
            yield "|".join(pieces[:end]).strip()
            del pieces[:end]

    def _words(self, feature: int) -> dict[str, float | str]:
        """Return the values that have a name, by how they print."""
        column = self._columns[feature]
        values = column.levels or range(len(column.categories or ()))
        words = {printable(column.value_words(n)).strip(): value for n, value in enumerate(values)}
        return words if column.subject is None else {NONE_WORD: 0} | words

    def _value(self, line: _Line, feature: int, word: str) -> float | str:
        column, words = self._columns[feature], self._words(feature)
        if word in words:
            return words[word]
        dtype, number = self._dtype(column), word.replace("\N{MINUS SIGN}", "-")
        is_text = column.levels is not None and dtype is None
        if _NUMBER.fullmatch(number) and not is_text:
            if abs(float(number)) >= (np.finfo(dtype).max.item() if dtype else _LARGEST):
                raise line.error(f"{word} is beyond what {column.name} can hold.")
            if dtype:
                return float(dtype(number)) + 0.0
            return int(number) if number.lstrip("+-").isdigit() else float(number)
        if re.search(r"\s(and|or)\s", word):
            raise line.error("a test is about one feature. For two, put one `if` inside another.")
        if is_text or column.categories:
            raise line.error(_unknown(word, "value", list(words)))
        raise line.error(
            f"{column.name} is compared with a number, such as 2 or 0.5, not with {word!r}."
        )

    def _dtype(self, column: Feature) -> type[np.floating] | None:
        """Return the type in which a feature is compared, if it is a float."""
        if column.real:
            return np.dtype(column.real).type
        if column.levels is None or self._entries[column.entry].kind is str:
            return None
        return np.float64 if column.minus else np.dtype(self._entries[column.entry].dtype).type


def _before(column: Feature, value: np.floating) -> float:
    """Return the largest float that a feature can have below this one."""
    if column.minus and not column.real:
        return round(float(value) - 10**-DIFFERENCE_DECIMALS, DIFFERENCE_DECIMALS)
    return float(np.nextafter(value, -np.inf, dtype=value.dtype))


def _unknown(name: str, kind: str, known: Sequence[str]) -> str:
    by_case = {word.casefold(): word for word in known}
    close = difflib.get_close_matches(name.casefold(), by_case, n=1)
    guess = f" Did you mean {by_case[close[0]]!r}?" if close else ""
    more = f", and {len(known) - _MOST_NAMED:,} more" * (len(known) > _MOST_NAMED)
    listed = ", ".join(known[:_MOST_NAMED])
    return f"there is no {kind} {shortened(name, 80)!r}.{guess} The {kind}s are {listed}{more}."


def _with_levels(interface: Interface, tests: Sequence[_Test]) -> Interface:
    """Rank the floats that the tests name too, so that a test lies just where it was written."""
    columns = list(interface.columns)
    for feature, column in enumerate(columns):
        named = {value for test in tests if test.feature == feature for value in test.values}
        if column.levels is not None and not named <= set(column.levels):
            columns[feature] = replace(column, levels=tuple(sorted({*column.levels, *named})))
    is_same = tuple(columns) == interface.columns
    return interface if is_same else replace(interface, columns=tuple(columns))


# Comparisons

_Spans = dict[int, tuple[float, float]]
"""For some features: the least and the greatest value that can come to a node."""


@dataclass
class _Expansion:
    """Writes each test as a chain of comparisons, one between each two runs of its values."""

    interface: Interface
    tests: dict[_Line, _Test]
    leaves: dict[_Line, Node]
    nodes: int = 0

    def of(self, part: _Line | _Branching, spans: _Spans, rows: Longs | None, depth: int) -> Node:
        """Return a subtree, given the rows of features that come to it, if those are known."""
        self.nodes += 1
        if isinstance(part, _Line):
            return self.leaves[part]
        if self.nodes > _MOST_NODES or depth > _MOST_DEPTH:
            raise part.line.error(
                "the tree grows too large here, since a test of a value in the middle repeats one "
                "of its branches. Use <= for some tests."
            )
        test = self.tests[part.line]
        runs = self._runs(test, spans.get(test.feature, (-math.inf, math.inf)), rows)
        return self._chain(part, runs, spans, rows, depth)

    def _chain(
        self,
        part: _Branching,
        runs: list[tuple[int, bool]],
        spans: _Spans,
        rows: Longs | None,
        depth: int,
    ) -> Node:
        (last, holds), feature = runs[0], self.tests[part.line].feature
        branch = part.then if holds else part.otherwise
        if len(runs) == 1:
            return self.of(branch, spans, rows, depth)
        low, high = spans.get(feature, (-math.inf, math.inf))
        below = None if rows is None else rows[rows[:, feature] <= last]
        above = None if rows is None else rows[rows[:, feature] > last]
        left = self.of(branch, spans | {feature: (low, last)}, below, depth + 1)
        right = self._chain(part, runs[1:], spans | {feature: (last + 1, high)}, above, depth + 1)
        return Split(feature, last, left, right)

    def _runs(
        self, test: _Test, span: tuple[float, float], rows: Longs | None
    ) -> list[tuple[int, bool]]:
        """Return each run of values that go one way: its last value, and whether the test holds."""
        column = (*self.interface.columns, Feature(""))[test.feature]
        named, others = ([_rank(column, v) for v in side] for side in (test.values, test.others))
        points = {math.floor(value) + step for value in named for step in (-1, 0, 1)}
        if test.relation in _COMPARISONS:
            holds = {p: _COMPARISONS[test.relation](p, named[0]) for p in points}
        else:
            holds = {
                p: (p in named) == (test.relation == "is")
                for p in points | set(map(math.floor, others))
            }
        if test.relation not in _ORDERS:  # Those stay as they are written.
            kept = _possible(column, span, set(holds))
            if rows is not None and column.categories:
                kept = (kept & {*named, *others}) | set(rows[:, test.feature].tolist())
            unnamed = test.relation in ("is not", "!=")
            holds = {p: holds.get(p, unnamed) for p in kept} or {0: unnamed}
        runs = itertools.groupby(sorted(holds), holds.__getitem__)
        return [(max(points), side) for side, points in runs]


def _rank(column: Feature, value: float | str) -> float:
    if column.levels is not None:
        return bisect_left(column.levels, value)
    assert not isinstance(value, str)
    return value


def _possible(column: Feature, span: tuple[float, float], points: set[int]) -> set[int]:
    """Return the values that a feature can have at a node, of those around the named ones."""
    if column.categories:
        points = set(range(len(column.categories)))
    least = -math.inf if column.levels is None else 0
    return {point for point in points if max(least, span[0]) <= point <= span[1]}
