"""Values and bounds of sub-MDPs, against exact fractions, dense algebra and closed forms."""

import math

import numpy as np
import pytest

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.check import normal_form, variant_value
from smpmc_gym.check.meter import Meter
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import END, Measure, Parameter
from tests.builder import Builder
from tests.models import boxes, exact_value, random_chains


def model(*states, measure=None, horizon=None):
    """Each state is a list of choices. The first, numbered 1, is where episodes start."""
    builder = Builder([])
    builder.add_state()
    builder.add_choice([(1, 1.0, 0.0)], horizon=horizon)
    for choices in states:
        builder.add_state()
        for branches in choices:
            builder.add_choice(branches)
    return builder.build(measure)


@pytest.mark.parametrize("seed", range(60))
def test_a_chain_gets_its_value_and_a_box_a_bound_on_either_side(seed):
    mdp = random_chains(seed, uncontrollable=0, controllable=4)
    sign, form = normal_form.sign(mdp), normal_form.values(mdp, Meter())
    values = [(box, float(sign * exact_value(mdp, box))) for box in boxes(mdp, controllable=True)]
    for whole in (form, form.contracted()):
        for box, value in values:
            assert whole.restrict(box).bound() == pytest.approx(value, rel=1e-9, abs=1e-9)
        for (one, _), (other, _) in zip(values[::3], values[::-2], strict=False):
            inside = [value for box, value in values if not (box & ~(one | other)).any()]
            assert whole.restrict(one | other).bound() >= max(inside) - 1e-9
            assert -whole.negated().restrict(one | other).bound() <= min(inside) + 1e-9


@pytest.mark.parametrize("seed", range(3, 100, 5))
def test_probabilities_0_and_1_are_read_off_the_graph(seed):
    mdp = random_chains(seed, uncontrollable=0)
    surely, possibly = normal_form.surely(mdp, Meter()), normal_form.possibly(mdp, Meter())
    for box in boxes(mdp, controllable=True):
        assert (surely.restrict(box).bound() == 0) == (exact_value(mdp, box) == 1)
        assert (possibly.restrict(box).bound() == 0) == (exact_value(mdp, box) == 0)


def test_a_loop_that_is_left_once_in_a_trillion_costs_no_digits():
    rare = 1e-6
    slow = model(
        [[(END, 1.0, 0.5)], [(2, rare, 0.0), (1, 1 - rare, 0.0)]],
        [[(3, rare, 0.0), (1, 1 - rare, 0.0)]],
        [[(END, 0.75, 1.0), (END, 0.25, 0.0)]],
    )
    assert variant_value(slow, ()) == pytest.approx(0.75, rel=1e-12)


def test_the_only_way_out_of_a_long_corridor_does_not_underflow():
    n = 1500
    cells = [[[(max(1, s - 1), 0.9, 0.0), (s + 1, 0.1, 0.0)]] for s in range(1, n)]
    corridor = model(*cells, [[(END, 0.25, 1.0), (END, 0.75, 0.0)]])
    assert variant_value(corridor, ()) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("choices", "measure", "value"),
    [
        ([[(1, 1.0, 0.0)], [(END, 1.0, -5.0)]], Measure(), 0),
        ([[(1, 1.0, -1.0)], [(END, 1.0, -5.0)]], Measure(), -5),
        ([[(1, 1.0, -1.0)]], Measure(), -math.inf),
        ([[(1, 1.0, 1.0)], [(END, 1.0, 5.0)]], Measure(), math.inf),
        ([[(1, 1.0, 0.0)], [(END, 1.0, 5.0)]], Measure(must_end=True), math.inf),
        ([[(1, 1.0, 0.0)], [(END, 1.0, 5.0)]], Measure(maximize=False, must_end=True), 5),
        ([[(1, 1.0, 1.0)]], Measure(discount=0.0), 1),
    ],
)
def test_runs_that_never_end(choices, measure, value):
    assert variant_value(model(choices, measure=measure), ()) == value


def tangle(n, seed):
    """Return a model whose random branches make elimination fill up, and its dense arrays."""
    rng = np.random.default_rng(seed)
    targets, rewards = rng.integers(n, size=(n, 2, 4)), rng.normal(size=(n, 2))
    states = [
        [[(t + 1, 0.25, rewards[s, a]) for t in targets[s, a]] for a in (0, 1)] for s in range(n)
    ]
    return model(*states, measure=Measure(discount=0.98)), targets, rewards


def test_a_large_component_is_solved_as_precisely_as_the_question_needs():
    mdp, targets, rewards = tangle(600, seed=0)
    values = np.zeros(600)
    for _ in range(2500):
        values = (rewards + 0.98 * values[targets].mean(axis=2)).max(axis=1)
    part = normal_form.values(mdp, Meter())
    assert part.reaches(values[0] - 1)
    assert not part.is_exact
    assert part.reaches(values[0] - 1e-8)
    assert not part.reaches(values[0] + 1e-8)
    assert part.bound() == pytest.approx(values[0], rel=1e-11)


@pytest.mark.parametrize("n", [5, 40, 600])
@pytest.mark.parametrize("gap", [-1e3, -1, -1e-7, 1e-7, 1])
def test_a_hasty_answer_is_right_and_leaves_the_bound_whole(n, gap):
    mdp, targets, rewards = tangle(n, seed=n)
    values = np.zeros(n)
    for _ in range(2500):
        values = (rewards + 0.98 * values[targets].mean(axis=2)).max(axis=1)
    part = normal_form.values(mdp, Meter())
    assert part.reaches(values[0] + gap, hastily=True) == (gap < 0)
    assert part.bound() == pytest.approx(values[0], rel=1e-11)


def test_a_hasty_answer_does_not_cap_later_ones():
    even = model([[(2, 0.5, 0.0), (END, 0.5, 1.0)]], [[(1, 0.5, 0.0), (END, 0.5, 0.0)]])
    chain = normal_form.values(even, Meter())
    assert chain.reaches(0.1, hastily=True)
    assert chain.reaches(2 / 3 - 1e-9)
    assert not chain.reaches(2 / 3 + 1e-9)


def test_a_hasty_answer_takes_less_work():
    mdp, hasty, thorough = tangle(40, seed=0)[0], Meter(), Meter()
    assert normal_form.values(mdp, hasty).reaches(-1e3, hastily=True)
    assert normal_form.values(mdp, thorough).reaches(-1e3)
    assert hasty.spent < thorough.spent


def test_each_variant_keeps_its_own_horizon():
    builder = Builder([Parameter("limit", ("3", "none", "5"))])
    builder.add_state()
    for option, horizon in enumerate((3, None, 5)):
        builder.add_choice([(1, 1.0, 0.0)], {0: [option]}, horizon=horizon)
    builder.add_state()
    builder.add_choice([(1, 0.5, 1.0), (END, 0.5, 1.0)])
    mdp = builder.build()
    assert [variant_value(mdp, (option,)) for option in range(3)] == [1.75, 2, 1.9375]
    form = normal_form.values(mdp, Meter()).restrict(Space(mdp).everything())
    assert (form.bound(), -form.negated().bound()) == (2, 1.75)


def test_a_deadline_ends_a_kernel_that_would_run_for_minutes():
    endless = model(*[[[(s % 100 + 1, 1.0, -1.0)]] for s in range(1, 101)], horizon=2**31 - 1)
    variant_value(model([[(END, 1.0, 0.0)]]), ())  # Loads the kernels.
    with pytest.raises(OutOfTime):
        normal_form.values(endless, Meter(Deadline(1.0))).bound()
