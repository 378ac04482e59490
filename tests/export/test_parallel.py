import enum
import gc
import random
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import gymnasium as gym
import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import open_workers
from smpmc_gym.export import family_model, parallel, spreading
from smpmc_gym.export.graph import explore
from tests.export import everyday
from tests.export.solving import best_value, exported_value
from tests.export.toys import lottery, toy


def lakes():
    def make(rate, rows):
        return gym.make("FrozenLake-v1", success_rate=rate, desc=rows)

    rows = [["SF", "HG"], ["FS", "FG"], ["SFF", "FHG"]]
    return sg.EnvFamily(make, vary={"rate": [0.4, 0.6, 0.8], "rows": rows})


def values(family, **arguments):
    model = family_model(family, **arguments)
    return [best_value(model.mdp, model.assignment(variant)) for variant in family]


def test_workers_give_the_same_model(monkeypatch):
    monkeypatch.setattr(parallel, "_TASKS_PER_WORKER", 1)
    monkeypatch.setattr(parallel, "_TASK_SECONDS", 0)
    with open_workers(2, None) as workers:
        assert values(lakes(), workers=workers) == pytest.approx(values(lakes()))
        goal = sg.Reach(lambda step: step.features["obs"] == 3)
        assert values(lakes(), objective=goal, workers=workers) == pytest.approx(
            values(lakes(), objective=goal)
        )


def test_a_changed_ezpickle_instance_reaches_a_worker_as_it_is():
    env = everyday.BatteryRobot()
    env.grip = 0.4
    with ThreadPoolExecutor(1) as pool, open_workers(None, pool) as workers:
        assert values(sg.EnvFamily(env), workers=workers) == pytest.approx([env.worth(0.4)])


def test_a_workers_refusal_reaches_the_caller():
    family = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.5, 1.5]})
    with open_workers(2, None) as workers, pytest.raises(sg.ExportError, match=r"rate=1\.5"):
        family_model(family, workers=workers)


def test_the_deadline_ends_an_export_within_a_step():
    deadline, steps = Deadline(), iter(range(10**6))

    def move(env, _):
        env.at += 1
        return env.at, 0, env.at == 999

    def progress(text):
        if "states" in text:
            deadline.interrupt()
        next(steps)

    family = sg.EnvFamily(toy(move, observations=1000))
    with pytest.raises(OutOfTime):
        family_model(family, deadline=deadline, progress=progress)
    assert next(steps) == 2
    assert family_model(family).mdp.n_states == 1000


def test_two_threads_export_at_once():
    makes = [lottery(lambda _, n=n: random.randrange(n)) for n in range(2, 10)]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(exported_value, makes)) == pytest.approx([n / 2 for n in range(1, 9)])


def test_another_threads_draws_are_not_blamed_on_the_environment():
    def draw_elsewhere(_):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(lambda: random.random()).result()

    def move(env, _):
        env.at += 1
        return env.at, 1, env.at == 600

    model = family_model(toy(move, observations=601, actions=1), progress=draw_elsewhere)
    assert best_value(model.mdp) == 600


def test_exports_leave_no_objects_behind():
    def count_after(calls):
        for _ in range(calls):
            family_model(everyday.Sprint, sg.Return(horizon=3))
        gc.collect()
        return len(gc.get_objects())

    assert -count_after(3) + count_after(30) < 30


class Lamp(enum.Enum):
    OFF, ON = 0, 1


class Cellar(gym.Env):
    """State in an object, a large list, an enum and a counter, and a shelf that changes late."""

    observation_space, action_space = gym.spaces.Discrete(6), gym.spaces.Discrete(3)

    def __init__(self):
        self.walker, self.shelf = SimpleNamespace(at=0), SimpleNamespace(is_empty=False)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.walker.at, self.shelf.is_empty, self.steps = 0, False, 0
        self.lamps = [Lamp.OFF] * 40
        return 0, {}

    def step(self, action):
        self.steps += 1
        at = self.walker.at = (self.walker.at + int(self.np_random.integers(action + 1))) % 6
        if action == 0:
            self.lamps[at] = Lamp.ON
        is_lit = self.lamps[5] is Lamp.ON and not self.shelf.is_empty
        if is_lit and at == 3:
            self.shelf.is_empty = True
        reward = 1 - self.steps / 50 if is_lit and at == 3 else 0
        return at, reward, False, self.steps >= 12, {}


def test_workers_share_the_replays_of_one_variant(monkeypatch):
    monkeypatch.setattr(explore, "_STATES_PER_REPORT", 5)
    monkeypatch.setattr(spreading, "_LEAST_REPLAYS", 1)
    taken, take = [], spreading._Spreader._take
    monkeypatch.setattr(
        spreading._Spreader, "_take", lambda *a: taken.append(take(*a)) or taken[-1]
    )
    with open_workers(2, None) as workers:
        spread = family_model(Cellar, workers=workers).mdp
    alone = family_model(Cellar).mdp
    assert len(taken) > 5 and all(taken[-5:])
    assert (spread.n_states, len(spread.target)) == (alone.n_states, len(alone.target))
    assert best_value(spread) == pytest.approx(best_value(alone), rel=1e-12)
