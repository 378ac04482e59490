"""Propose trees by the engine on a few starts, where `reset` has too many for a model.

Some seeds of `reset` become the variants of a small family, which has a model. The engine's
smallest good tree for those tends to do well on others, and the seeds on which it fails are added.
Most states come from actions that no good tree needs, such as dropping a key anywhere. So an action
that makes too many is left out, and once a tree succeeds, only its actions are explored.
"""

from __future__ import annotations

import math
import time
from contextlib import closing, suppress
from dataclasses import replace

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call, Effort
from smpmc_gym._deadline import OutOfTime
from smpmc_gym.check import variant_value
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.envs.family import EnvFamily, family_of, record_of
from smpmc_gym.errors import ExportError
from smpmc_gym.export import FamilyExport, TooLargeError
from smpmc_gym.export.held import means_of
from smpmc_gym.model.tree import Tree
from smpmc_gym.policy import Policy
from smpmc_gym.sampling.search import TreeSearch
from smpmc_gym.solve.search import Search
from smpmc_gym.sources.family import Whole
from smpmc_gym.sources.request import Request

_MOST_SEEDS, _MOST_VARIANTS = 96, 8
_FIRST_STATES = 2_500
"""Of all starts together. Each round may have twice as many as the last."""
_FIRST_TOLERANCE, _TOLERANCE = 0.1, 0.03
"""What is given up for a smaller tree. With few seeds, size is all that keeps it general."""
_MANY_SEEDS = 20
_WORK_A_STATE, _LEAST_PATIENCE = 2e-4, 0.7
_MOST_MISSES = 2
"""After so many rounds in a row whose tree does not lead, the time is better spent on edits."""


class _Patience:
    """Ends a search that has had a tree for a long time, and no better one."""

    def __init__(self, search: Search, effort: Effort) -> None:
        self._search, self._effort = search, effort
        self._best: tuple[int | None, float | None] = None, None
        self._until = math.inf

    def check(self) -> None:
        status, spent = self._search.status(), self._effort.spent
        if (status.nodes or 0) > 1 and (status.nodes, status.value) != self._best:
            self._best, self._until = (status.nodes, status.value), 2 * spent + _LEAST_PATIENCE
        if spent > self._until:
            raise OutOfTime


class FewStarts:
    """The seeds so far, and how their trees have fared."""

    def __init__(self, request: Request, search: TreeSearch) -> None:
        self._request, self._search, self._family = request, search, record_of(request.family)
        self._seeds: list[int] = []
        self._last: Policy | None = None
        self._most_states, self._n_tried = _FIRST_STATES, 0
        """`_n_tried` counts the sets of actions that were no good, so a later round can go on."""
        self._n_rounds, self._keeps_size = 0, False
        """Whether the size is part of the question, since the smallest good tree was too large."""
        has_own_seeds = self._family.source.seed_name is not None
        is_small = self._family.size <= _MOST_VARIANTS and not self._family.ranges
        self._misses = 0 if is_small and not has_own_seeds else _MOST_MISSES

    @property
    def is_promising(self) -> bool:
        """Whether another round may give a better tree. Real numbers have no finite model."""
        rows = self._search.leader.rows
        is_discrete = rows is not None and not (rows % 1).any()
        return is_discrete and self._misses < _MOST_MISSES and not self._search.is_at_goal

    def policy(self, call: Call, seconds: float) -> Policy | None:
        """Return the engine's tree for more seeds than the last time, if it finds one in time."""
        load_kernels(call.deadline)
        limit, effort = (math.inf, seconds) if call.repeats else (seconds, math.inf)
        stage = replace(call, deadline=call.deadline.within(limit), effort=Effort(effort))
        found, self._n_rounds = None, self._n_rounds + 1
        try:
            found = self._searched(stage)
            self._most_states *= 2
        except OutOfTime:
            call.deadline.check()
            self._misses += not stage.deadline.remaining  # Export is too slow to go on with.
        except (ExportError, TypeError, ValueError):  # These seeds have no model.
            self._misses = _MOST_MISSES
        self._search.simulator.add_work(stage.effort.spent)
        if found is not None and isinstance(found.rule, Tree) and found.rule.n_nodes > 1:
            self._last, self._n_tried = found, 0
            self._keeps_size |= not self._search.shapes.allows(found.rule.nested())
        return found

    def note(self, *, has_helped: bool) -> None:
        """Count a round. The first has few seeds, and is not expected to do well on others."""
        if has_helped:
            self._misses = 0
        elif self._n_rounds > 1 or self._misses:
            self._misses += 1

    def _searched(self, call: Call) -> Policy | None:
        actions, size, seconds = self._affordable_actions(call)
        count = min(max(self._most_states // size, len(self._seeds) + 2), _MOST_SEEDS)
        in_time = budget.SHARE_FOR_EXPORT_OF_STARTS * call.deadline.remaining / seconds
        self._add_seeds(int(max(2, min(count, in_time))))
        request = self._on_seeds()
        export = self._export(request.family, call)
        models = export.with_actions(actions, 4 * size * len(self._seeds) + self._most_states)
        call.effort.charge(_WORK_A_STATE * models[0].mdp.n_states)
        posed = Whole(request, call, models).relaxation(None)
        deadline = call.deadline
        with closing(Search(posed.problem, call.seed, None, deadline, call.effort)) as search:
            search.run(call.workers, deadline, _Patience(search, call.effort).check)
            solution = search.outcome(budget.LAST_BOUND.of(deadline), deadline).solution
        return None if solution is None else posed.policy_of(solution)

    def _affordable_actions(self, call: Call) -> tuple[list[int], int, float]:
        """Return the actions to explore, and the states and seconds that one seed takes with them.

        If all make too many, leave out the last one without which the leader can still be beaten.
        """
        wanted = list(range(len(self._search.simulator.interface.actions)))
        if self._last is not None and isinstance(self._last.rule, Tree):
            wanted = sorted({*self._last.rule.action.tolist()} & {*wanted})
        export = self._export(self._seeded([self._search.new_cases(1)[0].seed]), call)
        to_beat, sign = self._search.values(self._search.leader)[0], self._search.aims[0].sign
        for left_out in [None, *reversed(wanted)][self._n_tried :]:
            actions = [action for action in wanted if action != left_out]
            with suppress(TooLargeError):
                began = time.monotonic()
                model = export.with_actions(actions, self._most_states // 2)[0]
                best = sign * variant_value(model.mdp, next(model.family.assignments()))
                if left_out is None or best > to_beat + 1e-3:
                    return actions, model.mdp.n_states, time.monotonic() - began
            self._n_tried += 1
        self._n_tried, self._most_states = 0, 4 * self._most_states
        raise OutOfTime

    def _export(self, family: EnvFamily, call: Call) -> FamilyExport:
        request = self._request
        return FamilyExport(family, request.objectives, request.features, **means_of(call))

    def _add_seeds(self, count: int) -> None:
        """Take some of those where the leader does worst, and then any."""
        failed = self._search.failures()[: count // 3] if self._last else []
        drawn = (case.seed for case in [*failed, *self._search.new_cases(count)])
        kept = self._seeds[: count - len(failed)]
        self._seeds = list(dict.fromkeys([*kept, *drawn]))[:count]

    def _seeded(self, seeds: list[int]) -> EnvFamily:
        family = self._family
        name = "reset_seed" if "seed" in family.options else "seed"
        source, options = replace(family.source, seed_name=name), {name: tuple(seeds)}
        return family_of(replace(family, source=source, options={**family.options, **options}))

    def _on_seeds(self) -> Request:
        """Chance in `reset` is averaged, so every value is taken as the mean over the seeds."""
        request = self._request
        return replace(
            request,
            family=self._seeded(self._seeds),
            constraints=tuple(replace(side, over="mean") for side in request.side_conditions),
            over="mean",
            threshold=None,
            max_nodes=request.max_nodes if self._keeps_size else None,
            max_depth=request.max_depth if self._keeps_size else None,
            tolerance=_TOLERANCE if len(self._seeds) >= _MANY_SEEDS else _FIRST_TOLERANCE,
            start=self._last,
        )
