"""Rewrite the syntax of a function, so that a batch can run it on many rows at once.

Operator overloading cannot intercept `table[i]`, `and`, `not`, `in`, `is` or a call of `min`, so
each becomes a call of a helper. An operand that Python might skip becomes a function, which the
helper calls if it needs the value.

An `if` that only assigns keeps its rows together too. Each assignment under a test on which the
rows disagree is made in all of them: it gives the new value where the test holds, and the old one
elsewhere. If that cannot be done, the run splits.

A helper appears in the tree as a text that begins with `HELPER`. Once the tree is compiled, the
helper itself takes the place of that constant.
"""

from __future__ import annotations

import ast
import copy
import itertools
from collections.abc import Iterable
from typing import Any

HELPER = "\0helper "
LATER = "<later>"
"""The one argument of the functions that the rewriting adds."""
_ORDERS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_SIMPLE = (
    *(ast.Name, ast.Constant, ast.Attribute, ast.Subscript, ast.Tuple, ast.List),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Call),
    *(ast.expr_context, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)
_CONVERSIONS, _TRUTH = ("bool", "int", "float"), "truth"
_SIMPLE_CALLS = frozenset({"abs", "min", "max", "int", "float", "bool", "len"})


def _helper(name: str, *arguments: ast.expr) -> ast.Call:
    """Return a call of the helper with this name."""
    call = ast.Call(ast.Constant(HELPER + name), list(arguments), [])
    return ast.copy_location(call, arguments[0])


def _lambda_of(body: ast.expr) -> ast.Lambda:
    """Return a function for a helper to call, if it needs the value."""
    return ast.Lambda(ast.arguments([], [], ast.arg(LATER), [], [], None, []), body)


def _use_argument(use: str | None) -> list[ast.expr]:
    """Return the argument that tells a helper which function its result goes to, if known."""
    if use is None:
        return []
    return [ast.Constant(HELPER + use) if use == _TRUTH else _load(use)]


def _is_simple(node: ast.expr) -> bool:
    """Whether an operand can move into a function of its own, and helpers see all that it does."""
    for part in ast.walk(node):
        if isinstance(part, ast.Call) and getattr(part.func, "id", "") not in _SIMPLE_CALLS:
            return False
        if not isinstance(part, _SIMPLE) or getattr(part, "attr", "").startswith("__"):
            return False
    return True


class _ExpressionRewriter(ast.NodeTransformer):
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
        later = _lambda_of(self._used(node, use))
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

    def _subscript(self, node: ast.Subscript, name: str) -> ast.Subscript:
        inner = node.value
        is_chain = isinstance(inner, ast.Subscript) and _is_simple(node.slice)
        container = self._subscript(inner, "through") if is_chain else self._reference(inner)  # type: ignore[arg-type]
        node.value, node.slice = _helper(name, container), self.visit(node.slice)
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

    def visit_ListComp(self, node: ast.ListComp) -> ast.AST:
        """Rewrite a filter so that it parts the rows only by how many items it keeps."""
        last = node.generators[-1]
        if not last.ifs or not _is_simple(node.elt):
            return self.generic_visit(node)
        test = self._used(last.ifs.pop(), _TRUTH)
        node.generators = [self.visit(generator) for generator in node.generators]
        node.elt = _helper("maybe", test, self._later(node.elt))
        return _helper("kept", node)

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
                known = _use_argument(use if operand is node.values[-1] else inner)
                value = _helper(name, value, self._later(operand, inner), *known)
            else:
                operands = [value, self._used(operand, inner)]
                value = ast.copy_location(ast.BoolOp(node.op, operands), node)
        return value

    def visit_IfExp(self, node: ast.IfExp, use: str | None = None) -> ast.expr:
        test = self._used(node.test, _TRUTH)
        if _is_simple(node.body) and _is_simple(node.orelse):
            return _helper(
                "if", test, self._later(node.body), self._later(node.orelse), *_use_argument(use)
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
            test = _helper(
                "in", self._compared(node.left, right), _helper("readable", self._reference(right))
            )
            return test if kind is ast.In else _helper("not", test)
        if kind in (ast.Eq, ast.NotEq):
            return _helper(_ORDERS[kind], self._compared(node.left, right), self.visit(right))
        return self.generic_visit(node)

    def _compared(self, left: ast.expr, right: ast.expr) -> ast.expr:
        """Rewrite a left operand. A character of a map that is only compared parts no rows."""
        if isinstance(left, ast.Subscript) and _is_simple(right):
            return self._plain(self._subscript(left, "compared"))
        return self.visit(left)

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


class Rewriter(_ExpressionRewriter):
    """Rewrites `if`, `while` and `match` too."""

    def __init__(self) -> None:
        super().__init__()
        self._guards = (f"<guard {number}>" for number in itertools.count())

    def visit_If(self, node: ast.If) -> ast.stmt | list[ast.stmt]:
        """Flatten an `if` that only assigns. Any other splits the run where the rows disagree."""
        if not all(map(_only_assigns, node.body + node.orelse)):
            return self.visit_While(node)
        # What every row will set, and none reads, need have no value to begin with.
        unset = sorted(_always_set([node]) - _read_in(node))
        nothing = ast.Constant(HELPER + "unset")
        clearing = [ast.copy_location(_store(name, nothing), node) for name in unset]
        test, *rest = self._flattened(node, None)
        return [test, *clearing, *rest]

    def visit_While(self, node: ast.If | ast.While) -> ast.stmt:
        """Rewrite the test and the blocks, and keep the jump."""
        node.test = self._used(node.test, _TRUTH)
        node.body, node.orelse = self._block(node.body), self._block(node.orelse)
        return node

    def visit_Match(self, node: ast.Match) -> ast.Match:
        """Make the subject real, since patterns test types without asking a stand-in."""
        node.subject = _helper("subject", self.visit(node.subject))
        for case in node.cases:
            case.guard = case.guard and self.visit(case.guard)
            case.body = self._block(case.body)
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AnnAssign:
        """Rewrite all but the annotation."""
        node.target, node.value = self.visit(node.target), node.value and self.visit(node.value)
        return node

    def _flattened(self, node: ast.If, outer: str | None) -> list[ast.stmt]:
        """Turn an `if` into guarded assignments. `outer` names the guard around it, if any."""
        then, otherwise = next(self._guards), next(self._guards)
        if outer is None:
            holds, fails = self._used(node.test, _TRUTH), _helper("not", _load(then))
        else:
            test = self._later(node.test, _TRUTH)
            holds = _helper("and", _load(outer), test, *_use_argument(_TRUTH))
            fails = _helper("unless", _load(outer), _load(then))
        flat: list[ast.stmt] = [_store(then, _helper("test", holds)), _store(otherwise, fails)]
        flat += self._guarded(node.body, then)
        flat += self._guarded(node.orelse, otherwise)
        return [ast.copy_location(statement, node) for statement in flat]

    def _guarded(self, block: list[ast.stmt], guard: str) -> Iterable[ast.stmt]:
        for node in block:
            if isinstance(node, ast.If):
                yield from self._flattened(node, guard)
            elif isinstance(node, ast.Assign | ast.AugAssign):
                merged = self._merged(copy.deepcopy(node), guard)
                plain = ast.If(_load(guard), [self.visit(node)], [])
                yield ast.If(_helper("mixed", _load(guard)), [merged], [plain])

    def _merged(self, node: ast.Assign | ast.AugAssign, guard: str) -> ast.stmt:
        target = node.targets[0] if isinstance(node, ast.Assign) else node.target
        new, old = self._later(node.value), _lambda_of(_old(target))
        if isinstance(node, ast.AugAssign):
            new.body = ast.BinOp(_helper("number", _old(target)), node.op, new.body)
        return ast.Assign([target], _helper("merged", _load(guard), new, old))


def _only_assigns(node: ast.stmt) -> bool:
    if isinstance(node, ast.If):
        return _is_simple(node.test) and all(map(_only_assigns, node.body + node.orelse))
    if isinstance(node, ast.Assign):
        return len(node.targets) == 1 and _is_place(node.targets[0]) and _is_simple(node.value)
    if isinstance(node, ast.AugAssign):
        return _is_place(node.target) and _is_simple(node.value)
    return isinstance(node, ast.Pass)


def _is_place(target: ast.expr) -> bool:
    """Whether a target is a variable, an attribute of one, or a tuple of such."""
    if isinstance(target, ast.Tuple):
        return all(map(_is_place, target.elts))
    if isinstance(target, ast.Attribute):
        return isinstance(target.value, ast.Name) and not target.attr.startswith("__")
    return isinstance(target, ast.Name)


def _always_set(block: list[ast.stmt]) -> set[str]:
    """Return the variables that every way through a block sets."""
    names = set()
    for node in block:
        if isinstance(node, ast.If):
            names |= _always_set(node.body) & _always_set(node.orelse)
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            names.add(node.targets[0].id)
    return names


def _read_in(node: ast.If) -> set[str]:
    parts = list(ast.walk(node))
    updated = [part.target for part in parts if isinstance(part, ast.AugAssign)]
    names = [part for part in parts if isinstance(part, ast.Name)]
    return {name.id for name in names if isinstance(name.ctx, ast.Load) or name in updated}


def _old(target: ast.expr) -> ast.expr:
    """Return an expression for what a target holds."""
    if isinstance(target, ast.Tuple):
        return ast.Tuple(list(map(_old, target.elts)), ast.Load())
    if isinstance(target, ast.Attribute):
        return _helper("field", copy.deepcopy(target.value), ast.Constant(target.attr))
    assert isinstance(target, ast.Name)
    return _load(target.id)


def _load(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _store(name: str, value: ast.expr) -> ast.Assign:
    return ast.Assign([ast.Name(name, ast.Store())], value)
