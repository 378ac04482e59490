import numpy as np
import pytest

from smpmc_gym.model.objectives import Cost, Return
from smpmc_gym.model.tree import Leaf, Split
from smpmc_gym.policy import Policy
from smpmc_gym.policy.record import Table
from smpmc_gym.policy.text import certificate_sentences
from tests.policy.random_policies import certificate, lake_interface, random_case, tree_policy


def test_a_tree_prints_in_the_words_of_its_environment():
    root = Split(0, 1, Split(1, 0, Leaf(0), Leaf(1)), Split(1, 2, Leaf(2), Leaf(3)))
    assert str(tree_policy(root)).splitlines() == [
        "if row <= 1:",
        "    if col <= 0:",
        "        LEFT",
        "    else:",
        "        DOWN",
        "elif col <= 2:",
        "    RIGHT",
        "else:",
        "    UP",
    ]


def test_memory_shows_in_tests_and_leaves():
    policy = tree_policy(Split(2, 0, Leaf(1, 1), Leaf(2, 0)), memory=2)
    assert str(policy) == "if memory <= 0:\n    DOWN, memory = 1\nelse:\n    RIGHT, memory = 0"


@pytest.mark.parametrize(
    ("features", "first"), [([[1, 1], [0, 2]], "row=0, col=2: UP"), ([[0, 0]] * 2, "observation 5")]
)
def test_a_table_prints_a_line_for_each_row(features, first):
    table = Table([(5,), (2,)], np.array(features), np.array([[0], [3]]), np.zeros((2, 1), int), 1)
    lines = str(Policy(table, lake_interface(), 1, Return(), certificate())).splitlines()
    assert lines[0].startswith(first)
    assert lines[2:] == ["otherwise: DOWN"]


@pytest.mark.parametrize("seed", range(12))
def test_names_stay_text(seed):
    policy = random_case(seed).policy
    assert all(line.isprintable() for line in str(policy).split("\n"))
    assert "<script" not in policy._repr_html_()


def test_the_words_claim_only_what_is_proved():
    def words(objective=None, **flags):
        policy = tree_policy(Leaf(0), objective=objective, proved=certificate(0.5, **flags))
        return " ".join(certificate_sentences(policy))

    assert "return is at least 0.5." in words()
    assert "cost is at most 0.5 within 9 steps" in words(Cost(abs, horizon=9))
    assert "It is proved to be the best" in words()
    assert "within the requested tolerance" in words(bound=0.504)
    assert "It is proved" not in words(optimal=False, bound=0.7)
    assert "It is proved that no smaller" in words(minimal=True)
