"""Where action masks bind. `tests/differential` holds the values under masks to brute force."""

import gymnasium as gym
import pytest

import smpmc_gym as sg


class Corridor(gym.Env):
    """Action 1 pays, and leads on. `allowed` has the actions that each cell does not mask."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, allowed, shown=None):
        self.allowed, self.shown = allowed, shown or range(len(allowed) + 1)
        self.observation_space = gym.spaces.Discrete(len(allowed) + 1)

    def action_masks(self):
        return [action in self.allowed[self.cell % len(self.allowed)] for action in (0, 1)]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return 0, {}

    def step(self, action):
        self.cell += 1
        return self.shown[self.cell], float(action), self.cell == len(self.allowed), False, {}


def corridor(*allowed, **settings):
    return sg.EnvFamily(Corridor, mask_actions=True, allowed=allowed, **settings)


@pytest.mark.parametrize(
    "objective", [sg.Reach(lambda step: step.reward > 0), sg.Return(horizon=1)]
)
def test_a_mask_binds_after_the_objective_has_ended(objective):
    policy = sg.synthesize(corridor((0, 1), (0, 1), (0,)), objective)
    assert (policy(0), policy(2), policy.certificate.value) == (1, 0, 1)


def test_states_that_look_alike_and_share_no_action_need_memory():
    family = corridor((0,), (1,), shown=(0, 0, 0))
    with pytest.raises(sg.Infeasible, match="no tree keeps to the action masks"):
        sg.synthesize(family)
    assert sg.synthesize(family, memory=2).certificate.value == 1


def test_the_taxi_takes_no_masked_action():
    family = sg.EnvFamily("Taxi-v4", mask_actions=True)
    policy, env = sg.synthesize(family, threshold=7.9, max_nodes=1001), gym.make("Taxi-v4")
    for seed in range(1000):
        (state, info), ended = env.reset(seed=seed), False
        while not ended:
            action = policy(state)
            assert info["action_mask"][action]
            state, _, terminated, truncated, info = env.step(action)
            ended = terminated or truncated
