from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import smpmc_gym as sg


@pytest.fixture
def lakes():
    return sg.EnvFamily("FrozenLake-v1", vary={"map_name": ["4x4", "8x8"]}, is_slippery=False)


def test_it_passes_gymnasiums_checker_and_holds_all_sizes(lakes):
    env = sg.FamilyEnv(lakes)
    check_env(env, skip_render_check=True)
    assert env.observation_space == gym.spaces.Discrete(64)


def test_each_reset_draws_a_variant_and_steps_go_to_it(lakes):
    env, drawn = sg.FamilyEnv(lakes), Counter()
    env.reset(seed=0)
    for _ in range(400):
        index = env.reset()[1]["variant"]
        assert env.variant == lakes[index] and env.step(1)[0] == (4, 8)[index]
        drawn[index] += 1
    assert 160 < drawn[0] < 240


def test_a_variant_can_be_picked(lakes):
    env = sg.FamilyEnv(lakes)
    assert [env.reset(options={"variant": i})[1]["variant"] for i in (1, 1, 0)] == [1, 1, 0]
    with pytest.raises(ValueError, match="below 2"):
        env.reset(options={"variant": 2})


def test_it_is_vectorized(lakes):
    envs = gym.vector.SyncVectorEnv([lambda: sg.FamilyEnv(lakes)] * 6)
    _, info = envs.reset(seed=0)
    assert set(info["variant"]) == {0, 1}
    assert envs.step(np.ones(6, int))[0].tolist() == (4 + 4 * info["variant"]).tolist()


def test_a_family_of_millions_is_not_listed():
    env = sg.FamilyEnv(sg.rocks_family(regions="anywhere"))
    assert len({env.reset(seed=seed)[1]["variant"] for seed in range(5)}) == 5


def test_variants_with_other_spaces_are_refused():
    with pytest.raises(ValueError, match="one action space"):
        sg.FamilyEnv(["FrozenLake-v1", "Taxi-v4"])
    with pytest.raises(ValueError, match="one observation space"):
        sg.FamilyEnv(["CartPole-v1", "Blackjack-v1"])


def test_step_before_reset_is_refused(lakes):
    with pytest.raises(gym.error.ResetNeeded):
        sg.FamilyEnv(lakes).step(0)
