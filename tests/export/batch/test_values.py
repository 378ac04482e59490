"""Batched numbers and arrays act as the real ones do, down to the type and the last bit."""

import os
import random
import re

import numpy as np
import pytest

from smpmc_gym.export.batch.columns.values import read_only
from tests.export.batch.harness import ERROR, assert_faithful, assert_wide, compiled, real

EXAMPLES = int(os.environ.get("SMPMC_BATCH_EXAMPLES", "1500"))

EDGES = [127, -128, 255, 2**45, 2**44 + 1, 2**53 - 1, 1 - 2**53, 2**62, -(2**63)]
FLOATS = [0.0, 0.1, 0.5, -1.5, 2.0, 3.0] * 4 + [1e-8, 1e20, 1e308, np.inf, np.nan]
DTYPES = [np.bool_, np.int8, np.uint8, np.int32, np.int64, np.uint64, np.float32, np.float64]


def integer(chance):
    return chance.choice(EDGES) if chance.random() < 0.15 else chance.randint(-3, 4)


def arrays(dtype, shape):
    def make(chance):
        is_float = issubclass(dtype, np.floating)
        flat = [chance.choice(FLOATS) if is_float else integer(chance) for _ in np.ndindex(shape)]
        with np.errstate(all="ignore"):
            return np.array(flat).reshape(shape).astype(dtype)

    return make


def scalars(dtype):
    return lambda chance: arrays(dtype, ())(chance)[()]


KINDS = [
    *[integer, lambda c: c.randint(0, 1), lambda c: c.randint(-2, 2)] * 5,
    *[lambda c: c.choice(FLOATS), lambda c: c.random() < 0.5] * 3,
    *map(scalars, DTYPES),
    *[arrays(dtype, shape) for dtype in DTYPES for shape in [(2,), (2, 2)]],
    *[arrays(np.int64, (2,)), arrays(np.int64, (1,)), arrays(np.int64, ())],
    lambda c: (integer(c), integer(c)),
    lambda c: (c.random() < 0.5, c.choice(FLOATS)),
    lambda c: [c.randint(-1, 2), c.randint(-1, 2)],
]
OPERATORS = "+ - * / // % & | ^ >> < <= > >= == != and or in".split()  # noqa: SIM905
UNARY = """
    -@ +@ ~@ abs(@) (not@) int(@) float(@) bool(@) round(@) round(@,1) @**2 (1<<(@&7)) len(@) sum(@)
    min(@) max(@) any(@) all(@) sorted(@) tuple(@) list(@) str(@) type(@).__name__
    hash(@>0) math.floor(@)
    math.exp(@) (@|is|True) (@|is|None) isinstance(@,int) hasattr(@,'dtype') np.isscalar(@)
    np.abs(@) np.sign(@) np.sqrt(@) np.floor(@) np.exp(@) np.square(@) np.logical_not(@) np.sum(@)
    np.array(@) np.array(@,np.float32) np.array(@,dtype=np.uint8) np.asarray(@) np.int8(@)
    np.float32(@) np.int64(@) np.argmax(@) np.count_nonzero(@) np.flatnonzero(@) np.linalg.norm(@)
    np.fliplr(@) np.diag(@) np.sort(@) np.cumsum(@) np.any(@,axis=0) np.prod(@) np.zeros_like(@)
    @.sum() @.sum(axis=-1) @.max(0) @.all() @.astype(int) @.astype(np.float32) @.tolist() @.item()
    @.copy() @.flatten() @.ravel() @.T @.reshape(-1,1) @.shape @.dtype.name @.real @.bit_length()
    @[0] @[-1] @[1,0] @[:,1] @[::-1] @[...] @[None] @[[1,0]] @[0][1] @.trace() @.mean()
    LIST[@] GRID[@] NAMES[@] TABLE[@] TABLE.get(@,3) (@|in|TABLE) (@|in|SET) NESTED[@] MIXED[@]
"""
BINARY = """
    min(@,@) max(@,@) divmod(@,@) (@,@) [@,@] np.array([@,@]) np.minimum(@,@) np.maximum(@,@)
    np.array((@,@),np.float32) np.add(@,@) np.less(@,@) np.array_equal(@,@) np.append(@,@)
    np.concatenate([@,@]) np.stack((@,@),axis=-1) np.clip(@,@,2) np.clip(@,0,@) np.where(@,@,0.5)
    np.where(@>0,1,@) np.dot(@,@) @[@] @[@>0] @[0,@] @[@:] GRID[@,@] GRID[@][@] NESTED[@][@]
    (0<=@<@) (@|if|@|else|1) (1.5|if|@>1|else|@) [@,2][@] ((@,@)==(1,0)) ((@,1)|in|[(0,1),(@,1)])
    int(@|and|@|or|@) float(@|if|@|else|@) (not(@|or|@|and|@)) bool(@|and|@)
    sum([@,@,0.1]) any([@,@]) (@|is|@) {0:@,1:2}[@]
"""
CONSTANTS = ["0", "1", "2", "-1", "0.5", "True", "300", "np.int8(2)", "np.float32(0.1)", "(1, 0)"]
CONSTANTS += ["GRID[0][:2]", "None", "'a'", "2**60"]
SCOPE = {
    "LIST": [5, 7, 7],
    "GRID": read_only(np.arange(9).reshape(3, 3)),
    "NAMES": "ab#",
    "TABLE": {0: (0, 1), 1: (1, 0), 2: (1, 1.5), (1, 0): 4},
    "SET": {1, 2, (0, 1)},
    "NESTED": [[1, 2, 3], [4, 5, 6], (7, "x", None)],
    "MIXED": [read_only(np.array([1, 0])), read_only(np.array([0, 1])), 0.5],
}
STATEMENTS = [
    *["pass"] * 12,
    *[f"a {operator}= @" for operator in ("+", "-", "*", "//", "/", "|")],
    *["a[@] = @", "a[0] = @", "a[:] = @", "a[@] += @", "a[@, @] = @", "a[@][@] = @", "a.fill(@)"],
    *["a[a > 0] = @", "c = a[0]; c += @", "c = a.T; a[0] = @", "c = a[@]; a[0] = @", "a.sort()"],
    *["a += a", "a[:] = a[::-1]", "a[c] = @", "a[@] = c", "a[@, c] += 1"],
    *["c = np.zeros(3, np.int8); c[@] = @", "c = GRID.copy(); c[@, 1] = @", "c = a; a *= @"],
    *["c = np.split(a, 2)[0]; a[0] = @", "np.copyto(a, @)", "np.add(a, @, out=a)", "b, c = a"],
    *["c = np.zeros(2); np.put(c, @, 1)", "c = [[0, 1], [2, 3]]; c[@][@] = @", "del a[@]"],
]


TEMPLATES = [text.replace("|", " ") for text in (UNARY + BINARY).split()]
TEMPLATES += [f"@ {operator} @" for operator in OPERATORS] * 4


def filled(chance, templates, depth):
    names = "b" if templates is STATEMENTS else "abc"  # No list may come to hold itself.

    def operand(_):
        if depth and chance.random() < 0.3:
            return f"({filled(chance, TEMPLATES, depth - 1)})"
        return f"({chance.choice(CONSTANTS if chance.random() < 0.25 else names)})"

    return re.sub("@", operand, chance.choice(templates))


def example(seed):
    """Return the source of a function, and rows of arguments on the first of which it works."""
    chance = random.Random(seed)
    statement, expression = filled(chance, STATEMENTS, 0), filled(chance, TEMPLATES, 2)
    source = f"def f(a, b, c):\n    {statement}\n    return {expression}, a, b, c\n"
    function = compiled(source, **SCOPE)
    for _ in range(10):
        kinds = chance.choices(KINDS, k=3)
        rows = [tuple(kind(chance) for kind in kinds) for _ in range(chance.randint(2, 5))]
        if real(function, rows[0]) != ERROR:
            break
    return source, rows


@pytest.mark.filterwarnings("ignore")
def test_each_row_gives_its_real_result():
    batched = 0
    for seed in range(EXAMPLES):
        source, rows = example(seed)
        function = compiled(source, keep_source=seed % 4 or " is " in source, **SCOPE)
        batched += None not in assert_faithful(function, rows, note=source).rows
    assert batched > EXAMPLES / 3


CELLS = [(r, c, np.array([r, c])) for r in range(3) for c in range(3)]


@pytest.mark.parametrize(
    "expression",
    [
        "min(max(r + 1, 0), 2), abs(r - c), int(r > c), float(r == c), r % 2, r / (c + 1)",
        "np.clip(p + (1, -1), 0, 2), np.abs(p - 1).sum() <= 1, (p == 2).all()",
        "np.concatenate([p, p]), np.array([r, c], dtype=np.float32) / 2, np.array_equal(p, [1, 1])",
        "GRID[r, c], GRID[r][c], NESTED[r % 2][c], LIST[r], TABLE[r % 2], GRID[r] + 1",
        "(r, c) in SET, (r, c) == (1, 1), (r, c) in [(c, r), (0, 1)], tuple(p.tolist()) != (0, 0)",
        "0 <= r - 1 < 2 and LIST[r - 1] > 5, not r or c > 1, r if r > c else c + 1",
        "int(r or c == 1), float(r if c else 0.5), 1 if r and GRID[r, c] > 4 or c == 1 else 0",
        "math.exp(r), r**2, 1 << c, np.linalg.norm(p), round(r / 3, 2), sorted([r, c])",
        "sum(x > 0 for x in (r, c)), all([r, c]), tuple(map(int, p)), GRID[r : r + 1, c : c + 1]",
    ],
)
def test_everyday_expressions_take_one_run(expression):
    assert_wide(compiled(f"def f(r, c, p):\n    return {expression}\n", **SCOPE), CELLS)


def test_updates_in_place_take_one_run_and_reach_every_name():
    def f(r, c, p):
        same, first, board, seen = p, p[:1], np.zeros((3, 3), np.int8), [[0] * 3 for _ in range(3)]
        p += c
        board[r, c] = r + 1
        board[c][r] += 2
        seen[r][c] += 1
        return same, first, board, seen

    assert_wide(f, CELLS)


def test_python_ints_grow_without_overflow():
    def f(n):
        for _ in range(7):
            n = n * n + 1
        return n

    result = assert_faithful(f, [(n,) for n in range(5)])
    assert None not in result.rows


def test_an_error_in_one_row_is_not_seen_by_a_handler():
    def f(n):
        try:
            return 6 // n
        except ZeroDivisionError:
            return -1

    assert assert_faithful(f, [(1,), (0,), (2,)]).rows == [None] * 3


def test_code_without_source_stays_wide_on_built_ins_and_numpy():
    source = "def f(r, c, p):\n    return np.array([min(r, c), int(p[0])]), type(r) == int\n"
    assert_wide(compiled(source, keep_source=False), CELLS)
