"""The stand-in for a comparison of a draw whose type an array of objects has hidden."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from numpy.typing import DTypeLike, NDArray

from smpmc_gym.export.replay.script import refuse
from smpmc_gym.export.standins.base import Operator, StandIn, is_stand_in


class EitherBool(StandIn):
    """A boolean that may be Python's or NumPy's. It does only what both do alike."""

    __slots__ = ("_value",)

    def __init__(self, value: bool) -> None:
        self._value = value

    def _alike(self, function: Operator, *others: Any) -> Any:
        first, second = (
            function(*[kind(v._value) if type(v) is EitherBool else v for v in (self, *others)])
            for kind in (bool, np.bool_)
        )
        if is_stand_in(first) or np.any(first != second):
            self._settle()
        return EitherBool(first) if type(first) is bool else first

    def _compare(self, compare: Operator, other: Any) -> Any:
        return self._alike(compare, other)

    def _combine(self, combine: Operator, other: Any, *, reflected: bool) -> Any:
        return self._alike((lambda a, b: combine(b, a)) if reflected else combine, other)

    def _map(self, function: Operator) -> Any:
        return self._alike(function)

    def __bool__(self) -> bool:
        return self._value

    def __int__(self) -> int:
        return int(self._value)

    def __float__(self) -> float:
        return float(self._value)

    def __array__(self, dtype: DTypeLike | None = None, copy: object = None) -> NDArray[Any]:
        return np.array(self._value, dtype)

    def _settle(self, *_: object) -> NoReturn:
        refuse(
            "puts a continuous draw in an array, and then computes with a comparison of it. "
            "Apply bool() to the comparison, or draw the array at once, with size="
        )

    _ufunc = __getattr__ = __hash__ = __repr__ = _settle  # type: ignore[assignment]
