"""What a Stable-Baselines3 model's vector environment does to observations before it sees them."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from smpmc_gym.model.mdp import Bools, Floats

Transform: TypeAlias = Callable[[Any], Any]

_ONLY_WATCH = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")
_FOR_TRAINING = ("env", "_vec_normalize_env", "replay_buffer", "rollout_buffer", "_logger")
_AS_A_FUNCTION = "lambda obs: model.predict(obs, deterministic=True)[0]"


def comes_from(agent: object, *libraries: str) -> bool:
    """Return whether an agent's class, or a base of it, is of one of these packages."""
    return any(kind.__module__.partition(".")[0] in libraries for kind in type(agent).__mro__)


def transforms_of(model: Any) -> list[Transform]:
    """Return the changes to make to an observation, in order. Raises `ValueError` on others."""
    if not comes_from(model, "stable_baselines3") or not hasattr(model, "get_env"):
        return []
    wrappers: list[Any] = []
    env = model.get_env()
    while env is not None and "venv" in vars(env):
        wrappers.insert(0, env)
        env = env.venv
    if model.get_vec_normalize_env() is None and _lost_its_statistics(model):
        raise ValueError(
            "The model was trained with VecNormalize, whose statistics are not saved with it. "
            "Give them back: model.set_env(VecNormalize.load(path, envs)). If it scaled the "
            f"rewards alone, pass {_AS_A_FUNCTION}."
        )
    transforms: list[Transform] = []
    for wrapper in wrappers:
        if (transform := _transform_of(wrapper, is_first=not transforms)) is not None:
            transforms.append(transform)
    return transforms


def action_probabilities(model: Any, observation: Any, mask: Bools | None) -> Floats:
    """Return how likely a model, or its policy, takes each action with `deterministic=False`."""
    import torch

    policy = getattr(model, "policy", model)
    is_finite = not isinstance(policy.action_space, spaces.Box)
    if hasattr(model, "exploration_rate"):  # It is greedy, but for a share of uniform actions.
        share, count = model.exploration_rate, int(policy.action_space.n)
        best = int(model.predict(observation, deterministic=True)[0])
        return np.eye(count)[best] * (1 - share) + share / count
    if not is_finite or not hasattr(policy, "get_distribution") or hasattr(policy, "lstm_actor"):
        raise TypeError(
            f"Stochastic reads models with finitely many actions and no recurrent state, and not "
            f"this {type(model).__name__}. To evaluate it as it samples, give it a predict() that "
            f"passes deterministic=False."
        )
    policy.set_training_mode(False)
    masks = {} if mask is None else {"action_masks": mask}
    with torch.no_grad():
        law = policy.get_distribution(policy.obs_to_tensor(observation)[0], **masks)
    parts = getattr(law, "distributions", None) or law.distribution
    if isinstance(parts, torch.distributions.Bernoulli):
        return _joint([[1 - p, p] for p in parts.probs.ravel().tolist()])
    return _joint([p.probs.ravel().tolist() for p in (parts if type(parts) is list else [parts])])


def _joint(parts: list[list[float]]) -> Floats:
    """Return the law of an action whose parts are independent, the last changing fastest."""
    return reduce(np.multiply.outer, map(np.array, parts)).ravel()


def without_training(agent: Any) -> Any:
    """Return an agent that acts alike. Of a model, it lacks the processes and files of training."""
    if not comes_from(agent, "stable_baselines3") or not hasattr(agent, "get_env"):
        return agent
    light = copy.copy(agent)
    vars(light).update(dict.fromkeys(vars(agent).keys() & _FOR_TRAINING))
    return light


def _transform_of(wrapper: Any, is_first: bool) -> Transform | None:
    """Go by the class that defines `step_wait`, since a subclass may do anything there."""
    owner = next(kind for kind in type(wrapper).__mro__ if "step_wait" in vars(kind))
    name = owner.__name__ if owner.__module__.startswith("stable_baselines3.") else None
    if name == "VecNormalize":
        return wrapper.normalize_obs
    if name == "VecTransposeImage":
        # It goes to workers, so it holds what that method reads, and no environment.
        read = {
            n: getattr(wrapper, n, None) for n in ("skip", "image_space_keys", "transpose_image")
        }
        return partial(type(wrapper).transpose_observations, SimpleNamespace(**read))
    if name == "VecExtractDictObs":
        return operator.itemgetter(wrapper.key)
    if name == "VecFrameStack" and is_first:
        return partial(_already_stacked, wrapper.observation_space)
    if name in _ONLY_WATCH:
        return None
    raise ValueError(
        f"The model's environment has a {type(wrapper).__name__}, which cannot be applied to one "
        f"observation at a time. Put Gymnasium wrappers into the family that do all that the "
        f"vector wrappers do to observations, and pass {_AS_A_FUNCTION}."
    )


def _already_stacked(space: gym.Space[Any], observation: Any) -> Any:
    """Return an observation that has the shape of a stack. Any other is a `ValueError`."""
    if isinstance(space, spaces.Dict):
        return {name: _already_stacked(part, observation[name]) for name, part in space.items()}
    if np.shape(observation) != space.shape:
        raise ValueError(
            f"The model's environment has a VecFrameStack, so it takes observations of the shape "
            f"{space.shape}, and the family's have {np.shape(observation)}. Stack them in the "
            f"family. For vectors: FlattenObservation(FrameStackObservation(env, n, padding_type="
            f'"zero")).'
        )
    return observation


def _lost_its_statistics(model: Any) -> bool:
    """A saved model keeps its last observation, and under `VecNormalize` the raw one as well."""
    seen, raw = model._last_obs, model._last_original_obs
    if raw is None or not isinstance(model.observation_space, spaces.Box | spaces.Dict):
        return False
    if not hasattr(model, "replay_buffer"):
        return True
    # Off-policy algorithms keep both in any case, so only a value out of place tells.
    return seen is not None and _is_outside(seen, model.observation_space)


def _is_outside(batch: Any, space: gym.Space[Any]) -> bool:
    if isinstance(space, spaces.Dict):
        return any(_is_outside(batch[name], part) for name, part in space.items())
    if not isinstance(space, spaces.Box):
        return False
    return batch.dtype != space.dtype or bool(np.any((batch < space.low) | (batch > space.high)))
