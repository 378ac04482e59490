"""The fragments of source that programs are made of. In each table the simplest comes first.

`NAME` is a variable's name, and `VALUE` what is assigned to it. In expressions, `<e>` is a number,
`<c>` a condition, `<v>` a variable, `<k>` a small constant and `<p>` a probability.
"""

from typing import NamedTuple

IMPORTS = """\
import bisect
import collections
import copy
import dataclasses
import enum
import functools
import math
import operator
import random
import types

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.toy_text.utils import categorical_sample

import generated_helpers as helpers
import smpmc_gym as sg

MOVES = {0: (0, 1), 1: (1, 0), 2: (-1, -1)}
PRICES = [3, 1, 4, 1, 5, 9, 2, 6]
GRID = np.arange(64).reshape(8, 8) * 7 % 5
ROWS = np.array([[0.5, 0.5, 0], [0, 0.25, 0.75], [0.25, 0, 0.75]])
TABLE = {s: [(0.25, s % 5, False), (0.75, s * s % 3, True)] for s in range(24)}


def follow(transitions, chance):
    return transitions[categorical_sample([t[0] for t in transitions], chance)][1]
"""


class Holder(NamedTuple):
    """A place for a small number. `write` defaults to an assignment to `read`."""

    read: str
    write: str = ""
    init: str = ""
    reset: str = ""
    module: str = ""
    body: str = ""


_PART = "class Part_NAME:\n    def __init__(self):\n        self.value = 0"
_CELL = """\
def cell_NAME():
    value = 0
    def get():
        return value
    def put(new):
        nonlocal value
        value = new
    return get, put"""

HOLDERS = [
    Holder("self.NAME"),
    Holder("self.NAME[0]", init="self.NAME = [0, 0]"),
    Holder("self.NAME[0]", reset="self.NAME = [0, 0]"),
    Holder("self.NAME[1]", "self.NAME = (0, VALUE)"),
    Holder("self.NAME[1]", init="self.NAME = np.zeros(2, int)"),
    Holder("self.NAME[1]", reset="self.NAME = np.zeros(2, int)"),
    Holder("self.NAME[0]", "self.NAME = np.array([VALUE, 1])"),
    Holder("self.NAME[0, 1]", reset="self.NAME = np.zeros((2, 2), np.int8)"),
    Holder("self.NAME[0]", reset="self.NAME = np.zeros(1, np.uint8)"),
    Holder("self.NAME", "self.NAME = np.int8(VALUE)"),
    Holder("self.NAME", "self.NAME = np.int64(VALUE)"),
    Holder("int(self.NAME[0])", "self.NAME[0] = VALUE", reset="self.NAME = np.zeros(1, 'f4')"),
    Holder("int(self.NAME * 2)", "self.NAME = (VALUE) / 2"),
    Holder(
        "self.NAME[1, 0]",
        "self.row_NAME[0] = VALUE",
        reset="self.NAME = np.zeros((2, 2), int)\nself.row_NAME = self.NAME[1]",
    ),
    Holder("self.NAME[0]", "self.alias_NAME[0] = VALUE", init="self.NAME = self.alias_NAME = [0]"),
    Holder(
        "self.NAME.argmax()",
        "self.NAME[:] = False\nself.NAME[VALUE] = True",
        init="self.NAME = np.zeros(8, bool)",
    ),
    Holder("self.NAME['value']", init="self.NAME = {'value': 0}"),
    Holder("self.NAME[0, 0]", reset="self.NAME = {}"),
    Holder("self.NAME['a'][0]['b']", reset="self.NAME = {'a': [{'b': 0}]}"),
    Holder("self.NAME['a']", reset="self.NAME = collections.Counter()"),
    Holder("self.NAME[3]", init="self.NAME = collections.defaultdict(int)"),
    Holder("min(self.NAME)", "self.NAME = {VALUE}"),
    Holder(
        "len(self.NAME)",
        "new = set(range(VALUE))\nself.NAME &= new\nself.NAME |= new",
        "self.NAME = set()",
    ),
    Holder("len(self.NAME)", "self.NAME = 'o' * int(VALUE)"),
    Holder("len(self.NAME)", "self.NAME[:] = [None] * int(VALUE)", "self.NAME = []"),
    Holder("self.NAME[-1]", "self.NAME.append(VALUE)", "self.NAME = collections.deque(maxlen=1)"),
    Holder("self.NAME[-1]", "self.NAME.append(VALUE)", reset="self.NAME = []"),
    Holder("self.NAME[0]", init="self.NAME = bytearray(1)"),
    Holder("(self.NAME or 0)", "self.NAME = (VALUE) or None"),
    Holder("self.NAME.value", init="self.NAME = Part_NAME()", module=_PART),
    Holder("self.NAME[1].value", reset="self.NAME = [Part_NAME(), Part_NAME()]", module=_PART),
    Holder(
        "self.NAME.inner.value",
        init="self.NAME = types.SimpleNamespace(inner=Part_NAME())",
        module=_PART,
    ),
    Holder(
        "self.NAME.value",
        init="self.NAME = Slots_NAME()",
        module="class Slots_NAME:\n    __slots__ = ('value',)",
    ),
    Holder(
        "self.NAME.value",
        "self.NAME = Frozen_NAME(VALUE)",
        module="@dataclasses.dataclass(frozen=True)\nclass Frozen_NAME:\n    value: int",
    ),
    Holder(
        "self.NAME.col",
        "self.NAME = Point_NAME(0, VALUE)",
        module="Point_NAME = collections.namedtuple('Point_NAME', 'row col')",
    ),
    Holder(
        "self.NAME.value",
        "self.NAME = Level_NAME(int(VALUE))",
        module="Level_NAME = enum.Enum('Level_NAME', list('abcdefgh'), start=0)",
    ),
    Holder(
        "self.NAME",
        body="NAME = property(lambda s: s._NAME - 1, lambda s, new: setattr(s, '_NAME', new + 1))",
    ),
    Holder(
        "self.get_NAME()",
        "self.put_NAME(VALUE)",
        "self.get_NAME, self.put_NAME = cell_NAME()",
        module=_CELL,
    ),
    Holder(
        "self.get_NAME()",
        "self.put_NAME(VALUE)",
        reset="self.get_NAME, self.put_NAME = cell_NAME()",
        module=_CELL,
    ),
    Holder("get_NAME()", "put_NAME(VALUE)", module=_CELL + "\nget_NAME, put_NAME = cell_NAME()"),
    Holder("self.NAME()", "self.NAME = functools.partial(int, VALUE)"),
    Holder("World.NAME", body="NAME = 0"),
    Holder("self.NAME[0]", body="NAME = [0]"),
    Holder("SHARED_NAME['value']", module="SHARED_NAME = {'value': 0}"),
    Holder(
        "GLOBAL_NAME",
        "set_NAME(VALUE)",
        module="GLOBAL_NAME = 0\ndef set_NAME(new):\n    global GLOBAL_NAME\n    GLOBAL_NAME = new",
    ),
    Holder("helpers.LAST['NAME']"),
    Holder("helpers.NAME"),
    Holder("box_NAME()[0]", module="def box_NAME(box=[0]):\n    return box"),
]

BOUNDED = [
    "(<e>) % SIZE",
    "min(max(<e>, 0), SIZE - 1)",
    "np.clip(<e>, 0, SIZE - 1)",
    "int(np.clip(<e>, 0, SIZE - 1))",
    "min(abs(<e>), SIZE - 1)",
    "np.minimum(np.maximum(<e>, 0), SIZE - 1)",
]
"""Ways to keep a new value in its range."""

NUMBERS = [
    "<v>",
    "<v> + <k>",
    "<e> + <e>",
    "<e> - <e>",
    "<v> * <k>",
    "<v> * <v>",
    "(<e>) // 2",
    "(<e>) % 3",
    "abs(<e> - <k>)",
    "min(<e>, <e>)",
    "max(<e>, <k>)",
    "max(0, <v> - <e>)",
    "(<e> if <c> else <e>)",
    "int(<c>)",
    "<v> + (<c>)",
    "int((<v> > <k>) + (<v> < 3))",
    "sum([<v>, <e>, <k>])",
    "sum(n > <v> for n in (1, 2, 4))",
    "PRICES[<v>]",
    "PRICES[-<k> - int(<v>) // 2]",
    "sum(PRICES[:<v>])",
    "GRID[<v>, <v>]",
    "GRID[<v>][<k>]",
    "GRID[<v>, :3].sum()",
    "MOVES[<v> % 3][0]",
    "{0: 2, 3: 1}.get(<v>, 0)",
    "divmod(<e>, 3)[1]",
    "(<v> << 1 | 1) & 6 ^ <k>",
    "<v> ** 2",
    "round(<v> / 2)",
    "int(<v> * 0.75 - 1)",
    "math.ceil(<v> / 3)",
    "sorted([<v>, <v>, 2])[1]",
    "np.abs(np.array([<v>, <v>]) - <k>).sum()",
    "np.clip(np.array([<v>, <v>]) + MOVES[<k> % 3], 0, 4)[0]",
    "np.sign(int(<v>) - 2)",
    "np.argmax([<v>, <v>, 2])",
    "np.where(<c>, <v>, <k>)[()]",
    "int(np.linalg.norm([<v>, <v>], 1))",
    "int(np.int8(<v>) * np.int8(60)) // 16",
    "int(np.uint8(<v>) - np.uint8(2)) % 7",
    "(int(<v>) + 1) * 2**62 % 5",
    "len(str(<v> * 4))",
]

CONDITIONS = [
    "<v> > <k>",
    "<v> == <v>",
    "<e> <= <e>",
    "1 <= <v> < 3",
    "not <v>",
    "<v> in (1, 3)",
    "(<v>, <v>) == (1, 1)",
    "(<v>, <v>) in {(0, 1), (1, 2), (2, 2)}",
    "(<c> and <c>)",
    "(<c> or <c>)",
    "(<v> > 1) & (<v> < 4)",
    "bool(~(<v> > <k>))",
    "(<v> > <k>) is True",
    "isinstance(<v>, int)",
    "np.array_equal([<v>, <v>], [1, <k>])",
    "(np.array([<v>, <v>]) > <k>).any()",
    "all(n < 3 for n in [<v>, <v>])",
]


class Chance(NamedTuple):
    """A kind of generator: how a program gets it, and the draws that it offers."""

    name: str
    draws: dict[str, int]
    init: str = ""
    reset: str = ""
    module: str = ""


_ANY_DRAWS = {
    "int(RNG.random() < <p>)": 4,
    "(<e> if RNG.random() >= <p> else <k>)": 4,
    "int(RNG.random() * 2)": 4,
    "int(RNG.uniform(-2, 2) > <v> - 1)": 4,
    "round(RNG.uniform(0, 2))": 4,
    "int(RNG.random() < (1 + <v> % 3) / 4)": 4,
    "int(bool(~(RNG.random() < <p>)))": 4,
    "bisect.bisect([0.25, 0.75], RNG.random())": 4,
    "RNG.choice([-1, 1])": 2,
    "RNG.choice([<v>, <k>, 0])": 3,
}
_NUMPY_DRAWS = _ANY_DRAWS | {
    "RNG.choice(3)": 3,
    "RNG.choice(2, p=[<P>, 1 - <P>])": 2,
    "RNG.choice([0, 1, 3], p=[0.7, 0.2, 0.1])": 3,
    "RNG.choice(3, p=ROWS[<v> % 3])": 2,
    "RNG.choice(3, 2, replace=False)[1]": 6,
    "RNG.binomial(2, <p>)": 3,
    "RNG.binomial(<v> % 3, 0.3)": 3,
    "RNG.multinomial(1, [0.2, 0.3, 0.5]).argmax()": 3,
    "RNG.permutation(3)[0]": 6,
    "categorical_sample(ROWS[<v> % 3], RNG)": 4,
    "categorical_sample([<P>, 1 - <P>], RNG)": 4,
    "follow(TABLE[3 * <v> + <k>], RNG)": 4,
    "np.searchsorted([0.25, 0.5], RNG.random())": 4,
    "int(bool(~(RNG.random(1)[0] < <p>)))": 4,
    "sum((u < 0.75) + (u < 0.5) for u in RNG.random(1))": 4,
    "sum((u < 0.75) + (u < 0.5) for u in RNG.random(1).tolist())": 4,
    "(RNG.random(2) < [<p>, 0.5]).sum()": 16,
    "np.floor(RNG.uniform(0, 4, 1)).astype(int)[0]": 4,
    "int(RNG.normal(<K>, 2) > <K>)": 2,
}
_GENERATOR_DRAWS = {
    "RNG.integers(2)": 2,
    "RNG.integers(-1, 2)": 3,
    "int(RNG.integers(<v> % 3 + 1))": 3,
    "RNG.integers(2, size=2).sum()": 4,
    "RNG.integers(1, 2, endpoint=True, dtype=np.int8)": 2,
    "self.action_space.sample()": 3,
} | _NUMPY_DRAWS
_LEGACY_DRAWS = {"RNG.randint(2)": 2, "int(RNG.rand() < <p>)": 4} | _NUMPY_DRAWS
_PYTHON_DRAWS = {
    "RNG.randrange(2)": 2,
    "RNG.randint(-1, 1)": 3,
    "RNG.choices([0, 2], [3, 1])[0]": 4,
    "RNG.sample(range(3), 2)[1]": 6,
} | _ANY_DRAWS

CHANCES = [
    *[Chance("self.np_random", _GENERATOR_DRAWS)] * 5,
    Chance("self.rng", _GENERATOR_DRAWS, reset="self.rng = np.random.default_rng(seed)"),
    Chance("self.rng", _GENERATOR_DRAWS, reset="self.rng = self.np_random"),
    Chance("self.rng", _GENERATOR_DRAWS, init="self.rng = np.random.default_rng()"),
    Chance("CHANCE", _GENERATOR_DRAWS, module="CHANCE = np.random.default_rng()"),
    Chance("np.random", _LEGACY_DRAWS),
    Chance("np.random", _LEGACY_DRAWS, reset="if seed is not None:\n    np.random.seed(seed)"),
    Chance("self.rng", _LEGACY_DRAWS, reset="self.rng = np.random.RandomState(seed)"),
    Chance("random", _PYTHON_DRAWS),
    Chance("random", _PYTHON_DRAWS, reset="random.seed(seed)"),
    Chance("self.rng", _PYTHON_DRAWS, reset="self.rng = random.Random(seed)"),
]

LOOPS = [
    "while (n := RNG.choice(range(4))) == <v> % 4:\n    pass",
    "while True:\n    n = RNG.choice(range(3))\n    if n != <k> % 3:\n        break",
    "for _ in range(3):\n    n = RNG.choice(range(3))\n    if n:\n        break",
    "n = sum(RNG.choice((0, 1)) for _ in range(3))",
    "n = 0\nwhile RNG.choice(range(3)) == 0:\n    n += 1",
    "n = tries = 0\nwhile tries < 100 and (n := RNG.choice(range(3))) == 0:\n    tries += 1",
    "tries = 0\nwhile tries < 2 and (n := RNG.choice(range(3))) == 0:\n    tries += 1",
    "tries = 0\nwhile RNG.choice((0, 1)):\n    tries += 1\nn = 0\nif 9 + <K> < tries < 12 + <K>:\n"
    "    reward += 4096",
    "n = self.redraw()",
    "for _ in range(1000):\n    if n := RNG.choice(range(3)):\n        break\n"
    "else:\n    raise RuntimeError",
    "for _ in range(9 + <k>):\n    if n := RNG.choice(range(2)):\n        break\n"
    "else:\n    reward += 4096",
    "for tries in range(1000):\n    if n := RNG.choice(range(3)):\n        break\nn += tries > 1",
    "for price in PRICES:\n    if n := RNG.choice(range(2)):\n        break\nreward += price",
    "prices = iter(PRICES)\nwhile not (n := RNG.choice(range(2))) and next(prices, 0):\n    pass\n"
    "reward += next(prices, 0)",
    "self.tries = 0\nwhile not (n := RNG.choice(range(4))):\n    self.tries += 1\n"
    "reward += 64 * (self.tries == 3)",
    "n = next(n for n in iter(lambda: RNG.choice(range(4)), None) if n)",
    "tries = 9 + <k>\nwhile tries > 0 and not (n := RNG.choice(range(2))):\n    tries -= 1",
    "drawn = []\nwhile len(drawn) < 2:\n    if (n := RNG.choice(range(4))) not in drawn:\n"
    "        drawn.append(n)",
    "n = 0\nfor side in (1, 2):\n    for _ in range(2):\n        if RNG.choice(range(2)):\n"
    "            n += side\n            break",
]
"""Each leaves a number in `n`. One value at most goes round again, so enumeration stays short."""
RARE_EVENTS = [
    "all(RNG.choice((0, 1)) for _ in range(12))",
    "RNG.choice(2, p=[1 - 1e-6, 1e-6])",
    "RNG.binomial(1, 1e-7)",
]
"""Conditions that chance all but never meets. Python's generator has only the first."""
REDRAW = "def redraw(self):\n    n = RNG.choice(range(3))\n    return n if n else self.redraw()"


class Extra(NamedTuple):
    """An attribute beside the variables. `state` is what of it matters, and `use` reads that."""

    step: str
    init: str = ""
    reset: str = ""
    use: str = ""
    state: str = ""
    info: str = ""


EXTRAS = [
    Extra(
        "mode, self.mode = self.mode, helpers.FAST if action else helpers.SLOW\n"
        "reward += 2 * (mode is helpers.FAST)",
        reset="self.mode = helpers.SLOW",
        state="self.mode",
    ),
    Extra(
        "self.turns += action == 2",
        reset="self.turns = 0",
        use="int(helpers.same(self.turns, 1))",
        state="self.turns",
    ),
    Extra(
        "self.pair = (action, 1)",
        reset="self.pair = (0, 1)",
        use="helpers.kind_of(self.pair)",
        state="self.pair",
    ),
    Extra(
        "self.load += action",
        reset="self.load = 1",
        use="int(SERIES.get(self.load, 0))",
        state="self.load",
    ),
    Extra("self.left -= 1", reset="self.left = 9", use="int(self.left < 9)", state="self.left"),
    Extra("self.cache[<v>] = None", init="self.cache = {}"),
    Extra("self.path = self.path + [action]", reset="self.path = []", info="'path': self.path[:]"),
    Extra("self.noise = self.np_random.normal(0, 1) if self.toll else 0", reset="self.noise = 0"),
    Extra("self.total += reward", reset="self.total = 0", info="'total': self.total"),
    Extra("self.calls += 1", init="self.calls = 0"),
    Extra("self.log.append((action, <v>))", reset="self.log = []", info="'n': len(self.log)"),
    Extra("self.visits[<v>] += 1", init="self.visits = np.zeros(8)"),
    Extra("self.tally[action] += 1", init="self.tally = collections.Counter()"),
    Extra("self.best = max(self.best, <v>)", reset="self.best = 0"),
    Extra('self.text = f"at {<v>}"', reset="self.text = ''", info="'text': self.text"),
    Extra(
        "self.last = action",
        reset="self.last = None",
        use="int(self.last == action)",
        state="self.last",
    ),
    Extra(
        "self.top = max(self.top, <v>)",
        reset="self.top = 0",
        use="int(self.top > 2)",
        state="self.top",
    ),
    Extra(
        "self.spent += np.int64(action)",
        reset="self.spent = np.int64(0)",
        use="int(bool(~(self.spent > 0)))",
        state="self.spent",
    ),
    Extra(
        "self.seen.add(<v> % 2)", reset="self.seen = set()", use="len(self.seen)", state="self.seen"
    ),
    Extra(
        "self.trail.append(action)",
        reset="self.trail = [0]",
        use="self.trail[-1]",
        state="self.trail[-1]",
    ),
    Extra(
        "self.flag = not self.flag",
        reset="self.flag = False",
        use="int(self.flag)",
        state="self.flag",
    ),
    Extra(
        "self.before = copy.deepcopy(<v>)",
        reset="self.before = 0",
        use="int(self.before == <v>)",
        state="self.before",
    ),
]

DECKS = [
    "self.deck = [1, 2, 4]\nRNG.shuffle(self.deck)",
    "self.deck = [0, 0, 3]\nRNG.shuffle(self.deck)",
]
CARDS = ["(self.deck.pop() if self.deck else 0)", "sum(self.deck[:1])", "sum(self.deck[-2:])"]

OBSERVATIONS = [
    ("spaces.Discrete(4)", "seen"),
    ("spaces.Discrete(4, start=-1)", "int(seen) - 1"),
    ("spaces.MultiDiscrete([2, 2])", "np.array([seen // 2, seen % 2])"),
    ("spaces.Box(0, 3, (1,), np.int8)", "np.array([seen], dtype=np.int8)"),
    ("spaces.Box(0, 1, (1,), np.float32)", "np.array([seen / 3], dtype=np.float32)"),
    ("spaces.Tuple([spaces.Discrete(2)] * 2)", "divmod(int(seen), 2)"),
    ("spaces.Dict(cell=spaces.Discrete(4))", "{'cell': seen}"),
]

DISPATCHES = [
    ("", "(self.first if action == 0 else self.second if action == 1 else self.third)(action)"),
    ("self.table = [self.first, self.second, self.third]", "self.table[action](action)"),
    (
        "self.table = {0: lambda: self.first(0), 1: lambda: self.second(1), "
        "2: lambda: self.third(2)}",
        "self.table[action]()",
    ),
    (
        "self.table = [functools.partial(World.first, self), self.second, lambda a: self.third(a)]",
        "self.table[action](action)",
    ),
    ("", "getattr(self, ('first', 'second', 'third')[action])(action)"),
]
"""How `step` reaches the method of an action: a line of the constructor, and the call."""

ARGUMENTS = {
    "gain": ([1, 2, 3], ["GAIN", "int(<v> == GAIN)", "PRICES[GAIN]", "abs(int(<v>) - GAIN)"]),
    "cell": (
        [(1, 2), (0, 1), (2, 2)],
        ["int((<v>, <v>) == CELL)", "GRID[CELL].sum()", "CELL[0]", "int(<v> in CELL)"],
    ),
    "slip": ([0.25, 0.5, 0.75], []),
    "style": ([0, 1, 2], []),
}
"""The options of each argument of the constructor, and numbers that read it."""

STYLES = [
    "if STYLE == 1:\n    reward += self.steps\n"
    "elif STYLE == 2:\n    reward += self.steps % 2 * int(<v>)",
    "if STYLE == 0:\n    reward -= self.steps / 2",
    "if STYLE and self.steps >= self.at + STYLE:\n"
    "    return self.observe(), reward, False, True, {'cost': 1}",
    "if STYLE == 1 and self.steps % 2:\n    reward += self.first(action)",
    "match STYLE, self.steps - self.at:\n    case 0, 1:\n        reward += 5\n"
    "    case 1, int(late):\n        reward += late * action",
]
"""Lines of `step` by which variants differ in their use of the time."""


class Wrapping(NamedTuple):
    """Lines that change `env`. A wrapper keeps what matters of its state in `memory`."""

    lines: str
    module: str = ""


WRAPPINGS = [
    Wrapping("env = gym.wrappers.TransformReward(env, lambda reward: 2 * reward - 1)"),
    Wrapping("env = gym.wrappers.RecordEpisodeStatistics(env)"),
    Wrapping("env = gym.wrappers.OrderEnforcing(env)"),
    Wrapping("env = gym.wrappers.ClipReward(env, -2, 30)"),
    Wrapping("env = gym.wrappers.FlattenObservation(env)"),
    Wrapping("env.unwrapped.toll = 2"),
    Wrapping(
        "env = gym.wrappers.TransformReward(env, lambda r, env=env: r + env.unwrapped.at % 2)"
    ),
    Wrapping(
        "env = WarmUp(env)",
        """\
class WarmUp(gym.Wrapper):
    def reset(self, **arguments):
        self.env.reset(**arguments)
        return self.env.step(1)[0], {}""",
    ),
    Wrapping(
        "env = Switching(env)",
        """\
class Switching(gym.Wrapper):
    def reset(self, **arguments):
        self.memory = 1
        return self.env.reset(**arguments)

    def step(self, action):
        seen, reward, *rest = self.env.step(action)
        reward, self.memory = reward - (action != self.memory), action
        return seen, reward, *rest""",
    ),
    Wrapping(
        "env = HeadStart(env)",
        """\
class HeadStart(gym.Wrapper):
    def reset(self, **arguments):
        seen, info = self.env.reset(**arguments)
        if self.np_random.integers(2):
            seen = self.env.step(1)[0]
        return seen, info""",
    ),
    Wrapping(
        "env = Twice(env)",
        """\
class Twice(gym.Wrapper):
    def step(self, action):
        seen, reward, terminated, truncated, info = self.env.step(action)
        if action == 0 and not (terminated or truncated):
            seen, more, terminated, truncated, info = self.env.step(action)
            reward += more
        return seen, reward, terminated, truncated, info""",
    ),
    Wrapping(
        "env = LateFee(env)",
        """\
class LateFee(gym.Wrapper):
    def step(self, action):
        seen, reward, terminated, truncated, info = self.env.step(action)
        return seen, reward - 3 * truncated, terminated, truncated, info""",
    ),
    Wrapping(
        "env = Swapped(env)",
        "class Swapped(gym.ActionWrapper):\n    def action(self, a):\n        return 2 - a",
    ),
    Wrapping(
        "patch_step(env)",
        """\
def patch_step(env):
    step = env.step
    def patched(action):
        seen, reward, *rest = step(action)
        return seen, reward - action / 2, *rest
    env.step = patched""",
    ),
    Wrapping(
        "env.unwrapped.first = types.MethodType(lambda self, a: 1 + self.third(a), env.unwrapped)"
    ),
    Wrapping("core = env.unwrapped\ncore.second = lambda action: core.third(action) - 1"),
]
