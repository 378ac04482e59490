"""Solve generated sketches, and hold each answer against Storm on each member of the family."""

import argparse
import time
from collections import Counter

from tests.formats.differential.judge import run


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.formats.differential", description=__doc__
    )
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.cases < 1:
        parser.error("--cases must be at least 1")
    started, outcomes = time.process_time(), {}
    run(
        args.cases,
        args.seed,
        lambda case, outcome: outcomes.update({repr(case): (case.kind, outcome)}),
    )
    for column in zip(*outcomes.values(), strict=True):
        print(", ".join(f"{name} ({count:,})" for name, count in Counter(column).most_common()))
    seconds = time.process_time() - started
    print(f"{len(outcomes):,} distinct sketches in {seconds:.0f} s of CPU: no wrong claim.")


if __name__ == "__main__":
    main()
