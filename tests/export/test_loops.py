"""A loop of draws is closed only where its rounds repeat. Each law here has a closed form."""

import itertools

import pytest

from tests.export.solving import exported_value
from tests.export.toys import lottery


def window(r):
    wait = 0
    while r.random() < 0.5:
        wait += 1
    if wait < 15:
        return 0
    return 1 if wait < 30 else 0


def countdown(r):
    left = 20
    while r.random() < 0.5:
        left -= 1
    return left < 0


def gives_up(r):
    for _ in range(12):
        if r.random() >= 0.5:
            return 0
    return 1


def never_gives_up(r):
    for _ in range(10_000):
        if roll := r.integers(3):
            break
    else:
        raise RuntimeError
    return roll


def schedule(r):
    for pay in [0] * 15 + [1] * 15 + [0] * 1_000:
        if r.random() >= 0.5:
            return pay
    return 0


def cycle(r):
    for pay in itertools.cycle([0] * 9 + [1]):
        if r.random() >= 0.5:
            return pay
    return 0


def iterator_beside(r):
    pays = iter([0] * 15 + [1] * 15)
    while r.random() < 0.5:
        next(pays, 0)
    return next(pays, 0)


def count_in_a_closure(r):
    tries = 0

    def fails():
        nonlocal tries
        tries += 1
        return r.random() < 0.5

    while fails():
        pass
    return 15 < tries <= 30


def count_over_two_loops(r):
    tries = 0
    while r.random() < 0.001:
        tries += 1
    while r.random() < 0.001:
        tries += 1
    return tries >= 2


def first_that_fits(r):
    return next(roll for roll in iter(lambda: r.integers(3), None) if roll)


def nested(r):
    while True:
        while (first := r.integers(3)) == 0:
            pass
        if (second := r.integers(3)) != first:
            return 10 * first + second


MEANS = {
    window: 0.5**15 - 0.5**30,
    countdown: 0.5**21,
    gives_up: 0.5**12,
    never_gives_up: 1.5,
    schedule: 0.5**15 - 0.5**30,
    cycle: 0.5**10 / (1 - 0.5**10),
    iterator_beside: 0.5**15 - 0.5**30,
    count_in_a_closure: 0.5**15 - 0.5**30,
    count_over_two_loops: 1 - 0.999**2 * 1.002,
    first_that_fits: 1.5,
    nested: (10 + 12 + 20 + 21) / 4,
}


@pytest.mark.parametrize("loop", MEANS)
def test_a_loop_has_its_mean(loop):
    assert exported_value(lottery(lambda env: loop(env.np_random))) == pytest.approx(
        MEANS[loop], 1e-9
    )


def test_a_count_in_an_attribute_is_read_in_the_same_step():
    def pay(env):
        env.tries = 0
        while env.np_random.random() < 0.5:
            env.tries += 1
        return env.tries == 7

    assert exported_value(lottery(pay)) == pytest.approx(0.5**8)
