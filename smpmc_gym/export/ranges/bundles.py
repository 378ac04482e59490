"""Join the choices that stand for the coefficients of one distribution into one of polynomials."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from smpmc_gym.errors import ExportError
from smpmc_gym.export.graph.choices import Choices
from smpmc_gym.export.graph.log import Color
from smpmc_gym.export.graph.result import StateGraph
from smpmc_gym.export.replay.chances import read_mark
from smpmc_gym.model.mdp import Floats, Ints, offsets, owners
from smpmc_gym.model.polynomials import Degrees, Polynomial, Variable


def bundled(
    graph: StateGraph, variables: Mapping[int, Variable], numbers: dict[Polynomial, int]
) -> StateGraph:
    """Return the graph as a skeleton of `ParametricMDP`, and number its new polynomials."""
    colors: dict[Color, int] = {(): 0}
    kinds: dict[Degrees, int] = {(): 0}
    read = [_read(color, variables) for color in graph.colors]
    numbered = [
        (colors.setdefault(color, len(colors)), kinds.setdefault(degrees, len(kinds)), place)
        for color, degrees, place in read
    ]
    if len(kinds) == 1:
        return graph
    old = graph.choices
    color, kind, place = np.array(numbered, np.int32)[old.color].T
    start = np.pad(graph.start_places, (0, len(old) - len(graph.start_places)))
    leader, bundle = _distinct(old.state, old.action, start, color)
    if (old.masked != old.masked[leader][bundle]).any():
        raise ExportError("With a Range, an action that is masked must raise always or never.")

    choice = owners(old.branch_start)
    first, branch = _distinct(bundle[choice], old.target, old.clock_row, old.reward)
    table = np.zeros((len(first), place.max() + 1))
    table[branch, place[choice]] = old.probability
    choices = Choices(
        old.state[leader],
        old.action[leader],
        color[leader],
        old.masked[leader],
        offsets(np.bincount(bundle[choice[first]])),
        old.target[first],
        _tags(table, kind[choice[first]], list(kinds), numbers),
        old.reward[first],
        old.clock_row[first],
    )
    start_places = graph.start_places[leader[leader < len(graph.start_places)]]
    return replace(graph, choices=choices, start_places=start_places, colors=list(colors))


def _read(color: Color, variables: Mapping[int, Variable]) -> tuple[Color, Degrees, int]:
    """Return a colour without its marks, and the degrees and the coefficient that they name."""
    degrees, place = [], 0
    for parameter, mask in color:
        if parameter in variables:
            degree, at = read_mark(mask)
            degrees.append((variables[parameter], degree))
            place = place * (degree + 1) + at
    return tuple(pair for pair in color if pair[0] not in variables), tuple(degrees), place


def _distinct(*columns: Ints | Floats) -> tuple[Ints, Ints]:
    """Sort and number the distinct tuples of entries. Return a place of each, and all numbers."""
    order = np.lexsort(columns[::-1])
    is_new = np.append(True, np.any([c[order][1:] != c[order][:-1] for c in columns], axis=0))
    number = np.empty(len(order), np.int32)
    number[order] = np.cumsum(is_new) - 1
    return order[is_new], number


def _tags(
    table: Floats, kind: Ints, kinds: list[Degrees], numbers: dict[Polynomial, int]
) -> Floats:
    """Return each branch's probability, or minus the number of its polynomial."""
    tags, varying = table[:, 0].copy(), np.flatnonzero(kind)
    if not len(varying):
        return tags
    firsts, which = _distinct(kind[varying], *table[varying].T)
    found = []
    for branch in varying[firsts].tolist():
        variables, degrees = zip(*kinds[kind[branch]], strict=True)
        shape = [degree + 1 for degree in degrees]
        polynomial = Polynomial(variables, table[branch, : math.prod(shape)].reshape(shape))
        found.append(numbers.setdefault(polynomial, len(numbers) + 1))
    tags[varying] = -np.array(found)[which]
    return tags
