"""Make a draw with many outcomes in one run of a batch, where plain replay forks for each.

The outcomes and their chances are listed by replaying the draw alone, once for each different set
of arguments. The batch is then widened: each row becomes one row for each of its outcomes, and
`step` runs again, with the draw giving a column.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterator
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from smpmc_gym.export.batch.columns.rows import Array, Indices, current_run, distinct
from smpmc_gym.export.batch.columns.tables import attempt, is_data, join, variants
from smpmc_gym.export.batch.columns.values import (
    BATCHED,
    BatchNumber,
    has_stand_in,
    in_row,
    is_array,
    is_number,
    pinned,
    spread,
)
from smpmc_gym.export.batch.driver import BatchScript, Drawn, Outcomes
from smpmc_gym.export.replay.script import Fork, Kind, Script, Stop, active
from smpmc_gym.export.standins.base import is_plain
from smpmc_gym.export.standins.generators import SCRIPTED, SCRIPTED_KINDS
from smpmc_gym.export.standins.global_generators import replacement_for

MOST_OUTCOMES = 4_096

_DISCRETE = frozenset(
    "integers randint randrange getrandbits choice choices sample binomial binomialvariate "  # noqa: SIM905
    "poisson geometric negative_binomial hypergeometric multinomial".split()
)
_OF_MODULES: dict[object, MethodType] = {
    replacement_for(getattr(module, name)): getattr(SCRIPTED[kind], name)
    for module, kind in ((random, random.Random), (np.random, np.random.RandomState))
    for name in _DISCRETE.intersection(module.__all__, dir(kind))
}
_SUM_TOLERANCE = 1e-7
"""Stricter than plain replay, which decides on what is further off."""
_CALLS_PER_REPLAY = 20

Table = tuple[list[Any], list[float]]
"""The outcomes of a draw, and their chances."""


def scripted_method(function: Any) -> MethodType | None:
    """Return the method of a scripted generator that `function` is, or stands for."""
    if type(function) is FunctionType:
        return _OF_MODULES.get(function)
    is_method = type(function) is MethodType and type(function.__self__) in SCRIPTED_KINDS
    return function if is_method else None


def draw(method: MethodType, /, *arguments: Any, **named: Any) -> Any:
    """Call a generator's method. What cannot be a column forks the run, as in plain replay."""
    script = active.script
    assert isinstance(script, BatchScript)
    if (drawn := script.next_drawn()) is not None:
        return _value(drawn)
    if method.__name__ in _DISCRETE and is_data((arguments, named)):
        found = (
            _weighted_choice(method, *arguments, **named) if _has_weights(method, named) else None
        )
        if (outcomes := found or _enumerated(script, method, arguments, named)) is not None:
            script.widen(outcomes)
    return method(*pinned(arguments), **{name: pinned(value) for name, value in named.items()})


def _value(drawn: Drawn) -> Any:
    if not isinstance(drawn.values, list):
        return BatchNumber(drawn.values._data[drawn.which], drawn.values._kind)
    examples, which = distinct([drawn.which])
    return join([drawn.values[at] for at in drawn.which[examples].tolist()], which, are_new=True)


def _enumerated(script: BatchScript, method: Any, arguments: Any, named: Any) -> Outcomes | None:
    """List the outcomes by plain replay of the draw alone, once for each different argument."""
    given = (arguments, named)
    if method.__name__ in ("choice", "choices", "sample") and _hands_out_its_own(given):
        return None
    if has_stand_in(given):
        calls, which = variants(given)
    else:
        calls, which = [in_row(given, 0)], np.zeros(current_run().size, np.intp)
    tables = []
    for call in calls:
        if (key := (method, _identity(call))) not in script.tables:
            script.tables[key] = _table(script, lambda: method(*call[0], **call[1]))  # noqa: B023
        if (table := script.tables[key]) is None:
            return None
        tables.append(table)
    return _outcomes(tables, which)


def _hands_out_its_own(given: Any) -> bool:
    """Whether an outcome may be one of the lists or arrays given, which keeps its identity."""
    pools = [pool for pool in (*given[0], *given[1].values()) if type(pool) in (list, tuple)]
    return not all(is_plain(in_row(item, 0)) for pool in pools for item in pool) or any(
        is_array(pool) and pool.ndim > 1 for pool in given[0]
    )


def _identity(value: Any) -> object:
    kind = type(value)
    if kind is np.ndarray:
        return value.dtype, value.shape, value.tobytes()
    if kind in (tuple, list, dict):
        return kind, *map(_identity, value.items() if kind is dict else value)
    return kind, repr(value)


def _table(script: BatchScript, call: Callable[[], Any]) -> Table | None:
    """List a draw's outcomes, or return None if it fails, or they are too many or not data."""
    values: list[Any] = []
    chances: list[float] = []
    try:
        for value, chance in _all_runs(call):
            if not is_data(value) or len(values) == MOST_OUTCOMES:
                return None
            values.append(value)
            chances.append(chance)
    except (Stop, Exception):  # The run itself will meet it again.
        return None
    finally:
        active.script = script
        current_run().calls += _CALLS_PER_REPLAY * len(values)
    return values, chances


def _all_runs(call: Callable[[], Any]) -> Iterator[tuple[Any, float]]:
    """Yield each result of a draw with its chance, by a depth-first walk over its forks."""
    route: list[tuple[Fork, int]] = []
    while True:
        value = Script(route, {}, _first_option, MOST_OUTCOMES).run(call)
        yield value, math.prod(fork.labels[option] for fork, option in route)
        while route and route[-1][1] + 1 == len(route[-1][0].labels):
            route.pop()
        if not route:
            return
        route[-1] = route[-1][0], route[-1][1] + 1


def _first_option(script: Script, fork: Fork) -> int:
    if fork.kind is not Kind.CHANCE or script.position > MOST_OUTCOMES:
        raise Stop
    return 0


def _outcomes(tables: list[Table], which: Indices) -> Outcomes:
    counts = np.array([len(values) for values, _ in tables])
    values = [value for table, _ in tables for value in table]
    chances = np.array([chance for _, table in tables for chance in table], float)
    return Outcomes(_as_column(values), chances, (np.cumsum(counts) - counts)[which], counts[which])


def _as_column(values: list[Any]) -> list[Any] | BatchNumber:
    if len(set(map(type, values))) == 1 and all(map(is_number, values)):
        return BatchNumber(np.array(values, type(values[0])), type(values[0]))
    return values


def _has_weights(method: MethodType, named: dict[str, Any]) -> bool:
    return method.__name__ == "choice" and named.keys() == {"p"} and is_array(named["p"])


def _weighted_choice(method: MethodType, *arguments: Any, p: Any) -> Outcomes | None:
    """Read the outcomes of `choice(n, p=row)` off the rows, as each may have other chances."""
    if len(arguments) != 1 or type(arguments[0]) is not int or p.shape != arguments:
        return None
    chances: Array = (p._data if type(p) in BATCHED else spread(p)).astype(float)
    totals = chances.sum(axis=1)
    if not (chances >= 0).all() or not (np.abs(totals - 1) <= _SUM_TOLERANCE).all():
        return None
    rows, values = np.nonzero(chances)
    counts = np.bincount(rows)
    kind = _kind_of_outcome(lambda: method(*arguments, p=in_row(p, 0)))
    column = BatchNumber(values.astype(kind), kind)
    return Outcomes(
        column, chances[rows, values] / totals[rows], np.cumsum(counts) - counts, counts
    )


def _kind_of_outcome(call: Callable[[], Any]) -> type:
    script = active.script
    try:
        return type(attempt(next, _all_runs(call))[0])
    finally:
        active.script = script
