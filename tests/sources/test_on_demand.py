"""Answers on families that are not exported whole, against closed forms and whole exports."""

import math
import warnings

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.export import FamilyExport
from tests.programs.paths import on_demand
from tests.synthesis.test_notes import Cue, lakes


class Dials(gym.Env):
    """Eight dials with 10**8 settings. Each step turns one up, and the first pays at its top."""

    observation_space = gym.spaces.MultiDiscrete([10] * 8)
    action_space = gym.spaces.Discrete(8)

    def __init__(self, grip=1.0):
        self.grip = grip

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.dials = [0] * 8
        return np.array(self.dials), {}

    def step(self, dial):
        self.dials[dial] = (self.dials[dial] + (self.np_random.random() < self.grip)) % 10
        return np.array(self.dials), -1.0, self.dials[3] == 9, False, {}


def dials(**arguments):
    return sg.EnvFamily(lambda **named: gym.wrappers.TimeLimit(Dials(**named), 400), **arguments)


def test_verify_follows_only_the_agents_chain():
    def agent(observation):
        return next((dial for dial in (0, 1, 2, 4, 5) if observation[dial] < 8), 3)

    assert sg.verify(agent, dials(vary={"grip": [1.0, 0.5]})).value == pytest.approx(-98)


def test_verify_is_refused_where_the_chain_itself_is_too_large():
    with pytest.raises(sg.ExportError, match="over 5 states"):
        sg.verify(lambda observation: 3, dials(max_states=5))


def test_a_start_is_the_way_into_a_model_that_is_too_large(tmp_path):
    family = dials(vary={"grip": [1.0, 0.5]}, max_states=60)
    policy = sg.synthesize(family, start=lambda seen: 3 if seen[0] else 0, max_nodes=3, effort=1)
    certificate = policy.certificate
    assert certificate.value == pytest.approx(sg.verify(policy, family).value)
    assert -20 - 1e-6 <= certificate.value <= -18 + 1e-6
    assert (certificate.optimal, certificate.minimal, certificate.bound) == (False, False, math.inf)
    assert "too large" in policy.notes[0]
    policy.save(tmp_path / "policy.json")
    assert sg.load(tmp_path / "policy.json").certificate == certificate


def test_a_start_becomes_a_tree_before_anything_around_it_is_explored(monkeypatch):
    def no_time(*_):
        raise OutOfTime

    monkeypatch.setattr(FamilyExport, "widen", no_time)
    family = dials(vary={"grip": [1.0, 0.5]}, max_states=60)
    policy = sg.synthesize(family, start=lambda seen: 3 if seen[0] else 0, effort=1)
    assert policy.n_nodes <= 3 and policy.certificate.value >= -20 - 1e-6


def test_where_no_chain_fits_the_error_is_that_of_the_whole_export():
    with pytest.raises(sg.ExportError, match=r"over 5 states\. Its attribute `dials`"):
        sg.synthesize(dials(max_states=5), time_limit=None)


MAPS = [
    ["SFF", "FHF", "FFG"],
    ["SFF", "FFH", "HFG"],
    ["SFFF", "FFFH", "FFFG"],
    ["SFH", "FFF", "FFG"],
]


@pytest.mark.parametrize(
    "question",
    [
        {"max_nodes": 3},
        {"threshold": 0.3},
        {"tree": False},
        {"max_nodes": 3, "over": "mean"},
        {"max_nodes": 3, "constraints": [sg.AtMost(sg.Cost(lambda step: 1), 9)]},
    ],
    ids=str,
)
def test_witnesses_claim_no_more_than_the_whole_export_proves(question):
    family = sg.EnvFamily("FrozenLake-v1", vary={"desc": MAPS}, success_rate=0.8)
    whole = sg.synthesize(family, **question)
    with on_demand():
        policy = sg.synthesize(family, **question)
    found, best = policy.certificate, whole.certificate
    exact = sg.verify(policy, family)
    assert found.value == pytest.approx(exact.mean if "over" in question else exact.value)
    assert found.bound >= best.value - 1e-6
    if "threshold" in question:
        assert found.value >= 0.3
        assert not found.minimal or policy.n_nodes == whole.n_nodes
    else:
        assert found.optimal == ("over" not in question or not policy.notes)
        assert not found.optimal or found.value == pytest.approx(best.value)


def test_a_witness_can_prove_that_there_is_no_policy():
    family = sg.EnvFamily("FrozenLake-v1", vary={"desc": [["SHG", "HFF", "FFF"], *MAPS]})
    with on_demand(), pytest.raises(sg.Infeasible, match="shown on some of the variants"):
        sg.synthesize(family, threshold=0.01, max_nodes=3)


def what_is_said(family, question):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            policy = sg.synthesize(family, **question)
        except sg.Infeasible as proof:
            return str(proof)
    proved = policy.certificate
    return policy.notes, [str(w.message) for w in caught], proved.optimal, proved.minimal


@pytest.mark.parametrize(
    ("family", "question"),
    [
        (lakes("SF FG", "SH HG", "SF HG"), {}),
        (lakes("SF FG", "SH FG", "SG FF", "SF HG"), {"max_nodes": 3}),
        (lakes("SF FG", "SH FG", "SF HG"), {"threshold": 0.5}),
        (lakes("SF FG", "SF HG"), {"threshold": 0.5}),
        (lakes("SF FG", "SH FG", "SF HG"), {"over": "mean"}),
        (lakes("SFFG HHHH", "SFFG HHHF"), {"objective": sg.Cost(lambda step: 1)}),
        (sg.EnvFamily(Cue, vary={"answers": [(0,), (1,)]}), {}),
        (sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.5, 0.6]}, is_slippery=False), {}),
        (sg.gridworld_family("S . . . . . . G", max_episode_steps=5), {}),
    ],
)
def test_a_small_family_gets_the_same_words_whole_and_on_demand(family, question):
    whole = what_is_said(family, question)
    with on_demand(seconds_to_complete=60):
        assert what_is_said(family, question) == whole


def test_a_policy_that_never_succeeds_is_warned_of_where_only_a_part_is_explored():
    with on_demand(), pytest.warns(UserWarning, match=r"can never earn a reward where desc="):
        policy = sg.synthesize(lakes("SH HG", "SF FG", "SF HG"))
    assert policy.certificate.value == 0 and "start=" in policy.notes[0]
