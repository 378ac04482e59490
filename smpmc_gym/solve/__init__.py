"""The engine: Z3 with the model checker as its theory, and the searches that work beside it."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import closing

from smpmc_gym._deadline import Deadline
from smpmc_gym._workers import Workers
from smpmc_gym.model.problem import Outcome, Problem
from smpmc_gym.solve.search import Search


def solve(
    problem: Problem,
    deadline: Deadline | None = None,
    *,
    seed: int = 0,
    workers: Workers | None = None,
    strategies: Collection[str] | None = None,
) -> Outcome:
    """Answer a problem, without Storm's second opinion.

    `strategies` names those of `lineup.STRATEGIES` to use. `["smpmc"]` is Z3 with no shortcuts.
    """
    with closing(Search(problem, seed, strategies)) as search:
        search.run(workers or Workers(), deadline or Deadline(), lambda: None)
        return search.outcome(Deadline())
