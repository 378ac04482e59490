"""Turn the values in an environment into hashable ones, and back.

A frozen value is a scalar, or a tuple whose first item is the function that thaws it. Two names
for one list, array or object stay two names for one: objects are numbered as they are met, and the
second name is frozen as that number. Common types have a form of their own, which is quick and
which batches can stack. Any other is frozen as `pickle`'s recipe for it.
"""

from __future__ import annotations

import copy
import sys
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import FunctionType, MethodType
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.envs import kinds
from smpmc_gym.envs.kinds import OBJECT, attributes, blank, kind_of, put_attribute
from smpmc_gym.export.replay.script import halt, refuse, unsaved
from smpmc_gym.export.standins.base import is_plain
from smpmc_gym.export.standins.generators import GENERATORS
from smpmc_gym.export.standins.tripwire import Tripwire, parts_of
from smpmc_gym.export.state.references import is_inert, is_record

Frozen = Any

AS_THEY_ARE = frozenset({int, str, bytes, type(None)})
"""The types whose values are their own frozen form."""

_NUMPY_SCALARS = (np.number, np.bool_, np.str_)
_PLAIN_CONTAINERS = frozenset({list, dict, set, np.ndarray})


class Same:
    """Holds an object, and compares by its identity."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return type(other) is Same and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


class Interned:
    """A large frozen value that exists once, so that it hashes and compares at no cost."""

    __slots__ = ("frozen",)

    def __init__(self, frozen: Frozen) -> None:
        self.frozen = frozen


class Freezer:
    """Freezes the values of one state. Subclasses say which objects outlive it."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}

    def attribute(self, value: Any, path: str) -> Frozen:
        """Freeze what has a path of its own."""
        return self.value(value, path)

    def special(self, value: Any, path: str) -> Frozen | None:
        """Return the frozen form of an object that is not to be frozen by its content."""
        if type(value) in _PLAIN_CONTAINERS:
            return None
        if type(value) is Tripwire and parts_of(value)[1] is None:  # An episode has made it.
            return self.tripwire(value, parts_of(value)[0])
        if type(value) is Same or is_inert(value):
            return (same, Same(value))
        if type(value) is np.void:
            refuse(f"keeps in `{path}` a row of a structured array. Keep its index")
        if isinstance(value, GENERATORS):
            refuse(
                f"makes the generator `{path}` from a constant seed during an episode, so its "
                f"draws are not chance. Seed it with the seed that reset is given"
            )
        return None

    def tripwire(self, value: Any, trip: Callable[[], NoReturn]) -> Frozen:
        """Freeze an object as a tripwire, which thaws with nothing behind it."""
        self.seen[id(value)] = len(self.seen), value
        return (_tripwire, trip)

    def value(self, value: Any, path: str) -> Frozen:
        """Freeze any value. `path` names the attribute that holds it."""
        cls = type(value)
        if cls in AS_THEY_ARE:
            return value
        if cls is np.int64:  # It equals an `int`, as `1.0` does, and yet acts otherwise.
            return (thaw_scalar, cls, int(value))
        if cls is float or cls is np.float64:
            return (thaw_scalar, cls, float(value) if value == value else "nan")
        if cls is tuple:
            return (_tuple, *self._items(value, path))
        if cls is bool or issubclass(cls, _NUMPY_SCALARS):
            return (thaw_scalar, cls, value.item() if cls is not bool else value)
        if is_named_tuple(value):
            return (_named_tuple, cls, *self._items(value, path))
        if id(value) in self.seen:
            return (_again, self.seen[id(value)][0])
        if (frozen := self.special(value, path)) is not None:
            return frozen
        if cls is frozenset and all(map(_is_simple, value)):
            return (_frozenset, self._members(value))
        self.seen[id(value)] = len(self.seen), value
        return self._content(value, path)

    def _items(self, values: Any, path: str) -> Any:
        if AS_THEY_ARE.issuperset(map(type, values)):
            return values
        return [self.value(item, path) for item in values]

    def _members(self, values: Any) -> frozenset[Frozen]:
        return frozenset(self._items(values, ""))

    def _content(self, value: Any, path: str) -> Frozen:
        cls = type(value)
        if cls is list:
            return (_list, *self._items(value, path))
        if cls is set and all(map(_is_simple, value)):
            return (_set, self._members(value))
        if is_record(value):
            return (_record, None, *self._fields(value, path))
        if cls is dict:
            return (
                thaw_dict,
                self.value(tuple(value), path),
                self.value(tuple(value.values()), path),
            )
        if cls is np.ndarray:
            return self._array(value, path)
        if cls is FunctionType:
            parts = (value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value))
            return (_function, value.__code__, Same(value.__globals__), self.value(parts, path))
        if kind_of(value) is OBJECT:
            return (_record, cls, *self._fields(_without_caches(value), path))
        try:
            recipe = _reduce(value)
        except Exception as error:
            return self.unsavable(value, path, str(error))
        return (_reduced, self.value(recipe, path), cls.__name__, path)

    def unsavable(self, value: Any, path: str, reason: str) -> Frozen:
        """Freeze an object that has no recipe."""
        return (_tripwire, _Unsavable(type(value).__name__, path, reason))

    def _fields(self, fields: Mapping[str, Any], path: str) -> list[tuple[str, Frozen]]:
        return [(name, self.attribute(value, f"{path}.{name}")) for name, value in fields.items()]

    def _array(self, array: Any, path: str) -> Frozen:
        if array.dtype == object:
            return (_objects, array.shape, self.value(tuple(array.flat), path))
        if array.base is not None and (under := kinds.buffer_under(array)) is not None:
            layout = (array.shape, array.dtype, under[1], array.strides)
            return (_view, self.value(under[0], path), *layout)
        # Only a view whose base has other holders needs to stay a view.
        if type(array.base) is not np.ndarray or sys.getrefcount(array.base) <= 2:
            return (thaw_array, array.dtype, array.shape, array.tobytes())
        if not array.base.flags.c_contiguous:
            refuse(f"keeps in `{path}` a view of an array that is not in C order. Store a copy")
        offset = array.ctypes.data - array.base.ctypes.data
        layout = (array.shape, array.dtype, offset, array.strides)
        return (_view, self.value(array.base, path), *layout)


class Thawer:
    """Thaws the values of one state, in the order in which they were frozen."""

    def __init__(self) -> None:
        self.made: list[Any] = []
        self.stand_ins: list[Any] = []
        self.earliest = sys.maxsize
        """The first place in `made` that was referred to again, or -1 after one outside it."""

    def __call__(self, frozen: Frozen) -> Any:
        return frozen[0](self, *frozen[1:]) if type(frozen) is tuple else frozen

    def note(self, value: Any) -> Any:
        """Give a new object the next number, and return it."""
        self.made.append(value)
        return value

    def later(self, make: Callable[[], Any]) -> Any:
        """Make an object that needs its parts first, and so cannot be among them."""
        place = len(self.made)
        self.made.append(_UNFINISHED)
        self.made[place] = make()
        return self.made[place]


_UNFINISHED = object()


def same(_: Thawer, held: Same) -> Any:
    """Thaw an object that keeps its identity."""
    return held.value


def _again(thaw: Thawer, place: int) -> Any:
    if thaw.made[place] is _UNFINISHED:
        refuse("keeps a cycle of references through a container that cannot be copied in parts")
    thaw.earliest = min(thaw.earliest, place)
    return thaw.made[place]


def thaw_scalar(_: Thawer, cls: type, value: Any) -> Any:
    """Thaw a number that needs its type beside it."""
    return cls(value)


def _tuple(thaw: Thawer, *items: Frozen) -> Any:
    return tuple(map(thaw, items)) if tuple in map(type, items) else items


def _named_tuple(thaw: Thawer, cls: type[tuple[Any, ...]], *items: Frozen) -> Any:
    return tuple.__new__(cls, _tuple(thaw, *items))


def _list(thaw: Thawer, *items: Frozen) -> Any:
    made = thaw.note([])
    made += _tuple(thaw, *items)
    return made


def _set(thaw: Thawer, items: frozenset[Any]) -> Any:
    return thaw.note(set(map(thaw, items)))


def _frozenset(thaw: Thawer, items: frozenset[Any]) -> Any:
    return frozenset(map(thaw, items))


def thaw_dict(thaw: Thawer, keys: Frozen, values: Frozen) -> Any:
    """Thaw a dict whose keys are not all strings."""
    made = thaw.note({})
    made.update(zip(thaw(keys), thaw(values), strict=True))
    return made


def _record(thaw: Thawer, cls: type | None, *fields: tuple[str, Frozen]) -> Any:
    made = thaw.note({} if cls is None else blank(cls))
    for name, frozen in fields:
        (dict.__setitem__ if cls is None else put_attribute)(made, name, thaw(frozen))  # type: ignore[operator]
    return made


def thaw_array(thaw: Thawer, dtype: Any, shape: Any, data: bytes) -> Any:
    """Thaw an array that owns its numbers."""
    return thaw.note(np.ndarray(shape, dtype, data).copy())


def _objects(thaw: Thawer, shape: Any, items: Frozen) -> Any:
    made = thaw.note(np.empty(shape, object))
    for index, item in zip(np.ndindex(shape), thaw(items), strict=True):
        made[index] = item
    return made


def _view(thaw: Thawer, base: Frozen, shape: Any, dtype: Any, offset: int, strides: Any) -> Any:
    return thaw.later(lambda: np.ndarray(shape, dtype, thaw(base), offset, strides))


def _function(thaw: Thawer, code: Any, scope: Same, parts: Frozen) -> Any:
    def make() -> Any:
        closure, defaults, named_defaults, fields = thaw(parts)
        made = FunctionType(code, scope.value, None, defaults, closure)
        made.__kwdefaults__, made.__dict__ = named_defaults, fields
        return made

    return thaw.later(make)


def _reduced(thaw: Thawer, recipe: Frozen, name: str, path: str) -> Any:
    try:
        return thaw.later(lambda: copy._reconstruct(None, None, *thaw(recipe)))  # type: ignore[attr-defined]
    except Exception as error:
        halt(unsaved(name, path, f"a copy of it failed with: {error}"))


WITH_FROZEN_PARTS = (_tuple, _named_tuple, _list, _record, _reduced)
"""The frozen forms whose parts are frozen values in turn, or fields that hold one."""


def _without_caches(value: object) -> dict[str, Any]:
    fields = attributes(value)
    for name in kinds.cache_names(value):
        fields.pop(name, None)
    return fields


def _reduce(value: Any) -> tuple[Any, ...]:
    """Return `pickle`'s recipe for an object, with its iterators of items listed."""
    if type(value) is MethodType:
        return MethodType, (value.__func__, value.__self__)
    if type(value) is weakref.ref or type(value) in weakref.ProxyTypes:
        is_proxy = type(value) is not weakref.ref
        target = value.__repr__.__self__ if is_proxy else value()
        return (weakref.proxy if is_proxy else weakref.ref), (target,)
    if (kind := kind_of(value)) is kinds.FRAME and kind.saver is not None:
        return kinds.unpack, (kind.saver.save(value),)
    recipe = value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return _itself, (Same(value),)
    return (*recipe[:3], *(items and tuple(items) for items in recipe[3:5]))


@dataclass(frozen=True)
class _Unsavable:
    """What cannot be saved may still be kept, as long as no step uses it."""

    name: str
    path: str
    reason: str

    def __call__(self) -> NoReturn:
        halt(unsaved(self.name, self.path, self.reason))


def _tripwire(thaw: Thawer, trip: Callable[[], NoReturn]) -> Any:
    return thaw.note(Tripwire(trip))


def _itself(held: Same) -> Any:
    return held.value


def _is_simple(value: Any) -> bool:
    """Whether freezing a value numbers no object, so that it can be thawed in any order."""
    if type(value) in AS_THEY_ARE:
        return True
    if type(value) in (tuple, frozenset) or is_named_tuple(value):
        return AS_THEY_ARE.issuperset(map(type, value)) or all(map(_is_simple, value))
    return is_plain(value) and not isinstance(value, tuple | frozenset)


def number_in(frozen: Frozen) -> int | float | None:
    """Return the number that a frozen value stands for, if it does."""
    value = frozen[2] if type(frozen) is tuple and frozen[0] is thaw_scalar else frozen
    return value if type(value) in (int, float) else None


def is_named_tuple(value: Any) -> bool:
    """Whether a value is of a tuple's subclass, and is nothing but its items."""
    cls = type(value)
    is_named = issubclass(cls, tuple) and hasattr(cls, "_fields") and not cls.__dictoffset__
    return is_named and cls.__iter__ is tuple.__iter__


def may_be_constant(frozen: Frozen) -> bool:
    """Whether a value is a scalar, or a tuple of such."""
    if type(frozen) is not tuple or frozen[0] in (thaw_scalar, _frozenset):
        return True
    return frozen[0] in (_tuple, _named_tuple) and all(map(may_be_constant, frozen[1:]))


def parts(frozen: Frozen, path: str) -> Iterator[tuple[str, Hashable]]:
    """Yield the innermost attributes of a frozen value, by path."""
    frozen = frozen.frozen if type(frozen) is Interned else frozen
    if type(frozen) is tuple and frozen[0] is _record:
        for name, field in frozen[2:]:
            yield from parts(field, f"{path}.{name}")
    else:
        yield path, frozen


def list_of(items: Iterable[Frozen]) -> Frozen:
    """Return the frozen form of a list of frozen items."""
    return (_list, *items)


def list_length(frozen: Frozen) -> int:
    """Return the length of a frozen list, and 0 for any other value."""
    frozen = frozen.frozen if type(frozen) is Interned else frozen
    return len(frozen) - 1 if type(frozen) is tuple and frozen[0] is _list else 0


def entries(frozen: Frozen) -> Iterator[Hashable]:
    """Yield the scalars in a frozen value, those of arrays included."""
    if type(frozen) is Interned:
        yield from entries(frozen.frozen)
    elif type(frozen) is not tuple:
        yield frozen
    elif frozen and frozen[0] is thaw_array:
        data, width = frozen[3], frozen[1].itemsize
        yield from (data[at : at + width] for at in range(0, len(data), width or 1))
    else:
        for part in frozen:
            yield from entries(part)


def size(frozen: Frozen) -> int:
    """Count the scalars in a frozen value."""
    if type(frozen) is tuple:
        return sum(map(size, frozen))
    return len(frozen) if isinstance(frozen, str | bytes | frozenset) else 1
