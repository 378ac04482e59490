"""Stand-ins for values that depend on a parameter or on the clock, and fork only when tested.

Such a value has one real value for each option of its parameter, and arithmetic works on all of
them. A test groups the options that are still possible by their answer, and forks on the groups.
So one run serves all the options that it cannot tell apart.
"""

from __future__ import annotations

import copy
import math
import operator
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np

from smpmc_gym.envs.parameters import UndecidedParameter
from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.script import (
    CLOCK,
    CLOCK_SPANS,
    Device,
    Stop,
    Unfit,
    active,
    current,
    halt,
)
from smpmc_gym.export.standins.base import (
    BINARY_NAMES,
    Inputs,
    Operator,
    StandIn,
    is_plain,
    settled,
)

_SIMPLE = frozenset({bool, int, float, type, np.bool_, np.int64, np.float32, np.float64})


@dataclass(frozen=True)
class _Failure:
    """What a function gave for an option on which it raised. The option may never come up."""

    kind: type[Exception]
    text: str


class Column:
    """A value for each option of one parameter. Equal columns of a parameter are one object."""

    def __init__(self, parameter: int, values: Sequence[Any], known: dict[Any, Column]) -> None:
        self.parameter = parameter
        self.values = values
        self._known = known
        self._derived: dict[Hashable, Column] = {}
        self._last: tuple[int, list[Any], list[int]] = (0, [], [])
        """The options left at the last decision, and the values and masks they fell into."""

    @classmethod
    def of(cls, parameter: int, values: Sequence[Any]) -> Column:
        """Return the first column of a parameter. All others are made from it."""
        return cls(parameter, (), {}).sibling(values)

    def sibling(self, values: Sequence[Any]) -> Column:
        """Return the column of the same parameter that has these values."""
        kinds = set(map(type, values))
        is_uniform = len(kinds) == 1 and kinds <= _SIMPLE  # As the long columns of the clock are.
        identity = (*kinds, *values) if is_uniform else (None, *map(_identity, values))
        return self._known.setdefault(identity, Column(self.parameter, values, self._known))

    def map(self, function: Operator, name: Hashable | None = None) -> Column:
        """Apply `function` to each value. Calls with the same `name` have the same result."""
        if name is None:
            with frames.untraced():
                return self.sibling([_attempt(function, value) for value in self.values])
        if name not in self._derived:
            self._derived[name] = self.map(function)
        return self._derived[name]

    def decide(self) -> Any:
        """Fork on the values that the remaining options have, and return this run's."""
        script = current()
        allowed = script.masks.get(self.parameter, -1)
        if self._last[0] != allowed:
            groups = [(value, mask & allowed) for value, mask in self._groups if mask & allowed]
            self._last = allowed, [value for value, _ in groups], [mask for _, mask in groups]
        _, values, masks = self._last
        if self.parameter == CLOCK and len(masks) > CLOCK_SPANS[0]:
            halt(Unfit(Device.CLOCK))
        value = values[script.narrow(self.parameter, masks) if len(masks) > 1 else 0]
        if type(value) is _Failure:
            raise value.kind(value.text)
        return value if is_plain(value) else copy.deepcopy(value)

    def lazily(self) -> Any:
        """Return a stand-in for numbers and tuples. Others may be tested with `is`: decide them."""
        if "class" not in self._derived:
            classes = {kind: _stand_in_class(kind) for kind in set(map(type, self.values))}
            self._derived["class"] = self.sibling([classes[type(value)] for value in self.values])
        stand_in = self._derived["class"].decide()
        return self.decide() if stand_in is None else stand_in(self)

    @cached_property
    def _groups(self) -> list[tuple[Any, int]]:
        groups: dict[Hashable, tuple[Any, int]] = {}
        for option, value in enumerate(self.values):
            identity = _identity(value)
            groups[identity] = value, groups.get(identity, (value, 0))[1] | 1 << option
        return list(groups.values())


class _LazyValue(StandIn):
    """Stands for the value that a column has at the option which the run has not yet decided."""

    __slots__ = ()
    column: Column

    def _settle(self) -> Any:
        return self.column.decide()

    def _real(self, where: str) -> Any:
        if self.column.parameter == CLOCK and len(self.column.values) >= CLOCK_SPANS[0]:
            self._withdraw(where)  # The episode is likely to end long before its last option.
        return self._settle()

    def _withdraw(self, where: str) -> NoReturn:
        parameter = self.column.parameter
        halt(Unfit(Device.CLOCK) if parameter == CLOCK else MustList([parameter]))

    def _compare(self, compare: Operator, other: Any) -> Any:
        return self._with(compare, other, reflected=False).decide()

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        if reflected and issubclass(type(other), (list, deque)) and not self._is_numpy(combine):
            return NotImplemented  # Python goes on to the list, which `+=` may change in place.
        if not issubclass(type(other), _LazyValue) and not is_plain(other):
            return combine(other, self._settle()) if reflected else combine(self._settle(), other)
        return self._with(combine, other, reflected=reflected).lazily()

    def _is_numpy(self, combine: Operator) -> bool:
        """Whether NumPy would do the operation. It leaves repeating a list to Python."""
        is_scalar = combine is not operator.mul and issubclass(self.__class__, np.generic)
        return is_scalar or type(combine) is np.ufunc

    def _with(self, function: Operator, other: Any, *, reflected: bool) -> Column:
        """Return the column of a binary operation. An operand of another parameter is decided."""
        column = self.column
        apply = (lambda a, b: function(b, a)) if reflected else function
        if issubclass(type(other), _LazyValue) and other.column.parameter == column.parameter:
            others = iter(other.column.values)
            name = (function, other.column, reflected)
            return column.map(lambda value: apply(value, next(others)), name)
        other = settled(other)
        known = (function, _identity(other), reflected) if is_plain(other) else None
        return column.map(lambda value: apply(value, other), known)

    def _map(self, function: Operator) -> Any:
        return self.column.map(function, function).lazily()

    def _ufunc(self, ufunc: np.ufunc, method: str, inputs: Inputs, options: dict[str, Any]) -> Any:
        if method == "__call__" and len(inputs) == 1 and not options:
            return self._map(ufunc)
        return getattr(ufunc, method)(*settled(inputs), **options)

    def __array_function__(
        self, function: Operator, types: object, arguments: Inputs, named: dict[str, Any]
    ) -> Any:
        """Call with real values. As an array, a Python number would not yield to other dtypes."""
        return function(*_decided(arguments), **dict(zip(named, _decided(named.values()))))  # noqa: B905

    def _ask(self, function: Operator) -> Any:
        """Fork on the answers of `function`, and return this run's."""
        return self.column.map(function, function).decide()

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._ask(type)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._settle(), name)

    def __hash__(self) -> int:
        return hash(self._settle())

    def __round__(self, digits: int | None = None) -> Any:
        return self._with(round, digits, reflected=False).lazily()

    def __array__(self, dtype: Any = None, copy: object = None) -> Any:
        return np.array(self._settle(), dtype)

    def __format__(self, spec: str) -> str:
        return format(self._settle(), spec)


class LazyNumber(_LazyValue):
    """Stands for a number that depends on a parameter."""

    __slots__ = ("column",)

    def __init__(self, column: Column) -> None:
        self.column = column


class LazyTuple(_LazyValue, tuple[Any, ...]):
    """Stands for a tuple that depends on a parameter.

    It is a tuple itself, of stand-ins, since compiled code asks no method what a value is: NumPy
    would take any other sequence in `grid[cell]` for a list of rows.
    """

    def __new__(cls, column: Column) -> Self:
        places = range(column.map(_length, _length).decide())
        entries = [LazyNumber(column.map(operator.itemgetter(i), ("entry", i))) for i in places]
        made = tuple.__new__(cls, entries)
        made.column = column
        return made

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        if combine is np.multiply and reflected and np.ndim(other) == 0:
            # Both `number * cell`, which repeats the tuple, and `np.multiply` arrive like this.
            raise TypeError("a LazyTuple cannot be multiplied by a NumPy scalar")
        return super()._combine(combine, other, reflected=reflected)

    def count(self, item: Any) -> int:
        return self._compare(tuple.count, item)

    def index(self, *arguments: Any) -> int:
        return self._settle().index(*arguments)

    def __getitem__(self, index: Any) -> Any:
        return self._with(operator.getitem, index, reflected=False).lazily()

    def __iter__(self) -> Iterator[Any]:
        return iter([self[i] for i in range(len(self))])

    def __contains__(self, item: Any) -> bool:
        return self._compare(operator.contains, item)


def _asking(function: Operator) -> Operator:
    return lambda self: self._ask(function)


for _function in (bool, str, repr):
    setattr(_LazyValue, f"__{_function.__name__}__", _asking(_function))
for _number in (int, float, operator.index, math.floor, math.ceil, math.trunc):
    setattr(LazyNumber, f"__{_number.__name__}__", _asking(_number))


class MustList(Stop):
    """Some parameters are used outside `Parameters`, so each of their options needs an export."""

    def __init__(self, parameters: Collection[int] = ()) -> None:
        super().__init__(parameters)
        self.parameters = frozenset(parameters)
        """Which they are. With none, it may be any."""


class OpenParameter(UndecidedParameter):
    """Goes to a constructor in place of a varied argument. Only `Parameters` may use it."""

    def __init__(self, parameter: int, options: Sequence[Any], used: set[int]) -> None:
        self.parameter = parameter
        self.options = options
        self.used = used
        self.column = Column(parameter, (), {})

    def bind(self, convert: Callable[[Any], Any] | None) -> UndecidedParameter:
        """Return this parameter with its options converted, ready to be read in a run."""
        bound = OpenParameter(self.parameter, self.options, self.used)
        try:
            values = [convert(option) for option in self.options] if convert else self.options
        except Exception:  # The option may belong to no variant. If it does, listing reports it.
            self._used()
        if not all(map(is_plain, values)):
            self._used()
        bound.column = Column.of(self.parameter, values)
        return bound

    def read(self, function: Callable[[Any], Any] | None) -> Any:
        """Return a stand-in for the value, or fork on what `function` makes of it."""
        if active.script is None:
            self._used()
        return self.column.lazily() if function is None else self.column.map(function).decide()

    def _used(self, *_: object, **__: object) -> NoReturn:
        self.used.add(self.parameter)
        raise MustList

    def __getattr__(self, name: str) -> Any:
        self._used()

    __class__ = property(_used)  # type: ignore[assignment]

    def __deepcopy__(self, memo: object) -> OpenParameter:
        return self

    def __repr__(self) -> str:
        self._used()


_USES = "bool int float index hash len iter contains getitem call format str eq ne lt le gt ge neg"
_USES += " pos abs invert round floor ceil trunc reversed"
for _name in (*_USES.split(), *BINARY_NAMES):
    setattr(OpenParameter, f"__{_name}__", OpenParameter._used)


def _attempt(function: Operator, value: Any) -> Any:
    try:
        return function(value)
    except Exception as error:
        return _Failure(type(error), str(error))


def _decided(values: Iterable[Any]) -> list[Any]:
    """Decide the lazy values among arguments, and in their lists. Other stand-ins stay."""
    return [
        type(value)(_decided(value))
        if type(value) in (list, tuple)
        else (value._settle() if issubclass(type(value), _LazyValue) else value)
        for value in values
    ]


def _length(value: object) -> int:
    return len(value) if type(value) is tuple else 0


def _stand_in_class(kind: type) -> type[_LazyValue] | None:
    if kind is tuple:
        return LazyTuple
    is_number = kind in (int, float) or issubclass(kind, np.integer | np.floating)
    return LazyNumber if is_number else None


def _identity(value: Any) -> Any:
    """Tell values apart as their users could: `1` from `True`, and by content where unhashable."""
    kind = type(value)
    if kind is int or kind is str:
        return value
    if kind is tuple or kind is list:
        return (kind, *map(_identity, value))
    if kind is np.ndarray:
        return kind, value.dtype, value.shape, value.tobytes()
    return (kind, value) if isinstance(value, Hashable) else (kind, id(value))
