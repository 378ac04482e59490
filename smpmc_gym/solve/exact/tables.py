"""Branch and bound over boxes of tables, split where the best schedulers disagree."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from smpmc_gym.check.advice import round_off
from smpmc_gym.check.submdp import SubMDP
from smpmc_gym.model.mdp import NONE, Floats, Ints
from smpmc_gym.model.problem import Box
from smpmc_gym.solve.exact.symmetry import memory_swaps, twins
from smpmc_gym.solve.portfolio.strategy import Strategy, share_alternate
from smpmc_gym.solve.witnesses import Witness
from smpmc_gym.solve.workspace import Workspace

_HUGE = 1e200
_TRIAL_SHARE = 0.15
"""How much of the work may go into rounded schedulers that are not known to be good."""


class _View(NamedTuple):
    """A witness's best scheduler. It stays the best in a smaller box that keeps what it uses."""

    base: SubMDP
    value: float
    bound: float
    """The same as `value`, or infinity if that is only an estimate."""
    used: Ints
    touched: Ints
    score: Floats  # [touched]


@dataclass
class Region:
    """A box of tables that is still to be searched, of which none is worth more than `bound`."""

    box: Box
    bound: float = math.inf
    views: dict[Witness, _View] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Box, float]]:
        return Region, (self.box, self.bound)


class Refinement(Strategy[Region]):
    """Abstraction refinement: bound a box in each witness, try its rounding, and split it."""

    seeks_trees, is_complete = False, True

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self._credit = 0.0
        self._swaps = memory_swaps(workspace.problem)

    def start(self) -> list[Region]:
        return [Region(self.workspace.rules.box)]

    def share(self, parts: list[Region], takers: int) -> list[Region]:
        return share_alternate(parts, takers)

    def advance(self, parts: list[Region], until: int) -> None:
        meter = self.workspace.meter
        while parts and self.knowledge.wants_table and (before := meter.spent) < until:
            parts[-1:] = self._refine(parts[-1])
            self._credit += _TRIAL_SHARE * (meter.spent - before)

    def _refine(self, region: Region) -> list[Region]:
        """Return regions that hold all of this one's policies that meet the cutoff."""
        workspace, cutoff = self.workspace, self.knowledge.table_cutoff
        workspace.meter.charge(30_000 + 10 * len(region.box))
        if region.bound < cutoff or (box := workspace.rules.narrow(region.box)) is None:
            return []
        views = self._views(box, region.views, cutoff)
        if views is None:
            return []
        bound = min([region.bound, *(v.bound for w, v in views.items() if not w.is_condition)])
        score = self._score(views, cutoff)
        rounded, lowest = round_off(workspace.space.start, box, score)
        is_disputed = bool((lowest > 0).any())
        is_worth_trying = not is_disputed or self._credit >= 0
        if is_worth_trying and self._try(self._completed(box, rounded, score), cutoff):
            return [Region(box, bound, views)]
        if is_disputed:
            parameter = self._most_disputed(box & ~rounded, score, lowest)
        elif (parameter := self._undisputed(box, views)) == NONE:
            return []
        return [Region(half, bound, views) for half in self._halves(box, parameter, score)]

    def _most_disputed(self, others: Box, score: Floats, lowest: Floats) -> int:
        """Return the parameter whose split should lower the bound of both halves most."""
        starts = self.workspace.space.start[:-1]
        second = np.minimum.reduceat(np.where(others, score, _HUGE), starts)
        return int(np.where(lowest > 0, second * np.cbrt(lowest.clip(0, _HUGE)), -1).argmax())

    def _halves(self, box: Box, parameter: int, score: Floats) -> list[Box]:
        """Return the box without the parameter's best options, and the box with just those."""
        space = self.workspace.space
        options = space.kept(box, parameter)
        best = options[score[options] <= score[options].min()]
        best = best if len(best) < len(options) else best[:1]
        inside, outside = space.split(box, best)
        if self._swaps:
            outside[twins(self._swaps, box, best)] = False
        return [outside, inside] if not self._swaps or space.counts(outside).all() else [inside]

    def _views(
        self, box: Box, known: dict[Witness, _View], cutoff: float
    ) -> dict[Witness, _View] | None:
        views = {}
        for witness in self.workspace.obligations(box):
            view, needed = known.get(witness), witness.needs(cutoff)
            if view is None or view.value < needed <= view.bound or not box[view.used].all():
                base = witness.model if view is None else view.base
                view = self._view(base, box & witness.variant, needed)
            if view is None or view.bound < needed:
                self.workspace.promote(witness)
                return None
            views[witness] = view
        return views

    def _view(self, base: SubMDP, box: Box, cutoff: float) -> _View | None:
        part = base.restrict(box)
        if not part.reaches(cutoff):
            return None
        advice = part.advise(box)
        touched = np.flatnonzero(advice.missed)
        score = (
            np.maximum(advice.loss[touched], 0) + 1e-9 * part.frame.scale * advice.missed[touched]
        )
        value = part.estimate()
        base = part.contracted() if 2 * part.size < base.size else base
        return _View(
            base,
            value,
            value if part.is_exact else math.inf,
            np.flatnonzero(advice.used),
            touched,
            score,
        )

    def _score(self, views: dict[Witness, _View], cutoff: float) -> Floats:
        """Add up what each option costs the witnesses, as a share of what they have to spare."""
        score = np.zeros(len(self.workspace.rules.box))
        prices = np.array([self.workspace.penalty.price(witness) for witness in views])
        spare = prices * [max(view.value - w.needs(cutoff), 0) for w, view in views.items()]
        if len(spare) > 1 and 0 < spare.max() < 1e300:
            weights = spare.max() / (spare + 0.02 * spare.max())
        else:
            weights = np.ones(len(spare))
        for view, weight in zip(views.values(), prices * weights, strict=True):
            score[view.touched] += weight * view.score
        return score

    def _completed(self, box: Box, rounded: Box, score: Floats) -> Box:
        """Where the schedulers do not care, follow the prior."""
        space = self.workspace.space
        if not len(score):
            return rounded
        is_best = score <= score[rounded][space.parameter]
        return round_off(space.start, box & is_best, self.workspace.prior)[0] | ~space.of_policy

    def _try(self, policy: Box, cutoff: float) -> bool:
        """Return whether the trial brought news: a better policy, or a witness for this region."""
        workspace, before = self.workspace, self.workspace.meter.spent
        if not workspace.rules.allows(policy):
            return False
        known = len(self.knowledge.witnesses)
        is_found = workspace.offer(policy, cutoff) is None
        self._credit -= workspace.meter.spent - before
        return is_found or len(self.knowledge.witnesses) > known

    def _undisputed(self, box: Box, views: dict[Witness, _View]) -> int:
        """Return a parameter that may still matter, though no scheduler has shown it."""
        workspace = self.workspace
        is_open = (workspace.space.counts(box) > 1) & workspace.space.controllable
        is_used = np.zeros(len(is_open), np.bool_)
        for view in views.values():
            is_used[workspace.space.parameter[view.used]] = True
        for wanted in (workspace.rules.constrained & is_used, workspace.rules.constrained, is_used):
            if (is_open & wanted).any():
                return int((is_open & wanted).argmax())
        named = workspace.reached_parameters(box)
        return next(iter(named[is_open[named]].tolist()), NONE)
