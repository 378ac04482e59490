"""The confidence bounds, against SciPy and against simulated episodes."""

import numpy as np
import pytest
from scipy import stats

from smpmc_gym.sampling.bounds import episodes_to_show, mean_bound, probability_bound


@pytest.mark.parametrize(
    ("successes", "count"), [(1, 1), (1, 7), (6, 7), (50, 100), (1000, 1000), (400_000, 10**6)]
)
@pytest.mark.parametrize("risk", [0.05, 1e-6])
def test_the_bound_on_a_probability_is_a_quantile_of_the_beta_law(successes, count, risk):
    expected = stats.beta.ppf(risk, successes, count - successes + 1)
    assert probability_bound(successes, count, risk) == pytest.approx(expected, abs=1e-9)


def test_the_episodes_that_a_limit_needs_are_just_enough():
    count = episodes_to_show(0.999, 0.05)
    assert probability_bound(count - 1, count - 1, 0.05) < 0.999
    assert probability_bound(count, count, 0.05) >= 0.999


@pytest.mark.parametrize(
    ("totals", "chances"),
    [([0, 1], [0.5, 0.5]), ([-100, 5], [0.01, 0.99]), ([-3, -2, 500], [0.5, 0.495, 0.005])],
)
def test_the_bound_on_a_mean_is_seldom_too_high_wherever_the_episodes_stop(totals, chances):
    """The bound takes the best moment by itself, so no rule for stopping can do better."""
    rng, truth = np.random.default_rng(0), np.dot(totals, chances)
    samples = rng.choice(np.array(totals, float), (300, 150), p=chances)
    too_high = sum(mean_bound(sample, min(totals), 0.2, 150) > truth for sample in samples)
    assert too_high <= stats.binom.ppf(0.99, 300, 0.2)


def test_the_bound_on_a_mean_is_near_that_of_the_normal_law():
    sample = np.random.default_rng(0).normal(-100, 8, 2000)
    assert sample.mean() - 3 * 8 / 2000**0.5 < mean_bound(sample, -200, 0.05, 2000) < sample.mean()
    assert 498 < mean_bound(np.full(1000, 500.0), 0, 0.05, 1000) < 500
