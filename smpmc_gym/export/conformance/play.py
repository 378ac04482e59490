"""Play real episodes with the real generator, and hold each step against the model.

Each step must show something that the model allows, given all that the episode has shown so far.
At the end, how often each thing came is held against its probability.
"""

from __future__ import annotations

import copy
import gc
import math
import random
from collections import defaultdict
from collections.abc import Callable, Sequence
from types import FunctionType, ModuleType
from typing import Any, NoReturn, Protocol

import gymnasium as gym
import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.copying import Copier, clone
from smpmc_gym.envs.masks import allows, read_mask
from smpmc_gym.errors import ExportError
from smpmc_gym.export.conformance.forecast import Belief, Forecast, RealStep, VariantView
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.export.setup import construct, wrappers
from smpmc_gym.model.mdp import END, NONE, START
from smpmc_gym.model.objectives import Step
from smpmc_gym.policy.features import LazyFeatures

_FALSE_ALARM = 1e-9
"""The chance that the test of frequencies fails on a right model."""
_LONGEST_EPISODE = 2_000
_ANY = -2
"""In a tally: whatever the observation. A score of infinity is whatever the score."""


class Player(Protocol):
    """Whoever chooses the actions."""

    def reset(self) -> None:
        """Begin an episode."""

    def act(self, observation: Any, belief: Belief) -> int | None:
        """Return an action's index, or None to give up the episode."""


class RealPlay:
    """One variant's environment, made as its user makes it. Raises `ExportError` on a mismatch."""

    def __init__(self, model: FamilyModel, assignment: Sequence[int], seed: int) -> None:
        self.view = VariantView(model.mdp, assignment, model.notes.averaged_times)
        self.steps = self.episodes = 0
        self._model, self._assignment = model, tuple(assignment)
        self._chance = random.Random(seed)
        self._used: dict[Forecast, tuple[int, int]] = {}
        """The forecasts with several sights, each with the observation and action before it."""
        self.env = self._make()
        source = model.family.source  # The options of its own are the places in a list.
        if source.options or isinstance(getattr(source.factory, "__self__", None), Copier):
            _check_apart(self.env, self._make)

    def episode(self, player: Player, most_steps: int, deadline: Deadline) -> None:
        """Play one episode, or its first steps."""
        if self.episodes and self._model.notes.episode_counters:  # The model is of the first.
            self.env = self._make()
        observation, info = self._call(lambda: self.env.reset(seed=self._chance.randrange(2**31)))
        seen = self._number(observation, END, NONE)
        belief = self._hold(
            self.view.forecast({START: 1.0}, NONE, NONE), RealStep(seen, 0.0), END, NONE
        )
        player.reset()
        before = self.steps
        for time in range(min(most_steps, max(_LONGEST_EPISODE, self.view.horizon or 0))):
            deadline.check()
            if (action := player.act(observation, belief)) is None:
                break
            forecast = self.view.forecast(belief, action, time)
            self._hold_mask(forecast, info, seen, action)
            observation, sight, info = self._step(seen, action, time)
            belief = self._hold(forecast, sight, seen, action)
            self.steps += 1
            if (seen := sight.observation) == END:
                break
        self.steps, self.episodes = max(self.steps, before + 1), self.episodes + 1

    def test_frequencies(self) -> None:
        """Raise if something has come far more or less often than the model says.

        A count less its mean is a martingale, so Freedman's inequality bounds it.
        """
        tallies: dict[tuple[int, int, RealStep], list[float]] = defaultdict(lambda: [0.0, 0.0, 0.0])
        for forecast, (seen, action) in self._used.items():
            total = forecast.counts.total()
            pooled: dict[tuple[int, int, RealStep], list[float]] = defaultdict(lambda: [0.0, 0.0])
            for sight, chance in forecast.chances.items():
                vague = sight._replace(observation=END if sight.observation == END else _ANY)
                ending = vague._replace(score=math.inf)
                for event in ((seen, action, sight), (_ANY, action, vague), (_ANY, action, ending)):
                    pooled[event][0] += forecast.counts[sight]
                    pooled[event][1] += chance
            for event, (count, chance) in pooled.items():
                tally = tallies[event]
                tally[0] += count
                tally[1] += total * chance
                tally[2] += total * max(chance * (1 - chance), 0.0)
        level = math.log(2 * max(len(tallies), 1) * 64 / _FALSE_ALARM)
        for (seen, action, sight), (count, mean, variance) in tallies.items():
            if abs(count - mean) > math.sqrt(2 * variance * level) + level:
                self._fail(
                    seen,
                    action,
                    f"gave {self._words(sight)} {count:,.0f} times, where the model's "
                    f"probabilities expect {mean:,.0f}",
                )

    def _make(self) -> gym.Env:
        family = self._model.family
        env = construct.make(family, self._assignment)
        env = clone(env) if self._model.notes.is_shared else env
        env = construct.start_of(family, self._assignment).wrap(env)
        wrappers.prepare_for_play(env, self._model.objective.horizon)
        return env

    def _step(self, seen: int, index: int, time: int) -> tuple[Any, RealStep, dict[str, Any]]:
        model = self._model
        action = model.interface.actions[index]
        is_converted = model.notes.numpy_actions and type(action) is int
        given = np.int64(action) if is_converted else copy.deepcopy(action)
        observation, reward, terminated, truncated, info = self._call(lambda: self.env.step(given))
        features = LazyFeatures(model.read_features, observation)
        reward = float(reward if np.ndim(reward) == 0 else np.ravel(reward)[0])
        step = Step(action, observation, features, reward, bool(terminated), info)
        score, ends = model.objective._score(step)
        ends = ends or bool(terminated or truncated) or time + 1 == model.objective.horizon
        score = 0.0 if model.notes.averaged_times >> time & 1 else score
        return (
            observation,
            RealStep(END if ends else self._number(observation, seen, index), score),
            info,
        )

    def _call(self, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except Exception as error:
            raise ExportError(
                f"{self._name()} raised {type(error).__name__} in real play: {error}"
            ) from error

    def _number(self, observation: Any, seen: int, action: int) -> int:
        if (number := self._model.find(observation)) is None:
            self._fail(seen, action, f"gave {observation!r:.120}, which the model never shows")
        return number

    def _hold(self, forecast: Forecast, sight: RealStep, seen: int, action: int) -> Belief:
        """Return the belief after a sight, which the model must allow."""
        if (match := forecast.match(sight)) is None:
            allowed = "; or ".join(map(self._words, list(forecast.behind)[:4]))
            others = "; or others" if len(forecast.behind) > 4 else ""
            self._fail(seen, action, f"gave {self._words(sight)}. The model has {allowed}{others}")
        if len(forecast.behind) > 1:
            forecast.counts[match] += 1
            self._used[forecast] = seen, action
        return forecast.belief(match)

    def _hold_mask(self, forecast: Forecast, info: dict[str, Any], seen: int, action: int) -> None:
        if forecast.is_masked:
            self._fail(seen, action, "was taken, although the model has it masked")
        if self._model.family.mask_actions:
            mask, taken = read_mask(self.env, info), self._model.interface.actions[action]
            if mask is not None and not allows(mask, self.env.action_space, taken):
                self._fail(seen, action, "is masked, although the model allows it")

    def _words(self, sight: RealStep) -> str:
        if sight.score == math.inf:
            return "the end" if sight.observation == END else "no end"
        if sight.observation in (END, _ANY):
            return f"reward {sight.score:g}{' and the end' if sight.observation == END else ''}"
        observation = self._model.observations[sight.observation]
        return f"observation {observation!r:.120}, reward {sight.score:g}"

    def _name(self) -> str:
        return construct.variant_words(self._model.family, self._assignment, self.env)

    def _fail(self, seen: int, action: int, finding: str) -> NoReturn:
        call = "reset" if action == NONE else f"action {self._model.interface.actions[action]!r}"
        where = f" at the observation {self._model.observations[seen]!r:.120}" if seen >= 0 else ""
        carried = ", an episode depends on those before it" if self.episodes else ""
        raise ExportError(
            f"{self._name()} does not match its model: in real play, {call}{where} {finding}. "
            f"Perhaps an adapter is wrong, an ignored attribute matters{carried}, it relies "
            f"on the order of a set, or it reads something outside its attributes."
        )


def _check_apart(env: gym.Env, make: Callable[[], gym.Env]) -> None:
    """Raise if `env`, and another copy from `make`, both lead to one environment of their class.

    Real play needs a copy just as export does, so one that steps the original would fool both. This
    check shares no code with the copying.
    """
    found = _environments_in(env)
    if len(found) > 1 and found.keys() & _environments_in(make()).keys():
        raise ExportError(
            f"The copy of this {type(env.unwrapped).__name__} does not match the instance: it "
            f"still leads to the original. Pass its class, or a function that makes a new one."
        )


def _environments_in(env: gym.Env) -> dict[int, object]:
    """Return by id the environments of its class that `env` refers to, but for global ones."""
    seen: dict[int, object] = {id(env): env}
    waiting: list[object] = [env]
    while waiting:
        value = waiting.pop()
        if type(value) is FunctionType:
            parts: list[object] = [value.__closure__, value.__defaults__, value.__kwdefaults__]
        else:
            parts = [] if issubclass(type(value), type | ModuleType) else gc.get_referents(value)
        new = {id(part): part for part in parts if gc.is_tracked(part) and id(part) not in seen}
        seen |= new
        waiting += new.values()
    return {key: value for key, value in seen.items() if type(value) is type(env.unwrapped)}
