"""What is refused, and how a range goes through reports, files, pictures and training."""

import math
import random

import numpy as np
import pytest

import smpmc_gym as sg
from tests.ranges.toys import bets, lakes, two_alike

SOME = sg.Range(0.2, 0.6)


@pytest.mark.parametrize(
    "play",
    [
        lambda rng, p, q: p,
        lambda rng, p, q: [1, 2][int(3 * p)],
        lambda rng, p, q: len(range(round(10 * p))),
        lambda rng, p, q: float(p > 0.5),
        lambda rng, p, q: float(rng.random() < math.sqrt(p)),
        lambda rng, p, q: float(rng.normal() < p),
        lambda rng, p, q: float(rng.random() < p / (1 + p)),
        lambda rng, p, q: random.choices([0, 1], [p, 1])[0],
        lambda rng, p, q: rng.choice(2, p=[2 * p, 1 - 2 * p]),
    ],
)
def test_another_use_is_refused_with_the_name_and_the_line(play):
    with pytest.raises(sg.ExportError, match=r"`p`.* (test_use|toys).py, line \d+"):
        sg.synthesize(bets(play, p=SOME))


@pytest.mark.parametrize("ends", [(0.3, 0.1), (0, math.nan), (-math.inf, 1)])
def test_a_range_needs_two_numbers_in_order(ends):
    with pytest.raises(ValueError, match="Range"):
        sg.Range(*ends)


def test_what_needs_listed_values_says_so(tmp_path):
    with pytest.raises(ValueError, match='over="mean" cannot take a Range'):
        sg.synthesize(lakes(SOME), over="mean")
    with pytest.raises(ValueError, match="success_rate has a Range"):
        sg.export_sketch(lakes(SOME), tmp_path)
    with pytest.raises(ValueError, match="which is a Range"):
        lakes(SOME, where=lambda params: params["success_rate"] < 0.5)
    with pytest.raises(TypeError, match="goes by itself into vary"):
        lakes([0.1, SOME])
    with pytest.raises(ValueError, match="not held out"):
        sg.compare(lakes(SOME), held_out=lakes([0.25]))


def test_what_takes_five_points_says_so():
    family = bets(two_alike, p=SOME)
    assert [variant.params["p"] for variant in family] == [0.2, 0.3, 0.4, 0.5, 0.6]
    assert "five even points of p" in str(sg.evaluate(lambda _: 0, family, episodes=2))
    assert "five even points of p" in str(sg.compare(family, methods=["tree", "mean-tree"]))


def test_training_draws_from_the_whole_range():
    env, drawn = sg.FamilyEnv(bets(two_alike, p=SOME)), []
    for seed in range(200):
        env.reset(seed=seed)
        drawn.append(env.variant.make().p)
    assert len(set(drawn)) == 200
    assert np.quantile(drawn, [0, 0.25, 0.75, 1]) == pytest.approx([0.2, 0.3, 0.5, 0.6], abs=0.04)


def test_the_certificate_survives_a_file(tmp_path):
    policy = sg.synthesize(bets(two_alike, p=SOME))
    policy.save(tmp_path / "policy.json")
    assert sg.load(tmp_path / "policy.json").certificate == policy.certificate
    assert policy.certificate.ranges == {"p": (0.2, 0.6)}


def test_the_value_is_drawn_as_a_curve_above_its_floor():
    pytest.importorskip("matplotlib")
    report = sg.verify(lambda _: 0, bets(two_alike, p=SOME))
    curve, _, floor = sg.plot_values(report).axes[0].lines
    p, values = map(np.array, curve.get_data())
    assert len(p) > 20 and values == pytest.approx(2 * p**2 + (1 - p) ** 2)
    assert set(floor.get_ydata()) == {report.value}
