"""Each fault that the long run found, cut down to a small case."""

import gymnasium as gym
import pytest

import smpmc_gym as sg
from tests.differential.trial import run_trial


class Ladder(gym.Env):
    """Climb a rung with probability 1e-6, or else fall to the ground. The top pays `prize`."""

    observation_space = action_space = gym.spaces.Discrete(1)

    def __init__(self, rungs, prize):
        self.rungs, self.prize = rungs, prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.height = 0
        return 0, {}

    def step(self, action):
        self.height = self.height + 1 if self.np_random.random() < 1e-6 else 0
        on_top = self.height == self.rungs
        return 0, self.prize * on_top, on_top, False, {}


@pytest.mark.parametrize("rungs", [2, 3])
def test_rare_exits_within_rare_exits_keep_the_value_of_every_variant(rungs):
    """Elimination in floats loses them, and a variant that is not the worst hid that."""
    family = sg.EnvFamily(Ladder, vary={"prize": [0, 3, -3, -100]}, rungs=rungs)
    values = sg.synthesize(family).certificate.values
    assert [values[variant] for variant in family] == pytest.approx([0, 3, -3, -100])


def test_a_mean_of_millions_that_cancel_is_certified():
    """Storm's value of each variant is close enough, and their mean is not."""
    assert run_trial(1667, None, {}).faults == []


def test_a_policy_that_loses_for_ever_is_not_within_the_tolerance_of_a_finite_bound():
    """The sizes of its rewards sum to infinity, which must not become the margin of equality."""
    assert run_trial(2622, None, {}).faults == []
