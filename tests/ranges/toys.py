"""Small environments whose value over a range has a closed form."""

import gymnasium as gym

import smpmc_gym as sg


class Bet(gym.Env):
    """One step. Action 0 pays what `play` returns, and action 1 pays `sure`."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, play, p, q=0.5, sure=-1.0):
        self.play, self.p, self.q, self.sure = play, p, q, sure

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        pay = self.sure if action else self.play(self.np_random, self.p, self.q)
        return 0, pay, True, False, {}


def bets(play, sure=-1.0, **vary):
    return sg.EnvFamily(lambda **params: Bet(play, sure=sure, **params), vary=vary)


def two_alike(rng, p, q):
    """Worth `2 p^2 + (1 - p)^2`, which is least at p = 1/3, with 2/3."""
    first, second = rng.random() < p, rng.random() < p
    return 2.0 if first and second else 0.0 if first or second else 1.0


def lakes(rates, **kwargs):
    return sg.EnvFamily("FrozenLake-v1", vary={"success_rate": rates}, **kwargs)
