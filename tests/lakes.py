"""Values on lakes from Gymnasium's own tables, which the package never reads."""

import itertools
from functools import cache

import numpy as np

import smpmc_gym as sg

MAPS = [["SFFF", "FHFH", "FFFH", "HFFG"], ["SFFF", "FFHH", "FFFF", "HFFG"]]
MAPS += [["SFFH", "FHFF", "FFFF", "FFHG"]]


def three_rates():
    return sg.EnvFamily("FrozenLake-v1", vary={"success_rate": [1 / 3, 0.5, 0.75]})


def three_maps():
    return sg.EnvFamily("FrozenLake-v1", vary={"desc": MAPS}, success_rate=0.8)


def random_maps(rng, count, size):
    """Return different maps, in some of which the goal may be out of reach."""
    maps = {}
    while len(maps) < count:
        cells = "S" + "".join(rng.choice(["F", "H"], size * size - 2, p=[0.85, 0.15])) + "G"
        maps[cells] = [cells[start : start + size] for start in range(0, len(cells), size)]
    return list(maps.values())


def worst_values(family, tables, steps=100):
    """Return the worst return of each table of actions."""
    values = []
    for variant in family:
        lake = variant.make().unwrapped
        moves, reward = np.zeros((len(lake.P), 4, len(lake.P))), np.zeros((len(lake.P), 4))
        for state, action in itertools.product(lake.P, range(4)):
            for probability, target, paid, ended in lake.P[state][action]:
                moves[state, action, target] += probability * (not ended)
                reward[state, action] += probability * paid
        own = np.arange(len(lake.P)), np.array(tables)
        value, moves, reward = np.zeros(own[1].shape), moves[own], reward[own]
        for _ in range(steps):
            value = reward + np.einsum("pst,pt->ps", moves, value)
        values.append(value[:, 0])
    return np.min(values, axis=0)


@cache
def tables_of_trees(size, tests):
    """Return the tables of all trees with so many tests of row and column."""
    if tests == 0:
        return [(action,) * size**2 for action in range(4)]
    tables = set()
    for feature, threshold in itertools.product(
        np.divmod(np.arange(size**2), size), range(size - 1)
    ):
        for left in range(tests):
            pairs = itertools.product(
                tables_of_trees(size, left), tables_of_trees(size, tests - 1 - left)
            )
            tables |= {tuple(np.where(feature <= threshold, *pair).tolist()) for pair in pairs}
    return sorted(tables)
