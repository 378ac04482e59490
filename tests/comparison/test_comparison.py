import csv
import io
import json
import random
from statistics import fmean

import pytest

import smpmc_gym as sg
from smpmc_gym.comparison.baselines.course import Course
from smpmc_gym.evaluation.setting import Setting
from tests.evaluation.oracles import memoryless_value, planned_value
from tests.policy.random_policies import HOSTILE


def right(_):
    return 2


@pytest.fixture(scope="module")
def unseen():
    return sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.4, 0.9]})


@pytest.fixture(scope="module")
def result(lakes, unseen):
    return sg.compare(lakes, held_out=unseen, max_nodes=5, steps=3000, runs=2, sizes=(1, 3))


def test_the_tree_and_the_sizes_have_their_known_values(result):
    tree = result["tree"]
    assert tree.score.worst.value == pytest.approx(0.165321202) == result.policy.certificate.value
    assert (tree.size, tree.unit) == (5, "node") and tree.seconds > 0
    values = {size: policy.certificate.value for size, policy in result.by_size.items()}
    assert values == pytest.approx({1: 0.040282184, 3: 0.110816846})


@pytest.mark.parametrize(("name", "combine"), [("random", fmean), ("oracle", max)])
def test_chance_and_the_oracle_match_dynamic_programming(result, lakes, unseen, name, combine):
    for score, family in ((result[name].score, lakes), (result[name].held_out, unseen)):
        expected = [planned_value(variant.make(), combine) for variant in family]
        assert list(score.values.values()) == pytest.approx(expected)
        assert (score.worst.value, score.mean.value) == pytest.approx(
            (min(expected), fmean(expected))
        )


def test_a_learner_is_reported_by_the_mean_and_the_range_of_its_runs(result, unseen):
    row = result["q-learning"]
    worsts = [min(memoryless_value(v.make(), agent) for v in unseen) for agent in row.agents]
    assert len(worsts) == 2
    assert row.held_out.worst == pytest.approx((fmean(worsts), min(worsts), max(worsts)))


def test_nominal_is_the_best_table_of_the_middle_variant(result):
    best = sg.synthesize(sg.EnvFamily("FrozenLake-v1", success_rate=0.5), tree=False).certificate
    assert result["nominal"].score.values[{"success_rate": 0.5}] == pytest.approx(best.value)
    assert "best table for success_rate=0.5." in str(result)


def test_q_learning_finds_the_shortest_way_along_the_cliff():
    result = sg.compare("CliffWalking-v1", methods="q-learning", steps=20_000, runs=1)
    assert result["q-learning"].score.worst.value == pytest.approx(-13)


@pytest.mark.parametrize(
    ("objective", "kept"), [(sg.Return(), 1), (sg.Cost(lambda s: s.reward), 3)]
)
def test_training_keeps_its_best_checkpoint(lakes, objective, kept):
    course = Course(Setting.of(None, sg.build_model(lakes, objective), objective, None))
    run = course.best_of(enumerate(lambda _, action=action: action for action in (2, 3, 1, 2)))
    assert run.agent(0) == kept
    assert [point.steps for point in run.curve] == [0, 1, 2, 3]


def test_held_out_values_are_marked_as_not_certified(result):
    assert "held-out worst*" in str(result) and "No certificate covers them" in str(result)
    assert {record["held_out_certified"] for record in result.records()} == {False}


def test_a_share_is_held_out_of_synthesis():
    family = sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [0.3, 0.5, 0.7, 0.9]})
    result = sg.compare(family, methods=["tree"], held_out=0.25, max_nodes=1)
    certified, unseen = set(result.policy.certificate.values), set(result["tree"].held_out.values)
    assert (len(certified), len(unseen), len(certified | unseen), len(family)) == (3, 1, 4, 4)


def test_an_agent_that_cannot_read_the_held_out_variants_leaves_a_note():
    result = sg.compare("FrozenLake-v1", methods=["tree"], held_out="FrozenLake8x8-v1", max_nodes=1)
    assert result["tree"].held_out is None and "tree cannot act in the held-out" in str(result)


def test_rollouts_stand_in_where_verify_does_not_apply(lakes):
    agents = {"dice": lambda _: random.randrange(4), "right": right}
    result = sg.compare(lakes, methods=["random"], agents=agents, episodes=500)
    assert [record["exact"] for record in result.records()] == [False, True, True]
    mean = result["dice"].score.mean
    assert abs(mean.value - result["random"].score.mean.value) < mean.high - mean.low < 0.02
    pole = sg.compare("CartPole-v1", methods=(), agents={"left": lambda _: 0}, episodes=20)
    assert 8 < pole["left"].score.worst.low < pole["left"].score.worst.high < 11


def test_records_csv_and_json_agree(result, tmp_path):
    result.to_csv(tmp_path / "table.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "table.csv").read_text())))
    agents = json.loads(result.to_json())["agents"]
    for record, row, agent in zip(result.records(), rows, agents, strict=True):
        assert record["held_out_mean"] == float(row["held_out_mean"]) == agent["held_out_mean"]


def test_names_stay_text():
    names = [*HOSTILE, "+1", "-1", "@x", " =1", "\t=1"]
    result = sg.compare(
        "CliffWalking-v1", sg.Return(horizon=2), methods=(), agents=dict.fromkeys(names, right)
    )
    rows = list(csv.reader(io.StringIO(result.to_csv())))[1:]
    assert [float(row[1]) for row in rows] == [-2] * len(names)
    assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in rows)
    assert [agent["agent"] for agent in json.loads(result.to_json())["agents"]] == names
    assert len(str(result).splitlines()) == 3 + len(names)
    assert "<script" not in result._repr_html_()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"methods": ["sarsa"]}, ValueError, "no method 'sarsa'"),
        ({"methods": []}, ValueError, "nothing to compare"),
        ({"agents": [right]}, TypeError, "agents must name each one"),
        ({"agents": {"tree": right}}, ValueError, "both agents and methods"),
        ({"held_out": 1.5}, ValueError, "between 0 and 1"),
        ({"held_out": sg.EnvFamily("FrozenLake-v1", success_rate=0.5)}, ValueError, "shares a"),
        ({"steps": 0}, ValueError, "steps"),
        ({"runs": 0}, ValueError, "runs"),
        ({"sizes": 3}, TypeError, "sizes must be a list"),
        ({"max_node": 3}, TypeError, "no argument 'max_node'"),
    ],
)
def test_wrong_arguments_are_named(lakes, options, error, message):
    with pytest.raises(error, match=message):
        sg.compare(lakes, **options)


@pytest.mark.filterwarnings("error")
def test_a_poor_tree_is_explained_in_the_report():
    family = sg.gridworld_family("S?G", max_episode_steps=5)
    result = sg.compare(family, methods=["tree", "nominal"], sizes=[1])
    assert any(note.startswith("tree: ") and "blocked_0_1" in note for note in result.notes)
