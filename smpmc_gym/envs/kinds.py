"""The kinds of object that an environment can hold, in one table that every walk over it reads.

A kind says what its objects hold and, if they change in place, how to save that and put it back.
Export finds the state by it, compares two makes of an environment, and undoes what real play did.
So a new container is one entry in `KINDS`.

Attributes are a matter apart, as an object of any kind may have some: see `attributes`.

A *frame* is a table, a series or an index of pandas. Its attributes are caches and objects of
compiled code, which must never be taken apart. So it is what its pickle says, and nothing else.
"""

from __future__ import annotations

import array
import functools
import io
import pickle
import random
import sys
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from operator import is_not
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

SCALARS = frozenset({int, float, bool, str, bytes, type(None)})
GLOBAL_GENERATORS = (random.random.__self__, np.random.random.__self__)  # type: ignore[attr-defined]

_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8
_METHODS = (MethodType, BuiltinFunctionType, MethodWrapperType)
_PARTIALS = (functools.partial, functools.partialmethod)
_DESCRIPTORS = (property, functools.cached_property, staticmethod, classmethod)
_IN_A_FRAME = sys.stdlib_module_names | {"pandas", "numpy", "pyarrow", "pytz", "dateutil"}


@dataclass(frozen=True)
class Saver:
    """Saves and restores what an object holds, while the object itself keeps its identity."""

    save: Callable[[Any], Any]
    """Return a shallow copy, as plain data. It may become part of a state."""
    restore: Callable[[Any, Any], None]
    """Put such a copy back into the object."""
    differ: Callable[[Any, Any], bool]
    """Whether the object no longer holds what the copy does."""


@dataclass(frozen=True, eq=False)
class ObjectKind:
    """One row of the table."""

    covers: Callable[[type], bool]
    """Whether the objects of a class are of this kind."""
    children: Callable[[Any], Iterable[Any]] = lambda _: ()
    """The objects that one of them holds."""
    saver: Saver | None = None
    """None if it cannot change, other than by its attributes."""
    is_data: bool = False
    """Whether it is no more than a holder of items, whichever library its class is from."""
    is_ordered: bool = False
    """Whether two are alike just if their children are, one by one."""


def kind_of(value: object) -> ObjectKind:
    """Return the first of `KINDS` that covers a value. The value itself is asked nothing."""
    cls: type = type(value)
    return _kind_of_class(cls)


@functools.lru_cache(maxsize=1024)
def _kind_of_class(cls: type) -> ObjectKind:
    return next(kind for kind in KINDS if kind.covers(cls))


def reachable(roots: Iterable[Any], children: Callable[[Any], Iterable[Any]]) -> Iterator[Any]:
    """Yield once each of the roots and all below them, but for scalars, before it is opened."""
    waiting, seen = list(roots), {}
    while waiting:
        value = waiting.pop()
        if type(value) not in SCALARS and id(value) not in seen:
            seen[id(value)] = value  # While it lives, no other object gets its id.
            yield value
            waiting += children(value)


def _is_plain_class(cls: type) -> bool:
    """Whether a class and its bases are written in Python, so that attributes are all it has."""
    for base in cls.__mro__[:-1]:
        if base.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) != _HEAP_TYPE:
            return False
    return hasattr(cls, "__slots__") or cls.__dictoffset__ != 0


def slot_names(value: object) -> list[str]:
    """Return the attributes that an object keeps outside its `__dict__`."""
    if type(value) is CellType:
        return ["cell_contents"]
    if not hasattr(type(value), "__slots__"):
        return []
    bases = [base for base in type(value).__mro__ if vars(base).get("__slots__")]
    members = [item for base in bases for item in vars(base).items()]
    return [name for name, member in members if type(member).__name__ == "member_descriptor"]


def attributes(value: object) -> dict[str, Any]:
    """Return an object's own attributes, slots included."""
    found = dict(getattr(value, "__dict__", ()))
    for name in slot_names(value):
        try:
            found[name] = object.__getattribute__(value, name)
        except (AttributeError, ValueError):
            continue  # It is not set yet.
    return found


def cache_names(value: object) -> frozenset[str]:
    """Return the attributes in which a graph of NetworkX keeps views, which hold nothing."""
    cls: type = type(value)
    return _cache_names(cls)


@functools.lru_cache(maxsize=1024)
def _cache_names(cls: type) -> frozenset[str]:
    bases = [base for base in cls.__mro__ if package_of(base) == "networkx"]
    cached = (name for base in bases for name in vars(base))
    return frozenset(n for n in cached if type(getattr(cls, n, 0)) is functools.cached_property)


def package_of(cls: type) -> str:
    """Return the package that a class or a function is from."""
    return str(getattr(cls, "__module__", "")).partition(".")[0]


def dict_class(mapping: object) -> Any:
    """Return the class whose methods reach what a dict holds. Those of a subclass may not."""
    return OrderedDict if issubclass(type(mapping), OrderedDict) else dict


def blank(cls: type) -> object:
    """Return an object of the kind `OBJECT` that has no attributes yet."""
    return cls() if cls in (CellType, SimpleNamespace) else object.__new__(cls)


def put_attribute(owner: object, name: str, value: object) -> None:
    """Set an attribute without running the code of a property or of `__setattr__`."""
    if hasattr(type(owner), name) and name in slot_names(owner):
        object.__setattr__(owner, name, value)
    else:
        vars(owner)[name] = value


def _subclasses(*bases: type) -> Callable[[type], bool]:
    return lambda cls: issubclass(cls, bases)


def _items_differ(items: Any, saved: list[Any]) -> bool:
    return len(items) != len(saved) or any(map(is_not, items, saved))


def _restore_sequence(sequence: Any, saved: list[Any]) -> None:
    sequence.clear()
    sequence.extend(saved)


def _restore_set(members: set[Any], saved: set[Any]) -> None:
    members.clear()
    members.update(saved)


def _restore_dict(mapping: dict[Any, Any], saved: dict[Any, Any]) -> None:
    cls = dict_class(mapping)
    cls.clear(mapping)
    for key, value in saved.items():
        cls.__setitem__(mapping, key, value)


def _dict_differs(mapping: dict[Any, Any], saved: dict[Any, Any]) -> bool:
    cls = dict_class(mapping)
    return _items_differ([*cls.keys(mapping), *cls.values(mapping)], [*saved, *saved.values()])


def buffer_under(view: Any) -> tuple[Any, int] | None:
    """Return the object of the kind `BUFFER` that an array is a view of, and its offset there."""
    base = view.base
    while isinstance(base, np.ndarray | memoryview):
        base = base.obj if isinstance(base, memoryview) else base.base
    if base is None or kind_of(base) is not BUFFER:
        return None
    return base, view.ctypes.data - np.frombuffer(base, np.uint8).ctypes.data


def _restore_buffer(buffer: Any, saved: bytes) -> None:
    buffer[:] = saved if isinstance(buffer, bytearray) else array.array(buffer.typecode, saved)


class _Packer(pickle.Pickler):
    """Pickles a frame. What in it is not pandas' own keeps its identity, and goes into `held`."""

    def __init__(self, frame: object, *, in_outline: bool) -> None:
        file = io.BytesIO()
        super().__init__(file, protocol=4)
        self.fast = True  # With no memo, equal frames give equal bytes.
        self.held: list[Any] = []
        self._in_outline, self._entries = in_outline, set[int]()
        self.dump((frame, {name: v for name, v in vars(frame).items() if name[0] != "_"}))
        self.data = file.getvalue()

    def persistent_id(self, value: Any) -> str | None:
        if (cls := type(value)) in SCALARS or not self._is_held(value):
            return None
        self.held.append(value)
        if not self._in_outline:
            return str(len(self.held) - 1)
        return str(value.__array_interface__ if cls is np.ndarray else id(value))

    def _is_held(self, value: Any) -> bool:
        if id(value) in self._entries or (self._in_outline and type(value) is np.ndarray):
            return True
        if type(value) is np.ndarray and value.dtype == object:
            self._entries.update(id(entry) for entry in value.flat if kind_of(entry).saver)
        is_named = kind_of(value) in (CLASS, FUNCTION)
        return package_of(value if is_named else type(value)) not in _IN_A_FRAME


class _Unpacker(pickle.Unpickler):
    held: list[Any]

    def persistent_load(self, place: str) -> object:
        return self.held[int(place)]


def _pack(frame: object) -> tuple[Any, ...]:
    packer = _Packer(frame, in_outline=False)
    return packer.data, *packer.held


def unpack(saved: tuple[Any, ...]) -> Any:
    """Return a new frame from what `FRAME.saver` has saved."""
    unpacker = _Unpacker(io.BytesIO(saved[0]))
    _, *unpacker.held = saved
    frame, fields = unpacker.load()
    vars(frame).update(fields)
    return frame


def outline(frame: object) -> tuple[bytes, list[Any]]:
    """Return a frame's pickle with addresses in place of its arrays, and those arrays."""
    packer = _Packer(frame, in_outline=True)
    return packer.data, [part for part in packer.held if type(part) is np.ndarray]


def _restore_frame(frame: Any, saved: tuple[Any, ...]) -> None:
    fresh = unpack(saved)
    vars(frame).clear()
    vars(frame).update(vars(fresh))
    if hasattr(frame, "__setstate__"):  # Its flags must point at it, and not at the copy.
        frame.__setstate__(fresh.__getstate__())


def _frame_differs(frame: object, saved: tuple[Any, ...]) -> bool:
    now = _pack(frame)
    return now[0] != saved[0] or _items_differ(now[1:], list(saved[1:]))


def _is_frame(cls: type) -> bool:
    return any(
        package_of(base) == "pandas" and base.__name__ in ("NDFrame", "Index")
        for base in cls.__mro__
    )


def _restore_by_pickle(value: Any, saved: bytes) -> None:
    if hasattr(value, "__setstate__"):
        for state in pickle.loads(saved).__reduce_ex__(4)[2:3]:
            value.__setstate__(state)


def _save_generator(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    is_legacy = isinstance(generator, np.random.RandomState)
    return generator.get_state(legacy=False) if is_legacy else generator.bit_generator.state


def _restore_generator(generator: Any, saved: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = saved
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(saved)
    elif saved is not None:
        generator.setstate(saved)


def _callees(call: Any) -> list[Any]:
    if isinstance(call, _METHODS):
        return [getattr(call, name, None) for name in ("__self__", "__func__")]
    if isinstance(call, _PARTIALS):
        return [call.func, *call.args, *call.keywords.values()]
    if isinstance(call, property):
        return [call.fget, call.fset]
    if isinstance(call, functools.cached_property):
        return [call.func]
    return [getattr(call, "__wrapped__", None)]


SEQUENCE = ObjectKind(
    _subclasses(list, deque),
    children=iter,
    saver=Saver(list, _restore_sequence, _items_differ),
    is_data=True,
    is_ordered=True,
)
SET = ObjectKind(
    _subclasses(set),
    children=iter,
    saver=Saver(set, _restore_set, lambda members, saved: members != saved),
    is_data=True,
)
DICT = ObjectKind(
    _subclasses(dict),
    children=lambda mapping: [*dict.values(mapping), *dict.keys(mapping)],
    saver=Saver(lambda d: dict(dict_class(d).items(d)), _restore_dict, _dict_differs),
    is_data=True,
)
ARRAY = ObjectKind(
    _subclasses(np.ndarray),
    children=lambda a: [*(np.asarray(a).flat if a.dtype == object else ()), a.base],
    saver=Saver(
        np.array,
        lambda a, saved: np.asarray(a).__setitem__(..., saved),
        lambda a, saved: np.asarray(a).tobytes() != saved.tobytes(),
    ),
    is_data=True,
)
BUFFER = ObjectKind(
    _subclasses(bytearray, array.array),
    saver=Saver(bytes, _restore_buffer, lambda buffer, saved: bytes(buffer) != saved),
    is_data=True,
)
"""Memory that an array may be a view of."""
FRAME = ObjectKind(
    _is_frame,
    children=lambda frame: _pack(frame)[1:],
    saver=Saver(_pack, _restore_frame, _frame_differs),
)
BY_PICKLE = Saver(pickle.dumps, _restore_by_pickle, lambda v, saved: pickle.dumps(v) != saved)
"""Tells whether an `OPAQUE` object has changed. It cannot put all of them back."""
GENERATOR = ObjectKind(
    _subclasses(np.random.Generator, np.random.RandomState, random.Random),
    saver=Saver(_save_generator, _restore_generator, lambda *_: True),
)
"""A source of random numbers. Putting its state back costs less than comparing it."""
CLASS = ObjectKind(_subclasses(type))
MODULE = ObjectKind(_subclasses(ModuleType))
"""What matters of a class or a module depends on whose code it is: see `user_code`."""
FUNCTION = ObjectKind(
    _subclasses(FunctionType),
    children=lambda f: [*(f.__closure__ or ()), f.__defaults__, f.__kwdefaults__, vars(f)],
    is_ordered=True,
)
CALL = ObjectKind(
    lambda cls: issubclass(cls, _METHODS + _PARTIALS + _DESCRIPTORS) or hasattr(cls, "cache_info"),
    children=_callees,
    is_ordered=True,
)
"""A method, a property, a partial call or a memoized function. It leads to other code."""
OBJECT = ObjectKind(lambda cls: cls in (SimpleNamespace, CellType) or _is_plain_class(cls))
"""It is nothing but its attributes."""
OPAQUE = ObjectKind(lambda _: True)
"""An object of compiled code. It may be copied by `pickle`'s recipe, but not looked into."""

KINDS = [
    SEQUENCE,
    SET,
    DICT,
    ARRAY,
    BUFFER,
    FRAME,
    ObjectKind(lambda cls: cls is memoryview, children=lambda view: [view.obj], is_data=True),
    ObjectKind(_subclasses(tuple), children=iter, is_data=True, is_ordered=True),
    ObjectKind(_subclasses(frozenset), children=iter, is_data=True),
    # A row of a structured array is a view of it.
    ObjectKind(_subclasses(np.generic), children=lambda scalar: [scalar.base], is_data=True),
    ObjectKind(lambda cls: cls is weakref.ref, children=lambda reference: [reference()]),
    GENERATOR,
    CLASS,
    MODULE,
    FUNCTION,
    CALL,
    OBJECT,
    OPAQUE,
]
"""The table. A class is of the first kind that covers it."""
