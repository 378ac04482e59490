"""Have `verify` value a random agent that draws its actions, and hold that against brute force."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

import smpmc_gym as sg
from tests.differential.brute_force import BruteForce
from tests.differential.environment import variant_of


def random_odds(world, rng):
    """Return the law of the action on each observation, off all masks, or None if there is none."""
    odds = []
    for index in range(len(world.features)):
        masked = {action for state, action in world.masked if world.observation[state] == index}
        weights = [rng.choice([0, 1, 1, 3, 1000]) for _ in range(world.n_actions)]
        weights = [0 if action in masked else weight for action, weight in enumerate(weights)]
        if not any(weights):
            return None
        odds.append([Fraction(weight, sum(weights)) for weight in weights])
    return odds


def agent_faults(case, setting, odds):
    """Yield a line for each variant in which the value is wrong."""
    world, oracle = case.world, BruteForce(case)
    seen = (setting.style.observation(world, index) for index in range(len(odds)))
    table = {
        np.asarray(o).tobytes(): list(map(float, row)) for o, row in zip(seen, odds, strict=True)
    }
    agent = sg.Stochastic(lambda observation: table[np.asarray(observation).tobytes()])
    result = sg.verify(agent, setting.family, setting.objective, features=setting.features)
    for key, value in result.values.items():
        gain = -value if case.goal.kind == "cost" else value
        true, size = (oracle.mixed_value(odds, variant_of(key), measure) for measure in (None, abs))
        room = 1e-6 * abs(size) if math.isfinite(size) else 0
        if gain != true and not abs(gain - true) <= room:
            yield f"an agent that draws gets {gain} in {key}, and has {float(true)}"
