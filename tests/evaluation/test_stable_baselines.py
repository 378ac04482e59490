from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.comparison.baselines import deep
from smpmc_gym.comparison.baselines.course import Course
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.evaluation.stable_baselines import action_probabilities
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
    pytest.importorskip("sklearn")
    methods, options = ["ppo", "dqn", "viper"], {"viper": {"rounds": 1, "max_nodes": 1}}
    result = sg.compare(family, cost, methods=methods, steps=2000, runs=1, options=options)
    assert 1 < result["ppo-sampled"].score.worst.value < 5 and result["viper"].size == 1
    assert [row.score.worst.value for row in result] == pytest.approx([1, 1, 1])
    assert result["ppo"].size == result["dqn"].size > 64 * 64


class Echo(gym.Env):
    """Pays for saying which of two large numbers it shows."""

    observation_space = gym.spaces.Box(0, 200, (1,), np.float32)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = int(self.np_random.integers(2))
        return np.float32([100 + self.x]), {}

    def step(self, action):
        return np.float32([100 + self.x]), float(action == self.x), True, False, {}


def normalized(algorithm):
    """A linear model that answers 1 to a positive input, so that it needs its statistics."""
    import torch
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    envs = VecNormalize(make_vec_env(Echo, 2, seed=0), norm_reward=False)
    model = getattr(sb3, algorithm)("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": []})
    model.learn(40)
    layer = model.policy.action_net if algorithm == "A2C" else model.q_net.q_net[0]
    layer.load_state_dict({"weight": torch.tensor([[-1.0], [1.0]]), "bias": torch.zeros(2)})
    return model


@pytest.mark.parametrize("algorithm", ["A2C", "DQN"])
def test_a_model_sees_observations_through_its_vec_normalize(algorithm, tmp_path):
    model = normalized(algorithm)
    assert sg.verify(lambda obs: model.predict(obs, deterministic=True)[0], Echo).value == 0.5
    assert sg.verify(model, Echo).value == sg.evaluate(model, Echo, episodes=20).mean == 1
    model.save(tmp_path / "model")
    loaded = type(model).load(tmp_path / "model")
    with pytest.raises(ValueError, match="trained with VecNormalize"):
        sg.verify(loaded, Echo)
    loaded.set_env(model.get_env())
    assert sg.verify(loaded, Echo).value == 1


@pytest.mark.parametrize("algorithm", ["A2C", "DQN"])
def test_a_saved_model_with_no_vec_normalize_is_not_refused(algorithm, tmp_path):
    model = getattr(sb3, algorithm)("MlpPolicy", Echo(), seed=0).learn(20)
    model.save(tmp_path / "model")
    assert (
        sg.verify(type(model).load(tmp_path / "model"), Echo).value == sg.verify(model, Echo).value
    )


def test_a_frame_stack_is_refused_by_name():
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    model = sb3.A2C("MlpPolicy", VecFrameStack(DummyVecEnv([Echo]), 2))
    with pytest.raises(ValueError, match="VecFrameStack"):
        sg.evaluate(model, Echo)


def test_a_frame_stack_is_left_to_a_family_that_stacks():
    from gymnasium.wrappers import FlattenObservation, FrameStackObservation
    from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

    def stacked():
        return FlattenObservation(FrameStackObservation(Echo(), 2, padding_type="zero"))

    model = sb3.A2C("MlpPolicy", VecFrameStack(DummyVecEnv([Echo]), 2), seed=0)
    plain = sg.verify(lambda obs: model.predict(obs, deterministic=True)[0], stacked)
    assert sg.verify(model, stacked).value == plain.value


def test_a_model_goes_to_workers_without_the_files_of_its_training(tmp_path):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    envs = VecNormalize(make_vec_env(Echo, monitor_dir=str(tmp_path)))
    model = sb3.A2C("MlpPolicy", envs, seed=0).learn(10)
    with ThreadPoolExecutor(1) as threads:
        spread = sg.evaluate(model, Echo, episodes=9, executor=threads)
    assert spread.mean == sg.evaluate(model, Echo, episodes=9).mean and model.get_env() is envs
    envs.close()


class OneLegalMove(gym.Env):
    observation_space = gym.spaces.Discrete(4)
    action_space = gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = int(self.np_random.integers(4))
        return self.x, {}

    def action_masks(self):
        return np.arange(4) == self.x

    def step(self, action):
        return self.x, float(action == self.x), True, False, {}


def test_maskable_ppo_trains_on_a_family_and_is_given_its_masks():
    contrib = pytest.importorskip("sb3_contrib")
    model = contrib.MaskablePPO("MlpPolicy", sg.FamilyEnv(OneLegalMove), n_steps=64, n_epochs=1)
    assert sg.evaluate(model.learn(1), OneLegalMove, episodes=30).mean == 1
    assert sg.verify(model, OneLegalMove).value == 1
    for measure in (sg.evaluate, sg.verify):
        with pytest.raises(ValueError, match="acts under action masks"):
            measure(model, sg.EnvFamily("FrozenLake-v1", desc=["SF", "FG"]))


class Levers(gym.Env):
    observation_space = gym.spaces.Discrete(1)

    def __init__(self, space):
        self.action_space = space

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, float(np.ravel(action) @ [3, 1][: np.size(action)]), True, False, {}


@pytest.mark.parametrize(
    ("algorithm", "space"),
    [
        ("A2C", gym.spaces.Discrete(3)),
        ("A2C", gym.spaces.MultiDiscrete([2, 3])),
        ("A2C", gym.spaces.MultiBinary(2)),
        ("DQN", gym.spaces.Discrete(3)),
    ],
)
def test_a_stochastic_model_has_the_mean_of_its_own_samples(algorithm, space):
    env = Levers(space)
    model = getattr(sb3, algorithm)("MlpPolicy", env, seed=0)
    if algorithm == "DQN":
        model.exploration_rate = 0.5
        actions = [model.predict(0)[0] for _ in range(1500)]
    else:
        model.policy.action_net.bias.data.normal_()
        actions = model.predict(np.zeros(5000, int))[0]
    pays = np.array([env.step(action)[1] for action in actions])
    error = 4 * pays.std() / len(pays) ** 0.5
    assert sg.verify(sg.Stochastic(model), env).value == pytest.approx(pays.mean(), abs=error)


@pytest.mark.parametrize("measure", [sg.verify, sg.evaluate])
def test_a_bare_module_gets_lines_that_work(measure):
    import torch

    net = torch.nn.Linear(1, 2)
    with pytest.raises(TypeError, match=r"Stochastic\(lambda obs: scores\(obs\).softmax\(-1\)\)"):
        measure(net, Echo)

    def scores(obs):
        return net(torch.as_tensor(obs, dtype=torch.float32))

    first, second = (scores([x]).softmax(-1).tolist() for x in (100, 101))
    agent = sg.Stochastic(lambda obs: scores(obs).softmax(-1))
    assert sg.verify(agent, Echo).value == pytest.approx((first[0] + second[1]) / 2)


@pytest.mark.parametrize("activation", ["Tanh", "ReLU", "ELU"])
def test_a_learners_copy_in_numpy_acts_as_the_model_does(lakes, activation):
    import torch

    course = Course(Setting.of(None, sg.build_model(lakes), None, None))
    encode, layers = deep.NetworkInput(course), {"activation_fn": getattr(torch.nn, activation)}
    model = sb3.A2C("MlpPolicy", deep._encoded(course, encode), policy_kwargs=layers, seed=0)
    model.policy.action_net.weight.data.normal_()
    odds = deep.Network(model.policy, encode).probabilities(6)
    assert odds == pytest.approx(action_probabilities(model, encode(6), None), rel=1e-4)
