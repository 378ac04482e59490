import json
import logging
import queue

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.export import family_model
from tests.export.solving import best_value, exported_value
from tests.export.toys import Toy, toy


def model(make, objective=None, **arguments):
    return family_model(sg.EnvFamily(make, **arguments), objective).mdp


def counting(pay, ends=lambda env: False):
    def move(env, action):
        env.t += 1
        env.at = action
        return env.at, pay(env), ends(env)

    return move


def test_a_counter_that_first_changes_the_dynamics_at_step_500_stays():
    def move(env, _):
        env.t += 1
        env.at = int(env.t >= 500)
        return env.at, env.at, False

    assert exported_value(toy(move, limit=510)) == 11


def test_a_counter_that_only_changes_the_reward_does_not_multiply_the_model():
    mdp = model(toy(counting(lambda env: env.at * (env.t >= 500)), limit=510))
    assert (best_value(mdp), mdp.n_states) == (11, 3)


@pytest.mark.parametrize("own", [1, 2, 40, 1024, 3000])
@pytest.mark.parametrize("limit", [None, 40, 50_000])
def test_an_own_limit_becomes_the_horizon(own, limit):
    mdp = model(toy(counting(lambda env: env.at, lambda env: env.t >= own), limit=limit))
    assert best_value(mdp) == min(own, limit or own)
    assert mdp.n_states <= 3


@pytest.mark.parametrize("limit", [None, 30])
def test_an_own_limit_that_only_some_steps_have_is_no_horizon(limit):
    move = counting(lambda env: 1, lambda env: env.t >= (20 if env.at else 7))
    assert exported_value(toy(move, limit=limit)) == 20


def test_an_own_limit_that_differs_by_state_stays_in_the_state():
    move = counting(lambda env: 1 + env.at, lambda env: env.t >= (4 if env.at else 9))
    assert exported_value(toy(move)) == 3 * 2 + 5 + 2


@pytest.mark.parametrize("horizon, value", [(None, 7), (3, 3), (20, 7)])
def test_a_horizon_replaces_the_time_limit_but_not_an_own_end(horizon, value):
    make = toy(counting(lambda env: 1, lambda env: env.t == 7), limit=5)
    assert exported_value(make, sg.Return(horizon=horizon)) == value


def test_a_goal_that_depends_on_the_clock():
    def move(env, _):
        env.t += 1
        return 0, (1 - env.t / 10) * (env.np_random.random() < 0.5), False

    goal = sg.Reach(lambda step: step.reward > 0.65)
    assert exported_value(toy(move, limit=9), goal) == pytest.approx(1 - 0.5**3)


def test_a_time_limit_under_a_wrapper_that_repeats_steps_counts_those():
    repeated = gym.wrappers.RepeatAction(toy(counting(lambda env: 1), limit=6)(), 2)
    assert exported_value(repeated) == 6


def test_a_wrapper_may_read_the_time_limit():
    class Late(gym.RewardWrapper):
        def reward(self, reward):
            return self.env._elapsed_steps

    assert exported_value(Late(toy(counting(lambda env: 0), limit=4)())) == 10


def test_growth_under_a_time_limit_is_bounded():
    def move(env, action):
        env.at += action
        return 0, env.at, False

    assert exported_value(toy(move, limit=20)) == 210


def test_what_flows_through_another_attribute_matters():
    def move(env, action):
        env.first, env.second, env.third = action, env.first + 1, env.second * 2
        return 0, env.third, False

    assert exported_value(toy(move, limit=4, first=0, second=0, third=0, start=zero)) == 10


WON = "won"


@pytest.mark.parametrize(
    "has_won", [lambda env: env.phase is WON, lambda env: type(env.phase) is str]
)
def test_a_test_of_identity_or_type_is_a_use(has_won):
    def move(env, action):
        pay = has_won(env)
        env.at += action
        env.phase = WON if env.at == 50 else 0.5
        return 0, pay, pay

    assert exported_value(toy(move, limit=51, start=lambda env: setattr(env, "phase", 0.5))) == 1


def zero(env):
    env.first = env.second = env.third = 0


def test_a_log_may_hold_the_state_itself():
    def start(env):
        env.cell = [0]
        env.log = [env.cell]

    def move(env, _):
        env.log[0][0] = min(env.log[0][0] + 1, 3)
        return env.cell[0], env.cell[0], False

    assert exported_value(toy(move, limit=4, start=start)) == 9


def test_an_error_that_is_caught_may_be_the_only_use_of_a_table():
    def move(env, action):
        try:
            env.seen[action]
        except KeyError:
            env.seen[action] = 1
            return 0, 1, False
        return 0, 0, False

    assert exported_value(toy(move, limit=5, start=lambda env: setattr(env, "seen", {}))) == 2


def test_a_queue_of_the_standard_library():
    def move(env, action):
        if action:
            env.jobs.put(1)
        return 0, env.jobs.qsize(), False

    assert (
        exported_value(toy(move, limit=3, start=lambda env: setattr(env, "jobs", queue.Queue())))
        == 6
    )


def test_a_view_of_an_array_stays_a_view():
    def start(env):
        env.grid = np.zeros((2, 2), int)
        env.row = env.grid[1]

    def move(env, action):
        env.row[action] = 1
        return 0, env.grid.sum(), False

    assert exported_value(toy(move, limit=3, start=start)) == 5


@pytest.mark.parametrize("kind", ["lists", "array", "flat", "dict", "heap"])
def test_one_cell_of_a_large_table_that_is_switched_back_and_forth(kind):
    tables = {
        "lists": lambda: [[0] * 40 for _ in range(40)],
        "array": lambda: np.zeros((120, 120)),
        "flat": lambda: [0] * 400,
        "dict": lambda: {i: {7: 0} for i in range(40)},
    }

    def row(env):
        return env.table if kind in ("flat", "heap") else env.table[30]

    def move(env, _):
        if kind == "heap":
            list.__setitem__(env.table, 7, 1)  # As `heapq` does, this passes any subclass by.
        else:
            row(env)[7] = 1 - row(env)[7]
        return 0, row(env)[7], False

    def make():
        env = Toy(move, table=tables.get(kind, tables["flat"])())
        return gym.wrappers.TimeLimit(env, 200 if kind == "heap" else 4)

    assert exported_value(make) == (200 if kind == "heap" else 2)


COUNT = 0


class Shared(Toy):
    switches = [0]  # noqa: RUF012

    def __init__(self):
        super().__init__(None)

    def reset(self, **arguments):
        global COUNT
        COUNT = self.switches[0] = 0
        return super().reset(**arguments)

    def step(self, action):
        global COUNT
        COUNT += 1
        self.switches[0] += action
        return 0, self.switches[0], COUNT == 3, False, {}


def test_state_in_a_class_and_a_module_is_found_and_left_as_it_was():
    code = Shared.step.__code__
    assert exported_value(Shared) == 6
    assert (COUNT, Shared.switches, Shared.step.__code__) == (0, [0], code)


@pytest.mark.parametrize("by_function", [False, True])
def test_the_users_environment_is_left_as_it_was(by_function):
    env = gym.make("FrozenLake-v1", is_slippery=False)
    env.reset(seed=0), env.step(2)
    before = (
        [dict(vars(layer)) for layer in (env, env.unwrapped)],
        env.np_random.bit_generator.state,
    )
    assert exported_value((lambda: env) if by_function else env) == 1
    assert before == ([vars(env), vars(env.unwrapped)], env.np_random.bit_generator.state)


def test_a_wrappers_function_sees_the_copy_of_the_environment():
    inner = toy(counting(lambda env: 0), limit=3)()
    env = gym.wrappers.TransformReward(inner, lambda _: inner.unwrapped.at)
    assert exported_value(env) == 3


def test_loggers_and_prints_do_no_harm(capsys):
    def move(env, _):
        env.t += 1
        env.logger.debug("step %d", env.t)
        json.dumps(env.at)
        return 0, 1, False

    mdp = model(toy(move, logger=logging.getLogger("toy")), sg.Return(0.5))
    assert (best_value(mdp), mdp.n_states) == (pytest.approx(2), 2)


def parity(env, action):
    env.t += 1
    env.at = (env.at + action) % 10
    return env.at, env.t % 2, False


def diary(env, action):
    env.log = [*getattr(env, "log", []), action * 0]
    return 0, 1 + 0 * hash(tuple(env.log)), False


@pytest.mark.parametrize("move, name", [(parity, "t"), (diary, "log")])
def test_growth_without_end_names_the_attribute(move, name):
    with pytest.raises(sg.ExportError, match=rf'`{name}` took.*ignore=\["{name}"\]'):
        model(toy(move), max_states=20_000)


def test_ignore_leaves_an_attribute_out():
    assert model(toy(diary), sg.Return(0.5), ignore=["log"]).n_states == 2


def test_an_ignored_attribute_that_matters_is_caught_by_the_check():
    with pytest.raises(sg.ExportError, match="does not match"):
        model(toy(parity, limit=9), ignore="t")


def test_the_limit_on_states_says_what_grew():
    with pytest.raises(sg.ExportError, match=r"over 20 states.*`s`"):
        model("FrozenLake8x8-v1", max_states=20)


def test_an_episode_that_depends_on_the_last_one_is_refused():
    def move(env, _):
        env.wins += 1
        return 0, env.wins, True

    with pytest.raises(sg.ExportError, match="depends on those before it"):
        model(toy(move, wins=0))


def test_a_running_generator_is_refused_by_name():
    make = toy(
        lambda env, _: (next(env.plan), 0, False),
        start=lambda env: setattr(env, "plan", (i for i in range(9))),
    )
    with pytest.raises(sg.ExportError, match="`plan` a generator"):
        model(make)


def test_the_users_error_comes_with_its_state_and_action():
    def move(env, action):
        env.at += 1
        return env.at, [0, 0][action + (env.at == 4)], env.at == 9

    with pytest.raises(sg.ExportError, match=r"IndexError in step, with action 1.*at=3") as caught:
        model(toy(move))
    assert isinstance(caught.value.__cause__, IndexError)


def test_an_objective_reads_a_counter_through_info():
    class Counting(Toy):
        def step(self, action):
            self.t += action
            return 0, 0, False, False, {"bumps": self.t}

    goal = sg.Reach(lambda step: step.info["bumps"] == 3, horizon=3)
    assert exported_value(Counting(None), goal) == 1
