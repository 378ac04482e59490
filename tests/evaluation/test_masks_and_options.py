"""Action masks and reset options, through verify, evaluate, FamilyEnv, compare and pictures."""

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg


class Track(gym.Env):
    """Each move of 1, 2 or 3 cells costs 1. A move onto the puddle is masked."""

    observation_space, action_space = gym.spaces.Discrete(7), gym.spaces.Discrete(3)

    def __init__(self, puddle=3, raises=False):
        self.layout, self.raises = sg.Parameters({"puddle": puddle}), raises

    def mask(self):
        return np.array([bool(self.layout["puddle"] != self.cell + n) for n in (1, 2, 3)])

    def reset(self, *, seed=None, options=None):
        self.cell = options["cell"] if options else 0
        return self.cell, {"action_mask": self.mask()}

    def step(self, action):
        if self.raises and not self.mask()[action]:
            raise ValueError("wet feet")
        self.cell = min(self.cell + action + 1, 6)
        return self.cell, -1.0, self.cell == 6, False, {"action_mask": self.mask()}


class Longest:
    def predict(self, observation, action_masks=(True,) * 3):
        return int(np.flatnonzero(action_masks)[-1]), None


def tracks(**options):
    return sg.EnvFamily(Track, vary={"puddle": [1, 3]}, **options)


def values(report):
    return list(report._series()[0].values.values())


MEASURES = [sg.verify, lambda *arguments: sg.evaluate(*arguments, episodes=2)]


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("options", [{}, {"mask_actions": True}, {"raises": True}])
def test_an_agent_that_reads_masks_gets_those_of_each_variant(measure, options):
    assert values(measure(Longest(), tracks(**options))) == [-2, -3]


@pytest.mark.parametrize("measure", MEASURES)
def test_a_masked_action_is_refused_where_masks_bind(measure):
    assert values(measure(lambda _: 2, tracks())) == [-2, -2]
    assert values(measure(lambda _: 1, tracks(mask_actions=True))) == [-3, -3]
    with pytest.raises(ValueError, match=r"In puddle=3, the agent .* masked"):
        measure(lambda _: 2, tracks(mask_actions=True))


def test_a_masked_action_after_the_time_limit_is_never_taken():
    family = sg.EnvFamily(Track, mask_actions=True)
    assert sg.verify(lambda _: 0, family, sg.Return(horizon=2)).value == -2
    with pytest.raises(ValueError, match="masked action with probability 1"):
        sg.verify(lambda _: 0, family, sg.Return(horizon=3))


def test_the_masks_of_an_action_with_parts_come_part_by_part():
    class Dials(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.MultiDiscrete([2, 3])

        def action_masks(self):
            return [True, False, False, True, True]

        def reset(self, *, seed=None, options=None):
            return 0, {}

        def step(self, action):
            return 0, float(10 * action[0] + action[1]), True, False, {}

    class First:
        def predict(self, observation, action_masks):
            return np.array([np.argmax(action_masks[:2]), np.argmax(action_masks[2:])]), None

    assert [values(measure(First(), Dials)) for measure in MEASURES] == [[1], [1]]


@pytest.mark.parametrize("options", [{"mask_actions": True}, {"raises": True}])
def test_no_method_of_a_comparison_takes_a_masked_action(options):
    result = sg.compare(tracks(**options), steps=300, runs=1, episodes=100)
    assert list(result["oracle"].score.values.values()) == [-2, -3]
    assert result["tree"].score.worst.value == -3
    assert result["nominal"].score.values[{"puddle": 1}] == -2
    assert -4 < result["random"].score.worst.value < -3 >= result["q-learning"].score.worst.value


@pytest.mark.parametrize("measure", MEASURES)
def test_reset_options_set_each_variants_task(measure):
    report = measure(lambda _: 0, sg.EnvFamily(Track, vary_options={"cell": [0, 4]}))
    assert values(report) == [-6, -2] and report.mean == -4
    assert "The mean over the variants is -4." in str(report)


def test_a_family_env_passes_options_and_masks_on():
    env = sg.FamilyEnv(sg.EnvFamily(Track, vary_options={"cell": [0, 2]}))
    assert env.reset(options={"variant": 1})[0] == 2
    assert env.action_masks().tolist() == [False, True, True]
    env.step(1)
    assert env.action_masks().all()
    assert sg.verify(lambda _: 0, env).mean == -5


def test_pictures_show_the_worst_task():
    pytest.importorskip("matplotlib")

    class Lane(Track):
        feature_names, feature_sizes = ("row", "col"), (1, 7)

    family = sg.EnvFamily(Lane, vary_options={"cell": [4, 0]}, mask_actions=True)
    policy = sg.synthesize(family)
    assert policy.certificate.reset_options == ("cell",)
    assert sg.plot_grid(policy, family).get_suptitle().endswith("cell=0")


class Crane(gym.Env):
    """An action is (speed, hook). There is nothing to hook in the first step."""

    observation_space, action_space = gym.spaces.Discrete(3), gym.spaces.MultiDiscrete([2, 2])

    def reset(self, *, seed=None, options=None):
        self.bay = 0
        return 0, {}

    def action_masks(self):
        return np.array([False, True, False, self.bay == 1])

    def step(self, action):
        reward = action[0] + 3 * action[1] * (self.bay == 1)
        self.bay += 1
        return self.bay, float(reward), self.bay == 2, False, {}


class FirstAllowed:
    def predict(self, observation, action_masks=None):
        return np.reshape(action_masks, (2, 2)).argmax(axis=1), None


class Contrary:
    def predict(self, observation, action_masks):
        return int(np.argmin(action_masks)), None


@pytest.mark.parametrize("measure", MEASURES)
def test_a_mask_that_does_not_bind_is_shown_as_it_is(measure):
    assert values(measure(FirstAllowed(), Crane)) == [5]
    assert values(measure(Contrary(), tracks())) == [-6, -4]
    beyond = sg.Cost(lambda step: step.observation + step.features["obs"])
    assert values(measure(FirstAllowed(), Crane, beyond)) == [6]
    with pytest.raises(ValueError, match="masked"):
        measure(Contrary(), tracks(mask_actions=True))
