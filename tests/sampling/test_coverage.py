"""A sampled claim is too high no more often than its confidence allows."""

import itertools
from types import SimpleNamespace

import pytest
from scipy import stats

import smpmc_gym as sg
from smpmc_gym import _budget
from smpmc_gym.errors import ExportError
from smpmc_gym.sampling import examination
from smpmc_gym.sampling.search import TreeSearch
from smpmc_gym.sources import choice
from tests.sampling.toys import LOSS, Arms, Bet, exact_values, sample

CONFIDENCE, RUNS = 0.8, 30
ALLOWED = stats.binom.ppf(0.99, RUNS, 1 - CONFIDENCE)


@pytest.fixture(autouse=True)
def short_tests(monkeypatch):
    def refuse(*_):
        raise ExportError("It is not tried.")

    monkeypatch.setattr(choice, "exact_source", refuse)
    monkeypatch.setattr(_budget, "SHORTEST_TEST", 0.03)


def answers(family, *objective, effort=0.03, **arguments):
    for seed in range(RUNS):
        try:
            yield sample(
                family, *objective, effort=effort, confidence=CONFIDENCE, seed=seed, **arguments
            )
        except sg.Undecided:
            continue


@pytest.mark.filterwarnings("ignore:No episode")
def test_the_worst_of_many_variants(monkeypatch):
    monkeypatch.setattr(_budget, "SHORTEST_TEST", 0.1)
    chances = [0.6] + [0.9] * 5
    policies = list(answers(sg.EnvFamily(Bet, vary={"chance": chances}), effort=0.05))
    too_high = [p.certificate.value > exact_values(p, chance=0.6)[0] for p in policies]
    assert len(policies) == RUNS and sum(too_high) <= ALLOWED
    assert sum(policy.certificate.value > 0.1 for policy in policies) > RUNS / 2


def test_a_rare_loss():
    policies = list(answers(sg.EnvFamily(Bet, risk=0.02), sg.Return(worst=-10)))
    too_high = [p.certificate.value > exact_values(p, risk=0.02)[0] for p in policies]
    assert len(policies) == RUNS and sum(too_high) <= ALLOWED


def test_a_value_and_its_side_condition_hold_together():
    limit, wrong = [sg.AtMost(LOSS, 0.1)], 0
    policies = list(answers(sg.EnvFamily(Bet, risk=0.06), sg.Return(worst=-10), constraints=limit))
    for policy in policies:
        (value, risk), claim = exact_values(policy, risk=0.06), policy.certificate
        wrong += claim.value > value or claim.constraints[0] < risk
        assert claim.constraints[0] <= 0.1
    assert len(policies) > RUNS / 2 and wrong <= ALLOWED


def too_high_on_equal_arms():
    return sum(policy.certificate.value > 0.5 for policy in answers(Arms, effort=0.06, max_nodes=1))


def test_the_luck_of_the_search_does_not_enter_the_claim():
    assert too_high_on_equal_arms() <= ALLOWED


def test_a_test_on_the_searchs_own_episodes_is_caught(monkeypatch):
    seeds, extend = [], TreeSearch._extend

    def noting(search, *arguments):
        extend(search, *arguments)
        seeds[:] = [case.seed for case in search._selection[:12]]

    def replaying(_):
        known = itertools.cycle(seeds)
        return SimpleNamespace(randrange=lambda stop: 0 if stop == 1 else next(known))

    monkeypatch.setattr(TreeSearch, "_extend", noting)
    monkeypatch.setattr(examination, "random", SimpleNamespace(Random=replaying))
    assert too_high_on_equal_arms() > ALLOWED
