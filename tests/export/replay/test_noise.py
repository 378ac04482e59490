"""Noise in the observation, split off the step, against plain replay."""

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.export.exploration import Exploration, job_for
from smpmc_gym.export.replay.noise import Sensor


class Rail(gym.Env):
    """A cart that slips, with a noisy sonar to each side."""

    observation_space, action_space = gym.spaces.MultiDiscrete([2, 2]), gym.spaces.Discrete(2)
    sigma = 0.8

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at, self.is_lit = 0, False
        return self.sense(), {}

    def sense(self):
        ranges = np.array([min(self.at, 1), min(6 - self.at, 1)])
        noisy = ranges + self.np_random.normal(0, self.sigma, 2)
        return np.array([int(reading > 0.5) for reading in noisy])

    def move(self, action):
        if self.np_random.random() < 0.9:
            self.at = max(self.at + 2 * action - 1, 0)

    def step(self, action):
        self.move(action)
        observation = self.sense()
        return observation, -1.0, self.at == 6, False, {}


class Foggy(Rail):
    """The rest of its sensor reads more than the ranges."""

    def move(self, action):
        super().move(action)
        self.sigma = 0.5 + self.at % 2


class Remembering(Rail):
    def sense(self):
        reading = super().sense()
        self.is_lit = bool(reading[0])
        return reading

    def move(self, action):
        super().move(action and self.is_lit)


class Paid(Rail):
    def step(self, action):
        self.move(action)
        observation = self.sense()
        return observation, float(observation[0]), self.at == 6, False, {}


class Late(Rail):
    """Its observation is an array that changes after the sensor has given it."""

    def sense(self):
        self.np_random.integers(2)
        self.board = getattr(self, "board", np.zeros(2, int))
        return self.board

    def step(self, action):
        observation = self.sense()
        self.move(action)
        self.board[0] = self.at % 2
        return observation, -1.0, self.at == 6, False, {}


class Correlated(Rail):
    """One draw decides both the move and the reading."""

    def sense(self, gust=0.0):
        return np.array([int(gust < 0.3), self.np_random.integers(2)])

    def step(self, action):
        gust = self.np_random.random()
        observation = self.sense(gust)
        self.at += int(gust < 0.5)
        return observation, -1.0, self.at == 6, False, {}


class Flipping(gym.ObservationWrapper):
    def observation(self, observation):
        return np.array([entry ^ (self.np_random.random() < 0.1) for entry in observation])


class Clear(Rail):
    def sense(self):
        return np.array([self.at % 2, 0])


def explored(make, objective, monkeypatch):
    """Return the branches of a model, and the sensor of its export."""
    sensors, made = [], Sensor.__init__
    monkeypatch.setattr(Sensor, "__init__", lambda *given: sensors.append(given[0]) or made(*given))
    job = job_for(sg.EnvFamily(make), [objective], None, Deadline())
    mdp = Exploration(job, None, Workers()).whole()[0].mdp
    seen = np.append(mdp.observation, -2)[mdp.target]
    return np.sort(mdp.probability + 10 * mdp.reward + 100 * seen), sensors[-1]


@pytest.mark.parametrize(
    "make, objective, is_split",
    [
        (Rail, sg.Return(), True),
        (Rail, sg.Reach(lambda step: step.terminated), True),
        (Foggy, sg.Return(), True),
        (lambda: Flipping(Clear()), sg.Return(), True),
        (Rail, sg.Cost(lambda step: step.observation[0]), False),
        (Remembering, sg.Return(), False),
        (Paid, sg.Return(), False),
        (Late, sg.Return(), False),
        (Correlated, sg.Return(), False),
    ],
)
def test_the_model_is_that_of_plain_replay(make, objective, is_split, monkeypatch):
    quick, sensor = explored(make, objective, monkeypatch)
    assert sensor.is_split == is_split
    monkeypatch.setattr(Sensor, "consider", lambda *_: None)
    assert quick == pytest.approx(explored(make, objective, monkeypatch)[0], abs=1e-12)


def test_states_with_the_same_true_readings_share_their_replays(monkeypatch):
    _, sensor = explored(Rail, sg.Return(), monkeypatch)
    n_states, n_readings, runs_of_each = 7, 3, 4
    assert sensor.replays.runs <= n_states + n_readings * runs_of_each
