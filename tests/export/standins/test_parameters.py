import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import smpmc_gym as sg
from smpmc_gym.export import family_model
from tests.export.solving import best_value


class Track(gym.Env):
    observation_space, action_space = spaces.Discrete(6), spaces.Discrete(2)

    def __init__(self, use, peek=None, **values):
        self.params, self.use = sg.Parameters(values), use
        self.extra = peek(values) if peek else 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = 0
        return 0, {}

    def step(self, leaps):
        self.at = min(self.at + 1 + (leaps and self.np_random.random() < 0.5), 5)
        return self.at, self.use(self) + self.extra, self.at == 5, False, {}


def stored(env):
    if env.at < 3:
        env.kept = env.params["n"] * 2
    return env.kept > env.at


USES = {
    "equals": lambda env: env.params["n"] == env.at,
    "arithmetic": lambda env: abs(env.at - env.params["n"] * 2) <= 1,
    "as a reward": lambda env: env.params["n"] / (1 + env.at),
    "as an index": lambda env: [3, 1, 4, 1, 5][env.params["n"]],
    "as a chance": lambda env: env.np_random.random() < env.params["n"] / 4,
    "two at once": lambda env: env.params["n"] + env.at > env.params["cell"][0],
    "unpacked": lambda env: max(env.params["cell"]) == env.at,
    "in a list": lambda env: (env.at, 1) in [env.params["cell"], (0, 0)],
    "hashed": lambda env: {(2, 1): 7}.get(env.params["cell"], 0),
    "numpy": lambda env: (
        np.abs(np.array(env.params["cell"]) - env.at).sum() + np.sqrt(env.params["n"])
    ),
    "is None": lambda env: env.at * (env.params["bonus"] is None),
    "isinstance": lambda env: isinstance(env.params["bonus"], float),
    "read": lambda env: env.params.read("cell", lambda cell: env.at in cell),
    "stored": stored,
    "fails on others": lambda env: env.params["n"] and 6 // env.params["n"],
}
VARY = {"n": [0, 2, 3], "cell": [(1, 1), (2, 1), (4, 0)], "bonus": [None, 1, 2.5]}


def assert_like_each_variant_alone(family, step=4):
    model = family_model(family)
    for variant in list(family)[::step]:
        alone = best_value(family_model(variant.make).mdp)
        assert best_value(model.mdp, model.assignment(variant)) == pytest.approx(alone)


@pytest.mark.parametrize("name", USES)
def test_a_family_that_is_never_listed_is_exact(name):
    assert_like_each_variant_alone(sg.EnvFamily(Track, vary=VARY, use=USES[name], max_variants=1))


@pytest.mark.parametrize(
    "peek",
    [lambda v: v["n"] + 1, lambda v: len(v["cell"]), lambda v: int(v["bonus"] is None)],
)
def test_what_the_constructor_uses_is_listed_and_nothing_else(peek):
    family = sg.EnvFamily(Track, vary=VARY, use=USES["two at once"], peek=peek, max_variants=3)
    assert_like_each_variant_alone(family)


def test_where_and_seeds_go_with_it():
    def where(params):
        return params["n"] != 0 and params["cell"][0] >= params["n"]

    arguments = {"use": lambda env: 1 / env.params["n"], "where": where, "max_variants": 2}
    assert_like_each_variant_alone(sg.EnvFamily(Track, vary=VARY, seeds=[0, 1], **arguments), 2)


def test_more_variants_than_len_can_count():
    vary = {f"pit{i}": [False, True] for i in range(70)}
    family = sg.EnvFamily(Track, vary=vary, use=lambda env: env.params[f"pit{env.at}"])
    assert best_value(family_model(family).mdp, [1] * 70) == 5


def test_a_billion_variants_are_a_small_model():
    def use(env):
        return env.params[f"pit{env.at % 3}"] == env.at

    family = sg.EnvFamily(Track, vary={f"pit{i}": range(1000) for i in range(3)}, use=use)
    model = family_model(family)
    assert (len(family), model.mdp.n_states) == (10**9, 6)
    assert model.mdp.n_choices < 40
    assert model.variant((3, 1, 2)).params == {"pit0": 3, "pit1": 1, "pit2": 2}
    assert best_value(model.mdp, (3, 1, 2)) == 3
