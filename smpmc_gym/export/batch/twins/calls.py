"""Choose what a twin calls in place of each function, so that the rows stay together if they can.

The user's own functions get twins, and take stand-ins. NumPy and some built-ins have versions that
work on columns. Any other function is given real values, which splits the run where rows differ.
"""

from __future__ import annotations

import bisect
import copy
import dataclasses
import functools
import heapq
import itertools
import operator
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Collection
from types import BuiltinFunctionType, FunctionType, GeneratorType, MethodType
from typing import Any

import numpy as np

from smpmc_gym.envs.stateless import Stateless
from smpmc_gym.export.batch.columns.arithmetic import Function
from smpmc_gym.export.batch.columns.arrays import call_numpy, made_batched
from smpmc_gym.export.batch.columns.protocol import convert
from smpmc_gym.export.batch.columns.rows import Unsafe, leave, running
from smpmc_gym.export.batch.columns.subscripts import join_entries
from smpmc_gym.export.batch.columns.tables import (
    TableList,
    attempt,
    is_data,
    select,
    tabulate,
    variants,
)
from smpmc_gym.export.batch.columns.values import (
    BATCHED,
    BatchArray,
    BatchNumber,
    has_stand_in,
    in_row,
    is_number,
    kind_of,
    pinned,
    spread,
)
from smpmc_gym.export.batch.twins import draws
from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.bytecode import lenient
from smpmc_gym.export.standins.base import substitutes_in
from smpmc_gym.export.standins.caches import MEMOIZED, PrivateCache
from smpmc_gym.export.standins.untracked import UntrackedValue
from smpmc_gym.export.state.snapshot import is_named_tuple

_PASS_ON = frozenset(
    [list, tuple, dict, set, frozenset, range, slice, zip, enumerate, reversed, iter, next]
    + [isinstance, issubclass, super, getattr, setattr, callable, divmod, pow, round, print]
    + [str, repr, format, hash, deque, defaultdict, Counter, OrderedDict]
    + [copy.copy, copy.deepcopy, dataclasses.replace, functools.partial]
    + [itertools.chain, itertools.product, itertools.islice, itertools.accumulate]
    + [heapq.heappush, heapq.heappop, heapq.heapify, bisect.bisect_left, bisect.bisect_right]
    + [getattr(operator, name) for name in "add sub mul lt le gt ge eq ne neg getitem".split()]  # noqa: SIM905
)
"""They store their arguments, or use them only through their operators."""
_MAKERS = frozenset(
    {np.array, np.copy, np.zeros, np.ones, np.empty, np.full, np.ndarray.copy, np.ndarray.flatten}
    | {np.zeros_like, np.ones_like, np.empty_like, np.full_like}
)
"""Their result is a new array, into which the environment may write columns."""
_NUMPY_CALLABLES = (np.ufunc, type(np.sum))
_ITERABLES = (list, tuple, deque, GeneratorType, BatchArray)

packages: Collection[str] = ()
"""Those of the environment's classes. Installed twins put them here."""


def takes_stand_ins(called: Any) -> bool:
    """Whether a function or a class is the user's. Installed twins put their own answer here."""
    return False


def callee(function: Any) -> Any:
    """Return what to call in place of `function`."""
    if (run := running.run) is None:
        return function
    kind = type(function)
    if (kind is BuiltinFunctionType or kind is type) and function in BUILTINS:
        return BUILTINS[function]
    if run.is_speculating:
        raise Unsafe
    if (method := draws.scripted_method(function)) is not None:
        return functools.partial(draws.draw, method)
    if kind is BuiltinFunctionType and function.__module__ is None:
        return _method_of_builtin(function)
    if kind is MethodType and type(function.__self__) is UntrackedValue:
        return functools.partial(_call_untracked, function)
    if kind in (functools.partial, Stateless) and not _is_ours(function.func):
        return functools.partial(callee(function.func), *function.args, **function.keywords)
    inner = function.__func__ if kind is MethodType else function
    if takes_stand_ins(_code_of(inner)):
        return function
    if type(inner) in (MEMOIZED, PrivateCache):
        return functools.partial(_call_memoized, function)
    if kind in _NUMPY_CALLABLES or _is_numpys(function):
        return functools.partial(_call_numpy, function)
    if kind is BuiltinFunctionType and function.__module__ == "math":
        return functools.partial(_call_math, function)
    if kind in (FunctionType, BuiltinFunctionType, type) and function in _PASS_ON:
        return lenient(function)
    return functools.partial(_call_foreign, function)


def _code_of(called: Any) -> Any:
    """Return a function or a class itself, and the `__call__` of any other object."""
    kind = type(called)
    return called if kind is FunctionType or issubclass(kind, type) else kind.__call__


def _is_ours(function: Any) -> bool:
    return type(function) is FunctionType and frames.is_ours(function.__code__)


def _applying(function: Function) -> Function:
    """Return a built-in that calls its first argument as the twin itself would."""
    return lambda first, /, *rest, **named: function(
        callee(first) if callable(first) else first, *rest, **named
    )


def _with_key(named: dict[str, Any]) -> dict[str, Any]:
    """Return keyword arguments whose `key` is called as the twin itself would call it."""
    return named | {"key": callee(named["key"])} if callable(named.get("key")) else named


def _is_numpys(function: Any) -> bool:
    if type(function) is type:
        return issubclass(function, np.generic)
    return type(function) in (FunctionType, BuiltinFunctionType) and function in _OF_NUMPY


def _method_of_builtin(method: BuiltinFunctionType) -> Function:
    kind, name = type(method.__self__), method.__name__
    if kind in (list, deque, TableList) or (kind is dict and name in ("update", "copy")):
        return method
    if kind is dict and name == "get":
        return functools.partial(_get, method.__self__)
    if kind is np.ndarray and name in ("copy", "flatten", "dot", "take", "searchsorted"):
        return functools.partial(_call_numpy, getattr(kind, name), method.__self__)
    return functools.partial(_call_foreign, method)


def _call_foreign(function: Function, /, *arguments: Any, **named: Any) -> Any:
    """Call with real arguments. Code that has no twin might test a stand-in with `is`."""
    return function(*map(_real, arguments), **{name: _real(x) for name, x in named.items()})


def _real(value: Any) -> Any:
    """Return a value with no column in it, however deep. A list or a dict stays itself."""
    if (kind := type(value := pinned(value))) is TableList:
        value.part_rows()
    if (kind is list or kind is dict) and _holds_a_column(value):
        for key, part in list(value.items() if kind is dict else enumerate(value)):
            if type(part) is not BatchArray:
                value[key] = pinned(part)
    if _holds_a_column(value):
        leave("another library is given an object that holds a column")
    return value


def _holds_a_column(value: Any) -> bool:
    return not BATCHED.isdisjoint(map(type, substitutes_in(value, packages)))


def _call_memoized(function: Any, /, *arguments: Any, **named: Any) -> Any:
    """Call a function with a cache from outside the run, so that it makes no stand-in to keep."""
    arguments, named = pinned(arguments), {name: pinned(x) for name, x in named.items()}
    if type(function) is MethodType:
        function, arguments = function.__func__, (function.__self__, *arguments)
    unwrapped = function if type(function) is PrivateCache else function.__wrapped__
    run, running.run = running.run, None
    try:
        return unwrapped(*arguments, **named)
    finally:
        running.run = run


def _call_untracked(method: Function, /, *arguments: Any, **named: Any) -> Any:
    """Call with the first row's arguments: an untracked container notes only their types."""
    return method(*[in_row(x, 0) if has_stand_in(x) else x for x in arguments], **named)


def _call_numpy(function: Function, /, *arguments: Any, **named: Any) -> Any:
    given = (arguments, named)
    if has_stand_in(given) and is_data(given) and "out" not in named:
        return call_numpy(function, arguments, named)
    if has_stand_in(given) and "out" not in named and UntrackedValue not in map(type, arguments):
        result = _call_foreign(function, *arguments, **named)
    else:
        result = function(*arguments, **named)
    is_new = function in _MAKERS and "copy" not in named
    return made_batched(result) if is_new else result


def _get(table: Any, key: Any, default: Any = None) -> Any:
    if not has_stand_in(key) or not is_data(key):
        return table.get(key, default)
    keys, which = variants(key)
    return join_entries(attempt(lambda: [table.get(real, default) for real in keys]), which)


def _pure(function: Function) -> Function:
    def call(*arguments: Any, **named: Any) -> Any:
        if has_stand_in((arguments, named)) and is_data((arguments, named)):
            return tabulate(function, arguments, named)
        return lenient(function)(*arguments, **named)

    return call


def _call_math(function: Function, /, *arguments: Any, **named: Any) -> Any:
    """Call a function of `math`, to which a named tuple is a tuple like any other."""
    return _pure(function)(*[tuple(x) if is_named_tuple(x) else x for x in arguments], **named)


def _of_one(function: Function, batched: Function) -> Function:
    """Return a built-in that hands a call with a batched value as its only argument on."""

    def call(*arguments: Any, **named: Any) -> Any:
        if len(arguments) == 1 and not named and type(arguments[0]) in BATCHED:
            return batched(arguments[0])
        return lenient(function)(*arguments, **named)

    return call


def _extreme(function: Function, beats: Function) -> Function:
    def call(*arguments: Any, **named: Any) -> Any:
        if named or not arguments or (len(arguments) == 1 and type(arguments[0]) not in _ITERABLES):
            return lenient(function)(*arguments, **_with_key(named))
        items = list(arguments[0]) if len(arguments) == 1 else arguments
        if BatchNumber not in map(type, items) or not all(map(is_number, items)):
            return function(items)
        best = items[0]
        for item in items[1:]:
            wins = beats(item, best)
            if type(wins) is BatchNumber:
                best = select(wins._data, item, best)
            elif wins:
                best = item
        return best

    return call


def _quantifier(function: Function, combine: Function) -> Function:
    def call(items: Any, /) -> Any:
        if type(items) is BatchArray and items._data.ndim == 2:
            return BatchNumber(combine(items._data, axis=1), bool)
        if type(items) in (list, tuple) and has_stand_in(items) and all(map(is_number, items)):
            return BatchNumber(combine([spread(item) != 0 for item in items], axis=0), bool)
        return function(items)

    return call


def _sum(items: Any, /, *start: Any, **named: Any) -> Any:
    """Do as `sum`, which from Python 3.12 is more precise on floats than adding them up."""
    if sys.version_info >= (3, 12) and type(items) in _ITERABLES:
        items = list(items)
        if float in map(kind_of, [*items, *start, *named.values()]):
            return _pure(sum)(items, *start, **named)
    return lenient(sum)(items, *start, **named)


def _sorted(items: Any, /, **named: Any) -> Any:
    is_numbers = type(items) in (list, tuple) and all(map(is_number, items))
    return (_pure(sorted) if is_numbers else sorted)(items, **_with_key(named))


def _has_attribute(owner: Any, name: str) -> bool:
    return lenient(hasattr)(in_row(owner, 0) if type(owner) in BATCHED else owner, name)


def _type(*arguments: Any, **named: Any) -> Any:
    if len(arguments) == 1 and type(arguments[0]) is TableList:
        return list
    return _of_one(type, kind_of)(*arguments, **named)


def _identity(value: Any) -> int:
    if type(value) is TableList:
        value.part_rows()
    return leave("the id of a number is used") if type(value) is BatchNumber else id(value)


_OF_NUMPY = frozenset({*_MAKERS, np.asarray, np.asanyarray, np.arange, np.isscalar})
BUILTINS: dict[Any, Function] = {
    **{kind: _of_one(kind, functools.partial(convert, kind)) for kind in (bool, int, float)},
    type: _type,
    abs: abs,
    len: _of_one(len, len),
    min: _extreme(min, operator.lt),
    max: _extreme(max, operator.gt),
    any: _quantifier(any, np.any),
    all: _quantifier(all, np.all),
    sum: _sum,
    sorted: _sorted,
    hasattr: _has_attribute,
    **{function: _applying(function) for function in (map, filter, functools.reduce)},
    id: _identity,
}
