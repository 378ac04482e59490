"""The declarations and properties of a PRISM program with holes, as they stand in the files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from smpmc_gym.formats.sketch.language.expressions import Application, Expression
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


class PathFormula(NamedTuple):
    """`stay U<=steps goal`, of which `F` and `C` are special cases."""

    stay: Expression = "true"
    goal: Expression | None = None
    """None for `C`, which sums the rewards of the whole run."""
    steps: Expression | None = None
    discount: Expression = "1"


class Property(NamedTuple):
    """A probability or an expected reward, with what is asked of it."""

    place: Place
    is_probability: bool
    reward_name: str | None
    maximize: bool
    threshold: Expression | None
    strict: bool
    path: PathFormula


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


@dataclass(frozen=True)
class ModuleCopy:
    """`module name = original [old=new, ...] endmodule`"""

    place: Place
    name: str
    original: str
    new_names: Mapping[str, str]

    def written_out(self, program: ParsedProgram, modules: Mapping[str, Module]) -> Module:
        """Return the original module under the new names."""
        if (original := modules.get(self.original)) is None:
            self.place.fail(f"there is no module {self.original} to copy.")
        if kept := [v.name for v in original.variables if v.name not in self.new_names]:
            self.place.fail(f"the copy needs a name of its own for the variable {kept[0]}.")
        formulas = {d.name: d.value for d in program.definitions if d.value and d.type is None}
        renaming = _Renaming(self.new_names, formulas)
        variables = tuple(map(renaming.variable, original.variables))
        return Module(self.name, variables, tuple(map(renaming.command, original.commands)))


@dataclass(frozen=True)
class _Renaming:
    new_names: Mapping[str, str]
    formulas: Mapping[str, Expression]

    def variable(self, variable: DeclaredVariable) -> DeclaredVariable:
        return variable._replace(
            name=self._name(variable.name),
            bounds=tuple(map(self._expression, variable.bounds)),
            initial=variable.initial and self._expression(variable.initial),
        )

    def command(self, command: Command) -> Command:
        guard, updates = self._expression(command.guard), tuple(map(self._update, command.updates))
        return Command(command.place, self._name(command.label), guard, updates)

    def _update(self, update: Update) -> Update:
        assignments = ((self._name(name), self._expression(e)) for name, e in update.assignments)
        return Update(self._expression(update.probability), tuple(assignments))

    def _expression(self, node: Expression, in_formula: bool = False) -> Expression:
        """As in Storm, renaming reaches into formulas, but not to the formulas that they name."""
        if isinstance(node, Application):
            operands = [self._expression(operand, in_formula) for operand in node.operands]
            return Application(node.operator, tuple(operands))
        formula = self.formulas.get(node if in_formula else self._name(node))
        return self._name(node) if formula is None else self._expression(formula, in_formula=True)

    def _name(self, name: str) -> str:
        return self.new_names.get(name, name)
