"""Run a function on rows of arguments, in batches and for real, and compare the two."""

import copy
import itertools
import linecache
import math
import warnings
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from smpmc_gym.export.batch.columns.rows import current_run
from smpmc_gym.export.batch.columns.tables import join
from smpmc_gym.export.batch.columns.values import in_row
from smpmc_gym.export.batch.driver import Driver
from smpmc_gym.export.batch.twins.install import Twins

_numbers = itertools.count()
ERROR = "error"


def compiled(source, *, keep_source=True, **scope):
    """Return the function `f` that `source` defines."""
    file = f"<batched {next(_numbers)}>"
    if keep_source:
        linecache.cache[file] = (len(source), None, source.splitlines(True), file)
    scope |= {"np": np, "math": math, "__name__": file}
    exec(compile(source, file, "exec"), scope)
    return scope["f"]


def exactly(value, depth=4):
    """Tell values apart by their types and their bits."""
    kind = type(value)
    if kind in (tuple, list):
        return kind, *(exactly(part, depth - 1) for part in value if depth)
    if kind is dict:
        return kind, exactly(list(value.items()))
    if kind is np.ndarray:
        return kind, value.dtype, value.shape, repr(value.tolist())
    return kind, repr(value)


@dataclass
class Result:
    rows: list
    """For each row, the chance of each result, or None if it was left to plain replay."""
    leaves: int
    driver: Driver


def batched(function, rows, *, with_twin=True):
    def run():
        examples, which = np.unique(current_run().origin, return_inverse=True)
        return function(*join([rows[row] for row in examples], which, are_new=True))

    driver, is_left = Driver(most_branches=10_000), np.zeros(len(rows), bool)
    found, leaves = [defaultdict(float) for _ in rows], 0
    with Twins(()).installed([(function, function.__code__)] * with_twin):
        for part, _, result in driver.leaves(run, {}, is_left, lambda _: None):
            leaves += 1
            for row, (origin, chance) in enumerate(zip(part.origin, part.chance, strict=True)):
                found[origin][exactly(in_row(result, row))] += chance
    return Result([None if is_left[i] else dict(x) for i, x in enumerate(found)], leaves, driver)


def real(function, row):
    try:
        return exactly(function(*copy.deepcopy(row)))
    except Exception:
        return ERROR


def assert_faithful(function, rows, note="", **options):
    """Each row gives its real result, or is left. Return the result of the batches."""
    with warnings.catch_warnings(action="ignore"):
        result = batched(function, rows, **options)
        for row, found in zip(rows, result.rows, strict=True):
            assert found is None or found == {real(function, row): 1.0}, (note, row)
    return result


def assert_wide(function, rows, leaves=1, **options):
    result = assert_faithful(function, rows, **options)
    assert None not in result.rows, result.driver.reasons
    assert result.leaves <= leaves
