"""An objective, a label or a feature that keeps state is refused. A log or a cache is none."""

import copy
import functools
import itertools
from collections import deque

import cloudpickle
import numpy as np
import pytest

import smpmc_gym as sg
from smpmc_gym.envs.stateless import Stateless
from smpmc_gym.export import family_model
from tests.export.solving import exported_value
from tests.export.toys import toy

LAST = None


class Latch:
    def __init__(self):
        self.seen = False

    def __call__(self, x):
        self.seen = self.seen or x == 30
        return self.seen


def in_a_module(x):
    global LAST
    before, LAST = LAST, x
    return before


def in_a_cell():
    total = 0

    def call(x):
        nonlocal total
        total += 1
        return total

    return call


def in_a_list():
    trail = deque(maxlen=2)
    return lambda x: trail.append(x) or trail[0]


def under_another_name():
    log = trail = []
    return lambda x: log.append(x) or len(trail)


def in_a_large_array():
    visited = np.zeros(100_000)

    def call(x):
        visited[0] = visited[0] or x == 30
        return visited[0]

    return call


def in_an_attribute():
    def call(x):
        call.best = max(getattr(call, "best", 0), x)
        return call.best

    return call


def in_a_graph():
    graph = pytest.importorskip("networkx").Graph()
    return lambda x: graph.add_node(x) or len(graph)


KEEP_STATE = {
    "callable object": Latch,
    "bound method": lambda: Latch().__call__,
    "module": lambda: in_a_module,
    "cell": in_a_cell,
    "list": in_a_list,
    "other name": under_another_name,
    "large array": in_a_large_array,
    "attribute of a function": in_an_attribute,
    "default": lambda: lambda x, seen=set(): seen.add(x) or len(seen),
    "partial": lambda: functools.partial(lambda seen, x: seen.setdefault(0, x), {}),
    "decorated": lambda: functools.cache(Latch()),
    "iterator": lambda: functools.partial(lambda count, x: next(count), itertools.count()),
    "generator": lambda: lambda x, count=(n for n in range(99)): next(count),
    "chance": lambda: functools.partial(lambda rng, x: rng.random(), np.random.default_rng(0)),
    "graph": in_a_graph,
}


@pytest.mark.parametrize("name", KEEP_STATE)
def test_a_function_that_keeps_state_is_refused_by_name(name):
    watched = Stateless(KEEP_STATE[name](), "The label `fetch`")
    with pytest.raises(ValueError, match="The label `fetch` keeps state"):
        list(map(watched, range(40)))
    assert LAST is None


def test_logs_counts_and_caches_are_no_state():
    log, counts, calls = [], {"calls": 0}, 0
    double = functools.cache(lambda x: 2 * x)

    def call(x):
        nonlocal calls
        log.append(x)
        counts["calls"] += 1
        calls += 1
        return double(x)

    assert list(map(Stateless(call, "f"), [1, 2, 1])) == [2, 4, 2]
    assert (log, counts, calls) == ([1, 2, 1], {"calls": 3}, 3)


def test_the_caches_of_libraries_are_no_state():
    graph = pytest.importorskip("networkx").path_graph(4)
    prices = pytest.importorskip("pandas").Series({3: 1, 7: 2})
    watched = Stateless(lambda x: graph.degree[x] + prices[7] if x else 0, "f")
    assert list(map(watched, range(4))) == [0, 4, 4, 3]


def test_what_others_change_between_calls_is_not_held_against_it():
    goals = [1]
    watched = Stateless(lambda x: x in goals, "f")
    assert not watched(2)
    goals.append(2)
    assert watched(2)


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda f: cloudpickle.loads(cloudpickle.dumps(f))]
)
def test_a_copy_is_watched_too(copied):
    watched = Stateless(Latch(), "f")
    assert not watched(0)
    with pytest.raises(ValueError, match="f keeps state: a call changes `seen`"):
        copied(watched)(30)


def walk(env, action):
    env.at += action
    return env.at, 0.0, False


@pytest.mark.parametrize(
    ("words", "objective"),
    [
        ("The goal of Reach", lambda f: sg.Reach(f)),
        ("The avoid of Reach", lambda f: sg.Reach(lambda _: False, avoid=f)),
        ("The cost of Cost", lambda f: sg.Cost(f)),
        ("The until of Cost", lambda f: sg.Cost(lambda _: 1, until=f)),
    ],
)
def test_each_function_of_an_objective_is_watched(words, objective):
    latch = Latch()
    with pytest.raises(ValueError, match=f"{words} keeps state"):
        exported_value(toy(walk, limit=4), objective(lambda step: latch(10 * step.observation)))
    assert not latch.seen


def test_features_are_watched():
    latch = Latch()
    with pytest.raises(ValueError, match="features keeps state"):
        family_model(toy(walk, limit=5), None, lambda at: {"late": latch(10 * at)})


def test_a_goal_may_ask_a_policy():
    policy = sg.synthesize(toy(lambda env, action: (0, float(action), True)), max_nodes=1)
    goal = sg.Reach(lambda step: step.action == policy(step.observation))
    assert exported_value(toy(lambda env, action: (0, 0.0, True)), goal) == 1
