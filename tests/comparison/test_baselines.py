"""The learners' settings and curves, the other tools' trees, and families with no whole model."""

import json
import signal
import sys

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym import cli
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.comparison import contest
from smpmc_gym.comparison.baselines import dtpaynt, viper
from smpmc_gym.comparison.baselines.course import Course
from smpmc_gym.comparison.baselines.trees import ANY_ACTION
from smpmc_gym.evaluation.setting import Setting
from smpmc_gym.model.tree import Leaf, Split
from tests.evaluation.oracles import memoryless_value
from tests.evaluation.test_stochastic import lake_value


@pytest.fixture(scope="module")
def model(lakes):
    return sg.build_model(lakes, time_limit=None)


@pytest.fixture(scope="module")
def learnt(model):
    options = {"q_learning": {"steps": 2000}}
    return sg.compare(model, methods=["q-learning", "random"], runs=3, options=options)


def test_the_interval_over_runs_is_students(learnt):
    stats, row = pytest.importorskip("scipy.stats"), learnt["q-learning"]
    worsts = [max(point.worst for point in curve) for curve in row.curves]
    low, high = stats.t.interval(0.95, 2, np.mean(worsts), stats.sem(worsts))
    assert (row.score.worst.value, row.score.worst_margin) == pytest.approx(
        ((low + high) / 2, (high - low) / 2)
    )
    assert learnt.records()[0]["worst_margin"] == row.score.worst_margin and "±" in str(learnt)


def test_a_learner_has_a_curve_for_each_run_and_its_own_steps(learnt):
    curves = learnt["q-learning"].curves
    assert [[point.steps for point in curve] for curve in curves] == [[*range(200, 2001, 200)]] * 3
    assert "get 2,000 steps" in str(learnt)


def test_a_learner_is_also_valued_as_it_draws(learnt, lakes):
    row = learnt["q-learning-sampled"]
    tables = [np.array([agent.agent(cell) for cell in range(16)]) for agent in row.agents]
    worsts = [min(lake_value(variant.make(), table) for variant in lakes) for table in tables]
    assert row is learnt["q-learning"].sampled and len(learnt) == 2
    assert row.score.worst.value == pytest.approx(np.mean(worsts))


def test_plot_learning_draws_the_mean_of_the_runs(learnt):
    pytest.importorskip("matplotlib")
    worst, _ = sg.plot_learning(learnt).axes
    runs = [[point.worst for point in curve] for curve in learnt["q-learning"].curves]
    assert worst.lines[0].get_ydata() == pytest.approx(np.mean(runs, axis=0))
    assert set(worst.lines[2].get_ydata()) == {learnt["random"].score.worst.value}
    with pytest.raises(ValueError, match="no learner"):
        sg.plot_learning(sg.verify(lambda _: 0, "FrozenLake-v1"))


def test_agents_that_tie_keep_markers_of_their_own():
    pytest.importorskip("matplotlib")
    family = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": np.linspace(0.4, 0.9, 25)})
    twins = sg.compare(family, methods=(), agents=dict.fromkeys("abc", lambda _: 3))
    marks = [line for line in sg.plot_values(twins).axes[0].lines if line.get_ls() == "None"]
    places = [x for line in marks for x in line.get_xdata()]
    assert len(marks) == 3 and np.diff(sorted(places)).min() > 3


class Corridor(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(9), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        self.cell = 0
        return 0, {}

    def step(self, action):
        self.cell += int(action)
        return self.cell, float(self.cell == 8), self.cell == 8, False, {}


@pytest.mark.parametrize(("replays", "value"), [(None, 1), (True, 1), (False, 0)])
def test_q_learning_learns_a_whole_way_from_one_reward(replays, value):
    options = {"q-learning": {"replays": replays}}
    result = sg.compare(Corridor, methods="q-learning", steps=40, runs=1, options=options)
    assert result["q-learning"].score.worst.value == value


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"q-learning": 3}, TypeError, "settings by method"),
        ({"gamma": 0.9}, TypeError, "settings by method"),
        ({"ppo": {}}, ValueError, "not among the methods"),
        ({"q-learning": {"gama": 0.9}}, ValueError, "Did you mean 'gamma'"),
        ({"q-learning": {"gamma": 2}}, ValueError, "gamma must be between"),
        ({"q-learning": {"steps": 0}}, ValueError, "q-learning's steps"),
        ({"random": {"steps": 3}}, ValueError, "It has: none"),
    ],
)
def test_wrong_options_are_named(lakes, options, error, message):
    with pytest.raises(error, match=message):
        sg.compare(lakes, options=options)


@pytest.mark.parametrize(("method", "module"), [("viper", "sklearn"), ("dtpaynt", "paynt")])
def test_a_missing_extra_is_named(monkeypatch, lakes, method, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"smpmc-gym\[{method}\]"):
        sg.compare(lakes, methods=method)


def test_viper_finds_the_tree_behind_a_teacher(model):
    pytest.importorskip("sklearn")

    class Teacher:
        def scores(self, cell):
            return np.eye(4)[0 if cell == 4 else 1]

        def __call__(self, cell):
            return int(self.scores(cell).argmax())

    course, settings = Course(Setting.of(None, model, None, None)), viper.ViperSettings(rounds=2)
    *_, (_, tree) = viper.distil(Teacher(), course, 7, 0, settings)
    *_, (_, small) = viper.distil(Teacher(), course, 3, 0, settings)
    assert [tree(cell) for cell in (0, 1, 4, 8, 9)] == [1, 1, 0, 1, 1]
    assert small.size[0] <= 3 < tree.size[0] <= 7


def test_dtpaynt_finds_the_best_tree_of_the_nominal_variant(lakes, model):
    pytest.importorskip("paynt")
    row = sg.compare(model, methods="dtpaynt", max_nodes=3, time_limit=None)["dtpaynt"]
    best = sg.synthesize(sg.EnvFamily("FrozenLake-v1", success_rate=0.5), max_nodes=3).certificate
    assert row.size == 3
    assert memoryless_value(lakes[1].make(), row.agents[0]) == pytest.approx(best.value)


def test_paynts_text_is_read_with_its_booleans():
    lines = ["if f1:", "a2", "else:", "if f0<=-1:", "__random__", "else:", "a0"]
    expected = Split(1, 0, Split(0, -1, ANY_ACTION, Leaf(0)), Leaf(2))
    assert dtpaynt._parsed(iter(lines)) == expected


class Dials(gym.Env):
    """A million states, of which a good policy meets ten."""

    observation_space, action_space = gym.spaces.MultiDiscrete([10] * 6), gym.spaces.Discrete(6)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(6, int)
        return self.x.copy(), {}

    def step(self, dial):
        if self.np_random.random() < 0.9:
            self.x[dial] = min(self.x[dial] + 1, 9)
        return self.x.copy(), -1.0, bool(self.x[0] == 9), False, {}


def test_a_lone_search_needs_no_whole_model(monkeypatch):
    monkeypatch.delattr(contest, "held_model")
    family = sg.EnvFamily(Dials, max_episode_steps=100, max_states=300)
    result = sg.compare(family, methods="tree", max_nodes=1, threshold=-11, time_limit=None)
    assert result["tree"].score.worst.value == pytest.approx(-10)


def test_a_family_that_is_too_large_loses_only_the_oracle():
    family = sg.EnvFamily(Dials, max_episode_steps=100, max_states=300)
    methods, first = ["q-learning", "random", "oracle"], {"first": lambda _: 0}
    result = sg.compare(family, methods=methods, agents=first, steps=1, runs=1, episodes=3)
    assert [row.name for row in result] == ["first", "q-learning", "random"]
    assert result["first"].score.exact and result["first"].score.worst.value == pytest.approx(-10)
    assert "no whole model" in str(result) and "oracle is left out" in str(result)


def test_the_export_has_the_time_limit(monkeypatch, lakes):
    def too_slow(*arguments):
        assert arguments[-1].deadline.remaining <= 100
        raise OutOfTime

    monkeypatch.setattr(contest, "held_model", too_slow)
    result = sg.compare(lakes, methods=["tree", "oracle"], max_nodes=3, time_limit=100)
    assert [row.score.worst.value for row in result] == pytest.approx([0.110816846])
    pytest.importorskip("paynt")
    with pytest.raises(ValueError, match="dtpaynt needs an exact model"):
        sg.compare(lakes, methods="dtpaynt", time_limit=100)


def test_ctrl_c_in_a_search_ends_the_comparison_with_that_tree():
    def press(line):
        if "best value" in line and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    pressed, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        options = {"tree": {"progress": press}}
        result = sg.compare("FrozenLake8x8-v1", max_nodes=31, time_limit=600, options=options)
    finally:
        signal.signal(signal.SIGINT, before)
    assert [row.score.worst.value for row in result] == [
        pytest.approx(result.policy.certificate.value)
    ]
    assert "Ctrl-C ended the comparison" in str(result)


def test_the_same_table_works_with_no_model():
    methods, short = ["tree", "q-learning", "random", "oracle"], sg.Return(horizon=12)
    with pytest.raises(sg.ExportError):
        sg.compare("CartPole-v1", short, methods=methods)
    budget = {"steps": 100, "runs": 1, "episodes": 50, "threshold": 11}
    result = sg.compare("CartPole-v1", short, methods=methods, confidence=0.95, **budget)
    assert [(row.name, row.score.exact) for row in result] == [(m, False) for m in methods[:3]]
    assert result["tree"].score.worst.value > 11 and 10 < result["random"].score.worst.value < 12
    assert "with 95 % confidence" in str(result)


def test_the_command_line_takes_settings_and_any_agent(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    (tmp_path / "dice.py").write_text("def odds(cell):\n    return [0.25] * 4\n")
    agent, picture = f"{tmp_path / 'dice.py'}:odds", tmp_path / "curves.svg"
    assert cli.main(["evaluate", agent, "FrozenLake-v1", "--stochastic", "--exact", "--json"]) == 0
    value = json.loads(capsys.readouterr().out)["value"]
    flags = ["--methods", "q-learning,random", "--options", "q-learning.steps=30", "--runs", "1"]
    assert (
        cli.main(["compare", "FrozenLake-v1", *flags, "--json", f"--plot-learning={picture}"]) == 0
    )
    learner, chance = json.loads(capsys.readouterr().out)["agents"]
    assert learner["curves"][0][-1]["steps"] == 30 and picture.exists()
    assert chance["worst"] == pytest.approx(value)
