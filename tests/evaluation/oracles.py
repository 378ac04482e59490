"""Values from the `P` tables of Gymnasium's toy environments, which the package never reads."""

from collections import defaultdict

import gymnasium as gym

from smpmc_gym.model.tree import Leaf, Split
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.interface import Interface
from tests.policy.random_policies import discrete, tree_policy


def value_of(env, step, start=None, horizon=100, discount=1.0):
    """Push the distribution over cell and memory forward. `step(cell, memory)` gives the next."""
    core = env.unwrapped
    mass = {(s, start): p for s, p in enumerate(core.initial_state_distrib) if p}
    total = 0.0
    for time in range(horizon):
        later = defaultdict(float)
        for (cell, memory), share in mass.items():
            action, memory = step(cell, memory)
            for p, after, reward, ends in core.P[cell][int(action)]:
                total += share * p * reward * discount**time
                if not ends:
                    later[after, memory] += share * p
        mass = later
    return total


def memoryless_value(env, agent, **options):
    return value_of(env, lambda cell, _: (agent(cell), None), **options)


def planned_value(env, combine, horizon=100):
    """Work backwards with the clock in view. `combine` turns the actions' values into one."""
    table, values = env.unwrapped.P, defaultdict(float)
    for _ in range(horizon):
        later, values = values, defaultdict(float)
        for cell, row in table.items():
            values[cell] = combine(
                [sum(p * (r + (not ends) * later[s]) for p, s, r, ends in row[a]) for a in row]
            )
    return values[0]


class Alternating:
    """A stranger's agent with a state: it goes down and right in turn."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        turn = 0 if state is None or episode_start[0] else state["turn"]
        return 1 + turn, {"turn": 1 - turn}

    @staticmethod
    def step(_, turn):
        return 1 + turn, 1 - turn


class TMaze(gym.Env):
    """The first observation says which way pays, and the choice comes two steps later."""

    observation_space = gym.spaces.Discrete(4)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.side, self.place = int(self.np_random.integers(2)), 0
        return self.side, {}

    def step(self, action):
        self.place += 1
        if self.place < 3:
            return 1 + self.place, 0.0, False, False, {}
        return 3, float(action == self.side), True, False, {}


def t_maze_policy():
    """Remember the first observation, and act on it at the end."""
    interface = Interface(discrete(4), discrete(2), ("LEFT", "RIGHT"), (Feature("obs"),))
    recall = Split(1, 0, Leaf(0, 0), Leaf(1, 1))
    root = Split(0, 1, Split(0, 0, Leaf(0, 0), Leaf(0, 1)), recall)
    return tree_policy(root, interface, memory=2)
