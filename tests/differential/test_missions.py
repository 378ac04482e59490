"""The values of missions, against every table on every trace, scored by the definition."""

import itertools
import random
from dataclasses import replace

import pytest

import smpmc_gym as sg
from tests.differential.cases import CASES_PER_WORLD, random_case
from tests.differential.environment import Style, make_family, variant_of
from tests.missions.definition import holds, random_formula, text_of

STEPS = 4
LABELS = {
    "marked": lambda step: step.info["mark"] != "",
    "paid": lambda step: step.reward > 0,
    "left": lambda step: step.features["a"] <= 0,
}


def labels_of(world, branch):
    is_left = world.features[world.observation[branch.target]][0] <= 0
    return set(itertools.compress(LABELS, [branch.mark, branch.reward > 0, is_left]))


def random_mission(rng):
    while True:
        formula = "F", random_formula(rng, list(LABELS), rng.randint(1, 4))
        if rng.random() < 0.6:
            formula = "&", formula, random_formula(rng, list(LABELS), rng.randint(2, 4))
        try:
            mission = sg.Mission(text_of(formula), **LABELS)
        except ValueError:
            continue
        if 3 <= mission.n_stages <= 4:
            return formula, mission


def value(world, variant, formula, next_stage, act):
    """Sum over all episodes. The automaton only tells the policy its stage."""

    def onward(state, stage, trace):
        total = 0
        for branch in world.rules[state][act(world.observation[state], stage)].under(variant):
            longer = [*trace, labels_of(world, branch)]
            if holds(formula, longer):
                total += branch.probability
            elif not branch.end and len(longer) < STEPS:
                later = next_stage(stage, {name: name in longer[-1] for name in LABELS})
                total += branch.probability * onward(branch.target, later, longer)
        return total

    return sum(b.probability * onward(b.target, 0, []) for b in world.start.under(variant))


def small_worlds():
    worlds = (random_case(seed).world for seed in itertools.count(0, CASES_PER_WORLD))
    for world in worlds:
        if world.n_actions == len(set(world.features)) == len(world.features) == 2:
            yield replace(world, time_limits=(STEPS,) * world.options[0], masked=frozenset())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("seed", "world"), list(zip(range(12), small_worlds(), strict=False)))
def test_the_best_table_for_a_mission_is_that_of_brute_force(seed, world):
    rng, code = random.Random(seed), {}
    formula, mission = random_mission(rng)
    exec(mission.to_python(), code)
    style = Style(rng.random() < 0.5, rng.choice(["random", "choice"]), False, 0)

    def values(act):
        return {v: value(world, v, formula, code["next_stage"], act) for v in world.variants}

    def acting_by(table):
        return lambda seen, stage: table[2 * stage + seen] if stage < code["DONE"] else 0

    tables = itertools.product(range(2), repeat=2 * code["DONE"])
    best = max(min(values(acting_by(table)).values()) for table in tables)
    policy = sg.synthesize(make_family(world, style, mission=mission), tree=False, tolerance=0)
    own = values(lambda o, stage: policy({"observation": world.features[o], "stage": stage}))
    assert policy.certificate.value == pytest.approx(float(best), rel=1e-6, abs=1e-12)
    for variant, proved in policy.certificate.values.items():
        assert proved == pytest.approx(float(own[variant_of(variant)]), rel=1e-6, abs=1e-12)
