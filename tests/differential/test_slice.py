"""A short slice of the long run, the proof that it can fail, and the oracle's own closed forms."""

import math
from dataclasses import replace
from fractions import Fraction

import pytest

from tests.differential.brute_force import BruteForce
from tests.differential.cases import RARE, Branch, Goal, Rule, World, random_case
from tests.differential.mutants import MUTANTS, first_catch
from tests.differential.trial import run_trial


@pytest.mark.parametrize("first", range(0, 100, 20))
def test_the_package_agrees_with_brute_force(first):
    kept = {}
    faults = {seed: run_trial(seed, kept=kept).faults for seed in range(first, first + 20)}
    assert {seed: found for seed, found in faults.items() if found} == {}


@pytest.mark.parametrize("name", MUTANTS)
def test_a_broken_part_is_caught(name):
    assert first_catch(name, range(300)) is not None


def one_state(branches, discount=1, horizon=None):
    rule = Rule(None, (tuple(branches),))
    start = Rule(None, ((Branch(Fraction(1), 0),),))
    world = World((1,), ((0,),), (0,), ((0, 0),), start, ((rule,),), (None,))
    goal = Goal("return", Fraction(discount), horizon, stops=False)
    return BruteForce(replace(random_case(0), world=world, goal=goal, memory=1, constraints=()))


@pytest.mark.parametrize(
    ("oracle", "value"),
    [
        (one_state([Branch(1 - RARE, 0, 1), Branch(RARE, 0, 1, "terminated")]), 1 / RARE),
        (one_state([Branch(1, 0, 1)], discount=Fraction(9, 10)), 10),
        (one_state([Branch(1, 0, 1)], discount=Fraction(1, 2), horizon=3), Fraction(7, 4)),
        (one_state([Branch(1, 0, 0)]), 0),
        (one_state([Branch(1, 0, -RARE)]), -math.inf),
    ],
)
def test_brute_force_gives_closed_forms(oracle, value):
    assert not oracle.gains_for_ever()
    assert [oracle.overall(table, "worst") for table in oracle.tables()] == [value]


def test_brute_force_sees_a_loop_that_gains_for_ever():
    assert one_state([Branch(1, 0, 1)]).gains_for_ever()
