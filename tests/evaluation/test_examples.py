import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import smpmc_gym as sg

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run


def test_tree_beside_rl(run, capsys):
    pytest.importorskip("stable_baselines3")
    pytest.importorskip("matplotlib")
    run("tree_beside_rl.py", "--steps=100", "--runs=1", "--max-nodes=3")
    assert re.search(
        r"tree +0\.1108 .*\nppo .*\nppo-sampled .*\ndqn .*\noracle", capsys.readouterr().out
    )
    assert Path("lakes.html").read_text().count("<img") == 6


def test_robot_to_c(run):
    worst = run("robot_to_c.py")["worst"]
    assert 0.9 < worst.low < sg.load("robot.json").certificate.value <= worst.high
    if shutil.which("cc"):
        subprocess.run(
            ["cc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-c", "robot.c"], check=True
        )


def test_verify_network(run):
    pytest.importorskip("stable_baselines3")
    assert 0.3 in run("verify_network.py", "--steps=1")["failing"]


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_ros_map_to_c(run):
    pytest.importorskip("matplotlib")
    made = run("ros_map_to_c.py")
    proved = made["policy"].certificate.value
    assert proved >= 0.95 and made["successes"] / 1000 == pytest.approx(proved, abs=0.025)
    assert Path("flat.png").stat().st_size


def test_network_to_tree(run):
    pytest.importorskip("stable_baselines3")
    made = run("network_to_tree.py", "--steps=300")
    assert made["policy"].certificate.value >= made["trained"].value * (1 - 1e-6)


def test_pole_to_c(run):
    pytest.importorskip("stable_baselines3")
    claim = run("pole_to_c.py", "--steps=1", "--time-limit=2")["policy"].certificate
    assert claim.confidence == 0.95 and 0 < claim.value < claim.estimate
    assert "policy_act" in Path("pole.c").read_text()


def test_door(run):
    claim = run("door.py", "--effort=4.5")["policy"].certificate
    assert claim.value > 0.9 and claim.constraints[0] <= 0.05
