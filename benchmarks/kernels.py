"""Time the kernels beside Storm on the same sub-MDPs: `python benchmarks/kernels.py`.

A sub-MDP fixes a random third of a policy's decisions. Our time covers selecting it and solving it
to full precision. Storm's covers its sound method alone, on a model that is already built.
"""

from __future__ import annotations

import time
from statistics import geometric_mean

import numpy as np
import stormpy
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from lakes import DISCOUNTED, lake

import smpmc_gym as sg
from smpmc_gym.check import normal_form
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.check.graph import Graph
from smpmc_gym.check.meter import Meter
from smpmc_gym.export import family_model
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.mdp import NONE
from smpmc_gym.model.unfolding import with_one_policy

BOXES = 40
CASES = {
    "8x8 lake, 200 steps": (sg.EnvFamily("FrozenLake8x8-v1"), sg.Return()),
    "8x8 lake, discounted": (lake("8x8"), DISCOUNTED),
    "8x8 lake, no limit": (sg.EnvFamily("FrozenLake8x8-v1"), sg.Return(horizon=None)),
    "30x30 lake, discounted": (
        sg.EnvFamily("FrozenLake-v1", desc=generate_random_map(30, p=0.97, seed=0)),
        sg.Return(discount=0.999, horizon=None),
    ),
    "rainy Taxi, discounted steps": (
        sg.EnvFamily("Taxi-v4", is_rainy=True),
        sg.Cost(lambda step: 1, discount=0.99, horizon=None),
    ),
}


def to_storm(graph: Graph) -> object:
    n = len(graph.choice_start) - 1
    builder = stormpy.datastructures.SparseMatrixBuilder[float](0, 0, 0, False, True, 0)
    for state in range(n):
        builder.new_row_group(graph.choice_start[state])
        for choice in range(*graph.choice_start[state : state + 2]):
            row = {n: graph.leak[choice]} if graph.leak[choice] else {}
            for branch in range(*graph.branch_start[choice : choice + 2]):
                target = int(graph.target[branch])
                row[target] = row.get(target, 0) + graph.probability[branch]
            for target in sorted(row):
                builder.add_next_value(choice, target, row[target])
    builder.new_row_group(len(graph.leak))
    builder.add_next_value(len(graph.leak), n, 1.0)
    labels = stormpy.models.StateLabeling(n + 1)
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    reward = stormpy.models.SparseRewardModel[float](None, [*np.abs(graph.reward), 0.0])
    parts = stormpy.models.SparseModelComponents[float](builder.build(), labels, {"": reward})
    return stormpy.models.SparseMdp[float](parts)


def measure(family: sg.EnvFamily, objective: object) -> tuple[int, float, float, float]:
    """Return the states, our and Storm's mean seconds, and the largest difference of values."""
    model = family_model(family, objective)
    (mdp,), _ = with_one_policy([model.mdp], model.feature_values, model.interface.action_names)
    space, whole, rng = Space(mdp), normal_form.values(mdp, Meter()), np.random.default_rng(0)
    path = "C" if mdp.horizon[0] == NONE else f"C<={mdp.horizon[0] + 1}"
    (formula,) = stormpy.parse_properties(f"R{'max' if mdp.measure.maximize else 'min'}=? [{path}]")
    ours = storm = difference = 0.0
    for _ in range(BOXES):
        picked = space.start[:-1] + rng.integers(np.diff(space.start))
        box = (rng.random(len(picked)) > 1 / 3)[space.parameter]
        box[picked] = True
        started = time.perf_counter()
        value = abs((part := whole.restrict(box)).bound())
        ours += time.perf_counter() - started
        built = to_storm(part.graph)
        started = time.perf_counter()
        theirs = stormpy.model_checking(built, formula).get_value(0)
        storm += time.perf_counter() - started
        difference = max(difference, abs(value - theirs) / max(value, 1e-3))
    return mdp.n_states, ours / BOXES, storm / BOXES, difference


def main() -> None:
    load_kernels()
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
    print(
        f"{'model':30}{'states':>8}{'ours, ms':>10}{'Storm, ms':>11}{'ratio':>7}{'differ by':>11}"
    )
    ratios = []
    for name, case in CASES.items():
        states, ours, storm, difference = measure(*case)
        ratios.append(storm / ours)
        times = f"{1e3 * ours:10.3f}{1e3 * storm:11.3f}{ratios[-1]:7.1f}"
        print(f"{name:30}{states:8}{times}{difference:11.0e}", flush=True)
    print(f"geometric mean: {geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
