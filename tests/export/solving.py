"""Plain dynamic programming on an exported model, which shares no code with the engine."""

import numpy as np

from smpmc_gym.export import family_model
from smpmc_gym.model.mdp import owners


def selected(mdp, assignment):
    """Return which choices hold under an assignment."""
    options = mdp.option_start[:-1] + np.array(assignment, int)
    holds = np.zeros(len(mdp.literal_start) - 1, bool)
    holds[owners(mdp.literal_start)[np.isin(mdp.literal_option, options)]] = True
    chosen = np.ones(mdp.n_choices, bool)
    np.logical_and.at(chosen, owners(mdp.color_start), holds[mdp.color_literal])
    return chosen


def best_value(mdp, assignment=()):
    """The best value in one variant, with the whole state and the clock in view."""
    chosen, state, choice = (
        selected(mdp, assignment),
        owners(mdp.choice_start),
        owners(mdp.branch_start),
    )
    (start,) = np.flatnonzero(chosen & (state == 0))
    horizon, sign = int(mdp.horizon[start]), 1 if mdp.measure.maximize else -1
    values = np.zeros(mdp.n_states + 1)  # The last entry is that of END.
    for time in reversed(range(horizon if horizon > 0 else 20_000)):
        reward = mdp.reward
        if mdp.clock_row is not None:
            reward = reward + np.where(mdp.clock_row >= 0, mdp.clock_reward[mdp.clock_row, time], 0)
        gains = mdp.probability * (sign * reward + mdp.measure.discount * values[mdp.target])
        best = np.full(len(values), -np.inf)
        np.maximum.at(best, state[chosen], np.bincount(choice, gains)[chosen])
        best[np.isinf(best)] = 0
        if horizon < 0 and np.abs(best - values).max() < 1e-14:
            break
        values = best
    return sign * float(np.bincount(choice, mdp.probability * values[mdp.target])[start])


def exported_value(family, objective=None):
    return best_value(family_model(family, objective).mdp)
