"""Seeded random planning problems, as plain data in exact fractions."""

from __future__ import annotations

import itertools
import random
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

RARE = Fraction(1, 2**20)
"""About 1e-6, and exact as a float, so that the environment has the very same chances."""
PENALTY = Fraction(-(10**9))
SPLITS = [
    [Fraction(1)],
    [Fraction(1)],
    [Fraction(1, 2), Fraction(1, 2)],
    [Fraction(1, 10), Fraction(9, 10)],
    [Fraction(3, 4), Fraction(1, 4)],
    [Fraction(1, 3)] * 3,
    [Fraction(1, 10), Fraction(2, 10), Fraction(7, 10)],
]
RARE_SPLITS = [[RARE, 1 - RARE], [RARE, RARE, 1 - 2 * RARE]]
ROWS = ("neither", "size", "threshold", "both", "table")
CONSTRAINTS = ("forbid", "same", "different", "budget", "formula", "tied")
CASES_PER_WORLD = 4
"""So many seeds in a row ask different questions of one world, which is exported once."""


class Branch(NamedTuple):
    probability: Fraction
    target: int
    reward: Fraction = Fraction(0)
    end: str = ""  # "terminated", "truncated" or nothing
    mark: str = ""  # "goal", "avoid" or nothing; it is passed in `info`


class Rule(NamedTuple):
    """What an action does in a state, for each option of the one parameter that it reads."""

    parameter: int | None
    branches: tuple[tuple[Branch, ...], ...]

    def under(self, variant):
        return self.branches[0 if self.parameter is None else variant[self.parameter]]


@dataclass(frozen=True)
class World:
    options: tuple[int, ...]  # how many each parameter has
    variants: tuple[tuple[int, ...], ...]
    observation: tuple[int, ...]  # of each hidden state
    features: tuple[tuple[int, int], ...]  # of each observation
    start: Rule
    rules: tuple[tuple[Rule, ...], ...]  # by state and action
    time_limits: tuple[int | None, ...]  # by option of the first parameter
    masked: frozenset[tuple[int, int]] = frozenset()  # states and actions; their rules just end

    @property
    def n_actions(self):
        return len(self.rules[0])


@dataclass(frozen=True)
class Goal:
    """An objective. The cost of a step is minus its reward, and `until` is the mark "goal"."""

    kind: str  # "return", "reach" or "cost"
    discount: Fraction
    horizon: int | str | None
    stops: bool  # whether `avoid` or `until` is given

    def steps(self, world, variant):
        return world.time_limits[variant[0]] if self.horizon == "env" else self.horizon

    def score(self, branch):
        """Return what a step gains, where more is better, and whether the episode goes on."""
        if self.kind == "reach":
            stopped = branch.mark == "goal" or (self.stops and branch.mark == "avoid")
            return Fraction(branch.mark == "goal"), not (branch.end or stopped)
        stopped = self.kind == "cost" and self.stops and branch.mark == "goal"
        return branch.reward, not (branch.end or stopped)


class Side(NamedTuple):
    """A side condition, but for its limit. It keeps the gain above that or, with sign -1, below."""

    goal: Goal
    sign: int
    over: str  # "worst" or "mean"


@dataclass(frozen=True)
class Case:
    seed: int
    world: World
    goal: Goal
    memory: int
    constraints: tuple[tuple, ...]  # a kind from CONSTRAINTS, then its arguments
    row: str
    max_nodes: int | None
    max_depth: int | None
    tolerance: float
    numerics: str
    """One of plain, rare (exits of 1e-6), wide (rewards of 1e-6 to 1e6), both, or penalty."""
    over: str = "worst"
    sides: tuple[Side, ...] = ()
    template: tuple | None = None
    """None for a `?`, an action with its next memory, or a column, a constant and two templates."""


def random_case(seed):
    rng = random.Random(f"world {seed // CASES_PER_WORLD}")
    numerics = rng.choice(["plain", "plain", "rare", "wide", "both", "penalty"])
    memory, goal = rng.choice([1, 1, 1, 1, 2]), _goal(rng)
    world = _world(rng, goal, memory, numerics)
    while not _is_asked_everywhere(world, goal) and rng.random() < 0.8:
        world = _world(rng, goal, memory, numerics)

    others = [_side_goal(rng) for _ in range(2)]

    rng = random.Random(seed)
    # A constraint speaks of the observations of the model, so leave no doubt which they are.
    count = rng.choice([0, 0, 1, 1, 2, 3]) if _is_asked_everywhere(world, goal) else 0
    kinds = rng.sample(CONSTRAINTS, count)
    # Where two observations have the same features, no tree may come near the best table.
    row = rng.choice(ROWS if len(set(world.features)) == len(world.features) else ROWS[1:])
    sizes = [(n, None) for n in (1, 2, 3, 3, 5, 5, 7)] + [(None, 0), (None, 1), (None, 2), (5, 1)]
    size = rng.choice(sizes) if row in ("size", "both") else (None, None)
    constraints = tuple(_constraint(rng, kind, world, memory) for kind in kinds)
    tolerance = rng.choice([0.0, 0.01, 0.3])
    overs = ["worst"] if "tied" in kinds else ["worst", "worst", "mean"]
    sides = tuple(
        Side(other, rng.choice([1, -1]) if _is_bounded(other) else 1, rng.choice(overs))
        for other in rng.sample([goal, *others], rng.choice([0, 0, 0, 1, 1, 2]))
    )
    question = row, *size, tolerance, numerics, rng.choice(overs), sides
    case = Case(seed, world, goal, memory, constraints, *question)
    if case.over == "worst" and rng.random() < 0.25:
        case = replace(case, over="regret")
    if row != "table" and rng.random() < 0.35:
        template = _template(rng, case, rng.choice([1, 1, 2]))
        more = {"max_nodes": rng.choice([0, 2, 4]), "max_depth": rng.choice([0, 1])}
        sizes = {n: getattr(case, n) + more[n] for n in more if getattr(case, n) is not None}
        case = replace(case, template=template, **sizes)
    return case


def _template(rng, case, tests):
    if tests:
        column, left = rng.randrange(2 + (case.memory > 1)), rng.randrange(tests)
        most = 0 if column == 2 else rng.choice([-1, 0, 0, 1, 3])
        return column, most, _template(rng, case, left), _template(rng, case, tests - 1 - left)
    leaf = rng.randrange(case.world.n_actions), rng.randrange(case.memory)
    return None if rng.random() < 0.65 else leaf


def _side_goal(rng):
    goal = _goal(rng)
    return goal if _is_bounded(goal) or rng.random() < 0.3 else replace(goal, horizon=5)


def _is_bounded(goal):
    return goal.kind == "reach" or goal.discount < 1 or isinstance(goal.horizon, int)


def _goal(rng):
    kind = rng.choice(["return", "reach", "cost"])
    discounts = [1, 1, 1, Fraction(1, 2), Fraction(9, 10), Fraction(999, 1000)]
    discount = Fraction(1 if kind == "reach" else rng.choice(discounts))
    horizon = rng.choice(["env", "env", None, None, rng.randint(2, 7)])
    return Goal(kind, discount, horizon, stops=rng.random() < 0.6)


def _world(rng, goal, memory, numerics):
    # Brute force takes (actions * memory) ** (observations * memory) tables.
    shapes = [(2, 2)] if memory > 1 else [(2, 2), (2, 3), (2, 4), (2, 5), (3, 2), (3, 3), (3, 4)]
    n_actions, n_observations = rng.choice(shapes)
    observation = [*range(n_observations), *rng.choices(range(n_observations), k=rng.randint(0, 2))]
    rng.shuffle(observation)
    features = rng.sample(list(itertools.product((-1, 0, 2), (0, 1, 5))), n_observations)
    if rng.random() < 0.1:
        features[0] = features[1]
    options = rng.choice([(1,), (2,), (2,), (3,), (2, 2), (2, 2), (2, 3)])
    variants = list(itertools.product(*map(range, options)))
    if len(variants) > 2 and rng.random() < 0.3:
        variants.remove(rng.choice(variants))
    limits = rng.choice([[None], [None], [rng.randint(2, 9)], [3, 6, 2]])
    limits = tuple(limits[option % len(limits)] for option in range(options[0]))
    unbounded = goal.horizon is None or (goal.horizon == "env" and None in limits)
    endless = goal.discount == 1 and unbounded and rng.random() < 0.9
    dice = _Dice(rng, len(observation), options, numerics, endless, rng.choice([15, 15, 100]))
    rules = tuple(
        tuple(dice.rule(lambda s=state: dice.step(s)) for _ in range(n_actions))
        for state in range(len(observation))
    )
    start = dice.rule(dice.start)
    world = World(
        options, tuple(variants), tuple(observation), tuple(features), start, rules, limits
    )
    if numerics == "penalty":
        world = _ending(world, _some_actions(rng, world), PENALTY)
    if rng.random() < 0.25:
        masked = _some_actions(rng, world)
        world = replace(_ending(world, masked, Fraction(0)), masked=masked)
    return world


def _some_actions(rng, world):
    """Return one action each of some states."""
    states = rng.sample(range(len(world.rules)), rng.randint(1, len(world.rules)))
    return frozenset((state, rng.randrange(world.n_actions)) for state in states)


def _ending(world, actions, reward):
    """Return a world in which some actions end the episode at once."""

    def changed(state, action, rule):
        ends = Rule(None, ((Branch(Fraction(1), state, reward, "terminated"),),))
        return ends if (state, action) in actions else rule

    rows = enumerate(world.rules)
    rules = (tuple(changed(s, a, rule) for a, rule in enumerate(row)) for s, row in rows)
    return replace(world, rules=tuple(rules))


@dataclass
class _Dice:
    rng: random.Random
    n_states: int
    options: tuple[int, ...]
    numerics: str
    endless: bool  # whether a loop must not gain, for the value to be defined
    stamina: int  # the odds against 5 that a branch lets the episode go on

    def rule(self, draw):
        parameter = self.rng.choice([None, None, *range(len(self.options))])
        count = 1 if parameter is None else self.options[parameter]
        return Rule(parameter, tuple(draw() for _ in range(count)))

    def start(self):
        return tuple(Branch(p, self.rng.randrange(self.n_states)) for p in self.rng.choice(SPLITS))

    def step(self, state):
        if self.numerics in ("rare", "both") and self.rng.random() < 0.4:
            *exits, stay = self.rng.choice(RARE_SPLITS)
            target = self.rng.choice([state, self.rng.randrange(self.n_states)])
            branches = [*map(self._branch, exits), Branch(stay, target, self._reward())]
        else:
            branches = [self._branch(p) for p in self.rng.choice(SPLITS)]
        if self.endless and not any(branch.end for branch in branches):
            branches = [branch._replace(reward=min(branch.reward, 0)) for branch in branches]
        self.rng.shuffle(branches)
        return tuple(branches)

    def _branch(self, probability):
        end = self.rng.choices(["", "terminated", "truncated"], [self.stamina, 4, 1])[0]
        mark = self.rng.choices(["", "goal", "avoid"], [8, 2, 1])[0]
        return Branch(probability, self.rng.randrange(self.n_states), self._reward(), end, mark)

    def _reward(self):
        size = self.rng.choice([0, 0, 0, 1, 1, 2, -1, -3])
        wide = self.numerics in ("wide", "both")
        return size * Fraction(10) ** (self.rng.choice([-6, -6, -3, 0, 3, 6]) if wide else 0)


def _is_asked_everywhere(world, goal):
    """Whether at each observation some policy has to act, in some variant."""
    asked = set()
    for variant in world.variants:
        states = {branch.target for branch in world.start.under(variant)}
        for _ in range((goal.steps(world, variant) or len(world.rules)) - 1):
            rules = [rule for state in states for rule in world.rules[state]]
            states |= {b.target for rule in rules for b in rule.under(variant) if goal.score(b)[1]}
        asked |= {world.observation[state] for state in states}
    return len(asked) == len(world.features)


def _constraint(rng, kind, world, memory):
    observations, actions = range(len(world.features)), range(world.n_actions)

    def decision():
        return rng.choice(observations), rng.randrange(memory), rng.choice(actions)

    match kind:
        case "forbid":  # an action, where a feature is at most a constant
            column = rng.randrange(2)
            return kind, rng.choice(actions), column, rng.choice(world.features)[column]
        case "same" | "different":
            return kind, *rng.sample(observations, min(len(observations), rng.choice([2, 2, 3])))
        case "budget":  # a limit, and a cost by features and action
            costs = {row: [rng.randint(0, 3) for _ in actions] for row in world.features}
            some = sum(rng.choice(costs[row]) for row in world.features * memory)
            return kind, some - rng.randint(0, 1), costs
        case "formula":  # at least one of two decisions
            return kind, decision(), decision()
    # A decision that rules out one option of a parameter.
    parameter = rng.randrange(len(world.options))
    return kind, decision(), parameter, rng.choice(world.variants)[parameter]
