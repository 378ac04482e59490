"""Random environments, written out as Python classes, against the tables they were made from."""

import random

import gymnasium as gym
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.export import family_model
from smpmc_gym.model.mdp import END

STORES = [
    ("self.s = {}", "self.s"),
    ("self.box[0] = {}", "self.box[0]"),
    ("self.array[1] = {}", "int(self.array[1])"),
    ("self.record['s'] = {}", "self.record['s']"),
    ("self.part.inner = [{}]", "self.part.inner[0]"),
    ("self.bag = {{{}}}", "min(self.bag)"),
    ("self.word = 'x' * {}", "len(self.word)"),
]
DRAWS = [
    "k = self.np_random.choice(len(w), p=np.array(w) / sum(w))",
    "k = np.argmax(np.cumsum(w) / sum(w) > self.np_random.random())",
    "k = int(np.searchsorted(np.cumsum(w), self.np_random.integers(sum(w)), 'right'))",
    "k = random.choices(range(len(w)), w)[0]",
    "k = int(np.argmax(self.np_random.multinomial(1, np.array(w) / sum(w))))",
    "u, k = np.random.uniform(0, sum(w)), 0\n        while (u := u - w[k]) > 0: k += 1",
    "while (k := self.np_random.integers(len(w))) < 0 or self.np_random.random() > w[k] / 3: pass",
]
NOISE = [
    "pass",
    "self.n += 1",
    "self.log.append((a, k))",
    "self.n += r; self.top = max(self.top, self.n)",
]
SOURCE = """
class Generated(gym.Env):
    def __init__(self):
        self.observation_space = gym.spaces.Discrete({states}, start={first})
        self.action_space = gym.spaces.Discrete(2, start={first})
        self.box, self.array, self.record, self.log = [0], np.zeros(2), {{'s': 0}}, []
        self.part, self.n, self.top = types.SimpleNamespace(), 0, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        {start}
        return {first}, {{}}

    def step(self, a):
        w, results = {table!r}[{read}][a - {first}]
        {draw}
        s, r, done = results[k]
        {write}
        {noise}
        return s + {first}, r, done, False, {{'n': self.n}}
"""


def generate(chance):
    states, first = chance.randint(2, 5), chance.randint(-2, 2)

    def row():
        weights = [chance.randint(1, 3) for _ in range(chance.randint(1, 3))]
        return weights, [
            (chance.randrange(states), chance.randint(-1, 2), chance.random() < 0.2)
            for _ in weights
        ]

    table, (write, read) = [[row(), row()] for _ in range(states)], chance.choice(STORES)
    texts = {"draw": chance.choice(DRAWS), "noise": chance.choice(NOISE), "read": read}
    source = SOURCE.format(
        states=states,
        first=first,
        table=table,
        start=write.format(0),
        write=write.format("s"),
        **texts,
    )
    scope = {"gym": gym, "np": np, "random": random, "types": __import__("types")}
    exec(source, scope)
    return scope["Generated"], table, first


@pytest.mark.parametrize("seed", range(60))
def test_the_export_is_the_table(seed):
    make, table, first = generate(random.Random(seed))
    model = family_model(sg.EnvFamily(make))
    mdp = model.mdp
    number = [None, *(model.observations[seen] - first for seen in mdp.observation[1:])]
    assert len(set(number)) == len(number)
    for state in range(1, mdp.n_states):
        for choice, (weights, results) in enumerate(table[number[state]], mdp.choice_start[state]):
            expected, found = {}, {}
            for weight, (after, reward, done) in zip(weights, results, strict=True):
                outcome = (None if done else after, reward)
                expected[outcome] = expected.get(outcome, 0) + weight / sum(weights)
            for b in range(*mdp.branch_start[choice : choice + 2]):
                after = None if mdp.target[b] == END else number[mdp.target[b]]
                found[after, mdp.reward[b]] = mdp.probability[b]
            assert found == pytest.approx(expected, rel=1e-12)
