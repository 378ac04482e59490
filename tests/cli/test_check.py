"""`smpmc-gym check`, and the names that a saved policy must find in an environment."""

import json
import runpy
from dataclasses import replace

import gymnasium as gym
import pytest

import smpmc_gym as sg
from smpmc_gym.cli import main
from smpmc_gym.export import declared_interface, observed_interface
from smpmc_gym.model.tree import Leaf
from smpmc_gym.policy.features import Feature
from tests.policy.random_policies import certificate, tree_policy

HALL = ["hall.txt", "--set", "contact=fails"]
BUMP = ["--at-most", "rules.py:bump", "0.3"]
DARTS = """
import gymnasium as gym, numpy as np

class Darts(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (1,), float), gym.spaces.Discrete(1)

    def __init__(self, skill=0.7):
        self.skill = skill

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1), {}

    def step(self, action):
        return np.zeros(1), float(self.np_random.random() < self.skill), True, False, {}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Two steps to the goal, so a slip of p leaves (1 - p) squared."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hall.txt").write_text("S.G")
    (tmp_path / "rules.py").write_text(
        "import smpmc_gym as sg\nbump = sg.Reach(lambda step: step.info['contact'])\n"
        "steps = sg.Cost(lambda step: 1)"
    )


def make(slips, *flags):
    assert main(["synthesize", *HALL, "--vary", f"slip={slips}", "-o", "p.json", *flags]) == 0


def check(slips, *flags):
    return main(["check", "p.json", *HALL, "--vary", f"slip={slips}", *flags])


def test_a_value_is_held_to_the_certificate_or_to_a_threshold(capsys):
    make("0,0.1")
    assert [check(slips) for slips in ("0,0.1", "0.05", "0,0.1001")] == [0, 0, 5]
    assert "of at least 0.81 FAILS, with 0.80982" in capsys.readouterr().out
    assert check("0.2", "--threshold", "0.64") == 0
    capsys.readouterr()
    assert check("0,0.1", "--threshold", "0.9", "--json") == 5
    data = json.loads(capsys.readouterr().out)
    assert (data["passed"], data["worst_variant"]) == (False, {"slip": 0.1})
    assert data["value"] == data["certified"] == pytest.approx(0.81)


def test_a_mean_is_held_to_the_mean():
    make("0,0.2", "--over", "mean")
    assert [check(slips) for slips in ("0,0.2", "0.09", "0.1", "0,0,0,0.4")] == [0, 0, 5, 0]


def test_a_regret_is_held_to_the_regret():
    make("0,0.1", "--over", "regret")
    assert [check(slips) for slips in ("0,0.1", "0.5", "0.9")] == [0, 0, 5]


def test_a_range_meets_its_own_certificate():
    make("0..0.1")
    assert [check(slips) for slips in ("0..0.1", "0..0.11")] == [0, 5]


def test_a_cost_is_a_ceiling_and_must_be_given_again(capsys):
    flags = ["--objective", "rules.py:steps"]
    make("0.1", *flags, "--forbid", "LEFT", "--forbid", "UP", "--forbid", "DOWN")
    assert [check("0.1", *flags), check("0.2", *flags), check("0", *flags)] == [0, 0, 5]
    assert check("0.1") == 2 and "--objective" in capsys.readouterr().err


def test_no_side_condition_goes_unchecked(capsys):
    make("0.1", *BUMP, "--at-least", "return", "0.75")
    assert check("0.1") == 2 and "AtMost(Reach(<lambda>), 0.3)" in capsys.readouterr().err
    assert check("0.1", "--at-most", "rules.py:steps", "9") == 2
    assert check("0.1", *BUMP) == 0
    assert check("0.1", *BUMP[:2], "0.1") == 5
    assert [check(slip, *BUMP, "--threshold", "0") for slip in ("0.13", "0.15")] == [0, 5]


def renamed(**names):
    env = gym.make("smpmc/Gridworld-v0", map="S.G", sensors="both")
    vars(env.unwrapped).update(names)
    return env


@pytest.mark.parametrize("measure", [sg.verify, sg.evaluate])
@pytest.mark.parametrize(
    ("names", "words"),
    [
        ({"action_names": ("LEFT", "DOWN", "UP", "RIGHT")}, "actions .*'RIGHT', 'UP'"),
        ({"feature_names": ("col", "row", "left", "down", "right", "up")}, "features"),
        ({"feature_categories": {"up": ("free", "goal", "wall", "hazard")}}, "values of up"),
    ],
)
def test_other_names_are_refused(measure, names, words):
    policy = tree_policy(Leaf(2), declared_interface(renamed()))
    with pytest.raises(ValueError, match=f"does not fit.*{words}"):
        measure(policy, renamed(**names))


def test_a_policy_with_no_names_fits_an_environment_that_has_been_given_some():
    named = declared_interface(renamed())
    columns = tuple(Feature(f"obs_{entry}", entry) for entry in range(6))
    nameless = replace(named, action_names=tuple("0123"), columns=columns)
    hidden = gym.wrappers.TransformObservation(renamed(), lambda seen: seen, None)
    for interface, env in ((nameless, renamed()), (named, hidden)):
        assert sg.evaluate(tree_policy(Leaf(2), interface), env, episodes=1).mean == 1


def test_the_command_refuses_other_names(capsys):
    make("0")
    assert check("0", "--set", "sensors=pose") == 2 and "('x', 'y')" in capsys.readouterr().err


def test_a_sampled_certificate_fails_only_if_it_is_refuted(tmp_path, capsys):
    (tmp_path / "darts.py").write_text(DARTS)
    quick, darts = ["--time-limit", "0.5"], runpy.run_path("darts.py")["Darts"]
    # The true mean is claimed. Few samples would show that as a bound, and few would refute it.
    claim = certificate(0.7, confidence=0.95, estimate=0.72, episodes=500, worst_episode=0.0)
    tree_policy(Leaf(0), observed_interface(darts), proved=claim).save("p.json")
    assert main(["check", "p.json", "darts.py:Darts", *quick]) == 0
    assert "is not refuted" in capsys.readouterr().out
    assert main(["check", "p.json", "darts.py:Darts", "--set", "skill=0.5", *quick]) == 5
    assert main(["check", "p.json", "darts.py:Darts", "--threshold", "0.7", *quick]) == 5
    assert "is NOT SHOWN" in capsys.readouterr().out
