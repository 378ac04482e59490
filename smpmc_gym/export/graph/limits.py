"""Notice early that a model will not end, and say what grows."""

from __future__ import annotations

import random
from collections.abc import Iterable, Sequence
from typing import NoReturn

from smpmc_gym.export.replay.runner import Runner, Saved
from smpmc_gym.export.replay.script import Masks, Restart, TooLarge
from smpmc_gym.export.state import snapshot
from smpmc_gym.export.state.schema import StateSchema, entries_of
from smpmc_gym.export.state.store import attributes_of

_FIRST_LOOK = 1_500
_STATES_PER_VALUE = 10
_VALUES_PER_FLOAT = 10
_LONGEST_VALUE = 1_000
_LONGEST_HISTORY = 500
_TRIES_PER_STEP = 12


class GrowthLimits:
    def __init__(self, replay: Runner, masks: Masks, most_states: int, schema: StateSchema) -> None:
        self._schema = schema
        self._replay = replay
        self._masks = masks
        self._most_states = most_states
        self._most_values = max(most_states // _STATES_PER_VALUE, 1)
        self._next_look = min(_FIRST_LOOK, most_states + 1)
        self._has_dived = False

    def watch(self, found: Sequence[tuple[Saved, int]], horizon: int | None) -> None:
        if horizon is None and found[-1][1] > _LONGEST_HISTORY and self._schema.tails:
            self._watch_histories(found[-1][0])
        if len(found) < self._next_look:
            return
        self._next_look = min(len(found) * 3 // 2, self._most_states + 1)
        path, count = _most_varied(state for state, _ in found)
        has_grown = _length(found[-1][0], path) > _length(found[0][0], path) + 1
        if has_grown and self._schema.try_as_history(path):
            raise Restart
        if len(found) > self._most_states:
            _refuse(f"has over {self._most_states:,} states", path, count)
        observations = len(self._replay.scorer.observations)
        if count > max(self._most_values, 2 * observations, (horizon or 0) + 1):
            _refuse("has a state that keeps growing", path, count)
        self._watch_floats()
        if horizon is None and not self._has_dived and not self._replay.has_clock:
            self._has_dived = True
            self._dive(found[-1][0])

    def _watch_histories(self, state: Saved) -> None:
        """A long list makes each step slow, so it cannot wait for the next look."""
        for path, value in attributes_of(state.attributes):
            length = snapshot.list_length(value)
            if length > _LONGEST_HISTORY and entries_of(path) in self._schema.tails:
                _refuse("has a state that keeps growing", path, length)

    def _watch_floats(self) -> None:
        keys = self._replay.scorer.observations
        for place, entry in enumerate(self._replay.description.observation_space.entries("")):
            count = len({key[place] for key in keys}) if entry.kind is float else 0
            if count > max(self._most_values // _VALUES_PER_FLOAT, _FIRST_LOOK // 2):
                raise TooLarge(
                    f"seems to have a continuous state: `{entry.name}` took {count:,} values. If "
                    f"they are finitely many, raise max_states in EnvFamily"
                )

    def _dive(self, start: Saved) -> None:
        """Walk on to ever new states. Breadth first, a counter would take long to show."""
        chance = random.Random(0)
        walk, seen, counted, look = [start], {start}, 0, 128
        while walk and self._step_on(walk, seen, chance):
            if len(walk) < look:
                continue
            path, count = _most_varied(walk)
            if count < 1.6 * counted:
                return
            is_long = _size(walk[-1]) > _LONGEST_VALUE + 2 * _size(start)
            if is_long or len(walk) >= self._most_values:
                _refuse("has a state that grows without end", path, count)
            counted, look = count, min(2 * look, self._most_values)
            counted = counted * look // (2 * len(walk))

    def _step_on(self, walk: list[Saved], seen: set[Saved], chance: random.Random) -> bool:
        """Take a step to a new state, or one back. Return whether the walk still gains ground."""
        for _ in range(_TRIES_PER_STEP * len(self._replay.actions)):
            state = self._replay.sample(walk[-1], self._masks, chance)[0]
            if state is not None and state not in seen:
                walk.append(state)
                seen.add(state)
                return True
        walk.pop()
        return len(seen) < 1.5 * len(walk) + 20


def _most_varied(states: Iterable[Saved]) -> tuple[str, int]:
    values: dict[str, set[int]] = {}
    for state in states:
        for path, value in (*attributes_of(state.attributes), ("", state.adapted)):
            values.setdefault(path, set()).add(hash(value))
    return max(((path, len(seen)) for path, seen in values.items()), key=lambda item: item[1])


def _length(state: Saved, path: str) -> int:
    return snapshot.list_length(dict(attributes_of(state.attributes)).get(path))


def _size(state: Saved) -> int:
    return snapshot.size(tuple(value for _, value in attributes_of(state.attributes)))


def _refuse(what: str, path: str, count: int) -> NoReturn:
    if not path:
        raise TooLarge(
            f"{what}: its adapter saved {count:,}. If that is right, raise max_states in EnvFamily"
        )
    raise TooLarge(
        f"{what}. Its attribute `{path}` took {count:,} values. If it does not affect the "
        f'dynamics, pass ignore=["{path}"] to EnvFamily. Otherwise bound it (of a history, keep '
        f"only what is read), set a time limit, or raise max_states"
    )
