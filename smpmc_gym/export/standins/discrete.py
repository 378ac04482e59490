"""The discrete laws of chance. Each draw forks the script, with one option for each outcome."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smpmc_gym.export.replay.script import NEGLIGIBLE, current, refuse
from smpmc_gym.export.standins import cuts
from smpmc_gym.export.standins.base import is_plain
from smpmc_gym.export.standins.laws import SUM_TOLERANCE
from smpmc_gym.export.standins.probability import Probability
from smpmc_gym.model.polynomials import Polynomial

Weights = tuple[float, ...]

_SEED_LIKE = 2**29
_kept = functools.lru_cache(maxsize=256)
"""A draw is made again for each of its outcomes."""


def pick(weights: Sequence[float]) -> int:
    """Draw an index, in proportion to the weights."""
    if Polynomial in map(type, weights):
        return cuts.pick(weights)
    possible, chances = _support(tuple(weights))
    return possible[current().draw(chances)]


@_kept
def _support(weights: Weights) -> tuple[list[int], Weights]:
    possible, total = [i for i, weight in enumerate(weights) if weight > 0], math.fsum(weights)
    return possible, tuple([weights[i] / total for i in possible])


def pick_item(items: Sequence[Any], weights: Sequence[float]) -> int:
    """Pick an index. Equal items share one branch."""
    first: dict[Any, int] = {}
    merged = [0.0] * len(items)
    for i, (item, weight) in enumerate(zip(items, weights, strict=True)):
        merged[first.setdefault((type(item), item, weight), i) if is_plain(item) else i] += weight
    return pick(merged)


def below(count: int) -> int:
    """Draw evenly from `range(count)`."""
    if count <= 0:
        raise ValueError("cannot draw from an empty range")
    if count > max(current().most_branches, _SEED_LIKE):
        refuse(
            f"draws one of {count:,} numbers, which is more than max_branches. If that seeds "
            f"another generator, hand on self.np_random itself"
        )
    current().expect(count)
    return current().draw(_equal_chances(count))


@_kept
def _equal_chances(count: int) -> Weights:
    return (1 / count,) * count


def without_replacement(items: Sequence[Any], weights: Sequence[float], count: int) -> list[int]:
    """Draw `count` different indices, in order."""
    left = list(weights)
    if count > sum(weight > 0 for weight in left):
        raise ValueError("cannot take a larger sample than the population without replacement")
    kinds = Counter(item if is_plain(item) else id(item) for item in items)
    if count == len(items):
        current().expect(math.factorial(count) // math.prod(map(math.factorial, kinds.values())))
    picked = []
    for _ in range(count):
        picked.append(pick_item(items, left))
        left[picked[-1]] = 0
    return picked


def unshuffled_sample(population: int, count: int) -> list[int]:
    """Draw different indices as `choice(shuffle=False)` does, by Floyd's algorithm."""
    if count > population:
        raise ValueError("cannot take a larger sample than the population without replacement")
    picked: list[int] = []
    for last in range(population - count, population):
        index = below(last + 1)
        picked.append(last if index in picked else index)
    return picked


def order(items: Any) -> list[int]:
    """Draw a permutation of the indices."""
    return without_replacement(list(items), [1.0] * len(items), len(items))


def probabilities(values: Any) -> list[float]:
    """Return the values as floats, or refuse them if they are no distribution."""
    chances, tolerance = np.asarray(values, float).tolist(), SUM_TOLERANCE
    if type(values) is np.ndarray and values.dtype.kind == "f":  # As NumPy's `choice` allows.
        tolerance = max(tolerance, math.sqrt(np.finfo(values.dtype).eps))
    if not all(p >= 0 for p in chances) or not abs(sum(chances) - 1) <= tolerance:
        refuse(f"has invalid probabilities: {chances} must be numbers from 0 to 1 that sum to 1")
    return chances


def _until_negligible(chance_of: Callable[[int], float], first: int, mean: float) -> Weights:
    """List a law with no largest value, whose tail falls at least geometrically."""
    chances: list[float] = []
    for value in itertools.count(first):
        chances.append(chance_of(value))
        current().expect(len(chances))
        if value > mean and chances[-1] * (1 + mean) < NEGLIGIBLE:
            break
    return tuple(chances)


def binomial(n: int, p: Any) -> int:
    """Draw the number of successes in `n` tries."""
    if type(p) is Probability:
        return cuts.binomial(int(n), p)
    n, (p, q) = int(n), probabilities([p, 1 - p])
    current().expect(n)
    if p == 0 or q == 0:
        return n if q == 0 else 0
    return pick(_binomial_chances(n, p, q))


@_kept
def _binomial_chances(n: int, p: float, q: float) -> Weights:
    logs = [
        math.log(math.comb(n, k)) + k * math.log(p) + (n - k) * math.log(q) for k in range(n + 1)
    ]
    return tuple(map(math.exp, logs))


def poisson(rate: float) -> int:
    """Draw a count with the mean `rate`."""
    return pick(_poisson_chances(float(rate))) if rate else 0


@_kept
def _poisson_chances(rate: float) -> Weights:
    log = math.log(rate)
    return _until_negligible(lambda k: math.exp(k * log - rate - math.lgamma(k + 1)), 0, rate)


def geometric(p: float) -> int:
    """Draw the number of tries up to the first success."""
    p, q = probabilities([p, 1 - p])
    return 1 + pick(_until_negligible(lambda k: p * q ** (k - 1), 1, 1 / p))


def negative_binomial(n: float, p: float) -> int:
    """Draw the number of failures before `n` successes."""
    p, q = probabilities([p, 1 - p])

    def chance_of(k: int) -> float:
        ways = math.lgamma(k + n) - math.lgamma(k + 1) - math.lgamma(n)
        return math.exp(ways + n * math.log(p) + k * math.log(q))

    return pick(_until_negligible(chance_of, 0, max(n, 1) * q / p)) if q else 0


def hypergeometric(good: int, bad: int, taken: int) -> int:
    """Draw the number of good items among those taken."""
    return pick([math.comb(good, k) * math.comb(bad, taken - k) for k in range(taken + 1)])


def colors_taken(colors: list[int], taken: int) -> list[int]:
    """Draw how many items of each colour are among those taken."""
    if not 0 <= taken <= sum(colors):
        raise ValueError("nsample must be between 0 and sum(colors)")
    counts: list[int] = []
    for at, good in enumerate(colors):
        counts.append(hypergeometric(good, sum(colors[at + 1 :]), taken - sum(counts)))
    return counts
