"""Time exports of growing size, and with one and two workers: `python benchmarks/export.py`.

Each case runs in a process of its own, so that its memory is its own. The peer is the environment
itself: "plain steps" is the export's time in units of one `step` of the same lake.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable

import gymnasium as gym
import numpy as np

import smpmc_gym as sg
from smpmc_gym._workers import open_workers
from smpmc_gym.export import family_model


def lake(rows: int, columns: int) -> sg.EnvFamily:
    cells = "S" + "F" * (rows * columns - 2) + "G"
    desc = [cells[start : start + columns] for start in range(0, len(cells), columns)]
    return sg.EnvFamily("FrozenLake-v1", desc=desc, max_episode_steps=1000)


def rates(count: int) -> sg.EnvFamily:
    return sg.EnvFamily("FrozenLake-v1", vary={"success_rate": np.linspace(0.3, 0.9, count)})


CASES: dict[str, tuple[Callable[[], sg.EnvFamily], int]] = {
    "1,000 cells": (lambda: lake(25, 40), 1),
    "10,000 cells": (lambda: lake(100, 100), 1),
    "100 variants": (lambda: rates(100), 1),
    "1,000 variants": (lambda: rates(1000), 1),
    "1,000 variants, 2 workers": (lambda: rates(1000), 2),
    "Rocks, 1,679,616 variants": (lambda: sg.rocks_family(regions="anywhere"), 1),
}


def peak_mebibytes() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def seconds_per_step(env: gym.Env, steps: int = 5000) -> float:
    env.reset(seed=0)
    start = time.process_time()
    for step in range(steps):
        if any(env.step(step % 4)[2:4]):
            env.reset()
    return (time.process_time() - start) / steps


def measure(name: str) -> dict[str, float]:
    make, processes = CASES[name]
    family, memory = make(), peak_mebibytes()
    start, start_here = time.perf_counter(), time.process_time()
    with open_workers(processes, None) as workers:
        mdp = family_model(family, workers=workers).mdp
    seconds, seconds_here = time.perf_counter() - start, time.process_time() - start_here
    seconds_there = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
    listed = len(family) if len(family) <= 1000 else 1
    return {
        "seconds": seconds,
        "CPU seconds of the caller": seconds_here,
        "CPU seconds of the workers": seconds_there,
        "states per CPU second": (mdp.n_states - 1) * listed / (seconds_here + seconds_there),
        "added MiB": peak_mebibytes() - memory,
        "plain steps": (seconds_here + seconds_there) / seconds_per_step(family[0].make()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, help="run one case here, and print it as JSON")
    if (case := parser.parse_args().case) is not None:
        print(json.dumps(measure(case)))
        return
    results = {}
    for name in CASES:
        output = subprocess.check_output([sys.executable, __file__, "--case", name])
        results[name] = json.loads(output)
        print(
            f"{name}: " + ", ".join(f"{v:,.1f} {k}" for k, v in results[name].items()), flush=True
        )
    one, two = (results[f"1,000 variants{rest}"]["seconds"] for rest in ("", ", 2 workers"))
    print(f"2 workers are {one / two:.2f} times as fast as 1")


if __name__ == "__main__":
    main()
