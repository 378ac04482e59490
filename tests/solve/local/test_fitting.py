"""Fitted trees against a plain recursion."""

from functools import cache

import numpy as np
import pytest

from smpmc_gym.check.meter import Meter
from smpmc_gym.model.tree import Leaf, Tree
from smpmc_gym.solve.local.fitting import Fitter

LEAVES = [Leaf(action) for action in range(3)]


def price_of(tree, features, cost, price):
    paid = cost[np.arange(len(cost)), tree.action[tree.leaves(features)]].sum()
    return paid + price * (tree.n_nodes // 2)


@pytest.mark.parametrize("seed", range(10))
def test_on_a_small_grid_the_fit_is_the_best(seed):
    rng = np.random.default_rng(seed)
    features, cost = 3 * rng.integers(-2, 2, (25, 3)), rng.random((25, 3))

    @cache
    def best(rows):
        options = [cost[list(rows)].sum(axis=0).min()]
        for column in features.T:
            for threshold in np.unique(column[list(rows)])[:-1]:
                left = tuple(row for row in rows if column[row] <= threshold)
                options.append(0.3 + best(left) + best(tuple(r for r in rows if r not in left)))
        return min(options)

    tree = Tree.of(Fitter(LEAVES, 0.3, 1000, Meter()).fit(features, cost))
    assert price_of(tree, features, cost, 0.3) == pytest.approx(best(tuple(range(25))))


def test_a_greedy_fit_takes_no_forbidden_leaf_and_stays_shallow():
    features = np.arange(3000)[:, None]
    cost = np.where(features % 3 == np.arange(3), 0, np.inf)
    tree = Tree.of(Fitter(LEAVES, 1.0, 0, Meter()).fit(features, cost))
    assert price_of(tree, features, cost, 0) == 0
    assert tree.depth < 100
