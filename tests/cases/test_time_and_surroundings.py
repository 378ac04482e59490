"""The promise about time, published sketches, and hostile surroundings.

No test depends on the machine's speed: time passes only where a test says so.
"""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import gymnasium as gym
import numba
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym import _deadline, cli
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.check import compiling, jit
from smpmc_gym.envs.family import record_of
from smpmc_gym.export.setup import construct
from smpmc_gym.formats.sketch.program import composition
from smpmc_gym.model import unfolding
from smpmc_gym.solve import certify


@pytest.fixture
def clock(monkeypatch):
    """The clock of all deadlines. It stands still until a test moves `now`."""
    fake = SimpleNamespace(now=time.monotonic())
    monkeypatch.setattr(_deadline, "time", SimpleNamespace(monotonic=lambda: fake.now))
    return fake


def takes(clock, monkeypatch, module, name, seconds):
    """Let each call of a function take so long, and return the list of its calls."""
    function, calls = getattr(module, name), []

    def slowly(*arguments, **keywords):
        clock.now += seconds
        calls.append(arguments)
        return function(*arguments, **keywords)

    monkeypatch.setattr(module, name, slowly)
    return calls


def sketch(folder, model, question):
    (folder / "sketch.templ").write_text(model)
    (folder / "sketch.props").write_text(question)
    return folder


def lake(**_):
    return gym.make("FrozenLake-v1")


def test_a_slow_where_ends_with_the_limit(clock):
    def where(params):
        clock.now += 0.01
        return params["a"] == params["b"] == 0

    family = sg.EnvFamily(lake, vary=dict.fromkeys("abc", range(300)), where=where)
    began = clock.now
    with pytest.raises(sg.Undecided):
        sg.synthesize(family, time_limit=1)
    assert clock.now - began < 1.5


def test_a_billion_seeds_are_never_written_out():
    family = sg.EnvFamily("FrozenLake-v1", seeds=range(10**9))
    assert len(family) == 10**9 and family[-1].params == {"seed": 10**9 - 1}
    assert len(sg.evaluate(lambda _: 1, family, episodes=1, max_variants=3)) == 3
    with pytest.raises(sg.ExportError, match="1,000,000,000 variants"):
        sg.synthesize(family)
    with pytest.raises(ValueError, match="too many to list"):
        sg.EnvFamily(lake, vary={"a": range(10**9)})


def test_a_large_memory_is_left_at_the_limit(clock, monkeypatch):
    released, product = threading.Event(), unfolding._product

    def endless(*arguments):
        clock.now += 2
        released.wait(60)
        return product(*arguments)

    monkeypatch.setattr(unfolding, "MANY_BRANCHES", 100)
    monkeypatch.setattr(unfolding, "_product", endless)
    with pytest.raises(sg.Undecided):
        sg.synthesize("FrozenLake-v1", memory=2, time_limit=1)
    released.set()


CLIMBER = """mdp
module climber
  at : [0..2];
  [safe] at = 0 -> 0.375 : (at'=1) + 0.625 : true;
  [leap] at = 0 -> 0.6 : (at'=1) + 0.4 : (at'=2);
endmodule
"""


def test_a_memory_that_no_machine_holds_is_refused(tmp_path):
    with pytest.raises(ValueError, match="memory=100000 makes the model too large"):
        sg.synthesize("FrozenLake-v1", memory=10**5)
    with pytest.raises(ValueError, match="memory=100000 makes the model too large"):
        sg.solve_sketch(sketch(tmp_path, CLIMBER, "Pmax=? [F at=1]"), memory=10**5)


def test_modules_are_not_multiplied_out_beyond_the_limit(clock, monkeypatch, tmp_path):
    coin = "module m{0} x{0}:bool; [go] true -> 0.5:(x{0}'=true) + 0.5:(x{0}'=false); endmodule\n"
    folder = sketch(tmp_path, "mdp\n" + "".join(map(coin.format, range(24))), "Pmax=? [F x0 & x1]")
    mixed, began = composition.mixed, clock.now

    def timed(branches):
        for branch in branches:
            clock.now += 0.001
            assert clock.now - began < 1.5
            yield branch

    monkeypatch.setattr(composition, "mixed", lambda branches: mixed(timed(branches)))
    assert sg.solve_sketch(folder, time_limit=1).verdict == "unknown"


def test_many_unknown_cells_take_few_environments(clock, monkeypatch):
    family = record_of(sg.gridworld_family(["S" + "?" * 300 + "G"], max_blocked=1))
    made = takes(clock, monkeypatch, construct, "make", 0)
    assert len(construct.unread_parameters(family)) == 300
    assert len(made) < 50


def test_a_test_by_identity_is_found_among_many_parameters():
    class Switches(gym.Env):
        def __init__(self, **switches):
            self.params = sg.Parameters(switches)
            self.bias = (switches["s7"] is True) - (switches["s30"] is True)

    family = sg.EnvFamily(Switches, vary={f"s{i}": [False, True] for i in range(40)})
    assert construct.unread_parameters(record_of(family)) == set(range(40)) - {7, 30}


@pytest.fixture(scope="module")
def many_lakes():
    rates = np.linspace(0.5, 0.9, 150).tolist()
    family = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": rates}, desc=["SF", "HG"])
    return sg.build_model(family, time_limit=None)


def test_a_full_check_that_is_cut_short_keeps_the_policy(clock, monkeypatch, many_lakes):
    whole = sg.synthesize(many_lakes, max_nodes=1, certify="full").certificate
    assert len(whole.values) == 150
    takes(clock, monkeypatch, certify, "storm_total", 0.05)
    began = clock.now
    with pytest.warns(UserWarning, match=r"Storm had checked \d+ of the 150 variants"):
        cut = sg.synthesize(many_lakes, max_nodes=1, certify="full", time_limit=4).certificate
    assert cut.value == whole.value and 21 < len(cut.values) < 150
    assert clock.now - began < 4 + 2


def test_a_slow_storm_checks_fewer_variants_and_keeps_the_policy(clock, monkeypatch, many_lakes):
    takes(clock, monkeypatch, certify, "storm_total", 1)
    began = clock.now
    proved = sg.synthesize(many_lakes, max_nodes=1, time_limit=3).certificate
    assert proved.value == pytest.approx(proved.values[proved.worst_variant])
    assert clock.now - began <= 3 + 2


def test_ctrl_c_ends_a_compilation_and_a_time_limit_does_not(capsys):
    deadline, released, ended, outcome = Deadline(0), threading.Event(), threading.Event(), []
    compiling.load(lambda: outcome.append(numba.njit(lambda: 1)()), "one", deadline)

    def compile_two():
        try:
            numba.njit(lambda: 2)()
            deadline.interrupt()
            released.wait(60)
            outcome.append(numba.njit(lambda: 3)())
        finally:
            ended.set()

    with pytest.raises(OutOfTime):
        compiling.load(compile_two, "two", deadline)
    released.set()
    assert ended.wait(60) and outcome == [1]
    assert "compiling one" in capsys.readouterr().err


def test_sigterm_saves_the_policy_even_if_it_comes_twice(monkeypatch, tmp_path):
    path, synthesize = tmp_path / "lake.json", sg.synthesize

    def terminate(line):
        if "best value" in line:
            os.kill(os.getpid(), signal.SIGTERM)
            os.kill(os.getpid(), signal.SIGTERM)

    told = {"progress": terminate}
    monkeypatch.setattr(sg, "synthesize", lambda *a, **named: synthesize(*a, **named | told))
    arguments = ["synthesize", "FrozenLake8x8-v1", "--max-nodes", "31", "--time-limit", "600"]
    monkeypatch.setattr("sys.argv", ["smpmc-gym", *arguments, "-o", str(path)])
    monkeypatch.setattr(cli, "gc", SimpleNamespace(set_threshold=int, freeze=int))
    before = signal.getsignal(signal.SIGTERM)
    try:
        assert cli.main() == 0
    finally:
        signal.signal(signal.SIGTERM, before)
    assert not sg.load(path).certificate.optimal


def double(x):
    return 2 * x


@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_a_damaged_cache_is_mended(monkeypatch, tmp_path, suffix):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    jit.kernel(double)(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert jit.kernel(double)(2) == 4
    again = jit.kernel(double)
    assert again(3) == 6 and sum(again.stats.cache_hits.values()) == 1


def test_a_full_disk_costs_only_the_cache(monkeypatch, tmp_path):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert jit.kernel(double)(2) == 4


def test_a_process_that_may_have_no_children_works_alone(monkeypatch, lakes):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    policy = sg.synthesize(lakes, max_nodes=3, workers=2)
    assert policy.certificate.value == pytest.approx(0.110816846)


@pytest.mark.parametrize(
    ("question", "answer", "warns"),
    [
        ("Pmax=? [F<=2 at=1]", 0.609375, True),
        ("P>=0.72 [F<=2 at=1]", None, True),
        ("P>=0.75 [F<=2 at=1]", None, True),
        ("P>0.75 [F<=2 at=1]", None, False),
        ("Pmax=? [F<=1 at=1]", 0.6, False),
        ("Pmax=? [F at=1]", 1, False),
    ],
)
def test_a_sketch_warns_where_counting_steps_does_better(tmp_path, question, answer, warns):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        result = sg.solve_sketch(sketch(tmp_path, CLIMBER, question))
    assert result.value == pytest.approx(answer)
    assert [str(warning.message) for warning in warned] == list(result.notes)
    assert ["gets 0.75." in note for note in result.notes] == [True] * warns


@pytest.mark.parametrize(
    ("pays", "name", "value"),
    [(("3", "2"), '{"rew0"}', 3), (("3", "2"), '{""}', 3), (("3, 1", "2, 5"), '{"rew1"}', 5)],
)
def test_rewards_with_no_names_have_storms(tmp_path, pays, name, value):
    model = (
        "@type: MDP\n@parameters\n\n@nr_states\n2\n@nr_choices\n3\n@model\nstate 0 init\n"
        "\taction 0 [{}]\n\t\t1 : 1\n\taction 1 [{}]\n\t\t1 : 1\n"
        "state 1 home\n\taction 0\n\t\t1 : 1\n"
    )
    folder = sketch(tmp_path, model.format(*pays), f'R{name}max=? [F "home"]')
    assert sg.solve_sketch(folder).value == value


def test_an_observable_stands_for_a_label(tmp_path):
    model = """pomdp
observable "begun" = place > 0;
observable "docked" = place = 3;
observable "lost" = place = 4;
module boat
  place : [0..4];
  [launch] place = 0 -> 0.7 : (place'=1) + 0.3 : (place'=2);
  [port] place = 1 | place = 2 -> (place'=place + 2);
  [starboard] place = 1 | place = 2 -> (place'=5 - place);
  [stay] place > 2 -> true;
endmodule
"""
    folder = sketch(tmp_path, model, 'Pmax=? [F "docked"]')
    assert sg.solve_sketch(folder).value == pytest.approx(0.7)


def test_an_agent_that_cannot_go_to_a_worker_is_named():
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as threads, pytest.raises(TypeError, match="sent to a worker"):
        sg.evaluate(lambda _: int(lock.locked()), "FrozenLake-v1", episodes=1, executor=threads)
