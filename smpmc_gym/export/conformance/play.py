"""Play one variant's own environment, and hold each step against the models of its objectives.

Each step must show something that every model allows, given all that the episode has shown so far:
its observation, score, ending, action mask and action space.
"""

from __future__ import annotations

import copy
import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeAlias

import numpy as np

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.envs.masks import allows, read_mask
from smpmc_gym.envs.record import Assignment
from smpmc_gym.errors import ExportError
from smpmc_gym.export.conformance import words
from smpmc_gym.export.conformance.steered import SteeredEnv, steered
from smpmc_gym.export.conformance.tape import Recipe, Tape
from smpmc_gym.export.conformance.track import EpisodeTrack
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.replay.scoring import fingerprint_of
from smpmc_gym.export.replay.script import Refusal
from smpmc_gym.export.setup.spaces import describe
from smpmc_gym.model.mdp import END, NONE
from smpmc_gym.model.objectives import Return, Step
from smpmc_gym.policy.features import LazyFeatures
from smpmc_gym.policy.spaces import all_values

_Result: TypeAlias = tuple[Any, float, bool, bool, dict[str, Any]]

_SECONDS_TO_JUDGE = 0.05


class Stint:
    """The steps and the time that an audit has taken, and may take."""

    def __init__(self, deadline: Deadline, most_steps: float = math.inf) -> None:
        self.deadline, self.most_steps, self.steps = deadline, most_steps, 0

    def count_step(self) -> None:
        """Raise `OutOfTime` if there may be no other."""
        if self.steps >= self.most_steps:
            raise OutOfTime
        self.deadline.check()
        self.steps += 1

    def poll(self) -> None:
        """Raise `OutOfTime` if the time is up."""
        self.deadline.check()


class RealPlay:
    """Episodes of one variant. The first model leads, and the others are held while they last.

    Raises `ExportError` on a mismatch, and `OutOfTime`.
    """

    def __init__(
        self,
        models: Sequence[FamilyModel],
        assignment: Assignment,
        real: SteeredEnv,
        stint: Stint,
    ) -> None:
        self.real, self.stint = real, stint
        self.tracks = [EpisodeTrack(model, assignment, stint.poll) for model in models]
        self.lead = self.tracks[0]
        self.time = NONE
        """The steps taken in this episode, or -1 before its `reset`."""
        self.drawn: Recipe | None = None
        """By the last call, if it could be steered."""
        self._model = model = models[0]
        self._is_exact = model.is_exact_in(assignment)
        self._actions = model.interface.actions
        self._numbers: dict[int, dict[Any, int | None]] = {id(t): {} for t in self.tracks}
        self._is_stacked = False
        """Whether steered draws may decide later steps, which then say nothing of probabilities."""
        self._action_space: object = None
        self._allowed: dict[bytes, set[int]] = {}

    def begin(self) -> None:
        """End the episode, so that the next action is `reset`."""
        for track in self.tracks:
            track.look_back()
            track.begin()
        self.time, self._is_stacked = NONE, False

    def steer(self) -> None:
        """Let recipes decide the draws from now on."""
        try:
            self.real.steer()
        except Exception as error:
            raise self._raised(error) from error

    def take(self, action: int, recipe: Recipe) -> None:
        """Make a call of `step`, or for `NONE` of `reset`, with the draws of a recipe."""
        self.stint.count_step()
        result = self._call(action, recipe)
        self.drawn = self.real.drawn()
        fingerprint = fingerprint_of(result[0])
        for track in self.tracks:
            if track.state != END:
                self._hold(track, action, result, fingerprint, bool(recipe) or self._is_stacked)
        if recipe and self.drawn and self.real.may_have_dealt(action == NONE, self.drawn):
            self._is_stacked = True
        self.time += 1
        if self.real.env.action_space is not self._action_space:
            self._hold_action_space(action)
        if self._model.family.mask_actions and self.lead.state != END:
            self._hold_mask(result[4])

    def suspects(self, is_wary: bool = False) -> set[int]:
        """Raise if something has come far too often or seldom. Return where it may have."""
        deadline = self.stint.deadline.overtime(_SECONDS_TO_JUDGE)
        judged = [track.frequencies.judged(deadline, is_wary) for track in self.tracks]
        for track, (refuted, _) in zip(self.tracks, judged, strict=True):
            for (seen, action, sight), tally in refuted:
                finding = words.frequency(track.model, sight, tally)
                self.fail(f"{words.call(track.model, seen, action)} {finding}")
        return judged[0][1]

    def fail(self, finding: str) -> NoReturn:
        """Raise the error for a mismatch."""
        carried = ", an episode depends on those before it" if self.real.episodes > 1 else ""
        raise ExportError(
            f"{self.real.name} does not match its model: in real play, {finding}. "
            f"Perhaps an adapter is wrong, an ignored attribute matters{carried}, it relies "
            f"on the order of a set, or it reads something outside its attributes."
        )

    def _call(self, action: int, recipe: Recipe) -> _Result:
        try:
            if action == NONE:
                observation, info = self.real.reset(recipe)
                return observation, 0.0, False, False, info
            given = self._actions[action]
            if type(given) is not int:
                given = copy.deepcopy(given)
            elif self._model.notes.numpy_actions:
                given = np.int64(given)
            observation, reward, terminated, truncated, info = self.real.step(given, recipe)
            if type(reward) is not float:
                reward = float(reward if type(reward) is int else np.ravel(reward)[0])
            return observation, reward, bool(terminated), bool(truncated), info
        except (OutOfTime, ExportError):
            raise
        except Exception as error:
            raise self._raised(error) from error

    def _raised(self, error: Exception) -> ExportError:
        return ExportError(f"{self.real.name} raised {type(error).__name__} in real play: {error}")

    def _hold(
        self, track: EpisodeTrack, action: int, result: _Result, fingerprint: Any, is_steered: bool
    ) -> None:
        model, time = track.model, self.time
        observation, score, terminated, truncated, info = result
        if track is not self.lead and not all(action in track.view.moves(s) for s in track.states):
            track.state = END  # This model was not explored for the action.
            return
        ends = terminated or truncated or time + 1 == model.objective.horizon
        if action != NONE and type(model.objective) is not Return:
            features = LazyFeatures(model.read_features, observation)
            step = Step(self._actions[action], observation, features, score, terminated, info)
            score, is_over = model.objective._score(step)
            ends = ends or is_over
        numbers = self._numbers[id(track)]
        if (seen := numbers.get(fingerprint)) is None:
            seen = model.find(observation)
            numbers[fingerprint] = None if fingerprint is None else seen
        shown = END if ends else len(model.keys) if seen is None else seen
        if track.follow((action, shown, score), time, seen, is_steered, self.drawn):
            return
        if not track.is_excused():
            finding = words.step(model, observation, score, ends, track.expected(action, time))
            self.fail(f"{self._call_words(track, action)} {finding}")
        track.state = END

    def _hold_action_space(self, action: int) -> None:
        space, known = self.real.env.action_space, self._action_space
        self._action_space = space
        if space == known:
            return
        try:
            actions = all_values(describe(self.real.env).action_space)
        except Refusal:
            actions = []
        if len(actions) != len(self._actions) or not np.array_equal(actions[:1], self._actions[:1]):
            self.fail(
                f"{'reset' if action == NONE else 'a step'} made the action space {space}, where "
                f"the model has {len(self._actions):,} actions"
            )

    def _hold_mask(self, info: dict[str, Any]) -> None:
        if (mask := read_mask(self.real.env, info)) is None:
            return
        if (allowed := self._allowed.get(mask.tobytes())) is None:
            space, actions = self.real.env.action_space, enumerate(self._actions)
            allowed = {index for index, action in actions if allows(mask, space, action)}
            self._allowed[mask.tobytes()] = allowed
        for track in (track for track in self.tracks if track.state != END):
            known = [track.view.moves(state).keys() for state in track.states]
            if any(own == allowed if self._is_exact else own <= allowed for own in known):
                continue
            if not track.is_excused():
                seen = track.view.observation[next(iter(track.states))]
                self.fail(words.mask(track.model, seen, allowed, set(known[0])))
            track.state = END

    def _call_words(self, track: EpisodeTrack, action: int) -> str:
        call = words.call(track.model, track.view.observation[next(iter(track.states))], action)
        return call if action == NONE else f"{call}, as step {self.time + 1:,},"


@contextmanager
def real_play(
    models: Sequence[FamilyModel],
    assignment: Assignment,
    tape: Tape,
    chance: random.Random,
    stint: Stint,
) -> Iterator[RealPlay]:
    """Yield the play of a new environment. However its time ends, its frequencies are tested."""
    with steered(models[0], assignment, tape, chance) as real:
        play = RealPlay(models, assignment, real, stint)
        try:
            yield play
        except OutOfTime:
            play.suspects()
            raise
        play.begin()
        play.suspects()
