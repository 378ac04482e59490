"""Find small trees for whole buildings: `python benchmarks/buildings.py MAPS [QUESTION ...]`.

`MAPS` is a folder with the ROS maps `maze`, `depot` and `warehouse`, which docs/figures.md names.
Each question is the default call, and its seconds cover all of it. Its tree then plays real
episodes. The exit code is 1 if a tree misses its target, or if the episodes disagree with it.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import smpmc_gym as sg
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.solve.local.reshaping.base import load_editing_kernels

EPISODES, LONGEST_EPISODE, LEAST_VALUE = 1000, 10_000, 0.99
PLACES = {
    "maze": (0.6, (-9.0, -9.0), (8.9, 4.8)),
    "depot": (0.25, (1.12, 1.12), (29.12, 14.38)),
    "warehouse": (0.3, (-13.75, -23.65), (13.85, 24.05)),
}
"""By map: the size of a cell, the start and the goal, in metres."""
BODY = {"radius": 0.2, "contact": "fails"}


class Question(NamedTuple):
    map: str
    options: dict[str, object]
    most_nodes: float = math.inf
    most_steps: float = math.inf


QUESTIONS = {
    "maze": Question("maze", {}, most_steps=120),
    "depot": Question("depot", BODY, most_nodes=15),
    "depot-timed": Question("depot", BODY | {"max_episode_steps": 330}, most_nodes=15),
    "warehouse": Question("warehouse", BODY, most_nodes=63),
    "warehouse-timed": Question("warehouse", BODY | {"max_episode_steps": 502}, most_nodes=63),
    "warehouse-point": Question("warehouse", {}, most_nodes=63),
}


def steps_of_successes(policy: sg.Policy, family: sg.EnvFamily) -> list[int]:
    """Play real episodes, and return the length of each that reaches the goal."""
    env, lengths = family[0].make(), []
    for seed in range(EPISODES):
        observation, _ = env.reset(seed=seed)
        for step in range(1, LONGEST_EPISODE + 1):
            observation, reward, terminated, truncated, _ = env.step(policy(observation))
            if terminated or truncated:
                lengths += [step] * (reward > 0)
                break
    return lengths


def meets_target(name: str, folder: Path, seed: int) -> bool:
    question = QUESTIONS[name]
    path, place = folder / f"{question.map}.yaml", PLACES[question.map]
    family = sg.gridworld_family(path, *place, slip=0.1, max_blocked=0, **question.options)
    started, cpu = time.perf_counter(), time.process_time()
    policy = sg.synthesize(family, seed=seed, progress=False)
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    value, lengths = policy.certificate.value, steps_of_successes(policy, family)
    share, steps = len(lengths) / EPISODES, fmean(lengths or [math.inf])
    agrees = abs(share - value) <= 4 * math.sqrt(abs(value * (1 - value)) / EPISODES) + 1 / EPISODES
    is_within = policy.n_nodes <= question.most_nodes and steps <= question.most_steps
    is_met = agrees and is_within and value >= LEAST_VALUE
    print(
        f"{name}: {value:.4f} with {policy.n_nodes} nodes in {seconds:.1f} s ({cpu:.1f} s of CPU); "
        f"{len(lengths)} of {EPISODES} episodes arrive, in {steps:.0f} steps"
        f"{'' if is_met else ': MISSED'}",
        flush=True,
    )
    return is_met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path)
    parser.add_argument("questions", nargs="*", help=f"of {', '.join(QUESTIONS)}")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.questions) - set(QUESTIONS):
        parser.error(f"there is no question {min(unknown)!r}. There are {', '.join(QUESTIONS)}")
    load_kernels(with_horizon=True)
    load_editing_kernels()
    met = [meets_target(name, args.maps, args.seed) for name in args.questions or QUESTIONS]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
