"""Expand chunks of the frontier in batches, and hold a sample of each path against plain replay."""

from __future__ import annotations

import functools
import math
import random
from collections.abc import Hashable, Sequence
from typing import NoReturn

import numpy as np

from smpmc_gym.envs.user_code import reached_by_name
from smpmc_gym.export.batch import pacing
from smpmc_gym.export.batch.columns.rows import Array, Indices
from smpmc_gym.export.batch.driver import Driver, FinishedRun, When
from smpmc_gym.export.batch.expansion import Chunk, Expansion, expansion_of
from smpmc_gym.export.batch.pacing import Ledger, TooNarrow
from smpmc_gym.export.batch.stacking import stacks
from smpmc_gym.export.batch.stepping import BatchStepper
from smpmc_gym.export.batch.twins.install import Twins
from smpmc_gym.export.graph.explore import Explorer
from smpmc_gym.export.replay.script import CLOCK, Masks, Restart
from smpmc_gym.export.state.store import State

_CHUNK_BYTES = 2**26
_BYTES_PER_ROW, _BYTES_PER_ENTRY = 64, 16


class Batcher:
    """Adds the choices of many states at once to an explorer's log, where that pays."""

    def __init__(self, explorer: Explorer, most_branches: int) -> None:
        self.n_batched = 0
        """How many choices it has expanded."""
        self.driver = Driver(most_branches)
        self._explorer = explorer
        self._runner = explorer.runner
        self._ledger = Ledger()
        self._twins = Twins(self._runner.finder.packages)
        self._checked: set[Hashable] = set()
        self._chance = random.Random(0)

    @functools.cached_property
    def _stepper(self) -> BatchStepper:
        return BatchStepper(self._runner)

    @functools.cached_property
    def _of_objectives(self) -> list[object]:
        """All that the objectives hold or name, such as the function inside a decorator."""
        parts = [part for goal in self._runner.scorer.channels for part in vars(goal).values()]
        return [*reached_by_name(parts, self._runner.finder.packages).values()]

    def offer(self, states: Sequence[int], actions: Sequence[int] | None) -> int:
        """Try the first of these states, with one action each or all. Return how many that is."""
        runner, timing = self._runner, self._explorer.timing
        knows_limit = not runner.has_clock or (timing.is_settled and timing.end > 2)
        if not (runner.schema.may_batch and knows_limit) or len(states) < self._least_states:
            return 0
        size = self._chunk_size(len(states))
        if not self._ledger.may_try(runner.n_replays, size):
            return 0
        numbers, row = np.unique(states[:size], return_inverse=True)
        is_left = np.full((len(numbers), len(runner.actions)), actions is not None)
        if actions is not None:
            is_left[row, actions[:size]] = False
        self._expand_chunk(numbers, is_left | self._explorer.log.tried(numbers))
        return size

    @property
    def _replays_per_choice(self) -> float:
        return max(self._runner.n_replays / max(self._runner.n_choices, 1), 1.0)

    @property
    def _least_states(self) -> int:
        worth = pacing.LEAST_RUNS * pacing.RUN / self._replays_per_choice
        return max(math.ceil(worth), pacing.LEAST_STATES)

    def _chunk_size(self, waiting: int) -> int:
        """Cut the waiting states into equal chunks whose rows fit in memory."""
        keys = self._runner.scorer.observations.keys
        row = _BYTES_PER_ROW + _BYTES_PER_ENTRY * len(keys[0])
        most = _CHUNK_BYTES / (row * self._replays_per_choice * len(self._runner.actions))
        return math.ceil(waiting / math.ceil(waiting / max(most, pacing.LEAST_STATES)))

    def _expand_chunk(self, numbers: Indices, is_left: Array) -> None:
        """Expand some states stack by stack, but for the choices that `is_left` marks."""
        nodes = self._explorer.nodes
        depths = np.frombuffer(nodes.depth, np.int32)[numbers]
        is_open = ~is_left.all(axis=1) & ((depths > 0) == (depths[-1] > 0))  # Their times differ.
        chunk = Chunk(numbers, [nodes.states[n] for n in numbers.tolist()], depths, is_left)
        chunk = chunk.take(np.flatnonzero(is_open))
        self._ledger.settle(0.0, pacing.STATE * len(chunk.states))
        bare, bases = list(map(_without_mask, chunk.states)), self._runner.store.bases()
        for rows, stacked in stacks(bare, bases, self._least_states):
            before = self._work()
            saved = self._expand_stack(chunk.take(rows), stacked)
            self._ledger.settle(saved, self._work() - before)
            self._ledger.replays = self._runner.n_replays
            if self._ledger.balance < 0 and not saved:
                return

    def _work(self) -> float:
        """Return the work so far, in plain replays."""
        runs = pacing.RUN * self.driver.runs + pacing.CALL * self.driver.calls
        return runs + pacing.CHECK * self._runner.n_replays

    def _expand_stack(self, chunk: Chunk, stacked: State) -> float:
        """Run, check and log one stack. Return how many plain replays that has saved."""
        masks, is_left = self._explorer.masks_at(int(chunk.depths[0])), chunk.is_left
        if self._runner.binds_masks:
            is_left |= ~np.array([state[0].allowed for state in chunk.states])
        is_left[:, self._replays_per_choice * (~is_left).sum(axis=0) < pacing.RUN * 2] = True
        places = len(self._runner.store.bases())
        try:
            leaves = self._run(chunk, stacked, masks)
        except TooNarrow:
            return 0.0
        if len(self._runner.store.bases()) > places:  # The first runs saved states in another form.
            return 0.0
        expansion = expansion_of(leaves, is_left, self._runner)
        if expansion is None:
            return 0.0
        for choice in self._to_check(leaves, is_left.ravel()):
            self._check(expansion, chunk.states, choice, masks)
        expansion.add_to(self._explorer, chunk)
        self.n_batched += int(np.count_nonzero(~is_left))
        return float(sum(np.count_nonzero(~is_left[leaf.part.origin, a]) for a, leaf in leaves))

    def _run(self, chunk: Chunk, stacked: State, masks: Masks) -> list[tuple[int, FinishedRun]]:
        """Return the leaves of all actions, each with its action."""
        runner, budget = self._runner, self._work()
        leaves: list[tuple[int, FinishedRun]] = []

        def poll(waiting: int) -> None:
            runner.stepping.deadline.check()
            if self._work() + pacing.RUN * waiting > budget:
                raise TooNarrow

        with self._twins.installed(list(runner.finder.own_code.items())) as all_have_twins:
            all_have_twins = all_have_twins and self._twins.adopt_all(self._of_objectives)
            runner.schema.may_batch = all_have_twins
            self._twins.adopt(type(runner.env.unwrapped).step)
            for action, is_left in enumerate(chunk.is_left.T if all_have_twins else ()):
                if is_left.all():
                    continue
                budget += self._replays_per_choice * np.count_nonzero(~is_left)
                step = functools.partial(self._stepper.step, stacked, chunk.states[0], action)
                leaves += [(action, x) for x in self.driver.leaves(step, masks, is_left, poll)]
        return leaves

    def _to_check(self, leaves: Sequence[tuple[int, FinishedRun]], is_left: Array) -> list[int]:
        """Return choices that take all the new paths between them, and one more."""
        count = len(self._runner.actions)
        chosen = {self._chance.choice(np.flatnonzero(~is_left).tolist())}
        for action, (part, path, _) in leaves:
            if (action, path) in self._checked:
                continue
            taking = part.origin * count + action
            if choices := taking[~is_left[taking]].tolist():
                self._checked.add((action, path))
                if chosen.isdisjoint(choices):
                    chosen.add(self._chance.choice(choices))
        return sorted(chosen)

    def _check(self, expansion: Expansion, states: list[State], choice: int, masks: Masks) -> None:
        """Hold one choice of a batch against its plain replay."""
        state, action = divmod(choice, len(self._runner.actions))
        joined = expansion.slots.joined
        for case in joined(self._runner.steps(states[state], action, masks)):
            for when in _times_of(case.masks, masks):
                ((_, law),) = joined(expansion.cases(choice, when))
                is_same = law.keys() == case.outcomes.keys() and all(
                    math.isclose(chance, law[outcome], rel_tol=1e-9)
                    for outcome, chance in case.outcomes.items()
                )
                if not is_same:
                    self._disagree(states[state], action, law, case.outcomes)

    def _disagree(self, *evidence: object) -> NoReturn:
        """Start again without batches, since all that they have given is void."""
        self._runner.schema.may_batch = False
        raise Restart(*evidence)


def _without_mask(state: State) -> State:
    """Return a state without its mask, which no step reads, so that more states stack."""
    return state if state[0] is None else (state[0]._replace(allowed=None), *state[1:])


def _times_of(case: Masks, asked: Masks) -> list[When]:
    if CLOCK not in asked:
        return [When.EARLY]
    return [when for when in When.both() if when.of(asked[CLOCK]) & case[CLOCK]]
