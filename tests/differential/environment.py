"""A random world as an ordinary Gymnasium environment, written in one of several styles."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import smpmc_gym as sg

FEATURES = ("a", "b")


class Style(NamedTuple):
    lazy: bool  # whether variants are read through `Parameters`
    draw: str  # "random" or "choice"
    packed: bool  # whether an observation is a number, with the features given as a function
    first_action: int

    @classmethod
    def random(cls, rng, world):
        packed = rng.random() < 0.5 or len(set(world.features)) < len(world.features)
        return cls(
            rng.random() < 0.5, rng.choice(["random", "choice"]), packed, rng.choice([0, -1])
        )

    def observation(self, world, index):
        return index + 3 if self.packed else np.array(world.features[index])


class TableEnv(gym.Env):
    def __init__(self, world, style, p0, p1=0):
        self.style, self.state = style, 0
        self.params = (sg.Parameters if style.lazy else dict)({"p0": p0, "p1": p1})
        self.start = _in_floats(world.start)
        self.rules = tuple(tuple(map(_in_floats, row)) for row in world.rules)
        actions = range(world.n_actions)
        self.masks = tuple(
            tuple((state, action) not in world.masked for action in actions)
            for state in range(len(world.rules))
        )
        self.seen = tuple(style.observation(world, index) for index in world.observation)
        self.action_space = gym.spaces.Discrete(world.n_actions, start=style.first_action)
        if style.packed:
            self.observation_space = gym.spaces.Discrete(len(world.features), start=3)
        else:
            self.observation_space = gym.spaces.MultiDiscrete([4, 6], start=[-1, 0])
            self.feature_names = FEATURES

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self._draw(*self.start)[1]
        return self.seen[self.state], {"action_mask": self.masks[self.state]}

    def step(self, action):
        rule = self.rules[self.state][action - self.style.first_action]
        _, self.state, reward, end, mark = self._draw(*rule)
        info = {"mark": mark, "action_mask": self.masks[self.state]}
        return self.seen[self.state], reward, end == "terminated", end == "truncated", info

    def _draw(self, parameter, by_option):
        branches = by_option[0 if parameter is None else self.params[f"p{parameter}"]]
        chances = [branch[0] for branch in branches]
        if self.style.draw == "choice":
            return branches[self.np_random.choice(len(branches), p=chances)]
        luck = self.np_random.random()
        for branch, total in zip(branches, itertools.accumulate(chances), strict=True):
            if luck < total:
                return branch
        return branches[-1]


def make_family(world, style, **more):
    def make(**params):
        env = TableEnv(world, style, **params)
        # Picking a time limit by `p0` uses it outside `Parameters`, so do that only where needed.
        limit = world.time_limits[params["p0"] if len(set(world.time_limits)) > 1 else 0]
        return env if limit is None else gym.wrappers.TimeLimit(env, limit)

    vary = {f"p{index}": range(count) for index, count in enumerate(world.options)}
    masks = {"mask_actions": True} if world.masked else {}
    return sg.EnvFamily(
        make, vary=vary, where=lambda p: variant_of(p) in world.variants, **masks, **more
    )


def variant_of(params):
    return tuple(params[name] for name in sorted(params))


def _in_floats(rule):
    def plain(branch):
        return float(branch.probability), branch.target, float(branch.reward), *branch[3:]

    return rule.parameter, tuple(tuple(map(plain, branches)) for branches in rule.branches)
