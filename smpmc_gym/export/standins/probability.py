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
from smpmc_gym.export.replay.script import Refusal, Script, active
from smpmc_gym.export.standins.base import (
    OPERATOR_OF,
    EitherBool,
    Inputs,
    Operator,
    StandIn,
    is_stand_in,
    settled,
    stop,
)
from smpmc_gym.export.standins.doubles import Doubles, applied
from smpmc_gym.model.polynomials import Polynomial, Term, Variable, at_center, extremes, subtract

ADVICE = (
    "A Range stands for a probability: it may be added and multiplied, and then be compared with "
    "random() or go into choice(p=...) or binomial. For any other argument, list some values"
)
RETURNED = "in a reward or an observation"

_DOUBLES = (float, np.float64)
_NUMBERS = (int, float, np.integer, np.floating, np.bool_)
_PACKAGE = __file__.rpartition(f"{os.sep}export{os.sep}")[0] + os.sep
_NUMPY = os.path.dirname(np.__file__) + os.sep


class Probability(StandIn):
    """Stands for a double. `sample` is the real one at the center of the ranges.

    `doubles` has the real ones where values are listed. If only their rounding differs, the
    `polynomial` is a float.
    """

    __slots__ = ("doubles", "polynomial", "sample")
    _rank = 1

    def __init__(self, polynomial: Term, kind: type, doubles: Doubles | None) -> None:
        self.polynomial = polynomial
        self.doubles = doubles
        self.sample = kind(at_center(polynomial))

    @property
    def mark(self) -> tuple[Term, type, Doubles | None]:
        """What `stand_in` makes it of."""
        return self.polynomial, type(self.sample), self.doubles

    def _compare(self, compare: Operator, other: Any) -> Any:
        if _is_a_draw(other):
            return NotImplemented  # The draw forks.
        other = _operand(other)
        if isinstance(other, np.ndarray):
            return _each(lambda entry: bool(compare(self, entry)), other).astype(np.bool_)
        if _is_finite(other):
            self._refuse_if_narrow(self.sample - sample_of(other))
            _demand_one_sign(subtract(self.polynomial, term_of(other)))
        elif hasattr(other, "__float__") and not isinstance(other, _NUMBERS):
            self.misuse(f"together with a {type(other).__name__}")
        elif isinstance(other, list | tuple):
            self._settle()
        answer = compare(self.sample, sample_of(other))
        if self.doubles is not None and _is_finite(other):
            answers = applied(compare, self.doubles, _doubles_of(other))
            if not answers.is_constant:
                self.misuse("in a test whose answer depends on rounding")
            answer = type(answer)(answers.values[0])
        is_either = type(answer) is bool and (is_unsure(self) or is_unsure(other))
        return EitherBool(answer) if is_either else answer

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        if _is_a_draw(other):
            self.misuse("in arithmetic with a draw")
        order = -1 if reflected else 1
        other = _operand(other)
        if isinstance(other, np.ndarray):
            return _each(lambda entry: combine(*(self, entry)[::order]), other)
        if not _is_finite(other):
            self._settle()
        operands = (self, other)[::order]
        if (term := _result(OPERATOR_OF.get(combine, combine), *map(term_of, operands))) is None:
            self.misuse(f"with {combine.__name__}, which gives no polynomial,")
        return self._derived(term, combine, *operands)

    def _derived(self, term: Term, function: Operator, *operands: Any) -> Any:
        """Return the number that `function` makes of some operands, whose polynomial is `term`."""
        self._refuse_if_narrow(real := function(*map(sample_of, operands)))
        doubles = self.doubles and applied(function, *map(_doubles_of, operands))
        if active.in_arrays is not None and any(map(is_unsure, operands)):
            active.in_arrays.add(term)
        return stand_in(term, real.__class__, doubles)

    def _refuse_if_narrow(self, real: Any) -> None:
        if type(real) not in _DOUBLES:
            self.misuse(f"as a {type(real).__name__}, which rounds it,")

    def _map(self, function: Operator) -> Any:
        is_abs = function in (operator.abs, np.absolute, np.fabs)
        if is_abs and _changes_sign(self.polynomial):
            self.misuse("with abs")
        flips = self.sample < 0 if is_abs else function in (operator.neg, np.negative)
        return self._derived(self.polynomial * (-1.0 if flips else 1.0), function, self)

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
        return self._derived(self.polynomial, float, self)  # type: ignore[no-any-return]

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Any:
        value = np.positive(self) if min is None else np.maximum(self, min)
        return value if max is None else np.minimum(value, max)

    def __array__(self, dtype: object = None, copy: object = None) -> Any:
        if active.in_arrays is not None:
            active.in_arrays.add(self.polynomial)
        return np.fromiter([self], object).reshape(())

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

    def _withdraw(self, where: str) -> NoReturn:
        self.misuse(where)

    _real = _withdraw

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


def argument(variable: Variable, kind: type) -> Any:
    """Return the stand-in for an argument itself."""
    return stand_in(Polynomial.of(variable), kind, Doubles.of(variable, kind))


@functools.lru_cache(maxsize=1 << 16)
def stand_in(term: Term, kind: Any, doubles: Doubles | None) -> Any:
    """Return a number of a type. Equal stand-ins are one object, so two makes compare as equal."""
    if isinstance(term, Polynomial) or (doubles is not None and not doubles.is_constant):
        return Probability(term, kind, doubles)
    return kind(term if doubles is None else doubles.values[0])


def holds_probability(value: Any) -> bool:
    """Whether a value is a `Probability`, or a sequence with one in it."""
    kind = type(value)
    if kind is np.ndarray:
        return value.dtype == object and Probability in map(type, value.flat)
    return kind is Probability or (kind in (list, tuple) and any(map(holds_probability, value)))


def entries_of(value: Any) -> list[Any]:
    """Return the numbers in a value that `holds_probability`, in order."""
    if type(value) is np.ndarray:
        return list(map(_operand, value.flat))
    if type(value) in (list, tuple):
        return [entry for part in value for entry in entries_of(part)]
    return [_operand(value)]


def is_unsure(value: Any) -> bool:
    """Whether a value may have come out of an array, and so be NumPy's where it seems Python's."""
    return type(value) is Probability and value.polynomial in (active.in_arrays or ())


def may_be_negative(value: Any) -> bool:
    """Whether rounding takes a number below 0 at one of the listed values."""
    return (
        type(value) is Probability and value.doubles is not None and min(value.doubles.values) < 0
    )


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


def _doubles_of(number: Any) -> Any:
    return number.doubles if type(number) is Probability else number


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
