"""One batched run of `step`: restore the stacked states, call it, and read what it gives."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.export.batch.columns.protocol import convert
from smpmc_gym.export.batch.columns.rows import Array, distinct, leave
from smpmc_gym.export.batch.columns.tables import TableList, attempt, join, variants
from smpmc_gym.export.batch.columns.values import (
    BATCHED,
    BatchArray,
    BatchNumber,
    has_stand_in,
    in_row,
    is_number,
    pinned,
    spread,
    substitute,
)
from smpmc_gym.export.batch.stacking import Blank, Large, OutcomeForm, has_blank
from smpmc_gym.export.batch.twins.install import rewritten
from smpmc_gym.export.replay.runner import Runner
from smpmc_gym.export.replay.scoring import fingerprint_of
from smpmc_gym.export.standins.base import is_stand_in
from smpmc_gym.export.state.ignored import ignored_value
from smpmc_gym.export.state.roles import Context, Moment, StateFreezer
from smpmc_gym.export.state.snapshot import Freezer, Frozen, Same
from smpmc_gym.export.state.store import State
from smpmc_gym.model.objectives import Objective, Step
from smpmc_gym.policy.features import Category

_KEPT_FEATURES = 100_000


class Stepped(NamedTuple):
    """The result of one run."""

    form: OutcomeForm
    columns: list[Array]  # [blanks][rows, ...]
    """Those of the observation come first."""
    observed: int
    """How many of the columns the observation has."""
    score: Array  # [rows]
    ends: Array  # [rows]


class BatchStepper:
    """Does for a stack of states what `Runner.step` does for one."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._scores = list(map(_scoring_in_batches, runner.scorer.channels))
        self._features: dict[Hashable, Mapping[str, Any]] = {}

    def step(self, stacked: State, example: State, index: int) -> Stepped:
        """Take one action in stacked states. `example` is one of them, for messages."""
        runner, action = self._runner, self._runner.actions[index]
        runner.restore(stacked)
        given = action if type(action) is int else copy.deepcopy(action)
        result = runner.call(
            functools.partial(runner.env.step, given), example, action, strict=True
        )
        if type(result) not in (tuple, list):
            leave("step returns no tuple")
        observation, reward, terminated, truncated, info = result
        columns: list[Array] = []
        seen = _ObservationFreezer(columns).value(observation, "")
        self._compare_observations(observation)
        terminated = _as_bool(terminated)
        score, ends = self._scored(Step(action, observation, {}, _reward(reward), terminated, info))
        if not ends.all():
            ends = ends | spread(terminated)
        if not ends.all():
            ends = ends | spread(_as_bool(truncated))
        observed, state = len(columns), None
        if not ends.all():
            freezer = _BatchFreezer(runner.store.context, columns)
            state = runner.store.save_with(freezer, runner.head(_with_real_mask(info)))
        return Stepped(OutcomeForm(state, seen), columns, observed, score, ends)

    def _scored(self, step: Step) -> tuple[Array, Array]:
        """Return each row's score, as `Scorer` gives it, and whether all objectives end there."""
        scorer = self._runner.scorer
        if scorer.scores_rewards:
            return spread(step.reward), spread(False)
        step = replace(step, features=_Features(step.observation, self._features_of))
        verdicts = [self._runner.finder.barrier.run(score, step) for score in self._scores]
        scores = [spread(score) for score, _ in verdicts]
        ends = [spread(_as_bool(ends)) for _, ends in verdicts]
        if len(verdicts) == 1:
            return scores[0], ends[0]
        rows, which = distinct(scores + ends)
        pairs = zip(np.array(scores).T[rows].tolist(), np.array(ends).T[rows].tolist(), strict=True)
        codes = [scorer.code(tuple(zip(*pair, strict=True))) for pair in pairs]
        return np.array(codes)[which], np.all(ends, axis=0)

    def _features_of(self, observation: Any) -> Mapping[str, Any]:
        if (key := fingerprint_of(observation)) is None:
            return dict(self._runner.scorer.features_of(observation))
        if key not in self._features:
            if len(self._features) >= _KEPT_FEATURES:
                self._features.clear()
            self._features[key] = dict(self._runner.scorer.features_of(observation))
        return self._features[key]

    def _compare_observations(self, observation: Any) -> None:
        """Leave the rows to plain replay if a wrapper changes observations, for it to find."""
        runner = self._runner
        for inner in () if runner.changes_observations else runner.inner_observation or ():
            pairs, _ = variants((inner, observation)) if has_stand_in(observation) else ([], None)
            key = runner.scorer.observations.space.key
            if any(key(a) != key(b) for a, b in pairs or [pinned((inner, observation))]):
                leave("a wrapper changes an observation")


def _scoring_in_batches(objective: Objective) -> Callable[[Step], tuple[Any, Any]]:
    """Return an objective's `_score`, rewritten so that its tests need not split the rows."""
    score = type(objective)._score
    code = rewritten(score.__code__, score.__globals__) or score.__code__
    return functools.partial(FunctionType(code, score.__globals__), objective)


def _as_bool(value: Any) -> Any:
    return convert(bool, value) if type(value) is BatchNumber else bool(value)


def _reward(value: Any) -> Any:
    if not is_number(value):
        leave("the reward is no plain number")
    value = convert(float, value) if type(value) is BatchNumber else float(value)
    if not (np.isfinite(value._data).all() if type(value) is BatchNumber else math.isfinite(value)):
        leave("the reward is not finite")
    return value


def _with_real_mask(info: Any) -> Any:
    if type(info) is dict and has_stand_in(mask := info.get("action_mask")):
        return info | {"action_mask": substitute(mask, pinned)}
    return info


class _Features(Mapping[str, Any]):
    """The features of each row's observation, found when the objective asks for one."""

    def __init__(self, observation: Any, features_of: Any) -> None:
        self._observation = observation
        self._features_of = features_of

    @functools.cached_property
    def _rows(self) -> tuple[list[Mapping[str, Any]], Any]:
        if not has_stand_in(self._observation):
            return [self._features_of(self._observation)], None
        observations, which = variants(self._observation)
        return attempt(lambda: list(map(self._features_of, observations))), which

    def __getitem__(self, name: str) -> Any:
        rows, which = self._rows
        values = [features[name] for features in rows]
        if type(values[0]) is Category:  # It is an object, of which there must be one a value.
            first: dict[int, Category] = {}
            values = [first.setdefault(int(value), value) for value in values]
        return join(values, which)

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows[0][0])

    def __len__(self) -> int:
        return len(self._rows[0][0])


class _WithBlanks(Freezer):
    """Freezes the first row, but for a blank in place of each batched value."""

    _columns: list[Array]
    _arrays: dict[int, tuple[BatchArray, Array]]
    """For each batched array, the real one that takes its part in the freezer's records."""
    _sources: dict[int, BatchArray]

    def _start(self, columns: list[Array]) -> None:
        self._columns, self._arrays, self._sources = columns, {}, {}

    def value(self, value: Any, path: str) -> Frozen:
        if type(value) is BatchNumber:
            return self._blank(value, super().value(value._at(0), path))
        if type(value) is TableList:
            value.part_rows()
        if type(value) in (set, frozenset) and has_stand_in(list(value)):
            members = list(map(pinned, value))  # Their hashes have made the rows agree.
            if type(value) is frozenset:
                return super().value(frozenset(members), path)
            value.clear()
            value.update(members)
        return super().value(self._real(value), path)

    def _real(self, value: Any) -> Any:
        if type(value) is not BatchArray:
            return value
        if id(value) not in self._arrays:
            real = value._at(0).copy()
            self._arrays[id(value)], self._sources[id(real)] = (value, real), value
        return self._arrays[id(value)][1]

    def _array(self, array: Any, path: str) -> Frozen:
        frozen = super()._array(array, path)
        source = self._sources.get(id(array))
        return frozen if source is None or not array.size else self._blank(source, frozen)

    def _blank(self, value: Any, example: Frozen) -> Blank:
        if value._data.dtype.kind == "f" and np.isnan(value._data).any():
            leave("a number is NaN")
        self._columns.append(value._data)
        prefix = example[:-1] if type(example) is tuple else ()
        return Blank(len(self._columns) - 1, value._kind, prefix)


class _ObservationFreezer(_WithBlanks):
    def __init__(self, columns: list[Array]) -> None:
        super().__init__()
        self._start(columns)

    def value(self, value: Any, path: str) -> Frozen:
        if type(value) is np.ndarray:
            value = value.copy()
        elif is_stand_in(value) and type(value) is not BatchNumber:
            value = value._settle()
        return super().value(value, path)


class _BatchFreezer(_WithBlanks, StateFreezer):
    def __init__(self, context: Context, columns: list[Array]) -> None:
        super().__init__(context, Moment.STEP)
        self._start(columns)

    def attribute(self, value: Any, path: str) -> Frozen:
        if self._context.ignored(path) and has_stand_in(value):
            value = copy.deepcopy(in_row(value, 0))
        if type(value) is BatchNumber and value._data.dtype == bool:  # It is never untracked.
            return self.value(value, path)
        frozen = super().attribute(self._real(value), path)
        if _mentions_batches(ignored_value(frozen)):
            leave(f"the ignored `{path}` holds a stand-in")
        return frozen

    def large(self, item: Frozen) -> Frozen | None:
        return Large(item) if has_blank(item) else None

    def _array(self, array: Any, path: str) -> Frozen:
        if (source := self._sources.get(id(array))) is None:
            is_view = array.base is not None and not array.flags.writeable
        else:
            is_view = source._base is not None or not source._data.flags.writeable
        if is_view:
            leave(f"`{path}` is a view of another array")
        return super()._array(array, path)


def _mentions_batches(frozen: Frozen) -> bool:
    if type(frozen) is tuple:
        return any(map(_mentions_batches, frozen))
    return frozen is BatchArray or (type(frozen) is Same and type(frozen.value) in BATCHED)
