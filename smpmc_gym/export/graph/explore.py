"""Explore one environment from its starts: all of it breadth first, or one action at a time.

Each action is run once in each state, and what it does goes into the log of every channel, with
that channel's scores. A branch on which a channel's objective ends leads to `END` in its log. So
all logs have the same choices, and a state is explored if some channel can reach it.
"""

from __future__ import annotations

import bisect
import random
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from smpmc_gym.envs.instances import ResetArguments
from smpmc_gym.export.graph.clock import Law, Timed, Timing
from smpmc_gym.export.graph.limits import GrowthLimits
from smpmc_gym.export.graph.log import Branch, ChoiceLog, Color, Nodes
from smpmc_gym.export.graph.rules import RuleFollower
from smpmc_gym.export.replay.branches import Case
from smpmc_gym.export.replay.runner import MASKED, Failed, Outcome, Runner
from smpmc_gym.export.replay.scoring import CannotShare
from smpmc_gym.export.replay.script import CLOCK, Device, Masks, Stop, Unfit
from smpmc_gym.export.state.snapshot import number_in
from smpmc_gym.export.state.store import State
from smpmc_gym.model.mdp import END, NONE
from smpmc_gym.model.objectives import may_end_early

_REHEARSED_STEPS = 4
_REHEARSED_REPLAYS = 100
"""In each step, no further action is tried after so many."""
_STATES_PER_REPORT = 500
_STATES_PER_OFFER = 8
"""So many are replayed before the rest of a level is offered to a quicker way again."""
_RULED_OUT: list[Branch] = [(END, 1.0, 0.0, NONE)]


class Explorer:
    """Fills `nodes` and `logs`. It can be stopped by `OutOfTime`, and go on later."""

    def __init__(self, runner: Runner, masks: Masks, max_states: int) -> None:
        self.runner = runner
        self.timing = Timing(runner.horizon, runner.clock.span)
        self.nodes = Nodes()
        colors: dict[Color, int] = {(): 0}
        self.logs = [ChoiceLog(len(runner.actions), colors) for _ in runner.scorer.channels]
        self.log = self.logs[0]
        """Any log tells which actions have been tried."""
        self.starts: list[tuple[int, Color, list[Branch]]] = []
        """What `reset` does, each with the place of its `ResetArguments`."""
        self.n_explored = 0
        """How many states `explore` has dealt with."""
        self.is_complete = False
        """Whether `explore` has come to its end."""
        self.limits = GrowthLimits(runner, masks, max_states)
        self.offer: Callable[[Sequence[int], Sequence[int] | None], int] = lambda *_: 0
        """Does as `expand_quickly` for the first few states, and returns how many those are."""
        self._masks = masks
        self._n_started = 0
        self._follower = runner.rules and RuleFollower(
            runner.rules, self.nodes, self.logs, runner.scorer, self.timing
        )

    @property
    def start_nodes(self) -> list[int]:
        """The nodes that `reset` can give, each once."""
        return list({branch[0]: None for *_, branches in self.starts for branch in branches})

    def rehearse(self, start: ResetArguments) -> dict[str, set[int | None]]:
        """Take a few steps, and return by how much they changed each attribute.

        They show most of what matters before a costly `reset` is run in every way.
        """
        changes: dict[str, set[int | None]] = {}
        state = self.runner.sample_start(start, self._masks, random.Random(0))[0]
        for depth in range(min(_REHEARSED_STEPS, self.timing.limit or _REHEARSED_STEPS)):
            if state is None:
                break
            cases, most = [], self.runner.n_replays + _REHEARSED_REPLAYS
            for action in range(len(self.runner.actions)):
                if self.runner.n_replays < most:
                    cases += self._cases(state, action, depth)[0]
            following = [after for case in cases for after, _, _ in case.outcomes if after]
            for after in following:
                self._note_changes(state, after, changes)
            state = following[-1] if following else None
        return changes

    def begin(self, starts: Sequence[ResetArguments]) -> None:
        """Find the states that `reset` gives."""
        for place in range(self._n_started, len(starts)):
            for masks, outcomes in self.runner.starts(starts[place], self._masks):
                self.starts.append((place, _color(masks), self._branches(outcomes, 0)))
            self._n_started = place + 1
        self.limits.allow_for(len({tuple(branches) for *_, branches in self.starts}))

    def explore(self, report: Callable[[Explorer], None]) -> None:
        """Try every action in every state that an episode can reach."""
        channels = self.runner.scorer.channels
        is_pruned = len(channels) > 1 and all(map(may_end_early, channels))
        for waiting in self._layers_of_each_channel() if is_pruned else self._layers():
            while waiting:
                self.runner.stepping.deadline.check()
                before = self.n_explored
                count = self._expand_some(waiting, None) or _STATES_PER_OFFER
                for state in waiting[:count]:
                    for action in () if self.log.has_all(state) else range(self.log.n_actions):
                        self.expand(state, action)
                    self.n_explored += 1
                    self.limits.watch(self.nodes, self.timing.limit)
                if self.n_explored // _STATES_PER_REPORT > before // _STATES_PER_REPORT:
                    report(self)
                waiting = waiting[count:]
        self.is_complete = True

    def _layers(self) -> Iterator[Sequence[int]]:
        """Yield the states at each depth before the limit. They are numbered in that order."""
        depth = self.nodes.depth
        while (first := self.n_explored) < len(depth) and depth[first] != self.timing.limit:
            yield range(first, bisect.bisect_right(depth, depth[first], first))

    def _layers_of_each_channel(self) -> Iterator[Sequence[int]]:
        """Yield the unexplored states at each depth of each log in turn.

        That leaves out what lies behind the ends of all objectives, even on different steps.
        """
        for log in self.logs:
            nodes, seen, depth = self.start_nodes, set[int](), 0
            while depth != self.timing.limit and (
                new := {self.nodes.state[n] for n in nodes} - seen
            ):
                layer = np.array(sorted(new), np.int32)
                yield memoryview(layer[~log.tried(layer).all(axis=1)].data)
                seen |= new
                nodes, depth = log.targets(layer).tolist(), depth + 1

    def expand_quickly(self, states: Sequence[int], actions: Sequence[int] | None = None) -> None:
        """Add those choices of some states that need no replay of their own.

        `actions` has the one that is asked for in each state. Others may be added too.
        """
        while states and (count := self._expand_some(states, actions)):
            states, actions = states[count:], actions and actions[count:]

    def _expand_some(self, states: Sequence[int], actions: Sequence[int] | None) -> int:
        """Return how many of the states, from the first on, have been dealt with."""
        if not self._follower:
            return self.offer(states, actions)
        self.runner.stepping.deadline.check()
        every, some = range(self.log.n_actions), states[:_STATES_PER_REPORT]
        each = [every] * len(some) if actions is None else [(a,) for a in actions[: len(some)]]
        self._follower.expand(dict.fromkeys(zip(some, each, strict=True)), self.expand)
        return min(len(states), _STATES_PER_REPORT)

    def expand(self, state: int, action: int) -> None:
        """Add the choices of one action in one state, unless they are known."""
        if self.log.has(state, action):
            return
        depth = self.nodes.depth[state]
        cases, times = self._cases(self.nodes.states[state], action, depth)
        if times is not None:
            self.add_timeless(state, action, cases, times)
            return
        for channel, log in enumerate(self.logs):
            for masks, outcomes in cases:
                if MASKED in outcomes:
                    log.add(state, action, _color(masks), True, _RULED_OUT)
                else:
                    branches = self._branches(self._in_channel(outcomes, channel), depth + 1)
                    log.add(state, action, _color(masks), False, branches)

    def masks_at(self, depth: int) -> Masks:
        """Return the options that are open in a state, the times among them."""
        if not self.runner.has_clock:
            return self._masks
        return self._masks | {CLOCK: self.timing.times(depth)}

    def episode_counters(self, start: ResetArguments) -> list[str]:
        """Return the numbers in the state that a second `reset` sets as no first one does."""
        store, nodes = self.runner.store, self.nodes
        firsts = [nodes.states[nodes.state[node]] for node in self.start_nodes]
        try:
            again = self.runner.sample_start(start, self._masks, random.Random(0), firsts[0])[0]
        except Stop:  # The stand-ins are made for steps, and `reset` may not take them.
            return []
        unknown = {item for item in store.attributes(again or ()) if number_in(item[1]) is not None}
        for state in firsts:
            if not unknown:
                break
            unknown -= set(store.attributes(state))
        return sorted(path for path, _ in unknown)

    def _cases(self, state: State, action: int, depth: int) -> tuple[list[Case], int | None]:
        """Return what an action can do, and the times for which that was asked."""
        while True:
            masks = self.masks_at(depth)
            try:
                return self.runner.steps(state, action, masks), masks.get(CLOCK)
            except Failed as failed:
                if not (failed.times and self.timing.end_before(failed.times, masks[CLOCK])):
                    raise

    def add_timeless(self, state: int, action: int, cases: list[Case], times: int) -> None:
        """Add the choices of an action whose cases divide the times among them."""
        by_color: dict[Color, list[Case]] = {}
        for case in cases:
            by_color.setdefault(_color(case.masks), []).append(case)
        for color, timed in by_color.items():
            masked = [MASKED in case.outcomes for case in timed]
            if any(masked) != all(masked):
                raise Unfit(Device.CLOCK)
            for channel, log in enumerate(self.logs):
                branches = _RULED_OUT if masked[0] else self._timeless(state, timed, times, channel)
                log.add(state, action, color, masked[0], branches)

    def _timeless(self, state: int, cases: list[Case], times: int, channel: int) -> list[Branch]:
        """Return one channel's branches, for all times at once."""
        depth, measure = self.nodes.depth[state] + 1, self.runner.scorer.channels[channel]._measure
        laws: list[Timed] = [
            (masks[CLOCK], self._law(self._in_channel(outcomes, channel), depth))
            for masks, outcomes in cases
        ]
        try:
            return self.timing.branches(laws, times, rewards_may_vary=not measure.is_probability)
        except Unfit as unfit:
            if channel and unfit.device is Device.CLOCK:  # The first needs no time in its states.
                raise CannotShare from None
            raise

    def _in_channel(self, outcomes: dict[Outcome, float], channel: int) -> dict[Outcome, float]:
        """Return the outcomes with one channel's scores and endings, in place of codes."""
        if len(self.logs) == 1:
            return outcomes
        own: dict[Outcome, float] = {}
        for (state, seen, code), chance in outcomes.items():
            score, ends = self.runner.scorer.verdict(code, channel)  # type: ignore[arg-type]
            outcome = None if ends else state, seen, score
            own[outcome] = own.get(outcome, 0.0) + chance
        return own

    def _branches(self, outcomes: dict[tuple, float], depth: int) -> list[Branch]:
        number = self.nodes.number
        return [
            (END if state is None else number(state, seen, depth), chance, score, NONE)
            for (state, seen, score), chance in outcomes.items()
        ]

    def _law(self, outcomes: dict[tuple, float], depth: int) -> Law:
        law: Law = {}
        for target, chance, score, _ in self._branches(outcomes, depth):
            law[target, score] = law.get((target, score), 0.0) + chance
        return law

    def _note_changes(
        self, before: State, after: State, changes: dict[str, set[int | None]]
    ) -> None:
        earlier = dict(self.runner.store.attributes(before))
        for path, value in self.runner.store.attributes(after):
            if (old := earlier.get(path)) is not None:
                change = value - old if type(value) is int and type(old) is int else None
                changes.setdefault(path, set()).add(change)


def _color(masks: Masks) -> Color:
    return tuple(sorted(item for item in masks.items() if item[0] != CLOCK)) if masks else ()
