"""Parse a project's two files: a PRISM program with holes, and its properties."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NoReturn

from smpmc_gym._deadline import poll
from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.language.expressions import (
    Application,
    Expression,
    arithmetic,
    expression,
)
from smpmc_gym.formats.sketch.language.syntax import (
    Command,
    DeclaredVariable,
    Definition,
    Hole,
    Module,
    ModuleCopy,
    OptionRange,
    ParsedProgram,
    PathFormula,
    Property,
    Reward,
    Update,
)
from smpmc_gym.formats.sketch.language.tokens import Tokens, is_quoted

_DEFINITION_KEYWORDS = ("const", "formula", "label")

_KINDS = {"dtmc": "dtmc", "mdp": "mdp", "pomdp": "pomdp"}
_KINDS |= {"probabilistic": "dtmc", "nondeterministic": "mdp"}
_OTHER_KINDS = ("ctmc", "ctmdp", "ma", "pta", "smg", "stochastic")
_TYPES = ("int", "double", "bool")


def parse_program(text: str, path: Path) -> ParsedProgram:
    """Return the declarations of a file. Raises `SketchError`, with the line."""
    return _Parser(Tokens(text, path), ParsedProgram(path)).parse()


def _definition(tokens: Tokens) -> Definition:
    """Parse a constant, formula or label."""
    place, keyword = tokens.place, tokens.take()
    kind = (tokens.accept(*_TYPES) or "int") if keyword == "const" else None
    name = f'"{_label_name(tokens)}"' if keyword == "label" else tokens.name()
    if kind and tokens.accept(";"):
        return Definition(place, name, None, kind)
    return Definition(place, name, _enclosed(tokens, "=", ";"), kind)


def _label_name(tokens: Tokens) -> str:
    return tokens.quoted() if is_quoted(tokens.next) else tokens.name()


def _enclosed(tokens: Tokens, before: str, after: str) -> Expression:
    tokens.expect(before)
    inner = expression(tokens)
    tokens.expect(after)
    return inner


class _Parser:
    def __init__(self, tokens: Tokens, program: ParsedProgram) -> None:
        self._tokens, self._program = tokens, program
        self._modules: dict[str, Module | ModuleCopy] = {}

    def parse(self) -> ParsedProgram:
        program = self._program
        while self._tokens.next:
            self._declaration()
        if not program.kind:
            raise SketchError(f"{program.path} names no kind of model. Add dtmc, mdp or pomdp.")
        if not self._modules:
            raise SketchError(f"{program.path} has no module.")
        whole = {name: m for name, m in self._modules.items() if isinstance(m, Module)}
        for name, module in self._modules.items():
            if isinstance(module, ModuleCopy):
                whole[name] = module.written_out(program, whole)
            program.modules.append(whole[name])
        return program

    def _declaration(self) -> None:
        tokens, program, place = self._tokens, self._program, self._tokens.place
        if tokens.next in _DEFINITION_KEYWORDS:
            program.definitions.append(_definition(tokens))
        elif tokens.next in _KINDS and not program.kind:
            program.kind = _KINDS[tokens.take()]
        elif tokens.accept("hole"):
            program.holes.append(self._hole())
        elif tokens.accept("global"):
            program.globals.append(self._variable())
        elif tokens.accept("module"):
            self._module()
        elif tokens.accept("rewards"):
            self._rewards()
        elif tokens.accept("observable"):
            name = _label_name(tokens)
            program.observables.append(Definition(place, name, _enclosed(tokens, "=", ";")))
        elif tokens.accept("observables"):
            while not tokens.accept("endobservables"):
                program.observables.append(Definition(tokens.place, name := tokens.name(), name))
                tokens.accept(",")
        elif tokens.next == "init" and program.initial is None:
            program.initial = Definition(place, "init", _enclosed(tokens, "init", "endinit"))
        elif tokens.next in _OTHER_KINDS:
            place.fail("the model must be a dtmc, an mdp or a pomdp.")
        elif tokens.next == "system":
            place.fail("system ... endsystem is not supported. Rename the labels instead.")
        elif not tokens.accept(";"):
            tokens.unexpected("a declaration, such as const, hole or module,")

    def _hole(self) -> Hole:
        tokens, place = self._tokens, self._tokens.place
        kind = tokens.accept(*_TYPES) or tokens.unexpected("int, double or bool")
        name = tokens.name()
        tokens.expect("in", "{")
        options = tokens.separated(",", self._option)
        tokens.expect("}", ";")
        return Hole(place, name, kind, options)

    def _option(self) -> OptionRange | tuple[Expression, str]:
        tokens = self._tokens
        first, text = tokens.with_text(lambda: arithmetic(tokens))
        if not tokens.accept(".."):
            return first, text
        return OptionRange(
            first, arithmetic(tokens), arithmetic(tokens) if tokens.accept(":") else None
        )

    def _module(self) -> None:
        tokens, place, name = self._tokens, self._tokens.place, self._tokens.name()
        if name in self._modules:
            place.fail(f"there already is a module {name}.")
        if tokens.accept("="):
            original = tokens.name()
            tokens.expect("[")
            new_names = dict(tokens.separated(",", self._new_name))
            tokens.expect("]", "endmodule")
            self._modules[name] = ModuleCopy(place, name, original, new_names)
            return
        variables, commands = [], []
        while not tokens.accept("endmodule"):
            if tokens.next == "[":
                commands.append(self._command())
            elif tokens.peek(1) == ":":
                variables.append(self._variable())
            elif not tokens.accept(";"):
                tokens.unexpected("a variable, a command or endmodule")
        self._modules[name] = Module(name, tuple(variables), tuple(commands))

    def _new_name(self) -> tuple[str, str]:
        old = self._tokens.name()
        self._tokens.expect("=")
        return old, self._tokens.name()

    def _variable(self) -> DeclaredVariable:
        tokens, place, name = self._tokens, self._tokens.place, self._tokens.name()
        tokens.expect(":")
        bounds: tuple[Expression, ...] = ()
        if (kind := tokens.accept("bool", "int")) is None:
            bounds = _enclosed(tokens, "[", ".."), expression(tokens)
            tokens.expect("]")
        initial = expression(tokens) if tokens.accept("init") else None
        tokens.expect(";")
        return DeclaredVariable(place, name, kind or "int", bounds, initial)

    def _command(self) -> Command:
        tokens, place = self._tokens, self._tokens.place
        poll()
        label, guard = self._label(), expression(tokens)
        tokens.expect("->")
        updates = tokens.separated("+", self._update)
        tokens.expect(";")
        return Command(place, label, guard, updates)

    def _label(self) -> str:
        self._tokens.expect("[")
        label = "" if self._tokens.next == "]" else self._tokens.name()
        self._tokens.expect("]")
        return label

    def _update(self) -> Update:
        tokens = self._tokens
        probability: Expression = "1"
        if tokens.peek(2) != "'" and not (tokens.next == "true" and tokens.peek(1) in (";", "+")):
            probability = expression(tokens)
            tokens.expect(":")
        if tokens.accept("true"):
            return Update(probability, ())
        return Update(probability, tokens.separated("&", self._assignment))

    def _assignment(self) -> tuple[str, Expression]:
        self._tokens.expect("(")
        name = self._tokens.name()
        self._tokens.expect("'")
        return name, _enclosed(self._tokens, "=", ")")

    def _rewards(self) -> None:
        tokens = self._tokens
        place, name = tokens.place, tokens.quoted() if is_quoted(tokens.next) else ""
        if name in self._program.rewards:
            place.fail(f'there already are rewards "{name}". Give each block a name of its own.')
        items = self._program.rewards[name] = []
        while not tokens.accept("endrewards"):
            place, label = tokens.place, self._label() if tokens.next == "[" else None
            items.append(Reward(place, label, expression(tokens), _enclosed(tokens, ":", ";")))


def parse_properties(text: str, path: Path) -> tuple[list[Property], list[Definition]]:
    """Return the properties of a file, the optimum first, and the constants that it defines."""
    tokens, properties, definitions = Tokens(text, path), [], []
    while tokens.next:
        if tokens.next in _DEFINITION_KEYWORDS:
            definitions.append(_definition(tokens))
        elif not tokens.accept(";"):
            properties.append(_property(tokens))
    if not properties:
        raise SketchError(f'{path} has no property. Write one, such as P>=0.9 [F "goal"].')
    properties.sort(key=lambda found: found.threshold is not None)
    if len(properties) > 1 and properties[1].threshold is None:
        properties[1].place.fail("only one property may ask for an optimum. Give this a threshold.")
    return properties, definitions


def _property(tokens: Tokens) -> Property:
    if is_quoted(tokens.next) and tokens.peek(1) == ":":
        tokens.expect(tokens.next, ":")
    place = tokens.place
    if (operator := re.fullmatch(r"([PR])(min|max)?", tokens.take())) is None:
        place.fail("the property must begin with P or R.")
    is_probability, reward_name = operator[1] == "P", None
    if not is_probability and tokens.accept("{"):
        reward_name = tokens.quoted()
        tokens.expect("}")
    demand = _demand(tokens, operator[2] or tokens.accept("min", "max"))
    tokens.expect("[")
    path = _probability_path(tokens) if is_probability else _reward_path(tokens)
    if tokens.next == "[":
        place.fail("a nested property is not supported. Use labels and expressions alone.")
    tokens.expect("]")
    return Property(place, is_probability, reward_name, *demand, path)


def _demand(tokens: Tokens, direction: str | None) -> tuple[bool, Expression | None, bool]:
    """Return whether more is better, the threshold, and whether a tie fails it."""
    if (comparison := tokens.accept("<", "<=", ">", ">=")) is None:
        if direction is None:
            tokens.place.fail("give a threshold (P>=0.9) or a direction (Pmax=?).")
        tokens.expect("=", "?")
        return direction == "max", None, False
    maximize = comparison[0] == ">"
    if direction is not None and maximize != (direction == "max"):
        tokens.place.fail(
            f"{direction}{comparison} speaks of all policies, and we seek one. To ask whether "
            f"some policy meets the threshold, leave out {direction}."
        )
    return maximize, arithmetic(tokens), "=" not in comparison


def _probability_path(tokens: Tokens) -> PathFormula:
    stay: Expression = "true"
    if not tokens.accept("F"):
        stay = expression(tokens)
        if not tokens.accept("U"):
            _unsupported(tokens)
    steps = _steps(tokens)
    return PathFormula(stay, expression(tokens), steps)


def _reward_path(tokens: Tokens) -> PathFormula:
    if tokens.accept("C"):
        return PathFormula(steps=_steps(tokens))
    if tokens.accept("Cdiscount"):
        tokens.expect("=")
        return PathFormula(discount=arithmetic(tokens))
    if not tokens.accept("F") or _steps(tokens) is not None:
        _unsupported(tokens)
    return PathFormula(goal=expression(tokens))


def _steps(tokens: Tokens) -> Expression | None:
    if tokens.next in (">", ">=", "=", "[", "{", "^"):
        _unsupported(tokens)
    if tokens.accept("<"):
        return Application("-", (arithmetic(tokens), "1"))
    return arithmetic(tokens) if tokens.accept("<=") else None


def _unsupported(tokens: Tokens) -> NoReturn:
    tokens.place.fail(
        "this path formula is not supported. P takes F, U, F<=k and U<=k; R takes F, C, C<=k and "
        "Cdiscount=d."
    )
