"""A discrete draw is a column, with the chances that its law gives."""

import math
import random

import numpy as np
import pytest
from scipy import stats

from smpmc_gym.export.batch import driver
from smpmc_gym.export.standins.generators import SCRIPTED
from tests.export.batch.harness import batched, exactly

RNG, PYTHON = SCRIPTED[np.random.Generator], SCRIPTED[random.Random]
ROWS = [(n,) for n in range(1, 6)]
TABLE = np.array([[0.5, 0, 0.5], [0, 1, 0], [0.2, 0.3, 0.5]])
MOVES = [(0, 1), (1, 0), (0, 1)]


def assert_law(function, law, runs, rows=ROWS):
    result = batched(function, rows)
    for row, found in zip(rows, result.rows, strict=True):
        expected = {exactly(value): chance for value, chance in law(*row).items() if chance}
        assert {key: p for key, p in found.items() if p > 1e-13} == pytest.approx(
            {key: p for key, p in expected.items() if p > 1e-13}
        )
    assert result.driver.runs <= runs


def test_a_poisson_draw_takes_one_run_to_find_and_one_to_finish():
    def sales(stock):
        return min(stock, int(RNG.poisson(2.0)))

    def law(stock):
        chances = {k: stats.poisson.pmf(k, 2) for k in range(stock)}
        return chances | {stock: stats.poisson.sf(stock - 1, 2)}

    assert_law(sales, law, runs=2)


def test_each_row_draws_with_its_own_arguments():
    def law(n):
        return {k: stats.binom.pmf(k, n, 1 / (n + 1)) for k in range(n + 1)}

    assert_law(lambda n: int(RNG.binomial(n, 1 / (n + 1))), law, runs=2)


def test_each_row_draws_from_its_own_row_of_a_table():
    def following(n):
        return int(RNG.choice(3, p=TABLE[n % 3]))

    assert_law(following, lambda n: dict(enumerate(TABLE[n % 3])), runs=2)


def test_tuples_and_arrays_are_drawn_as_columns():
    def walk(n):
        down, right = PYTHON.choice(MOVES)
        return n + down, right + int(RNG.integers(0, 2, size=2).sum())

    def law(n):
        pairs = [(0, 1, 2 / 3), (1, 0, 1 / 3)]
        return {(n + d, r + k): p * math.comb(2, k) / 4 for d, r, p in pairs for k in range(3)}

    assert_law(walk, law, runs=3)


def test_a_continuous_draw_forks_between_columns():
    def step(n):
        first = PYTHON.randint(0, 1)
        if RNG.random() < n / 10:
            return first + 2 * PYTHON.randrange(2)
        return -1

    assert_law(step, lambda n: dict.fromkeys(range(4), n / 40) | {-1: 1 - n / 10}, runs=30)


def test_a_chosen_list_is_the_very_list():
    def step(n):
        piles = [[n], [0]]
        PYTHON.choice(piles).append(1)
        return len(piles[0])

    assert_law(step, lambda _: {1: 0.5, 2: 0.5}, runs=3)


def test_too_many_rows_are_run_in_parts(monkeypatch):
    monkeypatch.setattr(driver, "MOST_ROWS", 8)
    law = lambda n: dict.fromkeys(range(n, n + 6), 1 / 6)  # noqa: E731
    assert_law(lambda n: n + PYTHON.randrange(6), law, runs=20)


def test_only_the_rows_that_come_to_a_loop_of_draws_are_left():
    def respawn(n):
        while n == 2:
            n = PYTHON.randrange(4)
        return n

    assert [row is None for row in batched(respawn, ROWS).rows] == [
        False,
        True,
        False,
        False,
        False,
    ]
