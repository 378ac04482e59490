"""Run the search without each strategy in turn: `python benchmarks/ablation.py`.

A run ends when it has proved its answer, or after so much counted work, of which 1 is about a
second. So it repeats exactly, on a busy machine too. Z3 with the theory solver always runs.
"""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from unittest import mock

import environments
from lakes import DISCOUNTED, lake
from problems import problem_of
from suite_report import read_rows
from trees import LARGE

import smpmc_gym as sg
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.model.problem import Problem
from smpmc_gym.solve.portfolio import lineup
from smpmc_gym.solve.portfolio.strategy import Kind
from smpmc_gym.solve.search import Search

UNIT = 1e9
HOLE = sg.Reach(lambda step: step.terminated and step.reward == 0)
STEPS = sg.Cost(lambda step: 1, until=lambda step: step.reward > 0)


def cliff(**options: object) -> sg.EnvFamily:
    rows = ["............"] * 4 + ["S..........G", ".HHHHHHHHHH."]
    return sg.gridworld_family(rows, max_episode_steps=100, **options)


def asking(make: Callable[[], object], **options: object) -> Callable[[], Problem]:
    return lambda: problem_of(partial(sg.synthesize, make(), **options))


def within_risk(
    make: Callable[[], object], risk: float, **options: object
) -> Callable[[], Problem]:
    """The fewest steps to the goal, with a ceiling on the chance of a fall or a crash."""
    return asking(make, objective=STEPS, constraints=[sg.AtMost(HOLE, risk)], **options)


QUESTIONS = {
    "three rates, 9 nodes": asking(partial(lake, "three rates"), max_nodes=9),
    "three maps, table": asking(partial(lake, "three maps"), tree=False),
    "8x8, depth 3": asking(partial(lake, "8x8"), objective=DISCOUNTED, max_depth=3),
    "12x12, depth 2": asking(partial(lake, "12x12"), objective=DISCOUNTED, max_depth=2),
    "12x12, smallest": asking(partial(lake, "12x12"), objective=DISCOUNTED),
    **{name: asking(make, **options) for name, (make, options) in LARGE.items()},
    "risk: cliff, table": within_risk(partial(cliff, slip=0.1), 0.01, tree=False),
    "risk: two cliffs, table": within_risk(
        partial(cliff, vary={"slip": [0.05, 0.15]}), 0.05, tree=False
    ),
    "risk: 8x8, table": within_risk(partial(lake, "8x8"), 0.2, tree=False),
    "risk: 12x12, smallest": within_risk(partial(lake, "12x12"), 0.25),
    "risk: forklifts, table": within_risk(environments.forklifts, 0.03, tree=False),
}


def sketches(suite: Path) -> dict[str, Callable[[], Problem]]:
    """Return the questions of a suite, as `suite.py` reads it."""

    def problem(row: dict[str, str]) -> Problem:
        kinds = {"nodes": int, "memory": int, "forall": str, "budget": float}
        options = {name: kind(row[name]) for name, kind in kinds.items() if row[name]}
        folder = suite / row["folder"]
        return problem_of(partial(sg.solve_sketch, folder, widen_ranges=True, **options))

    return {row["instance"]: partial(problem, row) for row in read_rows(suite / "instances.csv")}


def run(problem: Problem, without: Kind | None, seed: int, work: float) -> tuple[str, set[Kind]]:
    """Return how a search ends, in words, and the strategies that the question has a use for."""
    in_use: set[Kind] = set()
    all_weights = lineup.weights

    def weights(*arguments: object) -> dict[Kind, float]:
        in_use.update(shares := all_weights(*arguments))
        return {kind: share for kind, share in shares.items() if kind is not without}

    def stop_in_time() -> None:
        if search.work > work * UNIT:
            raise OutOfTime

    with mock.patch.object(lineup, "weights", weights), closing(Search(problem, seed)) as search:
        search.run(Workers(), Deadline(), stop_in_time)
        spent, outcome = search.work / UNIT, search.outcome(Deadline(), Deadline(0))
    words = outcome.verdict.value
    if (solution := outcome.solution) is not None:
        words = f"{solution.value:.6g}" + (f" ({solution.tree.n_nodes})" if solution.tree else "")
    return words + (f" proved at {spent:.2f}" if spent < work else ""), in_use


def main() -> None:
    optional = [*lineup.STRATEGIES["refinement"], *lineup.STRATEGIES["local search"]]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--match", default="", help="ask the questions whose name has this regex")
    parser.add_argument("--without", default="", help="a regex for the strategies to leave out")
    parser.add_argument("--suite", type=Path, help="ask its instances instead")
    parser.add_argument("--work", type=float, default=10.0, help="the limit of each run")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    for name, make in (sketches(args.suite) if args.suite else QUESTIONS).items():
        if not re.search(args.match, name):
            continue
        problem, in_use = make(), set()
        print(f"{name}: value (nodes) for each seed")
        for without in (None, *(k for k in optional if re.search(args.without, k.__name__))):
            if without is None or without in in_use:
                runs = [run(problem, without, seed, args.work) for seed in range(args.seeds)]
                in_use |= runs[0][1]
                label = "all" if without is None else f"no {without.__name__}"
                print(f"  {label:18}" + "; ".join(words for words, _ in runs), flush=True)


if __name__ == "__main__":
    main()
