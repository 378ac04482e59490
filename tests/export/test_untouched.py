"""The model is of the user's own environment: as it was made, patched, wrapped and seeded."""

import array
import functools
import importlib
import io
import random
import sys
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import smpmc_gym as sg
from tests.export.solving import exported_value
from tests.unseeded import UNSEEDED

LENGTH = 12


class Ledge(gym.Env):
    """Action 1 walks on, and any other falls off. At the far end, any action is paid by `pay`."""

    observation_space, action_space = spaces.Discrete(LENGTH + 1), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        self.start()
        return 0, {}

    def step(self, action):
        if self.at == LENGTH:
            return self.at, float(self.pay(action)), True, False, {}
        self.walk()
        return self.at, 0.0, action != 1, False, {}

    def start(self):
        pass

    def walk(self):
        self.at += 1

    def pay(self, action):
        return 1


def ledge(**methods):
    return type("Ledge", (Ledge,), methods)


def value_of(family, objective=None):
    return sg.synthesize(family, objective, tree=False).certificate.value


@pytest.mark.filterwarnings("ignore:The goal never holds")
def test_an_objective_is_read_anew_in_each_call():
    family, found = sg.EnvFamily(Ledge), []
    goal = sg.Reach(lambda step: step.observation == target)
    for target in (99, 5):  # noqa: B007
        found.append(value_of(family, goal))
    assert found == [0, 1]


def test_a_class_is_read_anew_in_each_call():
    kind = ledge(prize=1, pay=lambda self, _: self.prize)
    family = sg.EnvFamily(kind)
    before, kind.prize = value_of(family), 7
    assert (before, value_of(family)) == (1, 7)


class Legs:
    def __init__(self, env):
        self.env = env

    def __call__(self):
        self.env.at += 1


WALKS = {
    "a lambda": lambda env: lambda: Ledge.walk(env),
    "a table of lambdas": lambda env: lambda table={0: lambda: Ledge.walk(env)}: table[0](),
    "a partial": lambda env: functools.partial(Ledge.walk, env),
    "a bound method": lambda env: types.MethodType(Ledge.walk, env),
    "an object": Legs,
}


@pytest.mark.parametrize("name", WALKS)
def test_an_instance_is_copied_with_what_leads_back_to_it(name):
    env = Ledge()
    env.at, env.walk = "untouched", WALKS[name](env)
    assert value_of(env) == value_of([env, gym.wrappers.TimeLimit(env, 50)]) == 1
    assert env.at == "untouched"


def test_an_instance_keeps_its_views_of_an_array():
    env = ledge(
        start=lambda self: self.grid.fill(0),
        pay=lambda self, _: self.row.fill(2) or self.grid.sum(),
    )()
    env.grid = np.zeros((2, 2))
    env.row = env.grid[0]
    assert value_of(env) == 4


def with_toll(layer):
    plain = layer.step

    def step(action):
        observation, reward, *rest = plain(action)
        return observation, reward - 0.1, *rest

    layer.step = step


@pytest.mark.parametrize("depth", range(4))
@pytest.mark.parametrize("as_instance", [False, True])
def test_a_patched_step_runs_on_any_layer(depth, as_instance):
    def make():
        layer = env = gym.make("FrozenLake-v1", is_slippery=False, desc=["SFFG"])
        for _ in range(depth):
            layer = layer.env
        with_toll(layer)
        return env

    assert exported_value(make() if as_instance else make) == pytest.approx(0.7)


class HeadStart(gym.Wrapper):
    def __init__(self, env, steps):
        super().__init__(env)
        self.steps = steps

    def reset(self, **arguments):
        observation, info = self.env.reset(**arguments)
        for _ in range(self.np_random.choice(self.steps)):
            observation = self.env.step(1)[0]
        return observation, info


@pytest.mark.parametrize("steps", [[3], [0, 2]])
@pytest.mark.parametrize(("limit", "value"), [(LENGTH, 0), (LENGTH + 1, 1)])
def test_a_time_limit_counts_the_steps_of_a_wrapper_around_it(steps, limit, value):
    assert exported_value(lambda: HeadStart(gym.wrappers.TimeLimit(Ledge(), limit), steps)) == value


def rectangle():
    rect = pytest.importorskip("pygame").Rect(0, 0, 1, 1)
    return rect, lambda rect: rect.move_ip(1, 0), lambda rect: rect.x


def text_buffer():
    return io.StringIO(), lambda text: text.write("."), lambda text: len(text.getvalue())


def typed_array():
    return array.array("i"), lambda items: items.append(1), len


@pytest.mark.parametrize("compiled", [rectangle, text_buffer, typed_array])
def test_state_in_compiled_code_is_saved_or_refused(compiled):
    _, change, read = compiled()

    def walk(self):
        self.at += 1
        if self.at == LENGTH and self.np_random.random() < 0.25:
            change(self.held)

    def start(self):
        self.held = compiled()[0]

    try:
        value = exported_value(ledge(start=start, walk=walk, pay=lambda self, _: read(self.held)))
    except sg.ExportError as error:
        assert "`held`" in str(error)
    else:
        assert value == 0.25


def test_ignore_hides_just_what_it_names():
    def start(self):
        self.history, self.robot = [], types.SimpleNamespace(history=[])

    def walk(self):
        self.at += 1
        self.history.append(self.at)
        self.robot.history = [self.np_random.integers(2)]

    kind = ledge(start=start, walk=walk, pay=lambda self, _: self.robot.history[0])
    assert exported_value(sg.EnvFamily(kind, ignore=["history"])) == 0.5


@pytest.mark.parametrize("generator", [np.random.default_rng, np.random.RandomState, random.Random])
def test_a_layout_from_a_seeded_generator_is_no_chance(generator):
    def build(self):
        self.layout, self.prize = generator(1), None

    def start(self):
        if self.prize is None:
            self.prize = self.layout.choice(range(3))

    kind = ledge(__init__=build, start=start, pay=lambda self, action: action == self.prize)
    opens = generator(1).choice(range(3))
    assert sg.verify(lambda at: 1 if at < LENGTH else opens, kind).value == 1


@pytest.mark.parametrize("name", UNSEEDED)
def test_what_a_seed_does_not_fix_stays_chance_or_is_refused(name):
    def start(self):
        self.is_lucky = UNSEEDED[name]() < 0.999

    family = sg.EnvFamily(ledge(start=start, pay=lambda self, _: self.is_lucky), seeds=[0])
    try:
        value = exported_value(family)
    except sg.ExportError as error:
        assert "seed" in str(error)
    else:
        assert value == pytest.approx(0.999)


@pytest.mark.parametrize("name", UNSEEDED)
def test_a_rare_draw_of_the_constructor_is_refused(name):
    def build(self):
        self.is_broken = UNSEEDED[name]() < 1e-6

    with pytest.raises(sg.ExportError, match="not the same each time it is made"):
        exported_value(ledge(__init__=build, pay=lambda self, _: not self.is_broken))


def test_a_constructor_may_call_reset():
    def start(self):
        self.prize = self.np_random.integers(3)

    kind = ledge(__init__=lambda self: self.reset() and None, start=start, pay=lambda s, _: s.prize)
    assert exported_value(kind) == pytest.approx(1)


def test_what_only_render_uses_is_no_state(tmp_path, monkeypatch):
    library = "FRAMES = (n for n in range(9))\n"
    (tmp_path / "drawing_kit.py").write_text(library + "def draw():\n    return next(FRAMES)\n")
    monkeypatch.syspath_prepend(tmp_path)
    kit = importlib.import_module("drawing_kit")
    monkeypatch.delitem(sys.modules, "drawing_kit")
    scope = {"kit": kit, "SPRITE": memoryview(bytearray(4)), "__name__": __name__}
    exec("def render(self):\n    return kit.draw(), SPRITE[0]", scope)
    assert exported_value(ledge(render=scope["render"])) == 1


def own_generator(self, _):
    return np.random.default_rng(self.np_random_seed).integers(2)


LEGAL = {
    "the action's item()": (lambda self, action: action.item(), 2),
    "an empty choice": (lambda self, _: len(self.np_random.choice([], size=0)), 0),
    "several multinomials": (
        lambda self, _: self.np_random.multinomial([1, 2], [0.2, 0.8])[:, 0].sum(),
        0.6,
    ),
    "a normal float32": (lambda self, _: self.np_random.standard_normal(dtype=np.float32) > 0, 0.5),
    "np_random_seed": (own_generator, 0.5),
    "NumPy's booleans": (lambda self, _: bool(~(self.np_random.random(2)[0] < 0.4)), 0.6),
}


@pytest.mark.parametrize("name", LEGAL)
def test_legal_gymnasium_and_numpy_has_its_value(name):
    pay, value = LEGAL[name]
    assert exported_value(ledge(pay=pay)) == pytest.approx(value)


def test_a_tuple_of_parameters_names_one_cell():
    def build(self, hole):
        self.given = sg.Parameters({"hole": hole})

    def pay(self, _):
        grid = np.zeros((3, 3))
        grid[self.given["hole"]] = 1
        return grid.sum()

    family = sg.EnvFamily(ledge(__init__=build, pay=pay), vary={"hole": [(1, 2), (2, 0)]})
    assert value_of(family) == 1


def test_real_play_keeps_every_state_whose_reward_differs_only_by_rounding():
    def step(self, _):
        if self.at:
            return 1, float(self.at), True, False, {}
        self.at = 1 + int(self.np_random.random() < 0.75)
        return 1, 0.3 if self.at == 1 else 0.1 + 0.2, False, False, {}

    assert sg.check_export(ledge(step=step)) == 1
