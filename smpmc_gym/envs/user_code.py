"""Tell the user's code from libraries, and list what that code reaches by name."""

from __future__ import annotations

import dis
import functools
import importlib.metadata
import sys
import sysconfig
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
SCALARS = frozenset({int, float, bool, str, bytes, type(None)})

_NEVER_FOLLOWED = ("gymnasium.", "minigrid.", "smpmc_gym.export.", "smpmc_gym.envs.parameters.")
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8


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
    """`pip install --target` and `--user` leave a record of their files beside them."""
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


def is_plain_object(value: object) -> bool:
    """Whether all of an object's classes are written in Python, so that its attributes are all."""
    for kind in type(value).__mro__[:-1]:
        if kind.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) != _HEAP_TYPE:
            return False
    return hasattr(type(value), "__slots__") or hasattr(value, "__dict__")


def slot_names(value: object) -> list[str]:
    """Return the attributes that an object keeps outside its `__dict__`."""
    if type(value) is CellType:
        return ["cell_contents"]
    if not hasattr(type(value), "__slots__"):
        return []
    kinds = [kind for kind in type(value).__mro__ if vars(kind).get("__slots__")]
    members = [item for kind in kinds for item in vars(kind).items()]
    return [name for name, member in members if type(member).__name__ == "member_descriptor"]


def attributes(value: object) -> dict[str, Any]:
    """Return an object's own attributes, slots included."""
    found = dict(getattr(value, "__dict__", ()))
    for name in slot_names(value):
        try:
            found[name] = object.__getattribute__(value, name)
        except (AttributeError, ValueError):
            continue  # It is not set yet.
    return found


def put_attribute(owner: object, name: str, value: object) -> None:
    """Set an attribute without running the code of a property or of `__setattr__`."""
    if hasattr(type(owner), name) and name in slot_names(owner):
        object.__setattr__(owner, name, value)
    else:
        vars(owner)[name] = value


def callees(value: object) -> list[Any] | None:
    """Return what a method, a property or a partial call leads to, and None for other values."""
    kind = type(value)
    if issubclass(kind, MethodType | BuiltinFunctionType | MethodWrapperType):
        return [getattr(value, name, None) for name in ("__self__", "__func__")]
    if isinstance(value, functools.partial | functools.partialmethod):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if issubclass(kind, staticmethod | classmethod) or hasattr(kind, "cache_info"):
        return [value.__wrapped__]  # type: ignore[attr-defined]
    return None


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


def named_variables(
    function: FunctionType, packages: Collection[str]
) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield the module variables that a function may use, also as `module.name`."""
    scope, code = function.__globals__, function.__code__
    if not is_users(scope.get("__name__"), packages):
        return
    dotted = {name for inner in nested_code(code) for name in inner.co_names}
    waiting, seen = [(scope, sorted(global_names(code)))], set()
    while waiting:
        scope, names = waiting.pop()
        for name in (name for name in names if name in scope and name[:2] != "__"):
            if type(module := scope[name]) is not ModuleType:
                yield scope, name
            elif module not in seen and is_users(module.__name__, packages):
                seen.add(module)
                waiting.append((vars(module), sorted(dotted)))


def reached_by_name(
    roots: Iterable[object], packages: Collection[str], stop: Collection[int] = ()
) -> dict[int, Any]:
    """Return, by id, the roots and all that they hold or name. Objects in `stop` are not opened."""
    found: dict[int, Any] = {}
    waiting = list(roots)
    while waiting:
        value = waiting.pop()
        if type(value) not in SCALARS and id(value) not in found:
            found[id(value)] = value
            waiting += () if id(value) in stop else _held_or_named(value, packages)
    return found


def _held_or_named(value: Any, packages: Collection[str]) -> Iterable[object]:
    kind = type(value)
    if kind is FunctionType:
        named = [scope[name] for scope, name in named_variables(value, packages)]
        return [*named, value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
    if issubclass(kind, type):
        if not is_users(value.__module__, packages):
            return ()
        members = vars(value).items()
        return [*value.__bases__, *(v for n, v in members if n[:2] != "__" or callable(v))]
    if issubclass(kind, np.ndarray):
        return [value.base, *(value.flat if value.dtype == object else ())]
    if issubclass(kind, dict):
        return [*dict.keys(value), *dict.values(value)]
    if issubclass(kind, list | tuple | set | frozenset | deque):
        return value
    if kind in (CellType, SimpleNamespace) or is_users(kind.__module__, packages):
        return [kind, *attributes(value).values()]
    return () if kind.__module__.startswith("smpmc_gym.") else callees(value) or ()
