"""`effort=`: a search that is cut short by counted work repeats, whatever the clock says."""

import itertools
import time
from unittest import mock

import pytest

import smpmc_gym as sg


def test_one_effort_gives_one_policy_however_slow_the_machine():
    model = sg.build_model(sg.EnvFamily("FrozenLake8x8-v1", vary={"success_rate": [0.4, 0.6]}))
    first = sg.synthesize(model, effort=0.15, time_limit=None)
    real, ticks = time.monotonic, itertools.count()
    with mock.patch("time.monotonic", lambda: real() + 0.01 * next(ticks)):
        second = sg.synthesize(model, effort=0.15, time_limit=None)
    assert not first.certificate.minimal
    assert (str(first), first.certificate) == (str(second), second.certificate)


def test_an_effort_that_finds_nothing_says_so():
    with pytest.raises(sg.Undecided, match=r"effort was spent.*Raise effort"):
        sg.synthesize("FrozenLake8x8-v1", max_nodes=21, threshold=0.9, effort=1e-6)


@pytest.mark.parametrize("effort", [0, -1, float("nan"), "1", True])
def test_an_effort_is_a_positive_number(effort):
    with pytest.raises((TypeError, ValueError), match="effort must be"):
        sg.synthesize("FrozenLake-v1", effort=effort)
