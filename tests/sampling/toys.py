"""Environments with known values, which export refuses since they show a real number."""

import gymnasium as gym
import numpy as np

import smpmc_gym as sg

LOSS = sg.Reach(lambda step: step.info["lost"])


class Bet(gym.Env):
    """One step. It sees a number from 0 to 1, and wins with `chance` by saying if that is high.

    To say "high" also loses 10 with the chance `risk`.
    """

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)
    feature_names, action_names = ["x"], ["low", "high"]

    def __init__(self, chance=1.0, risk=0.0):
        self.chance, self.risk = chance, risk

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([self.np_random.random()], np.float32)
        return self.x, {}

    def step(self, says_high):
        luck, doom = self.np_random.random(2)
        wins, lost = says_high == (self.x[0] > 0.5) and luck < self.chance, doom < self.risk
        lost = bool(says_high and lost)
        return self.x, -10.0 if lost else float(wins), True, False, {"lost": lost}


def exact_values(policy, chance=1.0, risk=0.0):
    """Return the return and the chance of a loss, by integrating over what `Bet` shows."""
    xs = (np.arange(400, dtype=np.float32) + 0.5) / 400
    says_high = np.array([policy(np.array([x])) for x in xs], bool)
    lost = says_high * risk
    return float(np.mean((says_high == (xs > 0.5)) * chance * (1 - lost) - 10 * lost)), lost.mean()


class Arms(gym.Env):
    """Forty arms that are all worth 0.5, each with luck of its own."""

    observation_space, action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(40)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([self.np_random.random()], np.float32)
        return self.x, {}

    def step(self, arm):
        return self.x, float(self.np_random.random(40)[arm] < 0.5), True, False, {}


def knows(observation):
    return int(observation[0] > 0.5)


def sample(family, *objective, effort=0.3, confidence=0.95, **arguments):
    """Ask for a sampled answer that does not depend on the machine's speed."""
    return sg.synthesize(
        family, *objective, confidence=confidence, effort=effort, time_limit=None, **arguments
    )
