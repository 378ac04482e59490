"""Put twins in place of the user's functions while batches run, and give them their helpers."""

from __future__ import annotations

import builtins
import dis
import functools
import itertools
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from smpmc_gym.envs.user_code import is_users, nested_code
from smpmc_gym.export.batch.columns.rows import leave, running
from smpmc_gym.export.batch.columns.subscripts import (
    JOINERS,
    MAPPINGS,
    SEQUENCES,
    Partly,
    PickedRows,
    Use,
    get_item,
    real_container,
    set_item,
)
from smpmc_gym.export.batch.columns.values import BatchArray, has_stand_in, pinned
from smpmc_gym.export.batch.twins import calls, conditions, guarded
from smpmc_gym.export.batch.twins.rewriting import rewritten

_CONTAINERS = frozenset(
    {*SEQUENCES, *MAPPINGS, *JOINERS, np.ndarray, BatchArray, PickedRows, Partly}
)
_TOY_TEXT = "gymnasium.envs.toy_text."
"""The environments that Gymnasium ships are written as a user's are."""
_FOR_DATACLASSES = "__create_fn__"


class Twins:
    """The twins of one environment's functions. `packages` are those of its classes."""

    def __init__(self, packages: Collection[str]) -> None:
        self._packages = packages
        self._of_code: dict[int, tuple[CodeType, CodeType | None]] = {}
        self._made: set[int] = set()
        self._users: dict[str | None, bool] = {}
        self._undo = ExitStack()

    @contextmanager
    def installed(self, functions: Iterable[tuple[FunctionType, CodeType]]) -> Iterator[bool]:
        """Swap the code of functions, each given with its own. Yield whether all have a twin."""
        global _is_twin
        with self._undo:
            _is_twin = self.adopt
            yield all([self._install(function, code) for function, code in functions])  # noqa: C419

    def adopt(self, called: Any) -> bool:
        """Whether a function or a class may be given stand-ins. A function gets its twin now."""
        if type(called) is not FunctionType:
            return self._is_users(called.__module__)
        if id(called.__code__) in self._made:
            return True
        module = called.__globals__.get("__name__")
        return self._is_users(module) and self._install(called, called.__code__)

    def _is_users(self, module: str | None) -> bool:
        if module not in self._users:
            is_toy = (module or "").startswith(_TOY_TEXT)
            self._users[module] = is_toy or is_users(module, self._packages)
        return self._users[module]

    def _install(self, function: FunctionType, code: CodeType) -> bool:
        if id(code) not in self._of_code:
            scope = function.__globals__
            twin = rewritten(code, scope) or _renamed(code, scope)
            self._of_code[id(code)] = code, twin
            self._made.update(map(id, nested_code(twin)) if twin else ())
        if (twin := self._of_code[id(code)][1]) is not None:
            self._undo.callback(setattr, function, "__code__", function.__code__)
            function.__code__ = twin
        return twin is not None


def _is_twin(called: Any) -> bool:
    return False


def _renamed(code: CodeType, scope: dict[str, Any]) -> CodeType | None:
    """Without its source, code can only be given other built-ins and another NumPy."""
    if _FOR_DATACLASSES in code.co_qualname:
        return code
    if any(map(_tests_identity, nested_code(code))):
        return None
    return _with_names(code, scope)


def _tests_identity(code: CodeType) -> bool:
    steps = list(dis.get_instructions(code))
    return any(
        step.opname.startswith("MATCH_")
        or (step.opname == "IS_OP" and (before.opname, before.argval) != ("LOAD_CONST", None))
        for before, step in itertools.pairwise(steps)
    )


def _with_names(code: CodeType, scope: dict[str, Any]) -> CodeType:
    body, names = bytearray(code.co_code), list(code.co_names)
    for step, following in itertools.pairwise(dis.get_instructions(code)):
        if step.opname != "LOAD_GLOBAL" or step.arg is None or len(names) >= 128:
            continue
        is_owner = following.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if is_owner and scope.get(step.argval) is np:
            name = "<numpy>"
        elif step.arg & 1 and not is_owner and step.argval not in scope:  # It starts a call.
            name = f"<batched {step.argval}>"
            name = name if hasattr(builtins, name) else f"<{step.argval}>"
        else:
            continue
        if hasattr(builtins, name):
            names += [name] * (name not in names)
            body[step.offset + 1] = names.index(name) << 1 | step.arg & 1
    constants = [_with_names(c, scope) if type(c) is CodeType else c for c in code.co_consts]
    return code.replace(co_code=bytes(body), co_names=tuple(names), co_consts=tuple(constants))


class _NumPy(ModuleType):
    """What code without source sees as NumPy."""

    def __getattr__(self, name: str) -> Any:
        member = getattr(np, name)
        return _callee(member) if name in ("array", "asarray", "zeros", "ones", "full") else member


class _Subscripted:
    """Takes a container's place in one subscript."""

    __slots__ = ("_container", "_use")

    def __init__(self, container: Any, use: Use) -> None:
        self._container = container
        self._use = use

    def __getitem__(self, index: Any) -> Any:
        return get_item(self._container, index, self._use)

    def __setitem__(self, index: Any, value: Any) -> None:
        set_item(self._container, index, value)

    def __delitem__(self, index: Any) -> None:
        del real_container(self._container)[index]


def _subscripted(use: Use, container: Any) -> Any:
    if running.run is not None and type(container) in _CONTAINERS:
        return _Subscripted(container, use)
    return conditions.readable(container)


def _callee(function: Any) -> Any:
    return calls.callee(function, _is_twin)


def _subject(value: Any) -> Any:
    """Return the real subject of a `match`, whose patterns may look at all that it holds."""
    value = pinned(value)
    if running.run is not None and (has_stand_in(value) or _has_fields(value)):
        leave("`match` looks into a list, a dict or an object")
    return value


def _has_fields(value: Any) -> bool:
    if type(value) in (tuple, list):
        return any(map(_has_fields, value))
    return not conditions.is_data(value)


_HELPERS: dict[str, object] = {
    "callee": _callee,
    "at": functools.partial(_subscripted, Use.ANY),
    "through": functools.partial(_subscripted, Use.SUBSCRIPT),
    "compared": functools.partial(_subscripted, Use.COMPARISON),
    "truth": bool,
    "not": conditions.negation,
    "and": conditions.both,
    "or": conditions.either,
    "if": conditions.choose,
    "between": conditions.between,
    "eq": conditions.equal,
    "ne": conditions.unequal,
    "in": conditions.contains,
    "is": conditions.identical,
    "plain": conditions.plain,
    "readable": conditions.readable,
    "holder": conditions.holder,
    "mixed": conditions.is_mixed,
    "test": guarded.guard_of,
    "unless": guarded.unless,
    "merged": guarded.merged,
    "unset": guarded.UNSET,
    "number": guarded.number,
    "field": guarded.field,
    "maybe": guarded.maybe,
    "kept": guarded.kept,
    "real": pinned,
    "subject": _subject,
    "numpy": _NumPy("numpy"),
    **{f"batched {real.__name__}": batched for real, batched in calls.BUILTINS.items()},
}
# They stay, as another thread may be running a twin.
vars(builtins).update({f"<{name}>": helper for name, helper in _HELPERS.items()})
