"""Write out a module that is declared as a renamed copy of another."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from smpmc_gym.formats.sketch.language.expressions import Call, Expression
from smpmc_gym.formats.sketch.language.syntax import (
    Command,
    DeclaredVariable,
    Module,
    ParsedProgram,
    Update,
)
from smpmc_gym.formats.sketch.language.tokens import Place


@dataclass(frozen=True)
class ModuleCopy:
    """`module name = original [old=new, ...] endmodule`"""

    place: Place
    name: str
    original: str
    new_names: Mapping[str, str]

    def written_out(self, program: ParsedProgram, modules: Mapping[str, Module]) -> Module:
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
        if isinstance(node, Call):
            operands = [self._expression(operand, in_formula) for operand in node.operands]
            return Call(node.operator, tuple(operands))
        formula = self.formulas.get(node if in_formula else self._name(node))
        return self._name(node) if formula is None else self._expression(formula, in_formula=True)

    def _name(self, name: str) -> str:
        return self.new_names.get(name, name)
