"""Trees over real numbers decide as their thresholds say, in every form that they take."""

import gymnasium as gym
import numpy as np
import pytest

from smpmc_gym import Certificate, Cost, EnvFamily, ExportError, Policy, Return
from smpmc_gym.export import observed_interface
from smpmc_gym.model.tree import Leaf, Split
from smpmc_gym.policy.real import on_values, short_threshold, to_values

SAMPLED = Certificate(
    490.2,
    {},
    {},
    np.inf,
    False,
    False,
    confidence=0.95,
    estimate=500,
    episodes=1200,
    worst_episode=0,
)


def lean(observation):
    return {"lean": observation[2] + 0.3 * observation[3], "is_left": observation[0] < 0}


CASES = {
    "floats": ("CartPole-v1", None),
    "differences": ("Acrobot-v1", "relative"),
    "function": ("CartPole-v1", lean),
    "digits": ("Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3", "relative"),
    "tuple": ("Blackjack-v1", None),
    "minigrid": ("minigrid:MiniGrid-Fetch-5x5-N2-v0", None),
}


def observations_of(name, count=60):
    env, found = gym.make(name), []
    env.action_space.seed(0)
    while len(found) < count:
        found.append(env.reset(seed=len(found))[0])
        for _ in range(5):
            observation, _, terminated, truncated, _ = env.step(env.action_space.sample())
            found.append(observation)
            if terminated or truncated:
                break
    return found


def random_tree(rng, interface, rows, depth=4):
    """Thresholds are values that occur, a hair beside them, or short decimals near them."""
    if not depth:
        return Leaf(int(rng.integers(len(interface.actions))))
    feature = int(rng.integers(len(interface.columns)))
    value = rows[rng.integers(len(rows))][feature]
    options = [value, value - 1e-12, value + 1e-12, short_threshold(interface, feature, value)]
    children = (random_tree(rng, interface, rows, depth - 1) for _ in range(2))
    return Split(feature, options[rng.integers(4)], *children)


def decision(node, values):
    while isinstance(node, Split):
        node = node.left if values[node.feature] <= node.threshold else node.right
    return node.action


def policy_of(root, interface, certificate=SAMPLED):
    return Policy(*on_values(root, interface), 1, Return(), certificate)


@pytest.mark.parametrize("case", CASES)
def test_a_policy_decides_as_its_tree_on_raw_values(case):
    name, features = CASES[case]
    interface, seen = observed_interface(name, features), observations_of(name)
    rows, rng = list(map(interface.reader(), seen)), np.random.default_rng(0)
    for _ in range(5):
        root = random_tree(rng, interface, rows)
        policy = policy_of(root, interface)
        back = to_values(policy.rule, policy.interface, interface)
        expected = [decision(root, row) for row in rows]
        assert list(map(policy, seen)) == expected == [decision(back, row) for row in rows]


@pytest.mark.parametrize("features", [None, "relative", lean])
def test_the_reader_rounds_to_the_space_and_refuses_a_nan(features):
    read = observed_interface("CartPole-v1", features).reader()
    wide = np.array([0.1, 0.2, 0.3, 77.7])
    assert read(wide) == read(wide.astype(np.float32)) == read(wide.tolist())
    with pytest.raises(ValueError, match="NaN"):
        read(np.array([0, np.nan, 0, 0], np.float32))


def test_a_nan_from_a_function_is_refused():
    read = observed_interface("CartPole-v1", lambda o: {"x": np.nan if o[0] > 1 else 0}).reader()
    with pytest.raises(ValueError, match="NaN as x"):
        read(np.full(4, 2, np.float32))


def test_continuous_actions_are_refused():
    with pytest.raises(ExportError, match="continuous action space"):
        observed_interface("Pendulum-v1")


@pytest.mark.parametrize(("shift", "first"), [(0, "row"), (1, "obs")])
def test_names_stay_unless_a_wrapper_changes_what_is_seen(shift, first):
    class Shifted(gym.Wrapper):
        def step(self, action):
            observation, *rest = self.env.step(action)
            return (observation + shift) % 16, *rest

    family = EnvFamily(lambda: Shifted(gym.make("FrozenLake-v1")))
    assert observed_interface(family).feature_names[0] == first


def test_the_worst_episode_does_not_tell_objectives_apart():
    assert Return(worst=-5) == Return()
    assert hash(Cost(len, worst=9)) == hash(Cost(len))
    with pytest.raises(ValueError, match="worst must be a finite number"):
        Return(worst=np.nan)
