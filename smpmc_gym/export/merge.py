"""Merge the models of groups of variants into one, where a choice that several have is there once.

A state is the n-th with its observation in each group that has so many. Any way to pair up states
is exact, since a choice holds only in the variants that it came from.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from smpmc_gym._deadline import Deadline
from smpmc_gym.export.graph.choices import Choices, first_equal
from smpmc_gym.export.graph.log import Color
from smpmc_gym.export.graph.result import StateGraph
from smpmc_gym.export.setup.construct import Partial
from smpmc_gym.export.variant import GroupModel
from smpmc_gym.model.mdp import (
    NONE,
    START,
    ColoredMDP,
    Floats,
    Ints,
    Measure,
    Parameter,
    gather,
    offsets,
    owners,
)
from smpmc_gym.policy.spaces import Key

K = TypeVar("K", bound=Hashable)

_Box: TypeAlias = tuple[frozenset[int | None], ...]
"""Some options of each parameter. It stands for their product."""
_Conditions: TypeAlias = dict[int, Iterable[int]]
"""For some parameters, the options under which a choice holds."""


@dataclass(frozen=True)
class Merged:
    """The model of all groups, and the real observation behind each of its numbers."""

    mdp: ColoredMDP
    observations: dict[Key, Any]
    is_uniform: bool
    """Whether all variants have the same model."""


def merge(
    models: Sequence[GroupModel],
    channel: int,
    parameters: Sequence[Parameter],
    measure: Measure,
    deadline: Deadline,
) -> Merged:
    """Return one channel as a colored MDP, with a parameter for each of the family's."""
    graphs = [model.graphs[channel] for model in models]
    observations: dict[Key, Any] = {}
    for graph in reversed(graphs):
        observations |= graph.observations
    keys, colors, clock_rows = dict[Key, int](), dict[Color, int](), dict[bytes, int]()
    seen = [_numbered(graph.observations, keys)[graph.observation] for graph in graphs]
    observation, numbers = _paired_states(seen)
    if len(models) == 1:  # It keeps all its numbers.
        choices = graphs[0].choices
        _numbered(graphs[0].colors, colors)
        _numbered(graphs[0].clock_rows, clock_rows)
    else:
        pairs = zip(graphs, numbers, strict=True)
        parts = (
            part for pair in pairs for part in _renumbered(*pair, colors, clock_rows, deadline)
        )
        choices = Choices.join(parts, sum(len(graph.choices.target) for graph in graphs))
    holders, holder, horizon = _holders(models, channel)
    deadline.check()

    first = _first_equal(choices, horizon, len(models))
    kept = np.flatnonzero(first == np.arange(len(first)))
    kept = kept[np.lexsort((choices.action[kept], choices.state[kept]))]
    deadline.check()
    sizes = [len(parameter.options) for parameter in parameters]
    variant_sets, kind = _variant_sets(first, kept, holder, holders)
    boxes = [_cover(variants, sizes) for variants in variant_sets]
    start, box = gather(offsets(np.array(list(map(len, boxes)))), kind)
    places = kept[owners(start)]
    choices = choices.take(places)

    conditions = [conditions for some in boxes for conditions in some]
    mdp = ColoredMDP(
        parameters=tuple(parameters),
        choice_start=offsets(np.bincount(choices.state, minlength=len(observation))),
        observation=observation,
        branch_start=choices.branch_start,
        action=choices.action,
        **_literals(conditions, box, list(colors), choices.color, sizes),
        target=choices.target,
        probability=choices.probability,
        reward=choices.reward,
        horizon=horizon[places[choices.state == START]],
        measure=measure,
        masked=choices.masked if choices.masked.any() else None,
    )
    if (choices.clock_row != NONE).any():
        table = _clock_table(clock_rows, int(mdp.horizon.max()))
        mdp = replace(mdp, clock_row=choices.clock_row, clock_reward=table)
    n_variants = sum(len(model.group.members) for model in models)
    is_uniform = not choices.color.any() and {len(v) for v in variant_sets} == {n_variants}
    return Merged(mdp, {key: observations[key] for key in keys}, is_uniform)


def _numbered(items: Iterable[K], numbers: dict[K, int]) -> Ints:
    """Return the number of each item, giving new ones the next. The last entry is for NONE."""
    return np.array([*(numbers.setdefault(item, len(numbers)) for item in items), NONE], np.int32)


def _paired_states(seen: list[Ints]) -> tuple[Ints, list[Ints]]:
    """Return the observation of each merged state, and for each group the states of its own."""
    if len(seen) == 1:
        return seen[0], [np.arange(len(seen[0]), dtype=np.int32)]
    start = offsets(np.array(list(map(len, seen))))
    observation = np.concatenate(seen)
    kinds = owners(start).astype(np.int64) << 32 | (observation + 1)
    order = np.argsort(kinds, kind="stable")
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order)) - np.searchsorted(kinds[order], kinds[order])
    _, first, kind = np.unique(rank << 32 | (observation + 1), True, True)
    number = np.argsort(np.argsort(first)).astype(np.int32)[kind]
    return observation[np.sort(first)], np.split(number, start[1:-1])


def _renumbered(
    graph: StateGraph,
    number: Ints,
    colors: dict[Color, int],
    clock_rows: dict[bytes, int],
    deadline: Deadline,
) -> Iterator[Choices]:
    """Yield a graph's choices in the numbers of the merged model, which gets its colours."""
    color, row = _numbered(graph.colors, colors), _numbered(graph.clock_rows, clock_rows)
    keeps_order = (np.diff(number) > 0).all()
    for part in graph.choices.slices():
        deadline.check()
        part = replace(
            part.led_to(number),
            state=number[part.state],
            color=color[part.color],
            clock_row=row[part.clock_row],
        )
        yield part if keeps_order else part.tidied()


def _holders(
    models: Sequence[GroupModel], channel: int
) -> tuple[list[Sequence[Partial]], Ints, Ints]:
    """Return sets of variants, and for each choice the set that has it and its horizon."""
    holders: list[Sequence[Partial]] = []
    holder, horizon = [], []
    for model in models:
        graph, members = model.graphs[channel], model.group.members
        n_steps = len(graph.choices) - len(graph.start_places)
        holder += [graph.start_places + len(holders) + 1, np.full(n_steps, len(holders))]
        horizon += [np.full(len(graph.start_places), graph.horizon or NONE), np.full(n_steps, NONE)]
        others = ([member] for member in members[1:])
        holders += [members + model.borrowers, members[:1] + model.borrowers, *others]
    return holders, np.concatenate(holder), np.concatenate(horizon).astype(np.int32)


def _first_equal(choices: Choices, horizon: Ints, n_groups: int) -> Ints:
    """Return for each choice the first that equals it. Within one group, only starts can."""
    places = np.arange(len(choices), dtype=np.int32)
    some = places if n_groups > 1 else places[choices.state == START]
    places[some] = some[choices.take(some).first_equal(choices.state[some], horizon[some])]
    return places


def _variant_sets(
    first: Ints, kept: Ints, holder: Ints, holders: list[Sequence[Partial]]
) -> tuple[list[list[Partial]], Ints]:
    """Return the sets of variants that have some choice, and for each kept choice its set."""
    if len(kept) == len(first):  # No two choices are equal, so each has just its own holder.
        used, kind = _distinct(holder[kept])
        return [list(holders[h]) for h in used], kind
    start, members = gather(offsets(np.bincount(first, minlength=len(first))), kept)
    members = holder[np.argsort(first, kind="stable")][members]
    leaders, kind = _distinct(first_equal(start, [members], []))
    sets = (members[start[leader] : start[leader + 1]].tolist() for leader in leaders)
    return [[partial for h in some for partial in holders[h]] for some in sets], kind


def _distinct(numbers: NDArray[np.integer]) -> tuple[list[int], Ints]:
    """Like `np.unique` with the inverse, in a fraction of its memory where few are distinct."""
    used = np.unique(numbers)
    return used.tolist(), np.searchsorted(used, numbers).astype(np.int32)


def _cover(partials: Iterable[Partial], sizes: list[int]) -> list[_Conditions]:
    """Cover some variants with disjoint colours, by joining them along one parameter at a time."""
    boxes: list[_Box] = [tuple(frozenset([option]) for option in partial) for partial in partials]
    for axis in range(len(sizes) if len(boxes) > 1 else 0):
        joined: dict[tuple[_Box, _Box], set[int | None]] = {}
        for box in boxes:
            joined.setdefault((box[:axis], box[axis + 1 :]), set()).update(box[axis])
        boxes = [(*head, frozenset(options), *tail) for (head, tail), options in joined.items()]
    return [
        {p: side for p, side in enumerate(box) if None not in side and len(side) < sizes[p]}  # type: ignore[misc]
        for box in boxes
    ]


def _literals(
    boxes: list[_Conditions], box: Ints, colors: list[Color], color: Ints, sizes: list[int]
) -> dict[str, Any]:
    """Return the model's four arrays of colours. A choice has a box, and what its step has read."""
    pairs, kind = _distinct(box.astype(np.int64) * len(colors) + color)
    first_option = offsets(np.array(sizes)).tolist()
    literals: dict[tuple[int, ...], int] = {}
    lists = []
    for pair in pairs:
        read = {p: _options(mask) for p, mask in colors[pair % len(colors)]}
        conditions = (boxes[pair // len(colors)] | read).items()
        sets = [tuple(sorted(first_option[p] + o for o in options)) for p, options in conditions]
        lists.append(_numbered(sets, literals)[:-1])
    color_start, places = gather(offsets(np.array(list(map(len, lists)))), kind)
    return {
        "color_start": color_start,
        "color_literal": np.concatenate(lists)[places],
        "literal_start": offsets(np.array(list(map(len, literals)))),
        "literal_option": np.array([o for literal in literals for o in literal], np.int32),
    }


def _options(mask: int) -> list[int]:
    return [option for option in range(mask.bit_length()) if mask >> option & 1]


def _clock_table(clock_rows: Iterable[bytes], horizon: int) -> Floats:
    pays = [np.frombuffer(row)[:horizon] for row in clock_rows]
    return np.array([np.pad(pay, (0, horizon - len(pay))) for pay in pays])
