"""Find everything that an environment can change: in itself, its wrappers, classes and modules.

What exists before the first step keeps its identity, and is watched. `Watcher.moving` lists the
places that were seen to change; their values are the state.
"""

from __future__ import annotations

import enum
import functools
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterable
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs.instances import packages_of
from smpmc_gym.envs.parameters import UndecidedParameter
from smpmc_gym.envs.user_code import SCALARS, callees, is_plain_object, is_users, slot_names
from smpmc_gym.export.replay import bytecode
from smpmc_gym.export.replay.script import Unsaved, halt, refuse
from smpmc_gym.export.standins.base import is_stand_in
from smpmc_gym.export.standins.generators import GENERATORS, SCRIPTED
from smpmc_gym.export.standins.global_generators import replacement_for, state_of
from smpmc_gym.export.standins.tripwire import Tripwire
from smpmc_gym.export.standins.untracked import CONTAINERS
from smpmc_gym.export.state.locations import (
    Contents,
    NamedRecord,
    Record,
    Swaps,
    WatchList,
    guarded,
)
from smpmc_gym.export.state.modules import ModuleVariables, Variables
from smpmc_gym.export.state.references import is_code, is_foreign, is_inert, is_opaque, owned_by
from smpmc_gym.export.state.schema import Ignored, Role, StateSchema
from smpmc_gym.export.state.shared import class_data
from smpmc_gym.export.state.watcher import Watcher, learn

UNSEEN = frozenset(
    "spec _cached_spec _saved_kwargs _ezpickle_args _ezpickle_kwargs _np_random_seed".split()  # noqa: SIM905
)
"""Gymnasium's own bookkeeping in an environment. In other objects these names are the user's."""

_LARGE_TABLE, _LARGE_LIST, _LARGE_ARRAY_BYTES = 16, 256, 1 << 16


class StateFinder:
    """Walks all that an environment can reach, and swaps stand-ins in until it is suspended."""

    def __init__(self, schema: StateSchema, ignored: Ignored) -> None:
        self.watcher = Watcher(schema)
        self.never_dropped: set[str] = set()
        self.operations: set[str] = set()
        """The names of the instructions in the user's code."""
        self.generators: list[tuple[str, Any, object]] = []
        """Real generators that could not be replaced, each with its path and its state."""
        self.replaced: dict[int, Any] = {}
        """What took the place of each generator and foreign object, by its id."""
        self.own_code: dict[FunctionType, CodeType] = {}
        """The user's functions, each with the code that it has outside the export."""
        self.libraries: set[str] = set()
        """The packages that the environment's classes derive from."""
        self.inventory: list[Any] = []
        """The objects that keep their identity, as far as they were found before any run."""
        self._schema = schema
        self._ignored = ignored
        self._swaps = Swaps()
        self._group = self.watcher.main
        self._parts: dict[int, WatchList] = {}
        self._known: dict[int, tuple[WatchList, Any]] = {}
        self._private: dict[int, str] = {}
        self.packages: Collection[str] = ()
        self._waiting: list[tuple[Any, str]] = []
        self._followed: set[tuple[int, str]] = set()
        self._guards: list[tuple[Any, Any]] = []

    def add_layers(self, layers: list[gym.Env], saved: Collection[str] | None) -> None:
        """Watch an environment and its wrappers, but for what its adapter has `saved`.

        None says that it saves nothing, and no names that it saves all of the environment.
        """
        self.packages = packages_of(layers[0])
        self._variables = ModuleVariables(self.packages)
        self._known |= {id(layer): (self.watcher.main, layer) for layer in layers}
        for kind in {kind for layer in layers for kind in type(layer).__mro__}:
            self.libraries.add(kind.__module__.partition(".")[0])
            self._ignored.add_scope(f"{kind.__name__}.")
        for layer in layers:
            is_wrapper = isinstance(layer, gym.Wrapper)
            if not is_wrapper:
                self._script_generator(layer)
            if is_wrapper:
                self._walk_object(layer, f"{type(layer).__name__}.")
            elif saved is None or saved:
                self._walk_object(layer, "", frozenset(saved or ()))
        self._walk_waiting()
        self.inventory = [value for _, value in self._known.values()]
        self.watcher.number_members()

    def holds(self, value: Any) -> bool:
        """Whether `value` keeps its identity. From now on it is compared after every step."""
        if (entry := self._known.get(id(value))) is not None:
            self.watcher.compare_always(entry[0])
        return entry is not None

    def audit(self) -> None:
        """Compare even what is guarded, in case compiled code has gone round the guard."""
        changed = self.watcher.has_missed_a_change()
        if changed or any(twin != original for twin, original in self._guards):
            if "*" in self._schema.unguarded:
                refuse("changes between the steps of an export. Is another thread using it?")
            learn(self._schema.unguarded, "*")

    def suspend(self) -> None:
        """Give the environment, its classes and its modules back their own code and data."""
        if self._swaps.are_in:
            for member in self.watcher.members:
                member.undo()
            self._swaps.take_out()

    def resume(self) -> None:
        """Swap the stand-ins in again."""
        self._swaps.put_in()

    def _walk_waiting(self) -> None:
        while self._waiting:
            value, path = self._waiting.pop()
            if type(value) is tuple:
                self._visit(value, path)
            elif id(value) in self._private:
                self._schema.unguarded.add(self._private[id(value)])
                learn(self._schema.in_place, self._private[id(value)])
            elif id(value) not in self._known:
                self._known[id(value)] = self._group, value
                self._walk(value, path)
            elif self._known[id(value)][0] is not self._group:
                self.holds(value)

    def _visit(self, values: Iterable[Any], path: str) -> None:
        self._waiting += [(value, path) for value in values if type(value) not in SCALARS]

    def _walk(self, value: Any, path: str) -> None:
        kind = type(value)
        if _is_ours(value):
            self._visit([value.__repr__.__self__] if kind in weakref.ProxyTypes else (), path)
        elif issubclass(kind, np.generic):
            self._visit([value.base], path)  # A row of a structured array is a view.
        elif issubclass(kind, enum.Enum) and is_users(kind.__module__, self.packages):
            self._walk_object(value, f"{kind.__name__}.{value.name}.")
        elif issubclass(kind, list | dict | set | deque | np.ndarray):
            self._walk_container(value, path)
        elif issubclass(kind, tuple | frozenset):
            self._visit(value, path)
        elif issubclass(kind, type):
            self._walk_class(value)
        elif kind is FunctionType:
            self._walk_function(value)
        elif kind is ModuleType:
            self._walk_variables(self._variables.of_module(value))
        elif is_inert(value):
            return
        elif issubclass(kind, GENERATORS):
            self.generators.append((path, value, state_of(value)))
        elif issubclass(kind, gym.Space):
            self._script_generator(value)
            self.watcher.add(Record(vars(value), f"{path}."), self._group)
            spaces = getattr(value, "spaces", ())
            self._visit(spaces.values() if isinstance(spaces, dict) else spaces, path)
        elif kind is weakref.ref:
            self._visit([value()], path)
        elif (held := callees(value)) is not None:
            self._visit(held, path)
        elif id(value) in self.replaced:  # It has another name, which no tripwire can take.
            learn(self._schema.touched, kind)
        elif kind is SimpleNamespace or is_plain_object(value):
            self._walk_object(value, f"{path}.")
        elif is_opaque(value):
            self._save_whole(value, path)

    def _save_whole(self, value: Any, path: str) -> None:
        """An object of compiled code, such as an iterator, cannot be watched, only copied."""
        if not self._schema.may_go_by_value(path):
            halt(Unsaved(type(value).__name__, path, "it is in compiled code, and shared"))
        learn(self._schema.by_value, path)

    def _walk_container(self, container: Any, path: str) -> None:
        if isinstance(container, np.ndarray):
            self._walk_array(container, path)
            return
        parts = container.values() if isinstance(container, dict) else container
        if type(container) in (list, dict) and not SCALARS.issuperset(map(type, parts)):
            keys = container if type(container) is dict else range(len(container))
            for key in [key for key in keys if type(container[key]) is not tuple]:
                self._replace(container[key], functools.partial(container.__setitem__, key))
        self.watcher.add(Contents(container, path), self._group)
        self._visit(parts, path)
        if isinstance(container, dict):
            self._visit(container, path)
        if type(container) not in CONTAINERS and hasattr(container, "__dict__"):
            self._walk_object(container, f"{path}.")

    def _walk_array(self, array: Any, path: str) -> None:
        self._visit(array.flat if array.dtype == object else (), path)
        self._visit([array.base] if isinstance(array.base, np.ndarray) else (), path)
        if array.nbytes < _LARGE_ARRAY_BYTES or not self._may_guard(path):
            self.watcher.add(Contents(array, path), self._group)
            return
        self.watcher.members.append(Contents(array, path))
        if array.flags.writeable:
            self._swaps.add(True, False, functools.partial(_set_writeable, array))

    def _walk_object(self, value: Any, prefix: str, unseen: frozenset[str] = frozenset()) -> None:
        if isinstance(value, gym.Env) and not isinstance(value, gym.Wrapper):
            self._script_generator(value)
        self._visit([type(value)], prefix)
        if hasattr(value, "__dict__"):
            unseen |= UNSEEN if isinstance(value, gym.Env) else frozenset()
            self._walk_record(Record(vars(value), prefix, unseen))
        if names := slot_names(value):
            self._walk_record(NamedRecord(value, names, prefix))

    def _walk_class(self, kind: type) -> None:
        if not is_users(kind.__module__, self.packages):
            return
        self._visit(kind.__bases__, "")
        self._visit([v for v in vars(kind).values() if is_code(v)], kind.__name__)
        if data := class_data(kind):
            self._walk_record(NamedRecord(kind, data, f"{kind.__name__}."))

    def _walk_function(self, function: FunctionType) -> None:
        if not is_users(function.__globals__.get("__name__"), self.packages):
            return
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            # From Python 3.14, annotations close over the namespace of their class.
            if name != "__classdict__" and self._is_new(cell, ""):
                self._known[id(cell)] = self._group, cell
                self._walk_record(NamedRecord(cell, ["cell_contents"], f"{name}."))
        defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        self._visit(defaults, function.__name__)
        self._walk_record(Record(vars(function), f"{function.__name__}."))
        self.operations |= bytecode.operations_in(function.__code__)
        self.never_dropped |= bytecode.tested_by_identity(function.__code__)
        self._walk_variables(self._variables.of_function(function))
        self.own_code[function] = function.__code__
        lenient = bytecode.with_lenient_builtins(function.__code__, function.__globals__)
        self._swaps.add(
            function.__code__, lenient, functools.partial(setattr, function, "__code__")
        )

    def _walk_variables(self, variables: Variables) -> None:
        for scope, name in variables:
            self.watcher.compare_always(self._group)  # Code outside a guarded part may use it too.
            self._ignored.add_scope(f"{scope.get('__name__')}.")
            self._walk_record(NamedRecord(scope, [name], f"{scope.get('__name__')}."))

    def _is_new(self, owner: Any, name: str) -> bool:
        count = len(self._followed)
        self._followed.add((id(owner), name))
        return len(self._followed) > count

    def _walk_record(self, record: Record) -> None:
        for name, value in list(record.base.items()):
            path = record.prefix + name
            if name in record.unseen:
                continue
            by_value = self._ignored(path) or self._take_by_value(value, path)
            has_stand_in = self._schema.roles.get(path, Role.KEPT) is not Role.KEPT
            if by_value or (has_stand_in and value is not None):
                self.watcher.move(record, name)
            if not by_value and type(value) not in SCALARS:
                write = functools.partial(self.watcher.rebase, record, name)
                if not self._replace(value, write) and not self._guard(value, path, write):
                    self._visit([value], path)
        self.watcher.add(record, self._group)

    def _replace(self, value: Any, write: Callable[[Any], None]) -> bool:
        """Put a scripted generator in place of a real one, or a tripwire in a foreign object's."""
        if id(value) not in self.replaced:
            if type(value) in CONTAINERS or _is_ours(value):
                return False
            if (other := replacement_for(value) or self._tripwire_for(value)) is None:
                return False
            self.replaced[id(value)] = other
        self._swaps.add(value, self.replaced[id(value)], write)
        return True

    def _tripwire_for(self, value: Any) -> Tripwire | None:
        kind, schema = type(value), self._schema
        if kind in schema.touched or not schema.has_tripwires or id(value) in self._known:
            return None
        if issubclass(kind, (gym.Space, weakref.ref, *GENERATORS)):
            return None
        if not (is_opaque(value) or is_foreign(value, self.libraries)):
            return None
        return Tripwire(functools.partial(learn, schema.touched, kind), value)

    def _script_generator(self, holder: Any) -> None:
        real, scripted = getattr(holder, "_np_random", None), SCRIPTED[np.random.Generator]
        self._swaps.add(real, scripted, functools.partial(setattr, holder, "_np_random"))

    def _take_by_value(self, value: Any, path: str) -> bool:
        if path not in self._schema.by_value or path in self._schema.in_place:
            return False
        owned = list(owned_by(value))
        if any(id(part) in self._known or id(part) in self._private for part in owned):
            learn(self._schema.in_place, path)
        if any(_is_ours(part) or is_plain_object(part) or is_code(part) for part in owned):
            learn(self._schema.in_place, path)
        self._private |= dict.fromkeys(map(id, owned), path)
        self.watcher.members += [Contents(part, path) for part in owned if type(part) in CONTAINERS]
        return True

    def _may_guard(self, path: str) -> bool:
        return not self._schema.unguarded & {path, "*"}

    def _guard(self, value: Any, path: str, write: Callable[[Any], None]) -> bool:
        """Compare a large table only in the parts that a step reaches: time stays linear."""
        if (
            type(value) not in (list, dict)
            or len(value) < _LARGE_TABLE
            or not self._may_guard(path)
        ):
            return False
        first = next(iter(value.values() if type(value) is dict else value))
        if id(value) in self._known or id(value) in self._private:
            return False
        if len(value) < _LARGE_LIST and type(first) not in (list, dict):
            return False
        change = functools.partial(learn, self._schema.unguarded, path)
        twin = guarded(value, functools.partial(self._reach, path), change)
        self._private[id(value)] = path
        self._known[id(twin)] = self.watcher.main, twin
        self._guards.append((twin, value))
        self._swaps.add(value, twin, write)
        return True

    def _reach(self, path: str, part: Any) -> None:
        if type(part) in SCALARS:
            return
        if (group := self._parts.get(id(part))) is None:
            group = self._group = self._parts[id(part)] = WatchList()
            self._visit([part], path)
            self._walk_waiting()
            self._group = self.watcher.main
        self.watcher.compare_once(group)


def _is_ours(value: Any) -> bool:
    """Such a value must not even be asked for its class."""
    kind = type(value)
    return kind in weakref.ProxyTypes or is_stand_in(value) or issubclass(kind, UndecidedParameter)


def _set_writeable(array: Any, is_writeable: bool) -> None:
    if is_writeable and isinstance(array.base, np.ndarray):
        _set_writeable(array.base, True)
    array.flags.writeable = is_writeable
