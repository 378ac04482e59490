"""The constraints that users write on the decisions of a policy.

Each holds at every observation that occurs, whether the policy reaches it or not.
An observation is named by itself, by a mapping of some features to values (which names all
observations that have them), or by the name of a category.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from smpmc_gym._arguments import function, real_number
from smpmc_gym.model.conditions import SideCondition, name_of, objective_words
from smpmc_gym.model.objectives import Objective

Features: TypeAlias = Mapping[str, Any]
"""As they print: a float is its value, and a string itself."""


@dataclass(frozen=True)
class Forbid:
    """Never take an action, given as itself or by name, `where` the features are as described."""

    action: Any
    where: Callable[[Features], object] | None = None

    def __post_init__(self) -> None:
        if self.where is not None:
            function("where", self.where, example='lambda features: features["row"] == 0')

    def __repr__(self) -> str:
        where = "" if self.where is None else f", where={name_of(self.where)}"
        return f"Forbid({self.action!r}{where})"


class _Relation:
    def __init__(self, *observations: Any) -> None:
        if not observations:
            raise ValueError(f"{type(self).__name__} needs the observations that it is about.")
        self.observations = observations

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.observations))})"


class SameAction(_Relation):
    """Take one action at all of the named observations, in each memory state."""


class DifferentAction(_Relation):
    """Take different actions at any two of the named observations, in each memory state."""

    def __init__(self, *observations: Any) -> None:
        if len(observations) < 2:
            raise ValueError("DifferentAction needs two or more observations, each an argument.")
        super().__init__(*observations)


@dataclass(frozen=True)
class Budget:
    """Keep `cost(features, action)`, summed over all observations and memory states, in `limit`.

    `cost` may also map actions, or their names, to costs. Those that it leaves out cost nothing.
    """

    limit: float
    cost: Callable[[Features, Any], float] | Mapping[Any, float]

    def __post_init__(self) -> None:
        real_number("limit", self.limit)
        if not isinstance(self.cost, Mapping):
            function("cost", self.cost, example="lambda features, action: action == 2")

    def __repr__(self) -> str:
        return f"Budget({self.limit!r}, {name_of(self.cost)})"


@dataclass(frozen=True)
class Formula:
    """Make a Z3 formula true. `build(p)` returns it, or a list of them, from these terms:

    `p.action(observation, memory=0)`: the action there, as an integer.
    `p.takes(observation, action, memory=0)`: whether that is the given action or name.
    `p.next_memory(observation, memory=0)`: the next memory state.
    `p.variant(name)`: the value of a numeric parameter of the family.
    `p.variant_is(name, value)`: whether a parameter of the family has that value.

    If the formula names parameters of the family, a policy answers for just the variants with
    which it makes the formula true, and there must be one.
    """

    build: Callable[[Any], Any]
    name: str | None = None

    def __post_init__(self) -> None:
        function("build", self.build, example="lambda p: p.action(0) != p.action(1)")

    def __repr__(self) -> str:
        return f"Formula({name_of(self.build) if self.name is None else repr(self.name)})"


DecisionConstraint: TypeAlias = Forbid | SameAction | DifferentAction | Budget | Formula
AnyConstraint: TypeAlias = DecisionConstraint | SideCondition


def as_constraints(constraints: Any) -> tuple[AnyConstraint, ...]:
    """Read a list of constraints, a single one, or None."""
    if constraints is None:
        return ()
    is_many = isinstance(constraints, Iterable) and not isinstance(constraints, str)
    given: tuple[Any, ...] = tuple(constraints) if is_many else (constraints,)
    for constraint in given:
        if isinstance(constraint, Objective):
            raise TypeError(
                f"An objective is no constraint until it has a limit. Write "
                f"AtLeast({objective_words(constraint)}, value) or AtMost(...)."
            )
        if not isinstance(constraint, AnyConstraint):
            raise TypeError(
                f"constraints must list Forbid, SameAction, DifferentAction, Budget, Formula, "
                f"AtLeast or AtMost objects, not {constraint!r}."
            )
    return given


def names_of(constraints: Sequence[AnyConstraint]) -> list[str]:
    """Return a name for each constraint that tells it from the others."""
    reprs = [repr(constraint) for constraint in constraints]
    return [r if reprs.count(r) == 1 else f"constraints[{i}] = {r}" for i, r in enumerate(reprs)]
