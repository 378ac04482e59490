"""Check a policy's value independently: build its chain without our kernels, for Storm to solve."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import stormpy

from smpmc_gym._deadline import Deadline
from smpmc_gym.errors import CertificationError
from smpmc_gym.model.mdp import END, NONE, START, Bools, ColoredMDP, Floats, Ints, gather, owners
from smpmc_gym.model.problem import Box

R = TypeVar("R")

_QUICK_WORK = 2_000
_MOST_FOR_LU = 20_000
_LONG_HORIZON = 10_000


class Chain(NamedTuple):
    """State 0 draws the start, and the last state is the end."""

    source: Ints  # [entries], sorted with `target`
    target: Ints
    probability: Floats
    gain: Floats  # [states]: the expected positive reward
    loss: Floats
    steps: int | None


def chain_of(mdp: ColoredMDP, assignment: Box) -> Chain:
    """Return the chain of a full assignment. Discounting becomes a chance of ending."""
    choice_of = _choices(mdp, assignment)
    horizon = int(mdp.horizon[choice_of[START]])
    has_clock = mdp.clock_row is not None and bool((mdp.clock_row != NONE).any())
    # Where rewards depend on the clock, a node is a state at a time.
    nodes = _reachable(mdp, choice_of, horizon if has_clock else None)
    time, state = np.divmod(nodes, mdp.n_states)
    start, branch = gather(mdp.branch_start, choice_of[state])
    source, target, probability = owners(start), mdp.target[branch], mdp.probability[branch]
    reward, ends = mdp.reward[branch], target == END
    if has_clock and mdp.clock_row is not None:
        timed = mdp.clock_row[branch] != NONE
        reward[timed] += mdp.clock_reward[mdp.clock_row[branch][timed], time[source][timed] - 1]
        target, ends = target + (time[source] + 1) * mdp.n_states, ends | (time[source] == horizon)
    end = len(nodes)
    target = np.where(ends, end, np.searchsorted(nodes, target))
    goes_on = np.where(source == 0, 1.0, mdp.measure.discount)
    entries = _merged(
        np.concatenate([source, source, [end]]),
        np.concatenate([target, np.full_like(target, end), [end]]),
        np.concatenate([probability * goes_on, probability * (1 - goes_on), [1.0]]),
    )
    gain, loss = (_sums(source, probability * r.clip(0), end + 1) for r in (reward, -reward))
    return Chain(*entries, gain, loss, None if has_clock or horizon == NONE else horizon + 1)


def storm_value(chain: Chain, must_end: bool, deadline: Deadline, *, exact: bool = False) -> float:
    """Return the expected total reward. `exact` takes rational arithmetic, which is far slower."""

    def solve() -> float:
        model = _to_storm(chain, exact)
        if must_end and math.isinf(_check(model, 'R{"none"}=? [F "end"]', exact)):
            return math.inf
        gain, loss = (
            _total(model, name, chain.steps, exact) if rewards.any() else 0
            for name, rewards in (("gain", chain.gain), ("loss", chain.loss))
        )
        if any(isinstance(side, float | int) for side in (gain, loss)):
            return float(gain) - float(loss)
        return float(gain - loss)

    deadline.check()
    is_quick = len(chain.source) <= _QUICK_WORK and (chain.steps or 0) <= _LONG_HORIZON
    return solve() if is_quick and not exact else _within(deadline, solve)


def _choices(mdp: ColoredMDP, assignment: Box) -> Ints:
    """Return each state's one enabled choice, or NONE."""
    holds = _count_true(assignment[mdp.literal_option], mdp.literal_start) > 0
    enabled = np.flatnonzero(_count_true(~holds[mdp.color_literal], mdp.color_start) == 0)
    state = np.searchsorted(mdp.choice_start, enabled, side="right") - 1
    choice_of = np.full(mdp.n_states, NONE, np.int32)
    choice_of[state] = enabled
    choice_of[np.bincount(state, minlength=mdp.n_states) > 1] = NONE
    return choice_of


def _count_true(flags: Bools, start: Ints) -> Ints:
    return np.diff(np.concatenate([[0], np.cumsum(flags, dtype=np.int32)])[start])


def _reachable(mdp: ColoredMDP, choice_of: Ints, horizon: int | None) -> Ints:
    """Return the nodes in order: states, or with a horizon, `time * n_states + state`."""
    seen, waiting, n = {START}, [START], mdp.n_states
    while waiting:
        time, state = divmod(waiting.pop(), n)
        if (choice := choice_of[state]) == NONE:
            raise CertificationError(f"State {state} does not have exactly one choice.")
        if time == horizon:
            continue
        shift = 0 if horizon is None else (time + 1) * n
        for target in mdp.target[mdp.branch_start[choice] : mdp.branch_start[choice + 1]].tolist():
            if target != END and (node := target + shift) not in seen:
                seen.add(node)
                waiting.append(node)
    return np.array(sorted(seen))


def _merged(source: Ints, target: Ints, probability: Floats) -> tuple[Ints, Ints, Floats]:
    width, is_possible = int(target.max()) + 1, probability > 0
    cells = (source.astype(np.int64) * width + target)[is_possible]
    cells, cell = np.unique(cells, return_inverse=True)
    return *np.divmod(cells, width), _sums(cell, probability[is_possible], len(cells))


def _sums(group: Ints, terms: Floats, n_groups: int) -> Floats:
    return np.bincount(group, terms, n_groups).astype(np.float64)


def _to_storm(chain: Chain, exact: bool) -> Any:
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
    number, n = stormpy.Rational if exact else float, len(chain.gain)
    sources, entries = chain.source.tolist(), list(map(number, chain.probability.tolist()))
    if exact:
        sums = [number(0)] * n
        for source, entry in zip(sources, entries, strict=True):
            sums[source] = sums[source] + entry
        entries = [entry / sums[source] for source, entry in zip(sources, entries, strict=True)]
    builder = stormpy.datastructures.SparseMatrixBuilder[number](n, n, len(entries))
    builder.add_next_values(sources, chain.target.tolist(), entries)
    labels = stormpy.models.StateLabeling(n)
    for label, state in (("init", 0), ("end", n - 1)):
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    rewards = {
        name: stormpy.models.SparseRewardModel[number](list(map(number, vector.tolist())))
        for name, vector in (("gain", chain.gain), ("loss", chain.loss), ("none", 0 * chain.gain))
    }
    parts = stormpy.models.SparseModelComponents[number](builder.build(), labels, rewards)
    return stormpy.models.SparseDtmc[number](parts)


def _total(model: Any, name: str, steps: int | None, exact: bool) -> Any:
    if steps is not None and steps <= _LONG_HORIZON:
        return _check(model, f'R{{"{name}"}}=? [C<={steps}]', exact)
    limit = _check(model, f'R{{"{name}"}}=? [C]', exact)
    # The sum only grows, so once it has come to its limit, more steps change nothing.
    tried = _LONG_HORIZON
    while steps is not None:
        total = _check(model, f'R{{"{name}"}}=? [C<={min(tried, steps)}]', exact)
        if tried >= steps or float(total) >= float(limit) * (1 - 1e-10):
            return total
        tried = steps if math.isinf(limit) else 8 * tried
    return limit


def _check(model: Any, formula: str, exact: bool) -> Any:
    environments = stormpy.environments
    environment = environments.exact() if exact else environments.sound()
    if not exact and model.nr_states <= _MOST_FOR_LU:
        environment.solver().set_linear_equation_solver_type(environments.EquationSolverType.EIGEN)
    elif not exact:
        environment.solver().native().precision = stormpy.Rational("1/100000000")
    return stormpy.model_checking(model, _parsed(formula), environment=environment).get_value(0)


@lru_cache(maxsize=64)
def _parsed(formula: str) -> Any:
    return stormpy.parse_properties(formula)[0]


def _within(deadline: Deadline, call: Callable[[], R]) -> R:
    """Storm cannot be interrupted, so at the deadline its thread is left to end by itself."""
    results: list[R | Exception] = []

    def run() -> None:
        try:
            results.append(call())
        except Exception as error:
            results.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    while thread.is_alive():
        deadline.check()
        thread.join(0.05)
    if isinstance(result := results[0], Exception):
        raise result
    return result
