"""Assignments under an `if`, and filters, give each row its real result."""

import itertools
import random
from dataclasses import dataclass

import pytest

from tests.export.batch.harness import assert_faithful, assert_wide, compiled

ROWS = list(itertools.product(range(-2, 4), repeat=2))


@dataclass
class Robot:
    x: int
    y: int


class Watched:
    def __init__(self):
        vars(self).update(x=0, writes=0)

    def __setattr__(self, name, value):
        vars(self).update({name: value, "writes": self.writes + 1})


class Shadowed:
    x = 0


def test_assignments_keep_the_rows_together():
    def f(x, y):
        robot = Robot(x, y)
        if x < 0:
            robot.x, robot.y = y, x
            pay = 1
        elif y == 0:
            pay = 3
        else:
            pay = 2
        if y > 2:
            pay += x
        elif y < x:
            robot.y -= pay
            if pay == 2:
                x = 7
        else:
            pass
        return robot.x, robot.y, pay, x

    assert_wide(f, ROWS)


def test_an_assignment_with_an_effect_is_made_only_in_its_rows():
    def f(x, y):
        watched, shadowed, cells = Watched(), Shadowed(), [0]
        alias = cells
        if x > 0:
            watched.x = 1
        if y > 0:
            shadowed.x = 1
        if x > y:
            cells += [1]
        return watched.writes, len(vars(shadowed)), len(alias)

    assert None not in assert_faithful(f, ROWS).rows


def test_a_variable_that_some_rows_never_set_stays_unset():
    def f(x, y):
        if x > 0:
            z = y
        return z

    result = assert_faithful(f, ROWS)
    assert [found is None for found in result.rows] == [x <= 0 for x, _ in ROWS]


def test_a_filter_parts_the_rows_by_its_length_alone():
    def f(x, y):
        moves = ((0, 1), (1, 0), (0, -1), (-1, 0))
        return [(x + a, y + b) for a, b in moves if abs(x + a) + abs(y + b) <= 2]

    assert_wide(f, ROWS, leaves=4)


def test_an_item_that_fails_for_other_rows_is_not_evaluated_for_them():
    assert None not in assert_faithful(lambda x, y: [6 // n for n in (x, y) if n], ROWS).rows


def block(chance, depth, indent):
    def value():
        terms = ["x", "y", "z", "r.x", "r.y", "1", "-2", "0.5", "(x > y)", "(4, 5, 6)[y]"]
        return f" {chance.choice(['+', '-', '*', '//'])} ".join(chance.choices(terms, k=2))

    for _ in range(chance.randint(1, 2)):
        if depth and chance.random() < 0.6:
            yield f"{indent}if {value()}{chance.choice(['', ' > 0', ' == 1'])}:"
            yield from block(chance, depth - 1, indent + "    ")
            if chance.random() < 0.6:
                yield f"{indent}else:"
                yield from block(chance, depth - 1, indent + "    ")
        else:
            target = chance.choice(["x", "y", "z", "w", "r.x", "r.y"])
            yield f"{indent}{target} {chance.choice(['=', '=', '+='])} {value()}"


@pytest.mark.parametrize("seed", range(4))
def test_random_blocks_are_faithful(seed):
    chance = random.Random(seed)
    for _ in range(25):
        lines = ["def f(x, y):", "    r, z = Robot(y, x), 1", *block(chance, 3, "    ")]
        last = chance.choice(["0", "w"])
        source = "\n".join([*lines, f"    return [v for v in (x, y, z, r.x, r.y) if v], {last}\n"])
        assert_faithful(compiled(source, Robot=Robot), ROWS, source)
