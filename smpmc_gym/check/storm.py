"""Check a policy's value independently: build its chain without our kernels, for Storm to solve."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.errors import CertificationError
from smpmc_gym.model.boxes import enabled_choices
from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP, Floats, Ints, gather, owners
from smpmc_gym.model.problem import Box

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


class Total(NamedTuple):
    """A chain's value, and the size of the rewards behind it, which scales Storm's rounding."""

    value: float
    size: float


def under(mdp: ColoredMDP, box: Box) -> ColoredMDP:
    """Return a model without the choices that the box rules out. States keep their numbers."""
    return mdp.take(np.flatnonzero(enabled_choices(mdp, box)))


def chain_of(mdp: ColoredMDP, assignment: Box) -> Chain:
    """Return the chain of a full assignment. Discounting becomes a chance of ending."""
    choice_of = _choices(mdp, assignment)
    horizon = int(mdp.horizon[choice_of[START]])
    has_clock = horizon != NONE and mdp.clock_row is not None and (mdp.clock_row != NONE).any()
    # Where rewards depend on the clock, a node is a state at a time.
    nodes = _in_time(mdp, choice_of, horizon) if has_clock else _reachable(mdp, choice_of)
    time, state = np.divmod(nodes, mdp.n_states)
    start, branch = gather(mdp.branch_start, choice_of[state])
    source, target, probability = owners(start), mdp.target[branch], mdp.probability[branch]
    reward, ends, end = mdp.reward[branch], target == END, len(nodes)
    if has_clock and mdp.clock_row is not None:
        timed = mdp.clock_row[branch] != NONE
        reward[timed] += mdp.clock_reward[mdp.clock_row[branch][timed], time[source][timed] - 1]
        target = np.searchsorted(nodes, target + (time[source] + 1) * mdp.n_states)
        ends |= time[source] == horizon
    else:
        target = np.searchsorted(nodes, np.arange(mdp.n_states))[target]
    goes_on = np.where(source == 0, 1.0, mdp.measure.discount)
    leak = _sums(source, probability * np.where(ends, 1.0, 1 - goes_on), end + 1)
    leak[end] = 1
    entries = _merged(
        np.concatenate([source[~ends], np.arange(end + 1)]),
        np.concatenate([target[~ends], np.full(end + 1, end)]),
        np.concatenate([(probability * goes_on)[~ends], leak]),
    )
    gain, loss = (_sums(source, probability * r.clip(0), end + 1) for r in (reward, -reward))
    return Chain(*entries, gain, loss, None if has_clock or horizon == NONE else horizon + 1)


def storm_total(chain: Chain, must_end: bool, deadline: Deadline, precision: float) -> Total:
    """Return the expected total reward. Precision 0 takes rationals, which are far slower."""

    def solve() -> Total:
        model = _to_storm(chain, exact=not precision)
        if must_end and math.isinf(_check(model, 'R{"none"}=? [F "end"]', precision)):
            return Total(math.inf, 0.0)
        gain, loss = (
            _total(model, name, chain.steps, precision) if rewards.any() else 0
            for name, rewards in (("gain", chain.gain), ("loss", chain.loss))
        )
        are_rational = not any(isinstance(side, float | int) for side in (gain, loss))
        value = float(gain - loss) if are_rational else float(gain) - float(loss)
        size = max(float(gain) + float(loss), chain.gain.max(), chain.loss.max())
        return Total(value, float(size) if math.isfinite(size) else 0.0)

    deadline.check()
    is_quick = len(chain.source) <= _QUICK_WORK and (chain.steps or 0) <= _LONG_HORIZON
    return solve() if is_quick and precision else deadline.watch(solve)


def sparse_mdp(
    start: Floats,
    state: Ints,
    action: Ints,
    target: Ints,
    probability: Floats,
    reward: Floats,
    discount: float = 1.0,
) -> Any:
    """Return stormpy's sparse MDP of a model that is given branch by branch, in any order.

    The `n` states keep their numbers, and have a choice for each of their actions, in ascending
    order. State `n` has the label "end", and stands for the target -1. State `n + 1` has the label
    "init", and draws the start in a step of its own. A discount becomes a chance of ending. The one
    reward model has the expected reward of each choice.

    At "init", `Rmax=? [C<=101]` is the best total reward within 100 steps, and `Rmax=? [C]` that
    with no limit. Storm refuses the second if a reward is negative, and may then answer
    `Rmax=? [F "end"]` wrongly. For such a model, raise the bound on steps until the value settles.
    """
    import stormpy

    end, init = len(start), len(start) + 1
    # A state with no branch leads to the end, as the end itself does.
    idle, starts = np.setdiff1d(np.arange(init), state), np.flatnonzero(start)
    n_added = len(idle) + len(starts)
    goes_on = np.append(np.full(len(state), discount), np.ones(n_added))
    state = np.concatenate([state, idle, np.full(len(starts), init)]).astype(np.int64)
    action = np.append(action, np.zeros(n_added, np.int64))
    target = np.concatenate([np.where(target == END, end, target), np.full(len(idle), end), starts])
    probability = np.concatenate([probability, np.ones(len(idle)), start[starts]])

    width = int(action.max() - action.min()) + 1
    keys, choice = np.unique(state * width + action - action.min(), return_inverse=True)
    choices, targets, entries = _merged(
        np.tile(choice, 2),
        np.append(target, np.full(len(target), end)),
        np.append(probability * goes_on, probability * (1 - goes_on)),
    )
    first_choices = np.searchsorted(keys // width, np.arange(init + 1)).tolist()
    builder = stormpy.datastructures.SparseMatrixBuilder[float](
        len(keys), init + 1, len(entries), True, True, init + 1
    )
    builder.add_next_values(choices.tolist(), targets.tolist(), entries.tolist(), first_choices)
    pays = _sums(choice, probability * np.append(reward, np.zeros(n_added)), len(keys))
    rewards = {"reward": stormpy.models.SparseRewardModel[float](None, pays.tolist())}
    labels = _labels(init + 1, init=init, end=end)
    parts = stormpy.models.SparseModelComponents[float](builder.build(), labels, rewards)
    return stormpy.models.SparseMdp[float](parts)


def _choices(mdp: ColoredMDP, assignment: Box) -> Ints:
    """Return each state's one enabled choice, or NONE."""
    enabled = np.flatnonzero(enabled_choices(mdp, assignment))
    state = np.searchsorted(mdp.choice_start, enabled, side="right") - 1
    choice_of = np.full(mdp.n_states, NONE, np.int32)
    choice_of[state] = enabled
    choice_of[np.bincount(state, minlength=mdp.n_states) > 1] = NONE
    return choice_of


def _reachable(mdp: ColoredMDP, choice_of: Ints) -> Ints:
    """Return the states that the chain reaches, in order."""
    seen = np.zeros(mdp.n_states + 1, np.bool_)
    seen[[START, END]] = True
    frontier = np.array([START])
    while len(frontier):
        targets = _successors(mdp, choice_of, frontier)
        frontier = targets[~seen[targets]]
        frontier = np.unique(frontier) if len(frontier) > 1 else frontier
        seen[frontier] = True
    return np.flatnonzero(seen[:END])


def _in_time(mdp: ColoredMDP, choice_of: Ints, horizon: int) -> Ints:
    """Return `time * n_states + state` for each state at each time that it is reached, in order."""
    layers = [np.array([START], np.int64)]
    while len(layers[-1]):
        targets = _successors(mdp, choice_of, layers[-1])
        goes_on = (targets != END) & (len(layers) <= horizon)
        layers.append(np.unique(targets[goes_on]).astype(np.int64))
    return np.concatenate([time * mdp.n_states + states for time, states in enumerate(layers)])


def _successors(mdp: ColoredMDP, choice_of: Ints, states: Ints) -> Ints:
    choices = choice_of[states]
    if len(choices) == 1 and (choice := choices[0]) != NONE:  # A corridor needs no array work.
        return mdp.target[mdp.branch_start[choice] : mdp.branch_start[choice + 1]]
    if len(unclear := states[choices == NONE]):
        raise CertificationError(f"State {unclear[0]} does not have exactly one choice.")
    return mdp.target[gather(mdp.branch_start, choices)[1]]


def _merged(source: Ints, target: Ints, probability: Floats) -> tuple[Ints, Ints, Floats]:
    width, is_possible = int(target.max()) + 1, probability > 0
    cells = (source.astype(np.int64) * width + target)[is_possible]
    order = np.argsort(cells, kind="stable")  # They are nearly in order, which makes this fast.
    firsts = np.flatnonzero(np.diff(cells := cells[order], prepend=-1))
    return *np.divmod(cells[firsts], width), np.add.reduceat(
        probability[is_possible][order], firsts
    )


def _sums(group: Ints, terms: Floats, n_groups: int) -> Floats:
    return np.bincount(group, terms, n_groups).astype(np.float64)


def _to_storm(chain: Chain, exact: bool) -> Any:
    import stormpy

    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
    number, n = stormpy.Rational if exact else float, len(chain.gain)

    def numbers(vector: Floats) -> list[Any]:
        return list(map(number, vector.tolist())) if exact else vector.tolist()

    sources, entries = chain.source.tolist(), numbers(chain.probability)
    if exact:
        sums = [number(0)] * n
        for source, entry in zip(sources, entries, strict=True):
            sums[source] = sums[source] + entry
        entries = [entry / sums[source] for source, entry in zip(sources, entries, strict=True)]
    builder = stormpy.datastructures.SparseMatrixBuilder[number](n, n, len(entries))
    builder.add_next_values(sources, chain.target.tolist(), entries)
    labels = _labels(n, init=0, end=n - 1)
    rewards = {
        name: stormpy.models.SparseRewardModel[number](numbers(vector))
        for name, vector in (("gain", chain.gain), ("loss", chain.loss), ("none", 0 * chain.gain))
    }
    parts = stormpy.models.SparseModelComponents[number](builder.build(), labels, rewards)
    return stormpy.models.SparseDtmc[number](parts)


def _labels(n_states: int, **states: int) -> Any:
    import stormpy

    labels = stormpy.models.StateLabeling(n_states)
    for label, state in states.items():
        labels.add_label(label)
        labels.add_label_to_state(label, state)
    return labels


def _total(model: Any, name: str, steps: int | None, precision: float) -> Any:
    if steps is not None and steps <= _LONG_HORIZON:
        return _check(model, f'R{{"{name}"}}=? [C<={steps}]', precision)
    limit = _check(model, f'R{{"{name}"}}=? [C]', precision)
    # The sum only grows, so once it has come to its limit, more steps change nothing.
    tried = _LONG_HORIZON
    while steps is not None:
        total = _check(model, f'R{{"{name}"}}=? [C<={min(tried, steps)}]', precision)
        if tried >= steps or float(total) >= float(limit) * (1 - 1e-10):
            return total
        tried = steps if math.isinf(limit) else 8 * tried
    return limit


def _check(model: Any, formula: str, precision: float) -> Any:
    import stormpy

    environments = stormpy.environments
    environment = environments.sound() if precision else environments.exact()
    if precision and model.nr_states <= _MOST_FOR_LU:
        environment.solver().set_linear_equation_solver_type(environments.EquationSolverType.EIGEN)
    elif precision:
        environment.solver().native().precision = stormpy.Rational(f"1/{round(1 / precision)}")
    return stormpy.model_checking(model, _parsed(formula), environment=environment).get_value(0)


@lru_cache(maxsize=64)
def _parsed(formula: str) -> Any:
    import stormpy

    return stormpy.parse_properties(formula)[0]
