"""Read where the rocks, obstacles and stations of a square world lie."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from smpmc_gym.envs.parameters import Parameters
from smpmc_gym.envs.worlds.world import Cell


def as_cell(name: str, value: Any, *, size: int) -> Cell:
    """Check an argument that is one cell (x, y) of a square grid."""
    pair = tuple(value) if isinstance(value, Iterable) else ()
    if len(pair) != 2 or not all(isinstance(part, numbers.Integral) for part in pair):
        raise TypeError(f"{name} must be a cell (x, y), such as (2, 3), not {value!r}.")
    if not all(1 <= part <= size for part in pair):
        raise ValueError(f"{name} is off the grid: x and y run from 1 to {size}, not {value!r}.")
    return int(pair[0]), int(pair[1])


def as_cells(name: str, values: Any, *, size: int) -> list[Cell]:
    """Check an argument that is a list of cells."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of cells, such as [(2, 3)], not {values!r}.")
    return [as_cell(f"Each of {name}", value, size=size) for value in values]


def placed(
    kind: str, listed: Any, named: Mapping[str, Any], *, default: list[Cell], size: int
) -> Parameters:
    """Read things that come as a list, `rocks=[a, b]`, or one by one, `rock1=a, rock2=b`.

    One by one, each can be varied by itself. They are read only by the steps that need them.
    """
    names = _numbered(kind, len(named))
    if wrong := [name for name in named if name not in names]:
        raise ValueError(
            f"There is no argument {wrong[0]!r}. To place {kind}s, pass {kind}s=[...], or "
            f"{kind}1, {kind}2 and so on, with no gap."
        )
    if named and listed is not None:
        raise ValueError(f"Pass either {kind}s or {kind}1, {kind}2 and so on, not both.")
    if not named:
        cells = as_cells(f"{kind}s", default if listed is None else listed, size=size)
        names = _numbered(kind, len(cells))
        named = dict(zip(names, cells, strict=True))
    return Parameters({name: named[name] for name in names}, convert=partial(as_cell, size=size))


def regions_to_vary(kind: str, regions: Any, *, size: int) -> dict[str, list[Cell]]:
    """Return the options of `rock1`, `rock2` and so on, given the cells where each may lie."""
    if isinstance(regions, str) or not isinstance(regions, Iterable) or not (regions := [*regions]):
        raise ValueError(
            f"regions must list the cells where each {kind} may lie, as in [[(2, 2), (2, 3)]], "
            f"not {regions!r}."
        )
    cells = [as_cells(f"regions[{i}]", region, size=size) for i, region in enumerate(regions)]
    return dict(zip(_numbered(kind, len(cells)), cells, strict=True))


def block(xs: range, ys: range) -> list[Cell]:
    """Return the cells of a rectangle."""
    return [(x, y) for x in xs for y in ys]


def lies_at(things: Parameters, cell: Cell) -> bool:
    """Return whether any of the things is on a cell."""
    return any(things[name] == cell for name in things)


def _numbered(kind: str, count: int) -> list[str]:
    return [f"{kind}{number}" for number in range(1, count + 1)]
