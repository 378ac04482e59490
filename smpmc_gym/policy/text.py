"""Trees, variants and values in words."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from smpmc_gym.model.tree import LEAF, Tree

_INDENT = "    "


def tree_lines(
    tree: Tree, test_words: Callable[[int, int], str], leaf_words: Callable[[int, int], str]
) -> list[str]:
    """Write a tree as `if`, `elif` and `else`, one line for each test and each leaf."""
    lines = []
    waiting = [(0, 0, False)]
    while waiting:
        node, depth, goes_right = waiting.pop()
        indent = _INDENT * depth
        if tree.feature[node] != LEAF:
            test = test_words(int(tree.feature[node]), int(tree.threshold[node]))
            lines.append(f"{indent}{'elif' if goes_right else 'if'} {printable(test)}:")
            waiting += [(tree.right[node], depth, True), (tree.left[node], depth + 1, False)]
            continue
        leaf = printable(leaf_words(int(tree.action[node]), int(tree.next_memory[node])))
        lines += [f"{indent}else:", f"{indent}{_INDENT}{leaf}"] if goes_right else [indent + leaf]
    return lines


def printable(text: str) -> str:
    """Spell out line breaks and control characters, so that a name stays on its line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shortened(text: str, width: int) -> str:
    """Cut out the middle: names that are alike often differ at their ends."""
    if len(text) <= width:
        return text
    head = (width - 3) * 2 // 3
    return f"{text[:head]}...{text[len(text) - (width - 3 - head) :]}"


def variant_words(params: Mapping[str, Any]) -> str:
    pairs = [f"{name}={_value_words(value)}" for name, value in params.items()]
    return printable(", ".join(pairs)) or "the only variant"


def number_words(value: float) -> str:
    return f"{value + 0.0:.6g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _value_words(value: Any) -> str:
    if isinstance(value, float):
        return number_words(value)
    if isinstance(value, list | tuple):
        if value and all(isinstance(item, str) for item in value):
            return "/".join(value)
        return f"({', '.join(map(_value_words, value))})"
    return str(value)
