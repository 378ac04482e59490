"""Judge claims on generated programs, or show that a broken export would be caught."""

import argparse
import itertools
import sys
import time
from collections import Counter
from pathlib import Path

from smpmc_gym.check.compiling import load_kernels
from tests.programs.judge import FAULTS, judge
from tests.programs.mutants import FINDERS, MUTANTS, first_catch
from tests.programs.search import shrunk, sources


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.programs", description=__doc__)
    parser.add_argument("--cases", type=int, default=5_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--shrink", type=int, default=1, help="how many faults to shrink and print")
    parser.add_argument("--keep", type=Path, help="a folder for the programs that were not right")
    parser.add_argument("--judge", type=Path, nargs="+", help="judge programs that were kept")
    parser.add_argument("--mutants", action="store_true", help=f"break each of {list(MUTANTS)}")
    args = parser.parse_args()
    if args.cases < 1:
        parser.error("--cases must be at least 1")
    load_kernels()
    if args.judge:
        verdicts = [judge(path.read_text()) for path in args.judge]
        for path, verdict in zip(args.judge, verdicts, strict=True):
            print(path, *verdict)
        return int(any(verdict.kind in FAULTS for verdict in verdicts))
    return catch_mutants(args.cases) if args.mutants else run_cases(args)


def catch_mutants(cases):
    missed = 0
    for name, finder in itertools.product(MUTANTS, FINDERS):
        catch = first_catch(name, finder, cases)
        missed += catch is None
        found = "at program {}, {:.200}".format(*catch) if catch else "NOT AT ALL"
        print(f"broken {name}: {finder} finds it {found}", flush=True)
    return int(missed > 0)


def run_cases(args):
    started, counts, refusals = time.process_time(), Counter(), Counter()
    judged = ((batch, source, judge(source)) for batch, source in sources(args.seed * 10**6))
    fit = (case for case in judged if case[2].kind != "unfit")
    for number, (batch, source, verdict) in enumerate(itertools.islice(fit, args.cases), start=1):
        counts[verdict.kind] += 1
        if verdict.kind == "refused":
            refusals[verdict.detail] += 1
        elif verdict.kind in FAULTS:
            print(f"program {number}, {verdict.kind}: {verdict.detail:.400}", flush=True)
            if sum(counts[kind] for kind in FAULTS) <= args.shrink:
                source = shrunk(batch, source, lambda s, v=verdict: judge(s).kind == v.kind)
                print(source, flush=True)
        if args.keep and verdict.kind != "right":
            args.keep.mkdir(parents=True, exist_ok=True)
            (args.keep / f"{verdict.kind}_{args.seed}_{number}.py").write_text(source)
        if number % 250 == 0:
            print(f"{number:,} programs: {dict(counts)}", file=sys.stderr, flush=True)
    for cause, count in refusals.most_common():
        print(f"{count:5} refused in {cause}")
    print(
        f"{args.cases:,} programs in {time.process_time() - started:.0f} s of CPU: "
        f"{counts['wrong']} wrong claims, {counts['mismatch']} wrong models that a check caught, "
        f"{counts['crash']} crashes, {counts['refused'] / args.cases:.1%} refused."
    )
    return int(any(counts[kind] for kind in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
