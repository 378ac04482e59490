"""Stand-ins for the cards of a shuffled deck, each of which is drawn when it is first looked at.

Until then the cards that are face down are all alike, so the chances are those of the shuffle.
A deck of n cards then forks n ways for each card that is used, in place of n! ways at once.
"""

from __future__ import annotations

import ctypes
import math
import operator
import sys
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.script import Device, Unfit, active, current, halt
from smpmc_gym.export.standins.base import Operator, StandIn, settled

_FEW_ORDERS = 720
_FACE_DOWN = object()


class Card:
    """One place in the order. `deck` lists the values of all cards that are still face down."""

    __slots__ = ("deck", "value")

    def __init__(self, deck: list[Any]) -> None:
        self.deck, self.value = deck, _FACE_DOWN

    @property
    def is_turned(self) -> bool:
        """Whether its value has been drawn."""
        return self.value is not _FACE_DOWN

    def turn(self) -> Any:
        """Return its value, drawing it if need be."""
        if not self.is_turned:
            counts = Counter(self.deck)
            chances = [count / len(self.deck) for count in counts.values()]
            self.value = list(counts)[current().draw(chances)]
            self.deck.remove(self.value)
        return self.value


class _Turning(StandIn):
    """Does every operation on the real value."""

    __slots__ = ()
    _rank = -1

    def _withdraw(self, where: str) -> NoReturn:
        halt(Unfit(Device.HIDDEN_CARD))

    def _compare(self, compare: Operator, other: Any) -> Any:
        return compare(self._settle(), _real(other))

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        if reflected and isinstance(other, list):
            return NotImplemented  # Python then repeats or extends the list, in place if asked.
        pair = self._settle(), _real(other)
        return combine(*pair[:: -1 if reflected else 1])

    def _map(self, function: Operator) -> Any:
        return function(self._settle())

    def _ufunc(self, ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
        return getattr(ufunc, method)(*settled(inputs), **settled(options))

    def __array_function__(self, function: Any, _: Any, arguments: Any, named: Any) -> Any:
        return function(*settled(arguments), **settled(named))

    def __array__(self, dtype: Any = None, copy: object = None) -> Any:
        return np.asarray(self._settle(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._settle(), name)


class Hidden(_Turning):
    """A card that is a number, or with `part` one entry of a card that is a tuple."""

    __slots__ = ("card", "kind", "part")

    def __init__(self, card: Card, kind: type, part: int | None = None) -> None:
        self.card, self.kind, self.part = card, kind, part

    def _settle(self) -> Any:
        value = self.card.turn()
        return self.kind(value if self.part is None else value[self.part])

    __class__ = property(lambda self: self.kind)  # type: ignore[assignment]


class HiddenText(Hidden):
    """A card that is a string. With its methods, NumPy would take a number for a sequence."""

    __slots__ = ()


class HiddenArray(_Turning):
    """An array of cards that can be read, and not written to."""

    __slots__ = ("cards", "dtype")
    __class__ = property(lambda _: np.ndarray)  # type: ignore[assignment]
    ndim = 1

    def __init__(self, cards: Sequence[Card], dtype: np.dtype[Any]) -> None:
        self.cards, self.dtype = tuple(cards), dtype

    def _settle(self) -> Any:
        current().expect(math.factorial(sum(not card.is_turned for card in self.cards)))
        array = np.array([card.turn() for card in self.cards], self.dtype)
        array.flags.writeable = False  # A change would be lost, so it must fail.
        return array

    def _real(self, where: str) -> NoReturn:
        self._withdraw(where)

    @property
    def size(self) -> int:
        return len(self.cards)

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        if type(index := _real(index)) is slice:
            return HiddenArray(self.cards[index], self.dtype)
        if type(index) is int or isinstance(index, np.integer):
            return self.dtype.type(self.cards[index].turn())
        return self._settle()[index]

    def __iter__(self) -> Iterator[Any]:
        return (Hidden(card, self.dtype.type) for card in self.cards)

    def tolist(self) -> list[Any]:
        return [Hidden(card, type(self.dtype.type(0).item())) for card in self.cards]

    def copy(self) -> HiddenArray:
        return self

    def _write(self, *_: object) -> NoReturn:
        halt(Unfit(Device.HIDDEN_CARD))


def hidden_list(items: Sequence[Any]) -> list[Any] | None:
    """Return the items in a random order, face down. None if they are few, or cannot be hidden."""
    if not active.hides_cards or len(items) < 7 or len(shapes := set(map(_shape, items))) != 1:
        return None
    if (shape := shapes.pop()) is None or not _has_many_orders(items):
        return None
    deck = sorted(items)
    kind, parts = shape
    if parts is None:
        return [_hidden(Card(deck), kind) for _ in items]
    make = getattr(kind, "_make", tuple)
    return [
        make(_hidden(card, part, i) for i, part in enumerate(parts))
        for card in (Card(deck) for _ in items)
    ]


def hidden_array(array: Any) -> HiddenArray | None:
    """Return an array of integers in a random order, face down, or None as `hidden_list` does."""
    is_flat = type(array) is np.ndarray and array.ndim == 1 and array.dtype.kind in "iu"
    if not (active.hides_cards and is_flat and _has_many_orders(deck := sorted(array.tolist()))):
        return None
    return HiddenArray([Card(deck) for _ in deck], array.dtype)


def take_the_place_of(array: Any, hidden: HiddenArray) -> None:
    """Put a stand-in wherever the calling code holds an array, which cannot hold cards itself.

    The array must then be gone as soon as that call returns, or someone else holds it too.
    """
    script, frame = current(), next(frames.callers())
    if script.stop is not None:
        raise script.stop
    offset, variables = frame.f_lasti, frame.f_locals
    owners = [vars(v) for v in variables.values() if type(v).__dictoffset__ and type(v) is not type]
    for fields in (variables, *owners):
        for name in [name for name, value in fields.items() if value is array]:
            fields[name] = hidden
    if sys.version_info < (3, 13):
        ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(frame), ctypes.c_int(0))

    def on_release(_: object) -> None:
        if frame.f_lasti == offset and script.stop is unreleased:
            script.stop = None

    script.stop = unreleased = Unfit(Device.HIDDEN_CARD)
    unreleased.args += (weakref.ref(array, on_release),)  # A reference that is gone calls nothing.
    if array.base is not None:
        raise unreleased


def _hidden(card: Card, kind: type, part: int | None = None) -> Hidden:
    return (HiddenText if kind is str else Hidden)(card, kind, part)


def _shape(item: Any) -> tuple[type, tuple[type, ...] | None] | None:
    """Return the type of a card and of its entries. None, booleans and enums get no stand-in."""
    if type(item) in (int, float, str, np.int64):
        return type(item), None
    is_tuple = type(item) is tuple or (isinstance(item, tuple) and hasattr(item, "_make"))
    if is_tuple and all(type(part) in (int, float, str, np.int64) for part in item):
        return type(item), tuple(map(type, item))
    return None


def _has_many_orders(items: Sequence[Any]) -> bool:
    alike = math.prod(map(math.factorial, Counter(items).values()))
    return math.factorial(len(items)) > _FEW_ORDERS * alike


def _real(value: Any) -> Any:
    return value._settle() if issubclass(type(value), _Turning) else value


def _forward(kind: type, name: str, function: Callable[..., Any]) -> None:
    setattr(kind, f"__{name}__", lambda self, *rest: function(self._settle(), *map(_real, rest)))


_function: Callable[..., Any]
for _function in (bool, int, float, str, repr, format, hash, round, operator.index):
    _forward(_Turning, _function.__name__, _function)
for _function in (math.floor, math.ceil, math.trunc):
    _forward(_Turning, _function.__name__, _function)
for _function in (len, iter, operator.getitem, operator.contains):
    _forward(HiddenText, _function.__name__, _function)
for _name in "setitem iadd isub imul ifloordiv imod ipow iand ior ixor ilshift irshift".split():  # noqa: SIM905
    setattr(HiddenArray, f"__{_name}__", HiddenArray._write)
