"""PPO and DQN from Stable-Baselines3, on features as one-hot vectors."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TransformAction, TransformObservation

from smpmc_gym.comparison.baselines.checkpoints import Checkpoints, TrainingEnv
from smpmc_gym.export import FamilyModel

_MOST_COMBINATIONS = 1024
_PARALLEL_ENVS = 8
_SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": {"n_steps": 128, "batch_size": 256, "learning_rate": 1e-3, "ent_coef": 0.01},
    "dqn": {
        "batch_size": 128,
        "learning_rate": 1e-3,
        "learning_starts": 1_000,
        "train_freq": 1,
        "target_update_interval": 500,
        "exploration_fraction": 0.5,
    },
}


class OneHot:
    """One input for each value of each feature and, while they are few, for each combination.

    With the combinations, a network can do all that a table can.
    """

    def __init__(self, model: FamilyModel) -> None:
        self.interface = model.interface
        rows = list(dict.fromkeys(map(tuple, model.feature_values.tolist())))
        inputs: list[Any] = list(dict.fromkeys(pair for row in rows for pair in enumerate(row)))
        if len(rows) <= _MOST_COMBINATIONS and len(rows[0]) > 1:
            inputs += [("all", row) for row in rows]
        self._places = {name: place for place, name in enumerate(inputs)}
        self.space = gym.spaces.Box(0, 1, (len(inputs),), np.float32)

    def __call__(self, observation: Any) -> np.ndarray:
        values = self.interface.features(observation)
        names = (*enumerate(values), ("all", values))
        vector = np.zeros(len(self._places), np.float32)
        vector[[self._places[name] for name in names if name in self._places]] = 1
        return vector

    def action(self, index: Any) -> Any:
        return copy.deepcopy(self.interface.actions[int(index)])


class Network:
    """A trained model as an agent on the environment's own observations and actions."""

    def __init__(self, model: Any, encoding: OneHot) -> None:
        self.policy = model.policy
        self._encoding = encoding

    def __call__(self, observation: Any) -> Any:
        index, _ = self.policy.predict(self._encoding(observation), deterministic=True)
        return self._encoding.action(index)


def train(algorithm: str, checkpoints: Checkpoints, seed: int) -> Network:
    """Return the best network of one run of "ppo" or "dqn"."""
    from stable_baselines3 import DQN, PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    setting, steps = checkpoints.setting, checkpoints.steps
    encoding = OneHot(setting.model)
    tasks = [TrainingEnv(setting) for _ in range(_PARALLEL_ENVS)]
    envs = DummyVecEnv([partial(_encoded, task, encoding) for task in tasks])
    settings = {**_SETTINGS[algorithm], "gamma": tasks[0].discount, "seed": seed, "device": "cpu"}
    with _torch_kept():
        if algorithm == "ppo":
            scaled = VecNormalize(envs, norm_obs=False, gamma=tasks[0].discount)
            model = PPO("MlpPolicy", scaled, **settings)
        else:
            model = DQN("MlpPolicy", envs, buffer_size=min(steps, 100_000) + 8, **settings)
        network = Network(model, encoding)
        _learn(model, network, checkpoints)
    envs.close()
    return network


def _learn(model: Any, network: Network, checkpoints: Checkpoints) -> None:
    def offer() -> None:
        checkpoints.offer(network, lambda: copy.deepcopy(model.policy.state_dict()))

    def after_step(*_: object) -> bool:
        if checkpoints.is_due(model.num_timesteps):
            offer()
        return True

    model.learn(checkpoints.steps, after_step)
    offer()
    model.policy.load_state_dict(checkpoints.best)


def count_weights(agent: Any) -> int | None:
    """Count the weights that a Stable-Baselines3 model acts with: no critic, no target network."""
    if not hasattr(network := getattr(agent, "policy", None), "named_parameters"):
        return None
    idle = ("value", "critic", "target")
    weights = network.named_parameters()  # type: ignore[union-attr]
    return sum(part.numel() for name, part in weights if not any(word in name for word in idle))


def _encoded(task: TrainingEnv, encoding: OneHot) -> gym.Env:
    actions: gym.Space[Any] = gym.spaces.Discrete(len(encoding.interface.actions))
    seen: gym.Env = TransformObservation(task, encoding, encoding.space)
    return TransformAction(seen, encoding.action, actions)


@contextmanager
def _torch_kept() -> Iterator[None]:
    """Train on one thread, which is quickest for small networks, and put the settings back."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)
