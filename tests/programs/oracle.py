"""Enumerate an untouched program with a scripted generator. Nothing here comes from export.

No state is copied or restored: each branch is played from `reset`, with real numbers. Two histories
are merged where the program's own `state` function says that they are alike.
"""

import builtins
import contextlib
import copy
import functools
import itertools
import linecache
import math
import random
import re
import sys
import types
from typing import NamedTuple

import numpy as np

_CELLS = 4
"""Programs cut a uniform draw only at multiples of a quarter, so four values stand for all."""
_NEGLIGIBLE = 1e-10
_MOST_RUNS = 4_000
_LONGEST_EPISODE = 40


class Unfit(Exception):
    """The program raises an error of its own, or is too large to enumerate."""


class _Negligible(BaseException):
    pass


class _Tape:
    """Follows the given choices, and takes the first option of each draw after them."""

    def start(self, choices):
        self.given, self.taken, self.others, self.chance = choices, [], [], 1.0

    def pick(self, weights):
        place = len(self.taken)
        if place < len(self.given):
            option = self.given[place]
        else:
            option, *rest = [i for i, weight in enumerate(weights) if weight > 0]
            self.others += [[*self.taken, other] for other in rest]
        self.taken.append(option)
        self.chance *= weights[option] / sum(weights)
        if self.chance < _NEGLIGIBLE:
            raise _Negligible
        return option

    def below(self, count):
        return self.pick([1] * int(count))

    def uniform(self):
        return (self.below(_CELLS) + 0.5) / _CELLS

    def order(self, count, taken):
        left = list(range(count))
        return [left.pop(self.below(len(left))) for _ in range(taken)]


class _NumPyDraws:
    def __init__(self, tape):
        self.tape = tape

    def random(self, size=None):
        return (
            self.tape.uniform() if size is None else np.array([self.random() for _ in range(size)])
        )

    def rand(self):
        return self.random()

    def uniform(self, low, high, size=None):
        return low + (high - low) * self.random(size)

    def normal(self, mean, spread):
        """Programs cut it only at its mean."""
        return mean + spread * (self.tape.below(2) - 0.5)

    def integers(self, low, high=None, size=None, dtype=np.int64, endpoint=False):
        low, high = (0, int(low)) if high is None else (int(low), int(high))
        drawn = [low + self.tape.below(high - low + endpoint) for _ in range(size or 1)]
        return np.array(drawn, dtype)[0 if size is None else ...]

    def randint(self, high):
        return self.tape.below(high)

    def choice(self, pool, size=None, replace=True, p=None):
        items = range(pool) if isinstance(pool, int) else np.array(pool)
        if not replace:
            return np.array(items)[self.tape.order(len(items), size)]
        return items[self.tape.pick([1] * len(items) if p is None else list(map(float, p)))]

    def binomial(self, n, p):
        n = int(n)
        return self.tape.pick([math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)])

    def multinomial(self, n, chances):
        return np.bincount([self.tape.pick(chances) for _ in range(n)], minlength=len(chances))

    def permutation(self, count):
        return np.array(self.tape.order(count, count))

    def shuffle(self, items):
        items[:] = [items[i] for i in self.tape.order(len(items), len(items))]


class _PythonDraws(random.Random):
    def __init__(self, tape):
        self.random, self._randbelow = tape.uniform, tape.below


class _Source:
    """A generator of the program. A seed fixes it until the end of the `reset` that seeds it."""

    def __init__(self, scripted, real, seeded):
        self._scripted = self.current = scripted
        self._real, self._seeded = real, seeded

    def seed(self, seed=None):
        if seed is not None:
            self.current = self._real(seed)
            self._seeded.append(self)
        return self

    def free(self):
        self.current = self._scripted

    def __getattr__(self, name):
        return getattr(self.current, name)


class _Chance:
    """All the generators that a program can get."""

    def __init__(self):
        self.tape, self.seeded = _Tape(), []
        self.draws, python = _NumPyDraws(self.tape), _PythonDraws(self.tape)
        self._random, legacy = (
            self._maker(python, random.Random)(),
            self._maker(self.draws, np.random.RandomState),
        )
        self._random.Random = self._maker(python, random.Random)
        self._numpy = types.SimpleNamespace(**{**vars(np), "random": legacy()})
        self._numpy.random.RandomState = legacy
        self.generator = self._numpy.random.default_rng = self._maker(
            self.draws, np.random.default_rng
        )

    def _maker(self, scripted, real):
        return lambda seed=None: _Source(scripted, real, self.seeded).seed(seed)

    def importing(self, name, *arguments):
        ours = {"random": self._random, "numpy": self._numpy}
        return ours[name] if name in ours else __import__(name, *arguments)

    def reset(self, env, seed):
        """Gymnasium would make a real generator of the seed, so it is told of none."""
        core = env.unwrapped
        core.np_random, core.action_space._np_random = self.generator(seed), self.draws
        with _replaced(
            sys.modules["gymnasium.utils.seeding"], "np_random", lambda _: (core.np_random, 0)
        ):
            observation, _ = env.reset(seed=seed)
        while self.seeded:
            self.seeded.pop().free()
        return observation


@contextlib.contextmanager
def _replaced(owner, name, value):
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextlib.contextmanager
def loaded(source, importing=None, has_source=True):
    """Run the files of a program as modules, and yield the last."""
    first, *rest = re.split(r"^# file: (\w+)$", source, flags=re.M)
    files = dict(zip(rest[::2], rest[1::2], strict=True)) or {"generated_program": first}
    try:
        for name, text in files.items():
            module = sys.modules[name] = types.ModuleType(name)
            if importing is not None:
                module.__builtins__ = vars(builtins) | {"__import__": importing}
            if has_source:
                linecache.cache[f"{name}.py"] = len(text), None, text.splitlines(True), name
            exec(_compiled(text, f"{name}.py"), vars(module))
        yield module
    finally:
        for name in files:
            sys.modules.pop(name, None)
            linecache.cache.pop(f"{name}.py", None)


@functools.lru_cache(maxsize=8)
def _compiled(text, file):
    return compile(text, file, "exec")


def name_of(observation):
    """Return a value that is equal for equal observations."""
    parts = observation.values() if isinstance(observation, dict) else [observation]
    return tuple(n for part in parts if not isinstance(part, str) for n in np.ravel(part).tolist())


class Branch(NamedTuple):
    source: int
    action: int
    target: int
    """-1 ends the episode."""
    chance: float
    score: float


class Episodes(NamedTuple):
    """All that can happen in one variant. Node 0 draws the start, and no branch leads back."""

    names: list
    """The name of each node's observation."""
    branches: list


class Truth(NamedTuple):
    variants: list
    observations: dict
    """One real observation for each name."""
    discount: float
    maximize: bool
    n_actions: int


def enumerate_program(source):
    """Return the `Truth` of a program. Raises `Unfit`."""
    chance, observations = _Chance(), {}
    with loaded(source, chance.importing) as program:
        rows = itertools.product(*program.VARY.values(), program.SEEDS or [None])
        runs = itertools.count()
        variants = [
            _Enumerator(
                program, chance, dict(zip(program.VARY, row, strict=True)), seed, runs
            ).episodes(observations)
            for *row, seed in rows
        ]
        n_actions = 1 + max(branch.action for branch in variants[0].branches)
        return Truth(variants, observations, program.DISCOUNT, program.GOAL != "cost", n_actions)


class _Enumerator:
    def __init__(self, program, chance, arguments, seed, runs):
        self._program, self._chance, self._seed, self._runs = program, chance, seed, runs
        self._env = program.make(**arguments)

    def episodes(self, observations):
        histories, names, branches, nodes = [[]], [None], [], {}
        for source, history in enumerate(histories):
            for action in range(self._env.action_space.n) if history else [None]:
                for last, chance, (observation, score, ends) in self._outcomes(history, action):
                    key = None if ends else (len(history), self._state())
                    if not ends and key not in nodes:
                        nodes[key] = len(histories)
                        histories.append([*history, last])
                        names.append(name_of(observation))
                        observations.setdefault(names[-1], copy.deepcopy(observation))
                    branches.append(Branch(source, action or 0, nodes.get(key, -1), chance, score))
        return Episodes(names, branches)

    def _outcomes(self, history, action):
        tape, waiting = self._chance.tape, [[]]
        while waiting:
            if (
                next(self._runs) > getattr(self._program, "MOST_RUNS", _MOST_RUNS)
                or len(history) > _LONGEST_EPISODE
            ):
                raise Unfit("too large")
            for earlier in history:
                self._call(*earlier)
            try:
                result = self._call(action, waiting.pop())
            except _Negligible:
                continue
            finally:
                waiting += tape.others
            yield (action, tape.taken), tape.chance, self._scored(result, len(history))

    def _call(self, action, choices):
        self._chance.tape.start(choices)
        try:
            return (
                self._chance.reset(self._env, self._seed)
                if action is None
                else self._env.step(action)
            )
        except Exception as error:
            raise Unfit(f"{type(error).__name__}: {error}") from error

    def _scored(self, result, steps):
        if steps == 0:
            return result, 0.0, False
        observation, reward, terminated, truncated, info = result
        ends = bool(terminated or truncated or steps == self._program.HORIZON)
        if self._program.GOAL == "return":
            return observation, float(reward), ends
        score = self._program.SCORE(types.SimpleNamespace(reward=float(reward), info=info))
        if self._program.GOAL == "reach":
            return observation, float(bool(score)), ends or bool(score)
        return observation, float(score), ends

    def _state(self):
        layer, memories = self._env, []
        while layer is not layer.unwrapped:
            layer, memories = layer.env, [*memories, vars(layer).get("memory")]
        return repr((self._program.state(layer), memories))


def values(truth, tables):
    """Return the value of each table in each variant. `tables[name]` has each table's action."""
    return np.array([_values(episodes, tables, truth.discount) for episodes in truth.variants])


def best_value(truth, episodes):
    """Return the best value in one variant, with the whole state in view."""
    worth = [{} for _ in episodes.names]
    best = max if truth.maximize else min
    for source, action, target, chance, score in reversed(episodes.branches):
        after = best(worth[target].values()) if target >= 0 else 0.0
        gain = chance * (score + after * (truth.discount if source else 1.0))
        worth[source][action] = worth[source].get(action, 0.0) + gain
    return worth[0][0]


def _values(episodes, tables, discount):
    value = np.zeros((len(episodes.names) + 1, len(next(iter(tables.values())))))
    for source, action, target, chance, score in reversed(episodes.branches):
        if source == 0:
            value[0] += chance * value[target]
        else:
            is_taken = tables[episodes.names[source]] == action
            value[source] += is_taken * (chance * (score + discount * value[target]))
    return value[0]
