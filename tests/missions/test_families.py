"""A mission goes with everything that takes a family."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import smpmc_gym as sg
from smpmc_gym.cli import main
from smpmc_gym.export.replay.runner import Runner

LEFT, DOWN, RIGHT, UP = range(4)


def at_left(step):
    return step.features["col"] == 0


def at_right(step):
    return step.features["col"] == 3


THERE_AND_BACK = sg.Mission.in_order(at_left, at_right)


def corridor(**options):
    """Four steps of which any slip is fatal: one to the left, and three to the right."""
    return sg.gridworld_family(".S..", contact="fails", mission=THERE_AND_BACK, **options)


def test_a_variant_shows_the_stage_and_keeps_its_own_reward():
    lake = {"desc": ["FSFG"], "is_slippery": False, "reward_schedule": (5, 0, -1)}
    env = sg.EnvFamily("FrozenLake-v1", mission=THERE_AND_BACK, **lake)[0].make()
    assert env.reset(seed=0)[0] == {"observation": 1, "stage": 0}
    steps = [env.step(action) for action in (LEFT, RIGHT, RIGHT, RIGHT)]
    assert [(seen["stage"], *rest, info["reward"]) for seen, *rest, info in steps] == [
        *[(1, 0, False, False, -1)] * 3,
        (2, 1, True, False, 5),
    ]
    assert env.reset()[0]["stage"] == 0


def test_a_tree_tests_the_stage_beside_the_own_features(tmp_path):
    policy = sg.synthesize(corridor(slip=0.1))
    assert policy.feature_names == ("row", "col", "stage")
    assert str(policy) == "if stage <= 0:\n    LEFT\nelse:\n    RIGHT"
    assert policy.certificate.value == pytest.approx(0.9**4)
    policy.save(tmp_path / "policy.json")
    loaded = sg.load(tmp_path / "policy.json")
    assert sg.verify(loaded, corridor(slip=0.1)).value == pytest.approx(0.9**4)
    assert sg.evaluate(loaded, corridor(slip=0.1)).mean == pytest.approx(0.9**4, abs=0.05)


def test_the_time_limit_stays_a_horizon():
    assert sg.build_model(corridor(max_episode_steps=4)).arrays(0).horizon == 4
    assert sg.synthesize(corridor(max_episode_steps=4)).certificate.value == 1


def test_a_range_and_a_side_condition():
    family = corridor(vary={"slip": sg.Range(0.1, 0.2)})
    bumps = sg.AtMost(sg.Reach(lambda step: step.info["contact"] and step.features["stage"]), 0.5)
    certificate = sg.synthesize(family, max_nodes=3, constraints=[bumps]).certificate
    assert certificate.value == pytest.approx(0.8**4, abs=1e-3)
    assert certificate.constraints == pytest.approx([0.8 - 0.8**4], abs=1e-3)


def test_a_learner_and_the_oracle():
    options = {"methods": ["q-learning", "oracle"], "steps": 3000, "runs": 1}
    records = sg.compare(corridor(max_episode_steps=6), **options).records()
    assert [record["worst"] for record in records] == [1, 1]


def test_labels_read_features_as_objectives_do():
    class Mixed(gym.Env):
        action_space = gym.spaces.Discrete(1)
        observation_space = gym.spaces.Dict(
            {"at": gym.spaces.Box(0, 1, (1, 2)), "kind": gym.spaces.Discrete(2)}
        )
        feature_names = ("x", "y", "stage")
        feature_categories = {"stage": ("early", "late")}  # noqa: RUF012

        def reset(self, *, seed=None, options=None):
            return {"at": np.float32([[0.1, 0.7]]), "kind": 1}, {}

        def step(self, action):
            return self.reset()[0], 0, False, False, {}

    seen = {"x": 0.1, "y": 0.7, "stage": "late"}
    mission = sg.Mission("a", a=lambda step: dict(step.features) == seen)
    policy = sg.synthesize(sg.EnvFamily(Mixed, mission=mission))
    assert policy.feature_names == (*seen, "stage_") and policy.certificate.value == 1


def test_a_minigrid_keeps_its_names():
    pytest.importorskip("minigrid")
    mission = sg.Mission.in_order(
        lambda step: step.features["direction"] == "west", lambda step: step.reward > 0
    )
    family = sg.EnvFamily("MiniGrid-Empty-5x5-v0", mission=mission)
    policy = sg.synthesize(family, threshold=1)
    assert policy.feature_names[:2] == ("direction", "ahead")
    assert sg.evaluate(policy, family, episodes=1).mean == 1


@pytest.mark.filterwarnings("ignore:.*changes nothing")
def test_layouts_stay_unlisted_and_large_maps_go_in_batches(monkeypatch):
    steps, replay = [], Runner._replay
    monkeypatch.setattr(Runner, "_replay", lambda *a: steps.append(1) or replay(*a))
    rows = ["." * 24] * 12 + ["." * 12 + "S" + "." * 11] + ["." * 24] * 11 + ["#" * 24, "?" * 24]
    family = sg.gridworld_family(rows, slip=0.1, mission=THERE_AND_BACK)
    assert len(family) == 2**24 and len(steps) < 6 * sg.build_model(family).n_states


def test_a_label_that_keeps_state_is_refused():
    seen = []

    def second_visit(step):
        seen.append(step.features["col"])
        return seen.count(0) == 2

    with pytest.raises((ValueError, sg.ExportError), match="label again keeps state"):
        sg.synthesize(sg.gridworld_family("S.", mission=sg.Mission("F again", again=second_visit)))


def test_an_argument_called_mission_still_reaches_an_environment():
    def make(mission):
        return gym.make("FrozenLake-v1", desc=[mission])

    assert sg.EnvFamily(make, mission="SG")[0].make().observation_space.n == 2
    for family in (lambda **named: sg.EnvFamily("Blackjack-v1", **named), sg.beetle_family):
        with pytest.raises(TypeError, match="mission must be one Mission"):
            family(mission="F goal")


def test_a_family_with_a_mission_goes_to_workers_and_trains():
    env = sg.FamilyEnv(pickle.loads(pickle.dumps(corridor(vary={"slip": [0, 0.1]}))))
    check_env(env, skip_render_check=True)


def test_the_command_line_takes_a_mission(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hall.txt").write_text(".S..")
    (tmp_path / "errand.py").write_text(
        "import smpmc_gym as sg\nends = sg.Mission.in_order(lambda s: s.features['col'] == 0, "
        "lambda s: s.features['col'] == 3)"
    )
    assert main(["synthesize", "hall.txt", "--mission", "errand.py:ends", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nodes"] == 3
    assert main(["synthesize", "hall.txt", "--mission", "errand.py:sg"]) == 2


def test_a_mission_over_real_numbers_is_sampled():
    mission = sg.Mission.in_order(
        lambda step: step.features["cart_velocity"] > 0.1,
        lambda step: step.features["cart_velocity"] < -0.1,
    )
    family = sg.EnvFamily("CartPole-v1", mission=mission)
    policy = sg.synthesize(family, confidence=0.95, threshold=0.9, max_nodes=3, time_limit=10)
    assert policy.certificate.confidence == 0.95 and policy.certificate.value >= 0.9
    assert sg.evaluate(policy, family, episodes=100).mean > 0.85
