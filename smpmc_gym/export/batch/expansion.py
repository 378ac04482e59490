"""Turn the results of one batched `step` into transitions of the graph."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym.export.batch.columns.rows import Array, Indices
from smpmc_gym.export.batch.driver import FinishedRun, When
from smpmc_gym.export.batch.pooling import (
    Branches,
    Pool,
    Slots,
    differing,
    hang_on_guesses,
    merged,
    pooled,
)
from smpmc_gym.export.batch.stacking import Blank, Large
from smpmc_gym.export.graph.choices import Choices
from smpmc_gym.export.graph.explore import Explorer
from smpmc_gym.export.replay.branches import Case
from smpmc_gym.export.replay.runner import Outcome, Runner
from smpmc_gym.export.replay.scoring import Scorer
from smpmc_gym.export.replay.script import CLOCK
from smpmc_gym.export.state.snapshot import Thawer
from smpmc_gym.export.state.store import AS_BEFORE, State, StateStore
from smpmc_gym.model.mdp import END, NONE, offsets

_UNUSED = 2**31 - 1


class Chunk(NamedTuple):
    """Some of the explorer's states, in the order of their numbers."""

    numbers: Indices
    states: list[State]
    depths: Array
    is_left: Array  # [states, actions]
    """The choices that batches do not make."""

    def take(self, rows: Indices) -> Chunk:
        states = [self.states[row] for row in rows.tolist()]
        return Chunk(self.numbers[rows], states, self.depths[rows], self.is_left[rows])


@dataclass(frozen=True)
class Expansion:
    """The branches of all the choices that one stack of states has made.

    A branch's outcome is a place in `states` and `observations`.
    """

    states: list[State | None]
    observations: list[int]
    early: Branches
    last: Branches
    """What the last step does. It is `early` itself where there is no clock."""
    slots: Slots
    """The branches' `choice` is a slot of a choice."""

    def cases(self, choice: int, when: When) -> list[Case]:
        """Return one choice's outcomes in the form of plain replay."""
        branches, first = self.last if when is When.LAST else self.early, choice * len(self.slots)
        span = slice(*np.searchsorted(branches.choice, [first, first + len(self.slots)]))
        laws: dict[int, dict[Outcome, float]] = {}
        for slot, at, score, chance in zip(*[x.tolist() for x in branches.take(span)], strict=True):
            law = laws.setdefault(slot, {})
            outcome = self.states[at], self.observations[at], score
            law[outcome] = law.get(outcome, 0.0) + chance
        return [Case(self.slots.marks[slot - first], law) for slot, law in laws.items()]

    def add_to(self, explorer: Explorer, chunk: Chunk) -> None:
        """Add the choices to the log of each channel."""
        branches, count, width = self.early, explorer.log.n_actions, len(self.slots)
        if len(timed := self._timed(explorer)):
            times = explorer.timing.times(int(chunk.depths[0]))
            for choice in timed.tolist():
                row, action = divmod(choice, count)
                cases = [
                    Case(mark | {CLOCK: when.of(times)}, law)
                    for when in When.both()
                    for mark, law in self.cases(choice, when)
                ]
                explorer.add_timeless(int(chunk.numbers[row]), action, cases, times)
            branches = branches.take(~np.isin(branches.choice // width, timed))
        if len(branches.choice):
            depths = chunk.depths[branches.choice // (count * width)] + 1
            targets = self._targets(explorer, branches.outcome, depths)
            known = explorer.log.colors
            colors = [known.setdefault(tuple(m.items()), len(known)) for m in self.slots.marks]
            choices = _choices(branches, targets, chunk.numbers, count, colors)
            for channel, log in enumerate(explorer.logs):
                log.add_many(_in_channel(choices, explorer.runner.scorer, channel))

    def _timed(self, explorer: Explorer) -> Indices:
        """Return the choices whose last step does more than end the episode."""
        early, last = self.early, self.last
        if not explorer.runner.has_clock:
            return np.zeros(0, np.intp)
        choice, score = np.append(early.choice, last.choice), np.append(early.score, last.score)
        found = choice[differing([choice, score + 0.0], np.append(early.chance, -last.chance))]
        if explorer.timing.limit != explorer.runner.horizon:
            goes_on = np.array([state is not None for state in self.states])
            found = np.append(found, last.choice[goes_on[last.outcome]])
        return np.unique(found // len(self.slots))

    def _targets(self, explorer: Explorer, outcomes: Indices, depths: Array) -> Array:
        """Return each branch's node. A new state is as deep as its shortest way there."""
        number, nodes = explorer.nodes.number, np.zeros(len(self.states), np.int32)
        least = np.full(len(self.states), _UNUSED, np.int32)
        np.minimum.at(least, outcomes, depths)
        used = np.flatnonzero(least != _UNUSED)
        states, seen = self.states, self.observations
        nodes[used] = [
            END if (state := states[at]) is None else number(state, seen[at], depth)
            for at, depth in zip(used.tolist(), least[used].tolist(), strict=True)
        ]
        return nodes[outcomes]


def _choices(
    branches: Branches, targets: Array, numbers: Indices, n_actions: int, colors: list[int]
) -> Choices:
    counts = np.bincount(branches.choice)
    choice, slot = np.divmod(choices := np.flatnonzero(counts), len(colors))
    state, action = np.divmod(choice, n_actions)
    return Choices(
        numbers[state],
        action,
        np.array(colors, np.int32)[slot],
        np.zeros(len(choices), np.bool_),
        offsets(counts[choices]),
        targets,
        branches.chance,
        branches.score,
        np.full(len(targets), NONE, np.int32),
    )


def _in_channel(choices: Choices, scorer: Scorer, channel: int) -> Choices:
    """Return the choices with one channel's scores and endings, in place of codes."""
    if len(scorer.channels) == 1:
        return choices
    codes, which = np.unique(choices.reward, return_inverse=True)
    reward, ends = np.array([scorer.verdict(code, channel) for code in codes.tolist()])[which].T
    return replace(choices, reward=reward, target=np.where(ends, END, choices.target))


def expansion_of(
    leaves: Sequence[tuple[int, FinishedRun]], is_left: Array, runner: Runner
) -> Expansion | None:
    """Sum up the leaves of each action, and set `is_left` where a guess matters."""
    if not leaves:
        return None
    pools, outcomes = pooled([leaf.result for _, leaf in leaves])
    for states, action in hang_on_guesses(leaves, outcomes):
        is_left[states, action] = True
    if is_left.all():
        return None
    count = len(runner.actions)
    runs = [
        (part, Branches(part.origin * count + action, outcome, result.score, part.chance))
        for (action, (part, _, result)), outcome in zip(leaves, outcomes, strict=True)
        if not any(guess.answer for guess in part.guesses)
    ]
    slots = Slots([(branches.choice, part.factor) for part, branches in runs], is_left.size)
    if not slots.are_few:
        return None
    pieces = [
        (part.when, b) for part, branches in runs for b in slots.spread(branches, part.factor)
    ]
    is_kept = np.repeat(~is_left.ravel(), len(slots))
    early = last = _gathered([piece for when, piece in pieces if when is not When.LAST], is_kept)
    if any(when is When.LAST for when, _ in pieces):
        last = _gathered([piece for when, piece in pieces if when is not When.EARLY], is_kept)
    is_used = np.zeros(sum(pool.size for pool in pools), bool)
    is_used[early.outcome] = is_used[last.outcome] = True
    return Expansion(*_built(pools, is_used, runner), early, last, slots)


def _gathered(pieces: Sequence[Branches], is_kept: Array) -> Branches:
    branches = Branches(*map(np.concatenate, zip(*pieces, strict=True)))
    return merged(*(branches if is_kept.all() else branches.take(is_kept[branches.choice])))


def _built(pools: Sequence[Pool], is_used: Array, runner: Runner) -> tuple[list[Any], list[int]]:
    """Return the state and the observation of each outcome that is used."""
    states: list[State | None] = [None] * len(is_used)
    observations, first = [NONE] * len(is_used), 0
    number = runner.scorer.observations.number
    for pool in pools:
        rows = np.flatnonzero(is_used[first : first + pool.size])
        first += pool.size
        if not len(rows):
            continue
        seen = [number(Thawer()(frozen)) for frozen in pool.fill(pool.form.observation, rows)]
        found = _states(pool, rows, runner.store)
        for at, state, observation in zip(
            (rows + first - pool.size).tolist(), found, seen, strict=True
        ):
            states[at], observations[at] = state, observation
    return states, observations


def _states(pool: Pool, rows: Indices, store: StateStore) -> Sequence[State | None]:
    """Return states in the one form that the store gives them."""
    if pool.form.state is None:
        return [None] * len(rows)
    places = []
    for item, base in zip(pool.form.state, store.bases(), strict=False):
        values = pool.fill(item.frozen if type(item) is Large else item, rows)
        if type(item) is Blank and item.kind is type(base):
            values = [AS_BEFORE if value == base else value for value in values]
        elif type(item) is Large:
            values = list(map(store.intern, values))
        places.append(values)
    states = list(zip(*places, strict=True))
    return list(map(_trimmed, states)) if AS_BEFORE in places[-1] else states


def _trimmed(state: State) -> State:
    while state[-1] is AS_BEFORE:
        state = state[:-1]
    return state
