"""The stand-in for an array of continuous draws, on which all is done entry by entry.

Where the user's code puts a draw into an array of objects, the type that it would have had is
lost. A comparison of it then gives an `EitherBool`.
"""

from __future__ import annotations

import inspect
import operator
from collections.abc import Hashable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike, NDArray

from smpmc_gym.export.replay.script import refuse
from smpmc_gym.export.standins.base import EitherBool, Inputs, Operator, StandIn, settled
from smpmc_gym.export.standins.probability import holds_probability

ADVICE = (
    "Draw the outcome itself, as with random() < p or choice. In place of noise on a reward, pay "
    "its mean"
)
ARRAYS = (np.ndarray, list, tuple)

_BINNING = {np.digitize: "x", np.searchsorted: "v"}
"""Functions that find a place for each of some values, and the argument that has those."""


class DrawEntry(StandIn):
    """What an array needs of a `Draw`, which in turn makes arrays."""

    _is_in_array: bool

    @property
    def mark(self) -> Hashable:
        """Equal for draws that have the same distribution and type."""
        raise NotImplementedError


class DrawArray(StandIn):
    """Stands for an array of floats, some of which are continuous draws."""

    __slots__ = ("_entries", "dtype")
    _rank = 2

    def __init__(self, entries: NDArray[Any], dtype: np.dtype[Any]) -> None:
        self._entries = entries
        self.dtype = dtype

    @property
    def mark(self) -> Hashable:
        """Equal for arrays whose entries have the same distributions."""
        return self.shape, *(e.mark if _is_draw(e) else e for e in self._entries.flat)

    def _compare(self, compare: Operator, other: Any) -> Any:
        return entrywise(compare, (self, other))

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        return entrywise(combine, (other, self) if reflected else (self, other))

    def _map(self, function: Operator) -> Any:
        return entrywise(function, (self,))

    def _ufunc(self, ufunc: np.ufunc, method: str, inputs: Inputs, options: dict[str, Any]) -> Any:
        if method != "__call__" or options or ufunc.signature or ufunc.nout != 1:
            self._settle()
        return entrywise(ufunc, inputs)

    def _settle(self, *_: object) -> NoReturn:
        refuse(
            "uses the values of an array of continuous draws, so its state or reward is "
            "continuous. They are exact only where each is scaled, shifted, rounded to a whole "
            f"number or compared with constants. {ADVICE}"
        )

    def _withdraw(self, where: str) -> NoReturn:
        refuse(f"uses an array of continuous draws {where}, which export cannot follow. {ADVICE}")

    def _real(self, where: str) -> NoReturn:
        self._withdraw(where)

    def _like(self, part: Any) -> Any:
        """Return what indexing or reshaping the entries gave, as NumPy would."""
        if type(part) is not np.ndarray:
            return part
        return DrawArray(part, self.dtype) if part.size else part.astype(self.dtype)

    def __getitem__(self, index: Any) -> Any:
        return self._like(self._entries[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        made = entrywise(lambda entry: as_dtype(entry, self.dtype), (value,))
        if type(made) is np.ndarray:
            made = object_array(list(made.flat), made.shape)
        self._entries[index] = made._entries if type(made) is DrawArray else made

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Any]:
        return map(self._like, self._entries)

    def __bool__(self) -> bool:
        return bool(self._entries)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "T"):
            return self._like(getattr(self._entries, name))
        if name in ("reshape", "ravel", "flatten", "squeeze", "transpose", "take", "copy"):
            method = getattr(self._entries, name)
            return lambda *arguments, **named: self._like(method(*arguments, **named))
        if name.startswith("__"):
            raise AttributeError(name)
        return self._settle()

    def __array_function__(
        self, function: Any, types: object, arguments: Inputs, named: dict[str, Any]
    ) -> Any:
        """Find the bin of each entry by itself, where NumPy would compare them with each other."""
        name = _BINNING.get(function)
        if name is None:
            return function._implementation(*arguments, **named)
        given = inspect.signature(function).bind(*arguments, **named).arguments
        if type(values := given.pop(name)) is not DrawArray or DrawArray in map(
            type, given.values()
        ):
            self._settle()
        return entrywise(lambda entry: function(**given, **{name: entry}), (values,))

    def __copy__(self) -> DrawArray:
        return DrawArray(self._entries.copy(), self.dtype)

    def astype(self, dtype: DTypeLike) -> Any:
        return self._map(lambda entry: entry.astype(dtype))

    def round(self, decimals: int = 0, out: None = None) -> Any:
        return self._map(lambda entry: entry.round(decimals))

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Any:
        if out is not None:
            self._settle()
        value = self.__copy__() if min is None else np.maximum(self, min)
        return value if max is None else np.minimum(value, max)

    def item(self, *index: Any) -> Any:
        return self._entries.item(*index).item()

    def tolist(self) -> Any:
        return object_array([entry.item() for entry in self._entries.flat], self.shape).tolist()

    def __array__(self, dtype: object = None, copy: object = None) -> NDArray[np.object_]:
        entries = [+entry for entry in self._entries.flat]  # New stand-ins for the same draws.
        for entry in entries:
            if _is_draw(entry):
                entry._is_in_array = True
        return object_array(entries, self.shape)

    __class__ = property(lambda _: np.ndarray)  # type: ignore[assignment]
    __repr__ = __float__ = __int__ = _settle


def _in_place(combine: Operator) -> Operator:
    def method(self: DrawArray, other: Any) -> DrawArray:
        self[...] = combine(self, other)
        return self

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv"):
    setattr(DrawArray, f"__i{_name}__", _in_place(getattr(operator, _name)))


def as_dtype(value: Any, dtype: np.dtype[Any]) -> Any:
    """Convert a draw or a real number to the scalar type of `dtype`."""
    return value.astype(dtype) if _is_draw(value) else dtype.type(value)


def _is_kept_open(value: Any) -> bool:
    return _is_draw(value) or holds_probability(value)


def entrywise(function: Operator, operands: Inputs) -> Any:
    """Apply a function of scalars with NumPy's broadcasting."""
    parts = [
        o._entries if type(o) is DrawArray else o if _is_kept_open(o) else settled(o)
        for o in operands
    ]
    arrays = {i: np.asarray(part) for i, part in enumerate(parts) if isinstance(part, ARRAYS)}
    shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    arrays = {i: np.broadcast_to(array, shape) for i, array in arrays.items()}
    results = [
        function(*[arrays[i][index] if i in arrays else part for i, part in enumerate(parts)])
        for index in np.ndindex(shape)
    ]
    results = [np.bool_(bool(r)) if type(r) is EitherBool else r for r in results]
    return array_of(results, shape) if shape else results[0]


def array_of(entries: list[Any], shape: tuple[int, ...]) -> Any:
    """Return an array of the entries: a stand-in if any is a draw, and otherwise a real one."""
    draws = [entry for entry in entries if _is_draw(entry)]
    if not draws:
        return np.array(entries).reshape(shape)
    return DrawArray(object_array(entries, shape), np.dtype(draws[0].__class__))


def object_array(entries: list[Any], shape: tuple[int, ...]) -> NDArray[np.object_]:
    """Return an array of the entries themselves, which NumPy does not look into."""
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _is_draw(value: object) -> bool:
    return issubclass(type(value), DrawEntry)
