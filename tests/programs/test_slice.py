"""A short slice of the long run, the proof that it can fail, and the oracle's own closed forms."""

import importlib.util

import numpy as np
import pytest

from tests.programs import oracle
from tests.programs.judge import FAULTS, judge, plan_for
from tests.programs.mutants import FINDERS, MUTANTS, first_catch
from tests.programs.search import shrunk, source_of

pytestmark = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ["pandas", "scipy", "networkx", "minigrid"])),
    reason="The programs call these libraries.",
)

_CASES = 20


def test_no_generated_program_gets_a_wrong_claim():
    verdicts = {seed: judge(source_of(seed), plan_for(seed)) for seed in range(_CASES)}
    assert not {seed: verdict for seed, verdict in verdicts.items() if verdict.kind in FAULTS}
    assert sum(verdict.kind == "right" for verdict in verdicts.values()) >= 0.8 * _CASES


def test_no_column_gets_into_the_cache_of_an_objective():
    source, plan = source_of(21555), plan_for(21555)
    assert "helpers.fares(step.info" in source and "batches" in plan.path and not plan.has_source
    assert judge(source, plan).kind == "right"


@pytest.mark.parametrize("finder", FINDERS)
@pytest.mark.parametrize("name", MUTANTS)
def test_a_broken_part_is_caught(name, finder):
    assert first_catch(name, finder, range(1_000)) is not None


def test_a_program_shrinks_to_what_fails():
    seed = next(seed for seed in range(100) if "Wrapper" in source_of(seed))
    small = shrunk(seed, lambda source: "Wrapper" in source)
    assert "Wrapper" in small
    assert len(small) < len(source_of(seed))


LOTTERY = """
import random
import gymnasium as gym
import numpy as np

class Lottery(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.start = self.np_random.integers(100)
        return 0, {{}}

    def step(self, action):
        return 0, {pay}, True, False, {{}}

make, state = Lottery, lambda env: env.start
VARY, SEEDS, GOAL, DISCOUNT, HORIZON = {{}}, {seeds}, "return", 1.0, "env"
"""


@pytest.mark.parametrize(
    ("pay", "seeds", "mean"),
    [
        ("self.start", None, 49.5),
        (
            "self.start + self.np_random.integers(2)",
            [3],
            np.random.default_rng(3).integers(100) + 0.5,
        ),
        ("np.random.binomial(3, 0.5) ** 2", None, 3),
        ("random.choices([0, 8], [3, 1])[0]", None, 2),
        ("(np.random.default_rng().random(2) < 0.25).sum()", None, 0.5),
        ("len(list(iter(lambda: random.randrange(2), 1)))", [0], 1),
    ],
)
def test_the_oracle_gives_closed_forms(pay, seeds, mean):
    truth = oracle.enumerate_program(LOTTERY.format(pay=pay, seeds=seeds))
    assert oracle.values(truth, {(0.0,): np.array([0])}).item() == pytest.approx(mean, 1e-7)
