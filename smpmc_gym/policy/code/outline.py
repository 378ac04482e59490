"""The parts of generated code that Python and C share: statements, names and comments."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smpmc_gym.model.tree import LEAF, Leaf, Tree
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.record import PolicyRecord
from smpmc_gym.policy.table import Table
from smpmc_gym.policy.text import certificate_sentences

_NESTED_AS_PRINTED = 8


class BeginIf(NamedTuple):
    """Starts a block under `feature <operator> threshold`."""

    feature: int
    operator: str
    threshold: int


class EndIf(NamedTuple):
    """Ends a block."""


def statements(tree: Tree) -> Iterator[tuple[int, BeginIf | EndIf | Leaf]]:
    """Yield a tree as blocks that all end in a return, each statement with its depth of nesting.

    Compilers limit that depth. Below the first levels the smaller branch is the one that is
    nested, so the depth grows with the logarithm of the tree's size.
    """
    sizes = np.ones(tree.n_nodes, np.int64)
    for test in np.flatnonzero(tree.feature != LEAF)[::-1]:
        sizes[test] += sizes[tree.left[test]] + sizes[tree.right[test]]
    waiting: list[tuple[int, int | None]] = [(0, 0)]
    while waiting:
        depth, node = waiting.pop()
        if node is None:
            yield depth, EndIf()
        elif tree.feature[node] == LEAF:
            yield depth, Leaf(int(tree.action[node]), int(tree.next_memory[node]))
        else:
            inner, rest, operator = tree.left[node], tree.right[node], "<="
            if depth >= _NESTED_AS_PRINTED and sizes[inner] > sizes[rest]:
                inner, rest, operator = rest, inner, ">"
            yield depth, BeginIf(int(tree.feature[node]), operator, int(tree.threshold[node]))
            waiting += [(depth, rest), (depth, None), (depth + 1, inner)]


def entries_of(table: Table) -> list[list[tuple[int, int]]]:
    """Return each observation's action and next memory state, by memory state."""
    pairs = zip(table.action.tolist(), table.next_memory.tolist(), strict=True)
    return [list(zip(actions, memories, strict=True)) for actions, memories in pairs]


def preamble(policy: PolicyRecord) -> list[str]:
    """Return the lines of the opening comment, which says what is claimed."""
    sentences = ["Made by smpmc-gym.", *certificate_sentences(policy), *policy.notes]
    return textwrap.wrap(" ".join(sentences), 92)


def feature_words(interface: Interface) -> list[str]:
    """Return the names of the features, with the sign of a difference spelt out."""
    return [
        column.name if column.minus is None else column.name.replace(" - ", " minus ")
        for column in interface.columns
    ]


def real_column(interface: Interface, feature: int) -> Feature | None:
    """Return what a test reads, if that is a real number. Its threshold is then a rank."""
    is_real = feature < len(interface.columns) and interface.columns[feature].real
    return interface.columns[feature] if is_real else None


def ascii_line(text: str) -> str:
    """Spell out all but printable ASCII, so that no name ends a comment's line or hides code."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


def identifiers(names: list[str]) -> list[str]:
    """Turn names into distinct constants' names. Of two that clash, the first stays plain."""
    taken: dict[str, None] = {}
    for index, name in enumerate(names):
        words = "".join(c if c.isascii() and c.isalnum() else " " for c in name).upper().split()
        identifier = "_".join(words)[:40] or str(index)
        while identifier in taken:
            identifier += f"_{index}"
        taken[identifier] = None
    return list(taken)
