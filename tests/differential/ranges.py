"""Seeded random problems with ranges, held against all policies on a fine grid.

    python -m tests.differential.ranges --cases 2000
    python -m tests.differential.ranges --mutant

Each way to draw is written twice: as the code that an environment runs, and as its closed form.
"""

from __future__ import annotations

import argparse
import itertools
import random
import sys
import time
import warnings
from collections import Counter
from contextlib import nullcontext, suppress
from typing import NamedTuple
from unittest import mock

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text.utils import categorical_sample

import smpmc_gym as sg
from smpmc_gym.solve import lifting
from tests.export.batch.forcing import forced

ROUNDING = 2e-6
BETWEEN_GRID_POINTS = 2e-3
"""How much lower than its least on the grid a policy's true worst case may be."""


def _chain(rng, p, q):
    luck = rng.random()
    return 0 if luck < p / 2 else 1 if luck < p else 2


def _crossing(rng, p, q):
    luck = rng.random()
    return 0 if luck < p else 1 if luck < 0.5 else 2


def _two_draws(rng, p, q):
    luck = rng.random()
    if luck < p:
        return 0 if rng.random() < q and luck > p / 4 else 1
    return 2


def _slide(rng, p, q):
    cells = 0
    while cells < 2 and rng.random() < p:
        cells += 1
    return cells


DRAWS = {
    "sure": (lambda rng, p, q: 0, lambda p, q: (1, 0, 0)),
    "fixed": (lambda rng, p, q: rng.integers(3), lambda p, q: (1 / 3, 1 / 3, 1 / 3)),
    "coin": (lambda rng, p, q: int(rng.random() >= p), lambda p, q: (p, 1 - p, 0)),
    "guarded": (lambda rng, p, q: int(p > 0 and rng.random() < p), lambda p, q: (1 - p, p, 0)),
    "jump": (
        lambda rng, p, q: 2 if p == 0 else int(rng.random() < p),
        lambda p, q: ((1 - p) * (p != 0), p, 1.0 * (p == 0)),
    ),
    "chain": (_chain, lambda p, q: (p / 2, p / 2, 1 - p)),
    "crossing": (_crossing, lambda p, q: (p, np.maximum(0.5 - p, 0), 1 - np.maximum(p, 0.5))),
    "two draws": (_two_draws, lambda p, q: (0.75 * p * q, p - 0.75 * p * q, 1 - p)),
    "slide": (_slide, lambda p, q: (1 - p, p * (1 - p), p * p)),
    "binomial": (
        lambda rng, p, q: rng.binomial(2, p),
        lambda p, q: ((1 - p) ** 2, 2 * p * (1 - p), p * p),
    ),
    "choice": (
        lambda rng, p, q: rng.choice(3, p=[p * (1 - q), p * q, 1 - p]),
        lambda p, q: (p * (1 - q), p * q, 1 - p),
    ),
    "cumsum": (
        lambda rng, p, q: categorical_sample([(1 - p) / 2, p, (1 - p) / 2], rng),
        lambda p, q: ((1 - p) / 2, p, (1 - p) / 2),
    ),
}
SPANS = [(0.0, 1.0), (0.0, 0.4), (0.1, 0.9), (0.25, 1.0), (0.3, 0.45), (0.05, 0.7)]


class Rule(NamedTuple):
    draw: str
    swaps: bool  # whether `q` takes the place of `p`
    outcomes: tuple  # three of (target or None for the end, reward)


class Case(NamedTuple):
    observation: tuple
    rules: tuple  # by layout, state and action
    start: str
    p: tuple
    q: tuple | float
    lazy: bool
    kind: str
    discount: float
    horizon: int | None
    memory: int

    @property
    def n_observations(self):
        return max(self.observation) + 1

    def objective(self, kind=None):
        kind = kind or self.kind
        if kind == "reach":
            return sg.Reach(lambda step: step.reward == 1, horizon=self.horizon)
        if kind == "cost":
            return sg.Cost(lambda step: -step.reward, None, self.discount, self.horizon)
        return sg.Return(self.discount, self.horizon)


class RangeEnv(gym.Env):
    def __init__(self, case, p, q, layout):
        self.rules, self.seen, self.start = case.rules, case.observation, case.start
        self.p, self.q = float(p), q
        self.params = (sg.Parameters if case.lazy else dict)({"layout": layout})
        self.action_space = gym.spaces.Discrete(2)
        self.observation_space = gym.spaces.Discrete(case.n_observations)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = min(1, int(DRAWS[self.start][0](self.np_random, self.p, self.q)))
        return self.seen[self.state], {}

    def step(self, action):
        rule = self.rules[self.params["layout"]][self.state][action]
        chances = (self.q, self.p) if rule.swaps else (self.p, self.q)
        target, reward = rule.outcomes[DRAWS[rule.draw][0](self.np_random, *chances)]
        self.state = self.state if target is None else target
        return self.seen[self.state], reward, target is None, False, {}


def random_case(rng):
    states = rng.randint(2, 4)
    memory = 2 if rng.random() < 0.1 else 1
    kinds = 1 if memory > 1 else rng.randint(1, min(3, states))
    kind = rng.choice(["return", "reach", "cost"])
    horizon = rng.choice([3, 6, None])
    discount = 1 if kind == "reach" or (horizon and rng.random() < 0.7) else 0.9

    def rule():
        outcomes = [
            (rng.choice([*range(states), None]), rng.choice([0, 0, 0, 1, 1, -1, 0.5]))
            for _ in range(3)
        ]
        return Rule(rng.choice(list(DRAWS)), rng.random() < 0.3, tuple(outcomes))

    def layout(like=None):
        keeps = 0 if like is None else 0.7
        return tuple(
            tuple(like[s][a] if rng.random() < keeps else rule() for a in range(2))
            for s in range(states)
        )

    first = layout()
    return Case(
        tuple(state % kinds for state in range(states)),
        (first, *(layout(first) for _ in range(rng.choice([0, 0, 1, 2])))),
        rng.choice(["sure", "sure", "coin", "slide"]),
        rng.choice(SPANS),
        rng.choice(SPANS) if rng.random() < 0.25 else rng.choice([0.2, 0.5, 1.0]),
        rng.random() < 0.5,
        kind,
        discount,
        horizon,
        memory,
    )


def family_of(case):
    vary = {"p": sg.Range(*case.p), "layout": range(len(case.rules))}
    vary["q"] = sg.Range(*case.q) if isinstance(case.q, tuple) else [case.q]
    return sg.EnvFamily(lambda **params: RangeEnv(case, **params), vary=vary)


def grid_of(case):
    def side(span, count):
        near = (span[1] - span[0]) * np.array([1e-3, 1e-4])
        return np.concatenate([np.linspace(*span, count), span[0] + near, span[1] - near, [0.5]])

    count = 61 if isinstance(case.q, tuple) else 1000
    sides = [side(s, count).clip(*s) if isinstance(s, tuple) else [s] for s in (case.p, case.q)]
    return tuple(axis.ravel() for axis in np.meshgrid(*sides))


def gains(case, table, kind, p, q):
    """[layouts, points]: more is better. `table[observation, memory]` is (action, next memory)."""
    return np.array([_gains(case, rules, table, kind, p, q) for rules in case.rules])


def _gains(case, rules, table, kind, p, q):
    size = len(rules) * case.memory
    moves, pay = np.zeros((len(p), size, size)), np.zeros((len(p), size, 1))
    for node in range(size):
        state, memory = divmod(node, case.memory)
        action, memory = table[case.observation[state], memory]
        rule = rules[state][action]
        law = DRAWS[rule.draw][1](*((q, p) if rule.swaps else (p, q)))
        for chance, (target, reward) in zip(law, rule.outcomes, strict=True):
            pay[:, node, 0] += chance * (reward == 1 if kind == "reach" else reward)
            if target is not None and not (kind == "reach" and reward == 1):
                moves[:, node, target * case.memory + memory] += chance
    moves *= 1 if kind == "reach" else case.discount
    values = pay
    for _ in range(case.horizon - 1 if case.horizon else 0):
        values = pay + moves @ values
    for _ in range(0 if case.horizon else 44 if kind == "reach" else 9):  # Each doubles the steps.
        values, moves = values + moves @ values, moves @ moves
    first = DRAWS[case.start][1](p, q)[0]
    return first * values[:, 0, 0] + (1 - first) * values[:, case.memory, 0]


def all_tables(case):
    rows = list(itertools.product(range(case.n_observations), range(case.memory)))
    decisions = list(itertools.product(range(2), range(case.memory)))
    picks = itertools.product(decisions, repeat=len(rows))
    return [dict(zip(rows, pick, strict=True)) for pick in picks]


def table_of(case, policy):
    def decide(observation, memory):
        with warnings.catch_warnings(action="ignore"):  # A table warns of what it cannot meet.
            return tuple(map(int, policy._decide(observation, memory)))

    return {row: decide(*row) for row in all_tables(case)[0]}


def gap(value):
    return 1e-3 * max(1, abs(value)) + ROUNDING


def faults_of_bound(case, table, kind, sign, claimed, worst=None):
    """A claim must hold on the whole grid, and be near the truth at its own worst point."""
    least = float((sign * gains(case, table, kind, *grid_of(case))).min())
    if claimed > least + ROUNDING * max(1e-3, abs(least)):
        yield f"claims {claimed!r}, but the grid has {least!r}"
    if worst is not None:
        point = np.array([worst["p"]]), np.array([worst["q"]])
        there = sign * gains(case, table, kind, *point)[worst["layout"], 0]
        if not -ROUNDING <= there - claimed <= gap(there):
            yield f"claims {claimed!r}, but its worst point has {there!r}"


def run_case(seed):
    """Return what is wrong with the answers to one case, and what kind of case it was."""
    rng = random.Random(seed)
    case = random_case(rng)
    with (
        warnings.catch_warnings(action="ignore"),
        forced() if seed % 2 else nullcontext(()) as made,
    ):
        check = _verifying if case.memory == 1 and rng.random() < 0.25 else _synthesizing
        topics = [case.kind, f"{1 + isinstance(case.q, tuple)} ranges", f"memory {case.memory}"]
        faults = list(check(case, rng, topics))
    return faults, topics + ["batched"] * any(batcher.n_batched for batcher in made)


def _units(case):
    return -1 if case.kind == "cost" else 1


def _verifying(case, rng, topics):
    table = rng.choice(all_tables(case))
    report = sg.verify(lambda seen: table[seen, 0][0], family_of(case), case.objective())
    topics.append("verify")
    topics += ["loose"] * bool(report.notes)
    worst = None if report.notes else report.worst_variant
    yield from faults_of_bound(case, table, case.kind, 1, _units(case) * report.value, worst)


def _synthesizing(case, rng, topics):
    grid, tables = grid_of(case), all_tables(case)
    values = np.array([gains(case, table, case.kind, *grid).min() for table in tables])
    ends = [np.isin(axis, span) for axis, span in zip(grid, (case.p, case.q), strict=True)]
    at_corners = gains(case, tables[values.argmax()], case.kind, *grid)[:, ends[0] & ends[1]]
    topics += ["worst inside"] * bool(at_corners.min() > values.max() + 2e-3)
    asked, room = {"tree": rng.random() < 0.5, "tolerance": 0}, np.full(len(tables), np.inf)
    side = rng.choice([None, None, 1, -1])
    if side:
        sides = np.array([(side * gains(case, table, "reach", *grid)).min() for table in tables])
        limit = rng.choice(sides) + rng.choice([-0.01, -0.01, 0.01])
        limit = float(np.clip(side * limit, 0.005, 0.995)) * side
        kind = sg.AtLeast if side > 0 else sg.AtMost
        asked["constraints"], room = [kind(case.objective("reach"), side * limit)], sides - limit
        topics.append("side condition")
    if rng.random() < 0.3:
        threshold = float(rng.choice(values)) + rng.choice([-0.01, -0.01, 0.01])
        threshold = float(np.clip(threshold, 0.005, 0.995)) if case.kind == "reach" else threshold
        asked["threshold"], room = _units(case) * threshold, np.minimum(room, values - threshold)
        topics.append("threshold")
    surely = room > BETWEEN_GRID_POINTS
    try:
        policy = sg.synthesize(family_of(case), case.objective(), memory=case.memory, **asked)
    except sg.Infeasible:
        topics.append("infeasible")
        yield from ["infeasible, but a policy meets all"] * bool(surely.any())
        return
    except sg.Undecided as error:
        topics.append("unproved")
        yield from [repr(error)] * (case.horizon is not None or "could not be" not in str(error))
        return
    proof, table = policy.certificate, table_of(case, policy)
    value, is_loose = _units(case) * proof.value, any("whole range" in n for n in policy.notes)
    topics += ["loose"] * is_loose
    worst = None if is_loose else proof.worst_variant
    yield from faults_of_bound(case, table, case.kind, 1, value, worst)
    if side:
        yield from faults_of_bound(case, table, "reach", side, side * proof.constraints[0])
        yield from ["misses its side condition"] * (side * proof.constraints[0] < limit - ROUNDING)
    best = values[surely].max(initial=-np.inf)
    if _units(case) * proof.bound < best - BETWEEN_GRID_POINTS:
        yield f"the bound is {proof.bound!r}, but a policy has {best!r}"
    if "threshold" in asked:
        yield from ["misses its threshold"] * (value < threshold - ROUNDING * max(1, abs(value)))
    elif not is_loose and (not proof.optimal or value < best - gap(best) - BETWEEN_GRID_POINTS):
        yield f"has {value!r} with optimal={proof.optimal}, and the best is {best!r}"


def corners_only():
    """A box is bounded by the worst of its corners, each the same in all states."""

    def bounded(self, part, spans):
        corners = itertools.product(*spans.values())
        points = [{p: (at, at) for p, at in zip(spans, c, strict=True)} for c in corners]
        floor = min(self._least(point, part.variants).value for point in points)
        return part._replace(floor=floor, order=next(self._order), spans=spans)

    return mock.patch.object(lifting._Search, "_bounded", bounded)


def first_catch(seeds):
    """Return the first seed with a wrong answer under the mutant that Storm's points let pass."""
    for seed in seeds:
        with corners_only(), suppress(sg.CertificationError):
            if faults := [fault for fault in run_case(seed)[0] if "the grid has" in fault]:
                return seed, faults[0]
    return None


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.differential.ranges")
    parser.add_argument("--cases", type=int, default=2_000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--mutant", action="store_true", help="bound at the corners alone")
    args = parser.parse_args()
    seeds, started = range(args.first, args.first + args.cases), time.perf_counter()
    if args.mutant:
        catch = first_catch(seeds)
        print("caught by seed {}: {}".format(*catch) if catch else "NOT CAUGHT")
        return int(catch is None)
    failed, coverage = 0, Counter()
    for seed in seeds:
        try:
            faults, topics = run_case(seed)
        except Exception as error:
            faults, topics = [repr(error)], []
        coverage.update(topics)
        failed += bool(faults)
        if faults:
            print(f"--first {seed} --cases 1:", "; ".join(faults), flush=True)
    print(", ".join(f"{topic} ({count:,})" for topic, count in sorted(coverage.items())))
    print(f"{len(seeds):,} cases in {time.perf_counter() - started:.0f} s: {failed} disagree.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
