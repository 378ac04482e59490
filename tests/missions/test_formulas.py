"""The automaton against the definition, its code against itself, and mistakes in a formula."""

import ctypes
import itertools
import random
import shutil
import subprocess

import gymnasium as gym
import pytest

import smpmc_gym as sg
from tests.missions.definition import holds, random_formula, text_of

LETTERS = ("", "a", "b", "ab")
LABELS = {name: lambda step, name=name: name in LETTERS[step.action] for name in "ab"}


class Dictation(gym.Env):
    """The action says which labels hold."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(len(LETTERS))

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, -1.0, False, False, {}


def steps_of(mission):
    """Return the stage, the reward and the ending that each letter gives in each stage."""
    env, steps = mission.wrap(Dictation()), {}
    for stage, action in itertools.product(range(mission.n_stages), range(len(LETTERS))):
        env.stage = stage
        observation, reward, ends, *_ = env.step(action)
        steps[stage, LETTERS[action]] = observation["stage"], reward, ends
    return steps


def outcomes(formula, trace=()):
    """Yield each trace of up to 6 steps that has not fulfilled the formula before its last."""
    for letter in LETTERS:
        yield (longer := (*trace, letter)), (is_met := holds(formula, longer))
        if not is_met and len(longer) < 6:
            yield from outcomes(formula, longer)


@pytest.mark.parametrize("seed", range(6))
def test_a_mission_pays_when_the_definition_says_so(seed):
    rng, accepted = random.Random(seed), 0
    while accepted < 10:
        formula = random_formula(rng, "ab", rng.randint(2, 10))
        try:
            steps = steps_of(sg.Mission(text_of(formula), **LABELS))
        except ValueError as error:
            is_idle = "nothing to happen" in str(error)
            assert holds(formula, ()) if is_idle else not any(met for _, met in outcomes(formula))
            continue
        accepted, stages, lost = accepted + 1, {(): 0}, set()
        for trace, is_met in outcomes(formula):
            stages[trace], reward, ends = steps[stages[trace[:-1]], trace[-1]]
            assert reward == is_met and (ends or not is_met), (formula, trace)
            lost |= {stages[trace]} if ends and not is_met else set()
        assert_smallest(steps, lost)


def assert_smallest(steps, lost):
    """No two stages have the same future, and only one with no future ends the episode unpaid."""
    stages = {stage for stage, _ in steps}
    kinds = dict.fromkeys(stages, 0)
    for _ in stages:
        futures = {s: [(kinds[steps[s, a][0]], steps[s, a][1]) for a in LETTERS] for s in stages}
        kinds = {s: hash((*futures[s], steps[s, ""] == (s, 1, True))) for s in stages}
    assert len(set(kinds.values())) == len(stages)
    hopeless = {s for s in stages if all(steps[s, a][:2] == (s, 0) for a in LETTERS)}
    assert lost <= hopeless and all(steps[s, ""][2] for s in hopeless)


@pytest.mark.parametrize(
    ("text", "bracketed"),
    [
        ("F a & X b | b", "((F a) & (X b)) | b"),
        ("!a U b & X a", "((!a) U b) & (X a)"),
        ("a U b U X a", "a U (b U (X a))"),
        ("F(a -> b -> X X a) & F a", "F(a -> (b -> X X a)) & F a"),
        ("F a & (a | b -> X b)", "F a & ((a | b) -> X b)"),
        ("F(a\n\t&X(b))", "F (a & X b)"),
    ],
)
def test_operators_bind_as_the_manual_says(text, bracketed):
    assert steps_of(sg.Mission(text, **LABELS)) == steps_of(sg.Mission(bracketed, **LABELS))


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("F(a & F bb)", 9, "no label bb. Did you mean b"),
        ("F(a & dock)", 7, "Pass it, as dock="),
        ("Fa", 1, "Write F a"),
        ("F(a & F b", 2, "never closed"),
        ("F a)", 4, "closes nothing"),
        ("F a &", 6, "the formula ends"),
        ("F a b", 5, "not 'b'"),
        ("F a && F b", 5, "Write & for &&"),
        ("F a and F b", 5, "Write & for and"),
        ("F (a $ b)", 6, r"not '\$'"),
        ("U a", 1, "a label"),
        ("", 1, "the formula ends"),
        ("F a &\n  F c", 5, "line 2"),
    ],
)
def test_a_mistake_is_shown_at_its_place(text, column, words):
    with pytest.raises(ValueError, match=words) as caught:
        sg.Mission(text, **LABELS)
    assert str(caught.value).splitlines()[-2:] == [
        f"  {text.rpartition(chr(10))[2]}",
        " " * (column + 1) + "^",
    ]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sg.Mission("G !a", **LABELS), "nothing to happen.*AtMost"),
        (lambda: sg.Mission("G(a -> F b)", **LABELS), "nothing to happen"),
        (lambda: sg.Mission("F a & G !a", **LABELS), "contradicts itself"),
        (lambda: sg.Mission("F(a & " + "X " * 40 + "b)", **LABELS), "10,000 states"),
        (lambda: sg.Mission("(" * 5000 + "a" + ")" * 5000, **LABELS), "nested too deeply"),
        (lambda: sg.Mission("F X", X=bool), "cannot be called 'X'"),
        (lambda: sg.Mission("F a", a=3), "label a must be a function"),
        (lambda: sg.Mission(bool), "formula must be text"),
        (sg.Mission.in_order, "at least one goal"),
    ],
)
def test_what_is_no_mission_is_refused(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_goals_in_any_order_double_the_stages_and_goals_in_order_add_one():
    labels = {f"g{number}": bool for number in range(8)}
    assert sg.Mission(" & ".join(f"F {name}" for name in labels), **labels).n_stages == 2**8
    assert sg.Mission.in_order(*[bool] * 25, avoid=bool).n_stages == 25 + 2


def test_the_stage_counts_the_goals_and_a_step_to_avoid_meets_none():
    steps = steps_of(sg.Mission.in_order(LABELS["a"], LABELS["b"], LABELS["a"]))
    assert [steps[stage, "a"][0] for stage in range(3)] == [1, 1, 3]
    assert steps_of(sg.Mission.in_order(LABELS["a"], avoid=LABELS["b"]))[0, "ab"] == (2, 0, True)


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
@pytest.mark.parametrize("text", ["F(b & X F a) & (!a U b) & F(a & X X !b)", "X X (a | !a)"])
def test_the_code_follows_the_automaton(text, tmp_path):
    mission, python = sg.Mission(text, **LABELS), {}
    exec(mission.to_python(), python)
    (tmp_path / "m.c").write_text(mission.to_c())
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "m.c", "-o", "m.so"], cwd=tmp_path, check=True)
    in_c = ctypes.CDLL(str(tmp_path / "m.so")).mission_next
    for (stage, letter), (following, reward, ends) in steps_of(mission).items():
        labels = {name: name in letter for name in mission.labels}
        assert python["next_stage"](stage, labels) == following
        assert in_c(stage, (ctypes.c_int * 2)(*labels.values())) == following
        assert (following == python["DONE"]) == reward
        assert (following == python["FAILED"]) == (ends and not reward)
    assert in_c(-1, None) == python["next_stage"](10**6, {}) == python["FAILED"]
