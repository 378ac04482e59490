import json
import random
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.evaluation.intervals import mean_interval
from smpmc_gym.model.tree import Leaf, Split
from tests.evaluation.oracles import Alternating, TMaze, memoryless_value, t_maze_policy, value_of
from tests.policy.random_policies import tree_policy

DOWN_THEN_RIGHT = Split(0, 2, Leaf(1), Leaf(2))


def up(_):
    return 0


def assert_near(estimate, value):
    """Twice the 95 % interval, which chance leaves once in 10,000 times."""
    assert abs(estimate.mean - value) <= estimate.high - estimate.low < 0.1


class Coin(gym.Env):
    """Pays a uniform draw from a generator that `reset(seed=...)` does not touch."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def __init__(self, own):
        self.generator = random.Random(0) if own else None

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, (self.generator or np.random).random(), True, False, {}


def test_means_agree_with_dynamic_programming(lakes):
    policy = tree_policy(DOWN_THEN_RIGHT)
    report = sg.evaluate(policy, lakes, episodes=600, seed=0)
    for variant in lakes:
        assert_near(report[variant], memoryless_value(variant.make(), policy))
    assert report.worst.mean == min(estimate.mean for estimate in report)


def test_the_state_of_a_strangers_agent_is_followed(lakes):
    report = sg.evaluate(Alternating(), lakes, episodes=600, seed=0)
    assert_near(report[2], value_of(lakes[2].make(), Alternating.step, start=0))


def test_memory_starts_anew_in_each_episode():
    policy = t_maze_policy()

    class Wrapped:
        __call__, reset = staticmethod(policy.__call__), staticmethod(policy.reset)

    for agent in (policy, policy.predict, Wrapped()):
        assert sg.evaluate(agent, TMaze, episodes=50, seed=0).worst.mean == 1


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (sg.Return(), -3),
        (sg.Return(horizon=2), -2),
        (sg.Return(horizon=9), -9),
        (sg.Return(discount=0.5), -1.75),
        (sg.Return(discount=0.5, horizon=None), -2),
        (sg.Reach(lambda step: step.observation == 0), 1),
        (sg.Reach(lambda step: step.observation == 0, lambda step: step.observation == 12), 0),
        (sg.Cost(lambda step: 2, until=lambda step: step.features["row"] == 1), 4),
    ],
)
def test_objectives_score_a_walk_up_the_cliff(objective, expected):
    family = sg.EnvFamily("CliffWalking-v1", max_episode_steps=3)
    assert sg.evaluate(up, family, objective, episodes=2, seed=0).worst.mean == expected


def test_the_worst_cost_is_the_highest():
    family = sg.EnvFamily("CliffWalking-v1", vary={"max_episode_steps": [2, 5]})
    worst = sg.evaluate(up, family, sg.Cost(lambda step: 1), episodes=1, seed=0).worst
    assert (worst.mean, worst.variant) == (5, {"max_episode_steps": 5})


def test_a_loop_is_cut_off_and_the_report_says_so():
    with pytest.warns(UserWarning, match="3 episodes had not ended after max_steps=20"):
        report = sg.evaluate(up, "CliffWalking-v1", episodes=3, seed=0, max_steps=20)
    assert (report.worst.mean, report.worst.cut_off) == (-20, 3)
    assert "cut off" in str(report)


def test_an_episode_that_ends_at_max_steps_is_not_cut_off():
    report = sg.evaluate(up, "CliffWalking-v1", sg.Return(horizon=5), episodes=1, max_steps=5)
    assert report.worst.cut_off == 0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_seed_decides_the_report_and_the_workers_do_not(lakes):
    def report(**options):
        return sg.evaluate(lambda cell: 1 + cell % 2, lakes, episodes=260, **options).records()

    with ThreadPoolExecutor(2) as executor:
        assert report(seed=1) == report(seed=1, workers=2) == report(seed=1, executor=executor)
    assert report(seed=1) != report(seed=2)


@pytest.mark.parametrize("own", [False, True])
def test_other_generators_are_seeded_and_the_global_ones_put_back(own):
    before = np.random.get_state()[1].copy(), random.getstate()
    means = [sg.evaluate(up, lambda: Coin(own), episodes=n).worst.mean for n in (250, 250, 500)]
    assert means[0] == means[1] != pytest.approx(means[2], abs=1e-9)
    assert (np.random.get_state()[1] == before[0]).all() and random.getstate() == before[1]


def test_an_environment_with_no_model_can_be_played():
    report = sg.evaluate(up, "CartPole-v1", episodes=20, seed=0)
    assert 8 <= report.worst.low < report.worst.high <= 11
    cost = sg.Cost(lambda step: 1 + step.features["obs"])
    assert sg.evaluate(up, lambda: Coin(own=False), cost, episodes=2).worst.mean == 1


def test_a_large_family_is_sampled_and_the_report_says_so(lakes):
    report = sg.evaluate(up, lakes, episodes=1, max_variants=2)
    assert len(report) == 2 and "2 of the 3 variants" in str(report)
    assert json.loads(report.to_json())["worst"]["high"] == "inf"


@pytest.mark.parametrize("measure", [sg.evaluate, sg.verify])
def test_a_loaded_policy_is_not_measured_under_another_objective(measure, tmp_path):
    objective = sg.Cost(lambda step: 1, horizon=1)
    tree_policy(Leaf(0), objective=objective).save(tmp_path / "policy.json")
    policy = sg.load(tmp_path / "policy.json")
    with pytest.raises(ValueError, match=r"objective=Cost\(...\)"):
        measure(policy, "FrozenLake-v1")
    assert measure(policy, "FrozenLake-v1", objective).mean == pytest.approx(1)


@pytest.mark.parametrize(
    ("agent", "options", "error", "message"),
    [
        ("policy.json", {}, TypeError, "call load"),
        (lambda _: 4, {}, ValueError, "chose 4.*from 0 to 3"),
        (lambda _: None, {}, ValueError, "chose None"),
        (type("Bare", (), {"predict": lambda *_: 1})(), {}, TypeError, r"\(action, state\)"),
        (up, {"episodes": 0}, ValueError, "episodes must be at least 1"),
        (up, {"episodes": 1.5}, TypeError, "episodes must be a whole number"),
        (up, {"seed": -1}, ValueError, "seed"),
        (up, {"max_steps": 0}, ValueError, "max_steps"),
        (up, {"workers": 0}, ValueError, "workers"),
        (up, {"objective": "return"}, TypeError, "objective must be"),
        (up, {"features": ["row"]}, TypeError, "features must be a function"),
    ],
)
def test_wrong_arguments_are_named(agent, options, error, message):
    with pytest.raises(error, match=message):
        sg.evaluate(agent, "FrozenLake-v1", **options)


@pytest.mark.parametrize("count", [2, 3, 6, 7, 12, 500])
def test_intervals_are_those_of_scipy(count):
    stats = pytest.importorskip("scipy.stats")
    samples = np.random.default_rng(count).normal(size=count)
    student = stats.ttest_1samp(samples, 0).confidence_interval()
    assert mean_interval(samples)[1:] == pytest.approx(student, abs=1e-3)
    for wins in (0, count // 2, count):
        wilson = stats.binomtest(wins, count).proportion_ci(method="wilson")
        assert mean_interval(1.0 * (np.arange(count) < wins))[1:] == pytest.approx(wilson)


class Doors(gym.Env):
    """Hides a prize once, by a generator with a constant seed, and wants NumPy's integers."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(20)

    def __init__(self):
        self.layout, self.prize = np.random.default_rng(1), None

    def reset(self, *, seed=None, options=None):
        self.prize = self.layout.integers(20) if self.prize is None else self.prize
        return 0, {}

    def step(self, door):
        return 0, float(door.item() == self.prize), True, False, {}


def test_a_layout_from_a_constant_seed_is_kept_and_actions_may_need_item():
    prize = int(np.random.default_rng(1).integers(20))
    assert sg.evaluate(lambda _: prize, Doors, episodes=1000).mean == 1
