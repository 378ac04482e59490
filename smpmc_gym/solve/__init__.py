"""The engine: Z3 with the model checker as its theory, and the searches that work beside it."""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import closing

import numpy as np

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.check import normal_form
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.check.meter import Meter
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import NONE, ColoredMDP
from smpmc_gym.model.problem import Outcome, Problem
from smpmc_gym.solve.questions import Search
from smpmc_gym.solve.verification import Verifier, Worst


def solve(
    problem: Problem,
    deadline: Deadline | None = None,
    *,
    seed: int = 0,
    workers: Workers | None = None,
    strategies: Collection[str] | None = None,
) -> Outcome:
    """Answer a problem, without Storm's second opinion.

    `strategies` names those of `lineup.STRATEGIES` to use. `["smpmc"]` is Z3 with no shortcuts.
    """
    with closing(Search(problem, seed, strategies)) as search:
        search.run(workers or Workers(), deadline or Deadline(), lambda: None)
        return search.outcome(Deadline())


def worst_case(mdp: ColoredMDP, deadline: Deadline) -> tuple[float, tuple[int, ...]]:
    """Return the value and the assignment of the worst variant in a family of chains."""
    load_kernels(deadline)
    worst = _worst(mdp, normal_form.values(mdp, Meter(deadline)))
    return normal_form.sign(mdp) * worst.value + 0.0, Space(mdp).assignment(worst.variant)


def endless_gain(mdp: ColoredMDP, deadline: Deadline) -> tuple[int, ...] | None:
    """Return a variant in which some policy can go round a loop through a gain for ever."""
    if mdp.measure.discount < 1 or mdp.measure.is_probability or NONE not in mdp.horizon:
        return None
    load_kernels(deadline)
    space, gains = Space(mdp), normal_form.gains(mdp, Meter(deadline))
    unlimited = gains.restrict(space.everything(), mdp.horizon == NONE)
    if unlimited.bound() < math.inf:
        return None
    # The verifier negates the model again, so each variant gets its best scheduler.
    first = Worst(0.0, space.everything())
    verifier = Verifier(space, unlimited.negated(), space.everything(), first, cutoff=-1.0)
    verifier.run([space.everything()])
    return space.assignment(verifier.worst.variant) if verifier.worst.value < 0 else None


def _worst(mdp: ColoredMDP, chains: SubMDP) -> Worst:
    space = Space(mdp)
    variant = space.random_variant(space.everything(), np.random.default_rng(0))
    first = Worst(chains.restrict(variant).bound(), variant)
    verifier = Verifier(space, chains, space.everything(), first)
    verifier.run([space.everything()])
    return verifier.worst
