"""Seeded random colored MDPs, and their values by brute force in exact fractions."""

import itertools
import math
import random
from fractions import Fraction

import numpy as np

from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import END, NONE, Measure, Parameter
from smpmc_gym.model.unfolding import with_one_policy
from tests.builder import Builder

KINDS = ("total", "discounted", "horizon", "probability", "must end")


def random_chains(seed, uncontrollable=2, controllable=3):
    """Return a family of chains with ties, loops that pay nothing, and goals out of reach."""
    rng = random.Random(seed)
    kind, n = KINDS[seed % len(KINDS)], rng.randint(2, 7)
    sizes = [rng.randint(2, 3) for _ in range(uncontrollable + controllable)]
    builder = Builder(
        [Parameter(f"p{i}", tuple("abc"[:k]), i >= uncontrollable) for i, k in enumerate(sizes)]
    )
    maximize = rng.random() < 0.5
    builder.add_state()
    builder.add_choice([(1, 1.0, 0.0)], horizon=rng.randint(1, 6) if kind == "horizon" else None)
    for _ in range(n):
        builder.add_state()
        asked = rng.sample(range(len(sizes)), min(len(sizes), rng.choice([0, 1, 1, 2])))
        for parts in itertools.product(*(_partition(rng, sizes[p]) for p in asked)):
            builder.add_choice(
                _branches(rng, n, kind, maximize), dict(zip(asked, parts, strict=True))
            )
    discount = 0.75 if kind == "discounted" else 1.0
    return builder.build(Measure(maximize, discount, kind == "probability", kind == "must end"))


def _partition(rng, size):
    options = rng.sample(range(size), size)
    return [options[:1], options[1:]] if rng.random() < 0.5 else [[o] for o in options]


def _branches(rng, n, kind, maximize):
    for probability in rng.choice([[1.0], [0.5, 0.5], [0.75, 0.25], [1 - 2**-20, 2**-20]]):
        target = rng.choice([END, *range(1, n + 1)])
        if kind == "probability":
            reward = target == END and rng.random() < 0.6
        elif kind == "total" and target != END:  # No loop may gain.
            reward = rng.choice([0, 0, 1]) * (-1 if maximize else 1)
        else:
            reward = rng.choice([0, 0, 1, 2, -1])
        yield target, probability, float(reward)


def boxes(mdp, *, controllable):
    """Yield every policy, or every variant."""
    space = Space(mdp)
    own = np.flatnonzero(mdp.controllable == controllable)
    for picks in itertools.product(*(range(*space.start[p : p + 2]) for p in own)):
        box = space.of_policy != controllable
        box[list(picks)] = True
        yield box


def exact_value(mdp, assignment):
    rows, waiting = {}, [0]
    while waiting:
        if (state := waiting.pop()) not in rows:
            (choice,) = [c for c in _span(mdp.choice_start, state) if _holds(mdp, c, assignment)]
            rows[state] = [
                (int(mdp.target[b]), Fraction(mdp.probability[b]), Fraction(mdp.reward[b]))
                for b in _span(mdp.branch_start, choice)
            ]
            waiting += [target for target, _, _ in rows[state] if target != END]
    start, discount = rows.pop(0), Fraction(mdp.measure.discount)
    if mdp.horizon[0] == NONE:
        values = _limit(rows, discount, mdp.measure.must_end)
    else:
        values = dict.fromkeys(rows, 0)
        for _ in range(mdp.horizon[0]):
            values = {s: _step(row, values, discount) for s, row in rows.items()}
    return _step(start, values, 1)


def worst_value(mdp, policy):
    values = (exact_value(mdp, policy & variant) for variant in boxes(mdp, controllable=False))
    return min(values) if mdp.measure.maximize else max(values)


def _span(start, index):
    return range(start[index], start[index + 1])


def _holds(mdp, choice, assignment):
    literals = mdp.color_literal[_span(mdp.color_start, choice)]
    return all(assignment[mdp.literal_option[_span(mdp.literal_start, i)]].any() for i in literals)


def _step(row, values, discount):
    return sum(p * (r + (0 if t == END else discount * values[t])) for t, p, r in row)


def _limit(rows, discount, must_end):
    """Only the start's value is right where it is infinite, as all states are reachable."""
    reach = {s: {t for t, _, _ in row} for s, row in rows.items()}
    for _ in rows:
        reach = {s: ts.union(*(reach[t] for t in ts if t != END)) for s, ts in reach.items()}
    stuck = [s for s in rows if discount == 1 and all(s in reach.get(t, ()) for t in reach[s])]
    paid = sum(r for s in stuck for _, _, r in rows[s])
    if paid or (stuck and must_end):
        return dict.fromkeys(rows, math.inf if must_end else math.copysign(math.inf, paid))
    index = {s: i for i, s in enumerate(rows)}
    matrix = [[Fraction(s == t) for t in rows] + [Fraction(0)] for s in rows]
    for s in rows.keys() - stuck:
        for t, p, r in rows[s]:
            matrix[index[s]][-1] += p * r
            if t != END:
                matrix[index[s]][index[t]] -= discount * p
    for i in range(len(rows)):
        pivot = matrix[i] = [entry / matrix[i][i] for entry in matrix[i]]
        for j, row in enumerate(matrix):
            if j != i:
                matrix[j] = [a - row[i] * b for a, b in zip(row, pivot, strict=True)]
    return {s: matrix[index[s]][-1] for s in rows}


def with_policy(mdp, *arguments, **options):
    """Return one model's product with its controllers, and their rows."""
    (product,), rows = with_one_policy([mdp], *arguments, **options)
    return product, rows
