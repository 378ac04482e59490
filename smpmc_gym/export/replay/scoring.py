"""Read what `reset` and `step` return, and score it for each objective.

A step has one score, even where there are several objectives. It is then a code for the verdicts
of them all. So replay and batches sum up and compare outcomes with no thought of objectives, and
only the explorer's logs, one for each channel, hold real scores.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np

from smpmc_gym.export.replay.script import CLOCK, AttributeMatters, Stop, current, halt, refuse
from smpmc_gym.export.standins.base import settled
from smpmc_gym.export.standins.parameter import Column, LazyNumber
from smpmc_gym.model.objectives import Objective, Return, Step
from smpmc_gym.policy.features import LazyFeatures
from smpmc_gym.policy.spaces import Key, Space

Score: TypeAlias = float | Column
"""A number, or one for each time."""
Verdict: TypeAlias = tuple[Score, bool]
"""What an objective says of a step: its score, and whether the objective ends with it."""
FeatureReader: TypeAlias = Callable[[Any], dict[str, Any]]

_SCALARS = frozenset({int, bool, str, np.int64})
_KEPT_FINGERPRINTS = 100_000


class NeedsFeatures(Stop):
    """The objective reads features, which are known only once all variants are described."""


class CannotShare(Stop):
    """One exploration for all the objectives would cost more than one for each."""


class ObjectiveFailed(Exception):
    """Carries an error of the user's objective, which is no fault of the environment."""


class SeenObservations:
    """Numbers the observations as they occur, and keeps the first real one with each key."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.numbers: dict[Key, int] = {}
        self.keys: list[Key] = []
        self.values: list[Any] = []
        self._by_fingerprint: dict[Hashable, int] = {}

    def number(self, observation: Any) -> int:
        """Return an observation's number. Refuses one that is outside the space."""
        fingerprint = fingerprint_of(observation)
        if (number := self._by_fingerprint.get(fingerprint)) is not None:
            return number
        observation = settled(observation)
        try:
            key = self.space.key(observation)
        except ValueError as error:
            refuse(
                f"gave the observation {observation!r:.200}, which is outside its observation "
                f"space: {error}. Correct the space"
            )
        if (number := self.numbers.get(key)) is None:
            number = self.numbers[key] = len(self.keys)
            self.keys.append(key)
            self.values.append(_copy(observation))
        if fingerprint is not None:
            if len(self._by_fingerprint) >= _KEPT_FINGERPRINTS:
                self._by_fingerprint.clear()
            self._by_fingerprint[fingerprint] = number
        return number


class Scorer:
    """Turns the result of a call into an observation's number, a score and an ending."""

    def __init__(
        self,
        channels: Sequence[Objective],
        watched: Sequence[Objective],
        space: Space,
        features: FeatureReader | None,
    ) -> None:
        """`watched` are the channels again, with functions that refuse to keep state."""
        self.observations = SeenObservations(space)
        self.channels = channels
        self._watched = watched
        self.scores_rewards = list(map(type, channels)) == [Return]
        """Whether a step's score is just its reward."""
        self.make_step: type[Step] = Step
        self._features = features or _unknown_features
        self._verdicts: list[tuple[Verdict, ...]] = []
        self._codes: dict[tuple[Verdict, ...], float] = {}
        self.code(((0.0, False),) * len(channels))  # A start has the score 0, like a masked action.

    def start(self, result: Any) -> int:
        """Return the number of the observation that `reset` gave."""
        if type(result) is not tuple or len(result) != 2 or not isinstance(result[1], dict):
            refuse("must return (observation, info) from reset. Was it written for the old gym?")
        return self.observations.number(result[0])

    def step(self, action: Any, result: Any) -> tuple[int, Score, bool]:
        """Return the observation's number, the score, and whether the episode ends."""
        if type(result) not in (tuple, list) or len(result) != 5:
            refuse(
                "must return five values from step: observation, reward, terminated, truncated "
                "and info. The four values of the old gym do not say why an episode ends"
            )
        observation, reward, terminated, truncated, info = result
        seen, terminated = self.observations.number(observation), bool(terminated)
        if type(reward) is not float or not math.isfinite(reward):
            reward = reward if _is_timed(reward) else _number(reward)
        if self.scores_rewards:
            score, ends = _as_score(reward), False
        else:
            observation = settled(observation)
            step = self.make_step(
                action, observation, self.features_of(observation), reward, terminated, info
            )
            is_alone = len(self.channels) == 1
            score, ends = _verdict(self._watched[0], step) if is_alone else self._jointly(step)
        return seen, score, ends or terminated or bool(truncated)

    def code(self, verdicts: tuple[Verdict, ...]) -> float:
        """Return the score that stands for the verdicts of several channels."""
        if (code := self._codes.get(verdicts)) is None:
            code = self._codes[verdicts] = float(len(self._verdicts))
            self._verdicts.append(verdicts)
        return code

    def verdict(self, code: float, channel: int) -> Verdict:
        """Return one channel's part of a code."""
        return self._verdicts[int(code)][channel]

    def features_of(self, observation: Any) -> LazyFeatures:
        """Return what an objective sees as `step.features`."""
        return LazyFeatures(self._features, observation)

    def _jointly(self, step: Step) -> Verdict:
        """Return the code of all verdicts, and whether all objectives end.

        An attribute that only one objective looks at, such as a count of bumps in `info`, would
        multiply the states of the others, even after that one has ended. So none may be.
        """
        script = current()
        tested = {path for paths in script.guessed for path in paths}
        try:
            verdicts = tuple([_verdict(objective, step) for objective in self._watched])
        finally:
            read = [script.stop.paths] if isinstance(script.stop, AttributeMatters) else []
            if not all(map(tested.issuperset, script.guessed + read)):
                script.stop = CannotShare()
        return self.code(verdicts), all(ends for _, ends in verdicts)


def _verdict(objective: Objective, step: Step) -> Verdict:
    try:
        score, ends = objective._score(step)
    except Exception as error:
        raise ObjectiveFailed from error
    return _as_score(score), ends


def _as_score(number: float | LazyNumber) -> Score:
    return number.column if isinstance(number, LazyNumber) else number


def fingerprint_of(value: Any) -> Hashable:
    """Return something quick that is equal only for equal observations, or None."""
    kind = type(value)
    if kind in _SCALARS:
        return value  # type: ignore[no-any-return]
    if kind is np.ndarray:
        return None if value.dtype.hasobject else (value.dtype, value.shape, value.tobytes())
    if kind is tuple or kind is dict:
        parts = tuple(map(fingerprint_of, value if kind is tuple else value.values()))
        return None if None in parts else (kind is dict and tuple(value), parts)
    return None


def _copy(value: Any) -> Any:
    kind = type(value)
    if kind is dict:
        return {name: _copy(part) for name, part in value.items()}
    return (
        value if kind in _SCALARS else value.copy() if kind is np.ndarray else copy.deepcopy(value)
    )


def _is_timed(reward: Any) -> bool:
    return type(reward) is LazyNumber and reward.column.parameter == CLOCK


def _number(reward: Any) -> float:
    reward = settled(reward)
    if type(reward) not in (int, float, np.float64, np.int64):
        if np.size(reward) != 1:
            refuse(f"pays a vector of rewards, {reward!r}. Wrap it to pay one number")
        if isinstance(reward, str | bytes) or not hasattr(np.ravel(reward)[0], "__float__"):
            refuse(f"pays {reward!r}, which is no number")
        reward = np.ravel(reward)[0]
    if not math.isfinite(reward):
        refuse(f"pays {reward}, and an exact model needs finite rewards")
    return float(reward)


def _unknown_features(observation: Any) -> NoReturn:
    halt(NeedsFeatures())
