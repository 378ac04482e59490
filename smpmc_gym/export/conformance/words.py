"""Say how real play differs from a model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from smpmc_gym.export.conformance.frequencies import ANY, Tally
from smpmc_gym.export.conformance.view import Sight
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.model.mdp import END, NONE
from smpmc_gym.model.objectives import Return

_MOST_LISTED = 4


def call(model: FamilyModel, seen: int, action: int) -> str:
    """Name a call of `reset` or `step`."""
    name = "reset" if action == NONE else f"action {model.interface.actions[action]!r}"
    return name + (f" at the observation {_short(model.observations[seen])}" if seen >= 0 else "")


def step(
    model: FamilyModel, observation: Any, score: float, ends: bool, expected: Sequence[Sight]
) -> str:
    """Say what a call gave, what the model allows, and which entries differ."""
    paid = _score(model, score)
    given = f"{paid} and the end" if ends else f"observation {_short(observation)}, {paid}"
    if not ends and model.find(observation) is None:
        given = f"{_short(observation)}, which the model never shows"
    allowed = _listed([_sight(model, sight) for sight in expected], "; or ")
    entries = "" if ends else _entries(model, observation, expected)
    return f"gave {given}. The model has {allowed}{entries}"


def frequency(model: FamilyModel, sight: Sight, tally: Tally) -> str:
    """Say how often something came."""
    return (
        f"gave {_sight(model, sight)} {tally.count:,.0f} times, where the model's probabilities "
        f"expect {tally.mean:,.0f}"
    )


def mask(model: FamilyModel, seen: int, real: set[int], modelled: set[int]) -> str:
    """Say in which actions a mask differs."""
    actions = model.interface.actions
    parts = [
        f"{verb} action {_listed([repr(actions[index]) for index in sorted(some)], ', ')}, which "
        f"the model {opposite}"
        for verb, some, opposite in (
            ("allows", real - modelled, "has masked"),
            ("rules out", modelled - real, "allows"),
        )
        if some
    ]
    return f"the mask at the observation {_short(model.observations[seen])} {' and '.join(parts)}"


def _entries(model: FamilyModel, observation: Any, expected: Sequence[Sight]) -> str:
    """Name the entries in which an observation differs from the nearest that was expected."""
    space = model.interface.observation_space
    try:
        real = space.key(observation)
    except ValueError as error:
        return f". It is outside the observation space: {error}"
    names = [entry.name for entry in space.entries("")]
    keys = [space.key(model.observations[seen]) for seen, _ in expected if seen != END]
    differences = [
        [f"{n} is {a!r}, not {b!r}" for n, a, b in zip(names, real, key, strict=True) if a != b]
        for key in keys
    ]
    nearest = min(differences, key=len, default=[])
    return f". These entries differ from the nearest: {_listed(nearest, '; ')}" if nearest else ""


def _sight(model: FamilyModel, sight: Sight) -> str:
    if sight.score == math.inf:
        return "the end" if sight.observation == END else "no end"
    paid = _score(model, sight.score)
    if sight.observation in (END, ANY):
        return f"{paid}{' and the end' if sight.observation == END else ''}"
    return f"observation {_short(model.observations[sight.observation])}, {paid}"


def _score(model: FamilyModel, score: float) -> str:
    if isinstance(model.objective, Return):
        return f"reward {score:.12g}"
    return f"a score of {score:.12g} for {type(model.objective).__name__}"


def _listed(parts: Sequence[str], separator: str) -> str:
    more = [f"{len(parts) - _MOST_LISTED:,} more"] if len(parts) > _MOST_LISTED else []
    return separator.join([*parts[:_MOST_LISTED], *more])


def _short(observation: Any) -> str:
    return f"{' '.join(repr(observation).split()):.120}"
