"""Sketches written for these tests, with values worked out by hand."""

import csv
import math
import random
from contextlib import suppress
from pathlib import Path

import pytest

import smpmc_gym as sg
from smpmc_gym.formats.sketch.costs import read_costs
from tests.formats.samples import DOORS, DRN, ROAD, THROWS, damaged
from tests.models import random_chains

SUITE = Path(__file__).parents[3] / "shared" / "paper-suite"


@pytest.mark.parametrize(
    ("model", "formula", "arguments", "value"),
    [
        (THROWS, 'Pmax=? [F "hit"]', {}, 15 / 16),
        (THROWS, 'Pmax=? [F "hit"]', {"forall": "^env"}, 3 / 4),
        (THROWS, 'Pmin=? [n<1 U "hit"]', {}, 1 / 4),
        (THROWS, "Pmax=? [F<=1 hit]", {}, 3 / 4),
        (THROWS, "Pmax=? [F n=0]", {}, 1),
        (THROWS, 'R{"throws"}max=? [F "hit"]', {}, math.inf),
        (THROWS, "Rmax=? [C<=2]", {}, 1.75),
        (DOORS, "Pmax=? [F won]", {}, 0.6),
        (DOORS, "Pmax=? [F won]", {"memory": 2}, 1),
        (DOORS, "Pmax=? [!(stage=2 & prize=2) U won]", {"memory": 2}, 0.6),
        (ROAD, "Rmin=? [F x=3]", {}, 6),
        (ROAD, "Rmin=? [Cdiscount=0.5]", {"nodes": 1}, 2 * (1 - 1 / 27)),
        (DRN, 'Rmin=? [F "done"]', {}, -1 / 0.333333),
    ],
)
def test_the_optimum(solve, model, formula, arguments, value):
    result = solve(model, formula, **arguments)
    assert (result.verdict, result.value, result.optimal) == ("sat", pytest.approx(value), True)


@pytest.mark.parametrize(("bound", "verdict"), [(">=0.75", "sat"), (">0.75", "unsat")])
def test_a_tie_meets_only_a_bound_that_is_not_strict(solve, capfd, bound, verdict):
    result = solve(THROWS, f'P{bound} [F "hit"]', forall="wind")
    assert (result.verdict, set(result.seconds)) == (verdict, {"load", "solve", "certify"})
    assert result.policy == ("aim = 3\ntries = 2" if verdict == "sat" else None)
    assert capfd.readouterr() == ("", "")


def test_a_tree_is_printed_in_the_sketchs_names(solve):
    result = solve(ROAD.replace("{0,1}", "{2}").replace("x<2", "x<3"), "Rmin=? [F x=3]", nodes=9)
    assert (result.value, result.nodes) == (4, 3)
    assert result.policy.split() == ["if", "x", "<=", "1:", "fast", "else:", "slow"]


def test_commands_with_one_label_are_actions_of_their_own(solve):
    twice = ROAD.replace("[fast] x<2", "[slow] x<2 & ice=1").replace(" [fast] true : 1;", "")
    result = solve(twice.replace("{0,1}", "{1}"), "Rmin=? [F x=3]")
    assert result.value == 5
    assert "action(x=0) = slow#2" in result.policy


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", " \t\r\n\r\n").encode("utf-8-sig"),
        lambda text: f"// café\n{text}".replace(" ", "\t").replace("};\n", "}; ").encode("utf-16"),
    ],
)
def test_files_read_the_same_as_people_save_them(solve, encode):
    costs = "aim 1 1\naim 2 2.5\ntries 1 2\n"
    result = solve(THROWS, 'Pmax=? [F "hit"];\n', costs, encode=encode, budget=3, forall="env")
    assert (result.value, result.policy) == (pytest.approx(1 - 0.6**2), "aim = 2\ntries = 2")


@pytest.mark.parametrize(
    ("model", "formula", "words"),
    [
        (THROWS.replace("init 0", "init"), "Pmax=? [F hit]", r"sketch\.templ, line 6"),
        (THROWS, "\nPmax=? [F hit", r"sketch\.props, line 2"),
        (THROWS, "P=? [F hit]", "a threshold"),
        (THROWS, "Pmax=? [F hit]\nPmin=? [F hit]", "line 2: only one property may ask"),
        (THROWS, "Pmax=? [G hit]", "not supported"),
        (ROAD.replace("x<2", "x<ice"), "Pmin=? [F x=3]", "whether fast can be taken"),
        (THROWS, None, r"Cannot read .*sketch\.props"),
        (THROWS.replace("aim/(aim", "2/(aim"), "Pmax=? [F hit]", "sum to"),
        (
            DOORS.replace("stage, ", "") + "hole int h in {1};",
            "Pmax=? [F won]",
            "different actions",
        ),
    ],
)
def test_a_faulty_sketch_gets_one_clear_error(solve, capfd, model, formula, words):
    with pytest.raises(sg.SketchError, match=words):
        solve(model, formula)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"nodes": 0}, "at least 1"),
        ({"forall": "("}, "regular"),
        ({"forall": "x"}, "matches no hole"),
    ],
)
def test_a_wrong_argument_is_named(solve, arguments, words):
    with pytest.raises(ValueError, match=words):
        solve(THROWS, "Pmax=? [F hit]", **arguments)


def test_running_out_of_time_is_no_verdict(solve):
    assert solve(THROWS, "P>=1 [F hit]", time_limit=1e-6).verdict == "unknown"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("p2 0 1,5", "such as 2"),
        ("p2 7 1", "from 0"),
        ("p0 0 1", "no controllable"),
        ("p3 0 2", "another"),
    ],
)
def test_a_faulty_cost_is_named_with_its_line(tmp_path, line, words):
    (tmp_path / "costs").write_text(f"p3 0 1\n{line}\n")
    with pytest.raises(sg.SketchError, match=f"line 2: .*{words}"):
        read_costs(tmp_path / "costs", random_chains(0))


def test_damaged_costs_raise_nothing_but_sketch_errors(tmp_path):
    rng, mdp, read = random.Random(0), random_chains(0), 0
    for _ in range(200):
        (tmp_path / "costs").write_text(damaged("p2 0 1\np3 1 2e3\n", rng), encoding="utf-8")
        with suppress(sg.SketchError):
            read += math.isfinite(read_costs(tmp_path / "costs", mdp).sum())
    assert 20 < read < 200


@pytest.mark.skipif(not SUITE.is_dir(), reason="the paper's suite is not beside the checkout")
@pytest.mark.parametrize(
    "name", ["c1/obstacles-2-3-mem2@13", "c2/cost-maze-b", "c3/mc-maze-a", "c4/pomdp-4x3-95-mem2-b"]
)
def test_published_verdicts(name):
    with (SUITE / "instances.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if row["instance"] == name)
    kinds = {"nodes": int, "memory": int, "forall": str, "budget": float}
    arguments = {key: kind(row[key]) for key, kind in kinds.items() if row[key]}
    assert sg.solve_sketch(SUITE / row["folder"], **arguments).verdict == row["published_verdict"]
