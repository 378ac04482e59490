import csv
import json
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import smpmc_gym as sg
from smpmc_gym.cli import main

LAKES = "FrozenLake-v1 --vary success_rate=1/3,0.5,0.75"
OWN_FILE = """
import gymnasium as gym
import smpmc_gym as sg

class Chatty(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)
    def __init__(self, prize=1):
        print("hello")
        self.prize = {1: 1, 2: 2}[prize]
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}
    def step(self, action):
        return 1, self.prize * action, True, False, {}

family = sg.EnvFamily(Chatty, vary={"prize": [1, 2]})
fee = sg.Cost(lambda step: 5 - step.reward)
parity = lambda observation: {"odd": observation % 2}
takes = sg.Reach(lambda step: step.action == 1)
always = lambda observation: 1
gym.register("Chatty-v0", Chatty, kwargs={"prize": 2})
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Return a function that runs a command line, and gives its exit code and both outputs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])

    def run(line):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def data(run):
    def data(line):
        code, output, errors = run(line + " --json")
        assert code == 0, errors
        return json.loads(output, parse_constant=pytest.fail)

    return data


def test_synthesize_prints_the_tree_and_writes_its_files(run):
    code, output, errors = run(f"synthesize {LAKES} --max-nodes 3 -o p.json --c p.c --python p.py")
    policy = sg.load("p.json")
    assert (code, errors) == (0, "")
    assert policy.certificate.value == pytest.approx(0.110816846)
    assert output.startswith(str(policy)) and "0.110817" in output
    assert (Path("p.c").read_text(), Path("p.py").read_text()) == (
        policy.to_c(),
        policy.to_python(),
    )


@pytest.mark.parametrize(
    ("line", "value", "nodes"),
    [
        (f"{LAKES} --max-nodes 5", 0.165321202, 5),
        (f"{LAKES} --threshold 0.11", 0.110816846, 3),
        (f"{LAKES} --max-depth 1 --workers 2", 0.110816846, 3),
        ("FrozenLake-v1 --discount 0.99 --horizon none --table", 0.542026, None),
        ("FrozenLake-v1 --set is_slippery=false --forbid DOWN --table", 0, None),
        ("smpmc_gym:smpmc/Beetle-v0 --vary start=top_left,bottom_right --table", 1, None),
        ("smpmc_gym:beetle_family --max-nodes 1", 0, 1),
    ],
)
def test_flags_reach_the_search(data, line, value, nodes):
    answer = data(f"synthesize {line}")
    assert (answer["value"], answer["nodes"]) == (pytest.approx(value, rel=1e-5), nodes)


def test_an_infinite_value_is_valid_json(data):
    assert data("synthesize CliffWalking-v1 --forbid 1 --max-nodes 1")["value"] == "-inf"


@pytest.mark.filterwarnings("ignore:.*Overriding environment")
@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("own.py:Chatty --vary prize=1,2", 1),
        ("own.py:family --objective own.py:fee --features own.py:parity", 4),
        ("own.py:Chatty-v0", 2),
    ],
)
def test_a_users_file_is_read_and_what_it_prints_is_no_result(data, line, value):
    Path("own.py").write_text(OWN_FILE)
    assert data(f"synthesize {line}")["value"] == value


def test_a_text_map_is_a_family(data):
    Path("my map.txt").write_text("S?G\r\n", encoding="utf-16")
    answer = data("synthesize 'my map.txt' --set sensors=neighbors")
    assert (answer["value"], answer["worst_variant"]) == (0, {"blocked_0_1": True})


def test_evaluate_rolls_out_and_computes(run, data):
    value = data(f"synthesize {LAKES} --max-nodes 3 -o p.json")["value"]
    assert data(f"evaluate p.json {LAKES} --exact")["value"] == pytest.approx(value)
    code, _, _ = run(f"evaluate {LAKES} p.json --episodes 500 --csv r.csv")
    means = [float(row["mean"]) for row in csv.DictReader(Path("r.csv").read_text().splitlines())]
    assert (code, len(means), min(means)) == (0, 3, pytest.approx(value, abs=0.05))


def test_evaluate_names_a_variant_that_cannot_be_made(run):
    run(f"synthesize {LAKES} --max-nodes 1 -o p.json")
    code, _, errors = run("evaluate p.json FrozenLake-v1 --vary map_name=4x4,5x5")
    assert code == 2 and "map_name='5x5'" in errors


def test_compare_writes_its_table_and_its_page(run):
    pytest.importorskip("matplotlib")
    code, output, _ = run(
        f"compare {LAKES} --max-nodes 3 --methods tree,nominal --html c.html -o p.json"
    )
    assert code == 0 and "nominal" in output and "0.1108" in output
    assert "nominal" in Path("c.html").read_text()
    assert sg.load("p.json").n_nodes == 3


def test_compare_with_a_confidence_needs_no_model(data):
    (row,) = data("compare CartPole-v1 --methods random --episodes 5 --confidence 0.95")["agents"]
    assert not row["exact"] and 8 <= row["worst"] < 100


def test_solve_takes_the_command_that_export_prints(run, data):
    Path("m.txt").write_text("S.G")
    exported = data("export m.txt --vary slip=0,0.1 --horizon 2 --threshold 0.82 -o 'a b'")
    answer = data(exported["commands"]["solve"].removeprefix("smpmc-gym "))
    assert (answer["verdict"], answer["value"], answer["nodes"]) == ("unsat", None, None)
    assert answer["seconds"].keys() == {"load", "solve", "certify"}
    code, output, errors = run("solve 'a b'")
    assert code == 0 and "verdict: sat\nvalue: 1" in output
    assert "add --forall '^env_'" in errors


def test_no_policy_and_no_time_have_their_own_exit_codes(run):
    code, output, errors = run(f"synthesize {LAKES} --max-nodes 3 --threshold 0.2 --json")
    assert (code, json.loads(output)["verdict"]) == (3, "unsat")
    assert errors.startswith("smpmc-gym: infeasible: ")
    assert run("synthesize Taxi-v4 --time-limit 0.001")[:2] == (4, "")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("synthesize FrozenLake-v1 --max-nodes 0", "--max-nodes: must be a whole number"),
        ("synthesize FrozenLake-v1 --threshold nan", "--threshold: must be a finite number"),
        ("synthesize FrozenLake-v1 --time-limit -1", "--time-limit: must be a positive"),
        ("synthesize FrozenLake-v1 --horizon 0", "--horizon: must be env, none or"),
        ("synthesize FrozenLak-v1", "FrozenLake-v1"),
        ("synthesize FrozenLake-v1 --vary succes_rate=0.5", "Did you mean 'success_rate'"),
        ("synthesize FrozenLake-v1 --vary success_rate=", "KEY=V1,V2"),
        ("synthesize FrozenLake-v1 --vary a=1 --vary a=2", "names a twice"),
        ("synthesize FrozenLake-v1 --vary success_rate=1.5", "probabilit"),
        ("synthesize FrozenLake-v1 --vary map_name=4x4,5x5", "5x5"),
        ("synthesize FrozenLake-v1 --forbid JUMP", "LEFT, DOWN"),
        ("synthesize FrozenLake-v1 --table --max-nodes 3", "with --table"),
        ("synthesize CartPole-v1", "continuous"),
        ("synthesize lost.txt", "no map 'lost.txt'"),
        ("synthesize lost.py:Env", "no file 'lost.py'"),
        ("synthesize smpmc_gym:nothing", "defines no 'nothing'"),
        ("synthesize FrozenLake-v1 --objective reach", "FILE.py:NAME"),
        ("evaluate lost.json FrozenLake-v1", "lost.json"),
        ("compare FrozenLake-v1 --methods magic", "magic"),
        ("export FrozenLake-v1", "--output"),
        ("solve lost", "lost"),
    ],
)
def test_bad_input_gets_its_exit_code_and_no_traceback(run, line, message):
    code, output, errors = run(line)
    assert (code, output) == (2, "")
    assert "smpmc-gym: error: " in errors and message in errors and "Traceback" not in errors


@pytest.mark.parametrize("flags", ["-o no/p.json", "--html .", "-o same --c same"])
def test_output_files_are_checked_before_the_search(run, monkeypatch, flags):
    monkeypatch.setattr(sg, "synthesize", pytest.fail, raising=False)
    code, _, errors = run(f"synthesize FrozenLake-v1 {flags}")
    assert code == 2 and flags.split()[-1] in errors


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_does_not_cost_the_answer(run):
    code, output, errors = run(f"synthesize {LAKES} --max-nodes 1 --json -o /dev/full")
    assert (code, json.loads(output)["nodes"]) == (2, 1)
    assert "Cannot write /dev/full" in errors


def test_the_search_runs_on_a_dask_cluster(data):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        answer = data(f"synthesize {LAKES} --max-nodes 3 --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 0
    assert answer["value"] == pytest.approx(0.110816846)


def test_a_scheduler_that_does_not_answer_is_bad_input(run, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("smpmc_gym.cli.inputs._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        code, _, errors = run(f"solve . --scheduler tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert code == 2 and "no Dask scheduler answers" in errors


def test_ctrl_c_gives_the_best_policy_so_far():
    line = "synthesize FrozenLake8x8-v1 --max-nodes 41 --time-limit 100 --json --progress"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "smpmc_gym", *line.split()], **pipes) as process:
        next(report for report in process.stderr if "best" in report)
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=50)
    assert process.returncode == 0 and "Traceback" not in errors
    assert not json.loads(output)["optimal"]


def test_help_imports_no_solver():
    command = [sys.executable, "-X", "importtime", "-m", "smpmc_gym", "solve", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "--forall" in done.stdout and "argparse" in imported
    assert not imported & {"z3", "stormpy", "paynt", "numba", "matplotlib", "distributed"}


def test_side_conditions_and_the_mean(run, data):
    Path("own.py").write_text(OWN_FILE)
    assert data("synthesize own.py:family --over mean --start own.py:always")["value"] == 1.5
    limited = data("synthesize own.py:family --at-most own.py:takes 1/2 --at-least own.py:fee -1")
    assert (limited["value"], limited["constraints"]) == (0, [0, 5])
    assert data("synthesize own.py:family --mean-at-least return 1.5")["constraints"] == [1.5]
    assert run("synthesize own.py:family --at-least return 1.5")[0] == 3
    code, _, errors = run("synthesize own.py:family --at-most own.py:takes half")
    assert code == 2 and "--at-most: must be a finite number" in errors


def test_a_ros_map_is_a_family(data):
    Path("map.pgm").write_text("P2 3 2 255 254 205 254 254 254 254\n")
    settings = "negate: 0, occupied_thresh: 0.65, free_thresh: 0.196, origin: [-1, 0, 0]"
    Path("map.yaml").write_text(f"{{image: map.pgm, resolution: 1, {settings}}}")
    found = data("synthesize map.yaml --set start=-0.5,1.5 --set goal=1.5,1.5 --discount 0.5")
    assert (found["value"], found["worst_variant"]) == (0.5**3, {"blocked_0_1": True})


def test_a_saved_policy_with_relative_features_is_evaluated_and_started_from(data):
    value = data(f"synthesize {LAKES} --features relative --max-nodes 3 -o p.json")["value"]
    assert "row - col" in sg.load("p.json").feature_names
    exact = data(f"evaluate p.json {LAKES} --features relative --exact")
    assert exact["value"] == pytest.approx(value) and exact["mean"] > value
    assert data(f"synthesize {LAKES} --start p.json --threshold 0.05")["value"] >= 0.05


def test_masks_and_reset_options(data):
    track = "tests.evaluation.test_masks_and_options:Track --vary-options cell=0,4"
    assert data(f"synthesize {track}")["value"] == -2
    assert data(f"synthesize {track} --mask-actions")["value"] == -3


def test_a_range_goes_from_synthesis_to_an_exact_report(data):
    lakes = "FrozenLake-v1 --vary success_rate=1/3..0.9"
    found = data(f"synthesize {lakes} --max-nodes 3 -o lake.json")
    assert found["ranges"] == {"success_rate": [1 / 3, 0.9]}
    assert data(f"evaluate lake.json {lakes} --exact")["value"] == pytest.approx(found["value"])


def test_a_template_a_regret_and_an_effort(run):
    Path("tree.txt").write_text("if row <= 0:\n    ?\nelse:\n    DOWN\n", encoding="utf-16")
    flags = "--template tree.txt --over regret --effort 1 --max-nodes 3 --json"
    code, out, _ = run(f"synthesize {LAKES} {flags}")
    result = json.loads(out)
    assert (code, result["over"], result["nodes"]) == (0, "regret", 3)
    assert result["policy"].endswith("else:\n    DOWN")
