"""The source for a family with a `Range`: search on some points, and check on all.

What no policy can do on some points, none can do on all, so the points are a bound. Where a policy
is worse between them, its worst point joins them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from smpmc_gym import _budget as budget
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline
from smpmc_gym.envs.family import record_of
from smpmc_gym.envs.record import FamilyRecord
from smpmc_gym.errors import ExportError, SmpmcError, Undecided
from smpmc_gym.evaluation.chains import Asking, Chains
from smpmc_gym.evaluation.ranges import RangeChains, is_within_gap
from smpmc_gym.export import FamilyModel, range_models
from smpmc_gym.export.held import means_of
from smpmc_gym.export.ranges.model import ParametricModel, Point, with_points
from smpmc_gym.loop import Checked, Fit, Rounds, Searched
from smpmc_gym.model.objectives import Objective
from smpmc_gym.policy.table import Table
from smpmc_gym.sources.family import FamilyEvidence, FamilySource
from smpmc_gym.sources.problem import Posed
from smpmc_gym.sources.request import Request


class Ranged(FamilySource):
    """Has the model of every point, as polynomials, and evaluates it at the points so far."""

    PROVED_ON = "some points of the range. On all of it"

    def __init__(self, request: Request, call: Call, wholes: Sequence[ParametricModel]) -> None:
        super().__init__(request, call)
        self._wholes, self._start = wholes, request.start
        self._points: list[Point] = [point for whole in wholes for point in whole.inner_points]

    def relaxation(self, best: FamilyEvidence | None) -> Posed:
        models = [whole.at(self._family) for whole in self._wholes]
        posed = self._posed(models, self._start if best is None else best.policy)
        allowance = budget.SEARCH_ON_POINTS
        return replace(posed, fit=Fit.BOUND, allowance=allowance, is_near=is_within_gap)

    def check(self, searched: Searched[Posed]) -> FamilyEvidence:
        assert searched.solution is not None
        self.call.progress.say("bounding over the ranges")
        policy = searched.relaxation.policy_of(searched.solution)
        late = replace(self.call, deadline=budget.LAST_CHECK.of(self.call.deadline))
        chains = self._chains(Asking(policy), late)
        return FamilyEvidence.of(policy, self.measure(chains, thorough=True))

    def chains(self, asking: Asking) -> list[Chains]:
        return self._chains(asking, self.call)

    def refine(self, rounds: Rounds[FamilyEvidence]) -> bool:
        """Add each point at which the policy misses a limit, or is worse than the search saw."""
        latest = rounds.latest
        if not isinstance(latest, Checked) or (found := latest.searched.solution) is None:
            return False
        evidence, before = latest.evidence, self._family.options
        worse = [each for each in evidence.measured if not each.is_met]
        if self.request.threshold is None and not is_within_gap(found.value, evidence.value):
            worse.append(evidence.measured[0])
        self._points += [each.worst_variant.params for each in worse]
        self._start = evidence.policy
        return self._family.options != before and self.call.deadline.remaining > 0

    def run(self) -> Rounds[FamilyEvidence]:
        """With no size given, `minimal` rests on the best table, whose worst point may be new."""
        rounds = super().run()
        if not isinstance(tree := rounds.best, Checked) or not tree.awaits_table:
            return rounds
        request = replace(self.request, tree=False, start=tree.evidence.policy)
        tables = Ranged(request, self.call, self._wholes)
        tables._points = self._points
        if (table := tables.run().best) is None or not _reads_only_features(table.evidence):
            return rounds
        best = replace(tree, best_table=table.evidence.value)
        again = super().run().best if best.awaits_table else None
        if isinstance(again, Checked) and again.replaces(tree):
            best = replace(again, best_table=table.evidence.value)
        return replace(rounds, best=best)

    def model_of(self, objective: Objective, deadline: Deadline) -> FamilyModel:
        request, means = self.request, means_of(replace(self.call, deadline=deadline))
        (whole,) = range_models(request.family, [objective], request.features, **means)
        if with_points(self._family, whole.inner_points).options != self._family.options:
            raise ExportError("Its episodes go on for longer, and divide the ranges further.")
        return whole.at(self._family)

    def undecided(self, rounds: Rounds[FamilyEvidence]) -> SmpmcError:
        measured = () if rounds.latest is None else rounds.latest.evidence.measured
        if obstacles := [note for each in measured for note in each.notes]:
            return Undecided(
                f"A policy meets the demands at every point that was tried, but that could not be "
                f"proved for all. {' '.join(obstacles)}"
            )
        when = "with no policy that is proved over the whole range"
        return self.call.undecided(when, "Raise time_limit, or ask for less")

    @property
    def _family(self) -> FamilyRecord:
        return with_points(record_of(self.request.family), self._points)

    def _chains(self, asking: Asking, call: Call) -> list[Chains]:
        pairs = zip(self._wholes, self.request.demands, strict=True)
        chains = [RangeChains(whole, asking, call).facing(d.maximize) for whole, d in pairs]
        for each in chains:
            each.refuse_if_valueless()
        return list(chains)


def _reads_only_features(evidence: FamilyEvidence) -> bool:
    """Return whether a table tells no more observations apart than a tree can."""
    table = evidence.policy.rule
    assert isinstance(table, Table)
    return len(set(map(tuple, table.features.tolist()))) == len(table.keys)
