"""Environments written as users write them, each with a size, for tests and for benchmarks."""

import random
from collections import deque
from dataclasses import dataclass
from enum import IntEnum

import gymnasium as gym
import numpy as np
from gymnasium import spaces

MOVES = [(-1, 0), (0, 1), (1, 0), (0, -1)]


class Hall(gym.Env):
    """Cross a hall in which a forklift wanders. Positions are arrays."""

    def __init__(self, size=12):
        self.size = size
        self.observation_space = spaces.MultiDiscrete([size] * 4)
        self.action_space = spaces.Discrete(5)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.agent, self.forklift = np.array([0, 0]), np.array([self.size // 2] * 2)
        return np.concatenate([self.agent, self.forklift]), {}

    def step(self, action):
        last = self.size - 1
        if action < 4 and self.np_random.random() >= 0.1:
            self.agent = np.clip(self.agent + MOVES[action], 0, last)
        if self.np_random.random() < 0.5:
            self.forklift = np.clip(self.forklift + MOVES[self.np_random.integers(4)], 0, last)
        crash, goal = np.abs(self.agent - self.forklift).sum() <= 1, (self.agent == last).all()
        observation = np.concatenate([self.agent, self.forklift])
        return observation, float(goal and not crash), bool(crash or goal), False, {}


class Inventory(gym.Env):
    """Lost sales, a lead time of two days, and Poisson demand."""

    def __init__(self, size=15):
        self.capacity = size * 8 // 3
        self.observation_space = spaces.MultiDiscrete([self.capacity + 1, size + 1, size + 1])
        self.action_space = spaces.Discrete(size + 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = (self.capacity // 4, 0, 0)
        return np.array(self.state), {}

    def step(self, order):
        stock, tomorrow, later = self.state
        demand = self.np_random.poisson(4.0)
        sold = min(stock, demand)
        self.state = (min(stock - sold + tomorrow, self.capacity), later, int(order))
        return np.array(self.state), float(-(stock - sold) - 9 * (demand - sold)), False, False, {}


class Matrix(gym.Env):
    """A table of transitions, in which each state leads to half of all."""

    def __init__(self, size=300):
        self.size = size
        self.table = np.zeros((size, 10, size))
        for state, action in np.ndindex(size, 10):
            self.table[state, action, (state + 7 * action + np.arange(size // 2)) % size] = 2 / size
        self.observation_space = spaces.Discrete(size)
        self.action_space = spaces.Discrete(10)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        self.state = int(self.np_random.choice(self.size, p=self.table[self.state, action]))
        done = self.state == self.size - 1
        return self.state, float(done), done, False, {}


class Coins(gym.Env):
    """Coins to pick up along two walls of a room, as a tuple of flags."""

    def __init__(self, size=7):
        self.last = size - 1
        self.coins = [(0, c) for c in range(1, size)] + [(r, size - 1) for r in range(1, size)]
        self.observation_space = spaces.MultiDiscrete([size, size] + [2] * len(self.coins))
        self.action_space = spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at, self.taken = (0, 0), (0,) * len(self.coins)
        return np.array(self.at + self.taken), {}

    def step(self, action):
        self.at = tuple(min(max(x + d, 0), self.last) for x, d in zip(self.at, MOVES[action]))  # noqa: B905
        before = sum(self.taken)
        self.taken = tuple(int(t or coin == self.at) for t, coin in zip(self.taken, self.coins))  # noqa: B905
        return np.array(self.at + self.taken), float(sum(self.taken) - before), False, False, {}


class HauntedMaze(gym.Env):
    """A map of characters with a ghost. It counts its own steps, and keeps a log."""

    def __init__(self, size=13):
        def cell(r, c):
            is_wall = r in (0, size - 1) or c in (0, size - 1) or (r % 2 == 0 and c % 4 == 0)
            return "#" if is_wall else "G" if r == c == size - 2 else "."

        self.map = ["".join(cell(r, c) for c in range(size)) for r in range(size)]
        self.size, self.max_steps = size, 60
        self.observation_space = spaces.Box(0, size, (4,), np.int32)
        self.action_space = spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.player, self.ghost = (1, 1), (self.size - 2, 1)
        self.steps, self.score, self.trail = 0, 0.0, []
        return self._observe(), {}

    def _observe(self):
        return np.array([*self.player, *self.ghost], dtype=np.int32)

    def _move(self, position, move):
        r, c = position[0] + move[0], position[1] + move[1]
        if self.map[r][c] == "#":
            return position
        return r, c

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        self.player = self._move(self.player, MOVES[action])
        self.ghost = self._move(self.ghost, random.choice(MOVES))
        reward, terminated = -0.01, False
        if self.player == self.ghost:
            reward, terminated = -1.0, True
        elif self.map[self.player[0]][self.player[1]] == "G":
            reward, terminated = 1.0, True
        self.score += reward
        self.trail.append((self.player, terminated))
        info = {"steps": self.steps, "score": self.score}
        return self._observe(), reward, terminated, self.steps >= self.max_steps, info


class Gems(gym.Env):
    """Gems as a list of booleans, walls in an array, and an observation that is filled in."""

    def __init__(self, size=9):
        self.size = size
        self.grid = np.zeros((size, size), dtype=np.int8)
        self.grid[size // 2, 1:-1] = 1
        self.gems = {(i, (3 * i + 2) % size): n for n, i in enumerate(range(size - 1))}
        self.observation_space = spaces.Box(0.0, 1.0, (2 + len(self.gems),), np.float32)
        self.action_space = spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.row = self.col = 0
        self.collected = [False] * len(self.gems)
        return self._observe(), {}

    def _observe(self):
        observation = np.zeros(2 + len(self.gems), dtype=np.float32)
        observation[0] = self.row / self.size
        observation[1] = self.col / self.size
        observation[2:] = self.collected
        return observation

    def step(self, action):
        if self.np_random.uniform() < 0.2:
            action = self.np_random.integers(0, 4)
        dr, dc = MOVES[action]
        r, c = self.row + dr, self.col + dc
        if 0 <= r < self.size and 0 <= c < self.size and self.grid[r, c] == 0:
            self.row, self.col = r, c
        reward = 0
        if (self.row, self.col) in self.gems:
            gem = self.gems[self.row, self.col]
            if not self.collected[gem]:
                self.collected[gem] = True
                reward = 1
        return self._observe(), reward, all(self.collected), False, {}


class Queues(gym.Env):
    """Send each job to one of three queues. The observation is a dict."""

    def __init__(self, size=20):
        self.room = size
        self.rates = (0.2, 0.3, 0.4)
        lengths = spaces.MultiDiscrete([size + 1] * 3)
        self.observation_space = spaces.Dict(lengths=lengths, rush=spaces.Discrete(2))
        self.action_space = spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.lengths, self.rush = [0, 0, 0], False
        return self._observe(), {}

    def _observe(self):
        return {"lengths": np.array(self.lengths), "rush": int(self.rush)}

    def step(self, action):
        arrivals = self.np_random.binomial(3 if self.rush else 1, 0.6)
        lost = max(0, self.lengths[action] + arrivals - self.room)
        self.lengths[action] += arrivals - lost
        for i, rate in enumerate(self.rates):
            if self.lengths[i] > 0 and self.np_random.random() < rate:
                self.lengths[i] -= 1
        if self.np_random.random() < 0.1:
            self.rush = not self.rush
        return self._observe(), -0.1 * sum(self.lengths) - 5 * lost, False, False, {"lost": lost}


class Packing(gym.Env):
    """Put items of random sizes in bins, an array that changes in place."""

    def __init__(self, size=10):
        self.capacity = size
        self.bins = np.zeros(4, dtype=np.int32)
        self.observation_space = spaces.Box(0, max(size, 3), (5,), np.int64)
        self.action_space = spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.bins.fill(0)
        self.item = 1
        return np.append(self.bins, self.item), {}

    def step(self, action):
        if self.bins[action] + self.item > self.capacity:
            waste = (self.capacity - self.bins).sum()
            return np.append(self.bins, self.item), -float(waste), True, False, {}
        self.bins[action] += self.item
        reward = self.item
        self.item = self.np_random.choice([1, 2, 3], p=[0.5, 0.3, 0.2])
        return np.append(self.bins, self.item), reward, False, False, {}


class Noughts(gym.Env):
    """Three in a row against a player who moves at random."""

    def __init__(self, size=3):
        self.shape = (3, size)
        self.observation_space = spaces.Box(-1, 1, self.shape, np.int8)
        self.action_space = spaces.Discrete(3 * size)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.board = np.zeros(self.shape, dtype=np.int8)
        return self.board.copy(), {}

    def _has_won(self, player):
        mine = self.board == player
        diagonals = np.diag(mine), np.diag(np.fliplr(mine))
        lines = mine.all(axis=0).any() or mine.all(axis=1).any()
        return lines or any(len(d) == 3 and d.all() for d in diagonals)

    def step(self, action):
        row, col = divmod(action, self.shape[1])
        if self.board[row, col] != 0:
            return self.board.copy(), -1.0, True, False, {}
        self.board[row, col] = 1
        if self._has_won(1):
            return self.board.copy(), 1.0, True, False, {}
        free = np.flatnonzero(self.board == 0)
        if len(free) == 0:
            return self.board.copy(), 0.0, True, False, {}
        row, col = divmod(self.np_random.choice(free), self.shape[1])
        self.board[row, col] = -1
        lost = bool(self._has_won(-1))
        return self.board.copy(), -float(lost), lost, False, {}


class Direction(IntEnum):
    UP, RIGHT, DOWN, LEFT = range(4)


@dataclass
class Robot:
    x: int
    y: int
    battery: int = 0

    def walk(self, direction, size):
        match direction:
            case Direction.UP:
                self.y = max(self.y - 1, 0)
            case Direction.DOWN:
                self.y = min(self.y + 1, size - 1)
            case Direction.LEFT:
                self.x = max(self.x - 1, 0)
            case _:
                self.x = min(self.x + 1, size - 1)

    def distance(self, other):
        return abs(self.x - other.x) + abs(self.y - other.y)


class Pursuit(gym.Env):
    """Objects, an enum, a set of traps, and a record that is tested but changes nothing."""

    def __init__(self, size=8):
        self.size = size
        self.traps = {(1, 2), (size - 2, 1)}
        self.observation_space = spaces.Tuple([spaces.Discrete(size + 1)] * 5)
        self.action_space = spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hunter, self.prey = Robot(0, 0, self.size), Robot(self.size - 1, self.size - 1)
        self.closest = 99
        return self._observe(), {}

    def _observe(self):
        return self.hunter.x, self.hunter.y, self.hunter.battery, self.prey.x, self.prey.y

    def step(self, action):
        self.hunter.walk(Direction(action), self.size)
        self.prey.walk(Direction(self.np_random.integers(4)), self.size)
        is_charging = self.hunter.x == self.hunter.y
        self.hunter.battery = self.size if is_charging else self.hunter.battery - 1
        distance = self.hunter.distance(self.prey)
        if distance < self.closest:
            self.closest = distance
        failed = (self.hunter.x, self.hunter.y) in self.traps or self.hunter.battery == 0
        reward = 10.0 if distance == 0 else -0.1 * distance**0.5
        return self._observe(), reward, failed or distance == 0, False, {"closest": self.closest}


class Ladders(gym.Env):
    """A race with two dice and two pieces, with a dict of jumps and a deque of the last rolls."""

    def __init__(self, size=40):
        self.goal = size
        self.jumps = {3: size // 2, size - 2: 1, size // 2 + 1: 2}
        self.observation_space = spaces.MultiDiscrete([size + 1, size + 1, 7, 7])
        self.action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pieces = {"red": 0, "blue": 0}
        self.rolls = deque([1, 1], maxlen=2)
        return np.array([*self.pieces.values(), *self.rolls]), {}

    def step(self, action):
        piece = ("red", "blue")[action]
        square = min(self.pieces[piece] + self.rolls[0], self.goal)
        self.pieces[piece] = self.jumps.get(square, square)
        self.rolls.append(np.random.randint(1, 7))
        done = all(square == self.goal for square in self.pieces.values())
        return np.array([*self.pieces.values(), *self.rolls]), -1, done, False, {}


class Forager(gym.Env):
    """Food that grows again on a free cell, by drawing until one is found."""

    def __init__(self, size=10):
        self.size = size
        self.observation_space = spaces.MultiDiscrete([size] * 4)
        self.action_space = spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.agent, self.food = [0, 0], [1, 1]
        return np.array(self.agent + self.food), {}

    def step(self, action):
        axis, step = divmod(int(action), 2)
        self.agent[axis] = (self.agent[axis] + (1 if step else -1)) % self.size
        eats = self.agent == self.food
        while self.food == self.agent:
            self.food = self.np_random.integers(0, self.size, size=2).tolist()
        return np.array(self.agent + self.food), float(eats), False, False, {}


SMALL_SIZES = {
    Hall: 3,
    Inventory: 2,
    Matrix: 8,
    Coins: 3,
    HauntedMaze: 5,
    Gems: 4,
    Queues: 2,
    Packing: 2,
    Noughts: 2,
    Pursuit: 3,
    Ladders: 4,
    Forager: 3,
}
"""For each environment, a size at which plain replay is quick."""
