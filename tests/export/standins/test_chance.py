import bisect
import itertools
import math
import os
import random
import secrets
import time
from random import random as imported_random

import numpy as np
import pytest
from gymnasium import spaces
from numpy.random import default_rng

import smpmc_gym as sg
from tests.export.solving import exported_value
from tests.export.toys import lottery, toy

MODULE_GENERATOR = np.random.default_rng(5)


def shuffled(shuffle, items):
    shuffle(items)
    return items


MEANS = {
    "random": (lambda r: r.random() < 0.3, 0.3),
    "one draw twice": (lambda r: 0.2 < r.random() <= 0.45, 0.25),
    "scaled": (lambda r: 1 - 4 * r.random() / 2 > 0.5, 0.25),
    "int": (lambda r: int(r.random() * 4), 1.5),
    "negative int": (lambda r: int(r.uniform(-1.5, 1)), -0.2),
    "round": (lambda r: round(r.uniform(0, 2)) ** 2, 1.5),
    "floor": (lambda r: np.floor(r.uniform(0, 2.5)), 0.8),
    "abs": (lambda r: abs(r.uniform(-1, 3)) < 0.5, 0.25),
    "numpy on the left": (lambda r: np.float64(0.3) > r.random(), 0.3),
    "array of draws": (lambda r: (r.random(3) < 0.2).sum(), 0.6),
    "searchsorted": (lambda r: np.searchsorted([0.2, 0.7], r.random()), 1.1),
    "bisect": (lambda r: bisect.bisect([0.2, 0.7], r.random()), 1.1),
    "digitize": (lambda r: np.digitize(r.random(), [0.2, 0.7]), 1.1),
    "isinstance": (lambda r: isinstance(r.random(), float), 1),
    "beyond one": (lambda r: r.random() < 1.5, 1),
    "integers": (lambda r: r.integers(2, 5, endpoint=True), 3.5),
    "two dice": (lambda r: r.integers(1, 7, size=2).max(), 161 / 36),
    "integers by bounds": (lambda r: r.integers([0, 10], [2, 13]).sum(), 11.5),
    "choice": (lambda r: r.choice([1, 1, 4]), 2),
    "weights": (lambda r: r.choice(3, p=[0.5, 0, 0.5]) ** 2, 2),
    "rows": (lambda r: r.choice([(0, 1), (2, 5)])[1], 3),
    "no replacement": (lambda r: r.choice(3, 2, False, [0.5, 0.25, 0.25])[1] == 0, 1 / 3),
    "binomial": (lambda r: r.binomial(3, 0.5) ** 2, 3),
    "multinomial": (lambda r: r.multinomial(2, [0.2, 0.3, 0.5])[1:].prod(), 0.3),
    "poisson": (lambda r: r.poisson(2.5) ** 2, 8.75),
    "geometric": (lambda r: r.geometric(0.25), 4),
    "hypergeometric": (lambda r: r.hypergeometric(2, 3, 3), 1.2),
    "permutation": (lambda r: r.permutation([1, 2, 6])[0], 3),
    "shuffle": (lambda r: shuffled(r.shuffle, np.array([1, 1, 7]))[2], 3),
    "normal": (lambda r: r.normal(1, 2) < 3, (1 + math.erf(0.5**0.5)) / 2),
    "exponential": (lambda r: r.exponential(2) > 1, math.exp(-0.5)),
    "a sum over a loop": (lambda r: sum(r.random() < 0.5 for _ in range(3)) ** 2, 3),
    "a list of equals": (lambda r: sum([r.random() < p for p in (0.5, 0.5, 0.5)]) ** 2, 3),
    "a space": (lambda _: spaces.MultiDiscrete([2, 3]).sample().sum(), 1.5),
    "a masked space": (lambda _: spaces.Discrete(3).sample(np.int8([1, 0, 1])) ** 2, 2),
    "an integer box": (lambda _: spaces.Box(0, 3, (1,), np.int64).sample()[0], 1.5),
    "global random": (lambda _: random.uniform(0, 4) < 1, 0.25),
    "global choices": (lambda _: random.choices([0, 8], [3, 1])[0], 2),
    "global sample": (lambda _: min(random.sample(range(3), 2)), 1 / 3),
    "global shuffle": (lambda _: shuffled(random.shuffle, [1, 2, 6])[1], 3),
    "global np.random": (lambda _: np.random.rand() < 0.1, 0.1),
    "global np.choice": (lambda _: np.random.choice([2, 4]), 3),
    "imported function": (lambda _: imported_random() < 0.3, 0.3),
    "module generator": (lambda _: MODULE_GENERATOR.integers(3), 1),
    "new generator": (lambda _: default_rng().integers(3), 1),
    "new RandomState": (lambda _: np.random.RandomState().randint(3), 1),
    "new Random": (lambda _: random.Random().randrange(0, 6, 2), 2),
    "seeded is no chance": (lambda _: default_rng(7).integers(99), default_rng(7).integers(99)),
}


@pytest.mark.parametrize("name", MEANS)
def test_each_way_of_drawing_has_its_mean(name):
    draw, mean = MEANS[name]
    assert exported_value(lottery(lambda env: draw(env.np_random))) == pytest.approx(mean, 1e-12)


def until_it_fits(r):
    while (roll := r.integers(6)) in (0, 5):
        pass
    return roll**2


def pair_that_differs(r):
    while True:
        pair = (r.integers(3), r.integers(3))
        if pair[0] < pair[1]:
            return pair[0] + 10 * pair[1]


def counting_for_nothing(r):
    tries = 0
    while tries < 1000:
        tries += 1
        if (roll := r.integers(4)) >= 2:
            return roll
    raise RuntimeError


def three_tries(r):
    for _ in range(3):
        if r.integers(4) == 0:
            return 1
    return 0


def paid_by_the_try(r):
    tries = 1
    while r.random() < 0.5:
        tries += 1
    return tries


def bonus_on_the_seventh(r):
    tries = 1
    while r.random() < 0.5:
        tries += 1
    return 128 * (tries == 7)


def two_by_a_helper(r):
    first, second = [until_it_fits(r) for _ in range(2)]
    return max(first, second)


def ruin(r):
    money = 1
    while 0 < money < 4:
        money += 1 if r.random() < 0.5 else -1
    return money == 4


def by_recursion(r):
    roll = r.integers(3)
    return roll if roll else by_recursion(r)


LOOPS = {
    until_it_fits: 7.5,
    pair_that_differs: 17,
    counting_for_nothing: 2.5,
    three_tries: 1 - 0.75**3,
    paid_by_the_try: 2,
    bonus_on_the_seventh: 1,
    two_by_a_helper: np.mean([max(a, b) ** 2 for a, b in itertools.product(range(1, 5), repeat=2)]),
    ruin: 0.25,
    by_recursion: 1.5,
}


@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_of_draws_has_its_mean(loop):
    assert exported_value(lottery(lambda env: loop(env.np_random))) == pytest.approx(
        LOOPS[loop], 1e-12
    )


def test_a_draw_in_one_remote_state_is_chance():
    def move(env, _):
        env.at += 1
        return env.at, env.at == 700 and random.random() < 0.25, env.at == 700

    assert exported_value(toy(move, observations=701, actions=1)) == 0.25


def never_fits(r):
    while r.integers(2) < 5:
        pass


HELD_IN_A_TUPLE = (np.random.default_rng(1),)
REFUSALS = {
    "continuous": lambda env: env.np_random.random(),
    "two continuous draws": lambda env: env.np_random.random() < env.np_random.random(),
    r"beta\(\)": lambda env: env.np_random.beta(1, 2) < 0.5,
    "operating system": lambda env: os.urandom(1)[0] + secrets.randbelow(2),
    "new bit generator": lambda env: np.random.Generator(np.random.PCG64()).integers(2),
    "HELD_IN_A_TUPLE": lambda env: HELD_IN_A_TUPLE[0].random() < 1e-9,
    "global np.random": lambda env: np.random.mtrand._rand.rand() < 1e-9,
    "the constant 3": lambda env: random.seed(3),
    "invalid probabilities": lambda env: env.np_random.choice(2, p=[0.5, 0.6]),
    "NaN": lambda env: env.np_random.random() < math.nan,
    "no way out": lambda env: never_fits(env.np_random),
    "max_branches": lambda env: env.np_random.permutation(52).argmax(),
    "over 50,000 ways": lambda env: env.np_random.integers(2, size=25).sum(),
    "outside its attributes": lambda env: time.perf_counter_ns(),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_chance_with_no_exact_model_is_refused_by_name(cause):
    with pytest.raises(sg.ExportError, match=cause):
        exported_value(lottery(REFUSALS[cause]))


def test_a_refusal_survives_a_bare_except():
    def pay(env):
        try:
            return math.exp(env.np_random.random())
        except:  # noqa: E722
            return 0

    with pytest.raises(sg.ExportError, match="continuous"):
        exported_value(lottery(pay))


def test_a_generator_with_a_constant_seed_in_each_episode_is_refused():
    make = lottery(
        lambda env: env.rng.integers(2), start=lambda env: setattr(env, "rng", default_rng(4))
    )
    with pytest.raises(sg.ExportError, match="`rng` from a constant seed"):
        exported_value(make)


def test_the_global_generators_are_left_as_they_were():
    random.seed(1), np.random.seed(1)
    functions, state = (
        (random.random, np.random.rand, os.urandom),
        MODULE_GENERATOR.bit_generator.state,
    )
    exported_value(
        lottery(lambda _: random.randrange(2) + np.random.randint(2) + MODULE_GENERATOR.integers(2))
    )
    assert functions == (random.random, np.random.rand, os.urandom)
    assert MODULE_GENERATOR.bit_generator.state == state
    assert random.random() == random.Random(1).random()
    assert np.random.rand() == np.random.RandomState(1).rand()
