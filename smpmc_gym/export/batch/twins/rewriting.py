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

_FUTURE = __future__.annotations.compiler_flag
_LATER = "<later>"
"""The one argument of the functions that the rewriting adds."""
_ORDERS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_MAY_IMPORT = (ast.Import, ast.ImportFrom, ast.Try, ast.If, ast.With)
_SIMPLE = (
    *(ast.Name, ast.Constant, ast.Attribute, ast.Subscript, ast.Tuple, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Call),
    *(ast.expr_context, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)
_CONVERSIONS, _TRUTH = ("bool", "int", "float"), "<truth>"
_SIMPLE_CALLS = frozenset({"abs", "min", "max", "int", "float", "bool", "len"})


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
            tree = ast.fix_missing_locations(_Rewriter().visit(tree))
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
        if code.co_varnames[:1] != (_LATER,):
            found.setdefault((code.co_qualname, code.co_firstlineno), []).append(code)
    return found


def _helper(name: str, *arguments: ast.expr) -> ast.Call:
    call = ast.Call(ast.Name(f"<{name}>", ast.Load()), list(arguments), [])
    return ast.copy_location(call, arguments[0])


def _named(name: str | None) -> list[ast.expr]:
    return [] if name is None else [ast.Name(name, ast.Load())]


def _is_simple(node: ast.expr) -> bool:
    """Whether an operand can move into a function of its own, and helpers see all that it does."""
    for part in ast.walk(node):
        if isinstance(part, ast.Call) and getattr(part.func, "id", "") not in _SIMPLE_CALLS:
            return False
        if not isinstance(part, _SIMPLE) or getattr(part, "attr", "").startswith("__"):
            return False
    return True


class _Rewriter(ast.NodeTransformer):
    """Rewrites the bodies of functions. The rest only has to give them the same scopes."""

    def __init__(self) -> None:
        self._in_function = False
        self._is_guarded = False
        """Whether this is an operand that may be evaluated on speculation."""

    def visit(self, node: ast.AST) -> Any:
        opens_scope = isinstance(node, ast.FunctionDef | ast.Lambda | ast.ClassDef)
        if not opens_scope:
            return super().visit(node) if self._in_function else self.generic_visit(node)
        outer, self._in_function = self._in_function, not isinstance(node, ast.ClassDef)
        body: Any = node.body  # type: ignore[attr-defined]
        node.body = [self.visit(s) for s in body] if type(body) is list else self.visit(body)  # type: ignore[attr-defined]
        self._in_function = outer
        return node

    def _later(self, node: ast.expr, use: str | None = None) -> ast.expr:
        outer, self._is_guarded = self._is_guarded, True
        arguments = ast.arguments([], [], ast.arg(_LATER), [], [], None, [])
        later = ast.Lambda(arguments, self._used(node, use))
        self._is_guarded = outer
        return ast.copy_location(later, node)

    def _plain(self, node: ast.expr) -> ast.expr:
        return _helper("plain", node) if self._is_guarded else node

    def _reference(self, node: ast.expr) -> ast.expr:
        """Rewrite an expression whose value is only looked into, and so need not be plain."""
        if isinstance(node, ast.Subscript):
            return self._subscript(node, "at")
        if not isinstance(node, ast.Attribute):
            return node if isinstance(node, ast.Name) else self.visit(node)
        node.value = self._reference(node.value)
        if self._is_guarded:
            node.value = _helper("holder", node.value, ast.Constant(node.attr))
        return node

    def _subscript(self, node: ast.Subscript, helper: str) -> ast.Subscript:
        inner = node.value
        is_chain = isinstance(inner, ast.Subscript) and _is_simple(node.slice)
        container = self._subscript(inner, "through") if is_chain else self._reference(inner)  # type: ignore[arg-type]
        node.value, node.slice = _helper(helper, container), self.visit(node.slice)
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._plain(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        return self._plain(self._reference(node))

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        return self._plain(self._subscript(node, "at"))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None)
        use = name if name in _CONVERSIONS and len(node.args) == 1 and not node.keywords else None
        node.func = _helper("callee", self._reference(node.func))
        node.args = [self._used(argument, use) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_If(self, node: ast.If | ast.While) -> ast.stmt:
        node.test = self._used(node.test, _TRUTH)
        node.body, node.orelse = (
            [self.visit(s) for s in part] for part in (node.body, node.orelse)
        )
        return node

    visit_While = visit_If

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return _helper("not", self._used(node.operand, _TRUTH))
        return self.generic_visit(node)

    def _used(self, node: ast.expr, use: str | None) -> ast.expr:
        """Rewrite an expression whose value goes straight to the function with the name `use`."""
        if isinstance(node, ast.BoolOp):
            return self.visit_BoolOp(node, use)
        return self.visit_IfExp(node, use) if isinstance(node, ast.IfExp) else self.visit(node)

    def visit_BoolOp(self, node: ast.BoolOp, use: str | None = None) -> ast.expr:
        inner = use if use == _TRUTH else None  # `int(0.5)` is false, unlike 0.5.
        value = self._used(node.values[0], inner)
        for operand in node.values[1:]:
            if _is_simple(operand):
                name = "and" if isinstance(node.op, ast.And) else "or"
                known = _named(use if operand is node.values[-1] else inner)
                value = _helper(name, value, self._later(operand, inner), *known)
            else:
                operands = [value, self._used(operand, inner)]
                value = ast.copy_location(ast.BoolOp(node.op, operands), node)
        return value

    def visit_IfExp(self, node: ast.IfExp, use: str | None = None) -> ast.expr:
        test = self._used(node.test, _TRUTH)
        if _is_simple(node.body) and _is_simple(node.orelse):
            return _helper(
                "if", test, self._later(node.body), self._later(node.orelse), *_named(use)
            )
        node.test, node.body, node.orelse = test, self.visit(node.body), self.visit(node.orelse)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            return self._chain(node)
        kind, right = type(node.ops[0]), node.comparators[0]
        if kind in (ast.Is, ast.IsNot):
            left, right = self._reference(node.left), self._reference(right)
            test = _helper("is", left, right)
            return test if kind is ast.Is else _helper("not", test)
        if kind in (ast.In, ast.NotIn):
            test = _helper("in", self.visit(node.left), _helper("readable", self._reference(right)))
            return test if kind is ast.In else _helper("not", test)
        if kind in (ast.Eq, ast.NotEq):
            return _helper(_ORDERS[kind], self.visit(node.left), self.visit(right))
        return self.generic_visit(node)

    def _chain(self, node: ast.Compare) -> ast.AST:
        names = [_ORDERS.get(type(op)) for op in node.ops]
        if len(names) == 2 and all(names) and _is_simple(node.comparators[1]):
            low, middle = self.visit(node.left), self.visit(node.comparators[0])
            first, second = map(ast.Constant, names)
            return _helper("between", low, first, middle, second, self._later(node.comparators[1]))
        self.generic_visit(node)
        if any(isinstance(op, ast.Is | ast.IsNot) for op in node.ops):
            node.left = _helper("real", node.left)
            node.comparators = [_helper("real", operand) for operand in node.comparators]
        return node

    def visit_Match(self, node: ast.Match) -> ast.Match:
        """Patterns test types, and `True`, without asking a stand-in."""
        node.subject = _helper("subject", self.visit(node.subject))
        for case in node.cases:
            case.guard = case.guard and self.visit(case.guard)
            case.body = [self.visit(statement) for statement in case.body]
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AnnAssign:
        node.target, node.value = self.visit(node.target), node.value and self.visit(node.value)
        return node
