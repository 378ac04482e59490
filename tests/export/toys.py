"""The least that makes an environment of a function or two."""

import gymnasium as gym
from gymnasium import spaces


class Toy(gym.Env):
    """`move(env, action)` returns the observation, the reward and whether the episode ends."""

    def __init__(self, move, start=None, observations=10, actions=2, **attributes):
        self.observation_space = spaces.Discrete(observations)
        self.action_space = spaces.Discrete(actions)
        self.move, self.start = move, start
        vars(self).update(attributes)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.t = 0
        if self.start:
            self.start(self)
        return self.at, {}

    def step(self, action):
        return *self.move(self, action), False, {}


def toy(move, limit=None, **arguments):
    """Return a function that makes the environment, under a time limit if one is given."""

    def make():
        env = Toy(move, **arguments)
        return gym.wrappers.TimeLimit(env, limit) if limit else env

    return make


def lottery(pay, **arguments):
    """One step, which pays `pay(env)`."""
    return toy(lambda env, _: (0, pay(env), True), actions=1, **arguments)
