"""Propose trees by the engine on a few starts, where `reset` has too many for a model.

Some seeds of `reset` become the variants of a small family, which is exported whole. The engine's
best small tree for those tends to do well on others. The seeds on which it fails are added.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call, Effort
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.envs.family import family_of, record_of
from smpmc_gym.errors import ExportError
from smpmc_gym.export import FamilyExport
from smpmc_gym.export.held import means_of
from smpmc_gym.policy import Policy
from smpmc_gym.sampling.search import TreeSearch
from smpmc_gym.solve.search import Search
from smpmc_gym.sources.family import Whole
from smpmc_gym.sources.request import Request

_FIRST_SEEDS, _MOST_SEEDS, _MOST_VARIANTS = 12, 96, 8
_MOST_STATES = 30_000
"""Of one start. A model that is larger is no quicker to search than the episodes."""
_NODES = 31
_MOST_MISSES = 2
"""After so many rounds in a row whose tree does not lead, the time is better spent on edits."""


class FewStarts:
    """The seeds so far, and how their trees have fared."""

    def __init__(self, request: Request, search: TreeSearch) -> None:
        self._request, self._search, self._family = request, search, record_of(request.family)
        self._seeds: list[int] = []
        self._last: Policy | None = None
        has_own_seeds = self._family.source.seed_name is not None
        is_small = self._family.size <= _MOST_VARIANTS and not self._family.ranges
        self._misses = 0 if is_small and not has_own_seeds else _MOST_MISSES

    @property
    def is_promising(self) -> bool:
        """Whether another round may give a better tree. Real numbers have no finite model."""
        rows = self._search.leader.rows
        is_discrete = rows is not None and not (rows % 1).any()
        return is_discrete and self._misses < _MOST_MISSES and not self._search.is_at_goal

    def policies(self, call: Call, seconds: float) -> Iterator[Policy]:
        """Yield the engine's tree for more seeds than the last time, if it finds one in time."""
        load_kernels(call.deadline)
        leader, effort = self._search.leader, Effort(seconds if call.repeats else np.inf)
        stage = replace(call, deadline=call.deadline.within(np.inf if call.repeats else seconds))
        try:
            self._last = self._searched(replace(stage, effort=effort)) or self._last
        except (ExportError, OutOfTime, TypeError, ValueError):  # These seeds have no model.
            self._misses = _MOST_MISSES
            return
        finally:
            self._search.simulator.add_work(effort.spent)
        if self._last is not None:
            yield self._last
        self._misses = self._misses + 1 if self._search.leader is leader else 0

    def _searched(self, call: Call) -> Policy | None:
        request = self._on_more_seeds()
        means = means_of(call.within(budget.EXPORT_OF_STARTS))
        models = FamilyExport(request.family, request.objectives, request.features, **means).whole()
        posed = Whole(request, call, models or []).relaxation(None)
        with closing(
            Search(posed.problem, call.seed, deadline=call.deadline, effort=call.effort)
        ) as search:
            search.run(call.workers, call.deadline, lambda: None)
            solution = search.outcome(budget.LAST_BOUND.of(call.deadline), call.deadline).solution
        return None if solution is None else posed.policy_of(solution)

    def _on_more_seeds(self) -> Request:
        """Return the request on more seeds, among them those where the leader does worst."""
        count = min(max(_FIRST_SEEDS, 2 * len(self._seeds)), _MOST_SEEDS) // self._family.size
        failed = self._search.failures()[: count // 3] if self._seeds else []
        drawn = (case.seed for case in [*failed, *self._search.new_cases(count)])
        self._seeds = list(dict.fromkeys([*self._seeds, *drawn]))[: max(count, 2)]
        request, family = self._request, self._family
        name = "reset_seed" if "seed" in family.options else "seed"
        seeded = replace(
            family,
            source=replace(family.source, seed_name=name),
            options={**family.options, name: tuple(self._seeds)},
            max_states=min(family.max_states, _MOST_STATES),
        )
        sides = tuple(replace(side, over="mean") for side in request.side_conditions)
        return replace(
            request,
            family=family_of(seeded),
            constraints=sides,
            over="mean",
            threshold=None,
            max_nodes=request.max_nodes or _NODES,
            start=self._last,
        )
