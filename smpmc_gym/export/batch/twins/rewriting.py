"""Compile the user's functions again, with calls of helpers where Python asks no stand-in.

The source is trusted only if, unchanged, it compiles to the very code that is running. A helper
has a name in angle brackets, which no source can spell.
"""

from __future__ import annotations
import __future__

import ast
import bisect
import functools
import linecache
import warnings
from types import CodeType
from typing import Any

from smpmc_gym.envs.user_code import nested_code
from smpmc_gym.export.batch.twins.expressions import LATER
from smpmc_gym.export.batch.twins.statements import StatementRewriter

_FUTURE = __future__.annotations.compiler_flag
_MAY_IMPORT = (ast.Import, ast.ImportFrom, ast.Try, ast.If, ast.With)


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
            tree = ast.fix_missing_locations(StatementRewriter().visit(tree))
            after = compile(tree, file, "exec", flags, dont_inherit=True)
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
