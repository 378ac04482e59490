"""Find the variables of the user's modules that the environment's functions may use."""

from __future__ import annotations

import dis
import functools
import importlib.util
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeAlias

from smpmc_gym.envs.user_code import SCALARS, global_names, is_users, nested_code
from smpmc_gym.export.replay import bytecode

Scope: TypeAlias = dict[str, Any]
Variables: TypeAlias = Iterator[tuple[Scope, str]]

_FIND_OWN_MODULE = frozenset({"modules", "globals", "import_module"})


class ModuleVariables:
    """Yields each variable once. Any function may come by a module that is met as a value."""

    def __init__(self, packages: Collection[str]) -> None:
        self._packages = packages
        self._modules: list[ModuleType] = []
        self._attributes: dict[str, None] = {}
        self._assigned: set[str] = set()
        self._found: set[tuple[int, str]] = set()

    def of_function(self, function: FunctionType) -> Variables:
        """Yield the variables that one more function brings."""
        code, scope = function.__code__, function.__globals__
        used, assigned = bytecode.names_in(code)
        self._attributes |= dict.fromkeys(used)
        self._assigned |= assigned
        for module in list(self._modules):
            yield from self._named(vars(module), used)
        own = used if _FIND_OWN_MODULE.intersection(used) else sorted(global_names(code))
        yield from self._named(scope, own)
        for module in _imported_by(code, scope.get("__package__")):
            yield from self.of_module(module)

    def of_module(self, module: ModuleType) -> Variables:
        """Yield the variables that one more module brings."""
        if module not in self._modules and is_users(module.__name__, self._packages):
            self._modules.append(module)
            yield from self._named(vars(module), list(self._attributes))

    def _named(self, scope: Scope, names: Iterable[str]) -> Variables:
        for name in (name for name in names if name in scope and name[:2] != "__"):
            is_fixed = type(value := scope[name]) in SCALARS and name not in self._assigned
            if type(value) is ModuleType:
                yield from self.of_module(value)
            elif not is_fixed and (id(scope), name) not in self._found:
                self._found.add((id(scope), name))
                yield scope, name


def _imported_by(code: CodeType, package: str | None) -> Iterator[ModuleType]:
    for name in _imports_in(code):
        with suppress(ImportError, ValueError):
            parts = importlib.util.resolve_name(name, package).split(".")
            paths = (".".join(parts[: count + 1]) for count in range(len(parts)))
            yield from (sys.modules[path] for path in paths if sys.modules.get(path))


@functools.lru_cache(maxsize=1024)
def _imports_in(code: CodeType) -> list[str]:
    """Return the modules that some code imports, each with its leading dots."""
    found = []
    for inner in nested_code(code):
        steps = [step for step in dis.get_instructions(inner) if step.opname != "EXTENDED_ARG"]
        # An import is preceded by its level, and by the names that it takes.
        found += [
            "." * steps[at - 2].argval + step.argval
            for at, step in enumerate(steps)
            if step.opname == "IMPORT_NAME"
        ]
    return found
