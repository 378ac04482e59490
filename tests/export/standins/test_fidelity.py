"""Each stand-in against the real value, operation by operation: the same result, or an error."""

import bisect
import copy
import json
import math
import operator
import random
import warnings
from collections import Counter, deque
from fractions import Fraction

import numpy as np
import pytest

from smpmc_gym.export.replay.script import AttributeMatters, Refusal, Script
from smpmc_gym.export.standins.base import settled
from smpmc_gym.export.standins.generators import SCRIPTED
from smpmc_gym.export.standins.parameter import Column
from smpmc_gym.export.standins.untracked import UntrackedValue

GRID = np.arange(60).reshape(3, 4, 5)
SCOPE = {
    **{module.__name__: module for module in (bisect, copy, json, math, operator, random)},
    "np": np,
    "GRID": GRID,
    "Fraction": Fraction,
    "deque": deque,
}
RAISES = "raises"


def in_place(operation, target, value):
    """Return what an alias of `target` sees after an augmented assignment."""
    operation(target, value)
    return target


def stored(target, index, value):
    target[index] = value
    return target


SCOPE |= {"in_place": in_place, "stored": stored}


def exactly(value):
    """Return something that is equal only for values of the same type and content."""
    value = settled(value)
    if isinstance(value, np.ndarray):
        return "array", str(value.dtype), repr(value.tolist()).replace("-0.0", "0.0")
    if isinstance(value, list | tuple | deque):
        return type(value).__name__, *map(exactly, value)
    return type(value).__name__, repr(value + 0 if isinstance(value, float) else value).replace(
        "-0.0", "0.0"
    )


def function_of(text, names="x"):
    function = eval(f"lambda {names}: {text}", SCOPE)

    def result(*values):
        with warnings.catch_warnings(action="ignore"):
            try:
                return exactly(function(*values))
            except Exception:
                return RAISES

    return result


def all_runs(function):
    """Yield the result and the script of each way in which the forks of `function` can fall."""
    route = []
    while True:
        script = Script(route, {}, lambda *_: 0, 10_000)
        yield script.run(function), script
        while route and route[-1][1] + 1 == len(route[-1][0].labels):
            route.pop()
        if not route:
            return
        route[-1] = route[-1][0], route[-1][1] + 1


OTHERS = "2 0 -1.5 True np.int8(100) np.uint8(3) np.int64(2) np.float32(0.1) np.float64(2) np.True_"
OTHERS = [*OTHERS.split(), "np.float32([1, 2])", "np.uint8([[1], [255]])", "(1, 2)", "[1, 2]"]
OTHERS += ["None", "'a'", "Fraction(1, 2)", "x"]
OPERATORS = "+ - * / // % ** & | ^ << >> < <= > >= == !=".split()  # noqa: SIM905
UFUNCS = "add subtract multiply divide floor_divide mod minimum maximum less equal logical_and"
BINARY = [
    *[f"({{}}) {symbol} ({{}})" for symbol in OPERATORS],
    *[f"np.{name}({{}}, {{}})" for name in UFUNCS.split()],
    *[f"{name}({{}}, {{}})" for name in ("min", "max", "divmod")],
]
WITH_OTHERS = [
    form.format(*pair) for form in BINARY for o in OTHERS for pair in (("x", o), (o, "x"))
]
UNARY = """
    - + ~ not abs bool int float str repr hash round list tuple set sum max sorted len
    np.floor np.sqrt np.array np.asarray np.int8 np.float32 np.sum np.prod np.ndim np.shape np.zeros
    np.isscalar np.round np.any np.argmax math.floor math.ceil math.trunc math.sqrt operator.index
    copy.copy copy.deepcopy np.abs np.sign
"""
USES = [
    *[f"{name}(x)" for name in UNARY.split()],
    *[f"isinstance(x, {kind})" for kind in ("int", "float", "tuple", "np.generic", "np.ndarray")],
    *["~(x == 2)", "(x == 2) + (x != 1)", "round(x, 1)", "list(range(x))", "f'{x} {x!r}'"],
    *["'%s' % x", "'%d,%d' % x", "[5, 6, 7, 8][x]", "'abcd'[x:]", "{2: 1, (1, 2): 3}.get(x)"],
    *["GRID[x]", "GRID[x, 0]", "GRID[0][x]", "GRID[..., x]", "GRID[:x]", "GRID[[x]]"],
    *["GRID[0].item(x)", "GRID.take(x)", "stored(GRID.copy(), x, -1)", "stored(np.zeros(2), 0, x)"],
    *["np.array([x, x])", "np.array([x, 1.5])", "np.full(2, x)", "np.clip(x, 0, 1)"],
    *["np.clip(np.float32([1, 5]), 0, x)", "np.where([True, False], x, np.int8([1, 2]))"],
    *["np.array_equal(x, (1, 2))", "np.concatenate([x, [1]])", "np.roll([1, 2, 3], x)"],
    *["x in (1, 2)", "x in {1, (1, 2)}", "x in np.array([1, 2])", "2 in x", "x.count(1)"],
    *["x.index(2)", "x[0]", "x[-1]", "x[::-1]", "[*x]", "list(reversed(x))", "(0, x) < (0, 2)"],
    *["x.real", "x.item()", "x.bit_length()", "np.ravel_multi_index(x, (4, 4))"],
    *["in_place(operator.iadd, [0], x)", "in_place(operator.imul, [0], x)"],
    *["in_place(operator.iadd, deque([0]), x)", "in_place(operator.iadd, np.zeros(2), x)"],
]
OPTIONS = {
    "int": [0, 2, -1],
    "float": [0.5, 2.0],
    "int8": [np.int8(2), np.int8(100)],
    "float32": [np.float32(0.1), np.float32(2)],
    "mixed": [1, 1.0, True, None, np.uint8(1), (1,)],
    "cells": [(1, 2), (2, 0), (1, 1)],
    "tuples": [(), (1, 2, 3), ((0, 1), (1, 2)), (True, None), ("a", 2.5)],
}


@pytest.mark.parametrize("kind", OPTIONS)
def test_a_parameter_acts_as_each_of_its_options(kind):
    options, differences, raised = OPTIONS[kind], [], set()
    for text in USES + WITH_OTHERS:
        use, column = function_of(text), Column.of(0, options)
        for found, script in all_runs(lambda: use(column.lazily())):  # noqa: B023
            for i, option in enumerate(options):
                if script.masks.get(0, -1) >> i & 1 and found != (real := use(option)):
                    differences += [(text, option, found, real)] * (found != RAISES)
                    raised.add(text)
    assert not differences, "\n".join(map(str, differences))
    assert len(raised) < len(USES + WITH_OTHERS) / 30, raised


class Quantiles:
    """A real generator's types, with the values that `random` returns given in advance."""

    def __init__(self, value):
        self.value = value

    def random(self, size=None, dtype=np.float64):
        return self.value if size is None else np.full(size, self.value, dtype)

    def uniform(self, low, high, size=None):
        drawn = np.asarray(low, float) + np.subtract(high, low, dtype=float) * self.random(size)
        return drawn if np.ndim(drawn) else float(drawn)


DRAWS = [
    "r.random()",
    "r.uniform(np.int64(-2), np.float32(2))",
    "r.random(1)[0]",
    "r.random(1)",
    "r.uniform([-2], [2])",
    "r.random((1, 1), np.float32)",
    "r.random(1, np.float32)[0]",
    "r.random(1).tolist()[0]",
    "r.random((1, 1)).T.reshape(-1).item()",
    "next(iter(r.random(1)))",
    "r.random() * np.array([1, 2])",
    "r.random() * np.float32(2)",
]
DRAW_USES = [
    *[f"x {symbol} {other}" for symbol in ("<", ">=", "==") for other in OTHERS[:-1]],
    *[f"{other} > x" for other in OTHERS[:-1]],
    *[f"({form}) < 0.75" for o in OTHERS[:-1] for form in (f"x + {o}", f"{o} - x", f"{o} * x")],
    *[f"np.{name}(x * 2)" for name in ("floor", "ceil", "rint", "round", "trunc", "sign", "isnan")],
    *[f"{name}(x * 2)" for name in ("int", "round", "math.floor", "math.ceil", "np.int64", "bool")],
    *[f"{name}(x - 0.5) < 0.25" for name in ("abs", "np.abs", "-", "np.negative", "copy.copy")],
    *[f"{name}(x, 0.5) < 0.25" for name in ("min", "max", "np.minimum", "np.maximum", "np.add")],
    *[f"isinstance(x, {kind})" for kind in ("float", "np.floating", "np.ndarray")],
    *["~(x < 0.25)", "(x < 0.25) + (x < 0.75)", "np.less(x, 0.25)", "x / 2 < 0.25", "x // 0.25"],
    *["x // -0.5", "round(x * 2.5, 0)", "np.round(x * 0.5, 1)", "(x * 4).astype(np.int8)"],
    *["np.clip(x, 0.25, 0.5) < 0.375", "np.floor(np.clip(x * 4, 1, 2))", "x.item() < 0.5"],
    *["np.searchsorted([0.25, 0.5], x)", "np.array([0.25, 0.5]).searchsorted(x)"],
    *["np.digitize(x, [0.25, 0.5])", "bisect.bisect([0.25, 0.5], x)", "np.where(x < 0.5, 1, 2)"],
    *["np.array([x]) < 0.5", "bool(np.array([x]).flat[0] < 0.5)", "~(np.array([x])[0] < 0.5)"],
    *["~(np.array([x]).tolist()[0] < 0.5)", "(x.shape, x.ndim, len(x), x.dtype.name)"],
    *[
        "in_place(operator.imul, x, 2) < 0.5",
        "~(stored(x, 0, 1)[0] < 0.5)",
        "np.size(x[:1][x < 0.5])",
    ],
    *["x.astype(np.float32) < 0.5", "(x < 0.5).sum()", "np.sum(x < 0.5)"],
]
POINTS = (np.arange(80) + 0.5) / 80
"""Every cut above that is no multiple of 1 / 80 moves a probability by less than that."""


def distribution(function):
    found = Counter()
    for result, script in all_runs(function):
        found[result] += math.prod(fork.labels[option] for fork, option in script.route)
    return found


@pytest.mark.parametrize("draw", DRAWS)
def test_a_draw_acts_as_the_real_one_or_is_refused(draw):
    differences, refused = [], []
    for text in DRAW_USES:
        use = function_of(f"(lambda x: {text})({draw})", "r")
        real = Counter(use(Quantiles(float(point))) for point in POINTS)
        try:
            found = distribution(lambda: use(SCRIPTED[np.random.Generator]))  # noqa: B023
        except Refusal:
            refused += [text] * (RAISES not in real)
            continue
        if RAISES not in real and any(
            abs(found[r] - real[r] / 80) > 1 / 80 for r in {*real, *found}
        ):
            differences.append((text, dict(found), dict(real)))
    assert not differences, "\n".join(map(str, differences))
    assert len(refused) <= 4, refused


@pytest.mark.parametrize(
    ("text", "chance"),
    [
        ("r.random(dtype=np.float32) < 1e-9", 2.0**-24),
        ("r.random(1, np.float32)[0] == 0", 2.0**-24),
        ("r.random() >= np.float32(1)", 2.0**-25),
        ("r.random(1)[0] >= np.float32(1)", 0),
        ("r.random() * np.float32(2) >= 2", 2.0**-25),
    ],
)
def test_single_precision_is_rounded_as_numpy_does(text, chance):
    use = function_of(f"bool({text})", "r")
    found = distribution(lambda: use(SCRIPTED[np.random.Generator]))
    assert found[exactly(True)] == pytest.approx(chance, rel=1e-6, abs=0)


CALLS = {
    np.random.Generator: """
        integers(3) integers(1,3,2) integers(3,dtype=np.uint8) integers([2,3]) integers(2,dtype=int)
        choice(3) choice([1,2]) choice([1.5,2]) choice(['a','b']) choice([(0,1),(1,2)]) choice(3,2)
        choice(np.int8([1,2])) choice(np.int64(3)) choice(3,p=[.5,.5,0]) choice([True,False])
        choice([None,1]) choice(3,1,False) binomial(2,.5) binomial(np.int8(2),.5) binomial([1,2],.5)
        hypergeometric(2,2,2) multinomial(2,[.5,.5]) permutation(3) permutation([1.5,2]) poisson(0)
        geometric(1) binomial(np.array(2),.5) random()<.5 normal()<0 normal(np.float32(1),2)<1
        normal(size=2)<0 normal(1,0) exponential(2)<1 standard_normal(1)[0]<0 uniform(1,1)
    """,
    np.random.RandomState: """
        randint(3) randint(1,3,2) randint(3,dtype=np.int8) choice(3) choice([1,2]) binomial(2,.5)
        permutation(3) rand()<.5 rand(1)[0]<.5 randn(2)<0 random_sample()<.5 randint([2,3])
    """,
    random.Random: """
        randint(1,2) randrange(3) choice([1,2.5]) sample(range(3),2) choices('ab',k=2) random()<.5
        uniform(0,np.float64(2))<1 gauss(np.float64(0),1)<0 expovariate(2)<1 getrandbits(1)
    """,
}


@pytest.mark.parametrize(
    ("kind", "call"), [(kind, call) for kind, calls in CALLS.items() for call in calls.split()]
)
def test_a_scripted_generator_gives_what_the_real_one_gives(kind, call):
    use = function_of(f"r.{call}", "r")
    real = np.random.default_rng(0) if kind is np.random.Generator else kind(0)
    assert set(distribution(lambda: use(SCRIPTED[kind]))) == {use(real) for _ in range(150)}


SCALARS = [0, 5, 2.5, np.int64(0), np.int64(5), np.float32(2.5)]
TESTS = [
    *["bool(~(x > 3))", "(x > 3) + (x > 4) == 2", "(x > 3) is True", "isinstance(x > 3, bool)"],
    *["np.sum(x > (1, 2, 3)) > 1", "np.sum(np.add(x, (1, 2)) > 3) > 1", "bool(~np.less(x, 3))"],
    *["1 if x > 3 else 0", "max(x, 1) is None", "x is None", "bool(x % 2)", "0 < x < 3"],
]


def test_an_untracked_value_gives_all_that_a_real_one_might_or_says_that_it_matters():
    differences = []
    for text in TESTS + USES + WITH_OTHERS:
        use = function_of(text)
        untracked = UntrackedValue(frozenset("x"), is_scalar=True, private=True)
        try:
            found = {result for result, _ in all_runs(lambda: use(untracked))}  # noqa: B023
        except AttributeMatters:
            continue
        real = {use(value) for value in SCALARS} - {RAISES}
        if len(found) == 1 and RAISES not in found and not real <= found:
            differences.append((text, found, real))
    assert not differences, "\n".join(map(str, differences))
