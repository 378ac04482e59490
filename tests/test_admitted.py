"""Sets of variants, against a filter over all combinations."""

import itertools
import math

import numpy as np
import pytest

from smpmc_gym.model.admitted import FewOf, Listed


@pytest.mark.parametrize("seed", range(25))
def test_each_question_agrees_with_a_filter(seed):
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 2, 2, 2, 3], rng.integers(1, 7)).tolist()
    counted, most = [p for p, n in enumerate(shape) if n == 2 and rng.random() < 0.8], seed % 3
    every = list(itertools.product(*map(range, shape)))
    members = [a for a in every if sum(a[p] for p in counted) <= most]
    some = [p for p in range(len(shape)) if rng.random() < 0.5]
    for admitted in (FewOf(shape, counted, most), Listed(shape, members)):
        assert list(admitted.members()) == [a for a in every if a in admitted] == members
        shadows = sorted({tuple(a[p] for p in some) for a in members})
        assert list(admitted.projected(some).members()) == shadows
        for kept in rng.random((8, sum(shape))) < 0.85:
            inside = [a for a in members if kept[admitted.first + a].all()]
            assert list(admitted.members(kept)) == inside
            assert [admitted.member(i, kept) for i in range(admitted.count(kept))] == inside
            if inside:
                options = np.unique(admitted.first + np.array(inside))
                assert np.flatnonzero(admitted.narrowed(kept)).tolist() == options.tolist()


def test_a_few_of_many_are_counted_and_not_listed():
    few = FewOf([2] * 200, range(200), 40)
    assert few.count() == sum(math.comb(200, k) for k in range(41))
    assert few.member(few.count() - 1) == (1,) * 40 + (0,) * 160
