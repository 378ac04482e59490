"""Small environments, each in another everyday style, and their values worked out apart."""

import dataclasses
import enum
import functools
import heapq
import itertools
import math
import random
from collections import Counter, defaultdict, deque

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import EzPickle

CASES = {}


def optimum(starts, actions, rule, horizon):
    """`rule(state, action, time)` yields (probability, next state or None, reward)."""

    @functools.cache
    def value(state, time):
        if state is None or time == horizon:
            return 0.0
        return max(
            sum(p * (reward + value(after, time + 1)) for p, after, reward in rule(state, a, time))
            for a in actions
        )

    return sum(value(state, 0) for state in starts) / len(starts)


def case(env_class):
    CASES[env_class.__name__] = env_class
    return env_class


@case
class Inventory(gym.Env):
    """Poisson demand, its own time limit, and totals that only `info` shows."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(3)
    states = 5

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.day, self.profit, self.sales = 2, 0, 0.0, []
        return self.stock, {}

    def step(self, order):
        self.stock = min(self.stock + order, 4)
        sold = min(self.stock, int(self.np_random.poisson(1.5)))
        self.stock -= sold
        reward = 3.0 * sold - order - 0.2 * self.stock
        self.day += 1
        self.profit += reward
        self.sales.append(sold)
        info = {"profit": float(self.profit), "days": len(self.sales), "sales": list(self.sales)}
        return self.stock, reward, False, self.day >= 12, info

    @staticmethod
    def worth():
        def rule(stock, order, _):
            held = min(stock + order, 4)
            exactly = [math.exp(-1.5) * 1.5**k / math.factorial(k) for k in range(held)]
            for sold, p in enumerate([*exactly, 1 - sum(exactly)]):
                yield p, held - sold, 3 * sold - order - 0.2 * (held - sold)

        return optimum([2], range(3), rule, 12)


@case
class Queue(gym.Env):
    """A deque that is never rebound, binomial arrivals, and a countdown."""

    observation_space, action_space = spaces.Discrete(4), spaces.Discrete(2)
    states = 4

    def __init__(self):
        self.jobs = deque(maxlen=3)
        self.stats = {"served": 0, "lengths": []}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs.clear()
        self.left = 20
        return 0, {}

    def step(self, fast):
        if self.jobs and float(self.np_random.random()) < (0.9 if fast else 0.4):
            self.jobs.popleft()
            self.stats["served"] += 1
        self.jobs.extend(["job"] * self.np_random.binomial(2, 0.3))
        self.stats["lengths"].append(len(self.jobs))
        self.left -= 1
        return len(self.jobs), -len(self.jobs) - 0.7 * fast, self.left == 0, False, self.stats

    @staticmethod
    def worth():
        def rule(jobs, fast, _):
            rate = (0.9 if fast else 0.4) * (jobs > 0)
            for served, p in enumerate([1 - rate, rate]):
                for new, q in enumerate([0.49, 0.42, 0.09]):
                    after = min(max(jobs - served, 0) + new, 3)
                    yield p * q, after, -after - 0.7 * fast

        return optimum([0], range(2), rule, 20)


@case
class RedOrBlack(gym.Env):
    """A shuffled deck. With it in view every guess is right."""

    observation_space, action_space = spaces.MultiDiscrete([3, 3]), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.deck = ["red", "red", "black", "black"]
        self.np_random.shuffle(self.deck)
        return self._left(), {}

    def _left(self):
        return np.array([self.deck.count("red"), self.deck.count("black")])

    def step(self, guess):
        card = self.deck.pop()
        pay = (2 if self.deck[:1] == ["red"] else 1) * (card == ["red", "black"][guess])
        return self._left(), pay, not self.deck, False, {}

    @staticmethod
    def worth():
        return 1 + 3 * 1.5


@dataclasses.dataclass(slots=True)
class Body:
    position: np.ndarray
    battery: int = 4
    odometer: float = 0.0


@case
class BatteryRobot(gym.Env, EzPickle):
    """A nested object with slots, an array changed in place and handed out, and `EzPickle`."""

    observation_space = spaces.Dict(
        {"at": spaces.Box(0, 3, (1,), np.int64), "battery": spaces.Discrete(5)}
    )
    action_space = spaces.Discrete(2, start=-1)

    def __init__(self, grip=0.7):
        EzPickle.__init__(self, grip)
        self.grip, self.body = grip, Body(np.zeros(1, np.int64))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.body.position[:], self.body.battery = 0, 4
        return {"at": self.body.position, "battery": 4}, {}

    def step(self, action):
        body = self.body
        body.battery -= 1 if action else 2
        if action == 0 or self.np_random.uniform(0, 10) < 10 * self.grip:
            body.position += 1
            body.odometer += 0.1
        body.battery = max(body.battery, 0)
        home = bool(body.position[0] == 3)
        seen = {"at": body.position, "battery": body.battery}
        return seen, float(home), home or body.battery == 0, False, {"way": body.odometer}

    @staticmethod
    def worth(grip=0.7):
        def rule(state, sure, _):
            at, battery = state[0], state[1] - 1 - sure
            for moved, p in [(1, 1.0)] if sure else [(1, grip), (0, 1 - grip)]:
                home = at + moved == 3
                yield p, None if home or battery <= 0 else (at + moved, battery), home

        return optimum([(0, 4)], range(2), rule, 9)


@case
class Treasure(gym.Env):
    """Places two things by drawing until a draw fits."""

    observation_space = spaces.Tuple([spaces.Discrete(3)] * 4)
    action_space = spaces.Discrete(1)
    walls = frozenset({(1, 1), (0, 2)})

    def _cell(self):
        return int(self.np_random.integers(3)), int(self.np_random.integers(3))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        cells = []
        while len(cells) < 2:
            cell = self._cell()
            if cell not in self.walls and cell not in cells:
                cells.append(cell)
        self.agent, self.gold = cells
        return (*self.agent, *self.gold), {}

    def step(self, action):
        far = math.dist(self.agent, self.gold)
        return (*self.agent, *self.gold), far, True, False, {}

    @classmethod
    def worth(cls):
        free = set(itertools.product(range(3), repeat=2)) - cls.walls
        return np.mean([math.dist(*pair) for pair in itertools.permutations(free, 2)])


class Weather(enum.Enum):
    DRY = 0
    WET = 1


@case
class Farm(gym.Env):
    """Enums, `choice` with weights, `match`, and a float observation with few values."""

    observation_space = spaces.Box(0, 1, (2,), np.float32)
    action_space = spaces.MultiBinary(2)
    limit = 6

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.field = (Weather.DRY, 0)
        return self._seen(), {}

    def _seen(self):
        return np.array([self.field[0].value, self.field[1] / 3], np.float32)

    def step(self, action):
        water, reap = action
        match self.field:
            case (Weather.WET, height):
                height += 1
            case (_, height):
                height += int(water)
        height = min(height, 3)
        self.field = (self.np_random.choice(list(Weather), p=[0.6, 0.4]), 0 if reap else height)
        return self._seen(), reap * height**2 - 0.8 * water, False, False, {}

    @staticmethod
    def worth():
        def rule(state, action, _):
            height = min(state[1] + (state[0] or action[0]), 3)
            for wet, p in enumerate([0.6, 0.4]):
                yield p, (wet, 0 if action[1] else height), action[1] * height**2 - 0.8 * action[0]

        return optimum([(0, 0)], list(itertools.product(range(2), repeat=2)), rule, 6)


@case
class Pig(gym.Env):
    """Dice from the global `random` and `np.random`, a log of text, and a start at 1."""

    observation_space, action_space = spaces.Discrete(16, start=1), spaces.Discrete(2, start=1)

    def reset(self, *, seed=None, options=None):
        random.seed(seed)
        self.total, self.story = np.random.randint(1, 3), ""
        return self.total, {}

    def step(self, action):
        if action == 1:
            return self.total, self.total, True, False, {}
        roll = random.randint(1, 6)
        self.story += f"rolled {roll}. "
        if roll == 1 or self.total + roll > 16:
            return self.total, 0, True, False, {"story": self.story}
        self.total += roll
        return self.total, 0, False, False, {}

    @staticmethod
    def worth():
        def rule(total, rolls, _):
            if not rolls:
                return [(1, None, total)]
            return [
                (1 / 6, total + n if n > 1 and total + n <= 16 else None, 0) for n in range(1, 7)
            ]

        return optimum([1, 2], range(2), rule, 20)


@dataclasses.dataclass
class Machine:
    broken: bool = False
    hours: int = 0


@case
class Workshop(gym.Env):
    """A list of objects, a second name for one of them, and a generator of its own."""

    observation_space, action_space = spaces.MultiBinary(2), spaces.Discrete(2)
    limit, states = 7, 8

    def __init__(self):
        self.rng = np.random.RandomState(3)

    def reset(self, *, seed=None, options=None):
        self.machines = [Machine(), Machine()]
        self.tended = self.machines[0]
        return np.zeros(2, np.int8), {}

    def step(self, action):
        self.tended.broken = False
        for machine, fails in zip(self.machines, self.rng.rand(2) < [0.2, 0.5], strict=True):
            machine.broken = machine.broken or bool(fails)
            machine.hours += 1
        self.tended = self.machines[action]
        broken = np.array([machine.broken for machine in self.machines], np.int8)
        return broken, 2 - broken.sum(), False, False, {}

    @staticmethod
    def worth():
        def rule(state, action, _):
            broken = [was and i != state[2] for i, was in enumerate(state[:2])]
            for (a, p), (b, q) in itertools.product(enumerate([0.8, 0.2]), enumerate([0.5, 0.5])):
                after = (broken[0] or a, broken[1] or b)
                yield p * q, (*after, action), 2 - sum(after)

        return optimum([(0, 0, 0)], range(2), rule, 7)


@case
class Thermostat(gym.Env):
    """A normal draw that is only compared, `space.sample()`, and tallies of visits."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(2)
    limit, states = 9, 3

    def __init__(self):
        self.visits, self.by_action = np.zeros((3, 2)), defaultdict(list)
        self.seen, self.best = Counter(), -99

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = 1
        return 1, {}

    def step(self, heat):
        self.visits[self.level, heat] += 1
        self.by_action[heat].append(self.level)
        self.seen[self.level] += 1
        if self.np_random.random() < 0.2:
            heat = self.action_space.sample()
        warmer = self.np_random.normal(2.0 * heat - 1, 2.0) > 0
        self.level = int(np.clip(self.level + (1 if warmer else -1), 0, 2))
        self.best = max(self.best, self.level)
        return self.level, self.level - 0.5 * heat, False, False, {}

    @staticmethod
    def worth():
        def rule(level, asked, _):
            for heat, p in [(asked, 0.9), (1 - asked, 0.1)]:
                up = (1 + math.erf((2 * heat - 1) / 2 / math.sqrt(2))) / 2
                for after, q in [(min(level + 1, 2), up), (max(level - 1, 0), 1 - up)]:
                    yield p * q, after, after - 0.5 * heat

        return optimum([1], range(2), rule, 9)


@case
class Sprint(gym.Env):
    """Pays less the later it ends, and charges for running out of time."""

    observation_space, action_space = spaces.Discrete(4), spaces.Discrete(2)
    states = 3

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = {"at": 0, "steps": 0}
        return 0, {}

    def step(self, dash):
        self.state["steps"] += 1
        luck = self.np_random.random()
        if luck < (0.5 if dash else 0.2):
            self.state["at"] += 1
        elif dash and luck > 0.8:
            self.state["at"] = 0
        done, late = self.state["at"] == 3, self.state["steps"] >= 30
        reward = 0.97 ** self.state["steps"] if done else -2 if late else 0
        return self.state["at"], float(reward), done, late, {"steps": self.state["steps"]}

    @staticmethod
    def worth():
        def rule(at, dash, time):
            for after, p in zip(
                [at + 1, at, 0], [0.5, 0.3, 0.2] if dash else [0.2, 0.8, 0], strict=True
            ):
                yield (p, None, 0.97 ** (time + 1)) if after == 3 else (p, after, -2 * (time == 29))

        return optimum([0], range(2), rule, 30)


@case
class Shifts(gym.Env):
    """A heap, an iterator, and a function made in `reset` that keeps a count of its own."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)
    limit = 5

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.offers, self.rates, taken = [], iter([1, 3] * 3), 0

        def fatigue():
            nonlocal taken
            taken += 1
            return taken

        self.fatigue = fatigue
        return 0, {}

    def step(self, work):
        heapq.heappush(self.offers, -int(self.np_random.permutation(3)[0]))
        rate = next(self.rates)
        return (
            0,
            -rate * heapq.heappop(self.offers) - self.fatigue() if work else 0,
            False,
            False,
            {},
        )

    @staticmethod
    def worth():
        def rule(state, work, time):
            for offer in range(3):
                offers = sorted([*state[0], offer])
                pay = [1, 3][time % 2] * offers.pop() - state[1] - 1 if work else 0
                yield 1 / 3, (tuple(offers), state[1] + work), pay

        return optimum([((), 0)], range(2), rule, 5)


@case
class Vacuum(gym.Env):
    """A set, a grid of lists, a row that is a second name for one of them, and a tuple action."""

    observation_space = spaces.Box(0, 1, (2, 2), np.int64)
    action_space = spaces.Tuple([spaces.Discrete(2), spaces.Discrete(2)])
    limit = 3

    def __init__(self):
        self.dirt = [[0, 0], [0, 0]]
        self.hall = self.dirt[0]
        self.cleaned = set()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cleaned.clear()
        dirty = self.np_random.choice(4, size=2, replace=False)
        for cell in range(4):
            self.dirt[cell // 2][cell % 2] = int(cell in dirty)
        return np.array(self.dirt), {}

    def step(self, cell):
        self.dirt[cell[0]][cell[1]] = 0
        self.cleaned.add(cell)
        return np.array(self.dirt), -sum(self.hall) - 0.1 * len(self.cleaned), False, False, {}

    @staticmethod
    def worth():
        return (5 * -0.3 + (-1 - 0.5)) / 6


class Sticky(gym.Wrapper):
    """Repeats the last action now and then."""

    def reset(self, **arguments):
        self.last = 0
        return self.env.reset(**arguments)

    def step(self, action):
        self.last = self.last if self.np_random.random() < 0.25 else action
        return self.env.step(self.last)


@case
class StickyCorridor(gym.Wrapper):
    """Stateful wrappers, around time limits that nest."""

    def __init__(self):
        lake = gym.make("FrozenLake-v1", desc=["SFFG"], is_slippery=False, max_episode_steps=5)
        counted = gym.wrappers.RecordEpisodeStatistics(gym.wrappers.TimeLimit(lake, 8))
        super().__init__(gym.wrappers.TransformReward(Sticky(counted), lambda r: 10 * r - 1))

    @staticmethod
    def worth():
        def rule(state, action, _):
            for taken, p in [(action, 0.75), (state[1], 0.25)]:
                at = max(state[0] + {0: -1, 2: 1}.get(taken, 0), 0)
                yield (p, None, 9) if at == 3 else (p, (at, taken), -1)

        return optimum([(0, 0)], range(4), rule, 5)


def make(name):
    env = CASES[name]()
    return gym.wrappers.TimeLimit(env, env.limit) if hasattr(env, "limit") else env
