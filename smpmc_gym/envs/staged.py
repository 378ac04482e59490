"""The wrapper that follows a mission's automaton through an episode.

Export runs this code as it does the user's, so it holds only plain data and the labels. That lets
one run serve a whole batch of states.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import gymnasium as gym
import numpy as np

from smpmc_gym.model.objectives import Step

MISSION_ADVICE = 'mission must be one Mission, such as Mission("F goal", goal=lambda step: ...).'


@runtime_checkable
class MissionLike(Protocol):
    """What a family needs of a `Mission`."""

    n_stages: int

    def wrap(self, env: gym.Env) -> gym.Env: ...


class Automaton(NamedTuple):
    """For each stage, a decision tree over the labels that gives the next stage.

    A node below `len(first)` is a stage, and the nodes from there on are the `tests`.
    """

    first: tuple[int, ...]
    """The node at which each stage begins."""
    tests: tuple[tuple[int, int, int], ...]
    """A label, the node if it is false, and the node if it is true."""
    done: int
    """The stage at which the mission is fulfilled. If there is one after it, nothing can be."""


class FeaturePlace(NamedTuple):
    """Where in an observation a feature is. See `policy.features.Feature`."""

    path: tuple[str | int, ...]
    kind: str
    """"int", "str" or the dtype of a float."""
    offset: int
    divisor: int
    modulus: int | None
    categories: tuple[int, ...]

    def read(self, observation: Any) -> Any:
        """Return the feature as `step.features` has it."""
        for key in self.path:
            observation = observation[key]
        if self.kind == "str":
            return observation
        if self.kind == "float64":
            return float(observation)
        if self.kind != "int":  # As a float32, 0.1 is 0.10000000149, which would fail `<= 0.1`.
            return float(str(np.dtype(self.kind).type(observation)))
        value = (int(observation) - self.offset) // self.divisor
        value = value if self.modulus is None else value % self.modulus
        return self.categories[value] if 0 <= value < len(self.categories) else value


class _Features(Mapping[str, Any]):
    """`step.features` for the labels. Each is read when it is asked for."""

    def __init__(self, places: dict[str, FeaturePlace], observation: Any) -> None:
        self._places, self._observation = places, observation

    def __getitem__(self, name: str) -> Any:
        if name not in self._places:
            raise KeyError(f"There is no feature {name!r}. There are {list(self._places)}.")
        return self._places[name].read(self._observation)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class Staged(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Observes the mission's stage too, pays 1 as it is fulfilled, and ends once it is decided.

    The labels see each step as the inner environment gave it. `info["reward"]` keeps its reward.
    """

    def __init__(
        self,
        env: gym.Env,
        automaton: Automaton,
        labels: tuple[Callable[[Step], object], ...],
        places: dict[str, FeaturePlace],
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, automaton=automaton, labels=labels, places=places, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self._automaton, self._labels, self._places = automaton, labels, places
        self.stage, self.done = 0, automaton.done
        stages = gym.spaces.Discrete(len(automaton.first))
        parts = {"observation": env.observation_space, "stage": stages}
        self.observation_space = gym.spaces.Dict(parts)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self.stage = 0
        return {"observation": observation, "stage": self.stage}, info

    def step(self, action: Any) -> Any:
        result: Any = self.env.step(action)
        observation, reward, terminated, truncated, info = result
        features = _Features(self._places, observation)
        self.stage = self._next(Step(action, observation, features, reward, terminated, info))
        seen = {"observation": observation, "stage": self.stage}
        ends = self.stage >= self.done or terminated
        return seen, float(self.stage == self.done), ends, truncated, {**info, "reward": reward}

    def _next(self, step: Step) -> int:
        """Ask only the labels that matter at this stage."""
        first, tests, _ = self._automaton
        node = first[self.stage]
        while node >= len(first):
            label, if_false, if_true = tests[node - len(first)]
            node = if_true if self._labels[label](step) else if_false
        return node
