"""Judge claims on generated programs, or show that a broken export would be caught.

A program depends on its seed alone, so a long run can be split, or taken up again, with `--first`.
"""

import argparse
import gc
import itertools
import sys
import time
from collections import Counter
from pathlib import Path

from smpmc_gym.check.compiling import load_kernels
from tests.programs import libraries
from tests.programs.judge import FAULTS, judge, plan_for
from tests.programs.mutants import FINDERS, MUTANTS, first_catch
from tests.programs.search import shrunk, source_of


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.programs", description=__doc__)
    parser.add_argument("--cases", type=int, default=5_000, help="how many programs to judge")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--shrink", type=int, default=0, help="how many faults to shrink and print")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one program and its plan")
    parser.add_argument("--keep", type=Path, help="a folder for the programs that were not right")
    parser.add_argument("--mutants", action="store_true", help=f"break each of {list(MUTANTS)}")
    args = parser.parse_args()
    if args.cases < 1:
        parser.error("--cases must be at least 1")
    if args.show is not None:
        return print(f"# {plan_for(args.show)}\n{source_of(args.show)}")
    load_kernels()
    exec(libraries.ALL_IMPORTS, {})
    gc.freeze()  # Or each collection walks through all these modules.
    return catch_mutants(args.cases) if args.mutants else run_cases(args)


def catch_mutants(cases):
    missed = 0
    for name, finder in itertools.product(MUTANTS, FINDERS):
        catch = first_catch(name, finder, range(cases))
        missed += catch is None
        found = "at seed {}, {:.200}".format(*catch) if catch else "NOT AT ALL"
        print(f"broken {name}: {finder} finds it {found}", flush=True)
    return int(missed > 0)


def run_cases(args):
    started, counts, refusals = time.process_time(), Counter(), Counter()
    judged = (
        (seed, judge(source_of(seed), plan_for(seed))) for seed in itertools.count(args.first)
    )
    fit = (case for case in judged if case[1].kind != "unfit")
    for number, (seed, verdict) in enumerate(itertools.islice(fit, args.cases), start=1):
        counts[verdict.kind] += 1
        if verdict.kind == "refused":
            refusals[verdict.detail] += 1
        if verdict.kind != "right":
            report(seed, verdict, args, shrinks=sum(counts[k] for k in FAULTS) <= args.shrink)
        if number % 100 == 0:
            print(f"{dict(counts)}; go on with --first {seed + 1}", file=sys.stderr, flush=True)
    for cause, count in refusals.most_common():
        print(f"{count:5} refused: {cause}")
    print(
        f"{args.cases:,} programs of the seeds {args.first} to {seed} in "
        f"{time.process_time() - started:.0f} s of CPU: {counts['wrong']} wrong claims, "
        f"{counts['mismatch']} wrong models that a check caught, {counts['crash']} raw exceptions, "
        f"{counts['refused'] / args.cases:.1%} refused."
    )
    return int(any(counts[kind] for kind in FAULTS))


def report(seed, verdict, args, shrinks):
    print(f"seed {seed}, {verdict.kind}: {verdict.detail:.400}", flush=True)
    if shrinks and verdict.kind in FAULTS:
        print(shrunk(seed, lambda other: judge(other, plan_for(seed)).kind == verdict.kind))
    if args.keep:
        args.keep.mkdir(parents=True, exist_ok=True)
        (args.keep / f"{verdict.kind}_{seed}.txt").write_text(source_of(seed))


if __name__ == "__main__":
    sys.exit(main())
