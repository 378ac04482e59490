"""The stand-in for an attribute that is left out of the state, and that shows if it matters.

It takes part in arithmetic and accepts entries, and what comes of that is untracked too. A test
of it is run both ways. Any other use, and any flow into the state, the observation or the reward,
says that the attribute matters. So where an export ends without that, it matters nowhere.
"""

from __future__ import annotations

import enum
import operator
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.script import AttributeMatters, current, halt
from smpmc_gym.export.standins.base import Inputs, Operator, StandIn, is_plain, is_stand_in
from smpmc_gym.export.standins.draw_array import DrawArray

CONTAINERS = (list, set, deque, dict, defaultdict, Counter, OrderedDict, np.ndarray)

_STORING = frozenset(
    "append appendleft extend add update insert clear fill sort reverse discard".split()  # noqa: SIM905
)
_SUMMING = frozenset("sum mean std var max min count astype item tolist total".split())  # noqa: SIM905
_READING = ("pop", "popleft")
_READING_OR_NONE = ("get", "setdefault")
_MAY_RAISE = (operator.truediv, operator.floordiv, operator.mod, operator.pow, divmod)


class UntrackedValue(StandIn):
    """Stands for any value that was computed from the attributes at `paths`."""

    __slots__ = ("_owner", "_private", "_singletons", "is_scalar", "paths")
    _rank = 3

    def __init__(
        self,
        paths: frozenset[str],
        is_scalar: bool,
        private: bool,
        owner: UntrackedValue | None = None,
        *,
        singletons: bool = False,
    ) -> None:
        """`owner` is the container that it was taken from, if there is one."""
        self.paths = paths
        self.is_scalar = is_scalar
        self._private = private
        self._owner = owner
        self._singletons = singletons

    @property
    def private(self) -> bool:
        """Whether nothing in it can be changed through another name."""
        return self._private and (self._owner is None or self._owner.private)

    @property
    def singletons(self) -> bool:
        """Whether it may hold `None`, booleans or enums, for which nothing stands in."""
        return self._singletons or (self._owner is not None and self._owner.singletons)

    def _settle(self, *_: object, **__: object) -> NoReturn:
        halt(AttributeMatters(self.paths))

    def _paths_with(self, *others: Any) -> frozenset[str]:
        return self.paths.union(*[other.paths for other in others if type(other) is UntrackedValue])

    def _derived(self, *others: Any) -> UntrackedValue:
        is_scalar = self.is_scalar and all(map(_is_scalar, others))
        private = self.private and all(map(_is_safe, others))
        singletons = not is_scalar and any(map(is_singleton, others))
        # A slice or a copy of a container may share its parts.
        owner = None if is_scalar else self
        return UntrackedValue(
            self._paths_with(*others), is_scalar, private, owner, singletons=singletons
        )

    def _settle_if_caught(self) -> None:
        """Say that the attribute matters, if an error of the real value could be caught here."""
        if frames.may_catch():
            self._settle()

    def summary(self) -> UntrackedValue:
        """Stand for a number or a string that is computed from this value, as by `len`."""
        self._settle_if_caught()
        return UntrackedValue(self.paths, is_scalar=True, private=True)

    def _compare(self, compare: Operator, other: Any) -> Any:
        if not (self.is_scalar and _is_scalar(other)):
            self._settle()  # The answer might be an array, of which two runs show too little.
        answer = self._derived(other)
        # Whether the real value is NumPy's is unknown too, and `~` or `+` would tell.
        is_numpy = type(compare) is np.ufunc or (frames.keeps_answer() and bool(answer))
        return np.bool_(bool(answer)) if is_numpy else bool(answer)

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        # `real += untracked` comes here too, and would have changed `real` in place.
        if reflected and not _is_safe(other):
            self._settle()
        if combine in _MAY_RAISE or not self.is_scalar:
            self._settle_if_caught()
        return self._derived(other)

    def _map(self, function: Operator) -> Any:
        return self._derived()

    def _ufunc(self, ufunc: np.ufunc, method: str, inputs: Inputs, options: dict[str, Any]) -> Any:
        if "out" in options or method != "__call__" or ufunc.nout != 1:
            self._settle()
        return UntrackedValue(self._paths_with(*inputs), all(map(_is_scalar, inputs)), True)

    def _store(self, *values: Any, **named: Any) -> None:
        """Stand for a method that puts `values` into the container."""
        if named or any(map(_runs_code, values)):
            self._settle()  # The real container would run code that may draw or change things.
        self._note(all(map(_is_safe, values)), any(map(is_singleton, values)))

    def _note(self, private: bool, singletons: bool) -> None:
        self._private &= private
        self._singletons |= singletons
        if self._owner is not None:
            self._owner._note(private, singletons)

    def _element(self, *arguments: Any) -> UntrackedValue:
        """Stand for an entry. The arguments are a key, which is not kept, and a default."""
        self._store(*arguments[1:])
        if not self.private or self.singletons or frames.may_catch():
            self._settle()
        return UntrackedValue(self._paths_with(*arguments), False, True, self)

    def __getitem__(self, index: Any) -> UntrackedValue:
        is_opaque = self.singletons or not self.private
        return self._derived() if type(index) is slice and is_opaque else self._element()

    def __setitem__(self, index: Any, value: Any) -> None:
        self._settle_if_caught()
        self._store(value)

    def __iadd__(self, other: Any) -> UntrackedValue:
        if self.is_scalar:
            return self._derived(other)
        self._store(other)
        return self

    def __getattr__(self, name: str) -> Any:
        if name in _STORING and not self.is_scalar:
            return self._store
        if name in _READING:
            return self._element
        if name in _READING_OR_NONE:
            return lambda key, default=None: self._element(key, default)
        if name in _SUMMING and self.private:
            return self._summed
        return self.__copy__ if name == "copy" else self._settle()

    def _summed(self, *_: object, **options: object) -> UntrackedValue:
        if options.get("out") is not None:
            self._settle()
        self._settle_if_caught()
        return self._derived()

    def __copy__(self) -> UntrackedValue:
        return self._derived()

    def __round__(self, digits: int | None = None) -> UntrackedValue:
        return self._derived()

    def __bool__(self) -> bool:
        if frames.in_library():  # On a way that it never really takes, it might wait for ever.
            self._settle()
        return current().guess(self.paths)

    def __contains__(self, item: Any) -> bool:
        if not _is_safe(item):
            self._store(item)
        return bool(self)

    __class__ = property(_settle)  # type: ignore[assignment]


_USES = "int float index hash len iter reversed delitem call format str repr array floor ceil trunc"
for _name in (*_USES.split(), "matmul", "rmatmul", "reduce_ex"):
    setattr(UntrackedValue, f"__{_name}__", UntrackedValue._settle)
Sequence.register(UntrackedValue)  # Only then does a sequence pattern of `match` look at it.


def is_singleton(value: Any) -> bool:
    """Whether a value is, or holds, what people test with `is`, which no stand-in sees."""
    kind = type(value)
    if kind is UntrackedValue:
        return value.singletons
    if issubclass(kind, tuple) and not is_stand_in(value):
        return any(map(is_singleton, value))
    return value is None or kind is bool or issubclass(kind, enum.Enum)


def _runs_code(value: Any) -> bool:
    return not is_stand_in(value) and (callable(value) or hasattr(type(value), "__next__"))


def _is_safe(value: Any) -> bool:
    """Whether nothing in a value can be changed through another name."""
    if type(value) is UntrackedValue:
        return value.private
    if type(value) is tuple:
        return all(map(_is_safe, value))
    return is_stand_in(value) or is_plain(value)


def _is_scalar(value: Any) -> bool:
    if type(value) is UntrackedValue:
        return value.is_scalar
    return _is_safe(value) and not issubclass(type(value), tuple | DrawArray)
