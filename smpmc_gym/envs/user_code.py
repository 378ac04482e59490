"""Tell the user's code from libraries, and list what that code reaches by name.

A function names the variables of its own module. It may also come by any other module, through a
variable, an `import` in its body or an attribute of some object. Which module an expression gives
cannot be read from the code, so every attribute name of every function is tried on every module of
the user's that is met. That may find too many variables, which only costs time.
"""

from __future__ import annotations

import dis
import functools
import importlib.metadata
import importlib.util
import itertools
import sys
import sysconfig
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from smpmc_gym.envs import kinds

INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})

_OURS = (
    "export",
    "constraints",
    "policy",
    "envs.parameters",
    "envs.stateless",
    "envs.worlds.text_map",
)
_NEVER_FOLLOWED = ("gymnasium.", "minigrid.", *(f"smpmc_gym.{name}." for name in _OURS))
_NEVER_OPENED = sys.stdlib_module_names | {"gymnasium", "minigrid", "smpmc_gym", "tqdm", "_pytest"}
_FIND_OWN_MODULE = frozenset({"modules", "globals", "import_module"})


def is_users(module: str | None, packages: Collection[str] = ()) -> bool:
    """Whether a module is the user's: not installed, or of one of the environment's `packages`."""
    package = (module or "").partition(".")[0]
    if f"{module}.".startswith(_NEVER_FOLLOWED):
        return False
    if package in packages or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    if file is None:
        return package not in sys.stdlib_module_names
    return not _is_installed(module, file)


@functools.cache
def _is_installed(module: str, file: str) -> bool:
    """Whether a module was installed. `pip install --target` leaves a record beside its files."""
    if file.startswith(INSTALLED):
        return True
    path = Path(file)
    depth = module.count(".") + (path.stem == "__init__")
    if depth >= len(path.parents):
        return False
    root = path.parents[depth]
    is_site = root.name in ("site-packages", "dist-packages")
    return is_site or path.relative_to(root).parts[0] in _recorded_in(root)


@functools.cache
def _recorded_in(folder: Path) -> frozenset[str]:
    found = importlib.metadata.distributions(path=[str(folder)])
    lines = (line for package in found for line in (package.read_text("RECORD") or "").split("\n"))
    return frozenset(line.partition(",")[0].partition("/")[0] for line in lines)


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


@functools.lru_cache(maxsize=1024)
def global_names(code: CodeType) -> frozenset[str]:
    """Return the module variables that some code reads or assigns."""
    steps = (step for inner in nested_code(code) for step in dis.get_instructions(inner))
    return frozenset(step.argval for step in steps if step.opname.endswith("_GLOBAL"))


@functools.lru_cache(maxsize=1024)
def names_in(code: CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """Return the global and attribute names that code uses, and those of them that it assigns."""
    steps = [step for inner in nested_code(code) for step in dis.get_instructions(inner)]
    used = dict.fromkeys(name for inner in nested_code(code) for name in inner.co_names)
    stores = ("STORE_GLOBAL", "STORE_ATTR")
    return tuple(used), frozenset(step.argval for step in steps if step.opname in stores)


@functools.lru_cache(maxsize=1024)
def _names_for_modules(code: CodeType) -> tuple[str, ...]:
    """Return the names that code may look up in a module: all but the attributes of `self`."""
    steps = [step for inner in nested_code(code) for step in dis.get_instructions(inner)]
    named = (pair for pair in itertools.pairwise(steps) if pair[1].opcode in dis.hasname)
    return tuple({pair[1].argval: None for pair in named if not _is_attribute_of_self(*pair)})


def _is_attribute_of_self(before: dis.Instruction, step: dis.Instruction) -> bool:
    is_self = before.opname.startswith("LOAD_FAST") and before.argval == "self"
    return is_self and step.opname.endswith(("_ATTR", "_METHOD")) and not step.is_jump_target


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


def _imported_by(code: CodeType, package: str | None) -> Iterator[ModuleType]:
    for name in _imports_in(code):
        with suppress(ImportError, ValueError):
            parts = importlib.util.resolve_name(name, package).split(".")
            paths = (".".join(parts[: count + 1]) for count in range(len(parts)))
            yield from (sys.modules[path] for path in paths if sys.modules.get(path))


@dataclass(frozen=True, eq=False)
class ModuleVariable:
    """A name in a module's namespace."""

    scope: dict[str, Any]
    name: str

    @property
    def value(self) -> Any:
        return self.scope[self.name]


class VariableFinder:
    """Is shown functions and modules as a walk meets them, and yields each variable once.

    With `skips_constants`, it leaves out the numbers and strings that no function assigns.
    """

    def __init__(self, packages: Collection[str], *, skips_constants: bool = False) -> None:
        self._packages = packages
        self._skips_constants = skips_constants
        self._modules: list[ModuleType] = []
        self._attributes: dict[str, None] = {}
        self._assigned: set[str] = set()
        self._found: set[tuple[int, str]] = set()

    def of_function(self, function: FunctionType) -> Iterator[ModuleVariable]:
        """Yield the variables that one more function brings."""
        code, scope = function.__code__, function.__globals__
        if not is_users(scope.get("__name__"), self._packages):
            return
        used, assigned = _names_for_modules(code), names_in(code)[1]
        self._attributes |= dict.fromkeys(used)
        self._assigned |= assigned
        for module in list(self._modules):
            yield from self._named(vars(module), used)
        own = used if _FIND_OWN_MODULE.intersection(used) else sorted(global_names(code))
        yield from self._named(scope, own)
        for module in _imported_by(code, scope.get("__package__")):
            yield from self.of_module(module)

    def of_module(self, module: ModuleType) -> Iterator[ModuleVariable]:
        """Yield the variables that one more module brings."""
        if module not in self._modules and is_users(module.__name__, self._packages):
            self._modules.append(module)
            yield from self._named(vars(module), list(self._attributes))

    def _named(self, scope: dict[str, Any], names: Iterable[str]) -> Iterator[ModuleVariable]:
        for name in (name for name in names if name in scope and name[:2] != "__"):
            is_constant = type(value := scope[name]) in kinds.SCALARS and name not in self._assigned
            if is_constant and self._skips_constants:
                continue
            if type(value) is ModuleType:
                yield from self.of_module(value)
            elif (id(scope), name) not in self._found:
                self._found.add((id(scope), name))
                yield ModuleVariable(scope, name)


def reached_by_name(
    roots: Iterable[object],
    packages: Collection[str],
    stop: Collection[int] = (),
    *,
    opens_libraries: bool = False,
) -> dict[int, Any]:
    """Return, by id, the roots and all that they hold or name, each `ModuleVariable` included.

    The objects whose ids are in `stop` are not opened, and those of libraries only if asked.
    """
    finder = VariableFinder(packages)

    def children(value: Any) -> Iterable[object]:
        if id(value) in stop:
            return ()
        if type(value) is ModuleVariable:
            return [value.value]
        if type(value) is ModuleType:
            return finder.of_module(value)
        if opens_libraries and is_of_a_library(value, packages):
            return [*kinds.attributes(value).values(), *kinds.kind_of(value).children(value)]
        named = finder.of_function(value) if type(value) is FunctionType else ()
        return [*named, *_held(value, packages)]

    return {id(value): value for value in kinds.reachable(roots, children)}


def shows_attributes(cls: type, packages: Collection[str]) -> bool:
    """Whether the attributes of a class's objects are the user's, and no library's own affair."""
    return cls in (CellType, SimpleNamespace) or is_users(cls.__module__, packages)


def is_of_a_library(value: object, packages: Collection[str]) -> bool:
    """Whether an object is another library's, and keeps what it holds in its attributes."""
    cls, kind = type(value), kinds.kind_of(value)
    has_attributes = kind is kinds.OBJECT or (kind.is_data and cls.__dictoffset__ != 0)
    is_other = has_attributes and kinds.package_of(cls) not in _NEVER_OPENED
    return is_other and not is_users(cls.__module__, packages)


def is_open(value: object, packages: Collection[str]) -> bool:
    """Whether a walk that opens libraries' objects reads this one's attributes."""
    return shows_attributes(type(value), packages) or is_of_a_library(value, packages)


def _held(value: Any, packages: Collection[str]) -> Iterable[object]:
    kind = kinds.kind_of(value)
    if kind is kinds.FRAME:
        return [type(value), *kind.children(value)]
    if kind is kinds.CLASS and is_users(value.__module__, packages):
        members = vars(value).items()
        return [*value.__bases__, *(v for n, v in members if n[:2] != "__" or callable(v))]
    if kind not in (kinds.CLASS, kinds.MODULE) and shows_attributes(type(value), packages):
        return [type(value), *kinds.attributes(value).values(), *kind.children(value)]
    return kind.children(value)
