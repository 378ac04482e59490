"""The stand-in for an argument that only enters probabilities: a polynomial over its range.

It survives arithmetic, and a test with the same answer over the whole range. It ends in a draw.
Any other use is refused, so an export that gets through holds for every value in the range.
"""

from __future__ import annotations

import functools
import itertools
import linecache
import math
import operator
import os
import re
import sys
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from smpmc_gym.envs.user_code import INSTALLED
from smpmc_gym.export.replay import frames
from smpmc_gym.export.replay.chances import HIGHEST_DEGREE, Division, names_of
from smpmc_gym.export.replay.script import Refusal, Script, Stop, active, halt
from smpmc_gym.export.standins.base import (
    OPERATOR_OF,
    Inputs,
    Operator,
    StandIn,
    is_stand_in,
    settled,
)
from smpmc_gym.model.polynomials import Polynomial, Term, at_center, extremes, subtract

ADVICE = (
    "A Range stands for a probability: it may be added and multiplied, and then be compared with "
    "random() or go into choice(p=...) or binomial. For any other argument, list some values"
)
RETURNED = "in a reward or an observation"

stops_outside_runs: list[Stop] = []
"""What was raised where no script would notice a bare `except`, as in a constructor."""

_DOUBLES = (float, np.float64)
_NUMBERS = (int, float, np.integer, np.floating, np.bool_)
_PACKAGE = __file__.rpartition(f"{os.sep}export{os.sep}")[0] + os.sep
_NUMPY = os.path.dirname(np.__file__) + os.sep


class Probability(StandIn):
    """Stands for a double. `sample` is the real one at the center of the ranges."""

    __slots__ = ("polynomial", "sample")
    _rank = 1

    def __init__(self, polynomial: Polynomial, kind: type) -> None:
        self.polynomial = polynomial
        self.sample = kind(at_center(polynomial))

    def _compare(self, compare: Operator, other: Any) -> Any:
        if _is_a_draw(other):
            return NotImplemented  # The draw forks.
        other = _operand(other)
        if isinstance(other, np.ndarray):
            return _each(lambda entry: compare(self, entry), other).astype(np.bool_)
        if _is_finite(other):
            self._refuse_if_narrow(self.sample - sample_of(other))
            _demand_one_sign(subtract(self.polynomial, term_of(other)))
        elif hasattr(other, "__float__") and not isinstance(other, _NUMBERS):
            self.misuse(f"together with a {type(other).__name__}")
        elif isinstance(other, list | tuple):
            self._settle()
        return compare(self.sample, sample_of(other))

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        if _is_a_draw(other):
            self.misuse("in arithmetic with a draw")
        apply = (lambda a, b: combine(b, a)) if reflected else combine
        other = _operand(other)
        if isinstance(other, np.ndarray):
            return _each(lambda entry: apply(self, entry), other)
        if not _is_finite(other):
            self._settle()
        terms = (self.polynomial, term_of(other))[:: -1 if reflected else 1]
        if (term := _result(OPERATOR_OF.get(combine, combine), *terms)) is None:
            self.misuse(f"with {combine.__name__}, which gives no polynomial,")
        self._refuse_if_narrow(real := apply(self.sample, sample_of(other)))
        return stand_in(term, type(real))

    def _refuse_if_narrow(self, real: Any) -> None:
        if type(real) not in _DOUBLES:
            self.misuse(f"as a {type(real).__name__}, which rounds it,")

    def _map(self, function: Operator) -> Any:
        is_abs = function in (operator.abs, np.absolute, np.fabs)
        if is_abs and _changes_sign(self.polynomial):
            self.misuse("with abs")
        flips = self.sample < 0 if is_abs else function in (operator.neg, np.negative)
        return stand_in(self.polynomial * (-1.0 if flips else 1.0), type(function(self.sample)))

    def _ufunc(self, ufunc: np.ufunc, method: str, inputs: Inputs, options: dict[str, Any]) -> Any:
        if method == "__call__" and not options:
            if ufunc in (np.absolute, np.fabs, np.negative, np.positive):
                return self._map(ufunc)
            if ufunc in (np.isnan, np.isfinite, np.isinf):
                return ufunc(self.sample)
            if ufunc in (np.minimum, np.maximum) and all(map(_is_finite, inputs)):
                return np.positive((min if ufunc is np.minimum else max)(inputs) * 1.0)
            if ufunc in (np.power, np.square) and inputs[0] is self:
                return np.positive(self ** (*inputs, 2)[1])
        return self.misuse(f"with np.{ufunc.__name__}")

    def item(self) -> Probability:
        return stand_in(self.polynomial, float)  # type: ignore[no-any-return]

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Any:
        value = np.positive(self) if min is None else np.maximum(self, min)
        return value if max is None else np.minimum(value, max)

    def __bool__(self) -> bool:
        return bool(self._compare(operator.ne, 0))

    def __getattr__(self, name: str) -> Any:
        if name[:2] == "__" or not hasattr(self.sample, name):
            raise AttributeError(f"{type(self.sample).__name__!r} object has no attribute {name!r}")
        is_of_type = name in ("shape", "ndim", "size", "dtype")
        return getattr(self.sample, name) if is_of_type else self._settle()

    def misuse(self, how: str) -> NoReturn:
        """End the export, with the argument's name and the line that is running."""
        _misuse(self.polynomial, how)

    def _settle(self, *_: object) -> NoReturn:
        self.misuse("as a plain number" if running_line() else RETURNED)

    def __float__(self) -> NoReturn:
        advice = " (an array of floats cannot hold it, but a list or dtype=object can)"
        if re.search(r"np\.|numpy\.|\] *[-+*]?=[^=]", running_line()):
            self.misuse(f"as a plain number{advice}")
        self._settle()

    def __repr__(self, *_: object) -> NoReturn:
        is_error = "(`raise " in running_line()
        self.misuse("so that it raises an error" if is_error else "in text, if only for a log,")

    __class__ = property(lambda self: type(self.sample))  # type: ignore[assignment]
    __format__ = __repr__
    __hash__ = __int__ = __index__ = __round__ = __floor__ = __ceil__ = __trunc__ = _settle  # type: ignore[assignment]
    __reduce_ex__ = _settle


def stand_in(term: Term, kind: Any) -> Any:
    """Return a number of a type. Equal stand-ins are one object, so two makes compare as equal."""
    return _interned(term, kind)


@functools.lru_cache(maxsize=1 << 16)
def _interned(term: Term, kind: Any) -> Any:
    return Probability(term, kind) if isinstance(term, Polynomial) else kind(term)


def holds_probability(value: Any) -> bool:
    """Whether a value is a `Probability`, or a sequence with one in it."""
    kind = type(value)
    if kind is np.ndarray:
        return value.dtype == object and Probability in map(type, value.flat)
    return kind is Probability or (kind in (list, tuple) and any(map(holds_probability, value)))


def entries_of(value: Any) -> list[Any]:
    """Return the numbers in a value that `holds_probability`, in order."""
    return [_operand(entry) for entry in np.array(value, object).flat]


def term_of(number: Any) -> Term:
    """Return the polynomial of a stand-in, and any other number as a float."""
    return number.polynomial if type(number) is Probability else float(number)


def sample_of(value: Any) -> Any:
    """Return a value with the real numbers of the ranges' center in place of stand-ins."""
    kind = type(value)
    if kind is np.ndarray:
        return np.array(sample_of(value.tolist()))
    if kind is list or kind is tuple:
        return kind(map(sample_of, value))
    return value.sample if kind is Probability else settled(value)


def stop(reason: Stop) -> NoReturn:
    """Raise `reason` as `halt` does, and record it where no script runs, as in a constructor."""
    if active.script is None:
        stops_outside_runs.append(reason)
    halt(reason)


def running_line() -> str:
    """Say where the environment's code is, or nothing if it has returned."""
    outward = itertools.dropwhile(lambda frame: frames.is_ours(frame.f_code), _stack())
    theirs = itertools.takewhile(lambda frame: not frames.is_ours(frame.f_code), outward)
    if (inner := list(theirs)) and active.script is not None:  # A library may have been called.
        inner = [frame for frame in _stack() if not frames.is_ours(frame.f_code)]
    return line_words((frame.f_code.co_filename, frame.f_lineno) for frame in inner)


def line_words(lines: Iterable[tuple[str, int]]) -> str:
    """Name the first of some lines that is the user's own, or else the first outside NumPy."""
    found = [line for line in lines if not line[0].startswith((_NUMPY, "<frozen"))]
    own = [line for line in found if not line[0].startswith((_PACKAGE, *INSTALLED))]
    if not found:
        return ""
    file, number = (own or found)[0]
    text = linecache.getline(file, number).strip()
    return f" at {os.path.basename(file)}, line {number}" + (f" (`{text}`)" if text else "")


def _stack() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not Script.run.__code__:
        yield frame
        frame = frame.f_back


def _misuse(term: Term, how: str) -> NoReturn:
    words = f"{how}{running_line()}".rstrip(",")
    stop(Refusal(f"uses {names_of(term)} {words}. {ADVICE}"))


def _is_a_draw(value: Any) -> bool:
    return is_stand_in(value) and type(value) is not Probability and value._rank == 1


def _operand(value: Any) -> Any:
    """Decide a value that depends on a listed parameter, or on the clock."""
    return value._settle() if is_stand_in(value) and type(value) is not Probability else value


def _is_finite(value: Any) -> bool:
    return type(value) is Probability or (isinstance(value, _NUMBERS) and math.isfinite(value))


def _each(function: Operator, array: Any) -> Any:
    results = np.fromiter(map(function, array.flat), object, array.size).reshape(array.shape)
    return results[()] if holds_probability(results) else np.array(results.tolist())[()]


def _result(combine: Operator, first: Term, second: Term) -> Term | None:
    """Return what an operator gives, or None if that is no polynomial."""
    if combine in (operator.add, operator.sub, operator.mul):
        return combine(first, second)  # type: ignore[no-any-return]
    if isinstance(second, Polynomial):
        return None
    if combine is operator.truediv and second:
        return first * (1 / second)
    if combine is operator.pow and second.is_integer() and 0 <= second <= HIGHEST_DEGREE:
        return functools.reduce(operator.mul, [first] * int(second), 1.0)
    return None


def _changes_sign(term: Term) -> bool:
    least, most = extremes(term)
    return least < 0 < most


@functools.lru_cache(maxsize=1024)
def _demand_one_sign(difference: Term) -> None:
    """Refuse a difference that changes sign, and divide the range where it is 0.

    With coefficients of one sign, it can be 0 only at the border, and then also at a corner.
    """
    if not isinstance(difference, Polynomial):
        return
    if _changes_sign(difference):
        _misuse(difference, "in a test whose answer changes within the range")
    for corner in itertools.product((0, -1), repeat=len(difference.degrees)):
        if difference.coefficients[corner] == 0:
            for variable, side in zip(difference.variables, corner, strict=True):
                if (end := variable.high if side else variable.low) not in variable.open_ends:
                    stop(Division(variable, end))
