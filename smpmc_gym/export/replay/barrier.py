"""Keep stand-ins out of code that could see through them.

Python's `is`, and any test of a type in compiled code, ask a stand-in nothing. So a stand-in may
enter only the user's own code, and the few packages in `TRUSTED`. All other code is *foreign*.

The barrier is shown all that an environment and its objectives can reach. Most reach nothing
foreign and have no telling `is`, and then it costs nothing. Otherwise each run is traced:

- A foreign function that is written in Python gets real values in place of its arguments.
- Compiled code and `is` have no frame. Where a stand-in may go into one, as `operands.py` reads
  from the line, it is *withdrawn*: export starts again without it, or refuses.
"""

from __future__ import annotations

import builtins
import enum
import functools
import operator
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from types import BuiltinFunctionType, CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np

from smpmc_gym.envs import kinds, user_code
from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.operands import IDENTITY, UNKNOWN, Site, look_up, sites_in, tests_bools
from smpmc_gym.export.replay.script import current
from smpmc_gym.export.standins.base import Substitute, substitutes_in
from smpmc_gym.export.standins.caches import MEMOIZED

T = TypeVar("T")

TRUSTED = frozenset(
    "abc bisect builtins collections collections_abc contextlib copy copyreg dataclasses dis "  # noqa: SIM905
    "enum functools gymnasium heapq inspect itertools logging math minigrid numbers numpy operator "
    "random smpmc_gym time types typing warnings weakref".split()
)
"""The packages that use a value through its operators, or only store it. `_bisect` is `bisect`."""

_IN_A_CALL = "in a call of another library"
_SEE_THROUGH = {id(function) for function in (id, type, operator.is_, operator.is_not)}
_HARMLESS = frozenset({FunctionType, list, tuple, dict, set, np.ndarray})
_NAMED_FREELY = (Substitute, int, float, str, tuple, np.generic, np.ndarray)
"""What a stand-in may be identical to. Containers that have two names are never left out."""


class _Origin(enum.Enum):
    USERS = enum.auto()
    TRUSTED = enum.auto()
    FOREIGN = enum.auto()


class Barrier:
    """Guards the runs of one environment. Set `packages` and `libraries`, and then `meet` all."""

    def __init__(self) -> None:
        self.packages: Collection[str] = ()
        """Those of the environment's own classes."""
        self.libraries: Collection[str] = ()
        """Those of its base classes. They work on its attributes, so they count as the user's."""
        self.is_needed = False
        self.clears_caches = False
        """Whether any code calls `cache_clear`, so that a cached result may go out of date."""
        self._may_call_compiled = self._tests_bools = self._is_running = False
        self._met: set[type] = set()
        self._origins: dict[str | None, _Origin] = {}
        self._sites: dict[CodeType, dict[int | None, list[Site]]] = {}

    def meet(self, value: object) -> None:
        """Take note of something that a run may use."""
        cls = type(value)
        if cls in self._met:
            return
        if cls is FunctionType and self._origin(_home(value)) is _Origin.USERS:
            self._meet_code(value.__code__, value.__globals__, is_running=False)  # type: ignore[attr-defined]
        if not self._is_known(_home(value)) or cls is MEMOIZED or id(value) in _SEE_THROUGH:
            is_code = kinds.kind_of(value) in (kinds.FUNCTION, kinds.CLASS)
            self._expect(compiled=self._is_compiled(value) or not is_code)
        if not callable(value) and cls is not ModuleType:
            self._met.add(cls)

    def meet_all(self, roots: Iterable[object]) -> None:
        """Take note of some functions, and of all that they hold or name."""
        for value in user_code.reached_by_name(roots, self.packages).values():
            self.meet(value)

    def run(self, function: Callable[..., T], *arguments: object) -> T:
        """Call `function`, within a run."""
        current().tests_bools = self._tests_bools
        if self.is_needed:
            return frames.traced(functools.partial(function, *arguments), self._enter)
        tracer, self._is_running = sys.gettrace(), True
        try:
            return function(*arguments)
        finally:
            self._is_running = False
            if self.is_needed:
                sys.settrace(tracer)

    def _expect(self, *, compiled: bool) -> None:
        if compiled and not self._may_call_compiled:
            self._may_call_compiled, self._sites = True, {}
        if self._is_running and not self.is_needed:  # It is in a part of a large table.
            frames.trace_too(self._enter)
        self.is_needed = True

    def _meet_code(self, code: CodeType, scope: dict[str, Any], *, is_running: bool) -> None:
        """Note what some code names. Much of it, such as `render`, never runs."""
        names, inner = user_code.global_names(code), list(user_code.nested_code(code))
        used = user_code.names_in(code)[0]
        self.clears_caches |= "cache_clear" in used
        self._tests_bools |= any(map(tests_bools, inner))
        modules = [scope[name].__name__ for name in names if type(scope.get(name)) is ModuleType]
        is_foreign = any(map(self._is_foreign, modules)) or any(
            map(self._may_be_foreign, _imports(code))
        )
        if is_foreign or {"id", "type"} & (names - scope.keys()) or {"is_", "is_not"} & {*used}:
            self._expect(compiled=is_running)
        elif any(_is_telling(site, [scope, vars(builtins)]) for site in _tests(code)):
            self._expect(compiled=False)

    def _origin(self, module: str | None) -> _Origin:
        if module not in self._origins:
            package = (module or "").partition(".")[0]
            if package.lstrip("_") in TRUSTED:
                self._origins[module] = _Origin.TRUSTED
            elif package in self.libraries or user_code.is_users(module, self.packages):
                self._origins[module] = _Origin.USERS
            else:
                self._origins[module] = _Origin.FOREIGN
        return self._origins[module]

    def _is_foreign(self, module: str | None) -> bool:
        return self._origin(module) is _Origin.FOREIGN

    def _may_be_foreign(self, module: str) -> bool:
        is_new = module not in sys.modules and module.partition(".")[0] not in self.packages
        return self._is_foreign(module) or (is_new and self._origin(module) is _Origin.USERS)

    def _is_known(self, module: str | None) -> bool:
        """Whether a module is trusted, or is the user's and has its functions met."""
        return self._origin(module) is _Origin.TRUSTED or user_code.is_users(module, self.packages)

    def _origin_of(self, frame: FrameType) -> _Origin:
        return self._origin(frame.f_globals.get("__name__"))

    def _caller(self, frame: FrameType) -> FrameType | None:
        """Return the innermost frame around one that is the user's or foreign."""
        outer = frame.f_back
        while outer is not None and self._origin_of(outer) is _Origin.TRUSTED:
            outer = None if outer.f_code is frames.OUTERMOST else outer.f_back
        return outer

    def _enter(self, frame: FrameType, event: str, details: Any) -> frames.Tracer | None:
        origin = self._origins.get(frame.f_globals.get("__name__")) or self._origin_of(frame)
        if origin is _Origin.USERS:
            frame.f_trace_lines = bool(self._sites_of(frame))
            return self._watching(frame)
        if origin is _Origin.FOREIGN and not self._is_called_back(frame):
            _make_arguments_real(frame, self.packages)
        if (caller := frame.f_back) and caller.f_lineno in self._sites.get(caller.f_code, ()):
            frame.f_trace_lines = False
            return self._watching_result
        return None

    def _watching_result(self, frame: FrameType, event: str, details: Any) -> frames.Tracer:
        if event == "return" and type(details) not in kinds.SCALARS:
            self._check_result(frame, details)
        return self._watching_result

    def _is_called_back(self, frame: FrameType) -> bool:
        caller = self._caller(frame)
        return caller is not None and self._origin_of(caller) is _Origin.FOREIGN

    def _watching(self, frame: FrameType) -> frames.Tracer:
        """Return the tracer of a user's frame. It looks before and after each line."""
        line = None

        def trace(frame: FrameType, event: str, details: Any) -> frames.Tracer:
            nonlocal line
            if sites := self._sites_of(frame):
                for site in (*sites.get(line, ()), *sites.get(frame.f_lineno, ())):
                    self._check(site, frame)
                line = frame.f_lineno
            self._watching_result(frame, event, details)
            return trace

        return trace

    def _sites_of(self, frame: FrameType) -> dict[int | None, list[Site]]:
        if (code := frame.f_code) not in self._sites:
            self._meet_code(code, frame.f_globals, is_running=True)
            by_line: dict[int | None, list[Site]] = {}
            for site in sites_in(code):
                if self._may_see_through(site, frame):
                    for line in site.lines:
                        by_line.setdefault(line, []).append(site)
            self._sites[code] = by_line
        return self._sites[code]

    def _may_see_through(self, site: Site, frame: FrameType) -> bool:
        """Whether a site needs watching. What is named by a global function or module is fixed."""
        if site.method != IDENTITY and not (self._may_call_compiled and site.receiver):
            return False
        code, scopes = frame.f_code, (frame.f_globals, frame.f_builtins)
        own = (*code.co_varnames, *code.co_cellvars, *code.co_freevars)
        if not site.receiver or site.receiver[0] in own or site.receiver == ("map",):
            return True
        fixed = (kinds.FUNCTION, kinds.CLASS, kinds.CALL)
        is_fixed = kinds.kind_of(value := look_up(site.receiver, scopes)) in fixed
        is_fixed |= type(value).__module__.startswith("numpy") and callable(value)
        return not is_fixed or self._sees_through(site, scopes)

    def _check(self, site: Site, frame: FrameType) -> None:
        scopes = frame.f_locals, frame.f_globals, frame.f_builtins
        if self._sees_through(site, scopes):
            names = [*site.names, site.receiver] if site.method == IDENTITY else site.names
            self._withdraw([look_up(name, scopes, or_holder=True) for name in names], site)

    def _check_result(self, frame: FrameType, result: object) -> None:
        if (caller := self._caller(frame)) is None:
            return
        if self._origin_of(caller) is _Origin.FOREIGN:
            self._withdraw(result, None)
        for site in self._sites_of(caller).get(caller.f_lineno, ()):
            scopes = caller.f_locals, caller.f_globals, caller.f_builtins
            if frames.offset_of(caller) in site.offsets and self._sees_through(site, scopes):
                self._withdraw(result, site)

    def _withdraw(self, value: object, site: Site | None) -> None:
        is_test = site is not None and site.method == IDENTITY
        for found in substitutes_in(value, None if is_test else self.packages):
            found._withdraw("in a test with `is`" if is_test else _IN_A_CALL)

    def _sees_through(self, site: Site, scopes: Any) -> bool:
        if site.method == IDENTITY:
            return _is_telling(site, scopes)
        if type(receiver := look_up(site.receiver, scopes)) in _HARMLESS:
            return False
        if site.method != "__call__":
            return self._is_compiled(getattr(type(receiver), site.method, None))
        if receiver is map and site.names:
            receiver = look_up(site.names[0], scopes)
        return self._is_compiled(receiver)

    def _is_compiled(self, function: Any) -> bool:
        """Whether calling something runs foreign code that has no frame."""
        cls = type(function)
        if issubclass(cls, functools.partial):
            return self._is_compiled(function.func)
        if cls is MethodType:
            return self._is_compiled(function.__func__)
        if cls is MEMOIZED or id(function) in _SEE_THROUGH:
            return True
        if not callable(function) or cls in (FunctionType, np.ufunc):
            return False
        code = function.__init__ if issubclass(cls, type) else cls.__call__
        return type(code) is not FunctionType and self._is_foreign(_home(function))


def _home(value: Any) -> str | None:
    """Return the name of the module whose code a value is, or runs."""
    cls = type(value)
    if cls is ModuleType:
        return value.__name__  # type: ignore[no-any-return]
    if cls is FunctionType:
        return value.__globals__.get("__name__")  # type: ignore[no-any-return]
    if cls is BuiltinFunctionType:
        return value.__module__ or type(value.__self__).__module__
    if hasattr(cls, "__objclass__"):  # A method of a compiled class.
        return value.__objclass__.__module__  # type: ignore[no-any-return]
    is_named = issubclass(cls, type) or cls.__name__.endswith(("function_or_method", "_function"))
    return value.__module__ if is_named else cls.__module__


@functools.lru_cache(maxsize=1024)
def _imports(code: CodeType) -> list[str]:
    """Return the modules that some code imports by their full names."""
    steps = [s for inner in user_code.nested_code(code) for s in frames.instructions(inner)]
    named = ((at, step) for at, step in enumerate(steps) if step.opname == "IMPORT_NAME")
    return [step.argval for at, step in named if not steps[at - 2].argval]


def _tests(code: CodeType) -> Iterator[Site]:
    for inner in user_code.nested_code(code):
        yield from (site for site in sites_in(inner) if site.method == IDENTITY)


def _is_telling(test: Site, scopes: Any) -> bool:
    """Whether the right side of an `is` may be what a stand-in takes the place of."""
    other = look_up(test.receiver, scopes)
    is_free = issubclass(type(other), _NAMED_FREELY) and not issubclass(type(other), enum.Enum)
    return is_free or other is UNKNOWN or type(other) is property


def _make_arguments_real(frame: FrameType, packages: Collection[str]) -> None:
    variables = frame.f_locals  # A tracer may assign them.
    for name, value in list(variables.items()):
        if type(value) not in kinds.SCALARS and any(True for _ in substitutes_in(value, packages)):
            variables[name] = _real(value, packages)


def _real(value: Any, packages: Collection[str]) -> Any:
    """Return a value with no stand-in in it. A list or a dict stays itself."""
    cls = type(value)
    if issubclass(cls, Substitute):
        return value._real(_IN_A_CALL)
    if cls is tuple:
        return tuple(_real(part, packages) for part in value)
    if cls is list or cls is dict:
        for key, part in list(value.items() if cls is dict else enumerate(value)):
            if issubclass(type(part), Substitute):
                value[key] = _real(part, packages)
    for found in substitutes_in(value, packages):
        found._withdraw(_IN_A_CALL)
    return value
