"""Turn the largest regret over a family into the worst case of one model.

A policy's regret in a variant is what it falls short of the *oracle*, which sees the variant, the
state and the clock. That is the value of a model whose start pays the oracle's value in each
variant, and whose steps pay back what the policy gains. So all that the engine does for a worst
case, with its witnesses and its bounds, it does for regret.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym.check import oracle_values
from smpmc_gym.check.normal_form import sign
from smpmc_gym.model.admitted import Assignment
from smpmc_gym.model.boxes import Space, enabled_choices
from smpmc_gym.model.mdp import END, START, ColoredMDP, Floats, Ints, Measure, offsets
from smpmc_gym.solve.mean import MOST_VARIANTS


def as_regret(mdp: ColoredMDP, deadline: Deadline) -> ColoredMDP:
    """Return the model whose value in each variant is the regret there, which is a cost.

    Where not even the oracle has a finite value, there is nothing to regret.
    """
    variants = _variants(Space(mdp))
    best = sign(mdp) * np.array(oracle_values(mdp, variants, deadline))
    split = _with_a_start_for_each(mdp, variants, deadline)
    paid = np.repeat(best, np.diff(split.branch_start[: len(best) + 1]))
    reward, target = 0.0 - sign(mdp) * split.reward, split.target.copy()
    reward[: len(paid)] = np.where(np.isfinite(paid), paid, 0.0)
    target[np.flatnonzero(np.isinf(paid))] = END
    return replace(
        split,
        target=target,
        reward=reward,
        clock_reward=0.0 - sign(mdp) * split.clock_reward,
        measure=Measure(maximize=False, discount=mdp.measure.discount),
    )


def regrets(
    mdp: ColoredMDP, variants: Sequence[Assignment], values: Sequence[float], deadline: Deadline
) -> Floats:
    """Return the regret in each of some variants, given an agent's values there."""
    best, ours = np.array(oracle_values(mdp, variants, deadline)), np.array(values)
    lack = np.subtract(best, ours, out=np.zeros(len(best)), where=best != ours)
    return np.maximum(sign(mdp) * lack, 0.0)


def _variants(space: Space) -> list[Assignment]:
    if (count := space.n_variants(space.everything())) > MOST_VARIANTS:
        raise ValueError(
            f'over="regret" needs the best value of each variant, and these {count:,} are too '
            f'many. Ask for over="worst", which does not list them, or keep a sample with where=.'
        )
    return list(space.assignments(space.everything()))


def _with_a_start_for_each(
    mdp: ColoredMDP, variants: Sequence[Assignment], deadline: Deadline
) -> ColoredMDP:
    """Give each variant a copy of its start, whose colour names all of the variant's options."""
    space, n_starts = Space(mdp), int(mdp.choice_start[START + 1])
    only_starts = mdp.take(np.arange(n_starts))
    starts = []
    for variant in variants:
        deadline.check()
        starts.append(enabled_choices(only_starts, space.variant(variant)).argmax())
    choices = np.concatenate([starts, np.arange(n_starts, mdp.n_choices)])
    choice_start = np.append(0, mdp.choice_start[1:] + len(starts) - n_starts).astype(np.int32)
    split = mdp.take(choices, states=(choice_start, np.arange(mdp.n_states)))
    options = space.first_of_variant + np.array(variants, np.int32).reshape(len(variants), -1)
    return _with_first_colors(split, options)


def _with_first_colors(mdp: ColoredMDP, options: Ints) -> ColoredMDP:
    """Colour the first choices anew. Each holds under just the options in its line."""
    n, width = options.shape
    named, literals = np.unique(options.ravel(), return_inverse=True)
    sizes = np.append(np.full(n, width), np.diff(mdp.color_start[n:]))
    literals = np.append(
        literals + len(mdp.literal_start) - 1, mdp.color_literal[mdp.color_start[n] :]
    )
    return replace(
        mdp,
        color_start=offsets(sizes),
        color_literal=literals.astype(np.int32),
        literal_start=offsets(np.append(np.diff(mdp.literal_start), np.ones(len(named)))),
        literal_option=np.append(mdp.literal_option, named).astype(np.int32),
    )
