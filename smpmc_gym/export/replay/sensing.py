"""Read from the source where a sensor's result goes, and what is left of it to run. See `noise`."""

from __future__ import annotations

import ast
import builtins
import functools
import linecache
import math
import random
import warnings
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import NamedTuple

import numpy as np

from smpmc_gym.envs.user_code import nested_code
from smpmc_gym.export.standins.base import is_plain
from smpmc_gym.export.standins.generators import SCRIPTED_KINDS

_PURE = (
    "abs all any bool dict divmod enumerate float int len list max min range round sorted sum "
    "tuple zip"
)
_STATELESS = frozenset(map(id, [np, math, random, *(getattr(builtins, n) for n in _PURE.split())]))
_UNBOUND = object()


class Remainder(NamedTuple):
    """The statements of a function from one of them on."""

    lines: range
    """Those of the first statement."""
    reads: tuple[tuple[str, ...], ...]
    """The variables that they name. For an attribute of `self`, that and the attribute."""

    def values(self, frame: FrameType) -> list[object] | None:
        """Return all that they can read in a frame, or None if that may be more than plain data."""
        scope, found = frame.f_builtins | frame.f_globals | dict(frame.f_locals), []
        for name, *attribute in self.reads:
            value = scope.get(name, _UNBOUND)
            found.append(_attribute(value, *attribute) if attribute else value)
        return found if all(map(_is_data, found)) else None


@functools.lru_cache(maxsize=64)
def sensor_of(step: CodeType) -> str | None:
    """Return the name of a method whose results `step` only returns, as its observation."""
    function = _definition(step)
    nodes = list(ast.walk(function)) if function else []
    tuples = [n.value for n in nodes if type(n) is ast.Return and type(n.value) is ast.Tuple]
    returned = {each.elts[0] for each in tuples if each.elts}
    loads = [n for n in nodes if type(n) is ast.Name and type(n.ctx) is ast.Load]
    unread = set(step.co_varnames) - {load.id for load in loads if load not in returned}
    for node in nodes:
        if type(node) is ast.Assign and unread.issuperset(map(ast.unparse, node.targets)):
            returned.add(node.value)
    calls = {node.func for node in returned if type(node) is ast.Call}
    attributes = [node for node in nodes if type(node) is ast.Attribute]
    own = {n.attr for n in attributes if n in calls and _is_of_self(n, step)}
    names = own - {node.attr for node in attributes if node not in calls}
    return names.pop() if len(names) == 1 else None


@functools.lru_cache(maxsize=64)
def remainders(code: CodeType) -> list[Remainder]:
    """Return what is left of a function at each statement that begins a line of its body."""
    function = _definition(code)
    body, found = function.body if function else [], []
    for place, statement in enumerate(body):
        if not place or statement.lineno > (body[place - 1].end_lineno or math.inf):
            lines = range(statement.lineno, (statement.end_lineno or 0) + 1)
            reads = {read for later in body[place:] for read in _reads(later, code)}
            found.append(Remainder(lines, tuple(sorted(reads))))
    return found


def contents(value: object) -> object:
    """Return something hashable that is equal only for data that is the same, types and all."""
    if type(value) is np.ndarray:
        return value.dtype, value.shape, value.tobytes()
    if type(value) is list or type(value) is tuple:
        return type(value), *map(contents, value)
    return (type(value), repr(value)) if is_plain(value) else id(value)


def _reads(node: ast.AST, code: CodeType) -> Iterator[tuple[str, ...]]:
    if type(node) is ast.Attribute and _is_of_self(node, code):
        yield code.co_varnames[0], node.attr
    elif type(node) is ast.Name:
        yield (node.id,)
    elif type(node) in (ast.Import, ast.ImportFrom):
        yield ("__import__",)
    else:
        for child in ast.iter_child_nodes(node):
            yield from _reads(child, code)


def _is_of_self(node: ast.Attribute, code: CodeType) -> bool:
    return type(node.value) is ast.Name and node.value.id in code.co_varnames[:1]


def _attribute(owner: object, name: str) -> object:
    """Return an attribute with no code run, or else its owner, which is no data."""
    fields, of_class = getattr(owner, "__dict__", {}), getattr(type(owner), name, owner)
    if type(of_class) is property:
        is_generator = of_class.fget is not None and of_class.fget.__module__ == "gymnasium.core"
        return fields.get("_np_random", owner) if is_generator and name == "np_random" else owner
    return fields.get(name, of_class)


def _is_data(value: object) -> bool:
    if type(value) is list or type(value) is tuple:
        return all(map(_is_data, value))
    if type(value) is np.ndarray:
        return not value.dtype.hasobject
    is_constant = value is _UNBOUND or id(value) in _STATELESS
    return is_constant or is_plain(value) or type(value) in SCRIPTED_KINDS


def _definition(code: CodeType) -> ast.FunctionDef | None:
    """Return the source of a function, unless that is lost or no longer gives this very code."""
    try:
        with warnings.catch_warnings(action="ignore"):
            module = ast.parse("".join(linecache.getlines(code.co_filename)))
            compiled = compile(module, code.co_filename, "exec", dont_inherit=True)
    except (SyntaxError, ValueError, RecursionError):
        return None
    if code not in nested_code(compiled):
        return None
    functions = (node for node in ast.walk(module) if type(node) is ast.FunctionDef)
    return next((node for node in functions if node.lineno == code.co_firstlineno), None)
