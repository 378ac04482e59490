"""Fit trees to dtNESt's four large models, in its meaning, and print its values beside ours.

    python benchmarks/large_sketches.py FOLDER [NAME ...]

FOLDER holds the models, which are from github.com/TheGreatfpmK/synthesis at 4126a22. So are
dtNESt's values and times. Each model runs in a process of its own, to measure its memory.
"""

from __future__ import annotations

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import smpmc_gym as sg


class Published(NamedTuple):
    """The size of dtNESt's tree, its value, and how long it took."""

    nodes: int
    value: float
    seconds: int


PUBLISHED = {
    "csma-3-2-some": Published(17, 0.5859, 804),
    "wlan-4": Published(57, 225_585, 3701),
    "pacman-30": Published(85, 0.5550, 1260),
    "firewire-true-3-600": Published(25, 299.0, 642),
}


def measured(folder: Path, time_limit: float, seed: int) -> str:
    """Solve one model, and return its line of the report."""
    peer, started = PUBLISHED[folder.name], time.monotonic()
    ours = sg.solve_sketch(
        folder, nodes=peer.nodes, fallback="random", time_limit=time_limit, seed=seed, workers=1
    )
    seconds, usage = time.monotonic() - started, resource.getrusage(resource.RUSAGE_SELF)
    return (
        f"{folder.name}: {ours.value} with {ours.nodes} nodes in {seconds:.1f} s "
        f"({ours.seconds['load']:.1f} s to load, {usage.ru_maxrss / 2**20:.1f} GiB); "
        f"dtNESt {peer.value} with {peer.nodes} nodes in {peer.seconds} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(PUBLISHED))
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.names) - set(PUBLISHED):
        parser.error(f"{sorted(unknown)} are not among {list(PUBLISHED)}.")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name in args.names:
            line = pool.submit(measured, args.folder / name, args.time_limit, args.seed)
            print(line.result(), flush=True)


if __name__ == "__main__":
    main()
