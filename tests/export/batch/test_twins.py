"""A twin does what its function does, and runs nothing that a row would not run."""

import ast
import functools
import heapq
import linecache
from collections import defaultdict

import numpy as np
import pytest

from smpmc_gym.export.batch.twins.install import Twins, rewritten
from tests.export.batch.harness import assert_faithful, assert_wide, batched, compiled

ROWS = [(n,) for n in range(4)]


class Base:
    def price(self, n):
        return [3, 1, 4, 1][n]


class Shop(Base):
    __margin = 2

    def __init__(self):
        self.looks = []

    @property
    def stock(self):
        self.looks.append(None)
        return 1

    def price(self, n, *rest, scale=lambda x: 2 * x):
        def extras():
            yield from (k for k in rest if k)

        total: int = super().price(n) + sum(extras())
        return (cost := scale(total)) > 5 and cost + self.__margin > 9


def test_methods_closures_and_generators_get_twins_when_called():
    assert_wide(lambda n: Shop().price(n, 1, 0), ROWS, leaves=2)


def test_two_lambdas_on_one_line_keep_their_own_code():
    first, second = (lambda n: [1, 2, 3, 4][n] or n), (lambda n: [5, 6, 7, 8][n])
    assert_wide(first, ROWS)
    assert_wide(second, ROWS)


def test_an_operand_with_an_effect_runs_only_for_its_rows():
    def f(n):
        shop, counts, nested = Shop(), defaultdict(int), [defaultdict(int), defaultdict(int)]
        found = n > 1 and shop.stock, n > 0 and counts[0], n < 2 or nested[n % 2][0]
        return found, len(shop.looks), len(counts), len(nested[0]), len(nested[1])

    assert None not in assert_faithful(f, ROWS).rows


def test_an_operand_that_fails_for_other_rows_splits_them():
    assert_wide(lambda n: (n < 2 and [5, 6][n] > 5, 6 // n if n else -1), ROWS, leaves=3)


def test_a_character_of_a_map_is_compared_in_all_rows_at_once():
    rows, walls = ["#.", "o#"], {"#", "o"}
    cells = np.array([list(row) for row in rows], "c")

    def f(n):
        r, c = divmod(n, 2)
        return rows[r][c] != "#", cells[r, c] == b"o", r > 0 and rows[r][c] in walls

    assert_wide(f, ROWS)
    assert None not in assert_faithful(lambda n: rows[n // 2][n % 2] == rows[n % 2][0], ROWS).rows


def test_the_lists_of_a_table_are_read_in_all_rows_at_once():
    table = {n: [(0.5, n + 1), (0.5, 2 * n)] for n in range(4)}

    def f(n):
        ways = table[n]
        return [way[1] for way in ways], ways[n % 2][1], len(ways), type(ways) is list

    assert_wide(f, ROWS)


@pytest.mark.parametrize(
    "use",
    [
        "ways.append(9)",
        "table[1].append(9)",
        "table[1].append(9); size = len(ways); table[1].pop()",
        "heapq.heappush(ways, 9)",
        "size = ways is table[1]",
    ],
)
def test_a_list_of_a_table_keeps_its_identity(use):
    lines = ["table, size = [[k, 5] for k in range(4)], 0", "ways = table[n]", use]
    source = "def f(n):\n    " + "\n    ".join([*lines, "return size, list(ways), table"])
    assert None not in assert_faithful(compiled(source, heapq=heapq), ROWS).rows


def test_is_and_match_see_real_booleans():
    def f(n):
        match n > 1, n % 2:
            case True, 0:
                return "even and large"
            case _:
                return (n == 1) is True

    assert None not in assert_faithful(f, ROWS).rows


def test_a_cache_keeps_no_stand_in():
    double = functools.cache(lambda n: 2 * n)
    assert_wide(lambda n: double(n), ROWS, leaves=4)
    assert [type(double(n)) for n in range(4)] == [int] * 4


def test_source_that_has_changed_is_not_used():
    function = compiled("def f(n):\n    return [1, 2, 3, 4][n]\n")
    file = function.__code__.co_filename
    linecache.cache[file] = (0, None, ["def f(n):\n", "    return [1, 2, 3, 5][n]\n"], file)
    assert rewritten(function.__code__, {}) is None
    assert batched(function, ROWS).leaves == 4
    assert_faithful(function, ROWS)


def test_a_notebook_cell_is_compiled_statement_by_statement():
    cell, scope = "import math\ndef f(n):\n    return math.gcd([2, 3, 4, 6][n], 6)\n", {}
    linecache.cache["<cell>"] = (0, None, cell.splitlines(True), "<cell>")
    for statement in ast.parse(cell).body:
        exec(compile(ast.Module([statement], []), "<cell>", "exec"), scope)
    assert_wide(scope["f"], ROWS)


def test_a_test_of_identity_without_source_has_no_twin():
    function = compiled("def f(n):\n    return (n > 1) is True\n", keep_source=False)
    with Twins(()).installed([(function, function.__code__)]) as all_have_twins:
        assert not all_have_twins


def test_functions_get_their_own_code_back():
    before = Shop.price.__code__, Base.price.__code__
    batched(lambda n: Shop().price(n), ROWS)
    assert Shop.price.__code__ is before[0]
    assert Base.price.__code__ is before[1]
