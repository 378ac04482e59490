"""Environments of everyday size, written as a user would: with no thought for export."""

from __future__ import annotations

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from gymnasium.wrappers import TimeLimit

import smpmc_gym as sg

MOVES = [(-1, 0), (0, 1), (1, 0), (0, -1)]


class Hall(gym.Env):
    """Cross a 12x12 hall without coming next to a forklift that wanders in it."""

    action_names = ("up", "right", "down", "left", "wait")
    feature_names = ("row", "col", "forklift_row", "forklift_col")
    observation_space = gym.spaces.MultiDiscrete([12] * 4)
    action_space = gym.spaces.Discrete(5)

    def __init__(self, speed):
        self.speed = speed

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.robot, self.forklift = np.array([0, 0]), np.array([6, 6])
        return np.concatenate([self.robot, self.forklift]), {}

    def step(self, action):
        if action < 4 and self.np_random.random() >= 0.1:
            self.robot = np.clip(self.robot + MOVES[action], 0, 11)
        if self.np_random.random() < self.speed:
            self.forklift = np.clip(self.forklift + MOVES[self.np_random.integers(4)], 0, 11)
        crashed = np.abs(self.robot - self.forklift).sum() <= 1
        arrived = (self.robot == 11).all()
        observation = np.concatenate([self.robot, self.forklift])
        return observation, float(arrived and not crashed), bool(crashed or arrived), False, {}


class Inventory(gym.Env):
    """Lost sales, Poisson demand, and orders that take two days: 10,496 states."""

    feature_names = ("stock", "due_tomorrow", "due_later")
    observation_space = gym.spaces.MultiDiscrete([41, 16, 16])
    action_space = gym.spaces.Discrete(16)

    def __init__(self, demand):
        self.demand = demand

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = (10, 0, 0)
        return np.array(self.state), {}

    def step(self, order):
        stock, tomorrow, later = self.state
        wanted = self.np_random.poisson(self.demand)
        sold = min(stock, wanted)
        self.state = (min(stock - sold + tomorrow, 40), later, int(order))
        return np.array(self.state), float(sold - stock - 9 * (wanted - sold)), False, False, {}


class Coins(gym.Env):
    """Twelve coins along two walls of a 7x7 room: a cheap step, and 154,368 states."""

    places = [(0, col) for col in range(1, 7)] + [(row, 6) for row in range(1, 7)]
    observation_space = gym.spaces.MultiDiscrete([7, 7] + [2] * 12)
    action_space = gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell, self.taken = (0, 0), (0,) * 12
        return np.array(self.cell + self.taken), {}

    def step(self, action):
        (row, col), (down, right) = self.cell, MOVES[action]
        self.cell = (min(max(row + down, 0), 6), min(max(col + right, 0), 6))
        had, pairs = sum(self.taken), zip(self.taken, self.places, strict=True)
        self.taken = tuple(int(taken or place == self.cell) for taken, place in pairs)
        return np.array(self.cell + self.taken), float(sum(self.taken) - had), False, False, {}


class Matrix(gym.Env):
    """An MDP held as one array: 300 states, 10 actions, and 150 successors of each pair."""

    observation_space = gym.spaces.Discrete(300)
    action_space = gym.spaces.Discrete(10)

    def __init__(self):
        state, action, target = np.indices((300, 10, 300))
        self.table = ((target - state - 7 * action) % 300 < 150) / 150

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        self.state = int(self.np_random.choice(300, p=self.table[self.state, action]))
        return self.state, float(self.state == 299), self.state == 299, False, {}


class Dials(gym.Env):
    """Each action turns one of some dials of ten places; all but the first five are decoys."""

    def __init__(self, count):
        self.observation_space = gym.spaces.MultiDiscrete([10] * count)
        self.action_space = gym.spaces.Discrete(count)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.dials = np.zeros(self.action_space.n, np.int64)
        return self.dials.copy(), {}

    def step(self, dial):
        if self.np_random.random() < 0.9:
            self.dials[dial] = (self.dials[dial] + 1) % 10
        is_open = bool((self.dials[:5] == 9).all() and (self.dials[5:] == 0).all())
        return self.dials.copy(), -1.0, is_open, False, {}


class Lane(gym.Env):
    """Sixty cells, and a step counter that guards against a step after the end."""

    observation_space = gym.spaces.Discrete(60)
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = self.steps = 0
        return 0, {}

    def step(self, action):
        if self.steps >= 2000:
            raise RuntimeError("the episode is over")
        self.steps += 1
        self.cell = max(self.cell + int(action) - 1, 0)
        return self.cell, -1.0, self.cell == 59, self.steps >= 2000, {}


class HigherOrLower(gym.Env):
    """Twelve cards are shuffled, and two of them turned."""

    observation_space = gym.spaces.Discrete(12)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.deck = np.arange(12)
        self.np_random.shuffle(self.deck)
        return int(self.deck[0]), {}

    def step(self, higher):
        won = (self.deck[1] > self.deck[0]) == bool(higher)
        return int(self.deck[1]), float(won), True, False, {}


def forklifts() -> sg.EnvFamily:
    return sg.EnvFamily(lambda speed: TimeLimit(Hall(speed), 50), vary={"speed": [0.5, 0.9]})


def inventories() -> sg.EnvFamily:
    return sg.EnvFamily(Inventory, vary={"demand": [4.0, 6.0]})


def coins() -> sg.EnvFamily:
    return sg.EnvFamily(lambda: TimeLimit(Coins(), 100))


def dense_table() -> sg.EnvFamily:
    return sg.EnvFamily(lambda: TimeLimit(Matrix(), 10))


def dials(count: int = 8) -> sg.EnvFamily:
    return sg.EnvFamily(Dials, count=count, max_states=2_000_000)


def turn_five_dials(dials: np.ndarray) -> int:
    return int(np.argmax(dials[:5] < 9))


def lake(side: int) -> sg.EnvFamily:
    return sg.EnvFamily("FrozenLake-v1", desc=generate_random_map(side, p=0.98, seed=0))


def minigrid(name: str, seeds: int) -> sg.EnvFamily:
    return sg.EnvFamily(f"MiniGrid-{name}-v0", seeds=range(seeds))


def baby_ai() -> sg.EnvFamily:
    return sg.EnvFamily("BabyAI-GoToRedBallNoDists-v0", seeds=range(4))
