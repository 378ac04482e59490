import gc
import random
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import open_workers
from smpmc_gym.export import family_model, parallel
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
