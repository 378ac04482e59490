"""The ways to draw a number from 0 to 1 that `reset(seed=...)` does not fix."""

import random

import numpy as np

OWN_GENERATOR = np.random.default_rng(0)
UNSEEDED = {
    "random": lambda: random.random(),
    "np.random": lambda: np.random.rand(),
    "np.random.random": lambda: np.random.random(),
    "a new generator": lambda: np.random.default_rng().random(),
    "a module's generator": lambda: OWN_GENERATOR.random(),
}
