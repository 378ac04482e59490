"""Lower confidence bounds on the mean of independent episodes.

Each is too high with a probability of at most its `risk`, whatever the episodes' distribution.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from smpmc_gym.model.mdp import Floats

LARGEST_STAKE = 0.9
"""The share of its wealth that one bet may lose, so that one bad episode does not end the game."""


def probability_bound(successes: int, count: int, risk: float) -> float:
    """Return Clopper and Pearson's bound, for a number of episodes that was fixed beforehand.

    It is the probability p at which so many successes, or more, have just the chance `risk`.
    """
    if successes == 0:
        return 0.0
    more = np.arange(successes, min(count, successes + 100 + 40 * math.isqrt(count)))
    ways = math.lgamma(count + 1) - math.lgamma(successes + 1) - math.lgamma(count - successes + 1)
    steps = np.log(count - more) - np.log(more + 1)

    def is_ruled_out(p: float) -> bool:
        first = ways + successes * math.log(p) + (count - successes) * math.log1p(-p)
        later = np.cumsum(steps + math.log(p) - math.log1p(-p))
        return first + math.log1p(np.exp(later).sum()) <= math.log(risk)

    return _highest(is_ruled_out, successes / count)


def mean_bound(totals: Floats, worst: float, risk: float, planned: int) -> float:
    """Return the betting bound of Waudby-Smith and Ramdas (2024), for totals of at least `worst`.

    To rule out the mean m, a gambler stakes a share of their wealth on each episode, and gets back
    that stake times (total - worst) / (m - worst). If m is the true mean or more, the game is at
    best fair, and by Ville's inequality the wealth *ever* reaches 1 / risk with at most the chance
    `risk`. So the episodes may stop at any time. Each stake rests on the earlier episodes alone,
    and is tuned to the number that is `planned`.
    """
    excess = totals - worst
    if not excess.any():
        return worst
    stakes = _stakes(excess, math.log(1 / risk) / planned)

    def is_ruled_out(mean: float) -> bool:
        return bool(np.log1p(stakes * (excess / mean - 1)).cumsum().max() >= math.log(1 / risk))

    return worst + _highest(is_ruled_out, float(excess.mean()))


def expected_loss(excess: float, deviation: float, count: int, risk: float) -> float:
    """Return about how far a bound will lie below a mean that is `excess` above the worst."""
    rate = math.log(1 / risk) / max(count, 1)
    return deviation * math.sqrt(2 * rate) + excess * min(1.0, rate / LARGEST_STAKE)


def episodes_to_show(probability: float, risk: float) -> float:
    """Return how many episodes must all succeed for the bound to reach a probability."""
    if probability >= 1:
        return math.inf
    return math.ceil(math.log(risk) / math.log(probability)) if probability > 0 else 0


def _stakes(excess: Floats, rate: float) -> Floats:
    """Before there is data, the deviation is taken to be half of the mean."""
    counts = np.arange(1, len(excess) + 1)
    means = excess.cumsum() / counts
    surprises = (excess - np.append(excess[0], means[:-1])) ** 2
    variances = (surprises.cumsum() + means**2 / 4) / counts
    stakes = means * np.sqrt(2 * rate / np.where(variances > 0, variances, 1))
    return np.minimum(np.append(math.sqrt(2 * rate), stakes[:-1]), LARGEST_STAKE)


def _highest(is_ruled_out: Callable[[float], bool], high: float) -> float:
    """Bisect for the highest value, from 0 to `high`, that is ruled out with all below it."""
    low = 0.0
    for _ in range(44):
        middle = (low + high) / 2
        low, high = (middle, high) if is_ruled_out(middle) else (low, middle)
    return low
