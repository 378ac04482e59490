"""Policies made without the solver, each with its decisions worked out apart from `Policy`."""

import random
from typing import NamedTuple

import numpy as np

from smpmc_gym.model.objectives import Return
from smpmc_gym.model.tree import Leaf, Split, Tree
from smpmc_gym.policy import Certificate, Policy
from smpmc_gym.policy.certificate import ByVariant
from smpmc_gym.policy.features import Feature, UserFeatures
from smpmc_gym.policy.interface import Interface
from smpmc_gym.policy.record import Table
from smpmc_gym.policy.spaces import Group, Numbers, Text

HOSTILE = (
    'say "hi" \'x\' """',
    "<script>document.title='ran'</script>",
    "*/ int broken; /* ??/",
    "two\nlines\r\u2028\x00\\",
    "=SUM(A1)",
    "$\\frac{$ \u00e9 {0}",
    "",
    "names",
)


def discrete(n, start=0):
    return Numbers((), "int64", (start,), (start + n - 1,))


def certificate(value=0.5, variant=None, **changes):
    variant = {"success_rate": 0.5} if variant is None else variant
    fields = {"bound": value, "optimal": True, "minimal": False} | changes
    return Certificate(value, variant, ByVariant([(variant, value)]), **fields)


def lake_interface(side=4):
    columns = (Feature("row", divisor=side), Feature("col", modulus=side))
    return Interface(discrete(side * side), discrete(4), ("LEFT", "DOWN", "RIGHT", "UP"), columns)


def tree_policy(root, interface=None, memory=1, objective=None, proved=None):
    interface = interface or lake_interface()
    return Policy(Tree.of(root), interface, memory, objective or Return(), proved or certificate())


def random_tree(chance, n_nodes, ranges, n_actions, memory):
    """`ranges` has the thresholds to draw from, for each feature and then the memory state."""
    if n_nodes == 1:
        return Leaf(chance.randrange(n_actions), chance.randrange(memory))
    left = chance.randrange(1, n_nodes - 1, 2)
    feature = chance.randrange(len(ranges) - (memory == 1))
    sides = [random_tree(chance, n, ranges, n_actions, memory) for n in (left, n_nodes - 1 - left)]
    return Split(feature, chance.choice(ranges[feature]), *sides)


def follow(node, row):
    while isinstance(node, Split):
        node = node.left if row[node.feature] <= node.threshold else node.right
    return tuple(node)


class Case(NamedTuple):
    policy: Policy
    rows: list
    """Observation, features, memory state, and the expected action and next state."""


def _packed(names):
    columns = (Feature(names[0], 0, -3, 4), Feature(names[1], 0, -3, 1, 4))
    return discrete(12, -3), columns, None, [(o, divmod(o + 3, 4)) for o in range(-3, 9)]


def _nested(names):
    levels = tuple(float(np.float32(x)) for x in (-0.5, 0.1, 0.7))
    cells, level = Numbers((2,), "int64", (-1, 0), (1, 1)), Numbers((1,), "float32", (-1,), (1,))
    space = Group((Group((cells, Text())), level), ("pair", 'le"vel'))
    columns = (
        Feature(names[0], 0),
        Feature(names[1], 1, categories=(names[2], names[3])),
        Feature(names[2], 2, levels=("a\n", "b")),
        Feature(names[3], 3, levels=levels),
    )
    seen = [
        ({"pair": (np.array([x, y]), text), 'le"vel': [level]}, (x, y, t, rank))
        for x in (-1, 0, 1)
        for y in (0, 1)
        for t, text in enumerate(("a\n", "b"))
        for rank, level in enumerate((-0.5, 0.1, 0.7))
    ]
    return space, columns, None, seen


def _by_function(names):
    seen = [(o, (o % 3 - 1, 40_000 * (o // 3))) for o in range(9)]
    table = UserFeatures({(o,): values for o, values in seen})
    return discrete(9), (Feature(names[0]), Feature(names[1])), table, seen


def random_case(seed):
    """The seeds 0 to 11 give every mix of space, tree or table, and memory or none."""
    chance = random.Random(seed)
    is_tree, memory = seed % 2 == 0, 1 if seed % 4 < 2 else chance.randint(2, 4)
    reading = (_packed, _nested, _by_function)[seed % 3]
    space, columns, user_features, seen = reading(chance.sample(HOSTILE, 4))
    n_actions, first = chance.randint(2, len(HOSTILE)), chance.choice((0, -1, 5))
    names = tuple(chance.sample(HOSTILE, n_actions))
    interface = Interface(space, discrete(n_actions, first), names, columns, user_features)
    make = _random_tree_rule if is_tree else _random_table_rule
    rule, decide = make(chance, interface, seen, memory)
    proved = certificate(variant={HOSTILE[2]: HOSTILE[3], HOSTILE[1]: HOSTILE[0]})
    rows = [
        (observation, values, state, first + action, after)
        for index, (observation, values) in enumerate(seen)
        for state in range(memory)
        for action, after in [decide(index, state)]
    ]
    return Case(Policy(rule, interface, memory, Return(), proved), rows)


def _random_tree_rule(chance, interface, seen, memory):
    ranges = [*zip(*(values for _, values in seen), strict=True), range(memory)]
    root = random_tree(chance, chance.choice((1, 7, 41)), ranges, len(interface.actions), memory)
    return Tree.of(root), lambda index, state: follow(root, (*seen[index][1], state))


def _random_table_rule(chance, interface, seen, memory):
    """Two observations are left out, for the fallback."""
    listed = chance.sample(range(len(seen)), len(seen) - 2)
    n_actions = len(interface.actions)
    draw = np.random.default_rng(chance.randrange(1000)).integers
    action, after = (draw(n, size=(len(listed), memory)) for n in (n_actions, memory))
    keys = [interface.key(seen[index][0]) for index in listed]
    table = Table(keys, np.array([seen[i][1] for i in listed]), action, after, n_actions - 1)

    def decide(index, state):
        if index not in listed:
            return n_actions - 1, state
        return int(action[listed.index(index), state]), int(after[listed.index(index), state])

    return table, decide


def assert_acts_as_expected(policy, rows):
    for observation, _, state, action, after in rows:
        got, got_state = policy.predict(observation, np.array([state]))
        assert (got, 0 if got_state is None else got_state[0]) == (action, after)
