"""What counts as equal, and which of several equal policies comes back."""

import gymnasium as gym
import pytest

import smpmc_gym as sg


class Script(gym.Env):
    """Each action has its list of rewards, one for each step. All lists are equally long."""

    def __init__(self, rewards):
        self.rewards = rewards
        self.observation_space = gym.spaces.Discrete(len(rewards[0]) + 1)
        self.action_space = gym.spaces.Discrete(len(rewards))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return 0, {}

    def step(self, action):
        self.at += 1
        return (
            self.at,
            self.rewards[action][self.at - 1],
            self.at == len(self.rewards[0]),
            False,
            {},
        )


@pytest.mark.parametrize("penalty", [-1e9, -1e15])
def test_a_penalty_that_is_avoided_hides_no_difference(penalty):
    env = Script([[0.5, 0.0], [0.0, 0.5], [penalty, penalty]])
    assert sg.synthesize(env, threshold=0.9).certificate.value == 1
    proved = sg.synthesize(env, max_nodes=1).certificate
    assert (proved.value, proved.bound, proved.optimal) == (0.5, 0.5, True)
    with pytest.raises(sg.Infeasible):
        sg.synthesize(env, threshold=1.00001)


def test_rewards_that_cancel_meet_zero_whichever_way_they_round():
    env = Script([[0.3, -0.1, -0.2]])
    assert sg.synthesize(env, threshold=0).certificate.value == 0.3 + (-0.1 - 0.2) < 0
    with pytest.raises(sg.Infeasible):
        sg.synthesize(env, threshold=1e-10)


def test_a_tiny_value_is_not_zero():
    env = Script([[0.0, 0.0], [1e-30, -1.0]])
    assert sg.synthesize(env, max_nodes=3).certificate.value == 1e-30


class Drift(gym.Env):
    """Only the goal pays. Pushing away from it gets there too, after 83,030 steps."""

    observation_space, action_space = gym.spaces.Discrete(6), gym.spaces.Discrete(2)

    def __init__(self, forward):
        self.forward = forward

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return 0, {}

    def step(self, action):
        slips = self.np_random.random() < 0.1
        self.cell = max(self.cell + (1 if (action == self.forward) != slips else -1), 0)
        return self.cell, float(self.cell == 5), self.cell == 5, False, {}


@pytest.mark.parametrize("forward", [0, 1])
@pytest.mark.parametrize("question", [{}, {"max_nodes": 5}, {"threshold": 0.9}, {"tree": False}])
def test_of_two_equal_policies_the_quicker_comes_back(forward, question):
    policy = sg.synthesize(Drift(forward), **question)
    assert [policy(cell) for cell in range(5)] == [forward] * 5
    assert policy.certificate.value == pytest.approx(1) and policy.certificate.optimal


def test_a_table_that_must_arrive_takes_a_shortest_way():
    lake = sg.EnvFamily("FrozenLake8x8-v1", is_slippery=False)
    policy = sg.synthesize(lake, sg.Reach(lambda step: step.reward > 0), threshold=1, tree=False)
    assert sg.verify(policy, lake, sg.Cost(lambda step: 1)).value == 14
