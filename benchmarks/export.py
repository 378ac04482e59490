"""Time exports, and whole calls on environments of everyday size: `python benchmarks/export.py`.

Each case runs in a process of its own, so that its memory is its own. The peer is the environment
itself: "plain steps" is the time of one branch of the model in units of one real `step`.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import environments as envs
import gymnasium as gym
import numpy as np

import smpmc_gym as sg
from smpmc_gym._workers import open_workers
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.export import family_model
from smpmc_gym.export.graph.log import ChoiceLog

Figures = dict[str, object]


def peak_mebibytes() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def seconds_per_step(env: gym.Env, steps: int = 5000) -> float:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    actions = [action if np.ndim(action) else int(action) for action in actions]
    start = time.perf_counter()
    for action in actions:
        if any(env.step(action)[2:4]):
            env.reset()
    return (time.perf_counter() - start) / steps


def export(
    make: Callable[[], sg.EnvFamily], objective: object = None, processes: int = 1
) -> Figures:
    """Branches are counted as they are found, before equal ones are merged."""
    family, found, choices = make(), [], ChoiceLog.choices
    ChoiceLog.choices = lambda log: found.append(log.n_branches) or choices(log)
    memory, start = peak_mebibytes(), time.perf_counter()
    with open_workers(processes, None) as workers:
        mdp = family_model(family, objective, workers=workers).mdp
    seconds, branches = time.perf_counter() - start, max(sum(found), len(mdp.target))
    return {
        "seconds": seconds,
        "states": mdp.n_states - 1,
        "branches": branches,
        "plain steps": seconds / branches / seconds_per_step(family[0].make()),
        "added MiB": peak_mebibytes() - memory,
    }


def synthesis(make: Callable[[], sg.EnvFamily], objective: object = None, **question) -> Figures:
    family = make()
    load_kernels()
    start = time.perf_counter()
    policy = sg.synthesize(family, objective, **question)
    seconds, certificate = time.perf_counter() - start, policy.certificate
    figures = {"seconds": seconds, "value": certificate.value, "nodes": policy.n_nodes}
    if "seed" in family[0].params:
        figures["real play"] = sg.evaluate(policy, family, episodes=1, seed=0).worst.mean
    return figures | {"optimal": certificate.optimal}


def verification() -> Figures:
    load_kernels()
    start = time.perf_counter()
    value = sg.verify(envs.turn_five_dials, envs.dials()).value
    return {"seconds": time.perf_counter() - start, "value": value}


def minigrid(name: str, seeds: int) -> Callable[[], sg.EnvFamily]:
    return partial(envs.minigrid, name, seeds)


def rates() -> sg.EnvFamily:
    return sg.EnvFamily("FrozenLake8x8-v1", vary={"success_rate": np.linspace(0.3, 0.9, 3000)})


DISCOUNTED, ENDLESS = sg.Return(0.95), sg.Return(horizon=None)
CASES: dict[str, Callable[[], Figures]] = {
    "export: forklift": partial(export, envs.forklifts),
    "export: inventory": partial(export, envs.inventories, DISCOUNTED),
    "export: lake of 10,000 cells": partial(export, partial(envs.lake, 100), ENDLESS),
    "export: coins": partial(export, envs.coins),
    "export: dense table": partial(export, envs.dense_table),
    "export: 10^4 dials": partial(export, partial(envs.dials, 4)),
    "export: 10^5 dials": partial(export, partial(envs.dials, 5)),
    "export: 10^6 dials": partial(export, partial(envs.dials, 6)),
    "export: Unlock": partial(export, minigrid("Unlock", 24)),
    "export: BabyAI": partial(export, envs.baby_ai),
    "export: BabyAI, 2 workers": partial(export, envs.baby_ai, processes=2),
    "export: Rocks": partial(export, partial(sg.rocks_family, regions="anywhere")),
    "synthesize: forklift": partial(synthesis, envs.forklifts),
    "synthesize: inventory": partial(synthesis, envs.inventories, DISCOUNTED),
    "synthesize: coins": partial(synthesis, envs.coins),
    "synthesize: dense table": partial(synthesis, envs.dense_table, threshold=0.045, tree=False),
    "synthesize: guarded clock": partial(synthesis, partial(sg.EnvFamily, envs.Lane)),
    "synthesize: deck": partial(synthesis, partial(sg.EnvFamily, envs.HigherOrLower)),
    "synthesize: DoorKey-6x6": partial(synthesis, minigrid("DoorKey-6x6", 30), threshold=0.85),
    "synthesize: LavaCrossing": partial(
        synthesis, minigrid("LavaCrossingS9N1", 1000), threshold=0.85
    ),
    "synthesize: DoorKey-8x8": partial(synthesis, minigrid("DoorKey-8x8", 10)),
    "synthesize: 3,000 rates": partial(synthesis, rates, max_nodes=3),
    "verify: 10^8 dials": verification,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases with one of these in the name")
    parser.add_argument("--case", choices=CASES, help="run one case here, and print it as JSON")
    arguments = parser.parse_args()
    if arguments.case is not None:
        print(json.dumps(CASES[arguments.case]()))
        return
    for name in (name for name in CASES if any(word in name for word in arguments.words or [""])):
        done = subprocess.run([sys.executable, __file__, "--case", name], capture_output=True)
        if done.returncode:
            print(f"{name}: {done.stderr.decode().splitlines()[-1]}", flush=True)
            continue
        figures = json.loads(done.stdout.splitlines()[-1]).items()
        words = (f"{k} {v:,.6g}" if type(v) is float else f"{k} {v}" for k, v in figures)
        print(f"{name}: {', '.join(words)}", flush=True)


if __name__ == "__main__":
    main()
