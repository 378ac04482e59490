"""95 % confidence intervals of a mean."""

from __future__ import annotations

import math

import numpy as np

from smpmc_gym.model.mdp import Floats

_NORMAL = 1.959963984540054
_STUDENT = {1: 12.706205, 2: 4.302653, 3: 3.182446, 4: 2.776445, 5: 2.570582}


def mean_interval(samples: Floats) -> tuple[float, float, float]:
    """Return the mean, and the low and the high end of its interval."""
    mean, count = float(np.mean(samples)), len(samples)
    if count == 1 or not math.isfinite(mean):
        return mean, -math.inf, math.inf
    if np.isin(samples, (0, 1)).all():
        return mean, *_wilson(mean, count)
    if samples.min() == samples.max():
        return (float(samples[0]),) * 3
    half = student_margin(samples)
    return mean, mean - half, mean + half


def student_margin(samples: Floats) -> float:
    """Return half the width of Student's interval, for two samples or more."""
    count = len(samples)
    return _student(count - 1) * float(np.std(samples, ddof=1)) / math.sqrt(count)


def _wilson(share: float, count: int) -> tuple[float, float]:
    """Unlike Student's, this interval has a width where no episode succeeded, or every one."""
    weight = _NORMAL**2 / count
    centre = (share + weight / 2) / (1 + weight)
    half = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return min(share, max(0.0, centre - half)), max(share, min(1.0, centre + half))


def _student(freedom: int) -> float:
    """The 97.5 % quantile of Student's t, by its Cornish-Fisher series: right to 3 decimals."""
    z = _NORMAL
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return _STUDENT.get(freedom, z + sum(t / freedom**k for k, t in enumerate(terms, 1)))
