import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.model.tree import Leaf, Split
from smpmc_gym.policy.spaces import Numbers
from tests.policy.random_policies import (
    assert_acts_as_expected,
    lake_interface,
    random_case,
    tree_policy,
)

DOWN_THEN_RIGHT = Split(0, 1, Leaf(1), Leaf(2))
# Column 2 is the memory state: the actions count 0, 1, 2, 2 and so on.
COUNTER = Split(2, 0, Leaf(0, 1), Split(2, 1, Leaf(1, 2), Leaf(2, 2)))


@pytest.mark.filterwarnings("ignore:The table has no entry")
@pytest.mark.parametrize("seed", range(24))
def test_a_policy_and_its_pickle_act_as_its_rule_says(seed):
    policy, rows = random_case(seed)
    assert_acts_as_expected(policy, rows)
    assert_acts_as_expected(pickle.loads(pickle.dumps(policy)), rows)


def test_calls_advance_the_memory_and_reset_clears_it():
    policy = tree_policy(COUNTER, memory=3)
    assert [policy(0) for _ in range(4)] == [0, 1, 2, 2]
    policy.reset()
    assert policy.predict(0, np.array([2]))[0] == 2
    assert policy(0) == 0


def test_a_batch_gets_an_array_and_one_observation_a_scalar():
    policy = tree_policy(DOWN_THEN_RIGHT)
    actions, state = policy.predict(np.array([0, 15, 7]))
    assert (actions.tolist(), state) == ([1, 2, 1], None)
    assert policy.predict(np.array([15]))[0].shape == (1,)
    assert policy.predict(np.array([], int))[0].shape == (0,)
    action, _ = policy.predict(15)
    assert action.shape == () and {2: "usable as a key"}[action]


def test_episode_start_clears_the_memory_of_its_row_alone():
    policy, batch = tree_policy(COUNTER, memory=3), np.zeros(3, int)
    _, state = policy.predict(batch, None, np.ones(3, bool))
    actions, after = policy.predict(batch, state, np.array([False, True, False]))
    assert (actions.tolist(), after.tolist()) == ([1, 0, 1], [2, 1, 2])
    assert state.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("state", "start", "message"),
    [
        ([0, 3], None, "from 0 to 2"),
        ([0, -1], None, "from 0 to 2"),
        (["a", "b"], None, "from 0 to 2"),
        ([0], None, "state must have one entry for each of the 2"),
        ([0, 0], [True], "episode_start must have one entry"),
    ],
)
def test_a_wrong_state_is_refused(state, start, message):
    with pytest.raises(ValueError, match=message):
        tree_policy(COUNTER, memory=3).predict(np.array([0, 1]), state, start)


@pytest.mark.parametrize("observation", [16, -1, 0.5, "a", None, (0, {"prob": 1})])
def test_an_observation_outside_the_space_is_refused(observation):
    with pytest.raises(ValueError, match="outside the observation space"):
        tree_policy(DOWN_THEN_RIGHT)(observation)


def test_a_table_warns_once_of_observations_that_it_lacks():
    policy, rows = random_case(1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_acts_as_expected(policy, rows * 2)
    assert [str(w.message)[:22] for w in caught] == ["The table has no entry"]
    assert (policy.n_nodes, policy.depth) == (None, None)


def test_an_array_action_is_a_copy():
    actions = Numbers((2,), "int64", (0, 0), (1, 1))
    policy = tree_policy(DOWN_THEN_RIGHT, replace(lake_interface(), action_space=actions))
    policy(0)[:] = 7
    assert policy(0).tolist() == [0, 1]
    assert policy.predict(np.array([0, 15]))[0].tolist() == [[0, 1], [1, 0]]


def test_side_conditions_with_lambdas_survive_a_pickle_but_not_a_file(tmp_path):
    plain, risk = tree_policy(DOWN_THEN_RIGHT), sg.AtMost(sg.Reach(lambda step: step == 7), 0.1)
    parts = plain.rule, plain.interface, plain.memory, plain.objective, plain.certificate
    policy = sg.Policy(*parts, side_conditions=[risk])
    (copied,) = pickle.loads(pickle.dumps(policy)).side_conditions
    assert copied.value == 0.1 and copied.objective.goal(7) and not copied.objective.goal(8)
    policy.save(tmp_path / "policy.json")
    assert sg.load(tmp_path / "policy.json").side_conditions == plain.side_conditions == ()
