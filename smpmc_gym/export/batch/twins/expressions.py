"""Rewrite expressions into calls of helpers, wherever Python would ask no stand-in."""

from __future__ import annotations

import ast
from typing import Any

LATER = "<later>"
"""The one argument of the functions that the rewriting adds."""
_ORDERS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_SIMPLE = (
    *(ast.Name, ast.Constant, ast.Attribute, ast.Subscript, ast.Tuple, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Call),
    *(ast.expr_context, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)
_CONVERSIONS, TRUTH = ("bool", "int", "float"), "<truth>"
_SIMPLE_CALLS = frozenset({"abs", "min", "max", "int", "float", "bool", "len"})


def helper(name: str, *arguments: ast.expr) -> ast.Call:
    """Return a call of the helper with this name."""
    call = ast.Call(ast.Name(f"<{name}>", ast.Load()), list(arguments), [])
    return ast.copy_location(call, arguments[0])


def lambda_of(body: ast.expr) -> ast.Lambda:
    """Return a function for a helper to call, if it needs the value."""
    return ast.Lambda(ast.arguments([], [], ast.arg(LATER), [], [], None, []), body)


def _named(name: str | None) -> list[ast.expr]:
    return [] if name is None else [ast.Name(name, ast.Load())]


def is_simple(node: ast.expr) -> bool:
    """Whether an operand can move into a function of its own, and helpers see all that it does."""
    for part in ast.walk(node):
        if isinstance(part, ast.Call) and getattr(part.func, "id", "") not in _SIMPLE_CALLS:
            return False
        if not isinstance(part, _SIMPLE) or getattr(part, "attr", "").startswith("__"):
            return False
    return True


class ExpressionRewriter(ast.NodeTransformer):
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
        node.body = self._block(body) if type(body) is list else self.visit(body)  # type: ignore[attr-defined]
        self._in_function = outer
        return node

    def _block(self, statements: list[ast.stmt]) -> list[ast.stmt]:
        results = map(self.visit, statements)
        return [s for result in results for s in (result if type(result) is list else [result])]

    def _later(self, node: ast.expr, use: str | None = None) -> ast.Lambda:
        outer, self._is_guarded = self._is_guarded, True
        later = lambda_of(self._used(node, use))
        self._is_guarded = outer
        return ast.copy_location(later, node)

    def _plain(self, node: ast.expr) -> ast.expr:
        return helper("plain", node) if self._is_guarded else node

    def _reference(self, node: ast.expr) -> ast.expr:
        """Rewrite an expression whose value is only looked into, and so need not be plain."""
        if isinstance(node, ast.Subscript):
            return self._subscript(node, "at")
        if not isinstance(node, ast.Attribute):
            return node if isinstance(node, ast.Name) else self.visit(node)
        node.value = self._reference(node.value)
        if self._is_guarded:
            node.value = helper("holder", node.value, ast.Constant(node.attr))
        return node

    def _subscript(self, node: ast.Subscript, name: str) -> ast.Subscript:
        inner = node.value
        is_chain = isinstance(inner, ast.Subscript) and is_simple(node.slice)
        container = self._subscript(inner, "through") if is_chain else self._reference(inner)  # type: ignore[arg-type]
        node.value, node.slice = helper(name, container), self.visit(node.slice)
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
        node.func = helper("callee", self._reference(node.func))
        node.args = [self._used(argument, use) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_ListComp(self, node: ast.ListComp) -> ast.AST:
        """A filter parts the rows only by how many items it keeps."""
        last = node.generators[-1]
        if not last.ifs or not is_simple(node.elt):
            return self.generic_visit(node)
        test = self._used(last.ifs.pop(), TRUTH)
        node.generators = [self.visit(generator) for generator in node.generators]
        node.elt = helper("maybe", test, self._later(node.elt))
        return helper("kept", node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not):
            return helper("not", self._used(node.operand, TRUTH))
        return self.generic_visit(node)

    def _used(self, node: ast.expr, use: str | None) -> ast.expr:
        """Rewrite an expression whose value goes straight to the function with the name `use`."""
        if isinstance(node, ast.BoolOp):
            return self.visit_BoolOp(node, use)
        return self.visit_IfExp(node, use) if isinstance(node, ast.IfExp) else self.visit(node)

    def visit_BoolOp(self, node: ast.BoolOp, use: str | None = None) -> ast.expr:
        inner = use if use == TRUTH else None  # `int(0.5)` is false, unlike 0.5.
        value = self._used(node.values[0], inner)
        for operand in node.values[1:]:
            if is_simple(operand):
                name = "and" if isinstance(node.op, ast.And) else "or"
                known = _named(use if operand is node.values[-1] else inner)
                value = helper(name, value, self._later(operand, inner), *known)
            else:
                operands = [value, self._used(operand, inner)]
                value = ast.copy_location(ast.BoolOp(node.op, operands), node)
        return value

    def visit_IfExp(self, node: ast.IfExp, use: str | None = None) -> ast.expr:
        test = self._used(node.test, TRUTH)
        if is_simple(node.body) and is_simple(node.orelse):
            return helper(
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
            test = helper("is", left, right)
            return test if kind is ast.Is else helper("not", test)
        if kind in (ast.In, ast.NotIn):
            test = helper(
                "in", self._compared(node.left, right), helper("readable", self._reference(right))
            )
            return test if kind is ast.In else helper("not", test)
        if kind in (ast.Eq, ast.NotEq):
            return helper(_ORDERS[kind], self._compared(node.left, right), self.visit(right))
        return self.generic_visit(node)

    def _compared(self, left: ast.expr, right: ast.expr) -> ast.expr:
        """A character of a map need not part the rows if it is only compared."""
        if isinstance(left, ast.Subscript) and is_simple(right):
            return self._plain(self._subscript(left, "compared"))
        return self.visit(left)

    def _chain(self, node: ast.Compare) -> ast.AST:
        names = [_ORDERS.get(type(op)) for op in node.ops]
        if len(names) == 2 and all(names) and is_simple(node.comparators[1]):
            low, middle = self.visit(node.left), self.visit(node.comparators[0])
            first, second = map(ast.Constant, names)
            return helper("between", low, first, middle, second, self._later(node.comparators[1]))
        self.generic_visit(node)
        if any(isinstance(op, ast.Is | ast.IsNot) for op in node.ops):
            node.left = helper("real", node.left)
            node.comparators = [helper("real", operand) for operand in node.comparators]
        return node
