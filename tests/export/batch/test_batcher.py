"""A model made in batches is the one that plain replay makes."""

import hashlib

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.export import family_model
from smpmc_gym.export.batch.batcher import Batcher
from smpmc_gym.export.batch.columns import arithmetic
from smpmc_gym.model.mdp import END
from tests.export.batch import forcing
from tests.export.batch.environments import SMALL_SIZES, Gems, Hall, HauntedMaze, Packing, Queues
from tests.export.batch.harness import compiled

DISCOUNTED = sg.Return(0.9)


@pytest.fixture(autouse=True)
def little_real_play(monkeypatch):
    monkeypatch.setattr("smpmc_gym.export.family._CHECK_STEPS", 20)


def behaviours(model):
    """Describe each state by what follows it, so that the numbering of states does not matter."""
    mdp, keys = model.mdp, list(model.keys)
    names = [repr(keys[seen]) if seen >= 0 else "start" for seen in mdp.observation]

    def choice(at):
        law = {}
        for branch in range(mdp.branch_start[at], mdp.branch_start[at + 1]):
            target = "end" if mdp.target[branch] == END else names[mdp.target[branch]]
            outcome = target, float(mdp.reward[branch]) + 0.0, by_time(branch)
            law[outcome] = law.get(outcome, 0.0) + mdp.probability[branch]
        is_masked = mdp.masked is not None and mdp.masked[at]
        return int(mdp.action[at]), bool(is_masked), sorted((o, f"{p:.9g}") for o, p in law.items())

    def by_time(branch):
        row = -1 if mdp.clock_row is None else mdp.clock_row[branch]
        return "" if row < 0 else repr(mdp.clock_reward[row].round(9).tolist())

    for _ in range(2):
        spans = zip(names, mdp.choice_start, mdp.choice_start[1:], strict=False)
        texts = [repr((name, sorted(map(choice, range(a, b))))) for name, a, b in spans]
        names = [hashlib.md5(text.encode()).hexdigest() for text in texts]
    return mdp.horizon.tolist(), sorted(names)


def batched_share(env, objective=DISCOUNTED, **options):
    """Compare the two models, and return the share of the choices that batches made."""
    family = sg.EnvFamily(env, **options)
    with forcing.plain():
        expected = behaviours(family_model(family, objective))
    with forcing.forced() as batchers:
        assert behaviours(family_model(family, objective)) == expected
    choices = batchers[-1]._explorer.log.choices()
    return batchers[-1].n_batched / np.count_nonzero(~choices.masked)


@pytest.mark.parametrize("kind", SMALL_SIZES, ids=lambda kind: kind.__name__)
def test_everyday_environments(kind):
    assert batched_share(kind(SMALL_SIZES[kind])) > 0.5


@pytest.mark.parametrize(
    "objective",
    [
        sg.Reach(lambda step: step.reward > 0, avoid=lambda step: step.observation[3] == 0),
        sg.Reach(lambda step: step.features["obs_0"] + step.features["obs_1"] == 3, horizon=7),
        sg.Cost(lambda step: abs(step.observation[0] - 2) / 2, until=lambda step: step.terminated),
    ],
)
def test_objectives(objective):
    assert batched_share(Hall(3), objective) > 0.8


DECORATED_GOAL = """
class Decorator:
    def __init__(self, function):
        self.function = function

    def __call__(self, step):
        return self.function(step)

f = Decorator(lambda step: step.terminated is True)
"""


@pytest.mark.parametrize("keep_source", [True, False])
def test_a_function_that_an_objective_holds_cannot_tell_a_column_by_is(keep_source):
    goal = compiled(DECORATED_GOAL, keep_source=keep_source)
    assert (batched_share(Hall(3), sg.Reach(goal)) > 0) == keep_source


def test_an_objective_reads_info():
    assert batched_share(Queues(2), sg.Cost(lambda step: step.info["lost"], discount=0.5)) > 0.8


class FinedWhenLate(HauntedMaze):
    def step(self, action):
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward - 3 * (truncated and not terminated), terminated, truncated, info


class PaidForSpeed(HauntedMaze):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, 1 - self.steps / 100 if reward > 0 else 0, *rest


@pytest.mark.parametrize("kind", [FinedWhenLate, PaidForSpeed])
def test_rewards_that_depend_on_the_time(kind):
    assert batched_share(kind(5), sg.Return()) > 0.5


@pytest.mark.parametrize("limit", [3, 20, 60, 100])
def test_a_time_limit_beside_the_environments_own(limit):
    assert batched_share(gym.wrappers.TimeLimit(HauntedMaze(5), limit), sg.Return()) > 0


class Record(Hall):
    """A record that matters only in one far corner."""

    def reset(self, **arguments):
        self.visits = 0
        return super().reset(**arguments)

    def step(self, action):
        observation, reward, *rest = super().step(action)
        if observation[0] == 2 and observation[1] == 0:
            reward += self.visits > 0
            self.visits = 1
        return observation, reward, *rest


def test_an_untracked_attribute_that_matters_is_found():
    assert batched_share(Record(3)) > 0.8


class Masked(Packing):
    def reset(self, **arguments):
        return super().reset(**arguments)[0], {"action_mask": self.action_masks()}

    def step(self, action):
        return *super().step(action)[:4], {"action_mask": self.action_masks()}

    def action_masks(self):
        fits = self.bins + self.item <= self.capacity
        return fits if fits.any() else ~fits


@pytest.mark.parametrize("binds", [False, True])
def test_action_masks(binds):
    assert batched_share(Masked(2), mask_actions=binds) > 0.8


class Logged(Gems):
    def step(self, action):
        result = super().step(action)
        self.last = {"at": (self.row, self.col), "seen": result[0]}
        return result


def test_an_ignored_attribute_keeps_no_stand_in():
    assert batched_share(Logged(3), ignore=["last"]) > 0.8


def test_wrappers_take_stand_ins():
    env = gym.wrappers.TransformReward(Hall(3), lambda reward: 2 * reward - 1)
    env = gym.wrappers.TransformObservation(env, lambda seen: seen[::-1], env.observation_space)
    assert batched_share(gym.wrappers.RecordEpisodeStatistics(env)) > 0.8


class Broken(Hall):
    def step(self, action):
        [0, 0][self.agent[0]]
        return super().step(action)


def test_the_users_error_is_reported_with_its_state():
    with forcing.forced(), pytest.raises(sg.ExportError, match=r"IndexError.*agent=array\(\[2"):
        family_model(Broken(3), DISCOUNTED)


def test_a_batch_that_differs_is_discarded(monkeypatch):
    family, disagree = sg.EnvFamily(Queues(2)), Batcher._disagree
    with forcing.plain():
        expected = behaviours(family_model(family, DISCOUNTED))
    monkeypatch.setitem(arithmetic._UFUNC_OF, arithmetic.operator.mul, np.add)
    with forcing.forced() as batchers, pytest.MonkeyPatch.context() as patch:
        patch.setattr(Batcher, "_disagree", disagree)
        assert behaviours(family_model(family, DISCOUNTED)) == expected
    assert batchers[-2].driver.runs > 0 == batchers[-1].driver.runs


def test_one_agents_chain_is_followed_in_batches():
    def agent(observation):
        return 1 if observation[1] <= observation[0] else 2

    family = sg.EnvFamily(gym.wrappers.TimeLimit(Hall(4), 9))
    with forcing.plain():
        expected = sg.verify(agent, family).value
    with forcing.forced() as batchers:
        assert sg.verify(agent, family).value == pytest.approx(expected, rel=1e-9)
    assert batchers[-1].n_batched > 0 < expected


def test_a_small_model_makes_no_batch():
    with forcing.watched() as batchers:
        family_model("FrozenLake-v1")
    assert not any(batcher.driver.runs for batcher in batchers)


def test_narrow_batches_cost_little():
    with forcing.watched() as batchers:
        family_model(Gems(5), DISCOUNTED)
    runs, replays = batchers[-1].driver.runs, batchers[-1]._runner.n_replays
    assert 0 < 8 * runs < 0.05 * replays


def test_wide_batches_take_over():
    with forcing.watched() as batchers:
        family_model(Hall(8), DISCOUNTED)
    batcher = batchers[-1]
    assert batcher.driver.runs + batcher._runner.n_replays < batcher._explorer.log.n_branches / 20
