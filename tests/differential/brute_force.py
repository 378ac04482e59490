"""Every table of a case, with its exact value in each variant and its smallest tree.

Values are gains: more is better, so a cost counts negative. A table is a tuple with one
`(action, next memory)` for each observation and memory state, at `observation * memory + state`.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from fractions import Fraction
from functools import cache


class BruteForce:
    def __init__(self, case, values=None, goal=None):
        """`values` keeps those of chains, and may come from another case of the same world."""
        self.case, self.world, self.goal = case, case.world, goal or case.goal
        self._values = {} if values is None else values
        self._rows = [(*row, m) for row in case.world.features for m in range(case.memory)]
        self._size = cache(self._smallest_tree)
        self.best_value = cache(self._best_value)

    def tables(self):
        """Yield the tables that meet the constraints."""
        decisions = itertools.product(range(self.world.n_actions), range(self.case.memory))
        return filter(self.allows, itertools.product(list(decisions), repeat=len(self._rows)))

    def allows(self, table):
        met = all(self._meets(table, *constraint) for constraint in self.case.constraints)
        return met and bool(self.admitted(table)) and not self._takes_masked(table)

    def admitted(self, table):
        """Return the variants that the constraints leave to a table."""
        variants = self.world.variants
        for _, decision, parameter, option in (c for c in self.case.constraints if c[0] == "tied"):
            if self._takes(table, *decision):
                variants = [variant for variant in variants if variant[parameter] != option]
        return variants

    def overall(self, table, over, sign=1):
        """Return `sign` times the gain: its mean over the variants, or its least."""
        values = [sign * self.gain(table, variant, over) for variant in self.admitted(table)]
        return sum(values) / len(values) if over == "mean" else min(values)

    def gain(self, table, variant, over):
        """Return the value or, for a regret, by how much it is above the best one."""
        value = self.value(table, variant)
        if over != "regret":
            return value
        return 0 if math.isinf(best := self.best_value(variant)[0]) else value - best

    def collected(self, table):
        """Return the most that the sizes of the rewards sum to, where that is finite."""
        sums = [self.value(table, variant, abs) for variant in self.admitted(table)]
        if self.case.over == "regret" and self.goal is self.case.goal:
            best = (self.best_value(variant)[1] for variant in self.admitted(table))
            sums = [ours + theirs for ours, theirs in zip(sums, best, strict=True)]
        return max(filter(math.isfinite, sums), default=0)

    def value(self, table, variant, measure=None):
        # The chain depends on the decisions that it reaches alone, so many tables share one.
        start = [(b.probability, (b.target, 0)) for b in self.world.start.under(variant)]
        chain, used = self._chain(table, variant, [node for _, node in start])
        if (key := (self.goal, measure, variant, used)) not in self._values:
            if measure is not None:
                chain = {n: [(p, measure(g), to) for p, g, to in row] for n, row in chain.items()}
            steps = self.goal.steps(self.world, variant)
            discount = self.goal.discount
            values = _for_ever(chain, discount) if steps is None else _for(steps, chain, discount)
            self._values[key] = sum(p * values[node] for p, node in start)
        return self._values[key]

    def mixed_value(self, odds, variant, measure=None):
        """Return the value of an agent that has these probabilities on each observation."""
        chain = {
            state: [
                (share * p, gain if measure is None else measure(gain), to)
                for action, share in enumerate(odds[observation])
                if share
                for p, gain, to in self._row(state, action, variant)
            ]
            for state, observation in enumerate(self.world.observation)
        }
        steps, discount = self.goal.steps(self.world, variant), self.goal.discount
        values = _for_ever(chain, discount) if steps is None else _for(steps, chain, discount)
        return sum(b.probability * values[b.target] for b in self.world.start.under(variant))

    def tree_size(self, table, max_depth=None):
        """Return the fewest nodes of a tree that acts as the table does, or infinity."""
        depth = 99 if max_depth is None else max_depth
        return self._fitting(self.case.template, tuple(zip(self._rows, table, strict=True)), depth)

    def gains_for_ever(self):
        """Whether some variant has an endless loop through a gain, which leaves no value."""
        endless = [v for v in self.world.variants if self.goal.steps(self.world, v) is None]
        return self.goal.discount == 1 and any(map(self._has_gaining_loop, endless))

    def _best_value(self, variant):
        """Return the best value with the state and the clock in view, and what that collects."""
        world, goal, start = self.world, self.goal, self.world.start.under(variant)
        rows = [
            [self._row(state, action, variant) for action in range(world.n_actions)]
            for state in range(len(world.rules))
        ]
        if (steps := goal.steps(world, variant)) is not None:
            options = [_best_for(steps, rows, goal.discount)]
        else:
            chains = (dict(enumerate(picks)) for picks in itertools.product(*rows))
            options = [_with_sizes(chain, goal.discount) for chain in chains]
        return max(_expected((b.probability, at[b.target]) for b in start) for at in options)

    def _row(self, state, action, variant):
        if (state, action) in self.world.masked and self.goal.kind != "reach":
            return [(1, -math.inf, None)]
        branches = [
            (b, *self.goal.score(b)) for b in self.world.rules[state][action].under(variant)
        ]
        return [
            (b.probability, gain, b.target if goes_on else None) for b, gain, goes_on in branches
        ]

    def _has_gaining_loop(self, variant):
        moves = [
            (state, [(b.target, *self.goal.score(b)) for b in rule.under(variant)])
            for state, rules in enumerate(self.world.rules)
            for rule in rules
        ]
        edges = {s: set() for s in range(len(self.world.rules))}
        for state, branches in moves:
            edges[state] |= {target for target, _, goes_on in branches if goes_on}
        seen = _closure(edges, [branch.target for branch in self.world.start.under(variant)])
        moves = [(s, bs) for s, bs in moves if s in seen and all(goes_on for *_, goes_on in bs)]
        for _ in range(len(moves)):  # Keep the moves from which there is always a way back.
            edges = {s: {b[0] for at, bs in moves if at == s for b in bs} for s in edges}
            moves = [(s, bs) for s, bs in moves if all(s in _closure(edges, [b[0]]) for b in bs)]
        return any(gain > 0 for _, branches in moves for _, gain, _ in branches)

    def _chain(self, table, variant, waiting):
        """Map each (state, memory) to its branches: probability, gain, and the next or None."""
        chain, used = {}, set()
        while waiting:
            if (node := waiting.pop()) is None or node in chain:
                continue
            index = self.world.observation[node[0]] * self.case.memory + node[1]
            action, memory = table[index]
            used.add((index, action, memory))
            chain[node] = []
            for branch in self.world.rules[node[0]][action].under(variant):
                gain, goes_on = self.goal.score(branch)
                waiting.append((branch.target, memory) if goes_on else None)
                chain[node].append((branch.probability, gain, waiting[-1]))
        return chain, frozenset(used)

    def _takes_masked(self, table):
        """Whether a masked action comes in a real episode, or while some objective looks on."""
        if not self.world.masked:
            return False
        real = replace(self.goal, kind="return", horizon="env")
        goals = {real, self.case.goal, *(side.goal for side in self.case.sides)}
        runs = itertools.product(goals, self.admitted(table))
        return any(self._moves(table, *run) & self.world.masked for run in runs)

    def _moves(self, table, goal, variant):
        world, memory, moves = self.world, self.case.memory, set()
        nodes = {(branch.target, 0) for branch in world.start.under(variant)}
        for _ in range(goal.steps(world, variant) or len(world.rules) * memory):
            decided = [(s, *table[world.observation[s] * memory + m]) for s, m in nodes]
            moves |= {(state, action) for state, action, _ in decided}
            branches = [(b, m) for s, a, m in decided for b in world.rules[s][a].under(variant)]
            nodes = {(branch.target, m) for branch, m in branches if goal.score(branch)[1]}
        return moves

    def _takes(self, table, observation, memory, action):
        return table[observation * self.case.memory + memory][0] == action

    def _meets(self, table, kind, *arguments):
        memory = self.case.memory
        actions = [(row, action) for row, (action, _) in zip(self._rows, table, strict=True)]
        match kind, arguments:
            case "forbid", (forbidden, column, most):
                return all(a != forbidden for row, a in actions if row[column] <= most)
            case (("same" | "different"), group):
                counts = {len({table[o * memory + m][0] for o in group}) for m in range(memory)}
                return counts == {1 if kind == "same" else len(group)}
            case "budget", (limit, costs):
                return sum(costs[row[:2]][action] for row, action in actions) <= limit
            case "formula", decisions:
                return any(self._takes(table, *decision) for decision in decisions)
        return True

    def _fitting(self, template, entries, depth):
        if depth < 0:
            return math.inf
        if template is None:
            return self._size(entries, depth)
        if len(template) == 2:
            return 1 if all(decision == template for _, decision in entries) else math.inf
        column, most, left, right = template
        sides = [tuple(e for e in entries if (e[0][column] <= most) == s) for s in (True, False)]
        return 1 + sum(map(self._fitting, (left, right), sides, [depth - 1] * 2))

    def _smallest_tree(self, entries, depth):
        if len({decision for _, decision in entries}) <= 1:
            return 1
        sizes = [math.inf]
        for column in range(3 if depth else 0):
            for most in sorted({row[column] for row, _ in entries})[:-1]:
                left = tuple(entry for entry in entries if entry[0][column] <= most)
                right = tuple(entry for entry in entries if entry[0][column] > most)
                sizes.append(1 + self._size(left, depth - 1) + self._size(right, depth - 1))
        return min(sizes)


def _for(steps, chain, discount):
    values = dict.fromkeys([*chain, None], Fraction(0))
    now = {node: sum(p * gain for p, gain, _ in row) for node, row in chain.items()}
    for _ in range(steps):
        later = {node: sum(p * values[to] for p, _, to in row) for node, row in chain.items()}
        values |= {node: now[node] + discount * later[node] for node in chain}
    return values


def _best_for(steps, rows, discount):
    """Backward induction on pairs of a value and what it collects."""
    later = dict.fromkeys([*range(len(rows)), None], (0, 0))

    def worth(row):
        ends = ((p, gain, *later[to]) for p, gain, to in row)
        return _expected((p, (g + discount * v, abs(g) + discount * c)) for p, g, v, c in ends)

    for _ in range(steps):
        later |= {state: max(map(worth, choices)) for state, choices in enumerate(rows)}
    return later


def _with_sizes(chain, discount):
    """Return each state's value and what it collects. A masked action on the way spoils both."""
    edges = {node: {to for *_, to in row} for node, row in chain.items()} | {None: set()}
    masked = {node for node, row in chain.items() if row[0][1] == -math.inf}
    kept = {node: row for node, row in chain.items() if not _closure(edges, [node]) & masked}
    sizes = {node: [(p, abs(gain), to) for p, gain, to in row] for node, row in kept.items()}
    values, sizes = _for_ever(kept, discount), _for_ever(sizes, discount)
    return {node: (values.get(node, -math.inf), abs(sizes.get(node, 0))) for node in chain}


def _expected(weighted):
    terms = [(p * value, p * size) for p, (value, size) in weighted]
    return tuple(map(sum, zip(*terms, strict=True)))


def _for_ever(chain, discount):
    edges = {node: {to for *_, to in row} for node, row in chain.items()} | {None: set()}
    reach = {node: _closure(edges, [node]) for node in edges}
    known = {None: Fraction(0)}
    if discount == 1:
        closed = {node for node in chain if all(node in reach[to] for to in reach[node])}
        paying = {node for node in closed if any(gain for _, gain, _ in chain[node])}
        known |= dict.fromkeys(closed, Fraction(0))
        known |= {node: -math.inf for node in chain if reach[node] & paying}
    unknown = [node for node in chain if node not in known]
    matrix = [[Fraction(a == b) for b in unknown] + [Fraction(0)] for a in unknown]
    for node, row in zip(unknown, matrix, strict=True):
        for probability, gain, to in chain[node]:
            row[-1] += probability * gain
            if to not in known:
                row[unknown.index(to)] -= discount * probability
    return known | dict(zip(unknown, _solve(matrix), strict=True))


def _solve(matrix):
    """Gauss-Jordan on I - P, whose pivots are positive, beside its right-hand side."""
    for i in range(len(matrix)):
        pivot = matrix[i] = [entry / matrix[i][i] for entry in matrix[i]]
        for j, row in enumerate(matrix):
            if j != i and row[i]:
                matrix[j] = [a - row[i] * b if b else a for a, b in zip(row, pivot, strict=True)]
    return [row[-1] for row in matrix]


def _closure(edges, nodes):
    seen, waiting = set(nodes), list(nodes)
    while waiting:
        new = edges[waiting.pop()] - seen
        seen |= new
        waiting += new
    return seen
