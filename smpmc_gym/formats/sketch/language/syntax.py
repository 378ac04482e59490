"""The declarations of a PRISM program with holes, as they stand in the file."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from smpmc_gym.formats.sketch.language.expressions import Expression
from smpmc_gym.formats.sketch.language.tokens import Place


class Definition(NamedTuple):
    """A constant, formula, label or observable. A label's name keeps its quotes."""

    place: Place
    name: str
    value: Expression | None
    """None for a constant that is left open."""
    type: str | None = None
    """That of a constant: "int", "double" or "bool"."""


class OptionRange(NamedTuple):
    """The options `first..last:step` of a hole."""

    first: Expression
    last: Expression
    step: Expression | None


class Hole(NamedTuple):
    """A constant with several options, each of which is a span, or a value with its text."""

    place: Place
    name: str
    type: str
    options: tuple[OptionRange | tuple[Expression, str], ...]


class DeclaredVariable(NamedTuple):
    """A state variable."""

    place: Place
    name: str
    type: str
    bounds: tuple[Expression, ...]
    """The lowest and the highest value, or none for a `bool` and an unbounded `int`."""
    initial: Expression | None


class Update(NamedTuple):
    """One outcome of a command."""

    probability: Expression
    assignments: tuple[tuple[str, Expression], ...]


class Command(NamedTuple):
    """`[label] guard -> updates;`"""

    place: Place
    label: str
    guard: Expression
    updates: tuple[Update, ...]


class Module(NamedTuple):
    """Variables, and the commands that may change them."""

    name: str
    variables: tuple[DeclaredVariable, ...]
    commands: tuple[Command, ...]


class Reward(NamedTuple):
    """`[label] guard : value;`"""

    place: Place
    label: str | None
    """None where the reward is on the state."""
    guard: Expression
    value: Expression


@dataclass
class ParsedProgram:
    """A whole file, in which renamed modules are already written out."""

    path: Path
    kind: str = ""
    """"dtmc", "mdp" or "pomdp"."""
    definitions: list[Definition] = field(default_factory=list)
    holes: list[Hole] = field(default_factory=list)
    globals: list[DeclaredVariable] = field(default_factory=list)
    modules: list[Module] = field(default_factory=list)
    observables: list[Definition] = field(default_factory=list)
    rewards: dict[str, list[Reward]] = field(default_factory=dict)
    initial: Definition | None = None
    """The condition between `init` and `endinit`."""

    @property
    def variables(self) -> list[DeclaredVariable]:
        return self.globals + [variable for module in self.modules for variable in module.variables]
