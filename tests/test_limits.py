"""Time limits, Ctrl-C, threads, long-lived processes and read-only installs.

The bounds on time are loose: they tell a limit that holds from one that does not.
"""

import gc
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import pytest

import smpmc_gym as sg
from smpmc_gym import _budget
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.check import storm
from smpmc_gym.solve import anytime
from tests.lakes import three_maps, three_rates

SLACK = 4


@pytest.fixture(scope="module")
def hard():
    """A family whose smallest good tree cannot be proved in any time that a test has."""
    family = sg.EnvFamily("FrozenLake8x8-v1", vary={"success_rate": [0.4, 0.6]})
    sg.synthesize(family, max_nodes=1)
    return family


def slow_lake(steps):
    time.sleep(0.01)
    return gym.make("FrozenLake-v1", max_episode_steps=steps)


@pytest.fixture
def slow_export():
    return sg.EnvFamily(slow_lake, vary={"steps": range(1, 5001)})


@pytest.fixture
def slow_storm(monkeypatch):
    check, released = storm._check, threading.Event()
    monkeypatch.setattr(storm, "_QUICK_WORK", 0)
    monkeypatch.setattr(storm, "_check", lambda *arguments: released.wait(60) and check(*arguments))
    yield
    released.set()


@pytest.fixture(params=["time limit", "Ctrl-C"])
def stopped(request):
    """Return a `synthesize` that is told to stop after 1.5 s, and check that it does."""

    def call(family, **arguments):
        ctrl_c = threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT))
        before, started = signal.signal(signal.SIGINT, signal.default_int_handler), time.monotonic()
        if request.param == "Ctrl-C":
            ctrl_c.start()
        try:
            limit = None if request.param == "Ctrl-C" else 1.5
            return sg.synthesize(family, time_limit=limit, **arguments)
        finally:
            ctrl_c.cancel()
            assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
            assert time.monotonic() - started < 1.5 + SLACK

    return call


@pytest.mark.parametrize("workers", [1, 2])
def test_a_search_that_is_stopped_returns_its_best_with_honest_flags(hard, stopped, workers):
    policy = stopped(hard, max_nodes=31, workers=workers)
    proved = policy.certificate
    assert not proved.optimal
    assert proved.value == pytest.approx(sg.verify(policy, hard).value)
    assert proved.bound > proved.value


def test_a_search_that_is_stopped_with_nothing_is_undecided(hard, stopped):
    table = sg.synthesize(hard, tree=False, time_limit=1)
    with pytest.raises(sg.Undecided, match="no proof"):
        stopped(hard, threshold=table.certificate.value, max_nodes=21)


def test_an_export_that_is_stopped_is_undecided(slow_export, stopped):
    with pytest.raises(sg.Undecided, match=r"in export \(\d+ of 5,000 variants"):
        stopped(slow_export)


def test_a_policy_whose_certification_is_stopped_is_not_returned(hard, slow_storm, stopped):
    with pytest.raises(sg.Undecided, match="no certified policy"):
        stopped(hard, max_nodes=1)


def test_the_last_certified_policy_comes_back_if_a_better_one_is_cut_short(hard, monkeypatch):
    certify, certified = anytime.certify, []

    def only_once(problem, solution, **arguments):
        if certified:
            raise OutOfTime
        certified.append(solution.value)
        return certify(problem, solution, **arguments)

    monkeypatch.setattr(anytime, "certify", only_once)
    monkeypatch.setattr(_budget, "FIRST_CHECKPOINT", 0)
    policy = sg.synthesize(hard, max_nodes=31, time_limit=3)
    assert [policy.certificate.value] == certified
    assert "could not be certified in time" in policy.notes[0]


def test_a_slow_certification_does_not_lose_the_best_policy(hard, monkeypatch):
    certify, shown = anytime.certify, []

    def slowly(*arguments, **settings):
        time.sleep(0.6)
        return certify(*arguments, **settings)

    def press_ctrl_c_at_the_next_better_tree(line):
        if "best value" in line:
            shown.append(float(line.split("best value ")[1].split()[0]))
            if shown[-1] > shown[0] and len(set(shown[:-1])) == 1:
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(anytime, "certify", slowly)
    monkeypatch.setattr(_budget, "FIRST_CHECKPOINT", 0)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        policy = sg.synthesize(hard, max_nodes=31, progress=press_ctrl_c_at_the_next_better_tree)
    finally:
        signal.signal(signal.SIGINT, before)
    assert policy.certificate.value == pytest.approx(max(shown), rel=1e-5) != shown[0]


class Pigeons(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(16), gym.spaces.Discrete(15)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.pigeon = int(self.np_random.integers(16))
        return self.pigeon, {}

    def step(self, action):
        return self.pigeon, 0.0, True, False, {}


def test_z3_is_stopped_in_the_middle_of_a_hard_formula(hard, stopped):
    with pytest.raises(sg.Undecided, match="no proof"):
        stopped(Pigeons, tree=False, constraints=[sg.DifferentAction(*range(16))])


def test_calls_from_two_threads_are_right():
    family = three_rates()
    jobs = [(family, 7), (three_maps(), 5), (family, 5), (family, 3)]

    def value(job):
        keeps = sg.Formula(lambda p: p.action(0) >= 0)
        return sg.synthesize(job[0], max_nodes=job[1], constraints=[keeps]).certificate.value

    with ThreadPoolExecutor(2) as threads:
        values = list(threads.map(value, jobs))
    assert values == pytest.approx([0.457263068, 0.136878743, 0.165321202, 0.110816846])


@pytest.mark.skipif(sys.platform != "linux", reason="reads the resident size from /proc")
def test_a_hundred_calls_do_not_grow_the_process():
    vary = {"success_rate": [0.5, 0.75]}
    family = sg.EnvFamily("FrozenLake-v1", vary=vary, desc=["SF", "HG"], max_episode_steps=10)

    def mebibytes_after(calls):
        for seed in range(calls):
            sg.synthesize(family, max_nodes=3, seed=seed)
        gc.collect()
        return (
            int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20
        )

    before = mebibytes_after(20)
    assert mebibytes_after(100) - before < 30


def test_an_install_with_nowhere_to_cache_compiles_says_so_and_keeps_its_time_limit(tmp_path):
    package = tmp_path / "smpmc_gym"
    shutil.copytree(Path(sg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in the place of a folder does.
    (blocked := package / "check" / "__pycache__").touch()
    environment = os.environ | dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked)
    )
    code = "import smpmc_gym as s; print(s.synthesize('CliffWalking-v1', time_limit=8).n_nodes)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.stdout, "compiling" in done.stderr) == ("5\n", True), done.stderr
