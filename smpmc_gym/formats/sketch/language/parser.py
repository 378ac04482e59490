"""Parse the declarations of a PRISM program with holes."""

from __future__ import annotations

from pathlib import Path

from smpmc_gym.errors import SketchError
from smpmc_gym.formats.sketch.language.expressions import Expression, arithmetic, expression
from smpmc_gym.formats.sketch.language.renaming import ModuleCopy
from smpmc_gym.formats.sketch.language.syntax import (
    Command,
    DeclaredVariable,
    Definition,
    Hole,
    Module,
    OptionRange,
    ParsedProgram,
    Reward,
    Update,
)
from smpmc_gym.formats.sketch.language.tokens import Tokens, is_quoted
from smpmc_gym.formats.sketch.polling import poll

DEFINITION_KEYWORDS = ("const", "formula", "label")

_KINDS = {"dtmc": "dtmc", "mdp": "mdp", "pomdp": "pomdp"}
_KINDS |= {"probabilistic": "dtmc", "nondeterministic": "mdp"}
_OTHER_KINDS = ("ctmc", "ctmdp", "ma", "pta", "smg", "stochastic")
_TYPES = ("int", "double", "bool")


def parse_program(text: str, path: Path) -> ParsedProgram:
    """Return the declarations of a file. Raises `SketchError`, with the line."""
    return _Parser(Tokens(text, path), ParsedProgram(path)).parse()


def definition(tokens: Tokens) -> Definition:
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
        if tokens.next in DEFINITION_KEYWORDS:
            program.definitions.append(definition(tokens))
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
