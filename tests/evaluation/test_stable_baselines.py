import pytest

import smpmc_gym as sg
from smpmc_gym.model.tree import Leaf, Split
from tests.evaluation.oracles import TMaze, memoryless_value, t_maze_policy
from tests.policy.random_policies import tree_policy

sb3 = pytest.importorskip("stable_baselines3")


def mean_return(policy, make):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    return evaluate_policy(policy, make_vec_env(make, n_envs=3, seed=0), n_eval_episodes=30)[0]


@pytest.mark.parametrize("algorithm", ["A2C", "DQN"])
def test_verify_gives_a_real_model_the_value_of_dynamic_programming(algorithm):
    # With a price on each step and each hole, a barely trained model has a telling value too.
    rates = {"success_rate": [1 / 3, 0.5, 0.75]}
    lakes = sg.EnvFamily("FrozenLake-v1", vary=rates, reward_schedule=(1, -1, -0.01))
    model = getattr(sb3, algorithm)("MlpPolicy", sg.FamilyEnv(lakes), seed=1).learn(200)
    actions = [model.predict(cell, deterministic=True)[0] for cell in range(16)]
    expected = [memoryless_value(variant.make(), actions.__getitem__) for variant in lakes]
    assert 0 not in expected
    assert list(sg.verify(model, lakes).values.values()) == pytest.approx(expected, abs=1e-9)


def test_evaluate_policy_runs_a_tree():
    family = sg.EnvFamily("FrozenLake-v1", desc=["SH", "FG"], is_slippery=False)
    policy = tree_policy(Split(1, 0, Leaf(1), Leaf(2)))
    assert mean_return(policy, lambda: sg.FamilyEnv(family)) == 1


def test_evaluate_policy_runs_a_policy_with_memory():
    assert mean_return(t_maze_policy(), TMaze) == 1


def test_ppo_and_dqn_learn_an_easy_cost():
    family = sg.EnvFamily("FrozenLake-v1", desc=["SG"], is_slippery=False, max_episode_steps=5)
    cost = sg.Cost(lambda step: 1)
    result = sg.compare(family, cost, methods=["ppo", "dqn"], steps=2000, runs=1)
    assert [row.score.worst.value for row in result] == pytest.approx([1, 1])
    assert result["ppo"].size == result["dqn"].size > 64 * 64
