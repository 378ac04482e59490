"""Decide one sketch with the monolithic SMT(LRA) encoding. `suite.py --tools lra` calls this."""

from __future__ import annotations

import argparse
import json
import re
import time
from pathlib import Path

from smpmc_gym._deadline import Deadline
from smpmc_gym.formats.sketch import read_sketch
from smpmc_gym.sketches import SketchQuestion
from smpmc_gym.solve.exact.lra import solve_lra


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    for name, kind in (("nodes", int), ("memory", int), ("forall", re.compile), ("budget", float)):
        parser.add_argument(f"--{name}", type=kind, default=1 if name == "memory" else None)
    question = SketchQuestion(**vars(parser.parse_args()))
    problem = question.about(read_sketch(question.folder, Deadline(), widen_ranges=True))
    started = time.monotonic()
    verdict, _ = solve_lra(problem, Deadline())
    print(json.dumps({"verdict": verdict, "seconds": {"solve": time.monotonic() - started}}))


if __name__ == "__main__":
    main()
