"""Values that depend on holes, as lists of cases: a set of assignments, and the value there."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import TypeAlias, TypeVar

from smpmc_gym._deadline import poll

A = TypeVar("A")
B = TypeVar("B")
T = TypeVar("T", bound=Hashable)

Literal: TypeAlias = tuple[int, int, int]
"""The number of a hole, some of its options as a bit mask, and the mask of all of its options."""
Color: TypeAlias = tuple[Literal, ...]
"""The assignments that meet each literal. These are sorted by hole, and none allows all options."""
Cases: TypeAlias = tuple[tuple[Color, A], ...]

ALWAYS: Color = ()


def intersection(first: Color, second: Color) -> Color | None:
    """Return the assignments that are in both colours, or None if there are none."""
    if not first or not second:
        return first or second
    if first[-1][0] < second[0][0]:
        return first + second
    literals = {literal[0]: literal for literal in first}
    for hole, options, every in second:
        if hole in literals and not (options := options & literals[hole][1]):
            return None
        literals[hole] = hole, options, every
    return tuple(sorted(literals.values()))


def product(function: Callable[[A, B], T], first: Cases[A], second: Cases[B]) -> Cases[T]:
    """Apply a function to each pair of cases that can hold together."""
    cases = []
    for one, a in first:
        if one:
            poll()
        for other, b in second:
            if (both := intersection(one, other)) is not None:
                cases.append((both, function(a, b)))
    return tuple(cases)


def merged(cases: Iterable[tuple[Color, T]]) -> Cases[T]:
    """Join disjoint cases of equal value, so that a hole that makes no difference drops out."""
    groups: dict[T, list[Color]] = {}
    for color, value in cases:
        groups.setdefault(value, []).append(color)
    return tuple(
        (color, value)
        for value, colors in groups.items()
        for color in (_joined(tuple(colors)) if len(colors) > 1 else colors)
    )


@lru_cache(maxsize=1 << 14)
def _joined(colors: tuple[Color, ...]) -> tuple[Color, ...]:
    while (count := len(colors)) > 1:
        for hole in sorted({literal[0] for color in colors for literal in color}):
            colors = _joined_along(hole, colors)
        if len(colors) == count:
            break
    return colors


def forget_joins() -> None:
    """Free what `merged` remembers."""
    _joined.cache_clear()


def _joined_along(hole: int, colors: tuple[Color, ...]) -> tuple[Color, ...]:
    """Join the colours that differ in this hole alone."""
    poll()
    union: dict[Color, int] = {}
    without, every = [], 0
    for color in colors:
        literal, rest = _taken_out(hole, color)
        if literal is None:
            without.append(color)
        else:
            union[rest], every = union.get(rest, 0) | literal[1], literal[2]
    return *without, *(_with((hole, options, every), rest) for rest, options in union.items())


def partition(colors: Sequence[Color]) -> Cases[tuple[int, ...]]:
    """Cut all assignments into cases, each of which lists the colours that hold throughout it."""
    return tuple(_split(dict(enumerate(colors)), ALWAYS))


def _split(colors: dict[int, Color], fixed: Color) -> Iterator[tuple[Color, tuple[int, ...]]]:
    if not any(colors.values()):
        yield fixed, tuple(colors)
        return
    poll()
    uses = Counter((hole, every) for color in colors.values() for hole, _, every in color)
    (hole, every), _ = uses.most_common(1)[0]
    by_options: dict[int, list[tuple[int, Color]]] = {}
    for number, color in colors.items():
        literal, rest = _taken_out(hole, color)
        by_options.setdefault(literal[1] if literal else every, []).append((number, rest))
    parts = [every]
    for options in by_options:
        parts = [cut for part in parts for cut in (part & options, part & ~options) if cut]
    for part in parts:
        holding = [
            entry for options in by_options if options & part for entry in by_options[options]
        ]
        yield from _split(dict(sorted(holding)), _with((hole, part, every), fixed))


def _taken_out(hole: int, color: Color) -> tuple[Literal | None, Color]:
    for i, literal in enumerate(color):
        if literal[0] == hole:
            return literal, color[:i] + color[i + 1 :]
    return None, color


def _with(literal: Literal, color: Color) -> Color:
    return color if literal[1] == literal[2] else tuple(sorted((literal, *color)))


def options_of(literal: Literal) -> list[int]:
    """Return the places of a literal's options in its hole's list."""
    return [place for place, bit in enumerate(reversed(f"{literal[1]:b}")) if bit == "1"]
