"""A printed test of a category is true of all that the family shows, and names nothing else."""

import itertools
import random

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.export import observed_interface
from smpmc_gym.model.tree import Leaf, Split
from smpmc_gym.policy.features import Feature
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.sides import sides_of
from smpmc_gym.policy.spaces import Numbers
from smpmc_gym.policy.template import read_template
from tests.policy.random_policies import discrete, follow, random_tree, tree_policy

KINDS = ("air", "bog", "car", "dog", "elm", "fox")
COLUMNS = (
    Feature("ahead", 0, categories=KINDS),
    Feature("left", 1, categories=KINDS),
    Feature("n", 2),
)
INTERFACE = Interface(
    Numbers((3,), "int64", (0,) * 3, (5,) * 3), discrete(3), tuple("ABC"), COLUMNS
)


def worded(root, keys, interface=INTERFACE, memory=1):
    policy = tree_policy(root, interface, memory)
    policy.sides = sides_of(policy.rule, interface, memory, keys)
    return policy


def test_the_shorter_side_is_named_and_only_with_what_comes_there(tmp_path):
    root = Split(2, 0, Split(0, 2, Leaf(0), Leaf(1)), Split(0, 2, Leaf(1), Leaf(2)))
    policy = worded(root, [(0, 0, 0), (1, 0, 0), (4, 0, 0), (2, 0, 1), (3, 0, 1), (5, 0, 1)])
    policy.save(tmp_path / "policy.json")
    for each in (policy, sg.load(tmp_path / "policy.json")):
        assert str(each).splitlines() == [
            *("if n <= 0:", "    if ahead is elm:", "        B", "    else:", "        A"),
            *("elif ahead is car:", "    B", "else:", "    C"),
        ]
        assert each([5, 0, 0]) == 1  # What the family never shows goes by the order of the names.
    words = [text.get_text() for text in sg.plot_tree(policy).axes[0].texts]
    assert {"ahead is elm", "ahead is car"} <= set(words)


@pytest.mark.parametrize("seed", range(20))
def test_the_text_reads_back_as_a_tree_that_acts_alike_on_all_that_is_shown(seed):
    chance, memory = random.Random(seed), 1 + seed % 2
    keys = chance.sample(list(itertools.product(range(6), repeat=3)), 25)
    root = random_tree(chance, 15, [range(5)] * 3 + [range(1)], 3, memory)
    text = str(worded(root, keys, memory=memory))
    read = read_template(text, INTERFACE, memory, keys).root
    for row in ((*key, state) for key in keys for state in range(memory)):
        assert follow(read, row) == follow(root, row)


def test_an_empty_cell_has_no_colour_and_a_wall_no_state():
    env = gym.make("minigrid:MiniGrid-Empty-5x5-v0")
    interface, seen = observed_interface(env), [env.reset(seed=0)[0], env.step(0)[0]]
    for name, expected in {"ahead_color": "none", "ahead_state": "none"}.items():
        root = Split(interface.feature_names.index(name), 1, Leaf(2), Leaf(1))
        policy = worded(root, map(interface.key, seen), interface)
        assert str(policy).startswith(f"if {name} is {expected}:")
        read = read_template(str(policy), interface, 1, seen).root
        assert [follow(read, interface.features(o))[0] for o in seen] == list(map(policy, seen))
    assert interface.named_features(seen[0])["ahead_color"] == 0


def test_a_synthesized_tree_knows_its_sides():
    class Fork(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(6), gym.spaces.Discrete(2)
        feature_names, feature_categories = ("ahead",), {"ahead": KINDS}

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.seen = int(self.np_random.choice(np.array([0, 1, 4])))
            return self.seen, {}

        def step(self, action):
            return self.seen, float(action == (self.seen == 4)), True, False, {}

    assert str(sg.synthesize(Fork)) == "if ahead is elm:\n    1\nelse:\n    0"
