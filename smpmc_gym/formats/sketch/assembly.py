"""Turn an explored state space into a colored MDP for each property."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, count
from typing import Any

import numpy as np

from smpmc_gym._deadline import poll, polled
from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.colors import Color, Literal, options_of
from smpmc_gym.formats.sketch.data import Requirement, Sketch
from smpmc_gym.formats.sketch.exploration import MenuChoice, StateSpace
from smpmc_gym.formats.sketch.queries import Query, RunStatus
from smpmc_gym.formats.sketch.system import UNLABELLED, System, View
from smpmc_gym.model.mdp import (
    END,
    NONE,
    Bools,
    ColoredMDP,
    Floats,
    Ints,
    Parameter,
    gather,
    offsets,
    owners,
)
from smpmc_gym.model.tree import Longs


def assemble(space: StateSpace, system: System, queries: Sequence[Query]) -> Sketch:
    """Write out the menu of each state, behind a first state that draws the start."""
    choices = [choice for menu in space.menus for choice in menu]
    names = sorted({c.action for c in choices if c.action is not None}, key=_action_order)
    graph, source = _graph(space, choices, system.holes, names)
    statuses = np.array([choice.statuses for choice in choices], np.int8)[source]
    rewards = np.array([choice.step.rewards for choice in choices])[source]
    poll()
    view = system.view(space.states)
    graph = replace(graph, observation=_observations(graph, view, statuses, system))
    requirements = tuple(
        Requirement(
            t.name, _for_query(graph, t, statuses[:, i], rewards[:, i]), t.threshold, t.strict
        )
        for i, t in enumerate(queries)
    )
    kinds = system.kind == "dtmc", system.kind == "pomdp"
    return Sketch(requirements, *kinds, tuple(names), view.feature_names, view.features)


def _action_order(name: str) -> tuple[bool, bool, str]:
    return "#" in name, name == UNLABELLED, name


def _graph(
    space: StateSpace, choices: list[MenuChoice], holes: tuple[Parameter, ...], names: list[str]
) -> tuple[ColoredMDP, Ints]:
    """Return the transitions, and the place in `choices` of each choice but the start's."""
    menu = np.array(space.menu_of_state)
    choice_start, source = gather(_offsets(space.menus), menu)
    branch_start, branch = gather(_offsets([choice.step.branches for choice in choices]), source)
    first_successor = offsets(np.diff(_offsets(space.changes))[menu])[owners(choice_start)]
    place = np.repeat(first_successor, np.diff(branch_start)) + _places_of_changes(space)[branch]
    probability = np.array([p for choice in choices for _, p in choice.step.branches])[branch]
    number_of = {name: number for number, name in enumerate(names)}
    action = np.array([number_of.get(choice.action or "", NONE) for choice in choices])[source]
    start_colors, starts = zip(*space.starts, strict=True)
    first = np.arange(len(starts))
    colors = [*start_colors, *(choice.color for choice in choices)]
    graph = ColoredMDP(
        holes,
        choice_start=_joined([0], choice_start + len(starts)),
        observation=np.full(len(menu) + 1, NONE, np.int32),
        branch_start=_joined(first, branch_start + len(starts)),
        action=_joined(np.full(len(starts), NONE), action),
        **_coloring(colors, _joined(first, source + len(starts)), holes),
        target=_joined(starts, np.array(space.successors, np.int32)[place]) + 1,
        probability=np.append(np.ones(len(starts)), probability),
        reward=np.zeros(0),
        horizon=np.full(len(starts), NONE, np.int32),
    )
    return graph, source


def _offsets(groups: Sequence[Sequence[object]]) -> Ints:
    return offsets(np.fromiter(map(len, groups), np.int64, len(groups)))


def _joined(head: Sequence[int] | Longs, tail: Ints) -> Ints:
    return np.concatenate([head, tail], dtype=np.int32, casting="same_kind")


def _places_of_changes(space: StateSpace) -> Ints:
    """For each branch of each menu, the place of its change among those of the menu."""
    places: list[int] = []
    for menu, changes in polled(zip(space.menus, space.changes, strict=True)):
        place = {change: i for i, change in enumerate(changes)}
        places += [place[change] for choice in menu for change, _ in choice.step.branches]
    return np.array(places, np.int32)


def _coloring(colors: list[Color], source: Ints, holes: tuple[Parameter, ...]) -> dict[str, Any]:
    numbers: dict[Literal, int] = defaultdict(count().__next__)
    literals = np.fromiter(map(numbers.__getitem__, chain.from_iterable(colors)), np.int32)
    color_start, entry = gather(_offsets(colors), source)
    first_option = _offsets([hole.options for hole in holes]).tolist()
    options = [[first_option[literal[0]] + o for o in options_of(literal)] for literal in numbers]
    return {
        "color_start": color_start,
        "color_literal": literals[entry],
        "literal_start": _offsets(options),
        "literal_option": np.fromiter(chain.from_iterable(options), np.int32),
    }


def _observations(graph: ColoredMDP, view: View, statuses: Ints, system: System) -> Ints:
    """Return each state's observation, or NONE if it cannot act like others that show it."""
    if system.kind == "dtmc":
        return graph.observation
    state = owners(graph.choice_start)
    holder = state[owners(graph.branch_start)]
    moves = np.bincount(holder, graph.target != holder) > 0
    is_open = np.bincount(state[-len(statuses) :], (statuses == RunStatus.OPEN).any(axis=1)) > 0
    acts = is_open & (moves | (np.diff(graph.choice_start) > 1))
    observation = np.append(NONE, view.observation)
    is_hidden = ~acts & np.isin(observation, observation[acts])
    if system.kind == "pomdp":
        lacks = _lacks_actions(graph, np.where(is_hidden, NONE, observation))
        if len(odd := observation[lacks & acts]):
            values = dict(zip(view.feature_names, view.features[odd[0]].tolist(), strict=True))
            raise SketchError(
                f"{system.path}: states with the observation {values} offer different actions. "
                f"Give them the same labels, or add an observable that tells them apart."
            )
        is_hidden |= lacks
    return np.where(is_hidden, NONE, observation).astype(np.int32)


def _lacks_actions(graph: ColoredMDP, observation: Longs) -> Bools:
    """Return which states lack an action that another with the same observation offers."""
    state, action = owners(graph.choice_start), graph.action + 1
    offers = np.zeros((graph.n_states, action.max() + 1), np.bool_)
    offers[state, action] = True
    together = np.zeros((observation.max() + 2, action.max() + 1), np.bool_)
    together[observation[state], action] = True
    return (offers != together[observation]).any(axis=1)


def _for_query(graph: ColoredMDP, query: Query, status: Ints, paid: Floats) -> ColoredMDP:
    """End a run as it comes to a state that decides the property.

    If the holes have a say in which states do, it ends in one more step, as it leaves that state.
    """
    n_starts, choice = len(graph.horizon), owners(graph.branch_start)
    status = np.append(np.full(n_starts, RunStatus.OPEN, np.int8), status)
    paid = np.where(status == RunStatus.OPEN, np.append(np.zeros(n_starts), paid), 0.0)
    reward = (paid + (status == RunStatus.REACHED))[choice]
    ends = (status != RunStatus.OPEN)[choice]
    of_state = status[graph.choice_start[:-1]]
    holes_decide = bool((of_state[owners(graph.choice_start)] != status).any())
    if not holes_decide:
        arrival = np.where(ends | (choice < n_starts), RunStatus.OPEN, of_state[graph.target])
        reward, ends = reward + (arrival == RunStatus.REACHED), ends | (arrival != RunStatus.OPEN)
    horizon = NONE if query.horizon == NONE else query.horizon + holes_decide
    return replace(
        graph,
        target=np.where(ends, END, graph.target).astype(np.int32),
        reward=reward,
        horizon=np.full(n_starts, horizon, np.int32),
        measure=query.measure,
    )
