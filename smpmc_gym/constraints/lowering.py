"""Restate users' constraints over the options of a model."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from smpmc_gym._arguments import real_number
from smpmc_gym.constraints.kinds import (
    AnyConstraint,
    Budget,
    DecisionConstraint,
    DifferentAction,
    Features,
    Forbid,
    Formula,
    SameAction,
    SideCondition,
    names_of,
)
from smpmc_gym.constraints.terms import Terms, assertion
from smpmc_gym.constraints.vocabulary import Vocabulary
from smpmc_gym.model.mdp import ColoredMDP
from smpmc_gym.model.problem import Assertion, Constraint, CostLimit, Exclusion, option_name


def lower(
    constraints: Sequence[AnyConstraint], vocabulary: Vocabulary, mdp: ColoredMDP
) -> tuple[Constraint, ...]:
    """Return the constraints on decisions, over options. Side conditions are left out."""
    named = zip(constraints, names_of(constraints), strict=True)
    return tuple(
        _lower(c, name, vocabulary, mdp) for c, name in named if not isinstance(c, SideCondition)
    )


def _lower(
    constraint: DecisionConstraint, name: str, words: Vocabulary, mdp: ColoredMDP
) -> Constraint:
    if isinstance(constraint, Forbid):
        return _exclusion(constraint, name, words)
    if isinstance(constraint, Budget):
        return _cost_limit(constraint, name, words, mdp)
    if isinstance(constraint, Formula):
        return assertion(name, constraint.build, Terms(words, mdp), mdp)
    return _relation(constraint, name, words, mdp)


def _exclusion(forbid: Forbid, name: str, words: Vocabulary) -> Exclusion:
    action = words.interface.action_index(forbid.action)
    where = forbid.where or (lambda _: True)
    applies = [o for o in words.occurring if _call(name, where, words.features(o))]
    return Exclusion(name, np.unique(words.rows.action_option[words.row[applies], action]))


def _cost_limit(budget: Budget, name: str, words: Vocabulary, mdp: ColoredMDP) -> CostLimit:
    cost, actions = np.zeros(mdp.option_start[-1]), words.interface.actions
    for observation in words.occurring:
        if isinstance(budget.cost, Mapping):
            by_index = {words.interface.action_index(a): c for a, c in budget.cost.items()}
            costs = [by_index.get(index, 0) for index in range(len(actions))]
        else:
            costs = [_call(name, budget.cost, words.features(observation), a) for a in actions]
        numbers = [int(c) if isinstance(c, bool | np.bool_) else c for c in costs]
        options = words.rows.action_option[words.row[observation]]
        cost[options] += [real_number("A cost", c) for c in numbers]
    return CostLimit(name, cost, float(budget.limit))


def _relation(
    relation: SameAction | DifferentAction, name: str, words: Vocabulary, mdp: ColoredMDP
) -> Assertion:
    groups = [words.observations(observation) for observation in relation.observations]
    is_same = isinstance(relation, SameAction)
    options = words.rows.action_option[words.row]
    pairs = {
        (int(first), int(second))
        for one, other in _pairs(groups, is_same)
        for first, second in zip(options[one].flat, options[other].flat, strict=True)
    }
    named = sorted(set(itertools.chain.from_iterable(pairs)))
    form = "(assert (= {} {}))" if is_same else "(assert (not (and {} {})))"
    script = [f"(declare-const {option_name(option)} Bool)" for option in named]
    script += [form.format(*map(option_name, pair)) for pair in sorted(pairs)]
    parameters = np.unique(np.searchsorted(mdp.option_start, named, side="right") - 1)
    return Assertion(name, "".join(script), tuple(parameters.tolist()))


def _pairs(groups: list[list[int]], is_same: bool) -> Iterator[tuple[int, int]]:
    if is_same:
        yield from itertools.pairwise(itertools.chain.from_iterable(groups))
    else:
        for one, other in itertools.combinations(groups, 2):
            yield from itertools.product(one, other)


def _call(name: str, function: Callable[..., object], features: Features, *arguments: Any) -> Any:
    try:
        return function(features, *arguments)
    except KeyError as error:
        message = f"{name} asked for {error}, but the features are {list(features)}."
        raise ValueError(message) from error
