"""Gymnasium's own environments, against known values and against their `P` tables."""

import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import smpmc_gym as sg
from smpmc_gym.export import declared_interface, family_model
from smpmc_gym.model.mdp import END
from tests.export.solving import best_value, exported_value, selected
from tests.export.toys import Toy, lottery, toy

KNOWN = [
    ("FrozenLake-v1", {}, None, 0.823529),
    ("FrozenLake-v1", {}, "env", 0.744190),
    ("FrozenLake8x8-v1", {}, "env", 0.913220),
    ("CliffWalking-v1", {"is_slippery": True}, "env", -64.709176),
    ("Taxi-v4", {}, "env", 7.93),
    ("Taxi-v4", {"is_rainy": True}, "env", 3.954575),
    ("Taxi-v4", {"fickle_passenger": True}, "env", 8.38),
    ("Blackjack-v1", {}, "env", -0.043113),
]


@pytest.mark.parametrize("name, arguments, horizon, value", KNOWN)
def test_known_values(name, arguments, horizon, value):
    found = exported_value(sg.EnvFamily(name, **arguments), sg.Return(horizon=horizon))
    assert found == pytest.approx(value, abs=1e-6)


def test_each_variant_of_a_merged_family_has_its_own_table():
    vary = {
        "desc": [["SFF", "FHG"], ["SFH", "FFF", "HSG"]],
        "success_rate": [0.2, 0.7, 1.0],
        "reward_schedule": [(1, 0, 0), (5, -3, -1)],
    }
    family = sg.EnvFamily(
        "FrozenLake-v1", vary=vary, where=lambda p: p["success_rate"] < len(p["desc"]) / 2
    )
    model = family_model(family)
    mdp = model.mdp
    assert mdp.admitted.count() == len(family) == 10
    for variant in family:
        table, chosen = variant.make().unwrapped.P, selected(mdp, model.assignment(variant))
        for state in range(1, mdp.n_states):
            choices = [c for c in range(*mdp.choice_start[state : state + 2]) if chosen[c]]
            assert mdp.action[choices].tolist() in ([], [0, 1, 2, 3])
            for action, choice in enumerate(choices):
                expected, found = Counter(), Counter()
                for p, after, reward, ends in table[model.observations[mdp.observation[state]]][
                    action
                ]:
                    expected[None if ends else after, reward] += p
                for b in range(*mdp.branch_start[choice : choice + 2]):
                    after = model.observations[mdp.observation[mdp.target[b]]]
                    found[None if mdp.target[b] == END else after, mdp.reward[b]] += (
                        mdp.probability[b]
                    )
                assert found == pytest.approx(+expected)


def test_variants_share_their_equal_choices():
    mdp = family_model(sg.EnvFamily("FrozenLake-v1", vary={"max_episode_steps": [50, 90]})).mdp
    assert (mdp.n_choices, sorted(mdp.horizon)) == (2 + 11 * 4, [50, 90])


def test_cumulative_sums_leave_no_slivers():
    rates = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.1, 0.3, 0.7, 0.9, 1.0]})
    assert family_model(rates).mdp.probability.min() > 0.04


def test_objectives_read_features_rewards_and_info():
    cliff = "CliffWalking-v1"
    assert exported_value(cliff, sg.Cost(lambda s: 2, lambda s: s.features["col"] == 4)) == 10
    assert exported_value(cliff, sg.Reach(lambda s: s.terminated, horizon=12)) == 0
    assert exported_value(cliff, sg.Reach(lambda s: s.terminated, horizon=13)) == 1
    assert (
        exported_value(cliff, sg.Reach(lambda s: s.terminated, lambda s: s.observation == 35)) == 0
    )
    assert exported_value(cliff, sg.Cost(lambda s: s.info["prob"], discount=0.5, horizon=2)) == 1.5


def test_an_objectives_own_error_is_not_blamed_on_the_environment():
    with pytest.raises(KeyError, match="height"):
        family_model("CliffWalking-v1", sg.Reach(lambda step: step.features["height"]))


def test_an_observation_is_found_by_its_value():
    first = family_model("FrozenLake-v1")
    assert first.observations[first.find(np.int64(15))] == 15
    assert first.find(16) is None


class Shaped(gym.Wrapper):
    shift = 0

    def step(self, action):
        cell, reward, *rest = self.env.step(action)
        return (cell + self.shift) % 16, reward - 0.01, *rest


class Shifted(Shaped):
    shift = 1


@pytest.mark.parametrize(
    "make, names",
    [
        (lambda lake: sg.EnvFamily(lambda: Shaped(lake())), ("row", "col")),
        (lambda lake: sg.EnvFamily(lambda: Shifted(lake())), ("obs",)),
        (lambda lake: [lake(), lake(desc=["SFFG"])], ("row", "col")),
        (lambda lake: [lake(), lake(desc=["SG"])], ("obs",)),
        (lambda lake: gym.wrappers.FlattenObservation(lake(desc=["SG"])), ("obs_0", "obs_1")),
    ],
)
def test_own_features_hold_only_where_they_are_true(make, names):
    family = make(lambda **arguments: gym.make("FrozenLake-v1", **arguments))
    assert family_model(family).interface.feature_names == names


def test_taxis_features_are_its_own_decoding():
    taxi, interface = gym.make("Taxi-v4").unwrapped, declared_interface("Taxi-v4")
    assert all(interface.features(state) == taxi.decode(state) for state in range(500))


def test_a_tree_tests_a_floats_rank_and_an_objective_reads_its_value():
    env = gym.make("FrozenLake-v1", desc=["SFG"], is_slippery=False)
    tenths = gym.wrappers.TransformObservation(
        env, lambda c: np.float32([c / 10]), spaces.Box(0, 1)
    )
    model = family_model(tenths, sg.Reach(lambda step: step.features["obs_0"] == 0.2, horizon=2))
    assert best_value(model.mdp) == 1
    assert model.interface.test_words(0, 1) == "obs_0 <= 0.1"


def test_arguments_that_change_nothing_get_a_warning():
    family = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.5, 1]}, is_slippery=False)
    with pytest.warns(UserWarning, match="success_rate changes nothing"):
        family_model(family)


def test_no_window_is_opened(monkeypatch):
    monkeypatch.setattr(type(gym.make("FrozenLake-v1").unwrapped), "render", lambda _: 1 / 0)
    arguments = {"render_mode": "human", "is_slippery": False}
    assert exported_value(sg.EnvFamily("FrozenLake-v1", **arguments)) == 1
    assert exported_value(gym.make("FrozenLake-v1", **arguments)) == 1


class OldGym(Toy):
    def step(self, action):
        return 0, 0, True, {}


def coin_in_the_constructor():
    prize = np.random.default_rng().integers(2)
    return lottery(lambda _: prize)()


@pytest.mark.parametrize(
    "family, cause",
    [
        (lambda: sg.EnvFamily("FrozenLake-v1", success_rate=1.5), "invalid probabilities"),
        (lambda: sg.EnvFamily("FrozenLake-v1", desc=["FG"]), "invalid probabilities"),
        (lambda: sg.EnvFamily("FrozenLake-v1", map_name=None), "not the same each time"),
        (lambda: coin_in_the_constructor, "not the same each time"),
        (lambda: sg.EnvFamily("FrozenLake-v1", map_name="5x5"), "cannot be made: KeyError"),
        (lambda: "CartPole-v1", "state.* is continuous"),
        (lambda: sg.EnvFamily("MountainCar-v0", seeds=[0], max_states=20_000), "continuous"),
        (lambda: "Pendulum-v1", "continuous action"),
        (lambda: lottery(lambda _: np.ones(2)), "vector of rewards"),
        (lambda: lottery(lambda _: np.nan), "finite rewards"),
        (lambda: OldGym(None), "five values"),
        (lambda: toy(lambda *_: (11, 0, True)), "11.* outside its observation space"),
        (lambda: ["FrozenLake-v1", lottery(lambda _: 0)], "different action spaces"),
        (lambda: sg.EnvFamily("Taxi-v4", seeds=range(9), max_variants=8), "max_variants"),
    ],
)
def test_refusals_name_their_cause(family, cause):
    with pytest.raises(sg.ExportError, match=cause):
        family_model(family())


def test_all_else_that_gymnasium_registers_is_refused():
    exact = ("FrozenLake", "CliffWalking", "Taxi", "Blackjack")
    ours = [s for s in gym.registry.values() if str(s.entry_point).startswith("gymnasium.")]
    others = [spec.id for spec in ours if not spec.id.startswith(exact)]
    assert len(others) > 20
    for name in others:
        with warnings.catch_warnings(), pytest.raises(sg.ExportError, match=name):
            warnings.simplefilter("ignore")
            family_model(name)
