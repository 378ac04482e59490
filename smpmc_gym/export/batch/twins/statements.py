"""Rewrite statements, so that an `if` that only assigns keeps its rows together.

Each assignment under a test on which the rows disagree is made in all of them: it gives the new
value where the test holds, and the old one elsewhere. If that cannot be done, the run splits.
"""

from __future__ import annotations

import ast
import copy
import itertools
from collections.abc import Iterable

from smpmc_gym.export.batch.twins.expressions import (
    TRUTH,
    ExpressionRewriter,
    helper,
    is_simple,
    lambda_of,
)


class StatementRewriter(ExpressionRewriter):
    """Adds the statements to what its base class rewrites."""

    def __init__(self) -> None:
        super().__init__()
        self._guards = (f"<guard {number}>" for number in itertools.count())

    def visit_If(self, node: ast.If) -> ast.stmt | list[ast.stmt]:
        if not all(map(_only_assigns, node.body + node.orelse)):
            return self.visit_While(node)
        # What every row will set, and none reads, need have no value to begin with.
        unset = sorted(_always_set([node]) - _read_in(node))
        clearing = [ast.copy_location(_store(name, _load("<unset>")), node) for name in unset]
        test, *rest = self._flattened(node, None)
        return [test, *clearing, *rest]

    def visit_While(self, node: ast.If | ast.While) -> ast.stmt:
        node.test = self._used(node.test, TRUTH)
        node.body, node.orelse = self._block(node.body), self._block(node.orelse)
        return node

    def visit_Match(self, node: ast.Match) -> ast.Match:
        """Patterns test types, and `True`, without asking a stand-in."""
        node.subject = helper("subject", self.visit(node.subject))
        for case in node.cases:
            case.guard = case.guard and self.visit(case.guard)
            case.body = self._block(case.body)
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AnnAssign:
        node.target, node.value = self.visit(node.target), node.value and self.visit(node.value)
        return node

    def _flattened(self, node: ast.If, outer: str | None) -> list[ast.stmt]:
        """`outer` is the variable that says in which rows the statement runs, if not in all."""
        then, otherwise = next(self._guards), next(self._guards)
        if outer is None:
            holds, fails = self._used(node.test, TRUTH), helper("not", _load(then))
        else:
            holds = helper("and", _load(outer), self._later(node.test, TRUTH), _load(TRUTH))
            fails = helper("unless", _load(outer), _load(then))
        flat: list[ast.stmt] = [_store(then, helper("test", holds)), _store(otherwise, fails)]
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
                yield ast.If(helper("mixed", _load(guard)), [merged], [plain])

    def _merged(self, node: ast.Assign | ast.AugAssign, guard: str) -> ast.stmt:
        target = node.targets[0] if isinstance(node, ast.Assign) else node.target
        new, old = self._later(node.value), lambda_of(_old(target))
        if isinstance(node, ast.AugAssign):
            new.body = ast.BinOp(helper("number", _old(target)), node.op, new.body)
        return ast.Assign([target], helper("merged", _load(guard), new, old))


def _only_assigns(node: ast.stmt) -> bool:
    if isinstance(node, ast.If):
        return is_simple(node.test) and all(map(_only_assigns, node.body + node.orelse))
    if isinstance(node, ast.Assign):
        return len(node.targets) == 1 and _is_place(node.targets[0]) and is_simple(node.value)
    if isinstance(node, ast.AugAssign):
        return _is_place(node.target) and is_simple(node.value)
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
        return helper("field", copy.deepcopy(target.value), ast.Constant(target.attr))
    assert isinstance(target, ast.Name)
    return _load(target.id)


def _load(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _store(name: str, value: ast.expr) -> ast.Assign:
    return ast.Assign([ast.Name(name, ast.Store())], value)
