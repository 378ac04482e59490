"""What the forms of the language mean, with values worked out by hand."""

import json
import random
from contextlib import suppress
from pathlib import Path

import pytest

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym.formats.sketch import read_sketch
from tests.formats.samples import DOORS, DRN, ROAD, THROWS, damaged

MORE = Path(__file__).parents[3] / "shared" / "more-sketches"

COIN = """mdp
const int K=3;
module m
  s : [0..1] init 0;
  [a] s=0 -> 0.5:(s'=1) + 0.5:true;
  [a] s=1 -> true;
endmodule
rewards "c" true:2; endrewards
"""
FUEL = """mdp
{} p{};
module m
  fuel : [0..3] init 1;
  x : [0..3] init 0;
  [go] x<3 -> p:(x'=x+1)&(fuel'=fuel-1) + 1-p:true;
endmodule
"""
# `quick` arrives at once or crashes. `slow` is safe, and takes four steps on average.
ROUTES = """mdp
module m
  s : [0..2];
  [quick] s=0 -> 0.9:(s'=1) + 0.1:(s'=2);
  [slow] s=0 -> 0.25:(s'=1) + 0.75:true;
endmodule
rewards "time" true:1; endrewards
"""
# A tree on the number of the state would have to test it twice.
LINE = """@type: MDP
@model
state 0 init \n action l \n 1 : 1 \n action r \n 4 : 1
state 1      \n action l \n 4 : 1 \n action r \n 2 : 1
state 2      \n action l \n 3 : 1 \n action r \n 4 : 1
state 3      \n action l \n 4 : 1 \n action r \n 5 : 1
state 4      \n action l \n 4 : 1
state 5 goal \n action l \n 5 : 1
"""
PARITY = json.dumps([[["odd", i % 2 == 1], ["half", i // 2]] for i in range(6)])


def chain(holes, commands, variable="s : [0..3] init 0;", rest=""):
    return f"dtmc\n{holes}\nmodule m\n{variable}\n{commands}\nendmodule\n{rest}"


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("Pmax=? [F<=K-1 s=1]", 0.75),
        ("Rmax=? [C<=K+1]", 8),
        ("Pmax>=0.7 [F<=2 s=1]", 0.75),
        ("const int T=2;\nPmax=? [F<=T s=1]", 0.75),
        ("Pmax=? [F<=2\n  s=1]", 0.75),
        ("P>=0.5 [F s=1]\nRmin=? [F s=1]", 4),
        ('label "up" = s=1; "named": P>=1/K [F<K "up"];', 0.75),
        ("Pmax=? [F<=K/2 s=1]", 0.5),
        ("Pmax=? [F<=0 s=1]", 0),
        ('Pmin=? [F<=0 "init"]', 1),
        ("Rmax=? [C<=0]", 0),
    ],
)
def test_ordinary_forms_of_properties(solve, formula, value):
    assert solve(COIN, formula).value == pytest.approx(value)


@pytest.mark.parametrize("declared", [("const double", "=0.5"), ("hole double", " in {0.5,0.9}")])
def test_a_variable_that_leaves_its_range_is_named(solve, declared):
    with pytest.raises(sg.SketchError, match=r"line 6: fuel leaves its range \[0..3\].* -1.* x=1"):
        solve(FUEL.format(*declared), "Pmax=? [F x=3 & fuel>=2]")


def test_a_widened_range_neither_wraps_nor_is_endless(solve):
    fuel = FUEL.format("const double", "=0.5")
    assert solve(fuel, "Pmax=? [F x=3 & fuel>=2]", widen_ranges=True).value == 0
    assert solve(fuel, "Pmax=? [F x=3 & fuel=-2]", widen_ranges=True).value == 1
    falling = "mdp module m x:[1..2]; [] true -> (x'=x-1); endmodule init x<2 endinit"
    assert solve(falling, "Pmax=? [F<=2 x=-1]", widen_ranges=True).value == 1
    with pytest.raises(sg.SketchError, match=r"widened range \[-1..4\]: it becomes -2"):
        solve(falling, "Pmax=? [F x=2]", widen_ranges=True)


def test_a_fault_counts_only_if_one_member_meets_it(solve):
    steps = "[] s=0 -> (s'=h); [] s=1 -> (s'=h+2); [] s=2 -> (s'={});"
    assert solve(chain("hole int h in {1,2};", steps.format(3)), "Pmin=? [F s=3]").value == 1
    with pytest.raises(sg.SketchError, match=r"becomes 4.* s=2, with h=2\."):
        solve(chain("hole int h in {1,2};", steps.format("2*h")), "Pmin=? [F s=3]")


def test_the_holes_decide_what_is_a_deadlock(solve):
    model = chain("hole int env in {0,1};", "[] s=0 & env=0 -> (s'=1); [] s=1 -> true;")
    assert solve(model, 'P<=0 [F "deadlock"]', forall="env").verdict == "unsat"
    assert solve(model, 'P<=0 [F "deadlock"]').policy == "env = 0"


def test_a_range_of_doubles_keeps_its_decimals(solve):
    model = chain("hole double p in {0.05..0.25:0.1};", "[] s=0 -> p:(s'=1) + 1-p:(s'=2);")
    assert solve(model, "P>=0.1 [F s=1]", forall="p").verdict == "unsat"
    assert solve(model, "Pmax=? [F s=1]").policy == "p = 0.25"


@pytest.mark.parametrize("goal", ["s>=h", "far", '"far"'])
def test_a_hole_may_stand_in_a_goal(solve, goal):
    model = chain(
        "hole int h in {2,3};",
        "[] s<3 -> 0.5:(s'=s+1) + 0.5:true;",
        rest='formula far = s>=h; label "far" = far;',
    )
    assert solve(model, f"Pmax=? [F<=3 {goal}]").value == pytest.approx(1 / 2)
    assert solve(model, f"Pmax=? [F<=3 {goal}]", forall="h").value == pytest.approx(1 / 8)


def test_a_hole_may_stand_in_a_range_a_start_and_a_reward(solve):
    model = chain(
        "hole int h in {2,4}; hole int start in {0,1};",
        "[] s<h -> (s'=s+1);",
        variable="s : [0..h] init start;",
        rest="rewards true : h; endrewards",
    )
    result = solve(model, "Rmax=? [F s=h]", forall="start")
    assert (result.value, result.policy) == (12, "h = 4")


def test_a_hole_in_an_observable_is_substituted_or_named(solve):
    model = DOORS.replace(
        "stage, sign endobservables", 'stage endobservables observable "o" = prize>=h;'
    )
    assert solve(model + "hole int h in {2};", "Pmax=? [F won]").value == 1
    with pytest.raises(sg.SketchError, match="line 2: the hole h may not stand in an observable"):
        solve(model + "hole int h in {2,3};", "Pmax=? [F won]")


def test_commands_that_a_chain_enables_together_have_equal_chances(solve):
    model = chain("hole int h in {0,1};", "[] s=0 -> (s'=1); [a] s=0 -> (s'=2); [] s<h -> (s'=3);")
    assert solve(model, "Pmax=? [F s=1]", forall="h").value == pytest.approx(1 / 3)


def test_a_command_without_a_label_needs_no_decision_in_the_variant_that_has_it(solve):
    model = chain("hole int h in {0,1};", "[] s=0 & h=0 -> (s'=1); [] s=0 & h=1 -> (s'=1);")
    assert solve(model.replace("dtmc", "mdp"), "Pmax=? [F s=1]").value == 1


@pytest.mark.parametrize(
    "condition",
    [
        "7*0.1 = 0.7",
        "(s=0 ? 0.1 : 0.2) = 0.1",
        "!s=1 & !(false => false => false)",
        "mod(s-7, 3) = 2 & 2*7%4 = 6 & func(max, 1, 2) = 2",
        "round(s-2.5) = -2 & floor(-7/2) = -4 & 7/2 = 3.5",
        "2^-1 = .5 & log(s+8, 2) = 3 & 1/s > 1e99",
    ],
)
def test_arithmetic(solve, condition):
    assert solve(COIN, f"Pmax=? [F<=0 {condition}]").value == 1


def test_a_generated_expression_may_have_thousands_of_terms(solve):
    cases = "".join(f"s+700>={1500 - i} ? {i} : " for i in range(1500)) + "0"
    total = "0" + "".join(f" {'+-'[i % 2]} (s+{i})" for i in range(1500))
    assert solve(COIN, f"Pmax=? [F<=0 ({cases}) = 800 & {total} = -750]").value == 1


def test_a_policy_that_sees_nothing_picks_among_commands_by_their_place(solve):
    model = """pomdp module m s : [0..3];
      [a] s=0 -> (s'=1); [a] s=0 -> (s'=1); [a] s=1 -> (s'=2); [a] s=1 -> (s'=3);
    endmodule"""
    result = solve(model, "Pmax=? [F s=3]", nodes=3)
    assert (result.value, result.policy) == (1, "a#2")


def test_one_initial_state_may_be_given_by_a_condition(solve):
    model = COIN.replace(" init 0", "") + "init s>0 endinit"
    assert solve(model, "Rmin=? [F s=1]").value == 0


@pytest.mark.parametrize(
    ("model", "formula", "words"),
    [
        (THROWS, "P>=aim/4 [F hit]", "line 1: the hole aim may not stand in a threshold"),
        (THROWS, "P>0 [F<=tries hit]", "the hole tries may not stand in a number of steps"),
        (THROWS, 'P>0 [F "hits"]', 'no label "hits" here. Did you mean "hit"'),
        (THROWS, "Pmin>=0.5 [F hit]", "speaks of all policies"),
        (THROWS, "P>0 [F P>0 [F hit]]", "nested"),
        (THROWS, "P>0 [F n]", "expected a condition"),
        (THROWS, 'R{"cost"}<1 [F hit]', "name one of the rewards"),
        (THROWS.replace("{1..2}", "{2..1}"), "P>0 [F hit]", "line 3: a range must rise"),
        (THROWS.replace("{1,3}", "{1,3.5}"), "P>0 [F hit]", "line 4: expected an int"),
        (THROWS.replace("init 0", "init 3"), "P>0 [F hit]", "line 6: n leaves its range"),
        (THROWS.replace("tries in", "n in"), "P>0 [F hit]", "n is declared twice"),
        (THROWS + "module o [] true -> (n'=0); endmodule", "P>0 [F hit]", "may not set it"),
        (THROWS + "formula a = b; formula b = a;", "P>0 [F a]", "in terms of itself"),
        (COIN.replace("K=3", "K"), "P>0 [F<=K s=1]", "line 2: the constant K has no value"),
        (
            COIN.replace("true:2", "[b] true:2"),
            "Rmax=? [C<=1]",
            "line 8: no command has the label b",
        ),
        (COIN.replace("true:2", "true:1/s"), "Rmax=? [C<=1]", "a reward is inf"),
        (COIN.replace(" init 0", "") + "init true endinit", "P>0 [F s=1]", "2 initial states"),
        (COIN, f"P>0 [F {'(' * 2000}]", "nested too deeply"),
        (DRN.replace("0.333333", "0,33"), 'P>0 [F "done"]', "line 16: expected a number"),
        (DRN.replace("1 : 0.333333", "7 : 1/3"), 'P>0 [F "done"]', "line 14: there is no state 7"),
        (DRN.partition("state 1")[0], 'P>0 [F "done"]', "cut short"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_named(solve, model, formula, words):
    with pytest.raises(sg.SketchError, match=words):
        solve(model, formula)


def test_damaged_text_raises_nothing_but_sketch_errors(project):
    rng, read = random.Random(0), 0
    samples = [(THROWS, 'R{"throws"}<=2 [F "hit"]'), (DOORS, "Pmax=? [true U<=4 won]")]
    samples += [(ROAD, "Rmin=? [Cdiscount=0.5]"), (DRN, 'Rmin=? [F "done"]')]
    for _ in range(600):
        texts = list(rng.choice(samples))
        texts[at] = damaged(texts[at := rng.choice([0, 0, 0, 1])], rng)
        with suppress(sg.SketchError):
            read += bool(read_sketch(project(*texts), Deadline()))
    assert 150 < read < 400


@pytest.mark.parametrize(
    ("threshold", "policy", "values"), [(0.2, "quick", (1, 0.1)), (0.05, "slow", (4, 0))]
)
def test_an_optimum_under_a_threshold(solve, threshold, policy, values):
    result = solve(ROUTES, f"P<={threshold} [F s=2]\nRmin=? [F s>0]")
    assert (result.policy, result.optimal) == (f"action(s=0) = {policy}", True)
    assert (result.value, *result.constraints) == pytest.approx(values)


def test_thresholds_must_be_met_by_one_policy(solve):
    assert solve(ROUTES, "P<=0.05 [F s=2]; R<=4 [F s>0]").verdict == "sat"
    assert solve(ROUTES, "P<=0.05 [F s=2]; R<4 [F s>0]").verdict == "unsat"


def test_a_tree_tests_the_valuations_of_an_explicit_model(solve):
    assert solve(LINE, 'P>=1 [F "goal"]', nodes=3).verdict == "unsat"
    result = solve(LINE, 'P>=1 [F "goal"]', valuations=PARITY, nodes=3)
    assert result.policy.split() == ["if", "odd", "<=", "0:", "l", "else:", "r"]


@pytest.mark.parametrize(
    ("valuations", "words"),
    [
        (PARITY[:-1], "line 1: this is not JSON"),
        ("[1, 2]", "give each state a list"),
        ('[[["x", 0]]]', "has 1 states, and the model has 6"),
        (PARITY.replace("2]", "2.5]"), "state 4 needs a whole number"),
    ],
)
def test_faulty_valuations_are_named(solve, valuations, words):
    with pytest.raises(sg.SketchError, match=words):
        solve(LINE, 'P>=1 [F "goal"]', valuations=valuations)


def test_a_command_with_a_hole_in_each_branch_is_factored(project):
    holes = "".join(f"hole int h{i} in {{1..{2 if i else 3}}};" for i in range(20))
    branches = " + ".join(f"{i + 1}/210 : (s'=h{i})" for i in range(20))
    folder = project(chain(holes, f"[] s=0 -> {branches};"), "Pmax=? [F s=2]")
    assert read_sketch(folder, Deadline()).requirements[0].mdp.n_choices < 60
    assert sg.solve_sketch(folder, forall="^h(0|4)$").value == pytest.approx(204 / 210)


def test_holes_that_a_state_does_not_read_make_no_choices(project):
    holes = "".join(f"hole int h{i} in {{0,1}};" for i in range(40))
    step = "".join(f"s={i} ? h{i} : " for i in range(40))
    model = chain(holes, f"[] s<40 -> (s'=s+({step}0));", variable="s : [0..40];")
    assert (
        read_sketch(project(model, "Pmax=? [F s=40]"), Deadline()).requirements[0].mdp.n_choices
        == 82
    )


def test_reading_stops_at_the_deadline_within_one_expression(project):
    holes = "".join(f"hole int h{i} in {{0,{2**i}}};" for i in range(40))
    total = "+".join(f"h{i}" for i in range(40))
    with pytest.raises(OutOfTime):
        read_sketch(project(chain(holes, f"[] {total}>5 -> true;"), "P>0 [F s=1]"), Deadline(0.1))


@pytest.mark.skipif(not MORE.is_dir(), reason="the published projects are not beside the checkout")
@pytest.mark.parametrize(
    ("name", "nodes", "value"),
    [
        ("maze-steps", 3, -63.22486),
        # As PAYNT 0.5 finds. The published 87098.11 is from an earlier version.
        ("jair-dpm-demo", None, 95627.15),
        # Knuth and Yao's die: each face has 1/6, just above the threshold, in 11/3 flips.
        ("dtmc-kydie", None, 11 / 3),
    ],
)
def test_published_projects(name, nodes, value):
    result = sg.solve_sketch(MORE / name, nodes=nodes)
    assert (result.value, result.optimal) == (pytest.approx(value), True)
