"""Environments that hand a stand-in to code which could see through it, or leave one behind."""

import functools
import json
import operator
import random
import threading
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from numpy.random import rand

import smpmc_gym as sg
from smpmc_gym.export import family_model
from smpmc_gym.export.ranges import listed
from smpmc_gym.export.replay.barrier import Barrier
from tests.export.batch.forcing import forced
from tests.export.solving import best_value, exported_value
from tests.programs.paths import exported

RATES = [k / 20 for k in range(1, 13)]
FAST, SLOW = "fast", "slow"


@pytest.fixture(autouse=True)
def without_real_play(monkeypatch):
    """Real play would refuse many a wrong model, or have export fall back on a right one."""
    monkeypatch.setattr(listed, "check_model", lambda *_: None)
    with exported(False):
        yield


class Days(gym.Env):
    """Five steps, each of which pays `pay(self)`. Action 1 walks on."""

    observation_space, action_space = gym.spaces.Discrete(6), gym.spaces.Discrete(2)

    def __init__(self, pay, p=0.5):
        self.pay, self.p = pay, p

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.town = self.day = self.load = 0
        self.mode = SLOW
        return 0, {}

    def step(self, walk):
        self.town, self.day, self.load = self.town + walk, self.day + 1, self.load + 2 * walk
        reward, self.mode = float(self.pay(self)), FAST if walk else SLOW
        return self.town, reward, False, self.day >= 5, {"far": self.town > 3, "day": self.day}


def best_in_real_play(pay):
    def total(walks):
        (env := Days(pay)).reset()
        return sum(env.step(walk)[1] for walk in walks)

    return max(map(total, np.ndindex((2,) * 5)))


def assert_exact(pay):
    best = best_in_real_play(pay)
    assert best > 0
    assert exported_value(sg.EnvFamily(Days, pay=pay)) == pytest.approx(best)
    with forced():
        assert exported_value(sg.EnvFamily(Days, pay=pay)) == pytest.approx(best)


def same(first, second):
    return first is second


def day_of(env):
    return env.day


@pytest.mark.parametrize(
    "pay",
    [
        lambda env: same(env.day, 3),
        lambda env: same(env.mode, FAST),
        lambda env: same(env.load, 4),
        lambda env: day_of(env) is len("abc"),
        lambda env: operator.is_(env.day, 3),
        lambda env: id(env.mode) == id(FAST),
        lambda env: int in map(type, [env.day]),
        lambda env: len(json.dumps({"day": [env.day, env.load]})),
    ],
)
def test_identity_and_types_are_those_of_real_values(pay):
    assert_exact(pay)


@pytest.mark.parametrize(
    "use",
    [
        lambda fair, env: fair.get(env.day, 0.0),
        lambda fair, env: env.day in fair.index,
        lambda fair, env: fair.get(env.load, 0.0),
        lambda fair, env: fair.isin([env.day]).any(),
    ],
)
def test_pandas_gets_real_values(use):
    fair = pytest.importorskip("pandas").Series([4.0, 10.0], index=range(3, 5))
    assert_exact(functools.partial(use, fair))


def test_compiled_code_gets_real_values():
    is_integer = pytest.importorskip("pandas").api.types.is_integer
    assert_exact(lambda env: is_integer(env.day) + is_integer(env.load))
    assert_exact(lambda env: is_integer(day_of(env)))


def test_a_series_deep_in_a_large_table_gets_real_values():
    fair = pytest.importorskip("pandas").Series([4.0, 10.0], index=range(3, 5))
    table = [[fair] for _ in range(20)]
    assert_exact(lambda env: table[env.town][0].get(env.day, 0.0))


def test_a_draw_that_goes_into_another_library_is_refused():
    pandas = pytest.importorskip("pandas")
    family = sg.EnvFamily(Days, pay=lambda env: pandas.api.types.is_float(rand() + env.p))
    with pytest.raises(sg.ExportError, match="draw"):
        family_model(family)


def test_a_count_of_tries_is_followed_in_traced_code():
    def count_down(rng):
        tries, zero = 10, 0
        while tries > 0 and (n := int(rng.integers(2))) is zero:
            tries -= 1
        return 1024 * (1 - n)

    assert mean_of(count_down) == pytest.approx(1)


def test_plain_code_is_not_traced():
    barrier = Barrier()
    barrier.meet_all([Days, day_of, lambda env: np.clip(env.day, 0, 1) is None])
    assert not barrier.is_needed
    barrier.meet(same)
    assert barrier.is_needed


def has_flag(step, name="far"):
    return step.info.get(name) is True


class HasFlag:
    def __call__(self, step):
        return self.flag(step)

    flag = property(lambda self: has_flag)


@pytest.mark.parametrize(
    "goal",
    [
        functools.partial(has_flag, name="far"),
        HasFlag(),
        lambda step: any(map(functools.partial(has_flag), [step])),
        lambda step: type(step.info["day"]) is int and step.observation == 4,
    ],
)
def test_an_objective_of_any_form_sees_real_values(goal):
    with forced():
        assert exported_value(sg.EnvFamily(Days, pay=lambda _: 0), sg.Reach(goal)) == 1


def test_an_objective_whose_helper_has_no_source_sees_real_values():
    scope = {"__name__": "lost"}
    exec("def flag(x): return x is True\ndef goal(step): return flag(step.info['far'])", scope)
    with forced():
        assert exported_value(sg.EnvFamily(Days, pay=lambda _: 0), sg.Reach(scope["goal"])) == 1


@functools.cache
def toll(zone):
    return np.array([1.0, 1.0 + zone % 2])


@functools.cache
def ways(n):
    return 1 if n < 2 else (ways(n - 1) + ways(n - 2)) % 7


def test_a_cache_is_left_as_it_was():
    pay = lambda env: toll(env.day)[env.town % 2] + ways(60 + env.town)  # noqa: E731
    best = best_in_real_play(pay)
    toll.cache_clear(), toll(1)
    before = toll.cache_info(), ways.cache_info()
    with forced():
        assert exported_value(sg.EnvFamily(Days, pay=pay)) == best
    assert (toll.cache_info(), ways.cache_info()) == before
    assert type(toll) is type(functools.cache(len))


@functools.cache
def luck(town):
    return random.randrange(2)


def test_a_cache_that_keeps_a_draw_is_refused():
    with pytest.raises(sg.ExportError, match="draws in `luck`, whose cache"):
        family_model(sg.EnvFamily(Days, pay=lambda env: luck(env.town)))


def bridge(env):
    safe = env.np_random.random() >= np.array([env.p, env.p / 2])[0]
    return 0.0 if ~safe else 2.0


def ledge(env):
    weights = [1 - env.p, env.p / 3, env.p / 3, env.p / 3]
    return env.np_random.choice(4, p=weights if sum(weights) == 1 else [0.25] * 4)


def thirds(env):
    return env.np_random.random() < (env.p if env.p / 3 * 3 * 0.1 == env.p * 0.1 * 3 / 3 else 1)


@pytest.mark.parametrize("pay", [bridge, ledge, thirds])
def test_listed_floats_act_as_each_does_alone(pay):
    model = family_model(sg.EnvFamily(Days, pay=pay, vary={"p": RATES}))
    alone = [exported_value(sg.EnvFamily(Days, pay=pay, p=p)) for p in RATES]
    assert [best_value(model.mdp, [i]) for i in range(len(RATES))] == pytest.approx(alone)


MADE = []


class Logged(Days):
    def __init__(self, p):
        super().__init__(lambda env: env.np_random.random() < env.p, p)
        MADE.append(p)


def test_a_constructor_leaves_no_stand_in_in_a_module():
    family_model(sg.EnvFamily(Logged, vary={"p": RATES}))
    assert set(map(type, MADE)) == {float}


class Once(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(1)

    def __init__(self, draw):
        self.draw = draw

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(self.draw(self.np_random)), True, False, {}


def mean_of(draw):
    return exported_value(sg.EnvFamily(Once, draw=draw))


def in_place(rng):
    cells = np.arange(3)
    rng.permuted(cells, out=cells)
    return cells[0]


def last_row(rng):
    free = np.array([[0, 0], [1, 1], [2, 2]])
    random.shuffle(free)
    return 10 * free[0, 0] + free[2, 0] + free[1, 0]


def ranges(rng):
    return np.array([0.5, 1.5]) + rng.normal(0, 0.1, 2)


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (lambda rng: rng.choice(3, p=np.float32([0.3333] * 3)), 1),
        (lambda rng: rng.choice(3, 2, False, shuffle=False).sum(), 2),
        (lambda rng: rng.choice(2, 1, False, [0.5, 0.5], shuffle=False)[0], 0.5),
        (in_place, 1),
        (last_row, 1.5),
        (lambda rng: isinstance(rng.integers(3, size=()), np.ndarray), 1),
        (lambda rng: rng.multivariate_hypergeometric([2, 1, 3], 2, size=2)[:, 2].sum(), 2),
        (lambda rng: np.digitize(ranges(rng), [0.5, 1.5]).sum(), 2),
        (lambda rng: np.searchsorted([0.5, 1.5], ranges(rng), side="right").sum(), 2),
    ],
)
def test_each_form_of_a_draw_has_its_mean(draw, mean):
    assert mean_of(draw) == pytest.approx(mean)


def test_an_unshuffled_sample_comes_in_numpys_order():
    rng = np.random.default_rng(0)
    real = Counter(tuple(rng.choice(3, 2, False, shuffle=False)) for _ in range(2_000))
    for pair in np.ndindex(3, 3):
        chance = mean_of(
            lambda rng, pair=pair: tuple(rng.choice(3, 2, False, shuffle=False)) == pair
        )
        assert chance == pytest.approx(real[pair] / 2_000, abs=0.05)


def test_scipy_draws_from_the_global_generator():
    stats = pytest.importorskip("scipy.stats")
    assert mean_of(lambda _: stats.bernoulli.rvs(0.25)) == pytest.approx(0.25)
    assert stats.bernoulli.random_state is np.random.mtrand._rand


@pytest.mark.parametrize("draw", [lambda: random.random(), lambda: np.random.random(), rand])
def test_another_thread_keeps_the_global_generators(draw):
    drawn, stop = [], threading.Event()

    def keep_drawing():
        while not stop.wait(2e-4):
            drawn.append(draw())

    (thread := threading.Thread(target=keep_drawing)).start()
    try:
        family = sg.EnvFamily(Days, pay=lambda env: random.random() < 0.5)
        values = [sg.verify(lambda _: 0, family).value for _ in range(2)]
    finally:
        stop.set()
        thread.join()
    assert values == pytest.approx([2.5, 2.5])
    assert len(set(drawn)) == len(drawn) > 1
