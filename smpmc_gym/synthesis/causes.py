"""Work out from the model why an answer is no better than doing anything at all."""

from __future__ import annotations

import itertools
import math
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property

from smpmc_gym._budget import ONE_OF_SEVERAL
from smpmc_gym._call import Call
from smpmc_gym._deadline import Deadline, OutOfTime
from smpmc_gym._workers import Workers
from smpmc_gym.check import normal_form
from smpmc_gym.check.meter import Meter
from smpmc_gym.errors import ExportError
from smpmc_gym.model.admitted import Assignment
from smpmc_gym.model.boxes import Space
from smpmc_gym.model.equality import are_equal
from smpmc_gym.model.mdp import NONE, ColoredMDP
from smpmc_gym.model.objectives import Cost, Reach
from smpmc_gym.model.problem import Box, Problem, Solution, Verdict
from smpmc_gym.model.tree import HOLE
from smpmc_gym.policy.text import variant_words
from smpmc_gym.solve.search import Search
from smpmc_gym.sources.models import Export, Models
from smpmc_gym.sources.problem import pose
from smpmc_gym.sources.request import Request
from smpmc_gym.synthesis.success import (
    Prospects,
    among,
    chance_of_success,
    fewest_steps,
    horizon_in,
    only_costs,
)

_MOST_TO_COMBINE = 16
_MOST_NAMED = 5


@dataclass(frozen=True)
class Cause:
    """Sentences for the user, with what follows from them."""

    notes: tuple[str, ...]
    is_surprise: bool = True
    """False where the user's own limit on the size is all that is to blame."""
    has_hopeless_variant: bool = False


@dataclass(frozen=True)
class Diagnosis:
    """Looks for the cause of a poor solution. Each sentence rests on a proof or on a policy."""

    request: Request
    models: Models
    problem: Problem
    solution: Solution
    export: Export
    call: Call

    @property
    def deadline(self) -> Deadline:
        return self.call.deadline

    def cause(self) -> Cause | None:
        """Return None for an answer that needs no excuse. Raises `OutOfTime`."""
        if not self._may_be_poor():
            return None
        worst = self.solution.worst_variant
        if not self.prospects.is_hopeless(self.solution.policy & worst):
            return None
        if self.prospects.is_hopeless(self.prospects.space.everything()):
            return self._no_success_anywhere() if self._expects_success() else None
        if self.prospects.is_hopeless(worst) and self._expects_success():
            return self._hopeless_variant(worst)
        return self._no_common_policy() if self._is_as_bad_as_any() else None

    @cached_property
    def chance(self) -> ColoredMDP:
        """The problem's model, with the probability of success as its value."""
        return chance_of_success(self.problem.mdp, by_ending=self._by_ending)

    @cached_property
    def prospects(self) -> Prospects:
        """Where success can be had at all."""
        return Prospects(self.chance, self.deadline)

    @cached_property
    def _by_ending(self) -> bool:
        return only_costs(self.problem.mdp)

    def _may_be_poor(self) -> bool:
        gain = normal_form.sign(self.problem.mdp) * self.solution.value
        if self.problem.mean:
            return gain == 0 and not self._by_ending
        return gain < 0 or (gain == 0 and not self._by_ending)

    def _expects_success(self) -> bool:
        """A task that only runs until its time limit has no success to miss."""
        objective = self.request.objective
        has_goal = isinstance(objective, Cost) and objective.until is not None
        return has_goal or not self._by_ending or math.isinf(self.solution.value)

    def _is_as_bad_as_any(self) -> bool:
        """To gain nothing can also be wise, where trying loses more."""
        mdp = self.problem.mdp
        variant = normal_form.values(mdp, Meter(self.deadline)).restrict(
            self.solution.worst_variant
        )
        return are_equal(-variant.negated().bound(), normal_form.sign(mdp) * self.solution.value)

    def _no_success_anywhere(self) -> Cause:
        if (too_short := self._time_limit(self.solution.worst_variant)) is not None:
            return Cause((f"No policy can {self._succeed} in time. {too_short}",))
        objective = self.request.objective
        if isinstance(objective, Reach):
            what = "The goal never holds" + (" before avoid does" if objective.avoid else "")
            fix = "Check its function against what step returns"
        elif isinstance(objective, Cost) and objective.until is not None:
            what, fix = "until never holds", "Check its function against what step returns"
        elif self._by_ending:
            what, fix = "No episode ever ends", "Give the objective a horizon or a discount"
        else:
            what, fix = "No step pays a reward", "Check that the goal can be reached, and pays"
        when = "" if NONE in self.chance.horizon else " within the time limit"
        return Cause((f"{what}{when}, under any policy and in any variant. {fix}.",))

    def _hopeless_variant(self, variant: Box) -> Cause:
        space, box = self.prospects.space, self.prospects.widened(variant)
        params = self.models.main.variant(space.assignment(variant)).params
        sides = zip(params.items(), space.sides(box), self.chance.variant_parameters, strict=True)
        named = {name: value for (name, value), side, p in sides if len(side) < len(p.options)}
        fix = self._time_limit(variant) or "Leave such variants out, as with where= in EnvFamily."
        note = f"No policy can {self._succeed} where {variant_words(named)}"
        return Cause((f"{note}, and that sets the worst case. {fix}",), has_hopeless_variant=True)

    def _time_limit(self, variant: Box) -> str | None:
        """Export stops at the horizon, so it takes another to see what lies beyond."""
        if (horizon := horizon_in(self.chance, variant)) is None:
            return None
        with suppress(ExportError, OutOfTime):
            endless = replace(self.request.objective, horizon=None)
            mdp = self.export(endless, ONE_OF_SEVERAL.of(self.deadline)).mdp
            box = Space(mdp).variant(self.prospects.space.assignment(variant))
            chance = chance_of_success(mdp, by_ending=self._by_ending)
            if (steps := fewest_steps(chance, box, self.deadline)) is not None and steps > horizon:
                return (
                    f"The shortest way takes {steps:,} steps, and the time limit is {horizon:,}. "
                    f"Raise the limit, or the objective's horizon."
                )
        return None

    def _no_common_policy(self) -> Cause | None:
        if (witnesses := self._refutation(self.chance)) is None:
            return self._own_limits()
        for variant in map(self.prospects.space.variant, witnesses):
            if self.prospects.is_hopeless(variant):
                return self._hopeless_variant(variant)
        clash = self._smallest_clash(witnesses)
        if len(clash) > 1:
            listed = ", with values in place of the Range" * bool(self.models.main.family.ranges)
            note = (
                f"Each of these {len(clash)} variants can be solved, but no one policy can "
                f"{self._succeed} in all of them: {self._names(clash)}. Vary less, let the "
                f'observation tell them apart, or ask for over="mean"{listed}.'
            )
        else:
            note = (
                f"The observations hide what matters: in {self._names(clash)}, one who sees the "
                f"state can {self._succeed}, but no policy can. Give it memory or other features."
            )
        return Cause((note, *self._remedies(clash)))

    def _own_limits(self) -> Cause:
        problem, could = self.problem, f"Some policy can {self._succeed} in every variant"
        if not self.solution.optimal:
            return Cause((f"{could}, but time ran out before it was found. Raise time_limit.",))
        sizes = [n for n in ("max_nodes", "max_depth") if getattr(problem, n) is not None]
        limits = sizes + ["the template"] * (problem.template != HOLE)
        limits += ["the constraints"] * bool(problem.constraints or problem.conditions)
        note = f"{could}, but none that does keeps to {' and '.join(limits)} and is worth more."
        return Cause((f"{note} Ask for less.",) if limits else (), is_surprise=limits != sizes)

    def _smallest_clash(self, variants: list[Assignment]) -> list[Assignment]:
        """Drop variants one at a time. Then, as time allows, try all smaller sets."""
        space, clash = self.prospects.space, variants
        is_small = space.n_variants(space.everything()) <= _MOST_TO_COMBINE
        pool = list(space.assignments(space.everything())) if is_small else variants
        for variant in variants:
            rest = [other for other in clash if other != variant]
            clash = rest if rest and self._refutation(among(self.chance, rest)) else clash
        with suppress(OutOfTime):
            for size in range(1, len(clash)):
                for some in itertools.combinations(pool, size):
                    if self._refutation(among(self.chance, some)):
                        return list(some)
        return sorted(clash)

    def _remedies(self, clash: list[Assignment]) -> list[str]:
        """Return what is shown to let a policy succeed in the variants that clash."""
        request, found = replace(self.request, constraints=(), template=None, over="worst"), []
        changes = {f"memory={request.memory + 1}": replace(request, memory=request.memory + 1)}
        rows = self.problem.rows
        if rows is not None and len(rows) < len(self.models.observations.values) * rows.memory:
            changes["features that tell all observations apart"] = replace(request, tree=False)
        for words, changed in changes.items():
            with suppress(OutOfTime, ValueError):
                mdp = pose(changed, self.models, self.deadline).problem.mdp
                chance = chance_of_success(mdp, by_ending=self._by_ending)
                if self._refutation(among(chance, clash)) is None:
                    found.append(f"It is a matter of what it knows: with {words}, a policy can.")
        return found

    def _refutation(self, chance: ColoredMDP) -> list[Assignment] | None:
        """Return variants in which no one table can succeed, or None if one can in all."""
        problem, space = Problem(chance, threshold=0.0, strict=True), Space(chance)
        with closing(Search(problem, deadline=self.deadline, effort=self.call.effort)) as search:
            search.run(Workers(), self.deadline, lambda: None)
            if search.has_policy:
                return None
            if search.outcome(self.deadline).verdict is Verdict.UNKNOWN:
                raise OutOfTime
            return list(map(space.assignment, search.witnesses))

    @property
    def _succeed(self) -> str:
        if isinstance(self.request.objective, Reach):
            return "reach the goal"
        return "bring an episode to its end" if self._by_ending else "earn a reward"

    def _names(self, variants: list[Assignment]) -> str:
        names = [variant_words(self.models.main.variant(v).params) for v in variants[:_MOST_NAMED]]
        more = [f"and {len(variants) - _MOST_NAMED} more"] * (len(variants) > _MOST_NAMED)
        return "; ".join(names + more)
