"""Replay noise that only enters the observation once for each state, and not for each way there.

A *sensor* is a method whose result `step` does nothing with but return it as the observation, as
in `return self._get_obs(), reward, ...`. Its draws would multiply those of the step. So while
`step` is replayed the sensor gives a tripwire, and its law of observations is found by replays of
its own. Each outcome of the step is then spread over that law. A law serves all calls in one
state, and all that come to the sensor's first draw with the same data, such as its true readings.

The source shows where the result goes. That the sensor changes nothing, and that no objective reads
the observation, is watched in every run: otherwise all is replayed as before.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from types import CodeType, FrameType, FunctionType
from typing import Any, NamedTuple, NoReturn, TypeAlias

import gymnasium as gym

from smpmc_gym._deadline import OutOfTime
from smpmc_gym.envs.instances import layers
from smpmc_gym.export.replay import frames, sensing
from smpmc_gym.export.replay.branches import BranchExplorer, Case
from smpmc_gym.export.replay.scoring import Scorer
from smpmc_gym.export.replay.script import Masks, Stop, active, current, halt
from smpmc_gym.export.standins.tripwire import Tripwire
from smpmc_gym.model.objectives import Step

_Mark: TypeAlias = tuple[Hashable, Hashable]
"""The state in the middle of a call, and some values as they share its parts."""

_LEAST_RUNS = 4
"""A sensor is split off once a step has taken so many runs, and if some law takes half as many."""
_LAWS_ON_TRIAL = 50
_KEPT_LAWS = 100_000


class Readings(NamedTuple):
    """The law of a sensor in one state. It takes the place of the observation in an outcome."""

    chances: tuple[tuple[int, float], ...]


class _Entangled(Stop):
    """The sensor has more to do with the step than to give its observation."""


class _Forked(Stop):
    """A run of the sensor has come to its first fork."""


class Sensor:
    """Splits the sensor off the outermost `step` that runs, if that has one."""

    def __init__(
        self,
        env: gym.Env,
        scorer: Scorer,
        mark: Callable[[list[Any]], Any],
        alone: BranchExplorer,
        own_code: Mapping[FunctionType, CodeType],
    ) -> None:
        """`alone` is for the sensor's replays. `own_code` has what functions were written as."""
        self._own_code = own_code
        self.is_split = False
        self.readings: Readings | None = None
        """The law of the observation in the last run, if the sensor gave that."""
        self.replays = alone
        self._env, self._scorer, self._mark = env, scorer, mark
        self._layer: Any = next((layer for layer in layers(env) if not _is_bypassed(layer)), None)
        self._step: Any = getattr(type(self._layer), "step", None)
        self._may_split = type(self._step) is FunctionType
        self._name = ""
        self._method: Any = None
        self._laws: dict[Hashable, Readings] = {}
        self._call: tuple[list[Any], _Mark] = [], (None, None)
        """The arguments of the last call, and the state that it was made in."""
        self._is_noisy = False
        self._unseen = Tripwire(_entangled)

    def cases(self, steps: Callable[[], list[Case]]) -> list[Case]:
        """Return the cases of a step, with real observations in all outcomes."""
        if not self.is_split:
            return steps()
        try:
            self._scorer.make_step = _BlindStep
            return [Case(masks, _spread(outcomes)) for masks, outcomes in steps()]
        except _Entangled:
            self.is_split = False
        finally:
            self._scorer.make_step, self.readings = Step, None
            self.is_split &= self._is_noisy or len(self._laws) < _LAWS_ON_TRIAL
        return steps()

    def consider(self, runs: int) -> None:
        """Split the sensor off from now on, if a step that took so many runs may gain by it."""
        if self._may_split and runs >= _LEAST_RUNS:
            self._may_split, self._name = False, sensing.sensor_of(self._source(self._step)) or ""
            self._method = inspect.getattr_static(self._layer, self._name, None)
            self.is_split = type(self._method) is FunctionType and self._name not in vars(
                self._layer
            )

    def step(self, action: object) -> Any:
        """Call the environment's `step`. A reading then stands for all that the sensor may give."""
        self.readings, fields = None, vars(self._layer)
        fields[self._name] = self._sense
        try:
            result = self._env.step(action)
        finally:
            fields.pop(self._name, None)
        if self.readings is None:
            return result
        given, before = self._call
        if (
            type(result) is not tuple
            or result[0] is not self._unseen
            or self._mark(given) != before
        ):
            _entangled()  # What changes after the sensor's call may be a part of its result.
        return self._scorer.observations.values[self.readings.chances[0][0]], *result[1:]

    def hidden(self, look: Callable[[], Hashable]) -> Hashable:
        """Look at the state in the middle of a step, with our method out of the way."""
        fields = vars(self._layer) if self.is_split else {}
        if self._name not in fields:
            return look()
        del fields[self._name]
        try:
            return look()
        finally:
            fields[self._name] = self._sense

    def _sense(self, *arguments: Any, **named: Any) -> Tripwire:
        is_step = next(frames.callers()).f_code.co_qualname == self._step.__code__.co_qualname
        if not is_step or frames.may_catch():
            _entangled()
        del vars(self._layer)[self._name]
        self._call = [arguments, named], self._mark([arguments, named])
        key = self._call[1], tuple(current().masks.items())
        if (readings := self._laws.get(key)) is None:
            with _between_two_forks() as masks:
                readings = self._law(masks)
            self._keep(key, readings)
        self.readings = readings
        return self._unseen

    def _law(self, masks: Masks) -> Readings:
        """Replay the sensor alone in every way, unless the rest of it has been run alike before."""
        key, runs = self._remainder(masks), self.replays.runs
        if key in self._laws:
            return self._laws[key]
        case, *others = self.replays.cases(self._read, masks)
        if others:
            raise _Entangled
        self._is_noisy |= 2 * (self.replays.runs - runs) >= _LEAST_RUNS
        readings = Readings(tuple(case.outcomes.items()))
        if key is not None:
            self._keep(key, readings)
        return readings

    def _read(self) -> int:
        (arguments, named), before = self._call
        seen = self._scorer.observations.number(self._method(self._layer, *arguments, **named))
        return seen if self._mark([arguments, named]) == before else _entangled()

    def _remainder(self, masks: Masks) -> Hashable:
        """Run the sensor to its first fork, and identify the rest by its last point of plain data.

        That is a statement from which on it reads nothing else. Return None if there is none.
        """
        waiting, keys = list(sensing.remainders(self._source(self._method))), list[Hashable]()

        def enter(frame: FrameType, event: str, details: object) -> frames.Tracer | None:
            if keys or frame.f_code is not self._method.__code__:
                return None
            keys.append(None)
            return on_line

        def on_line(frame: FrameType, event: str, details: object) -> frames.Tracer:
            if event == "line" and waiting and frame.f_lineno in waiting[0].lines:
                keys.append(self._identity(waiting.pop(0), frame) or keys[-1])
            return on_line

        with suppress(_Forked):
            run = functools.partial(frames.traced, self._read, enter)
            self.replays.run(run, [], masks, lambda *_: halt(_Forked()))
        return keys[-1] if keys else None

    def _identity(self, remainder: sensing.Remainder, frame: FrameType) -> Hashable:
        """Return the data of a remainder and how the state shares it, if the state is unchanged."""
        if (values := remainder.values(frame)) is None:
            return None
        state, shared = self._mark(values)
        return (remainder, sensing.contents(values), shared) if state == self._call[1][0] else None

    def _keep(self, key: Hashable, readings: Readings) -> None:
        if len(self._laws) == _KEPT_LAWS:
            self._laws.clear()
        self._laws[key] = readings

    def _source(self, function: Any) -> CodeType:
        return self._own_code.get(function, function.__code__)  # type: ignore[no-any-return]


@contextmanager
def _between_two_forks() -> Iterator[Masks]:
    """Let other runs be made within a run. Whatever stops one of them stops it too."""
    script, stop = current(), None
    try:
        yield script.masks
    except (Stop, OutOfTime) as error:
        stop = error
    except Exception:  # Plain replay says where it comes from.
        stop = _Entangled()
    finally:
        active.script = script
    if stop is not None:
        halt(stop)


class _BlindStep(Step):
    """A step whose observation no objective may read."""

    def __getattribute__(self, name: str) -> Any:
        if name in ("observation", "features", "__dict__"):
            _entangled()
        return super().__getattribute__(name)


def _spread(outcomes: dict[Any, float]) -> dict[Any, float]:
    """Put the observations of each law in its place."""
    spread: dict[Any, float] = {}
    for (state, seen, score), chance in outcomes.items():
        for number, share in seen.chances if type(seen) is Readings else [(seen, 1.0)]:
            outcome = state, number, score
            spread[outcome] = spread.get(outcome, 0.0) + chance * share
    return spread


def _is_bypassed(layer: gym.Env) -> bool:
    code = getattr(vars(layer).get("step"), "__code__", None)
    return code is not None and frames.is_ours(code)


def _entangled() -> NoReturn:
    halt(_Entangled())
