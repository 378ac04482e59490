"""The stand-in for an attribute that is left out of the state, and that shows if it matters.

It takes part in arithmetic and accepts entries, and what comes of that is dropped in turn. A test
of it is run both ways. Any other use, and any flow into the state, the observation or the reward,
says that the attribute matters. So where an export ends without that, it matters nowhere.
"""

from __future__ import annotations

import operator
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.export import frames
from smpmc_gym.export.script import Matters, current, halt
from smpmc_gym.export.standins import Operator, StandIn, is_plain, is_stand_in

CONTAINERS = (list, set, deque, dict, defaultdict, Counter, OrderedDict, np.ndarray)

_STORING = frozenset(
    "append appendleft extend add update insert clear fill sort reverse discard".split()  # noqa: SIM905
)
_SUMMING = frozenset("sum mean max min count astype item tolist total".split())  # noqa: SIM905
_READING = frozenset("get setdefault pop popleft".split())  # noqa: SIM905
_MAY_RAISE = (operator.truediv, operator.floordiv, operator.mod, divmod)


class Dropped(StandIn):
    __slots__ = ("_owner", "_private", "is_scalar", "paths")
    _rank = 2

    def __init__(
        self, paths: frozenset[str], is_scalar: bool, private: bool, owner: Dropped | None = None
    ) -> None:
        """`private` says that nothing in it can be changed through another name."""
        self.paths = paths
        self.is_scalar = is_scalar
        self._private = private
        self._owner = owner

    @property
    def private(self) -> bool:
        return self._private and (self._owner is None or self._owner.private)

    def _settle(self, *_: object, **__: object) -> NoReturn:
        halt(Matters(self.paths))

    def _paths_with(self, *others: Any) -> frozenset[str]:
        return self.paths.union(*[other.paths for other in others if type(other) is Dropped])

    def _derived(self, *others: Any) -> Dropped:
        is_scalar = self.is_scalar and all(map(_is_scalar, others))
        private = self.private and all(map(_is_safe, others))
        # A slice or a copy of a container may share its parts.
        return Dropped(self._paths_with(*others), is_scalar, private, None if is_scalar else self)

    def summary(self) -> Dropped:
        return Dropped(self.paths, is_scalar=True, private=True)

    def _compare(self, compare: Operator, other: Any) -> Any:
        if not (self.is_scalar and _is_safe(other)):
            self._settle()  # The answer might be an array, of which two runs show too little.
        return bool(self._derived(other))

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        # `real += dropped` comes here too, and would have changed `real` in place.
        if (reflected and not _is_safe(other)) or (combine in _MAY_RAISE and frames.may_catch()):
            self._settle()
        return self._derived(other)

    def _map(self, function: Operator) -> Any:
        return self._derived()

    def _ufunc(self, ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
        if "out" in options or method != "__call__" or ufunc.nout != 1:
            self._settle()
        return Dropped(self._paths_with(*inputs), all(map(_is_scalar, inputs)), True)

    def _store(self, *values: Any, **named: Any) -> None:
        if named or any(map(_runs_code, values)):
            self._settle()  # The real container would run code that may draw or change things.
        if not all(map(_is_safe, values)):
            self._share()

    def _share(self) -> None:
        self._private = False
        if self._owner is not None:
            self._owner._share()

    def _element(self, *arguments: Any) -> Dropped:
        if not self.private or frames.may_catch():
            self._settle()
        self._store(*arguments)
        return Dropped(self._paths_with(*arguments), False, True, self)

    def __getitem__(self, index: Any) -> Dropped:
        return self._derived() if type(index) is slice and not self.private else self._element()

    def __setitem__(self, index: Any, value: Any) -> None:
        if frames.may_catch():
            self._settle()
        self._store(value)

    def __iadd__(self, other: Any) -> Dropped:
        if self.is_scalar:
            return self._derived(other)
        self._store(other)
        return self

    def __getattr__(self, name: str) -> Any:
        if name in _STORING:
            return self._store
        if name in _READING:
            return self._element
        if name in _SUMMING and self.private:
            return lambda *_, **__: self._derived()
        return self.__copy__ if name == "copy" else self._settle()

    def __copy__(self) -> Dropped:
        return self._derived()

    def __round__(self, digits: int | None = None) -> Dropped:
        return self._derived()

    def __bool__(self) -> bool:
        if frames.in_library():  # On a way that it never really takes, it might wait for ever.
            self._settle()
        return current().guess(self.paths)

    def __contains__(self, item: Any) -> bool:
        self._store(item)
        return bool(self)

    __class__ = property(_settle)  # type: ignore[assignment]


_USES = "int float index hash len iter reversed delitem call format str repr array floor ceil trunc"
for _name in (*_USES.split(), "invert", "matmul", "rmatmul", "reduce_ex"):
    setattr(Dropped, f"__{_name}__", Dropped._settle)
Sequence.register(Dropped)  # Only then does a sequence pattern of `match` look at it.


def _runs_code(value: Any) -> bool:
    return not is_stand_in(value) and (callable(value) or hasattr(type(value), "__next__"))


def _is_safe(value: Any) -> bool:
    if type(value) is Dropped:
        return value.private
    if type(value) is tuple:
        return all(map(_is_safe, value))
    return is_stand_in(value) or is_plain(value)


def _is_scalar(value: Any) -> bool:
    return value.is_scalar if type(value) is Dropped else _is_safe(value)
