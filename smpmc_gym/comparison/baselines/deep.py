"""PPO and DQN from Stable-Baselines3, on the features that the tree sees."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TransformAction, TransformObservation

from smpmc_gym.comparison.baselines.course import CHECKPOINTS, Course, Snapshot, TrainingEnv
from smpmc_gym.model.mdp import Floats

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


class NetworkInput:
    """A real feature, standardized. Of any other, an input for each value.

    While a model has few combinations of all features, each has an input too. With those, a network
    can do all that a table can.
    """

    def __init__(self, course: Course) -> None:
        self.senses, self._reals = course.senses, np.flatnonzero(course.is_real)
        reals = course.rows[:, self._reals]
        self._mean, self._scale = reals.mean(axis=0), reals.std(axis=0) + 1e-8
        rows = list(dict.fromkeys(map(tuple, course.rows.tolist())))
        pairs = (pair for row in rows for pair in enumerate(row) if not course.is_real[pair[0]])
        inputs: list[Any] = list(dict.fromkeys(pairs))
        if course.has_model and len(rows) <= _MOST_COMBINATIONS and len(rows[0]) > 1:
            inputs += [("all", row) for row in rows]
        self._places = {name: place for place, name in enumerate(inputs)}
        self.space = gym.spaces.Box(-np.inf, np.inf, (len(inputs) + len(self._reals),), np.float32)

    def __call__(self, observation: Any) -> np.ndarray:
        values, places = self.senses.read(observation), self._places
        vector = np.zeros(self.space.shape, np.float32)
        if places:
            vector[[places[n] for n in (*enumerate(values), ("all", values)) if n in places]] = 1
        if len(self._reals):
            vector[len(places) :] = (np.array(values)[self._reals] - self._mean) / self._scale
        return vector


class Network:
    """A copy of the layers that a model acts with, as an agent on the environment's own spaces.

    It runs them in NumPy where it can, which for one observation is ten times as quick.
    """

    def __init__(self, policy: Any, encode: NetworkInput) -> None:
        if hasattr(policy, "q_net"):
            layers = [policy.q_net.features_extractor, *policy.q_net.q_net]
        else:
            layers = [policy.pi_features_extractor, *policy.mlp_extractor.policy_net]
            layers.append(policy.action_net)
        self._encode, self._layers = encode, list(map(_frozen, layers))
        self.size = sum(part.numel() for layer in layers for part in layer.parameters()), "weight"

    def __call__(self, observation: Any) -> Any:
        return self._encode.senses.action(self.scores(observation).argmax())

    def scores(self, observation: Any) -> Floats:
        """Return DQN's value of each action, or PPO's logarithm of its odds."""
        vector = self._encode(observation)
        for layer in self._layers:
            vector = layer(vector)
        return vector.astype(np.float64)

    def probabilities(self, observation: Any) -> Floats:
        """Return how likely PPO takes each action."""
        scores = self.scores(observation)
        odds = np.exp(scores - scores.max())
        return odds / odds.sum()


def setting_names(algorithm: str) -> list[str]:
    """Return what `options` may set for "ppo" or "dqn"."""
    import stable_baselines3

    names = inspect.signature(getattr(stable_baselines3, algorithm.upper())).parameters
    ours = ("policy", "env", "seed", "device", "_init_setup_model")
    return ["n_envs", *(name for name in names if name not in ours)]


def train(
    algorithm: str, course: Course, steps: int, seed: int, options: Mapping[str, Any]
) -> list[Snapshot]:
    """Return the network at even intervals of one run of "ppo" or "dqn"."""
    from stable_baselines3 import DQN, PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    encode = NetworkInput(course)
    settings = {**_SETTINGS[algorithm], "gamma": course.discount, **options}
    n_envs = settings.pop("n_envs", _PARALLEL_ENVS)
    settings |= {"seed": seed, "device": "cpu"}
    envs = DummyVecEnv([partial(_encoded, course, encode)] * n_envs)
    with _torch_kept(), closing(envs):
        if algorithm == "ppo":
            scaled = VecNormalize(envs, norm_obs=False, gamma=settings["gamma"])
            return _snapshots(PPO("MlpPolicy", scaled, **settings), steps, encode)
        settings.setdefault("buffer_size", min(steps, 100_000) + n_envs)
        return _snapshots(DQN("MlpPolicy", envs, **settings), steps, encode)


def count_weights(agent: Any) -> int | None:
    """Count the weights that a Stable-Baselines3 model acts with: no critic, no target network."""
    if not hasattr(network := getattr(agent, "policy", None), "named_parameters"):
        return None
    idle = ("value", "critic", "target")
    weights = network.named_parameters()  # type: ignore[union-attr]
    return sum(part.numel() for name, part in weights if not any(word in name for word in idle))


def _snapshots(model: Any, steps: int, encode: NetworkInput) -> list[Snapshot]:
    snapshots: list[Snapshot] = []

    def after_step(*_: object) -> bool:
        count = len(snapshots) + 1
        if count < CHECKPOINTS and model.num_timesteps * CHECKPOINTS >= count * steps:
            snapshots.append(Snapshot(model.num_timesteps, Network(model.policy, encode)))
        return True

    model.learn(steps, after_step)
    return [*snapshots, Snapshot(model.num_timesteps, Network(model.policy, encode))]


def _frozen(layer: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return a layer as a function of a vector, which further training does not change."""
    import torch
    from stable_baselines3.common.torch_layers import FlattenExtractor

    if type(layer) is torch.nn.Linear and layer.bias is not None:
        weights, bias = (part.detach().numpy().copy() for part in (layer.weight, layer.bias))
        return partial(_affine, weights, bias)
    known: dict[type, Callable[[np.ndarray], np.ndarray]] = {
        FlattenExtractor: np.ravel,
        torch.nn.Tanh: np.tanh,
        torch.nn.ReLU: partial(np.maximum, 0),
    }
    return known.get(type(layer)) or partial(_through, copy.deepcopy(layer).eval())


def _affine(weights: np.ndarray, bias: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return weights @ vector + bias


def _through(layer: Any, vector: np.ndarray) -> np.ndarray:
    import torch

    return layer(torch.from_numpy(vector[None]))[0].detach().numpy()


def _encoded(course: Course, encode: NetworkInput) -> gym.Env:
    actions: gym.Space[Any] = gym.spaces.Discrete(course.senses.n_actions)
    seen: gym.Env = TransformObservation(TrainingEnv(course), encode, encode.space)
    return TransformAction(seen, course.senses.action, actions)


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
