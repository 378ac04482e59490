"""Answer a request with ranges: solve on some points, bound over all, add the worst, and repeat.

What no policy can do on some points, none can do on all. So `Infeasible` and `bound` carry over
from the points as they are, and `optimal` and `minimal` up to the gap.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace

from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._warnings import warn
from smpmc_gym.check.compiling import load_kernels
from smpmc_gym.envs.family import family_of, record_of
from smpmc_gym.errors import Infeasible, Undecided
from smpmc_gym.evaluation.controller import AgentController
from smpmc_gym.evaluation.product import product
from smpmc_gym.evaluation.ranges import RangeValue, is_within_gap, range_value
from smpmc_gym.export import FamilyModel
from smpmc_gym.export.family import range_model, warn_about
from smpmc_gym.export.ranges.model import ParametricModel, Point, with_points
from smpmc_gym.model.equality import margin
from smpmc_gym.model.objectives import Objective
from smpmc_gym.model.problem import Assertion, Problem
from smpmc_gym.policy import Certificate, Policy
from smpmc_gym.policy.certificate import ByVariant, variant_key
from smpmc_gym.policy.table import Table
from smpmc_gym.solve.anytime import Answer
from smpmc_gym.synthesis.refusals import undecided
from smpmc_gym.synthesis.request import Request
from smpmc_gym.synthesis.stages import Synthesis

_SHARE_FOR_SEARCH = 0.85
"""The rest is for the bound, and for another round if a point between fails."""
_OVERTIME = 3.0
_ON_POINTS = "This is shown on some points of the range. On all of it, no policy does better."


class _MorePoints(Exception):
    """A model that was exported late has a piece in which the round has no point."""


@dataclass(frozen=True)
class _Candidate:
    """A policy with its certificate over all points."""

    policy: Policy
    is_valid: bool
    """Whether it meets the threshold and the side conditions."""
    points: list[Point]
    """Where it is worse than the points that it was found on showed."""
    warnings: list[tuple[str, ...]]

    def with_certificate(self, certificate: Certificate, notes: Iterable[str] = ()) -> _Candidate:
        old = self.policy
        parts = old.rule, old.interface, old.memory, old.objective
        return replace(self, policy=Policy(*parts, certificate, [*old.notes, *notes]))


class RangeSynthesis:
    """One call of `synthesize` for a family with ranges."""

    def __init__(self, call: Synthesis) -> None:
        self._call, self._request, self._family = call, call.request, record_of(call.request.family)
        self._models: list[tuple[Objective, ParametricModel]] = []
        self.points: list[Point] = []
        self._obstacles: Sequence[str] = ()

    def run(self) -> Policy:
        """Return the certified policy. Raises `Infeasible`, `Undecided` or `ExportError`."""
        request, deadline = self._request, self._call.deadline
        if "mean" in (request.over, *(side.over for side in request.side_conditions)):
            raise ValueError(
                f'over="mean" cannot take a Range, as {" and ".join(self._family.ranges)} has: a '
                f"range says nothing of how likely its values are. List some values instead."
            )
        try:
            for objective in (request.objective, *(s.objective for s in request.side_conditions)):
                self.model(objective, deadline)
        except OutOfTime:
            advice = "A Range needs the whole model. Raise time_limit, or list some values"
            raise undecided(deadline, "in export", advice) from None
        warn_about(*(model.at(model.family_at([])) for _, model in self._models))
        load_kernels(deadline)
        try:
            best = self._best(request, self._call.start)
        except Infeasible as proof:
            raise Infeasible(f"{proof} {_ON_POINTS}") from None
        if best is None and self._obstacles:
            raise Undecided(
                f"A policy meets the demands at every point that was tried, but that could not be "
                f"proved for all. {' '.join(self._obstacles)}"
            )
        if best is None:
            when = "with no policy that is proved over the whole range"
            raise undecided(deadline, when, "Raise time_limit, or ask for less")
        best = self._smallest(best)
        for notes in best.warnings:
            warn(" ".join(notes))
        return best.policy

    def model(self, objective: Objective, deadline: Deadline) -> ParametricModel:
        """Return the model of an objective, which the first call exports."""
        for known, model in self._models:
            if known == objective:
                return model
        call = self._call
        model = range_model(
            self._family,
            objective,
            self._request.features,
            deadline=deadline,
            workers=call.workers,
            progress=call.progress.say,
        )
        self._models.append((objective, model))
        self.points += model.inner_points
        return model

    def _smallest(self, tree: _Candidate) -> _Candidate:
        """With no size given, `minimal` rests on the best table, whose worst point may be new."""
        request, proved = self._request, tree.policy.certificate
        has_demand = (request.threshold, request.max_nodes, request.max_depth) != (None,) * 3
        if has_demand or not proved.minimal or is_within_gap(proved.bound, proved.value):
            return tree
        table = self._best(replace(request, tree=False), tree.policy)
        if table is not None and not _attains(table.policy, proved.bound):
            again = self._best(request, self._call.start)
            tree = again if again is not None and self._replaces(again, tree) else tree
            proved = tree.policy.certificate
        is_sure = table is not None and _attains(table.policy, proved.bound)
        return tree.with_certificate(replace(proved, minimal=proved.minimal and is_sure))

    def _best(self, request: Request, start: object | None) -> _Candidate | None:
        best = None
        with suppress(OutOfTime, Undecided):
            while True:
                seen = with_points(self._family, self.points).options
                candidate = self._round(request, start)
                if candidate.is_valid and (best is None or self._replaces(candidate, best)):
                    best = candidate
                self.points += candidate.points
                if with_points(self._family, self.points).options == seen:
                    self._obstacles = candidate.policy.notes
                    break
                self._call.deadline.check()
                start = candidate.policy if best is None else best.policy
        return best

    def _replaces(self, new: _Candidate, old: _Candidate) -> bool:
        """A search that ran out of time may have found less than an earlier one."""
        ours, theirs = new.policy.certificate, old.policy.certificate
        sign = 1 if self._request.objective._measure.maximize else -1
        return ours.optimal or sign * ours.value >= sign * theirs.value

    def _round(self, request: Request, start: object | None) -> _Candidate:
        call = self._call
        family = family_of(with_points(self._family, self.points))
        given = {part.name: getattr(call, part.name) for part in fields(call)}
        given |= {
            "request": replace(request, family=family),
            "start": start,
            "deadline": call.deadline.within(_SHARE_FOR_SEARCH * call.deadline.remaining),
        }
        search = _AtPoints(**given, outer=self)
        try:
            return self._bounded(search.run(), search.warnings)
        except _MorePoints:
            return self._round(request, start)

    def _bounded(self, policy: Policy, warnings: list[tuple[str, ...]]) -> _Candidate:
        request, on_points = self._request, policy.certificate
        own = self._value(
            policy, request.objective, request.objective._measure.maximize, request.threshold
        )
        sides = [
            self._value(policy, s.objective, s.is_floor, s.value) for s in request.side_conditions
        ]
        pairs = zip(sides, request.side_conditions, strict=True)
        failed = [
            value for value, side in pairs if not _meets(value.value, side.is_floor, side.value)
        ]
        if not _meets(own.value, request.objective._measure.maximize, request.threshold):
            failed.append(own)
        is_near = is_within_gap(on_points.value, own.value)
        is_enough = is_near or request.threshold is not None
        certificate = replace(
            on_points,
            value=own.value,
            worst_variant=variant_key(own.worst),
            values=ByVariant(own.values),
            optimal=on_points.optimal and is_near,
            minimal=on_points.minimal and is_enough,
            constraints=tuple(side.value for side in sides),
            ranges={name: (span.low, span.high) for name, span in self._family.ranges.items()},
        )
        notes = [note for value in (own, *sides) for note in value.notes]
        points: list[Point] = [value.worst.params for value in failed + [own] * (not is_enough)]
        return _Candidate(policy, not failed, points, warnings).with_certificate(certificate, notes)

    def _value(
        self, policy: Policy, objective: Objective, maximize: bool, limit: float | None
    ) -> RangeValue:
        call = self._call
        call.progress.say("bounding over the ranges")
        model = self.model(objective, call.deadline)
        controller = AgentController(policy, model.skeleton, policy.memory + 1)
        chains = product(model.skeleton.mdp, controller)
        chains = replace(chains, measure=replace(chains.measure, maximize=maximize))
        deadline = call.deadline.overtime(_OVERTIME)
        return range_value(
            model, chains, deadline, call.workers, limit=limit, full=call.certifies_all
        )


@dataclass(frozen=True, kw_only=True)
class _AtPoints(Synthesis):
    """The usual stages, on models that are evaluated and not exported."""

    outer: RangeSynthesis
    warnings: list[tuple[str, ...]] = field(default_factory=list)

    def _export(self, objective: Objective, deadline: Deadline | None = None) -> FamilyModel:
        model = self.outer.model(objective, deadline or self.deadline)
        family = record_of(self.request.family)
        if with_points(family, model.inner_points).options != family.options:
            raise _MorePoints
        return model.at(family)

    def _whole_model(self, objective: Objective) -> FamilyModel:
        return self._export(objective)

    def _answer(self, problem: Problem, deadline: Deadline | None = None) -> Answer:
        for constraint in problem.constraints:
            named = constraint.parameters if isinstance(constraint, Assertion) else ()
            if not problem.mdp.controllable[list(named)].all():
                raise ValueError(
                    f"{constraint.name} names parameters of the family, which a family with a "
                    f"Range does not allow. Narrow the family itself, or list some values."
                )
        return super()._answer(problem, deadline)

    def _warn_about(self, models: list[FamilyModel]) -> None:
        """A few points say nothing of what is odd about a whole range."""

    def _warn(self, notes: tuple[str, ...]) -> None:
        self.warnings.append(notes)


def _attains(policy: Policy, bound: float) -> bool:
    """Whether a table, which reads no more than a tree can, is as good as a bound."""
    table = policy.rule
    assert isinstance(table, Table)
    reads_features = len(set(map(tuple, table.features.tolist()))) == len(table.keys)
    return reads_features and is_within_gap(bound, policy.certificate.value)


def _meets(value: float, is_floor: bool, limit: float | None) -> bool:
    return limit is None or (1 if is_floor else -1) * (value - limit) >= -margin(limit)
