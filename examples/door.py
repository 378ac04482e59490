"""A robot whose motion is real-valued passes a door, whichever way its wheels pull."""

import argparse

import gymnasium as gym
import numpy as np

import smpmc_gym as sg


class Door(gym.Env):
    """A room with a wall at x = 3 m. The door in it is 0.8 m wide, and its middle is at y = 0."""

    observation_space = gym.spaces.Box(-10, 10, (2,))
    action_space = gym.spaces.Discrete(3)
    feature_names, action_names = ("x", "y"), ("ahead", "left", "right")
    moves = np.array([(0.25, 0.0), (0.0, 0.2), (0.0, -0.2)])

    def __init__(self, pull):
        self.pull = pull

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = self.np_random.uniform((0, -1.5), (1, 1.5))
        return self.at.astype(np.float32), {}

    def step(self, action):
        self.at = self.at + self.moves[action] + self.np_random.normal((0, self.pull), 0.04)
        is_at_wall = bool(self.at[0] >= 3)
        has_crashed = is_at_wall and abs(self.at[1]) > 0.4
        reward = float(is_at_wall and not has_crashed)
        return self.at.astype(np.float32), reward, is_at_wall, False, {"crash": has_crashed}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--effort", type=float, default=15, help="about the seconds of search")
args = parser.parse_args()

family = sg.EnvFamily(Door, vary={"pull": [-0.05, 0.05]}, max_episode_steps=40)
passes = sg.Reach(lambda step: step.reward > 0)
crashes = sg.Reach(lambda step: step.info["crash"])
policy = sg.synthesize(
    family,
    passes,
    constraints=[sg.AtMost(crashes, 0.05)],
    confidence=0.95,
    effort=args.effort,
    time_limit=None,
)
print(policy, policy.certificate, sep="\n")
print(f"With the same confidence, it crashes in at most {policy.certificate.constraints[0]:.1%}.")
