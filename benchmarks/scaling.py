"""Time hard searches on one worker and on two: `python benchmarks/scaling.py`.

It also estimates what more workers would give, if they did no more work in all and the network
were no limit.
"""

from __future__ import annotations

import math
import time
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass
from statistics import geometric_mean
from unittest import mock

from lakes import DISCOUNTED, lake

import smpmc_gym as sg

CASES = [
    ("12x12", {"objective": DISCOUNTED, "max_nodes": 7}),
    ("12x12", {"objective": DISCOUNTED, "max_nodes": 9, "threshold": 0.17}),
    ("8x8", {"objective": DISCOUNTED, "max_nodes": 21}),
    ("three maps", {"memory": 2, "max_nodes": 7, "threshold": 0.28}),
    ("three rates", {"memory": 2, "max_nodes": 13}),
]


@dataclass
class Run:
    answer: str = "unsat"
    seconds: float = 0.0
    caller_seconds: float = 0.0
    tasks: int = 0
    task_bytes: int = 0
    model_bytes: int = 0


def measure(name: str, question: dict, workers: int) -> Run:
    run, submit = Run(), ProcessPoolExecutor.submit

    def count_answer(future: Future) -> None:
        if not future.cancelled() and future.exception() is None:
            run.task_bytes += len(future.result() or b"")

    def counting(pool, function, key, model, call, mark) -> Future:
        run.tasks, run.task_bytes = run.tasks + 1, run.task_bytes + len(call)
        run.model_bytes = max(run.model_bytes, len(model or b""))
        (future := submit(pool, function, key, model, call, mark)).add_done_callback(count_answer)
        return future

    started, busy = time.perf_counter(), time.process_time()
    with mock.patch.object(ProcessPoolExecutor, "submit", counting):
        try:
            policy = sg.synthesize(lake(name), **question, workers=workers, time_limit=None)
            run.answer = f"{policy.certificate.value:.6f} with {policy.n_nodes} nodes"
        except sg.Infeasible:
            pass
    run.seconds, run.caller_seconds = time.perf_counter() - started, time.process_time() - busy
    return run


def estimate(two: Run, workers: int) -> float:
    """The caller handles each task in turn, and splitting and ending each take a few tasks."""
    work = 2 * two.seconds
    return max(work / workers + 2 * math.log2(workers) * work / two.tasks, two.caller_seconds)


def main() -> None:
    sg.synthesize("FrozenLake-v1", max_nodes=1)
    gains: dict[int, list[float]] = {2: [], 16: [], 128: []}
    for name, question in CASES:
        one, two = measure(name, question, 1), measure(name, question, 2)
        print(
            f"{name}, {question}: {one.answer} in {one.seconds:.1f} s, "
            f"{two.answer} in {two.seconds:.1f} s; {two.tasks} tasks of "
            f"{2e3 * two.seconds / two.tasks:.0f} ms "
            f"and {two.task_bytes / two.tasks / 1e3:.0f} kB, "
            f"{1e3 * two.caller_seconds / two.tasks:.1f} ms each in the caller; "
            f"a model of {two.model_bytes / 1e3:.0f} kB",
            flush=True,
        )
        for workers, ratios in gains.items():
            ratios.append(one.seconds / (two.seconds if workers == 2 else estimate(two, workers)))
    for workers, ratios in gains.items():
        kind = "measured" if workers == 2 else "estimated"
        print(f"{workers} workers, {kind}: {geometric_mean(ratios):.2f} times as fast")


if __name__ == "__main__":
    main()
