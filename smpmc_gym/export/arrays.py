"""One variant of a model as plain arrays, for users' own solvers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smpmc_gym.envs.record import Assignment
from smpmc_gym.export.model import FamilyModel
from smpmc_gym.model.boxes import Space, enabled_choices
from smpmc_gym.model.mdp import END, NONE, START, ColoredMDP, Floats, Ints, gather, owners
from smpmc_gym.model.tree import Longs


@dataclass(frozen=True, eq=False)
class ModelArrays:
    """The Markov decision process of one variant and one objective, branch by branch.

    It has the states that the variant can reach. An action that is masked has no branch. Where
    rewards depend on the time, a state is one of the environment's at one time.
    """

    start: Floats
    """[states]: the probability that an episode begins there."""
    observations: NDArray[Any]
    """[states]: what the policy sees, as numbers where they have one shape and else as objects."""
    state: Longs
    """[branches], in ascending order with `action`."""
    action: Longs
    """[branches]: counted from 0, in the order of the action space."""
    target: Longs
    """[branches]: the next state, or -1 for the end of the episode."""
    probability: Floats
    reward: Floats
    """[branches]: what the objective pays. For a `Reach`, 1 on the step that reaches the goal."""
    horizon: int | None
    """The most steps of an episode."""
    discount: float
    maximize: bool
    """False for a `Cost`."""


def arrays_of(model: FamilyModel, assignment: Assignment) -> ModelArrays:
    """Return the arrays of the variant with these options."""
    mdp = variant_part(model.mdp, assignment)
    horizon = int(mdp.horizon[0])
    has_clock = mdp.clock_row is not None and bool((mdp.clock_row != NONE).any())
    # A node is `time * n_states + state`. With no clock, all states count as being at time 0.
    tick = mdp.n_states if has_clock else 0
    nodes = _nodes_in_time(mdp, horizon) if has_clock else reachable_states(mdp)
    time, states = np.divmod(nodes, mdp.n_states)
    choice_start, choices = gather(mdp.choice_start, states)
    branch_start, branch = gather(mdp.branch_start, choices)
    choice = owners(branch_start)
    state, action = owners(choice_start)[choice], mdp.action[choices][choice]
    reward, ends = mdp.reward[branch], mdp.target[branch] == END
    if has_clock and mdp.clock_row is not None:
        is_timed = mdp.clock_row[branch] != NONE
        reward[is_timed] += mdp.clock_reward[mdp.clock_row[branch][is_timed], time[state][is_timed]]
        ends |= time[state] + 1 == horizon
    target = np.searchsorted(nodes, mdp.target[branch] + (time[state] + 1) * tick)
    first = slice(mdp.branch_start[1])
    start = np.bincount(np.searchsorted(nodes, mdp.target[first]), mdp.probability[first])
    order = np.lexsort((action, state))
    return ModelArrays(
        start=np.pad(start.astype(np.float64), (0, len(nodes) - len(start))),
        observations=_stacked(model.observations)[mdp.observation[states]],
        state=state[order].astype(np.int64),
        action=action[order].astype(np.int64),
        target=np.where(ends, END, target)[order].astype(np.int64),
        probability=mdp.probability[branch][order],
        reward=reward[order],
        horizon=None if horizon == NONE else horizon,
        discount=mdp.measure.discount,
        maximize=mdp.measure.maximize,
    )


def variant_part(mdp: ColoredMDP, assignment: Assignment) -> ColoredMDP:
    """Return a model with the choices that one variant allows. States keep their numbers."""
    is_kept = enabled_choices(mdp, Space(mdp).variant(assignment))
    return mdp.take(np.flatnonzero(is_kept if mdp.masked is None else is_kept & ~mdp.masked))


def reachable_states(mdp: ColoredMDP) -> Ints:
    """Return the states that some choices lead to from `START`, in order."""
    is_seen = np.zeros(mdp.n_states, np.bool_)
    states = _successors(mdp, np.array([START]))
    while len(states := states[~is_seen[states]]):
        is_seen[states] = True
        states = _successors(mdp, states)
    return np.flatnonzero(is_seen)


def _nodes_in_time(mdp: ColoredMDP, horizon: int) -> Ints:
    layers = [_successors(mdp, np.array([START]))]
    while len(layers) < horizon and len(layers[-1]):
        layers.append(_successors(mdp, layers[-1]))
    return np.concatenate([time * mdp.n_states + states for time, states in enumerate(layers)])


def _successors(mdp: ColoredMDP, states: Ints) -> Ints:
    targets = mdp.target[gather(mdp.branch_start, gather(mdp.choice_start, states)[1])[1]]
    return np.unique(targets[targets != END]).astype(np.int64)


def _stacked(observations: list[Any]) -> NDArray[Any]:
    kinds = int | float | np.number | np.bool_ | np.ndarray
    are_numbers = all(isinstance(observation, kinds) for observation in observations)
    if are_numbers and len(set(map(np.shape, observations))) == 1:
        return np.array(observations)
    return np.fromiter(observations, object, len(observations))
