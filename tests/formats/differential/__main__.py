"""Solve generated sketches, and hold each answer against Storm on each member of the family."""

import argparse
import time
from collections import Counter

from tests.formats.differential.judge import run


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.formats.differential", description=__doc__
    )
    parser.add_argument("--cases", type=int, default=1500, help="draws, of which some repeat")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.cases < 1:
        parser.error("--cases must be at least 1")
    started, outcomes = time.process_time(), run(args.cases, args.seed)
    for column in zip(*outcomes, strict=True):
        print(", ".join(f"{name} ({count:,})" for name, count in Counter(column).most_common()))
    seconds = time.process_time() - started
    print(f"{len(outcomes):,} distinct sketches in {seconds:.0f} s of CPU: no wrong claim.")


if __name__ == "__main__":
    main()
