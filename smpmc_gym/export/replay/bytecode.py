"""Read the user's functions for what a stand-in would miss, and give them lenient built-ins.

Python demands a real number of `float(x)` or `len(x)`. That would refuse `float(rng.random()) < p`,
and keep a counter in the state only because `info` has `int(self.steps)`. So while export runs, the
user's functions call lenient versions of such built-ins, which pass a stand-in on.
"""

from __future__ import annotations

import builtins
import functools
import itertools
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

from smpmc_gym.envs.user_code import names_in, nested_code
from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.patches import with_globals_replaced
from smpmc_gym.export.replay.script import active
from smpmc_gym.export.standins.cards import Hidden, HiddenArray, HiddenText
from smpmc_gym.export.standins.draw import Draw
from smpmc_gym.export.standins.draw_array import DrawArray
from smpmc_gym.export.standins.parameter import LazyNumber, LazyTuple
from smpmc_gym.export.standins.probability import Probability
from smpmc_gym.export.standins.tripwire import Tripwire
from smpmc_gym.export.standins.untracked import UntrackedValue


@functools.lru_cache(maxsize=1024)
def tested_by_identity(code: CodeType) -> frozenset[str]:
    """Return the attributes in lines with `a is b`, which a stand-in cannot notice."""
    found: set[str] = set()
    for inner in nested_code(code):
        steps = [
            (step, step.positions and step.positions.lineno) for step in frames.instructions(inner)
        ]
        pairs = itertools.pairwise(steps)
        lines = {
            at for (a, _), (b, at) in pairs if b.opname == "IS_OP" and a.opname != "LOAD_CONST"
        }
        found.update(
            step.argval for step, at in steps if at in lines and step.opname == "LOAD_ATTR"
        )
    return frozenset(found)


@functools.lru_cache(maxsize=1024)
def operations_in(code: CodeType) -> frozenset[str]:
    """Return the names of the instructions in some code."""
    return frozenset(s.opname for inner in nested_code(code) for s in frames.instructions(inner))


def with_lenient_builtins(code: CodeType, scope: dict[str, Any]) -> CodeType:
    """Return code whose calls of built-ins are lenient. `scope` has the globals that hide some."""
    return _lenient_code(code, code.co_filename, frozenset(_LENIENT.keys() - scope.keys()))


def lenient(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the lenient version of a built-in, or the function itself if there is none."""
    is_builtin = getattr(builtins, function.__name__, None) is function
    return _LENIENT.get(function.__name__, function) if is_builtin else function


@functools.lru_cache(maxsize=1024)
def _lenient_code(code: CodeType, file: str, names: frozenset[str]) -> CodeType:
    """`file` tells apart code objects that Python takes for equal."""
    return with_globals_replaced(
        code, lambda use: _LENIENT[use.name] if use.is_called and use.name in names else None
    )


@functools.cache
def reads_this_python() -> bool:
    """Whether all that export looks for in bytecode is found in a sample. Each release moves it."""
    sample = _sample.__code__
    patched = FunctionType(with_lenient_builtins(sample, {}), {})
    return (
        tested_by_identity(sample) == {"first", "second"}
        and names_in(sample)[1] == {"same"}
        and {"IS_OP", "MATCH_MAPPING"} <= operations_in(sample)
        and frames.has_handler(sample)
        and patched(Draw.__new__(Draw), None) is float
    )


def _sample(draw: Any, pair: Any) -> type:
    try:
        pair.same = pair.first is pair.second
    except AttributeError:
        match pair:
            case {}:
                pass
    return type(draw)


class _Lenient:
    """A built-in that hands a call with a stand-in as its only argument to `passes`."""

    def __init__(self, real: Any, passes: dict[type, Callable[[Any], Any]]) -> None:
        self._real = real
        self._passes = passes

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if len(arguments) == 1 and not named and type(arguments[0]) in self._passes:
            return self._passes[type(arguments[0])](arguments[0])
        return self._real(*arguments, **named)

    def __getitem__(self, item: Any) -> Any:
        return self._real[item]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle by name, so that patched code has the same helpers in a worker."""
        return lenient, (self._real,)


def _print(*arguments: Any, **named: Any) -> None:
    if active.script is None:
        print(*arguments, **named)


def _has_attribute(owner: Any, name: str) -> bool:
    """Do as `hasattr`. An untracked value has the methods of all that it might stand for."""
    return hasattr(owner._settle() if type(owner) is UntrackedValue else owner, name)


def _number(real: Any) -> dict[type, Callable[[Any], Any]]:
    return {UntrackedValue: UntrackedValue.summary, LazyNumber: lambda value: value._map(real)}


_DISGUISED = (
    *(Draw, DrawArray, Probability, UntrackedValue, Tripwire),
    *(LazyNumber, LazyTuple, Hidden, HiddenArray, HiddenText),
)
"""The stand-ins whose `__class__` is that of the real value."""
_LENIENT: dict[str, Callable[..., Any]] = {
    "float": _Lenient(float, _number(float) | {Draw: Draw.item, Probability: Probability.item}),
    "int": _Lenient(int, _number(int)),
    **{f.__name__: _Lenient(f, {UntrackedValue: UntrackedValue.summary}) for f in (len, str)},
    **{
        f.__name__: _Lenient(f, {UntrackedValue: UntrackedValue.__copy__})
        for f in (list, tuple, dict, set, sum)
    },
    **{f.__name__: _Lenient(f, {UntrackedValue: UntrackedValue._element}) for f in (max, min)},
    "type": _Lenient(type, dict.fromkeys(_DISGUISED, lambda value: value.__class__)),
    "callable": _Lenient(callable, {UntrackedValue: UntrackedValue._settle}),
    "hasattr": _has_attribute,
    "print": _print,
}
