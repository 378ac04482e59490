"""One use of each dependency, on what every supported Gymnasium has. `.ci/floors` runs these."""

import gymnasium as gym
import pytest

import smpmc_gym as sg
from smpmc_gym.export import declared_interface
from tests.evaluation.oracles import memoryless_value

LAKES = sg.EnvFamily("FrozenLake-v1", vary={"is_slippery": [True, False]})


def test_a_tree_is_proved_saved_compared_and_drawn(tmp_path):
    pytest.importorskip("matplotlib")
    policy = sg.synthesize(LAKES, max_nodes=5, constraints=[sg.Forbid("UP")])
    worst = min(memoryless_value(variant.make(), policy) for variant in LAKES)
    assert policy.certificate.optimal and policy.certificate.value == pytest.approx(worst)
    policy.save(tmp_path / "policy.json")
    agents = {"_ours": sg.load(tmp_path / "policy.json")}
    comparison = sg.compare(LAKES, methods=["random"], agents=agents)
    assert comparison["_ours"].score.worst.value == pytest.approx(worst)
    assert sg.plot_values(comparison).axes[0].get_legend().texts[0].get_text() == "_ours"
    comparison.to_html(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text().count("<img") == 4


def test_the_stock_environments_have_their_names_and_values():
    assert sg.synthesize("CliffWalking", tree=False).certificate.value == pytest.approx(-13)
    assert declared_interface("Taxi").action_names[-1] == "DROPOFF"
    sticks = sg.verify(lambda hand: 0, "Blackjack-v1")
    assert sticks.value == pytest.approx(sg.evaluate(lambda _: 0, "Blackjack-v1").mean, abs=0.1)


def test_z3_proves_that_there_is_no_such_tree():
    same = sg.SameAction({"row": 0}, {"row": 3})
    with pytest.raises(sg.Infeasible):
        sg.synthesize(LAKES, threshold=0.5, max_nodes=5, constraints=[same])


def test_minigrid_is_solved():
    pytest.importorskip("minigrid")
    policy = sg.synthesize("MiniGrid-Empty-5x5-v0", max_nodes=3)
    assert policy.certificate.value == pytest.approx(1 - 0.9 * 5 / 100)


def test_a_stable_baselines_model_is_trained_on_a_family_and_verified():
    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.DQN("MlpPolicy", sg.FamilyEnv(LAKES), seed=0).learn(200)
    actions = [int(model.predict(cell, deterministic=True)[0]) for cell in range(16)]
    expected = memoryless_value(gym.make("FrozenLake-v1"), actions.__getitem__)
    assert sg.verify(model, LAKES).values[{"is_slippery": True}] == pytest.approx(expected)
