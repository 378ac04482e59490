"""Find everything that an environment can change: in itself, its wrappers, classes and modules.

The walk starts at the layers, and opens each object as `envs.kinds` says. What it meets exists
before the first step, so it keeps its identity and is watched: `Watcher.moving` lists the places
that were seen to change, and their values are the state. On the way, generators are replaced by
scripted ones, and objects that cannot be looked into by tripwires.

Comparing everything after every step would cost too much. So a large table is guarded, and only
the parts that a step takes from it are walked and compared. A container that changes and has one
name only is saved by value, and not watched at all. Whenever such a shortcut turns out not to
hold, the schema learns that, and the export starts again.
"""

from __future__ import annotations

import enum
import functools
import weakref
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from smpmc_gym.envs import kinds
from smpmc_gym.envs.instances import packages_of
from smpmc_gym.envs.kinds import SCALARS, kind_of
from smpmc_gym.envs.parameters import UndecidedParameter
from smpmc_gym.envs.places import (
    Contents,
    NamedRecord,
    Outline,
    Pickled,
    Record,
    WatchList,
    class_record,
    records_of,
)
from smpmc_gym.envs.user_code import ModuleVariable, VariableFinder, is_users
from smpmc_gym.export.replay import bytecode
from smpmc_gym.export.replay.barrier import Barrier
from smpmc_gym.export.replay.patches import Patches
from smpmc_gym.export.replay.script import halt, refuse, unsaved
from smpmc_gym.export.standins.base import is_plain, is_stand_in
from smpmc_gym.export.standins.caches import MEMOIZED, PrivateCache
from smpmc_gym.export.standins.generators import GENERATORS, SCRIPTED
from smpmc_gym.export.standins.global_generators import replacement_for, state_of
from smpmc_gym.export.standins.tripwire import Tripwire
from smpmc_gym.export.standins.untracked import CONTAINERS
from smpmc_gym.export.state.ignored import Ignored
from smpmc_gym.export.state.references import is_code, is_foreign, is_inert, is_opaque, owned_by
from smpmc_gym.export.state.schema import Role, StateSchema
from smpmc_gym.export.state.watcher import GUARDED, Watcher, guarded, learn

UNSEEN = frozenset(
    "spec _cached_spec _saved_kwargs _ezpickle_args _ezpickle_kwargs _np_random_seed".split()  # noqa: SIM905
)
"""Gymnasium's own bookkeeping in an environment. In other objects these names are the user's."""

_LARGE_TABLE, _LARGE_LIST, _LARGE_ARRAY_BYTES = 16, 256, 1 << 16


class StateFinder:
    """Walks all that an environment can reach, and swaps stand-ins in until it is suspended."""

    def __init__(self, schema: StateSchema, ignored: Ignored) -> None:
        self.watcher = Watcher(schema)
        self.barrier = Barrier()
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
        self._schema = schema
        self._ignored = ignored
        self._swaps = Patches()
        self._group = self.watcher.main
        self._parts: dict[int, WatchList] = {}
        self._known: dict[int, tuple[WatchList, Any]] = {}
        self._private: dict[int, str] = {}
        self.packages: Collection[str] = ()
        self._waiting: list[tuple[Any, str]] = []
        self._guards: dict[int, tuple[Any, Any]] = {}
        """Each large table with the copy that takes its place, by its id."""
        self._memory: dict[int, tuple[Any, str | None]] = {}
        """The owner of each array's memory, by its id, and the frame that changes it, if any."""

    def add_layers(self, layers: list[gym.Env], saved: Collection[str] | None) -> None:
        """Watch an environment and its wrappers, but for what its adapter has `saved`.

        None says that it saves nothing, and no names that it saves all of the environment.
        """
        self.packages = packages_of(layers[0])
        self.barrier.packages, self.barrier.libraries = self.packages, self.libraries
        self._variables = VariableFinder(self.packages, skips_constants=True)
        self._known |= {id(layer): (self.watcher.main, layer) for layer in layers}
        for cls in {cls for layer in layers for cls in type(layer).__mro__}:
            self.libraries.add(cls.__module__.partition(".")[0])
            self._ignored.add_scope(f"{cls.__name__}.")
        for layer in layers:
            is_wrapper = isinstance(layer, gym.Wrapper)
            if not is_wrapper:
                self._script_generator(layer)
            if is_wrapper:
                self._walk_object(layer, f"{type(layer).__name__}.")
            elif saved is None or saved:
                self._walk_object(layer, "", frozenset(saved or ()))
        self._walk_waiting()

    def holds(self, value: Any) -> bool:
        """Whether `value` keeps its identity. From now on it is compared after every step."""
        if (entry := self._known.get(id(value))) is not None:
            self.watcher.compare_always(entry[0])
        return entry is not None

    def compare_all(self) -> None:
        """Compare even what is guarded, in case compiled code has gone round the guard."""
        changed = self.watcher.has_missed_a_change()
        if changed or any(_differ(*pair) for pair in self._guards.values()):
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
            if type(value) is tuple and id(value) not in self._guards:
                self._visit(value, path)
            elif id(value) in self._private:
                self._schema.unguarded.add(self._private[id(value)])
                learn(self._schema.in_place, self._private[id(value)])
            elif id(value) not in self._known:
                self._known[id(value)] = self._group, value
                self._walk(value, path)
            elif self._known[id(value)][0] is not self._group:
                self._share(value)

    def _share(self, value: Any) -> None:
        """See to it that an object is compared whichever of its two groups a run reaches."""
        group, main = self._known[id(value)][0], self.watcher.main
        is_leaf = type(value) in CONTAINERS and all(map(is_plain, kind_of(value).children(value)))
        if is_leaf and main not in (group, self._group):
            self.watcher.link(self._group, group)
        else:
            self.watcher.compare_always(group)

    def _visit(self, values: Iterable[Any], path: str) -> None:
        self._waiting += [(value, path) for value in values if type(value) not in SCALARS]

    def _walk(self, value: Any, path: str) -> None:
        """Watch the places of one object, and queue what it holds."""
        cls, kind = type(value), kind_of(value)
        self.barrier.meet(value)
        if _is_proxy(value):
            self._visit([value.__repr__.__self__] if cls in weakref.ProxyTypes else (), path)
        elif issubclass(cls, enum.Enum) and is_users(cls.__module__, self.packages):
            self._walk_object(value, f"{cls.__name__}.{value.name}.")
        elif kind is kinds.ARRAY:
            self._walk_array(value, path)
        elif kind.is_data:
            self._walk_container(value, path)
        elif kind is kinds.CLASS:
            self._walk_class(value)
        elif kind is kinds.FUNCTION:
            self._walk_function(value)
        elif cls is ModuleType:
            self._walk_variables(self._variables.of_module(value))
        elif is_inert(value):
            return
        elif kind is kinds.GENERATOR:
            self.generators.append((path, value, state_of(value)))
        elif issubclass(cls, gym.Space):
            self._script_generator(value)
            self.watcher.add(Record(vars(value), f"{path}."), self._group)
            spaces = getattr(value, "spaces", ())
            self._visit(spaces.values() if isinstance(spaces, dict) else spaces, path)
        elif id(value) in self.replaced and kind is not kinds.CALL:
            learn(self._schema.touched, cls)  # It has another name, which no tripwire can take.
        elif kind is kinds.FRAME:
            self._walk_frame(value, path)
        elif kind is kinds.OBJECT:
            self._walk_object(value, f"{path}.", self._unfilled_caches(value, f"{path}."))
        elif is_opaque(value):
            self._save_whole(value, path)
        else:
            self._walk_container(value, path)

    def _unfilled_caches(self, value: Any, prefix: str) -> frozenset[str]:
        """Return the attributes that are no state while all others of an object stay in place."""
        if not (names := kinds.cache_names(value)) or prefix in self._schema.views_matter:
            return frozenset()
        self.watcher.with_caches.add(prefix)
        return names.difference(vars(value))

    def _save_whole(self, value: Any, path: str) -> None:
        """Start again and save by value an object that cannot be watched, such as an iterator."""
        if self._schema.may_go_by_value(path):
            learn(self._schema.by_value, path)
        if is_foreign(value, self.libraries) and hasattr(value, "__setstate__"):
            with suppress(Exception):  # It may stay where it is, for as long as it is only read.
                self.watcher.add(Pickled(value, path), self._group)
                return
        halt(unsaved(type(value).__name__, path, "it is in compiled code, and shared"))

    def _walk_frame(self, frame: Any, path: str) -> None:
        """Watch a frame by its outline and its arrays, until it is seen to change."""
        try:
            outline = Outline(frame, path)
        except Exception as error:
            halt(unsaved(type(frame).__name__, path, str(error)))
        self._visit([type(frame), *outline.base[1:]], path)
        if self._schema.may_go_by_value(path):
            self.watcher.add(outline, self._group)
            for array in outline.arrays:
                self._watch_array(array, path)
        else:
            self.watcher.add(Contents(frame, path), self._group)
            for array in outline.arrays:
                self._note_memory(array, path)

    def _note_memory(self, array: Any, frame: str | None) -> None:
        """Refuse an array that shows the entries of a changing frame: it is restored as a copy."""
        while isinstance(array.base, np.ndarray):
            array = array.base
        _, other = self._memory.setdefault(id(array), (array, frame))
        if (frame is None) != (other is None):
            refuse(f"changes `{frame or other}`, whose entries an array shows too. Copy that array")

    def _walk_container(self, container: Any, path: str) -> None:
        """Walk an object as its kind says. One of a subclass may have attributes as well."""
        cls, kind = type(container), kind_of(container)
        if cls in (list, dict):
            self._replace_items(container, path)
        self._visit(kind.children(container), path)
        if kind.saver is not None:
            self.watcher.add(Contents(container, path), self._group)
        is_subclass = kind.saver is not None and cls not in CONTAINERS
        if is_subclass or is_users(cls.__module__, self.packages):
            self._walk_object(container, f"{path}.")

    def _replace_items(self, container: Any, path: str) -> None:
        is_dict = type(container) is dict
        if not SCALARS.issuperset(map(type, container.values() if is_dict else container)):
            for key, item in list(container.items() if is_dict else enumerate(container)):
                write = functools.partial(container.__setitem__, key)
                is_left = type(item) is not tuple and not self._replace(item, write)
                if is_left and self._group is self.watcher.main:
                    self._guard(item, path, write)

    def _walk_array(self, array: Any, path: str) -> None:
        *entries, base = kinds.ARRAY.children(array)
        base = base.obj if type(base) is memoryview else base
        # Memory that is lent by compiled code, as by a mapped file, is seen through the array.
        self._visit([*entries, base] if kind_of(base).is_data else entries, path)
        self._note_memory(array, None)
        self._watch_array(array, path)
        if type(array) is not np.ndarray and not isinstance(array, np.memmap):
            self._walk_object(array, f"{path}.")

    def _watch_array(self, array: Any, path: str) -> None:
        """Watch an array. A large one is made read-only, so that no step need compare it."""
        if array.nbytes < _LARGE_ARRAY_BYTES or not self._may_guard(path) or not _can_lock(array):
            self.watcher.add(Contents(array, path), self._group)
            return
        self.watcher.members.append(Contents(array, path))
        if array.flags.writeable:
            self._swaps.add(True, False, functools.partial(_set_writeable, array))

    def _walk_object(self, value: Any, prefix: str, unseen: frozenset[str] = frozenset()) -> None:
        if isinstance(value, gym.Env):
            unseen |= UNSEEN
            if not isinstance(value, gym.Wrapper):
                self._script_generator(value)
        self._visit([type(value)], prefix)
        for record in records_of(value, prefix, unseen):
            self._walk_record(record)

    def _walk_class(self, cls: type) -> None:
        if not is_users(cls.__module__, self.packages):
            return
        self._visit(cls.__bases__, "")
        for name, member in list(vars(cls).items()):
            if type(member) is MEMOIZED:
                self._replace(member, functools.partial(setattr, cls, name))
        self._visit([member for member in vars(cls).values() if is_code(member)], cls.__name__)
        self._walk_record(class_record(cls))

    def _walk_function(self, function: FunctionType) -> None:
        if not is_users(function.__globals__.get("__name__"), self.packages):
            return
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            # From Python 3.14, annotations close over the namespace of their class.
            if name != "__classdict__" and id(cell) not in self._known:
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
        self._swaps.set(function, "__code__", lenient)

    def _walk_variables(self, variables: Iterable[ModuleVariable]) -> None:
        for variable in variables:
            prefix = f"{variable.scope.get('__name__')}."
            self.watcher.compare_always(self._group)  # Code outside a guarded part may use it too.
            self._ignored.add_scope(prefix)
            self._walk_record(NamedRecord(variable.scope, [variable.name], prefix))

    def _walk_record(self, record: Record) -> None:
        for name, value in list(record.base.items()):
            path = record.prefix + name
            if name in record.unseen:
                continue
            is_ignored = self._ignored(path) and not self._is_fixed_table(value, path)
            by_value = is_ignored or self._take_by_value(value, path)
            has_stand_in = self._schema.roles.get(path, Role.KEPT) is not Role.KEPT
            if by_value or (has_stand_in and value is not None):
                self.watcher.move(record, name)
            for part in owned_by(value) if by_value else ():
                self.barrier.meet(part)
            if not by_value and type(value) not in SCALARS:
                write = functools.partial(self.watcher.rebase, record, name)
                if not self._replace(value, write) and not self._guard(value, path, write):
                    self._visit([value], path)
        self.watcher.add(record, self._group)

    def _replace(self, value: Any, write: Callable[[Any], None]) -> bool:
        """Put a scripted generator in place of a real one, or a tripwire in a foreign object's."""
        if id(value) not in self.replaced:
            if type(value) in CONTAINERS or _is_proxy(value):
                return False
            if type(value) is MEMOIZED and is_users(value.__module__, self.packages):
                other: Any = PrivateCache(value, lambda: self.barrier.clears_caches)
                self._visit([other], "")
            elif (other := replacement_for(value) or self._tripwire_for(value)) is None:
                return False
            self.replaced[id(value)] = other
        self._swaps.add(value, self.replaced[id(value)], write)
        return True

    def _tripwire_for(self, value: Any) -> Tripwire | None:
        cls, schema = type(value), self._schema
        if cls in schema.touched or not schema.has_tripwires or id(value) in self._known:
            return None
        if issubclass(cls, (gym.Space, *GENERATORS)):
            return None
        if not (is_opaque(value) or is_foreign(value, self.libraries)):
            return None
        return Tripwire(functools.partial(learn, schema.touched, cls), value)

    def _script_generator(self, holder: Any) -> None:
        real, scripted = getattr(holder, "_np_random", None), SCRIPTED[np.random.Generator]
        self._swaps.add(real, scripted, functools.partial(setattr, holder, "_np_random"))

    def _take_by_value(self, value: Any, path: str) -> bool:
        if path not in self._schema.by_value or path in self._schema.in_place:
            return False
        owned = [part for part in owned_by(value) if type(part) is not Tripwire]
        if any(id(part) in self._known or id(part) in self._private for part in owned):
            learn(self._schema.in_place, path)
        if any(map(_has_own_places, owned)):
            learn(self._schema.in_place, path)
        self._private |= dict.fromkeys(map(id, owned), path)
        self.watcher.members += [Contents(part, path) for part in owned if _is_container(part)]
        return True

    def _may_guard(self, path: str) -> bool:
        return not self._schema.unguarded & {path, "*"}

    def _guard(self, value: Any, path: str, write: Callable[[Any], None]) -> bool:
        """Compare a large table only in the parts that a step reaches: time stays linear."""
        if id(value) not in self._guards:
            is_new = id(value) not in self._known and id(value) not in self._private
            if not (is_new and _is_large(value) and self._may_guard(path)):
                return False
            self._guards[id(value)] = self._copy_of(value, path), value
            self._private[id(value)] = path  # A name that cannot be given the copy ends the guard.
        self._swaps.add(value, self._guards[id(value)][0], write)
        return True

    def _copy_of(self, table: Any, path: str) -> Any:
        """Return the copy of a large table that no run can change unseen."""
        if type(table) is np.ndarray:
            self._visit([copy := table.copy(order="K")], path)
            return copy
        change = functools.partial(learn, self._schema.unguarded, path)
        copy = guarded(table, functools.partial(self._reach, path), change)
        self._known[id(copy)] = self.watcher.main, copy
        return copy

    def _is_fixed_table(self, value: Any, path: str) -> bool:
        """Whether a value is large plain data that no run is known to change."""
        if not (_is_large(value) and self._may_guard(path) and self._schema.may_go_by_value(path)):
            return False
        return not any(map(_has_own_places, owned_by(value)))

    def _reach(self, path: str, part: Any) -> None:
        if type(part) in SCALARS:
            return
        if (group := self._parts.get(id(part))) is None:
            group = self._group = self._parts[id(part)] = WatchList()
            self._visit([part], path)
            self._walk_waiting()
            self._group = self.watcher.main
        self.watcher.compare_once(group)


def _is_proxy(value: Any) -> bool:
    """Whether a value is a stand-in or a proxy, which must not even be asked for its class."""
    cls = type(value)
    return cls in weakref.ProxyTypes or is_stand_in(value) or issubclass(cls, UndecidedParameter)


def _is_container(value: Any) -> bool:
    return kind_of(value).is_data and kind_of(value).saver is not None


def _has_own_places(value: Any) -> bool:
    """Whether a value is more than plain data, so that it cannot be saved with its container."""
    return _is_proxy(value) or kind_of(value) in (kinds.OBJECT, kinds.FRAME) or is_code(value)


def _is_large(value: Any) -> bool:
    """Whether a guarded copy should take a value's place. An array needs one only to be locked."""
    if type(value) is np.ndarray:
        is_unpickled = type(value.base) is bytes and value.flags.writeable
        return is_unpickled and value.nbytes >= _LARGE_ARRAY_BYTES
    if type(value) not in GUARDED or len(value) < _LARGE_TABLE:
        return False
    if type(value) is set:  # Its members are handed out unseen.
        return len(value) >= _LARGE_LIST and all(map(is_plain, value))
    if type(value) is tuple and is_plain(value):
        return False
    first = next(iter(value.values() if isinstance(value, dict) else value))
    return len(value) >= _LARGE_LIST or type(first) in (list, dict)


def _differ(copy: Any, table: Any) -> bool:
    """Whether a table was changed round its guard. The copy of an array is watched by itself."""
    try:
        return type(table) is not np.ndarray and bool(copy != table)
    except ValueError:  # An array has taken another's place.
        return True


def _can_lock(array: Any) -> bool:
    """Whether an array can be made read-only, and writeable again. An unpickled one cannot."""
    try:
        _set_writeable(array, array.flags.writeable)
    except ValueError:
        return False
    return True


def _set_writeable(array: Any, is_writeable: bool) -> None:
    """Set an array's flag. NumPy lets a view become writeable only while its base is."""
    base = array.base
    if is_writeable and isinstance(base, np.ndarray) and not base.flags.writeable:
        _set_writeable(base, True)
        array.flags.writeable, base.flags.writeable = True, False
    else:
        array.flags.writeable = is_writeable
