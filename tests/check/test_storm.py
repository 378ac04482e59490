"""The second opinion, against exact fractions."""

import gymnasium as gym
import numpy as np
import pytest
import stormpy

from smpmc_gym._deadline import Deadline
from smpmc_gym.check.storm import chain_of, sparse_mdp, storm_total
from smpmc_gym.errors import CertificationError
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import END
from tests.check.test_submdp import model
from tests.models import boxes, exact_value, random_chains


@pytest.mark.parametrize("seed", range(30))
def test_storm_gives_the_exact_value(seed):
    mdp = random_chains(seed, uncontrollable=0, controllable=2)
    for box in boxes(mdp, controllable=True):
        value = storm_total(chain_of(mdp, box), mdp.measure.must_end, Deadline(), 0.0).value
        assert value == pytest.approx(float(exact_value(mdp, box)), rel=1e-9)


def test_a_horizon_of_a_billion_steps_is_not_stepped_through():
    mdp = model([[(1, 0.5, 1.0), (END, 0.5, 1.0)]], horizon=10**9)
    assert storm_total(chain_of(mdp, Space(mdp).everything()), False, Deadline(20), 1e-8).value == 2


def test_a_model_that_is_no_chain_is_refused():
    mdp = model([[(END, 1.0, 0.0)], [(END, 1.0, 1.0)]])
    with pytest.raises(CertificationError, match="exactly one choice"):
        chain_of(mdp, Space(mdp).everything())


def best(mdp, path):
    (formula,) = stormpy.parse_properties(f"Rmax=? [{path}]")
    (init,) = mdp.initial_states
    return stormpy.model_checking(mdp, formula).get_value(init)


@pytest.mark.parametrize(
    ("name", "discount", "path", "value"),
    [
        ("FrozenLake-v1", 1, "C<=101", 0.744190),
        ("FrozenLake-v1", 1, "C", 14 / 17),
        ("Taxi-v4", 1, "C<=201", 7.93),
        ("CliffWalking-v1", 0.99, "C<=1000", -(1 - 0.99**13) / 0.01),
    ],
)
def test_a_table_of_branches_has_its_known_value_in_storm(name, discount, path, value):
    env = gym.make(name).unwrapped
    branches = [
        (state, action, END if ends else target, probability, reward)
        for state, actions in env.P.items()
        for action, outcomes in actions.items()
        for probability, target, reward, ends in outcomes
    ]
    columns = np.random.default_rng(0).permutation(np.array(branches)).T
    mdp = sparse_mdp(env.initial_state_distrib, *columns[:3].astype(int), *columns[3:], discount)
    assert best(mdp, path) == pytest.approx(value, rel=2e-6)


def test_a_state_with_no_branch_ends_the_episode():
    one = np.ones(1)
    mdp = sparse_mdp(np.array([0.25, 0.75]), np.array([1]), np.array([3]), np.array([0]), one, one)
    assert best(mdp, 'F "end"') == 0.75
