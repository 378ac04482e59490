"""One environment under export: all that its `reset`, and its `step` from any state, can do."""

from __future__ import annotations

import copy
import functools
import random
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from typing import Any, NamedTuple

import gymnasium as gym

from smpmc_gym.envs.instances import FixedLayout, layers
from smpmc_gym.export.adapters.base import Adapter, saves_state
from smpmc_gym.export.adapters.registry import adapter_for
from smpmc_gym.export.job import ExportJob
from smpmc_gym.export.replay import exceptions
from smpmc_gym.export.replay.branches import BranchExplorer, Case
from smpmc_gym.export.replay.scoring import Score, Scorer
from smpmc_gym.export.replay.script import CLOCK_SPANS, Masks, Stop, current, halt
from smpmc_gym.export.setup import wrappers
from smpmc_gym.export.setup.spaces import describe
from smpmc_gym.export.standins.base import settled
from smpmc_gym.export.state.discovery import StateFinder
from smpmc_gym.export.state.schema import Ignored, StateSchema
from smpmc_gym.export.state.store import Moment, State, StateStore, StepCounter, state_words
from smpmc_gym.policy.spaces import Key, all_values


class Saved(NamedTuple):
    attributes: State
    adapted: Hashable = None
    """What an adapter's `save` gave."""


Outcome = tuple[Saved | None, Key, Score]
"""The state after a call, or None at the end of the episode; the observation; the score."""


class Failed(Stop):
    """The user's code raised `error`. That may be the fault of a stand-in."""

    def __init__(self, error: Exception, place: str, guessed: list[str]) -> None:
        super().__init__(error, place, guessed)
        self.error = error
        self.place = place
        self.guessed = guessed


class Runner:
    """Takes over an environment of its own. `undo` gives back all that it shares with others."""

    def __init__(self, env: gym.Env, job: ExportJob, schema: StateSchema, undo: ExitStack) -> None:
        self.description = describe(env)
        self.actions = all_values(self.description.action_space)
        self.scorer = Scorer(job.objective, self.description.observation_space, job.features)
        self.changes_observations = False
        self._env = env
        self._adapter = adapter_for(env, job.adapters)
        self._saver = self._adapter if saves_state(self._adapter) else None
        self._inner_observation: list[Any] | None = None
        self.horizon = self._prepare(job, schema)
        self._laid_out = self._lay_out() if isinstance(env, FixedLayout) else None
        ignored = Ignored([*job.family.ignore, *(self._adapter or Adapter).ignore])
        self.heap = StateFinder(schema, ignored, undo)
        self.heap.add_layers(layers(env), env.unwrapped if self._saver else None)
        known = self.horizon is not None and self.horizon <= CLOCK_SPANS[-1]
        self.clock = StepCounter(self.horizon if self.horizon and known else schema.clock_span)
        self._store = StateStore(self.heap, schema, ignored, self.clock)
        self._forker = BranchExplorer(self._store.mark, job.family.max_branches, job.deadline)

    @property
    def has_clock(self) -> bool:
        return bool(self._store.schema.clocks)

    def starts(self, masks: Masks) -> list[Case]:
        return self._forker.cases(self._reset, masks)

    def steps(self, state: Saved, action: int, masks: Masks) -> list[Case]:
        return self._forker.cases(functools.partial(self._step, state, action), masks)

    def sample(self, state: Saved | None, masks: Masks, chance: random.Random) -> Outcome:
        """Take a random action, or with no state, reset."""
        action = chance.randrange(len(self.actions))
        run = self._reset if state is None else functools.partial(self._step, state, action)
        return self._forker.sample(run, masks, chance)

    def reset_after(self, state: Saved, masks: Masks) -> Saved | None:
        """Return a state that `reset` may give when it is called in `state`."""
        reset = functools.partial(self._reset, state.attributes)
        return self._forker.sample(reset, masks, random.Random(0))[0]

    def finish(self) -> None:
        """Raise `Restart` if any run has changed something unseen."""
        self._store.restore(self._store.initial)
        self.heap.audit()

    def _prepare(self, job: ExportJob, schema: StateSchema) -> int | None:
        """Set up the adapter and the wrappers, and return the horizon."""
        core, horizon = self._env.unwrapped, job.objective.horizon
        if (adapter := self._adapter) is not None:
            vars(core).update(step=_bound(adapter.step, core), reset=_bound(adapter.reset, core))
        if self.description.columns and wrappers.may_change_observations(self._env):
            self._inner_observation = []
            vars(core).update(step=self._spying(core.step), reset=self._spying(core.reset))
        wrappers.quieten(self._env, horizon)
        limit = None if schema.keeps_wrappers else wrappers.take_time_limit(self._env)
        return limit if isinstance(horizon, str) else horizon

    def _spying(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def spy(*arguments: Any, **named: Any) -> Any:
            result = method(*arguments, **named)
            self._inner_observation = [copy.deepcopy(settled(result[0]))]
            return result

        return spy

    def _compare_observations(self, key: Key) -> None:
        """The environment's own features hold only while no wrapper changes an observation."""
        for observation in self._inner_observation or ():
            try:
                self.changes_observations |= (
                    self.description.observation_space.key(observation) != key
                )
            except ValueError:
                self.changes_observations = True

    def _lay_out(self) -> tuple[Key, Hashable]:
        """With a seed, `reset` is no chance: it runs once, for real, before anything is watched."""
        try:
            key = self.scorer.start(self._env.reset())
        except Exception as error:
            raise Failed(error, "in reset", []) from None
        self._compare_observations(key)
        return key, self._adapted()

    def _reset(self, before: State | None = None) -> Outcome:
        self._store.restore(self._store.initial if before is None else before)
        if self._laid_out is not None:
            return Saved(self._store.save(Moment.RESET), self._laid_out[1]), self._laid_out[0], 0.0
        try:
            key = self.scorer.start(self._call(self._env.reset, None, None))
            self._compare_observations(key)
            return Saved(self._store.save(Moment.RESET), self._adapted()), key, 0.0
        except Exception as error:
            halt(self._failure(error, None, None))

    def _step(self, state: Saved, index: int) -> Outcome:
        self._store.restore(state.attributes)
        action = self.actions[index]
        try:
            if self._saver is not None:
                self._saver.restore(self._env.unwrapped, state.adapted)
            given = action if type(action) is int else copy.deepcopy(action)
            result = self._call(functools.partial(self._env.step, given), state, action)
            key, score, ends = self.scorer.step(action, result)
            if self._inner_observation:
                self._compare_observations(key)
            return (
                None if ends else Saved(self._store.save(Moment.STEP), self._adapted()),
                key,
                score,
            )
        except Exception as error:
            halt(self._failure(error, state, action))

    def _call(self, method: Callable[[], Any], state: Saved | None, action: Any) -> Any:
        """Call `reset` or `step`. An error of a stand-in fails the run even if it is caught."""
        if "PUSH_EXC_INFO" not in self.heap.operations:
            return method()

        def report(error: Exception) -> None:
            script = current()
            if script.stop is None and exceptions.may_be_ours(error, self._store.schema.stand_ins):
                script.stop = self._failure(error, state, action)

        return exceptions.watched(method, report)

    def _failure(self, error: Exception, state: Saved | None, action: Any) -> Failed:
        if state is None:
            return Failed(error, "in reset", [])
        words = repr(state.adapted) if self._saver else state_words(state.attributes)
        script = self._forker.last_script
        guessed = [path for paths in script.guessed for path in paths] if script else []
        return Failed(error, f"in step, with action {action!r} in the state ({words})", guessed)

    def _adapted(self) -> Hashable:
        if self._saver is None:
            return None
        state = settled(self._saver.save(self._env.unwrapped))
        hash(state)  # Fail here, where the error is reported as the adapter's.
        return state


def _bound(method: Callable[..., Any], env: gym.Env) -> Callable[..., Any]:
    """Unlike a partial call, this does not lead the search for state into the adapter."""
    return lambda *arguments, **named: method(env, *arguments, **named)
