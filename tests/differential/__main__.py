"""Run seeded random cases against brute force, or show that a broken engine would be caught."""

from __future__ import annotations

import argparse
import sys
import time
import traceback
from collections import Counter, defaultdict

from smpmc_gym.check.compiling import load_kernels
from tests.differential.mutants import MUTANTS, first_catch
from tests.differential.trial import STRATEGIES, Trial, run_trial


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    parser.add_argument("--cases", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    parser.add_argument(
        "--strategy", choices=STRATEGIES, help="default: a random one for each case"
    )
    parser.add_argument("--mutants", action="store_true", help=f"break each of {list(MUTANTS)}")
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.cases)
    if not seeds:
        parser.error("--cases must be at least 1")
    load_kernels()
    return catch_mutants(seeds) if args.mutants else run_cases(seeds, args.strategy)


def run_cases(seeds, strategy):
    started, failed, coverage = time.perf_counter(), 0, defaultdict(Counter)
    kept = {}
    for count, seed in enumerate(seeds, start=1):
        try:
            trial = run_trial(seed, strategy, kept)
        except Exception:
            trial = Trial([traceback.format_exc(limit=-3)])
        for topic, kind in trial.coverage:
            coverage[topic][kind] += 1
        if trial.faults:
            failed += 1
            print(f"--first {seed} --cases 1:", "; ".join(trial.faults), flush=True)
        if count % 500 == 0:
            print(f"{count:,} cases, {time.perf_counter() - started:.0f} s", file=sys.stderr)
    for topic, counts in coverage.items():
        print(f"{topic:>12}:", ", ".join(f"{kind} ({n:,})" for kind, n in sorted(counts.items())))
    print(f"{len(seeds):,} cases in {time.perf_counter() - started:.0f} s: {failed} disagree.")
    return int(failed > 0)


def catch_mutants(seeds):
    missed = 0
    for name in MUTANTS:
        catch = first_catch(name, seeds)
        missed += catch is None
        print(f"broken {name}:", "caught by seed {}: {}".format(*catch) if catch else "NOT CAUGHT")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
