"""Run the `reset` of one environment, and its `step` from any state, in every way."""

from __future__ import annotations

import copy
import functools
import random
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, NoReturn, TypeAlias

import gymnasium as gym
import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.instances import ResetArguments, layers, own_copy
from smpmc_gym.envs.masks import allows, read_mask
from smpmc_gym.export.adapters.base import Adapter, Host, ProbedState, saves_state
from smpmc_gym.export.adapters.registry import adapter_for
from smpmc_gym.export.job import ExportJob, MustPart
from smpmc_gym.export.replay import exceptions
from smpmc_gym.export.replay.branches import BranchExplorer, Case
from smpmc_gym.export.replay.noise import Sensor
from smpmc_gym.export.replay.scoring import ObjectiveFailed, Score, Scorer
from smpmc_gym.export.replay.script import (
    CLOCK,
    CLOCK_SPANS,
    Masks,
    Restart,
    Stop,
    current,
    halt,
    refuse,
)
from smpmc_gym.export.setup import wrappers
from smpmc_gym.export.setup.spaces import describe
from smpmc_gym.export.standins.base import settled
from smpmc_gym.export.standins.generators import SCRIPTED
from smpmc_gym.export.state.discovery import StateFinder
from smpmc_gym.export.state.ignored import Ignored
from smpmc_gym.export.state.roles import Context, Moment, StepCounter
from smpmc_gym.export.state.schema import StateSchema
from smpmc_gym.export.state.store import State, StateStore
from smpmc_gym.policy.spaces import all_values

Outcome: TypeAlias = tuple[State | None, int, Score]
"""The state after a call, or None at the end of the episode; the observation; the score."""

MASKED: Outcome = (None, -1, 0.0)
"""What comes of an action that may not be taken."""


class StateHead(NamedTuple):
    """The first item of a state: what belongs to it and is no attribute. Often just None."""

    adapted: Hashable
    """What an adapter's `save` gave."""
    allowed: tuple[bool, ...] | None
    """What the action mask says of each action."""


class Failed(Stop):
    """The user's code raised `error`. That may be the fault of a stand-in."""

    def __init__(
        self, error: Exception, place: str, guessed: list[str], times: int | None = None
    ) -> None:
        super().__init__(error, place, guessed)
        self.error = error
        self.place = place
        self.guessed = guessed
        self.times = times
        """The mask of the times at which it does, if there is a clock."""


class Runner:
    """Takes over an environment of its own. Call `open`, and in the end `suspend`."""

    def __init__(self, env: gym.Env, job: ExportJob, schema: StateSchema) -> None:
        self.env = env
        self.schema = schema
        self.description = describe(env)
        self._declared = wrappers.DeclaredActions(env, self.description.action_space)
        self.actions = all_values(self.description.action_space)
        if schema.numpy_actions:
            self.actions = [np.int64(a) if type(a) is int else a for a in self.actions]
        space = self.description.observation_space
        self.scorer = Scorer(job.channels, job.watched_channels, space, job.features)
        self.changes_observations = False
        self.n_choices = self.n_replays = 0
        """How often `steps` has been called, and how many runs of `step` that has taken."""
        self._job = job
        self._n_checked = 0
        may_save = schema.adapter_may_save and not job.family.mask_actions
        self._adapter = adapter_for(env, job.adapters, may_save=may_save)
        self._saver = self._adapter if saves_state(self._adapter) else None
        self.inner_observation: list[Any] | None = None
        self._verdicts: dict[bytes, tuple[bool, ...]] = {}
        self.binds_masks = job.family.mask_actions
        self.horizon = self._prepare(job)
        names = [*job.family.ignore, *(self._adapter or Adapter).ignore, *schema.also_ignored]
        self.ignored = Ignored(names)
        self.finder = StateFinder(schema, self.ignored)
        known = self.horizon is not None and self.horizon <= CLOCK_SPANS[-1]
        self.clock = StepCounter(self.horizon if self.horizon and known else schema.clock_span)

    def open(self) -> None:
        """Find what can change, and swap the stand-ins in."""
        self.finder.add_layers(layers(self.env), self._saver._saved if self._saver else None)
        own = (self._adapter or Adapter())._own
        self.store = StateStore(Context(self.finder, self.schema, self.ignored, self.clock, own))
        most, deadline = self._job.family.max_branches, self._job.deadline
        self.resetting = BranchExplorer(self._mark, most, deadline)
        self.stepping = BranchExplorer(self._mark, most, deadline)
        alone = BranchExplorer(self._mark, most, deadline)
        self._sensor = Sensor(self.env, self.scorer, self._mark, alone, self.finder.own_code)
        self.has_clock = bool(self.schema.clocks)

    @property
    def rules(self) -> ProbedState | None:
        """The adapter's rules, if no wrapper has a say in a step."""
        return self._adapter._rules if self._adapter and self._shortcuts.bypass_all else None

    def suspend(self) -> None:
        """Give back all that the environment shares with others."""
        self.finder.suspend()

    def resume(self, deadline: Deadline) -> None:
        """Go on after `suspend`."""
        self.finder.resume()
        self.store.forget()
        self.resetting.deadline = self.stepping.deadline = self._sensor.replays.deadline = deadline

    def starts(self, start: ResetArguments, masks: Masks) -> list[Case]:
        """Return all that `reset` can do."""
        return self.resetting.cases(functools.partial(self.reset, start), masks)

    def steps(self, state: State, action: int, masks: Masks) -> list[Case]:
        """Return all that an action can do in a state."""
        if self.binds_masks and not state[0].allowed[action]:
            return [Case(masks, {MASKED: 1.0})]
        self.n_choices += 1
        replay, before = functools.partial(self._replay, state, action), self.n_replays
        cases = self._sensor.cases(functools.partial(self.stepping.cases, replay, masks))
        if self.inner_observation is None or self.changes_observations:
            self._sensor.consider(self.n_replays - before)
        return cases

    def sample_start(
        self, start: ResetArguments, masks: Masks, chance: random.Random, after: State | None = None
    ) -> Outcome:
        """Reset once, at random: as made, or `after` an earlier episode has begun."""
        return self.resetting.sample(functools.partial(self.reset, start, after), masks, chance)  # type: ignore[no-any-return]

    def sample_step(self, state: State, masks: Masks, chance: random.Random) -> Outcome:
        """Take a random action once."""
        action = chance.randrange(len(self.actions))
        if self.binds_masks and not state[0].allowed[action]:
            return MASKED
        return self.stepping.sample(functools.partial(self.step, state, action), masks, chance)  # type: ignore[no-any-return]

    def finish(self) -> None:
        """Raise `Restart` if any run has changed something unseen."""
        self.store.restore(self.store.initial)
        self.finder.compare_all()
        self._check_what_was_read_once()

    def _check_what_was_read_once(self) -> None:
        """Start again if a run has changed a time limit, the wrappers or the action space."""
        schema, moving = self.schema, self.finder.watcher.moving
        places, self._n_checked = moving[self._n_checked :], len(moving)
        if not schema.keeps_wrappers and any(map(self._shortcuts.rest_on, places)):
            schema.keeps_wrappers = True
            may_differ = self._job.shares_graphs and self._job.family.source.start_names
            halt(MustPart() if may_differ else Restart())
        if not schema.rereads_actions and any(map(self._declared.rest_on, places)):
            schema.rereads_actions = True
            halt(Restart())

    def reset(self, start: ResetArguments, after: State | None = None) -> Outcome:
        """Make one run of `reset`, under the active script."""
        self.store.restore(self.store.initial if after is None else after)
        if self._saver is not None:
            self._script_hidden_generator()
        arguments = {name: own_copy(v) for name, v in start._asdict().items() if v is not None}
        current().seeded = None if start.seed is None else set()
        try:
            result = self.call(functools.partial(self.env.reset, **arguments), None, None)
            seen = self.scorer.start(result)
            self._compare_observations(seen)
            state = self.store.save(Moment.RESET, self.head(result[1]))
            self._check_what_was_read_once()
            return state, seen, 0.0
        except Exception as error:
            halt(self._failure(error, None, None))

    def step(self, state: State, index: int, method: Callable[[Any], Any] | None = None) -> Outcome:
        """Make one run of `step`, or of a `method` that calls it, under the active script."""
        action = self.actions[index]
        try:
            self.restore(state)
            given = action if type(action) is int else copy.deepcopy(action)
            result = self.call(functools.partial(method or self.env.step, given), state, action)
            seen, score, ends = self.finder.barrier.run(self.scorer.step, action, result)
            if self.inner_observation:
                self._compare_observations(seen)
            if ends:
                return None, seen, score
            return self.store.save(Moment.STEP, self.head(result[4])), seen, score
        except Exception as error:
            if self._is_ruled_out(state, index, error):
                return MASKED
            halt(self._failure(error, state, action))

    def _replay(self, state: State, index: int) -> Outcome:
        self.n_replays += 1
        if not self._sensor.is_split:
            return self.step(state, index)
        after, seen, score = self.step(state, index, self._sensor.step)
        return after, self._sensor.readings or seen, score  # type: ignore[return-value]

    def _prepare(self, job: ExportJob) -> int | None:
        """Set up the adapter and the wrappers, and return the horizon."""
        core, horizon = self.env.unwrapped, job.horizon
        may_change = wrappers.may_change_observations(self.env)
        if (adapter := self._adapter) is not None:
            adapter._prepare(core, Host(lambda value: self.finder.holds(value), self._give_up))
            vars(core).update(step=_bound(adapter.step, core), reset=_bound(adapter.reset, core))
        if self.description.columns and may_change:
            self.inner_observation = []
            vars(core).update(step=self._spying(core.step), reset=self._spying(core.reset))
        takes_limits = not self.schema.keeps_wrappers
        self._shortcuts = wrappers.Shortcuts(self.env, horizon, takes_limits=takes_limits)
        return self._shortcuts.limit if isinstance(horizon, str) else horizon

    def _give_up(self) -> NoReturn:
        """Start again, with an adapter that leaves the state to export."""
        self.schema.adapter_may_save = False
        halt(Restart())

    def _mark(self, variables: list[Any]) -> Hashable:
        """Identify the state in the middle of a call, with what the adapter would save."""
        unsaved = self._saver._unsaved(self.env.unwrapped) if self._saver else []
        return self._sensor.hidden(functools.partial(self.store.mark, [*variables, *unsaved]))

    def _spying(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap the innermost `step` or `reset`, to keep what it shows before any wrapper."""

        def spy(*arguments: Any, **named: Any) -> Any:
            result = method(*arguments, **named)
            self.inner_observation = [copy.deepcopy(settled(result[0]))]
            return result

        return spy

    def _compare_observations(self, seen: int) -> None:
        """Note if a wrapper has changed an observation, which voids the environment's features."""
        observations = self.scorer.observations
        for inner in self.inner_observation or ():
            try:
                is_same = observations.space.key(inner) == observations.keys[seen]
            except ValueError:
                is_same = False
            self.changes_observations |= not is_same

    def restore(self, state: State) -> None:
        """Put the environment in a state."""
        self.store.restore(state)
        if self._saver is not None:
            self._script_hidden_generator()
            self._saver.restore(self.env.unwrapped, state[0].adapted)

    def _script_hidden_generator(self) -> None:
        """Put the scripted generator back, where a seed has put a real one and no one watches."""
        self.env.unwrapped._np_random = SCRIPTED[np.random.Generator]

    def call(
        self, method: Callable[[], Any], state: State | None, action: Any, *, strict: bool = False
    ) -> Any:
        """Call `reset` or `step`. An error of a stand-in fails the run even if it is caught.

        With `strict`, any error does.
        """
        for calls in self._shortcuts.calls:
            calls.clear()
        method = functools.partial(self.finder.barrier.run, method)
        if "PUSH_EXC_INFO" in self.finder.operations:
            result = exceptions.watched(
                method, functools.partial(self._caught, state, action, strict)
            )
        else:
            result = method()
        if self._shortcuts.calls and not self._shortcuts.counted_right(is_step=state is not None):
            self.schema.keeps_wrappers = True
            halt(Restart())
        if self.schema.rereads_actions:
            self._declared.refuse_others()
        return result

    def _caught(self, state: State | None, action: Any, strict: bool, error: Exception) -> None:
        """Fail the run for an error that the user's code has caught, if it may be ours."""
        script = current()
        if script.stop is None and (strict or exceptions.may_be_ours(error, self.schema.stand_ins)):
            script.stop = self._failure(error, state, action)

    def _failure(self, error: Exception, state: State | None, action: Any) -> Failed:
        if state is None:
            return Failed(error, "in reset", [])
        words = f"{state[0].adapted!r:.400}" if self._saver else self.store.words(state)
        script = current()
        guessed = [path for paths in script.guessed for path in paths]
        place = f"in step, with action {action} in the state ({words})"
        return Failed(error, place, guessed, script.masks.get(CLOCK))

    def head(self, info: Mapping[str, Any]) -> StateHead | None:
        """Return the first item of the state that the environment is in."""
        allowed = None
        if self.binds_masks:
            allowed = self._allowed(info) or _refuse_for_no_mask()
        elif type(info) is dict and "action_mask" in info:
            allowed = self._allowed_by(_as_it_stands(info["action_mask"]))
        if self._saver is None:
            return allowed and StateHead(None, allowed)  # type: ignore[return-value]
        adapted = self._saver.save(self.env.unwrapped)
        adapted = adapted if self._saver._saved else settled(adapted)
        hash(adapted)  # Fail here, where the error is reported as the adapter's.
        return StateHead(adapted, allowed)

    def _allowed(self, info: Mapping[str, Any]) -> tuple[bool, ...] | None:
        return self._allowed_by(read_mask(self.env, info))

    def _allowed_by(self, mask: Any) -> tuple[bool, ...] | None:
        """Return what a mask says of each action, or None if it says nothing."""
        if mask is None:
            return None
        if (verdicts := self._verdicts.get(key := mask.tobytes())) is None:
            try:
                verdicts = tuple(allows(mask, self.env.action_space, a) for a in self.actions)
            except ValueError:
                if self.binds_masks:
                    raise
                return None
            self._verdicts[key] = verdicts
        return verdicts

    def _is_ruled_out(self, state: State, index: int, error: Exception) -> bool:
        """Whether an action that has raised `error` is masked. Then it is no one's fault."""
        if current().guessed or isinstance(error, ObjectiveFailed):
            return False
        if exceptions.may_be_ours(error, self.schema.stand_ins):
            return False
        try:
            self.restore(state)
            allowed = self._allowed({}) or (state[0] and state[0].allowed)
        except Exception:  # The first error is the one to report.
            return False
        return bool(allowed) and not allowed[index]


def _as_it_stands(mask: Any) -> Any:
    """Read a mask that does not bind, unless that would make a stand-in's attribute matter."""
    if type(mask) is np.ndarray:
        return mask.ravel().astype(np.bool_) if mask.dtype.kind in "biuf" else None
    is_flat = type(mask) in (list, tuple) and _FLAGS.issuperset(map(type, mask))
    return np.array(mask, np.bool_) if is_flat else None


_FLAGS = frozenset({bool, int, float, np.bool_, np.int8, np.int64})


def _refuse_for_no_mask() -> NoReturn:
    refuse(
        'has neither action_masks() nor an info["action_mask"] from every reset and step, so '
        "mask_actions=True has nothing to read. Add one, or leave the flag out"
    )


def _bound(method: Callable[..., Any], env: gym.Env) -> Callable[..., Any]:
    """Bind an adapter's method to `env`. A `partial` would lead the search for state into it."""
    return lambda *arguments, **named: method(env, *arguments, **named)
