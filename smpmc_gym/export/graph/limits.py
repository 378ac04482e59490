"""Notice early that a model will not end, and say what grows."""

from __future__ import annotations

import itertools
import random
from collections.abc import Iterable
from typing import NoReturn

from smpmc_gym.export.graph.log import Nodes
from smpmc_gym.export.replay.runner import Runner
from smpmc_gym.export.replay.script import KeepsGrowing, Masks, Restart, TooLarge, TooManyStates
from smpmc_gym.export.state import snapshot
from smpmc_gym.export.state.schema import entries_of
from smpmc_gym.export.state.store import State

_FIRST_LOOK = 1_500
_STATES_PER_VALUE = 10
_VALUES_PER_FLOAT = 10
_LONGEST_VALUE = 1_000
_LONGEST_HISTORY = 500
_TRIES_PER_STEP = 12


class GrowthLimits:
    """Looks at the states now and then. Raises `TooLarge`, or `Restart` to shorten a history."""

    def __init__(self, runner: Runner, masks: Masks, max_states: int) -> None:
        self._runner = runner
        self._schema = runner.schema
        self._masks = masks
        self._max_states = max_states
        self._next_look = min(_FIRST_LOOK, max_states + 1)
        self._has_dived = False
        self.allow_for(1)

    def allow_for(self, n_variants: int) -> None:
        """Scale the limits, which are for one variant, to a graph that holds so many."""
        self.most_states = self._max_states * n_variants
        self._most_values = max(self.most_states // _STATES_PER_VALUE, 1)

    def watch(self, nodes: Nodes, horizon: int | None, *, dives: bool = True) -> None:
        """Raise if the states so far are too many or seem endless. To dive is to look beyond."""
        states = nodes.states
        if horizon is None and nodes.depth[-1] > _LONGEST_HISTORY and self._schema.tails:
            self._watch_histories(states[-1])
        if len(states) < self._next_look:
            return
        self._next_look = min(len(states) * 3 // 2, self.most_states + 1)
        path, _ = self._most_varied(states[:: max(len(states) // _FIRST_LOOK, 1)])
        has_grown = self._length(states[-1], path) > self._length(states[0], path) + 1
        if has_grown and self._schema.try_as_history(path):
            raise Restart
        if len(states) > self.most_states:
            what = f"has over {self.most_states:,} states"
            _refuse(what, *self._most_varied(states), kind=TooManyStates)
        observations = len(self._runner.scorer.observations.keys)
        most = max(self._most_values, 2 * observations, (horizon or 0) + 1)
        if len(states) > most and (varied := self._most_varied(states))[1] > most:
            _refuse("has a state that keeps growing", *varied, kind=KeepsGrowing)
        self._watch_floats()
        if dives and horizon is None and not self._has_dived and not self._runner.has_clock:
            self._has_dived = True
            self._dive(states[-1])

    def _watch_histories(self, state: State) -> None:
        """Refuse a long list at once. It makes each step slow, so it cannot wait for a look."""
        for path, value in self._runner.store.attributes(state):
            length = snapshot.list_length(value)
            if length > _LONGEST_HISTORY and entries_of(path) in self._schema.tails:
                _refuse("has a state that keeps growing", path, length)

    def _watch_floats(self) -> None:
        """Refuse an observation with a float that takes very many values."""
        keys = self._runner.scorer.observations.keys
        for place, entry in enumerate(self._runner.description.observation_space.entries("")):
            count = len({key[place] for key in keys}) if entry.kind is float else 0
            if count > max(self._most_values // _VALUES_PER_FLOAT, _FIRST_LOOK // 2):
                raise TooLarge(
                    f"seems to have a continuous state: `{entry.name}` took {count:,} values. If "
                    f"they are finitely many, raise max_states in EnvFamily"
                )

    def _dive(self, start: State) -> None:
        """Walk on to ever new states. Breadth first, a counter would take long to show."""
        chance = random.Random(0)
        walk, seen, counted, look = [start], {start}, 0, 128
        while walk and self._step_on(walk, seen, chance):
            if len(walk) < look:
                continue
            path, count = self._most_varied_entry(walk)
            if count < 1.6 * counted:
                return
            is_long = self._size(walk[-1]) > _LONGEST_VALUE + 2 * self._size(start)
            if is_long or len(walk) >= self._most_values:
                _refuse("has a state that grows without end", path, count, kind=KeepsGrowing)
            counted, look = count, min(2 * look, self._most_values)
            counted = counted * look // (2 * len(walk))

    def _step_on(self, walk: list[State], seen: set[State], chance: random.Random) -> bool:
        """Take a step to a new state, or one back. Return whether the walk still gains ground."""
        for _ in range(_TRIES_PER_STEP * len(self._runner.actions)):
            state = self._runner.sample_step(walk[-1], self._masks, chance)[0]
            if state is not None and state not in seen:
                walk.append(state)
                seen.add(state)
                return True
        walk.pop()
        return len(seen) < 1.5 * len(walk) + 20

    def _most_varied(self, states: Iterable[State]) -> tuple[str, int]:
        """Return the attribute that takes the most values, and their number."""
        values: dict[str, set[int]] = {}
        for state in states:
            saved = state[0] and state[0].adapted
            for path, value in (*self._runner.store.attributes(state), ("", saved)):
                values.setdefault(path, set()).add(hash(value))
        return max(((path, len(seen)) for path, seen in values.items()), key=lambda item: item[1])

    def _most_varied_entry(self, states: Iterable[State]) -> tuple[str, int]:
        """Return the attribute with the entry that takes the most values, and their number.

        A tuple of bounded numbers takes ever new values too, but none of its entries does.
        """
        values: dict[tuple[str, int], set[int]] = {}
        for state in states:
            saved = state[0] and state[0].adapted
            for path, value in (*self._runner.store.attributes(state), ("", saved)):
                entries = list(itertools.islice(snapshot.entries(value), _LONGEST_VALUE))
                for place, entry in enumerate([snapshot.size(value), *entries]):
                    values.setdefault((path, place), set()).add(hash(entry))
        return max(((key[0], len(seen)) for key, seen in values.items()), key=lambda item: item[1])

    def _length(self, state: State, path: str) -> int:
        return snapshot.list_length(dict(self._runner.store.attributes(state)).get(path))

    def _size(self, state: State) -> int:
        return snapshot.size(tuple(value for _, value in self._runner.store.attributes(state)))


def _refuse(what: str, path: str, count: int, kind: type[TooLarge] = TooLarge) -> NoReturn:
    if not path:
        raise kind(
            f"{what}: its adapter saved {count:,}. If that is right, raise max_states in EnvFamily"
        )
    raise kind(
        f"{what}. Its attribute `{path}` took {count:,} values. If it does not affect the "
        f'dynamics, pass ignore=["{path}"] to EnvFamily. Otherwise bound it (of a history, keep '
        f"only what is read), set a time limit, or raise max_states",
        path,
    )
