"""How much of a model the audit plays in its time: `python benchmarks/audit.py`.

Each model is exported, and then audited as a short call with the default limit does it. The peer is
the environment itself: "plain" is the time of one real `step`, and "audited" that of one in the
audit. The exit code is 1 if a model of up to 20,000 branches, whose `step` takes under 20 µs,
is not played whole.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import environments as envs
import gymnasium as gym
from export import seconds_per_step

import smpmc_gym as sg
from smpmc_gym._budget import audit_deadlines
from smpmc_gym._deadline import Deadline
from smpmc_gym.export import family_model
from smpmc_gym.export.conformance.checks import Audit
from smpmc_gym.export.conformance.extent import audited_share, n_playable

PROMISED_BRANCHES, PROMISED_STEP = 20_000, 20e-6


class Field(gym.Env):
    """A square to cross. Moves go two ways or four, and may slip; the time may be its own."""

    def __init__(self, size: int, ways: int, slip: float = 0.0, steps: int = 0, work: float = 0.0):
        self.observation_space = gym.spaces.Discrete(size * size)
        self.action_space = gym.spaces.Discrete(ways)
        self.size, self.slip, self.steps, self.work = size, slip, steps, range(round(work))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.y = self.time = 0
        return 0, {}

    def step(self, action):
        sum(self.work)
        if not (self.slip and self.np_random.random() < self.slip):
            dx, dy = ((1, 0), (0, 1), (-1, 0), (0, -1))[action]
            self.x, self.y = max(self.x + dx, 0), max(self.y + dy, 0)
        if self.steps:
            self.time += 1
        is_out, is_late = max(self.x, self.y) == self.size - 1, 0 < self.steps <= self.time
        return self.x * self.size + self.y, -1.0, is_out, is_late, {}


def field(size: int, ways: int, **arguments: float) -> Callable[[], sg.EnvFamily]:
    return partial(sg.EnvFamily, Field, size=size, ways=ways, **arguments)


def stock(name: str, **arguments: object) -> Callable[[], sg.EnvFamily]:
    return partial(sg.EnvFamily, name, **arguments)


CASES: dict[str, Callable[[], sg.EnvFamily]] = {
    "FrozenLake": stock("FrozenLake-v1"),
    "FrozenLake8x8, 10 rates": stock(
        "FrozenLake8x8-v1", vary={"success_rate": [k / 11 for k in range(1, 11)]}
    ),
    "Taxi": stock("Taxi-v4"),
    "Taxi in the rain": stock("Taxi-v4", is_rainy=True),
    "Blackjack": stock("Blackjack-v1"),
    "lake of 1,600 cells": partial(envs.lake, 40),
    "one-way field": field(100, 2),
    "one-way field, slow step": field(100, 2, work=400),
    "slippery field": field(50, 4, slip=0.1),
    "slippery field, slow step": field(50, 4, slip=0.1, work=400),
    "field with rare slips": field(50, 4, slip=1e-9),
    "field with a clock": field(10, 4, slip=0.1, steps=35),
    "deck": partial(sg.EnvFamily, envs.HigherOrLower),
    "DoorKey-5x5, 3 seeds": partial(envs.minigrid, "DoorKey-5x5", 3),
    "Rocks": sg.rocks_family,
    "forklift": envs.forklifts,
}


def run(name: str) -> bool:
    """Print one case, and return whether it keeps the promise."""
    family = CASES[name]()
    model = replace(family_model(family))  # The copy has not had export's short audit.
    began = time.perf_counter()
    audit = Audit([model], *audit_deadlines(Deadline(30), 0.0, branches=n_playable(model)))
    audit.everything()
    seconds, share = time.perf_counter() - began, audited_share([model])
    branches, plain = n_playable(model), seconds_per_step(family[0].make())
    print(
        f"{name}: {branches:,} branches, {share:.1%} played in {seconds:.3f} s and "
        f"{audit.steps:,} steps; a step takes {plain * 1e6:.1f} µs plain, "
        f"{seconds / audit.steps * 1e6:.1f} µs audited",
        flush=True,
    )
    return share == 1 or branches > PROMISED_BRANCHES or plain >= PROMISED_STEP


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases with one of these in the name")
    words = parser.parse_args().words or [""]
    warnings.simplefilter("ignore")
    kept = [run(name) for name in CASES if any(word in name for word in words)]
    return int(not all(kept))


if __name__ == "__main__":
    sys.exit(main())
