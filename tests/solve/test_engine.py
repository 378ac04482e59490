"""The engine on families of chains, against brute force. `tests/differential` covers trees."""

import itertools
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.errors import CertificationError
from smpmc_gym.model.admitted import Listed
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import END, Measure
from smpmc_gym.model.problem import Condition, CostLimit, Problem
from smpmc_gym.solve import solve
from smpmc_gym.solve.certify import certify
from smpmc_gym.solve.exact.symmetry import MemorySymmetry
from smpmc_gym.solve.portfolio import dispatch
from smpmc_gym.solve.worst_case import worst_case
from tests.builder import Builder
from tests.models import boxes, exact_value, random_chains, with_policy, worst_value

STRATEGIES = [["smpmc"], ["refinement"], None]


def best_value(mdp, allows=lambda _: True):
    values = [worst_value(mdp, box) for box in boxes(mdp, controllable=True) if allows(box)]
    return (max if mdp.measure.maximize else min)(values, default=None)


def close_to(value):
    return pytest.approx(float(value), rel=1e-6, abs=2e-9)


@pytest.mark.parametrize("seed", range(40))
def test_each_strategy_finds_the_best_value_and_decides_thresholds_around_it(seed):
    mdp = random_chains(seed)
    best, sign = float(best_value(mdp)), 1 if mdp.measure.maximize else -1
    for strategies in STRATEGIES:
        solution = solve(Problem(mdp), strategies=strategies).solution
        assert solution.optimal
        assert solution.value == close_to(best) == float(worst_value(mdp, solution.policy))
        if np.isfinite(best) and not (mdp.measure.is_probability and best in (0, 1)):
            step = sign * 1e-5 * max(abs(best), 1e-2)
            asked = [(best - step, True), (best, False), (best, True), (best + step, False)]
            problems = [Problem(mdp, threshold=t, strict=strict) for t, strict in asked]
            verdicts = [solve(problem, strategies=strategies).verdict for problem in problems]
            assert verdicts == ["sat", "sat", "unsat", "unsat"]


@pytest.mark.parametrize("seed", range(3, 120, 5))
@pytest.mark.parametrize("threshold", [0, 1])
def test_probabilities_0_and_1_allow_no_margin(seed, threshold):
    mdp = random_chains(seed)
    gap = (best_value(mdp) - threshold) * (1 if mdp.measure.maximize else -1)
    for strict in (False, True):
        outcome = solve(Problem(mdp, threshold=threshold, strict=strict))
        assert (outcome.verdict == "sat") == (gap > 0 if strict else gap >= 0)
        if solution := outcome.solution:
            assert solution.value == close_to(worst_value(mdp, solution.policy))


@pytest.mark.parametrize("seed", range(15))
def test_a_budget_is_kept(seed):
    mdp, rng = random_chains(seed), np.random.default_rng(seed)
    cost = rng.integers(0, 4, mdp.option_start[-1]) * (0.1 if seed % 2 else 1.0)
    cost[: mdp.option_start[2]] = 0
    limit = CostLimit("budget", cost, 0.3 if seed % 2 else 3)
    best = best_value(mdp, lambda box: round(cost[box].sum(), 9) <= limit.limit)
    for strategies in STRATEGIES:
        outcome = solve(Problem(mdp, constraints=(limit,)), strategies=strategies)
        if best is None:
            assert (outcome.verdict, outcome.contradiction) == ("unsat", ("budget",))
        else:
            assert outcome.solution.value == close_to(best)


@pytest.mark.parametrize("seed", range(15))
def test_the_worst_variant_is_found_among_those_admitted(seed):
    mdp = random_chains(seed, uncontrollable=5, controllable=0)
    shape = [len(parameter.options) for parameter in mdp.parameters]
    admitted = np.random.default_rng(seed).random(shape) < 0.6
    values = np.reshape([float(exact_value(mdp, v)) for v in boxes(mdp, controllable=False)], shape)
    listed = Listed(shape, np.argwhere(admitted).tolist())
    value, assignment = worst_case(replace(mdp, admitted=listed), Deadline())
    assert admitted[assignment]
    worst = values[admitted].min() if mdp.measure.maximize else values[admitted].max()
    assert value == close_to(worst) == values[assignment]


def test_a_verification_that_is_shared_out_gives_the_same_value(monkeypatch):
    send, parts = dispatch.Dispatcher._send_trial, []
    monkeypatch.setattr(dispatch, "_TRIAL_TURN", 1)
    monkeypatch.setattr(dispatch.Dispatcher, "_send_trial", lambda *a: parts.append(send(*a)))
    with ThreadPoolExecutor(2) as executor:
        for seed in range(15):
            mdp = random_chains(seed, uncontrollable=3, controllable=1)
            solution = solve(Problem(mdp), workers=Workers(executor, 2)).solution
            assert solution.value == close_to(best_value(mdp))
    assert len(parts) > 10


def random_controller_problem(seed, memory):
    """State 1 starts, and is alone in its observation. The three others share theirs."""
    rng, builder = random.Random(seed), Builder([])
    builder.add_state()
    builder.add_choice([(1, 1.0, 0.0)])
    for state in range(1, 5):
        builder.add_state(observation=min(state - 1, 1))
        for action in range(1 if state == 1 else 2):
            targets = rng.sample([END, 1, 2, 3, 4], 2)
            builder.add_choice([(t, 0.5, rng.randint(-3, 3)) for t in targets], action=action)
    remembers = np.array([seed % 2 == 1 and memory == 2, True])
    mdp, features = builder.build(Measure(discount=0.9)), np.array([[0], [1]])
    return Problem(*with_policy(mdp, features, "ab", memory=memory, remembers=remembers))


@pytest.mark.parametrize(("seed", "memory"), [*((s, 2) for s in range(8)), (0, 3), (2, 3), (4, 3)])
def test_breaking_the_symmetry_of_memory_states_loses_no_value(seed, memory):
    problem = random_controller_problem(seed, memory)
    box = Space(problem.mdp).everything()
    images = MemorySymmetry(problem, box).images(box, problem.rows.memory_option[-1, :1])
    assert (len(images) > 1) == (memory == 3 or seed % 2 == 0)
    solution = solve(problem, strategies=["refinement"]).solution
    assert solution.value == close_to(best_value(problem.mdp))


def staged_controller_problem(seed, memory):
    """Episodes go round three stages, of one or two observations with two states each."""
    rng, builder = random.Random(seed), Builder([])
    widths = [rng.choice([1, 2]), 1, rng.choice([1, 2]) if memory == 2 else 1]
    first = np.cumsum([0, *widths])
    builder.add_state()
    builder.add_choice([(1, 0.5, 0.0), (2, 0.5, 0.0)])
    for stage, width in enumerate(widths):
        after = range(2 * first[(stage + 1) % 3] + 1, 2 * first[(stage + 1) % 3 + 1] + 1)
        for state in range(2 * width):
            builder.add_state(observation=first[stage] + state // 2)
            for action in range(2):
                targets = rng.sample([END, *after, *after], 2)
                builder.add_choice([(t, 0.5, rng.randint(-3, 3)) for t in targets], action=action)
    remembers = np.array([rng.random() < 0.8 for _ in range(first[-1])])
    mdp, features = builder.build(Measure(discount=0.9)), np.arange(first[-1])[:, None]
    return Problem(*with_policy(mdp, features, "ab", memory=memory, remembers=remembers))


@pytest.mark.parametrize("seed", range(16))
def test_renaming_the_memory_stage_by_stage_loses_no_value(seed):
    """Z3 knows of no symmetry."""
    problem = staged_controller_problem(seed, memory=3 if seed % 4 == 0 else 2)
    whole = solve(problem, strategies=["smpmc"]).solution
    assert solve(problem, strategies=["refinement"]).solution.value == close_to(whole.value)


def test_memory_is_passed_on_as_it_is_only_where_no_constraint_tells_its_states_apart():
    problem = staged_controller_problem(1, memory=2)
    box = Space(problem.mdp).everything()
    assert not MemorySymmetry(problem, box).box.all()
    box[problem.rows.action_option[problem.rows.features[:, -1].argmax(), 0]] = False
    assert (MemorySymmetry(problem, box).box == box).all()


@pytest.mark.parametrize("shift", [-0.01, 0.01])
def test_storm_refuses_a_wrong_value(shift):
    problem = Problem(random_chains(1))
    solution, settings = solve(problem).solution, {"workers": Workers(), "deadline": Deadline()}
    assert len(certify(problem, solution, full=True, **settings)) > 1
    with pytest.raises(CertificationError, match="Storm gives"):
        certify(problem, replace(solution, value=solution.value + shift), full=True, **settings)


def overall(mdp, policy, mean):
    values = [exact_value(mdp, policy & variant) for variant in boxes(mdp, controllable=False)]
    return sum(values) / len(values) if mean else worst_value(mdp, policy)


@pytest.mark.parametrize("seed", range(30))
def test_side_conditions_and_the_mean_agree_with_brute_force(seed):
    rng, mdp = random.Random(seed), random_chains(seed, uncontrollable=1)
    candidates = (random_chains(other, uncontrollable=1) for other in itertools.count(100 * seed))
    second = next(c for c in candidates if c.parameters == mdp.parameters)
    policies, sign = list(boxes(mdp, controllable=True)), 1 if second.measure.maximize else -1
    mean, second_mean, strict = (rng.random() < 0.4 for _ in range(3))
    values = [overall(second, policy, second_mean) for policy in policies]
    limit = rng.choice([value for value in values if abs(value) < np.inf] or [0])
    if any(0 < abs(value - limit) < 1e-5 * abs(limit) for value in values):
        limit = limit * 0.99
    gaps = [sign * (value - limit) for value in values]
    kept = [p for p, gap in zip(policies, gaps, strict=True) if gap > 0 or not (gap or strict)]
    best = (max if mdp.measure.maximize else min)(
        (overall(mdp, p, mean) for p in kept), default=None
    )
    condition = Condition("second", second, float(limit), strict, second_mean)
    problem = Problem(mdp, conditions=(condition,), mean=mean)
    for strategies in STRATEGIES:
        solution = solve(problem, strategies=strategies).solution
        assert (solution is None) == (best is None)
        if solution is not None:
            assert solution.value == close_to(best)
            proven = solution.conditions[0].value
            assert proven == close_to(overall(second, solution.policy, second_mean))
            certify(problem, solution, full=True, workers=Workers(), deadline=Deadline())


@pytest.mark.parametrize("mean", [False, True])
def test_storm_refuses_a_wrong_value_of_a_side_condition(mean):
    mdp = random_chains(1)
    limit = -1e3 if mdp.measure.maximize else 1e3
    problem = Problem(mdp, conditions=(Condition("loose", mdp, limit, mean=mean),))
    solution = solve(problem).solution
    wrong = solution.conditions[0]._replace(value=solution.conditions[0].value + 0.01)
    with pytest.raises(CertificationError, match="The solver found"):
        settings = {"full": True, "workers": Workers(), "deadline": Deadline()}
        certify(problem, replace(solution, conditions=(wrong,)), **settings)
