"""Run a suite of sketches under a time limit, and compare with its published results.

    python benchmarks/suite.py SUITE [--match REGEX] [--every N] [--tools ours,paynt,lra] [--jobs 2]

SUITE holds `instances.csv` and a PAYNT project for each row. Each run is a process of its own,
timed from outside and, on Linux, held to one core. Results are appended to a CSV as they come, and
a second call goes on where the first one stopped.
"""

from __future__ import annotations

import argparse
import compileall
import csv
import json
import os
import queue
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from suite_report import plot, read_rows, report

import smpmc_gym

FIELDS = ["instance", "tool", "verdict", "value", "nodes", "seconds"]
FIELDS += ["load", "solve", "certify", "mebibytes", "note"]
GRACE = 3.0
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
COMPILING = """
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.solve.local.reshaping.base import load_editing_kernels
load_kernels()
load_editing_kernels()
"""


def our_flags(row: dict[str, str]) -> list[str]:
    names = ("nodes", "memory", "forall", "budget")
    return [word for name in names if row[name] for word in (f"--{name}", row[name])]


def paynt_flags(row: dict[str, str], method: str, text: str) -> list[str]:
    flags = ["--method", method, "--fsc-memory-size", row["memory"]]
    if row["budget"]:
        return [*flags, "--constraint", "costs", "--costs-threshold", row["budget"]]
    if row["forall"]:
        return [*flags, "--constraint", "exists_forall", "--smpmc-forall", row["forall"]]
    is_family_of_mdps = re.search(r"^\s*hole\b", text, re.M) and re.search(r"^\s*mdp\b", text, re.M)
    return [*flags, "--constraint", "exists_forall"] if is_family_of_mdps else flags


def best_paynt_methods(suite: Path) -> dict[str, str]:
    """Return, for each instance that PAYNT is known to decide, its fastest method."""
    rows = read_rows(suite / "paynt.csv") if (suite / "paynt.csv").exists() else []
    decided = [row for row in rows if row["verdict"] != "unknown"]
    decided.sort(key=lambda row: -float(row["solve_seconds"]))
    return {row["instance"]: row["method"] for row in decided}


def timed(command: list[str], limit: float, core: int | None) -> tuple[str, float, float]:
    """Return a command's output, seconds and peak MiB. It is ended a little after the limit."""
    with tempfile.TemporaryFile("w+") as output:
        started = time.monotonic()
        process = subprocess.Popen(
            command, stdout=output, stderr=output, env=os.environ | ONE_THREAD, process_group=0
        )
        if core is not None:
            os.sched_setaffinity(process.pid, {core})
        timer = threading.Timer(limit + GRACE, os.killpg, (process.pid, signal.SIGKILL))
        timer.start()
        _, process.returncode, usage = os.wait4(process.pid, 0)
        seconds = time.monotonic() - started
        timer.cancel()
        output.seek(0)
        return (
            output.read(),
            seconds,
            usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
        )


def read_answer(tool: str, output: str) -> dict[str, object]:
    if tool == "paynt":
        feasible = re.search(r"^feasible: (yes|no)", output, re.M)
        spent = re.search(r"synthesis time: ([\d.]+)", output)
        if feasible and spent:
            return {"verdict": "sat" if feasible[1] == "yes" else "unsat", "solve": spent[1]}
    elif line := re.search(r"^\{.*\}$", output, re.M):
        answer = json.loads(line[0])
        if "verdict" in answer:
            spent = {name: round(value, 3) for name, value in answer["seconds"].items()}
            return {name: answer.get(name) for name in ("verdict", "value", "nodes")} | spent
    return {"verdict": "unknown", "note": output.strip().rpartition("\n")[2][-150:]}


def run(options: argparse.Namespace, row: dict[str, str], tool: str, core: int | None) -> dict:
    folder, limit = options.suite / row["folder"], options.time_limit
    with tempfile.TemporaryDirectory() as scratch:
        if tool == "paynt":  # It writes beside the sketch.
            for file in folder.iterdir():
                shutil.copyfile(file, Path(scratch, file.name))
            text, method = (folder / "sketch.templ").read_text(), options.methods[row["instance"]]
            arguments = ["-m", "paynt", scratch, *paynt_flags(row, method, text)]
        elif tool == "lra":
            arguments = [str(Path(__file__).with_name("lra.py")), str(folder), *our_flags(row)]
        else:
            arguments = ["-m", "smpmc_gym", "solve", str(folder), *our_flags(row), "--json"]
            arguments += ["--time-limit", str(limit), "--workers", str(options.workers)]
            arguments += ["--widen-ranges"]
        output, seconds, mebibytes = timed([sys.executable, *arguments], limit, core)
    answer = read_answer(tool, output)
    if seconds > limit:
        answer["verdict"] = "unknown"
    measures = {"seconds": round(seconds, 2), "mebibytes": round(mebibytes)}
    return {"instance": row["instance"], "tool": tool} | answer | measures


def run_all(options: argparse.Namespace, instances: list[dict[str, str]]) -> None:
    earlier = read_rows(options.output) if options.output.exists() else []
    done = {(row["instance"], row["tool"]) for row in earlier}
    jobs = [
        (row, tool)
        for row in instances
        for tool in options.tools.split(",")
        if (row["instance"], tool) not in done
        if tool != "paynt" or row["instance"] in options.methods
    ]
    can_pin = hasattr(os, "sched_getaffinity") and options.workers == 1
    usable = sorted(os.sched_getaffinity(0)) if can_pin else [None]
    cores: queue.SimpleQueue[int | None] = queue.SimpleQueue()
    for job in range(options.jobs):
        cores.put(usable[job % len(usable)])

    def on_a_core(job: tuple[dict[str, str], str]) -> dict:
        core = cores.get()
        try:
            return run(options, *job, core)
        finally:
            cores.put(core)

    options.output.parent.mkdir(parents=True, exist_ok=True)
    with options.output.open("a", newline="") as file, ThreadPoolExecutor(options.jobs) as pool:
        writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
        if not file.tell():
            writer.writeheader()
        for result in pool.map(on_a_core, jobs):
            writer.writerow(result)
            file.flush()
            print(
                *(result[name] for name in ("instance", "tool", "verdict", "seconds")), flush=True
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", type=Path)
    parser.add_argument("--match", default="", help="run the instances whose name has this regex")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="run each Nth of those")
    parser.add_argument("--tools", default="ours", help="any of ours, paynt and lra, with commas")
    parser.add_argument("--time-limit", type=float, default=30.0)
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    parser.add_argument("--workers", type=int, default=1, help="workers of each of our runs")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/runs/suite.csv"))
    parser.add_argument("--plot", type=Path, help="draw instances decided against time")
    options = parser.parse_args()
    if unknown := set(options.tools.split(",")) - {"ours", "paynt", "lra"}:
        parser.error(f"there is no tool {unknown.pop()!r}")
    if not (options.suite / "instances.csv").is_file():
        parser.error(f"{options.suite} has no instances.csv")
    options.methods = best_paynt_methods(options.suite)
    instances = read_rows(options.suite / "instances.csv")
    instances = [row for row in instances if re.search(options.match, row["instance"])]
    instances = instances[:: options.every]
    subprocess.run([sys.executable, "-c", COMPILING], check=True)
    compileall.compile_dir(Path(smpmc_gym.__file__).parent, quiet=1)  # As installing it would.
    run_all(options, instances)
    results = read_rows(options.output)
    print(report(instances, results, options.time_limit))
    if options.plot:
        plot(instances, results, options.plot)


if __name__ == "__main__":
    main()
