"""Make twins of the user's functions, and put them in place while batches run.

A *twin* is a function's code, compiled again from its source as `syntax.py` rewrites it. The source
is trusted only if, unchanged, it compiles to the very code that is running. Without it, the code is
only given other built-ins and another NumPy, which keeps fewer rows together.
"""

from __future__ import annotations
import __future__

import ast
import bisect
import builtins
import dis
import functools
import itertools
import linecache
import warnings
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from smpmc_gym.envs.user_code import is_users, nested_code, reached_by_name
from smpmc_gym.export.batch.twins import calls
from smpmc_gym.export.batch.twins.helpers import HELPERS
from smpmc_gym.export.batch.twins.syntax import HELPER, LATER, Rewriter
from smpmc_gym.export.replay.bytecode import lenient
from smpmc_gym.export.replay.patches import GlobalUse, Patches, with_globals_replaced
from smpmc_gym.export.standins.caches import MEMOIZED

_FUTURE = __future__.annotations.compiler_flag
_MAY_IMPORT = (ast.Import, ast.ImportFrom, ast.Try, ast.If, ast.With)
_TOY_TEXT = "gymnasium.envs.toy_text."
"""The environments that Gymnasium ships are written as a user's are."""
_FOR_DATACLASSES = "__create_fn__"
_STORING = (object, tuple, list, dict, set, deque, BaseException, Exception)


class Twins:
    """The twins of one environment's functions. `packages` are those of its classes."""

    def __init__(self, packages: Collection[str]) -> None:
        self._packages = packages
        self._of_code: dict[int, tuple[CodeType, CodeType | None]] = {}
        self._made: set[int] = set()
        self._reach: dict[FunctionType, list[FunctionType]] = {}
        self._users: dict[str | None, bool] = {}
        self._patches = Patches()

    @contextmanager
    def installed(self, functions: Iterable[tuple[FunctionType, CodeType]]) -> Iterator[bool]:
        """Swap the code of functions, each given with its own. Yield whether all have a twin."""
        with Patches() as self._patches:
            self._patches.set(calls, "takes_stand_ins", self.adopt)
            self._patches.set(calls, "packages", self._packages)
            yield all([self._install(function, code) for function, code in functions])  # noqa: C419

    def adopt(self, called: Any) -> bool:
        """Whether a function or a class may be given stand-ins. A function gets its twin now."""
        if type(called) is not FunctionType:
            is_own = issubclass(type(called), type) and self._is_users(called.__module__)
            return is_own and all(map(self._is_open, called.__mro__))
        if id(called.__code__) in self._made:
            return True
        if not self._is_users(called.__globals__.get("__name__")):
            return False
        waiting = [f for f in self._reached(called) if id(f.__code__) not in self._made]
        if any(self._twin_of(function, function.__code__) is None for function in waiting):
            return False  # None gets its twin, or it would be taken for adopted.
        return all(self._install(function, function.__code__) for function in waiting)

    def adopt_all(self, values: Collection[object]) -> bool:
        """Give twins to the user's functions among some values. Return whether all may be run.

        A cache of the user's may not: it would keep the columns that a twin makes.
        """
        has_cache = any(type(value) is MEMOIZED for value in values)
        return not has_cache and all(map(self.adopt, self._users_functions(values)))

    def _users_functions(self, values: Iterable[object]) -> list[FunctionType]:
        return [
            value
            for value in values
            if type(value) is FunctionType and self._is_users(value.__globals__.get("__name__"))
        ]

    def _is_open(self, cls: type) -> bool:
        """Whether the constructor of a class only runs the user's code, or stores its arguments."""
        return (
            self._is_users(cls.__module__)
            or cls in _STORING
            or not {"__new__", "__init__"} & {*vars(cls)}
        )

    def _reached(self, function: FunctionType) -> list[FunctionType]:
        """Return a function and the user's others that it may run, as a property or a `key`."""
        if function not in self._reach:
            found = reached_by_name([function], self._packages).values()
            self._reach[function] = self._users_functions(found)
        return self._reach[function]

    def _is_users(self, module: str | None) -> bool:
        if module not in self._users:
            is_toy = (module or "").startswith(_TOY_TEXT)
            self._users[module] = is_toy or is_users(module, self._packages)
        return self._users[module]

    def _twin_of(self, function: FunctionType, code: CodeType) -> CodeType | None:
        if id(code) not in self._of_code:
            scope = function.__globals__
            self._of_code[id(code)] = code, rewritten(code, scope) or _without_source(code, scope)
        return self._of_code[id(code)][1]

    def _install(self, function: FunctionType, code: CodeType) -> bool:
        if (twin := self._twin_of(function, code)) is not None:
            if id(twin) not in self._made:
                self._made.update(map(id, nested_code(twin)))
            self._patches.set(function, "__code__", twin)
        return twin is not None


def rewritten(code: CodeType, scope: dict[str, Any]) -> CodeType | None:
    """Return the twin of a function's code, or None if its source is lost or has changed."""
    source = "".join(linecache.getlines(code.co_filename, scope))
    statement = bisect.bisect_left(_last_lines(source), code.co_firstlineno)
    # A module's imports change how it is compiled. A notebook compiles each statement by itself.
    for with_imports in (True, False):
        twins = _twins(source, code.co_filename, statement, with_imports, code.co_flags & _FUTURE)
        if (twin := twins.get(code)) is not None and twin.co_freevars == code.co_freevars:
            return twin
    return None


def _statements(source: str) -> list[ast.stmt]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source).body
    except (SyntaxError, ValueError, RecursionError):
        return []


@functools.lru_cache(maxsize=32)
def _last_lines(source: str) -> list[int]:
    return [statement.end_lineno or 0 for statement in _statements(source)]


@functools.lru_cache(maxsize=256)
def _twins(
    source: str, file: str, statement: int, with_imports: bool, flags: int
) -> dict[CodeType, CodeType]:
    """Map the functions in one statement of a module to their twins."""
    body = [
        node
        for at, node in enumerate(_statements(source))
        if at == statement or (with_imports and isinstance(node, _MAY_IMPORT))
    ]
    tree = ast.Module(body, [])
    try:
        with warnings.catch_warnings(action="ignore"):
            before = compile(tree, file, "exec", flags, dont_inherit=True)
            tree = ast.fix_missing_locations(Rewriter().visit(tree))
            after = _with_helpers(compile(tree, file, "exec", flags, dont_inherit=True))
    except (SyntaxError, ValueError, RecursionError):
        return {}
    originals, twins = _by_place(before), _by_place(after)
    return {
        original: twin
        for place, codes in originals.items()
        if len(twins.get(place, ())) == len(codes)
        for original, twin in zip(codes, twins[place], strict=True)
    }


def _by_place(module: CodeType) -> dict[tuple[str, int], list[CodeType]]:
    found: dict[tuple[str, int], list[CodeType]] = {}
    for code in nested_code(module):
        if code.co_varnames[:1] != (LATER,):
            found.setdefault((code.co_qualname, code.co_firstlineno), []).append(code)
    return found


def _with_helpers(code: CodeType) -> CodeType:
    """Return code with the helpers themselves in place of the constants that name them."""

    def linked(constant: object) -> object:
        if type(constant) is str and constant.startswith(HELPER):
            return HELPERS[constant.removeprefix(HELPER)]
        return _with_helpers(constant) if type(constant) is CodeType else constant

    return code.replace(co_consts=tuple(map(linked, code.co_consts)))


def _without_source(code: CodeType, scope: dict[str, Any]) -> CodeType | None:
    """Return a twin made from bytecode, or None if the code could tell a stand-in by `is`."""
    if _FOR_DATACLASSES in code.co_qualname:
        return code
    if any(map(_tests_identity, nested_code(code))):
        return None
    return with_globals_replaced(code, functools.partial(_replacement, scope))


def _tests_identity(code: CodeType) -> bool:
    steps = list(dis.get_instructions(code))
    return any(
        step.opname.startswith("MATCH_")
        or (step.opname == "IS_OP" and (before.opname, before.argval) != ("LOAD_CONST", None))
        for before, step in itertools.pairwise(steps)
    )


def _replacement(scope: dict[str, Any], use: GlobalUse) -> object:
    if use.name in scope:
        return _NUMPY if use.is_owner and scope[use.name] is np else None
    real: Any = getattr(builtins, use.name, None)
    if not use.is_called or type(real) not in (type, BuiltinFunctionType):
        return None
    other = calls.BUILTINS.get(real) or lenient(real)
    return None if other is real else other


class _NumPy(ModuleType):
    """What code without source sees as NumPy."""

    def __getattr__(self, name: str) -> Any:
        member = getattr(np, name)
        is_maker = name in ("array", "asarray", "zeros", "ones", "full")
        return calls.callee(member) if is_maker else member


_NUMPY = _NumPy("numpy")
