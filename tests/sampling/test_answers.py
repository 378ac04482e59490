"""`confidence=` in `synthesize` and `verify`: what it answers, and what it refuses."""

import itertools
import math
import random
import signal
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym import _budget
from smpmc_gym._call import Call
from smpmc_gym.sampling import climbing, search, simulator
from tests.sampling.toys import LOSS, Bet, exact_values, knows, sample
from tests.unseeded import UNSEEDED


@pytest.fixture(autouse=True)
def short_tests(monkeypatch):
    monkeypatch.setattr(_budget, "SHORTEST_TEST", 0.15)
    monkeypatch.setattr(_budget, "TEST_WITH_NO_LIMIT", 0.6)
    # With no limit, `verify` goes by the clock. Here it counts work, as a search with effort does.
    monkeypatch.setattr(Call, "repeats", property(lambda call: call.deadline.remaining == math.inf))


def test_a_tree_over_a_real_number_comes_with_its_bound(tmp_path):
    policy = sample(Bet)
    claim = policy.certificate
    assert policy.n_nodes == 3 and 0.9 < claim.value <= exact_values(policy)[0]
    assert (claim.confidence, claim.worst_episode, claim.audited) == (0.95, 0, None)
    assert (claim.optimal, claim.minimal, claim.bound) == (False, False, math.inf)
    assert claim.value < claim.estimate and f"{claim.episodes:,} sampled episodes" in str(claim)
    policy.save(tmp_path / "policy.json")
    assert sg.load(tmp_path / "policy.json").certificate == claim


def test_where_a_proof_can_be_had_it_is_one():
    claim = sg.synthesize("FrozenLake-v1", max_nodes=1, confidence=0.9).certificate
    assert claim.optimal and (claim.confidence, claim.episodes, claim.estimate) == (None,) * 3
    assert sg.verify(lambda _: 1, "FrozenLake-v1", confidence=0.9).confidence is None


def test_without_a_confidence_the_refusal_points_to_it():
    with pytest.raises(sg.ExportError, match=r"confidence=0\.95"):
        sg.synthesize(Bet)
    with pytest.raises(sg.ExportError, match=r"confidence=0\.95"):
        sg.verify(knows, Bet)
    with pytest.raises(sg.ExportError) as refusal:
        sg.synthesize("Pendulum-v1")
    assert "confidence" not in str(refusal.value)


def test_one_seed_and_one_effort_give_one_answer():
    first, second = (sample(sg.EnvFamily(Bet, chance=0.8), seed=3) for _ in range(2))
    assert (str(first), first.certificate) == (str(second), second.certificate)


def test_the_worst_variant_and_the_mean_are_bounded():
    family = sg.EnvFamily(Bet, vary={"chance": [0.9, 0.5]})
    worst, mean = (sample(family, over=over, start=knows).certificate for over in ("worst", "mean"))
    assert 0.35 < worst.value < 0.52 and worst.worst_variant == {"chance": 0.5}
    assert 0.6 < mean.value < 0.72


def test_the_mean_over_a_range_draws_from_it():
    family = sg.EnvFamily(Bet, vary={"chance": sg.Range(0.2, 0.6)})
    assert 0.25 < sample(family, over="mean", start=knows, effort=1).certificate.value < 0.42


def test_a_side_condition_is_kept():
    family, objective = sg.EnvFamily(Bet, risk=0.5), sg.Reach(lambda step: step.reward > 0)
    policy = sample(family, objective, constraints=[sg.AtMost(LOSS, 0.15)], effort=2)
    assert exact_values(policy, risk=0.5)[1] <= policy.certificate.constraints[0] <= 0.15
    assert policy.certificate.value > 0.45


def test_a_threshold_is_reached_or_undecided_and_never_infeasible():
    assert sample(Bet, threshold=0.4).n_nodes == 1
    with pytest.raises(sg.Undecided, match=r"cannot prove.*where 0\.8 is asked"):
        sample(sg.EnvFamily(Bet, chance=0.6), threshold=0.8)


def test_a_template_is_filled_in_or_tested_as_it_is():
    whole = sample(Bet, template="if x <= 0.25:\n    low\nelse:\n    high")
    assert "0.25" in str(whole) and 0.65 < whole.certificate.value < 0.77
    filled = sample(Bet, template="if x <= 0.25:\n    high\nelse:\n    ?", effort=1)
    assert filled(np.float32([0.1])) == 1 and exact_values(filled)[0] > 0.7


def test_features_may_be_real():
    policy = sample(Bet, features=lambda seen: {"shifted": float(seen[0]) - 0.5})
    assert "shifted <= " in str(policy) and policy.certificate.value > 0.9


class Recall(Bet):
    """The number is shown once, and asked for a step later."""

    def reset(self, **arguments):
        self.is_asked = False
        return super().reset(**arguments)

    def step(self, action):
        self.is_asked, was_asked = True, self.is_asked
        return super().step(action) if was_asked else (np.float32([0.5]), 0.0, False, False, {})


def test_a_memory_is_used():
    assert sample(Recall, memory=2, effort=4, max_nodes=7).certificate.value > 0.8


@pytest.mark.parametrize("has_executor", [False, True])
def test_workers_play_the_episodes(has_executor):
    with ThreadPoolExecutor(2) as threads:
        means = {"workers": 2, "executor": threads if has_executor else None}
        policy = sg.synthesize(Bet, confidence=0.95, threshold=0.8, max_nodes=3, **means)
    assert 0.8 <= policy.certificate.value <= exact_values(policy)[0] + 0.01


@pytest.fixture
def counted_time(monkeypatch):
    """Plan `verify`'s episodes by counted work, so that a busy machine gets as many."""
    monkeypatch.setattr(_budget, "TEST_WITH_NO_LIMIT", 1.0)
    monkeypatch.setattr(simulator.Simulator, "now", lambda self: self._work)


def test_verify_bounds_any_agent_and_its_side_conditions(counted_time):
    family = sg.EnvFamily(Bet, vary={"risk": [0.0, 0.2]})
    limits = [sg.AtMost(LOSS, 0.2), sg.AtMost(LOSS, 0.05)]
    result = sg.verify(knows, family, sg.Return(worst=-10), constraints=limits, confidence=0.999)
    assert -1.5 < result.value < -0.1 and result.worst_variant == {"risk": 0.2}
    assert result.constraints[0] > 0.1 and result.met == (True, False)
    assert "With 99.9% confidence" in str(result) and result.worst_episode == -10
    risk = sg.verify(lambda _: random.randrange(2), family, LOSS, confidence=0.999)
    assert risk.lowest == 0 and 0.1 < risk.highest < 0.2


class Tiring(Bet):
    """Wins only in the first episodes of its life."""

    episodes = 0

    def step(self, action):
        self.episodes += 1
        return self.x, float(self.episodes > 1), True, False, {}


class Drawn(Bet):
    """Its constructor decides whether it ever wins."""

    def __init__(self):
        super().__init__(chance=float(random.random() < 0.3))


def test_episodes_that_depend_on_each_other_are_played_in_new_environments(counted_time):
    assert sg.verify(knows, Tiring, confidence=0.99).estimate == 0
    drawn = sg.verify(knows, Drawn, confidence=0.999)
    assert 0.15 < drawn.value < 0.3 and "newly made" in str(drawn)


@pytest.mark.parametrize("source", UNSEEDED)
def test_a_rare_draw_of_the_constructor_enters_every_episode(source):
    makes = []

    def make():
        makes.append(None)
        return Bet(chance=float(UNSEEDED[source]() >= 0.1))

    certificate = sample(make, template="if x <= 0.5:\n    low\nelse:\n    high").certificate
    assert len(makes) > certificate.episodes > 100
    assert certificate.value < certificate.estimate < 1


class Nested(Bet):
    """Wins half of the time, by a generator that `reset` does not seed and that is hard to find."""

    def __init__(self, place):
        self.place, self.many = place, [np.random.default_rng(1) for _ in range(40)]
        self.deep, self.inner = [[[[np.random.default_rng(1)]]]], Bet()
        self.inner.reset(seed=1)

    def step(self, action):
        places = {"inner": self.inner.np_random, "deep": self.deep[0][0][0][0]}
        luck = places.get(self.place, self.many[0]).random()
        return self.x, float(luck > 0.5), True, False, {}


@pytest.mark.parametrize("place", ["inner", "deep", "many"])
def test_copies_of_an_environment_do_not_share_their_luck(place):
    certificate = sample(Nested(place), template="low").certificate
    assert 0.3 < certificate.estimate < 0.7


def test_ctrl_c_keeps_the_tree_of_the_climb_that_it_ends(monkeypatch):
    offer = climbing._Climber.offer

    def offer_until_better(climber, root):
        if (is_better := offer(climber, root)) and climber._gains.sum() > 10:
            signal.raise_signal(signal.SIGINT)
        return is_better

    monkeypatch.setattr(climbing._Climber, "offer", offer_until_better)
    assert sample(Bet, effort=100).certificate.value > 0.7


@pytest.mark.parametrize("episodes", [0, 3, 20])
def test_ctrl_c_during_the_first_offer(monkeypatch, episodes):
    counter = itertools.count()

    def run_of(*arguments):
        if next(counter) == episodes:
            signal.raise_signal(signal.SIGINT)
        return climbing.run_of(*arguments)

    monkeypatch.setattr(search, "run_of", run_of)
    assert 0.2 < sample(Bet, effort=100).certificate.value < 0.5


def test_a_tree_whose_test_runs_out_of_time_is_not_lost(monkeypatch, tmp_path):
    monkeypatch.setattr(_budget, "LAST_EPISODES", _budget.Allowance(most=0))
    with pytest.warns(UserWarning, match="before this policy could be tested.*verify"):
        policy = sample(Bet, sg.Return(worst=-10))
    policy.save(tmp_path / "policy.json")
    claim = sg.load(tmp_path / "policy.json").certificate
    assert (claim.value, claim.episodes, claim.estimate) == (-10, 0, None)
    assert exact_values(policy)[0] > 0.9
    with pytest.raises(sg.Undecided, match="before a policy could be tested"):
        sample(Bet, threshold=0.5)


class Endless(Bet):
    def __init__(self, reward):
        self.reward = reward

    def step(self, action):
        return self.x, self.reward, False, False, {}


def test_the_worst_episode_comes_from_the_horizon_or_is_asked_for(monkeypatch):
    monkeypatch.setattr(simulator, "LONGEST_EPISODE", 50)
    costly = sg.EnvFamily(Endless, reward=-2.0)
    assert sg.verify(knows, costly, sg.Return(horizon=5), confidence=0.9).worst_episode == -10
    with pytest.raises(ValueError, match=r"Return\(\.\.\., worst=\.\.\.\)"):
        sample(costly)
    cut_off = sg.verify(knows, sg.EnvFamily(Endless, reward=1.0), confidence=0.9)
    assert cut_off.value == 0 and "count as the worst" in str(cut_off)


def test_a_policy_that_never_succeeds_is_warned_of():
    with pytest.warns(UserWarning, match="No episode of this policy.*start="):
        assert sample(sg.EnvFamily(Bet, chance=0.0)).certificate.value == 0


class Blind(Bet):
    def reset(self, **arguments):
        return super().reset(**arguments)[0] * np.nan, {}


@pytest.mark.parametrize(
    ("family", "arguments", "error", "words"),
    [
        (Bet, {"confidence": 95}, ValueError, "between 0 and 1"),
        (Bet, {"confidence": 1}, ValueError, "between 0 and 1"),
        (Bet, {"confidence": "high"}, TypeError, "must be a number"),
        ("Pendulum-v1", {}, sg.ExportError, "action"),
        (Blind, {}, ValueError, "(?i)nan"),
        (sg.EnvFamily(Endless, reward=math.nan, max_episode_steps=3), {}, ValueError, "NaN"),
        (Bet, {"objective": sg.Return(worst=0.5)}, ValueError, "worse than worst=0.5"),
        (Bet, {"constraints": [sg.AtMost(LOSS, 1e-7)]}, ValueError, r"at least \d\d,\d+,\d+ epi"),
        (Bet, {"constraints": [sg.AtMost(LOSS, 0)]}, ValueError, "No number of episodes"),
        (sg.EnvFamily(Bet, vary={"chance": np.linspace(0.5, 1, 9000)}), {}, ValueError, '"mean"'),
        (Bet, {"tree": False}, ValueError, "confidence=.*tree=False"),
        (Bet, {"over": "regret"}, ValueError, "confidence=.*regret"),
        (Bet, {"constraints": [sg.Forbid(0)]}, ValueError, r"confidence=.*Forbid\(0\)"),
        (sg.EnvFamily(Bet, mask_actions=True), {}, ValueError, "confidence=.*mask_actions"),
        (sg.EnvFamily(Bet, vary={"chance": sg.Range(0, 1)}), {}, ValueError, "confidence=.*Range"),
    ],
)
def test_bad_input_is_named(family, arguments, error, words):
    with pytest.raises(error, match=words):
        sample(family, **arguments)


def test_the_global_generators_are_left_as_they_were():
    before = random.getstate(), np.random.get_state()[1].tolist()
    sample(Bet, start=knows)
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before


class Corridor(gym.Env):
    """Starts anywhere, in more ways than export allows. Only one of four actions leads on."""

    observation_space, action_space = gym.spaces.MultiDiscrete([4, 30]), gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.signs, self.at = self.np_random.integers(4, size=13).tolist(), 0
        return np.array([self.signs[0], 0]), {}

    def step(self, action):
        is_right = action == self.signs[self.at]
        self.at += 1
        ends = not is_right or self.at == 12
        return np.array([self.signs[self.at], 0]), float(is_right and ends), ends, False, {}


def test_the_engine_on_a_few_starts_finds_what_edits_cannot_stumble_on():
    policy = sample(sg.EnvFamily(Corridor, max_branches=100), effort=2)
    assert (policy.n_nodes, policy.certificate.estimate) == (7, 1)
