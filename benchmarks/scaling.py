"""Time hard sketches on one worker and on two, and estimate what more workers would give.

    python benchmarks/scaling.py SUITE INSTANCE [INSTANCE ...]

The estimate assumes that more workers do no more work in all, and that the network is no limit.
"""

from __future__ import annotations

import argparse
import math
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean
from unittest import mock

from suite_report import read_rows

import smpmc_gym as sg


@dataclass
class Traffic:
    tasks: int = 0
    model_bytes: int = 0
    task_bytes: int = 0
    caller_seconds: float = 0.0


def solve(suite: Path, row: dict[str, str], workers: int, limit: float) -> sg.SketchResult:
    kinds = {"nodes": int, "memory": int, "forall": str, "budget": float}
    question = {name: kind(row[name]) for name, kind in kinds.items() if row[name]}
    folder = suite / row["folder"]
    return sg.solve_sketch(folder, **question, workers=workers, time_limit=limit, progress=False)


def solve_on_two(suite: Path, row: dict[str, str], limit: float) -> tuple[sg.SketchResult, Traffic]:
    traffic, submit = Traffic(), ProcessPoolExecutor.submit

    def count_answer(future) -> None:
        if not future.cancelled() and future.exception() is None:
            traffic.task_bytes += len(future.result() or b"")

    def counting(pool, function, key, model, call, mark):
        traffic.tasks += 1
        traffic.task_bytes += len(call)
        traffic.model_bytes = max(traffic.model_bytes, len(model or b""))
        (future := submit(pool, function, key, model, call, mark)).add_done_callback(count_answer)
        return future

    started = time.process_time()
    with mock.patch.object(ProcessPoolExecutor, "submit", counting):
        result = solve(suite, row, 2, limit)
    traffic.caller_seconds = time.process_time() - started - result.seconds["certify"]
    return result, traffic


def estimate(seconds_on_two: float, traffic: Traffic, workers: int) -> float:
    """The caller handles every task in turn, and the busy workers at most double with each task."""
    task_seconds = 2 * seconds_on_two / traffic.tasks
    spread = 2 * seconds_on_two / workers + 2 * math.log2(workers) * task_seconds
    return max(spread, traffic.caller_seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", type=Path)
    parser.add_argument("instances", nargs="+")
    parser.add_argument("--time-limit", type=float, default=300.0)
    options = parser.parse_args()
    rows = {row["instance"]: row for row in read_rows(options.suite / "instances.csv")}
    sg.synthesize("FrozenLake-v1", max_nodes=1)
    gains: dict[int, list[float]] = {2: [], 16: [], 128: []}
    for name in options.instances:
        one = solve(options.suite, rows[name], 1, options.time_limit)
        two, traffic = solve_on_two(options.suite, rows[name], options.time_limit)
        alone, paired = one.seconds["solve"], two.seconds["solve"]
        print(
            f"{name}: {one.verdict} in {alone:.1f} s, {two.verdict} in {paired:.1f} s; "
            f"{traffic.tasks} tasks of {2e3 * paired / traffic.tasks:.0f} ms and "
            f"{traffic.task_bytes / traffic.tasks / 1e3:.0f} kB, of which the caller takes "
            f"{1e3 * traffic.caller_seconds / traffic.tasks:.1f} ms; "
            f"model {traffic.model_bytes / 1e3:.0f} kB",
            flush=True,
        )
        if one.verdict == two.verdict != "unknown":
            for workers, ratios in gains.items():
                ratios.append(
                    alone / (paired if workers == 2 else estimate(paired, traffic, workers))
                )
    for workers, ratios in gains.items() if gains[2] else ():
        kind = "measured" if workers == 2 else "estimated"
        print(f"{workers} workers, {kind}: {geometric_mean(ratios):.2f} times, over {len(ratios)}")


if __name__ == "__main__":
    main()
